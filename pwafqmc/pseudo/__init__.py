"""Norm-conserving pseudopotentials: one type, several readers."""
