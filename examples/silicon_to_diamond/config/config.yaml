# Figure 2 of Chen and Zhang (2023): eight silicon atoms find the diamond structure.
defaults: 1  # GTH potentials with no core correction, as the manual's figures were made
relax: atoms
symmetry: false
step_size: 0.26  # the paper's 0.5 Bohr
ecut_ry: 6
dense_ecut_ry: 12
dense_kpts: [2, 2, 2]
walkers: 32
backprop_time: 0.8  # forces need less than stress does
force_error: 0.12
seed: 1
