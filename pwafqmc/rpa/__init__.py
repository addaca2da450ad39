"""Exact exchange and the random-phase approximation (RPA) on LDA orbitals, with forces and stress."""
