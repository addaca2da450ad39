"""The pseudopotentials and the core correction, against all-electron results."""
