"""FSSD x SET. It sees only coordinates, gradients and error bars."""
