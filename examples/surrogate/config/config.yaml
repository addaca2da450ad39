# The problem of silicon_to_diamond, with the surrogate. The tolerance is near the error bars of that run.
core_correction: false
optimizer: surrogate
tolerance: {positions_angstrom: 0.012}
relax: atoms
symmetry: false
ecut_ry: 6
extrapolate_cutoff: false  # it corrects only the pressure
dense_ecut_ry: 12
dense_kpts: [2, 2, 2]
walkers: 32
seed: 1
