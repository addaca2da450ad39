"""Phases of one composition, compared: enthalpy differences, the stable phase, and transition pressures."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from pwafqmc.method.evaluation import evidence_of
from pwafqmc.method.terms.term import Evidence
from pwafqmc.runs.comparison import COMPARED
from pwafqmc.runs.phase_groups import Phase
from pwafqmc.runs.storage import load
from pwafqmc.studies.design import RESAMPLINGS, Results, read_study
from pwafqmc.studies.phases import PhasePath, dft_curve, many_body_curve
from pwafqmc.support.arrays import Array
from pwafqmc.support.units import HARTREE_IN_EV, STRESS_IN_GPA

_POINTS = 81


class Enthalpies(NamedTuple):
    """Of one phase, in eV per formula unit."""

    afqmc: Array  # (the estimate and its resamplings, pressures)
    dft: dict[str, Array]
    evidence: Evidence
    warnings: list[str]
    core_hours: float


def compare(phases: Sequence[Phase]) -> dict[str, Any]:
    pressures, rng = np.linspace(*phases[0].pressures, _POINTS), np.random.default_rng(0)
    names, found = (
        [phase.material.file_name for phase in phases],
        [_enthalpies(p, pressures, rng) for p in phases],
    )
    many_body = np.array([phase.afqmc for phase in found])
    reference = int(many_body[:, 0, 0].argmin())
    differences = many_body - many_body[reference]
    afqmc = {
        "enthalpy_differences": {
            name: {
                "value": rows[0],
                "error": rows[1:].std(axis=0),
                "systematic_error": _systematic(phase, found[reference]),
            }
            for name, rows, phase in zip(names, differences, found, strict=True)
        },
        **_order(names, pressures, many_body[:, 0]),
    }
    for transition in afqmc["transitions"]:
        low, high = names.index(transition["from"]), names.index(transition["to"])
        gap, at = many_body[high] - many_body[low], transition["pressure_gpa"]
        slope = abs(np.interp(at, pressures, np.gradient(gap[0], pressures)))
        transition["error"] = np.interp(at, pressures, gap[1:].std(axis=0)) / slope
        transition["systematic_error"] = _systematic(found[low], found[high]) / slope
    others = {}
    for functional in found[0].dft:
        rows = np.array([phase.dft[functional] for phase in found])
        relative = {name: {"value": row} for name, row in zip(names, rows - rows[reference], strict=True)}
        others[functional] = {"enthalpy_differences": relative, **_order(names, pressures, rows)}
    return {
        "phases": names,
        "reference": names[reference],
        "simulated_atoms": phases[0].atoms,
        "pressures_gpa": pressures,
        "decisions": {
            name: list(map(asdict, phase.evidence.scheme.decisions))
            for name, phase in zip(names, found, strict=True)
        },
        "afqmc": afqmc,
        **others,
        "warnings": [
            f"{name}: {text}" for name, phase in zip(names, found, strict=True) for text in phase.warnings
        ],
        "afqmc_core_hours": sum(phase.core_hours for phase in found),
    }


def _enthalpies(phase: Phase, pressures_gpa: Array, rng: np.random.Generator) -> Enthalpies:
    path, results = load(phase.folder / "path.h5", PhasePath), Results(read_study(phase.folder), phase.folder)
    evaluations, middle = results.evaluations, results.setup.tasks[0]
    crystal, pressures = middle.geometries.reference, pressures_gpa / STRESS_IN_GPA
    in_ev = HARTREE_IN_EV / crystal.formula_units
    curves = {"guide": path.reference} | dict(
        zip(COMPARED, () if path.functionals is None else path.functionals, strict=False)
    )
    warnings = [text for evaluation in evaluations for text in evaluation.warnings]
    if path.functionals is None:
        warnings.append("the frozen cores are not corrected, and the systematic errors leave that out")
    return Enthalpies(
        many_body_curve(path, evaluations, RESAMPLINGS, rng).enthalpies(pressures) * in_ev,
        {name: dft_curve(path, vectors).enthalpies(pressures) * in_ev for name, vectors in curves.items()},
        replace(evidence_of(middle.scheme, crystal, evaluations[:1]), variants=path.variants),
        list(dict.fromkeys(warnings)),
        sum(evaluation.core_seconds for evaluation in evaluations) / 3600,
    )


def _systematic(one: Enthalpies, other: Enthalpies) -> float:
    """Of their difference."""
    if one is other:
        return 0.0
    parts = [term.uncertainty_between(one.evidence, other.evidence) for term in one.evidence.scheme.terms]
    return float(np.linalg.norm(parts)) * HARTREE_IN_EV


def _order(names: Sequence[str], pressures: Array, enthalpies: Array) -> dict[str, Any]:
    """Between the listed pressures each enthalpy is taken for straight."""
    crossings = list(pressures[[0, -1]])
    for one, other in combinations(enthalpies, 2):
        gap = one - other
        for n in np.flatnonzero((gap[:-1] > 0) != (gap[1:] > 0)):
            crossings.append(
                pressures[n] + (pressures[n + 1] - pressures[n]) * gap[n] / (gap[n] - gap[n + 1])
            )
    edges = np.unique(crossings)
    lowest = np.argmin(
        [np.interp((edges[:-1] + edges[1:]) / 2, pressures, row) for row in enthalpies], axis=0
    )
    changes = zip(edges[1:], lowest, lowest[1:], strict=False)
    return {
        "stable": [names[index] for index in enthalpies.argmin(axis=0)],
        "transitions": [
            {"from": names[a], "to": names[b], "pressure_gpa": at} for at, a, b in changes if a != b
        ],
    }
