# Figure 3 of Chen and Zhang (2023): AlN finds wurtzite from a tetragonal cell. The atoms move too.
defaults: 2  # as the manual's figures were made
symmetry: false
# The time goes as the inverse square of these. The default is 0.2% and 0.01 A.
tolerance: {lattice_percent: 0.4, positions_angstrom: 0.025}
seed: 1
