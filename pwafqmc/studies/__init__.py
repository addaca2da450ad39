"""Workflow targets beside the relaxation: checks of each bias, the equation of state, phonons, elasticity."""

STUDIES = {
    "force_check": "derivatives",
    "equation_of_state": "derivatives",
    "timestep": "biases",
    "backprop": "biases",
    "population": "biases",
    "cutoff": "biases",
    "cell_size": "biases",
    "trial": "biases",
    "free_projection": "phaseless",
    "phonons": "phonons",
    "elastic": "elastic",
}  # name -> module
OF_THE_RELAXED_STRUCTURE = ("phonons", "elastic")


def needs_relaxing(study: str, pressure_gpa: object) -> bool:
    """Only a relaxation finds the structure at a pressure."""
    return study in OF_THE_RELAXED_STRUCTURE or bool(pressure_gpa)


def rule_of(study: str) -> str:
    """The name `trial` is also that of the rule that makes a trial, which users' flags refer to."""
    return "trial_study" if study == "trial" else study
