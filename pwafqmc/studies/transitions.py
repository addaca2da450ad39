"""Phases of one composition, compared: enthalpy differences, the stable phase, and transition pressures."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from pwafqmc.method.evaluation import evidence_of
from pwafqmc.method.terms import Thermal
from pwafqmc.method.terms.term import Evidence
from pwafqmc.runs.comparison import COMPARED
from pwafqmc.runs.phase_groups import Phase
from pwafqmc.runs.storage import load
from pwafqmc.studies.design import RESAMPLINGS, Results, read_study
from pwafqmc.studies.phases import Curve, PhasePath, dft_curve, many_body_curve, pressures_along
from pwafqmc.studies.vibrations import Vibrations
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError
from pwafqmc.support.units import HARTREE_IN_EV, STRESS_IN_GPA

_POINTS = 81


class Curves(NamedTuple):
    """Of one phase's static lattice."""

    afqmc: Curve
    dft: dict[str, Curve]
    evidence: Evidence
    warnings: list[str]
    core_hours: float


class Enthalpies(NamedTuple):
    """Of one phase, in eV per formula unit. With vibrations they are Gibbs energies."""

    afqmc: Array  # (the estimate and its resamplings, pressures)
    dft: dict[str, Array]
    evidence: Evidence
    thermal_error: float


def compare(phases: Sequence[Phase]) -> dict[str, Any]:
    pressures, rng = np.linspace(*phases[0].pressures, _POINTS), np.random.default_rng(0)
    names, curves = [phase.material.file_name for phase in phases], [_curves(p, rng) for p in phases]
    vibrations, notes = _vibrations(phases, curves)
    static = [_enthalpies(each, pressures) for each in curves]
    found = [_enthalpies(c, pressures, v) for c, v in zip(curves, vibrations, strict=False)] or static
    reference = int(np.argmin([phase.afqmc[0, 0] for phase in found]))
    return {
        "phases": names,
        "reference": names[reference],
        "simulated_atoms": phases[0].atoms,
        "pressures_gpa": pressures,
        "temperature_k": phases[0].material.settings.temperature_k if vibrations else None,
        "decisions": {
            name: list(map(asdict, phase.evidence.scheme.decisions))
            for name, phase in zip(names, curves, strict=True)
        },
        **_by_method(names, pressures, found, reference),
        "static": _by_method(names, pressures, static, reference) if vibrations else None,
        "warnings": notes
        + [f"{name}: {text}" for name, phase in zip(names, curves, strict=True) for text in phase.warnings],
        "afqmc_core_hours": sum(phase.core_hours for phase in curves),
    }


def _vibrations(phases: Sequence[Phase], curves: Sequence[Curves]) -> tuple[list[Vibrations], list[str]]:
    """Of all phases or of none, and the warnings about them."""
    temperatures = {phase.material.settings.temperature_k for phase in phases}
    if len(temperatures) > 1:
        raise InputError("phases: they differ in `temperature_k`, so their energies do not compare")
    if (kelvin := temperatures.pop()) is None:
        return [], []
    found, notes = [], []
    for phase, curve in zip(phases, curves, strict=True):
        name, path = phase.material.file_name, phase.folder / "vibrations.h5"
        if failure := Thermal.of(curve.evidence.scheme).failure:
            return [], [f"{name}: {failure}"] * (failure not in curve.warnings)
        found.append(each := load(path, Vibrations))
        failing = pressures_along(phase.pressures)[~each.holds]
        cause = f"{next(filter(None, each.causes))} (at {failing[0]:.3g} GPa)" if len(failing) else ""
        if not each.usable:
            return [], [f"{name}: {Thermal(kelvin).failed(cause).failure}"]
        if cause:
            listed = ", ".join(f"{pressure:.3g}" for pressure in failing)
            notes.append(
                f"{name}: the thermal term at {listed} GPa comes from the other pressures, since {cause}"
            )
        lowest = phase.pressures[0] / STRESS_IN_GPA
        if curve.afqmc.plus(each.at(curve.afqmc.volumes)).runs_out_at(lowest):
            notes.append(
                f"{name}: at {phase.pressures[0]:g} GPa it expands beyond the volumes that were computed, so "
                "its Gibbs energy is too high there; begin `pressure_gpa` lower"
            )
    return found, notes


def _by_method(
    names: Sequence[str], pressures: Array, found: Sequence[Enthalpies], reference: int
) -> dict[str, Any]:
    many_body = np.array([phase.afqmc for phase in found])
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
    return {"afqmc": afqmc, **others}


def _curves(phase: Phase, rng: np.random.Generator) -> Curves:
    path, results = load(phase.folder / "path.h5", PhasePath), Results(read_study(phase.folder), phase.folder)
    evaluations, middle = results.evaluations, results.setup.tasks[0]
    rows = {"guide": path.reference} | dict(
        zip(COMPARED, () if path.functionals is None else path.functionals, strict=False)
    )
    warnings = [text for evaluation in evaluations for text in evaluation.warnings]
    if path.functionals is None:
        warnings.append("the frozen cores are not corrected, and the systematic errors leave that out")
    evidence = evidence_of(middle.scheme, middle.geometries.reference, evaluations[:1])
    return Curves(
        many_body_curve(path, evaluations, RESAMPLINGS, rng),
        {name: dft_curve(path, vectors) for name, vectors in rows.items()},
        replace(evidence, variants=path.variants),
        list(dict.fromkeys(warnings)),
        sum(evaluation.core_seconds for evaluation in evaluations) / 3600,
    )


def _enthalpies(curves: Curves, pressures_gpa: Array, vibrations: Vibrations | None = None) -> Enthalpies:
    in_ev = HARTREE_IN_EV / curves.evidence.crystal.formula_units

    def of(curve: Curve) -> Array:
        curve = curve.plus(vibrations.at(curve.volumes)) if vibrations else curve
        return curve.enthalpies(pressures_gpa / STRESS_IN_GPA) * in_ev

    dft = {name: of(curve) for name, curve in curves.dft.items()}
    return Enthalpies(of(curves.afqmc), dft, curves.evidence, vibrations.error * in_ev if vibrations else 0.0)


def _systematic(one: Enthalpies, other: Enthalpies) -> float:
    """Of their difference."""
    if one is other:
        return 0.0
    parts = [term.uncertainty_between(one.evidence, other.evidence) for term in one.evidence.scheme.terms]
    static = float(np.linalg.norm(parts)) * HARTREE_IN_EV
    return float(np.linalg.norm([static, one.thermal_error, other.thermal_error]))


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
