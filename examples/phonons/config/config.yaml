# Phonons and elastic constants of relaxed silicon: the targets phonons and elastic.
defaults: 1  # GTH potentials with no core correction, as the manual's figures were made
optimizer: surrogate
tolerance: {lattice_percent: 0.1}
walkers: 64
force_error: 0.1
stress_error_gpa: 0.5
seed: 1
