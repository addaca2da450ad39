# The volume of antiferromagnetic MnO, in its four-atom cell. The file's cube stays one.
supercell: 1
hold: [alpha, beta, gamma]
tolerance: {lattice_percent: 0.4}
seed: 1
