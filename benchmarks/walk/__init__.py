"""The walk's bias against exact results, and whether its error bars hold."""
