# Figure 2 of Chen and Zhang (2023): eight silicon atoms find the diamond structure.
start: input  # and not where DFT has its minimum
core_correction: false  # symmetry fixes where the atoms end
relax: atoms
symmetry: false
step_size: 0.26  # the paper's 0.5 Bohr
ecut_ry: 6
extrapolate_cutoff: false  # it corrects only the pressure
dense_ecut_ry: 12
dense_kpts: [2, 2, 2]
walkers: 32
force_error: 0.12
seed: 1
