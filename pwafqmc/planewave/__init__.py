"""The plane-wave basis and the Hamiltonian, one module per term."""
