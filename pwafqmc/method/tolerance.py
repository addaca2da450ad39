"""The default tolerance of a relaxation's lengths, which is tighter where the walks are cheap."""

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.cost import walk_cost
from pwafqmc.method.decisions import Choices
from pwafqmc.method.effort import SHEAR_LEVERAGE, shares
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.targets import Targets
from pwafqmc.settings.schema import DefaultTolerance, RelaxSettings, Tolerance

USUAL_SHARE = 0.5  # of the typical modulus: semiconductors have all of it, and salts a third
_DECISION = "default_lattice_percent"
_AFFORDABLE_MINUTES = 10.0  # of walking on one core, by the cost model, which is the same on every machine


def choose_tolerance(choices: Choices, scheme: Scheme, crystal: Crystal) -> None:
    preset = choices.given.preset
    if not (preset.tolerances and preset.tightest_percent and choices.given.relaxed in ("all", "cell")):
        return
    loosest, tightest = preset.tolerances[0], preset.tightest_percent
    leverage = SHEAR_LEVERAGE if scheme.main.directions(crystal) > 1 else 1.0
    stress = 3 * USUAL_SHARE * scheme.main.typical_modulus_gpa(crystal) / leverage * tightest / 100
    seconds = sum(
        walk_cost(crystal, walk.level, Targets(None, stress), share, 1).core_seconds
        for walk, share in zip(scheme.walks, shares(crystal, scheme), strict=True)
    )
    percent = np.clip(tightest * (seconds / (60 * _AFFORDABLE_MINUTES)) ** 0.5, tightest, loosest)
    reason = (
        f"It is what about {_AFFORDABLE_MINUTES:g} core-minutes of walking reach, between {tightest:g} and "
        f"{loosest:g}%. It is the tolerance unless `tolerance`, an error target or `max_seconds` is set."
    )
    choices.decide(_DECISION, round(float(percent), 2), reason)


def tolerance_of(settings: RelaxSettings, scheme: Scheme) -> Tolerance | None:
    tolerance, percent = settings.tolerance, scheme.decided(_DECISION)
    if isinstance(tolerance, DefaultTolerance) and percent:
        return tolerance.model_copy(update={"lattice_percent": percent})
    return tolerance
