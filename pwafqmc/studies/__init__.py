"""Workflow targets beside the relaxation: checks of each bias, the equation of state, phonons, elasticity."""

STUDIES = {
    "force_check": "derivatives",
    "equation_of_state": "derivatives",
    "timestep": "biases",
    "backprop": "biases",
    "population": "biases",
    "cutoff": "biases",
    "cell_size": "biases",
    "free_projection": "phaseless",
    "phonons": "phonons",
    "elastic": "elastic",
}  # name -> module
OF_THE_RELAXED_STRUCTURE = ("phonons", "elastic")
