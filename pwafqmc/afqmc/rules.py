"""The rules that a walk follows by itself, in words: for each a name, a value and a reason."""

from typing import Any

from pwafqmc.afqmc.schedule import WalkPlan
from pwafqmc.afqmc.slopes import LONGEST_DEPARTURE, STRAYED, WIDEST_RATIO, energy_cap
from pwafqmc.afqmc.spins import OPPOSED_MOMENT
from pwafqmc.afqmc.statistics import FEWEST_FOR_A_REGRESSION

# Up to this many plane waves the dense one-body matrix is faster than its split form.
DENSE_LIMIT = 200


def describe_walk(plan: WalkPlan, electrons: int, magnetic: bool) -> list[tuple[str, Any, str]]:
    lengths = [round(length * plan.timestep, 3) for length in plan.lengths]
    caps = {
        "departure": LONGEST_DEPARTURE,
        "weight": WIDEST_RATIO,
        "energy_ha": round(energy_cap(electrons, plan.timestep), 2),
    }
    rules: list[tuple[bool, str, Any, str]] = [
        (
            plan.back_propagates,
            "path_lengths",
            lengths,
            "In 1/Ha. Up to 16 electrons, several measurements of a path pay.",
        ),
        (
            plan.back_propagates,
            "averages_along_path",
            plan.averages_along_path,
            "Beyond 16 electrons, that cuts the noise of forces and shear.",
        ),
        (
            plan.back_propagates_pressure,
            "fewest_windows",
            FEWEST_FOR_A_REGRESSION,
            "With fewer, the pressure has no control variate, and is biased.",
        ),
        (
            plan.estimator != "backprop",
            "slope_caps",
            caps,
            "Without them a slope's variance is infinite. `health` counts how often they act.",
        ),
        (
            plan.estimator != "backprop",
            "slope_restarts_beyond",
            STRAYED,
            "Copies whose median distance grows by this factor, as in a metal, go back to their walkers.",
        ),
        (
            magnetic,
            "short_projections_beyond",
            OPPOSED_MOMENT,
            "With larger opposed moments, the walk keeps returning to its trial.",
        ),
        (
            True,
            "split_step_beyond",
            DENSE_LIMIT,
            "With more plane waves, the one-body step is split, which is faster.",
        ),
    ]
    return [(name, value, reason) for applies, name, value, reason in rules if applies]
