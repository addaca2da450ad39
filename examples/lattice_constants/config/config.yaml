# Lattice constants of silicon and diamond, by cell size, cutoff and pseudopotential.
defaults: 1  # GTH potentials with no core correction, as the manual's figures were made
optimizer: surrogate
tolerance: {lattice_percent: 0.15}
seed: 1
materials:
  Si8_lda: {ecut_ry: 12, supercell: &cube [[-1, 1, 1], [1, -1, 1], [1, 1, -1]], walkers: 32}
  Si2_pbe: {pseudos: gth-pbe, ecut_ry: 12}
  Si8_pbe: {pseudos: gth-pbe, ecut_ry: 12, supercell: *cube, walkers: 32}
  Si16_pbe: {pseudos: gth-pbe, ecut_ry: 12, supercell: 2, walkers: 32}
  Si_accurate: {quality: accurate}
  C2_pbe: {pseudos: gth-pbe, ecut_ry: 35}
  C8_pbe: {pseudos: gth-pbe, ecut_ry: 35, supercell: *cube, walkers: 32}
  C16_pbe: {pseudos: gth-pbe, ecut_ry: 35, supercell: 2, walkers: 16}
  C_accurate: {quality: accurate, walkers: 32}
