"""The optimisers. They see only coordinates, gradients and error bars."""
