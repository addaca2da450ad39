"""Crystals: reading, symmetry, k-points and similarity."""
