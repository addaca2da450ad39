# The systematic errors of the defaults: the targets timestep, backprop, population, cutoff and cell_size.
dense_kpts: {size: [4, 4, 4], gamma: true}  # the same in every point, so it cancels
seed: 1
materials:
  Si: {force_error: 0.04, stress_error_gpa: 0.4}
  BN: {force_error: 0.2, stress_error_gpa: 5, walkers: 16}
