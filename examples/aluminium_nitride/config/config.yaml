# Figure 3 of Chen and Zhang (2023): AlN's cell finds wurtzite. Then u and the cell relax together.
defaults: 1  # GTH potentials with no core correction, as the manual's figures were made
ecut_ry: 25
dense_ecut_ry: 170  # the embedded nitrogen potential is hard
dense_kpts: {size: [3, 3, 2], gamma: true}
walkers: 16
seed: 1
materials:
  AlN_tetragonal:
    relax: cell
    symmetry: false
    stress_error_gpa: 2.5
  AlN_wurtzite:
    dense_kpts: {size: [5, 5, 3], gamma: true}
    optimizer: surrogate
    tolerance: {lattice_percent: 0.3, positions_angstrom: 0.005}
