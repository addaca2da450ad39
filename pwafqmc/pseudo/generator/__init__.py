"""How the embedded potentials are made: an all-electron atom, smooth orbitals, and their projectors."""
