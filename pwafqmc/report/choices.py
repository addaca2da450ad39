"""How a scheme's choices are shown."""

import json
from typing import Any

import numpy as np

from pwafqmc.afqmc.carrying import LEAST_OVERLAP
from pwafqmc.dft.occupations import LARGEST_OVERLAP, SMEARING
from pwafqmc.method.decisions import Decision
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.tolerance import tolerance_of
from pwafqmc.runs.interpolation import LARGEST_ERROR, LARGEST_STRAIN
from pwafqmc.runs.material import ADJUSTABLE
from pwafqmc.runs.nearby import FURTHEST, LARGEST_CHANGE
from pwafqmc.runs.records import Setup
from pwafqmc.runs.relaxation import FAR_COMPRESSED
from pwafqmc.settings.reduced import in_users_cell
from pwafqmc.settings.schema import RelaxSettings

_LONGEST_VALUE = 70  # characters


def chosen_settings(setup: Setup, given: RelaxSettings) -> dict[str, Any]:
    """As a config for the same file would have them."""
    reduction = np.eye(3) if setup.basis is None else np.rint(np.linalg.inv(setup.basis))
    worked = np.array(setup.scheme.decided("magnetic_cell") or reduction, dtype=int)
    chosen = in_users_cell(setup.scheme.settings, given, worked)
    given = given.model_copy(update={"tolerance": tolerance_of(given, setup.scheme)})
    return chosen | given.model_dump(mode="json", include=ADJUSTABLE)


def shortened(value: Any) -> str:
    """A decision's value, as a config would have it."""
    text = value if isinstance(value, str) else json.dumps(value).replace('"', "")
    text = f"{value:.4g}" if isinstance(value, float) else text
    return text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 4] + " ..."


def all_decisions(scheme: Scheme) -> list[Decision]:
    """The scheme's, and the rules that are applied at each geometry."""
    smearing = {"overlap_ha": LARGEST_OVERLAP, "width_ha": SMEARING}
    rules = [
        Decision(
            "smearing", smearing, "A DFT calculation whose bands overlap by more is smeared by this Gaussian."
        )
    ]
    if scheme.settings.get("relax", "none") != "none":
        limits = {"error_targets": LARGEST_CHANGE, "bohr": FURTHEST}
        rules += [
            Decision(
                "new_kpoints_below",
                FAR_COMPRESSED,
                "Below this part of the input's volume, k-points are chosen again.",
            ),
            Decision(
                "reference_reused_within",
                limits,
                "So near an earlier step, the reference DFT follows from its slopes.",
            ),
            Decision(
                "walkers_carried_above",
                LEAST_OVERLAP,
                "With this overlap of the trials, a step takes over the last one's walkers.",
            ),
        ]
        if scheme.interpolated:
            limits = {"error_targets": LARGEST_ERROR, "strain": LARGEST_STRAIN}
            reason = "Within this error RPA is interpolated, and within this strain the plane waves stay."
            rules.append(Decision("rpa_interpolated_within", limits, reason))
    return [*scheme.decisions, *rules]
