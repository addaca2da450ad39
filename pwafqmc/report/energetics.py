"""The energy and enthalpy at the relaxed structure, from the steps around it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pwafqmc.runs.outcome import Outcome
from pwafqmc.runs.records import Setup, Step
from pwafqmc.support.arrays import ENERGY
from pwafqmc.support.units import HARTREE_IN_EV


def energetics(setup: Setup, outcome: Outcome, averaged: Sequence[Step]) -> dict[str, Any]:
    """In eV per formula unit."""
    if not averaged:
        return {"energy": None, "enthalpy": None}
    enthalpies = []
    for step in averaged:
        # The gradient falls linearly to zero on the way to the minimum.
        descent = step.measurement.gradient @ (outcome.position - step.measurement.position) / 2
        enthalpies.append(step.evaluation.corrected[ENERGY] + setup.pressure * step.crystal.volume + descent)
    weights = np.array([step.measurement.effort for step in averaged])
    error = np.linalg.norm(weights * [step.evaluation.errors[ENERGY] for step in averaged]) / weights.sum()
    systematic = np.linalg.norm([size for source in outcome.sources.values() for size in source.energy])
    enthalpy = np.array([np.average(enthalpies, weights=weights), error, systematic])
    (volume,) = outcome.described(lambda crystal: np.array([crystal.volume]))
    work = setup.pressure * np.array(list(volume.values()))
    energy = np.append(enthalpy[0] - work[0], np.hypot(enthalpy[1:], work[1:]))
    return {
        name: dict(zip(volume, row * HARTREE_IN_EV / setup.crystal.formula_units, strict=True))
        for name, row in (("energy", energy), ("enthalpy", enthalpy))
    }
