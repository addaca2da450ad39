"""The energy and enthalpy at the relaxed structure, from the steps around it."""

from collections.abc import Sequence
from functools import reduce
from math import gcd
from typing import Any

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.evaluation import Evaluation, level_weights
from pwafqmc.method.model import Model
from pwafqmc.runs.budget import CELL_BEND, CUTOFF_BEND, cutoff_tail, left_by_kzk
from pwafqmc.runs.outcome import Outcome
from pwafqmc.runs.records import Run, Step
from pwafqmc.support.units import HARTREE_IN_EV

PHASELESS_BIAS = 1e-4  # Ha per electron


def formula_units(crystal: Crystal) -> int:
    return reduce(gcd, map(crystal.symbols.count, set(crystal.symbols)))


def energy_doubts(crystal: Crystal, model: Model, evaluations: Sequence[Evaluation]) -> dict[str, float]:
    """In Ha for the crystal. The first two keep their signs, since they cancel in part between phases."""

    def mean(field: str) -> Any:
        return np.mean([getattr(evaluation, field) for evaluation in evaluations], axis=0)[..., 0]

    more, weights, twists = model.extrapolations, level_weights(model, "main"), 0.0
    if model.samples_twists and all(evaluation.excesses is not None for evaluation in evaluations):
        twists = np.sqrt(
            np.cov(mean("excesses")[weights > 0], aweights=weights[weights > 0]) * (weights @ weights)
        )
    beyond = more.cutoff_factor and (1 - 1 / more.cutoff_factor) * mean("cutoff_extrapolation")
    return {
        "cutoff": float(CUTOFF_BEND * beyond if more.cutoff_factor else cutoff_tail(crystal, model)),
        "cell": float(
            CELL_BEND * mean("cell_extrapolation") if more.cell_factor else left_by_kzk(crystal, model)
        ),
        "twists": float(twists),
        "estimator": PHASELESS_BIAS * model.electrons / model.copies,
    }


def energetics(run: Run, outcome: Outcome, averaged: Sequence[Step]) -> dict[str, Any]:
    """In eV per formula unit. The core correction sets the zero of energy, and so adds no error here."""
    if not averaged:
        return {"energy": None, "enthalpy": None}
    setup, enthalpies = run.setup, []
    for step in averaged:
        # The gradient falls linearly to zero on the way to the minimum.
        descent = step.measurement.gradient @ (outcome.position - step.measurement.position) / 2
        enthalpies.append(step.evaluation.corrected[0] + setup.pressure * step.crystal.volume + descent)
    evaluations = [step.evaluation for step in averaged]
    weights = np.array([step.measurement.effort for step in averaged])
    error = np.linalg.norm(weights * [evaluation.errors[0] for evaluation in evaluations]) / weights.sum()
    systematic = np.linalg.norm(list(energy_doubts(outcome.worked, setup.model, evaluations).values()))
    enthalpy = np.array([np.average(enthalpies, weights=weights), error, systematic])
    work = (
        np.array(list(outcome.described(lambda crystal: np.array([crystal.volume]))[0].values()))
        * setup.pressure
    )
    energy = np.append(enthalpy[0] - work[0], np.hypot(enthalpy[1:], work[1:]))
    return {
        name: dict(
            zip(
                ("value", "error", "systematic_error"),
                row * HARTREE_IN_EV / formula_units(setup.crystal),
                strict=True,
            )
        )
        for name, row in (("energy", energy), ("enthalpy", enthalpy))
    }
