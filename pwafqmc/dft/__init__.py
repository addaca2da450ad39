"""Kohn-Sham DFT: functionals, eigensolver and self-consistency."""
