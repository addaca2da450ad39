"""The choice of how forces and stress are measured."""

from pwafqmc.dft.atom import solve_atom
from pwafqmc.method.decisions import Choices
from pwafqmc.method.electrons import has_noisy_shear, has_noisy_slopes
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.settings.schema import USUAL_BACKPROP_TIME

# Under the strong correlation of a magnet, back-propagation's stress can be off by several GPa.
_MOST_SLOPES, _MOST_IN_A_MAGNET = 3, 12
# In Ha for each electron, a little above carbon's. Up to it, slopes keep the memory that silicon needs.
_USUAL_KINETIC_ENERGY = 0.75


def choose_estimator(
    choices: Choices, pseudos: Pseudos, electrons: int, magnetic: bool, directions: int
) -> None:
    """Back-propagation gives every derivative at once, and is biased mainly in the pressure.

    A slope has no such bias, and costs about what back-propagation does for each direction.
    """
    given = choices.given
    # A relaxation's error targets may change as it goes, so they must not decide.
    by_targets = given.relaxed == "none" or not given.preset.ignores_effort
    forces_alone = given.relaxed == "atoms" or (
        by_targets and given.force_error and not given.stress_error_gpa
    )
    noisy = not given.raw and has_noisy_slopes(
        pseudos, electrons, magnetic, given.preset.noisy_only_with_anions
    )
    automatic = choices.first_that_holds(
        "estimator",
        (given.path_restoration != "none", "backprop", "`path_restoration` needs it."),
        (magnetic and directions <= _MOST_IN_A_MAGNET, "slopes", "Back-propagation is biased in a magnet."),
        (given.preset.estimator == "backprop", "backprop", f"`defaults: {given.defaults}` takes it."),
        (noisy, "backprop", "Slopes are very noisy in the early transition metals and their compounds."),
        (forces_alone, "backprop", "Only forces are needed, and it gives them all at once."),
        (
            directions > 1 and has_noisy_shear(choices, pseudos),
            "corrected",
            "The slope of a shear is noisy in an early transition metal, so only the pressure is one.",
        ),
        (
            directions <= _MOST_SLOPES,
            "slopes",
            f"They have no bias, and symmetry leaves only {directions} to measure.",
        ),
        (
            True,
            "corrected",
            f"Slopes along all {directions} directions would cost too much, so only the pressure is one.",
        ),
    )
    choices.setting("estimator", automatic, choices.decisions["estimator"].reason)
    usual = ("auto", automatic) if given.preset.settings_are_independent else ("auto",)
    if forces_alone and given.estimator in usual and given.preset.estimator == "auto":
        reason = "Forces converge along the path far sooner than stress does, and a short one is less noisy."
        choices.setting("backprop_time", USUAL_BACKPROP_TIME / 2, reason)
    else:
        choices.setting("backprop_time", USUAL_BACKPROP_TIME, "The stress has converged by then, in 1/Ha.")


def choose_pace(choices: Choices, pseudos: Pseudos) -> float:
    """A slope's variance grows with its memory, which need only outlast the slowest element's electrons."""
    if choices["estimator"] == "backprop" or not choices.given.preset.suits_the_pace:
        return 1.0
    slowest = min(solve_atom(pseudo).kinetic_energy for pseudo in pseudos.values())
    reason = (
        f"The slowest element's electrons have a kinetic energy of {slowest:.2f} Ha each. Above "
        f"{_USUAL_KINETIC_ENERGY} Ha, slopes look back less far by this factor, which lowers their noise."
    )
    return float(choices.decide("slope_pace", round(max(slowest / _USUAL_KINETIC_ENERGY, 1.0), 1), reason))
