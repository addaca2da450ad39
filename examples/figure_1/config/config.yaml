# Figure 1 of Chen and Zhang (2023): the targets force_check and equation_of_state.
base: kzk  # the paper's corrections, in two atoms and with no extrapolation
supercell: 1
extrapolate_cutoff: false
ecut_ry: 6
dense_kpts: {size: [6, 6, 6], gamma: true}
force_error: 0.025
stress_error_gpa: 0.04
seed: 1
