# Phonons and elastic constants of relaxed silicon: the targets phonons and elastic.
supercell: 1  # the default of eight atoms would add the X point, at a higher cost
optimizer: surrogate
tolerance: {lattice_percent: 0.1}
walkers: 64
force_error: 0.1
stress_error_gpa: 0.5
seed: 1
