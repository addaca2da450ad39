# The settings of silicon_to_diamond, with the surrogate. The tolerance is the largest error bar of that run.
defaults: 1  # GTH potentials with no core correction, as the manual's figures were made
optimizer: surrogate
tolerance: {positions_angstrom: 0.007}
relax: atoms
symmetry: false
ecut_ry: 6
dense_ecut_ry: 12
dense_kpts: [2, 2, 2]
walkers: 32
backprop_time: 0.8
seed: 1
