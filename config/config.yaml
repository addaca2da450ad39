# Settings for every structure. docs/settings.md lists them all; whatever is left out has a default.

quality: standard  # quick, standard or accurate: chooses cutoffs, k-points, cell size and error targets
relax: all  # all, atoms or cell; none labels each frame of a file
symmetry: true  # keep the input's space group
seed: 1

# ecut_ry: 25
# supercell: 2
# base: kzk  # further walks, in place of RPA, correct the cell and the cutoff
# temperature_k: 300  # adds zero-point and thermal motion
# twists: [2, 2, 2]
# pseudos: {Si: gth-q4, O: pseudos/O.upf}
# core_correction: true  # for those too
# tolerance: {lattice_percent: 0.1, positions_angstrom: 0.005}  # statistical errors of the result

# Overrides for one structure, by its file name without the ending.
materials:
  Si_distorted:  # quick settings that show the pipeline; they do not predict the material
    ecut_ry: 6
    dense_ecut_ry: 16
    dense_kpts: {size: [4, 4, 4], gamma: true}
    core_kpts: [2, 2, 2]
    twists: [[0.5, 0.5, 0.5], [0.5, 0, 0], [0, 0.5, 0], [0, 0, 0.5]]  # together they have cubic symmetry
    walkers: 32
    force_error: 0.05
    stress_error_gpa: 1.0
