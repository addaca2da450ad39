# Figure 1 of Chen and Zhang (2023): the targets force_check and equation_of_state.
defaults: 2  # as the manual's figures were made
ecut_ry: 6
dense_kpts: {size: [6, 6, 6], gamma: true}
force_error: 0.025
stress_error_gpa: 0.04
seed: 1
