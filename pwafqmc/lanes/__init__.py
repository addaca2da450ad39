"""Compiled single-precision arithmetic on eight values at once: the walk's walkers, or DFT's bands."""

LANES = 8
