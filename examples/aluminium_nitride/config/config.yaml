# Figure 3 of Chen and Zhang (2023): AlN finds wurtzite from a tetragonal cell. The atoms move too.
symmetry: false
seed: 1
