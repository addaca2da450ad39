# As `manganese_oxide`, but with the 3s and 3p shells of Mn in the valence.
supercell: 1
hold: [alpha, beta, gamma]
tolerance: {lattice_percent: 0.4}
seed: 1
pseudos: {Mn: "embedded:pbe"}
core_correction: true
