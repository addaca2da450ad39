"""The summary's temperature, and the static structure beside the one at that temperature."""

from dataclasses import replace
from typing import Any

import numpy as np

from pwafqmc.method.terms import Thermal
from pwafqmc.method.terms.term import Uncertainty
from pwafqmc.runs.outcome import Outcome
from pwafqmc.runs.records import DFTStructures, Run
from pwafqmc.runs.storage import load
from pwafqmc.support.units import BOHR_IN_ANGSTROM

# Of the way back to the static structure, which follows the reference DFT's curvature and not the walks'.
_SHIFT_ERROR = 0.2


def temperature(run: Run, outcome: Outcome) -> dict[str, Any]:
    """`temperature_k` is that of the result, so it is None wherever that is static."""
    term, static = Thermal.of(run.setup.scheme), _static(run, outcome)
    return {
        "temperature_k": term.temperature_k if term.free_energy else None,
        "thermal_failure": term.failure or None,
        "static": static
        and {
            "lattice": static.lattice(),
            "conventional_lattice": static.conventional_lattice(like=outcome),
            "volume": static.described(lambda crystal: np.array([crystal.volume * BOHR_IN_ANGSTROM**3]))[0],
            "cell": (static.crystal.cell * BOHR_IN_ANGSTROM).tolist(),
            "positions": static.positions(),
        },
    }


def thermal_warnings(run: Run, outcome: Outcome) -> list[str]:
    if Thermal.of(run.setup.scheme).free_energy and not _static(run, outcome):
        return ["the static structure is not given, since DFT found no way back to it from this one"]
    return []


def _static(run: Run, outcome: Outcome) -> Outcome | None:
    if Thermal.of(run.setup.scheme).failure:
        return outcome
    if not run.dft_structures_file.exists():
        return None
    if (shift := load(run.dft_structures_file, DFTStructures).static_shift) is None:
        return None
    way_back = Uncertainty(_SHIFT_ERROR**2 * np.outer(shift, shift), False, "")
    return replace(
        outcome, position=outcome.position + shift, sources={**outcome.sources, Thermal.part: way_back}
    )
