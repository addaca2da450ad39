# Lattice constants of silicon and diamond as the simulation cell grows.
optimizer: surrogate
tolerance: {lattice_percent: 0.15}
seed: 1
materials:
  Si8: {supercell: &cube [[-1, 1, 1], [1, -1, 1], [1, 1, -1]], walkers: 32}
  Si16: {ecut_ry: 6, supercell: 2, walkers: 16}
  C2: {ecut_ry: 35}
  C8: {ecut_ry: 35, supercell: *cube, walkers: 16}
