"""The contents of summary.json and the trajectory."""

import io
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import ase.io
import numpy as np
from pymatgen.analysis.structure_matcher import StructureMatcher
from pymatgen.core import Structure

from pwafqmc import __version__
from pwafqmc.afqmc.results import RELIABLE_BLOCKS, UNRELIABLE
from pwafqmc.afqmc.weights import Health
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.symmetry import find_space_group
from pwafqmc.method.evaluation import evidence_of
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.terms.core import FUNCTIONALS, FrozenCore
from pwafqmc.optimize.holding import LATTICE_NAMES
from pwafqmc.optimize.modes import saddle_warnings
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.report.choices import all_decisions, chosen_settings
from pwafqmc.report.energetics import energetics
from pwafqmc.report.thermal import temperature, thermal_warnings
from pwafqmc.report.training_set import with_results
from pwafqmc.runs.outcome import Outcome
from pwafqmc.runs.pooling import error_of_mean
from pwafqmc.runs.records import DFTStructures, Run, Setup, Step
from pwafqmc.runs.rpa_structure import rpa_position
from pwafqmc.runs.storage import FORMAT_VERSION, load
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.support.arrays import Array
from pwafqmc.support.units import (
    BOHR_IN_ANGSTROM,
    FORCE_IN_EV_PER_ANGSTROM,
    HARTREE_IN_EV,
    STRESS_IN_GPA,
)


def summarise(run: Run, settings: RelaxSettings, outcome: Outcome, steps: Sequence[Step]) -> dict[str, Any]:
    setup, checks = run.setup, [run.check(number + 1) for number in range(len(steps))]
    averaged = steps[-checks[-1].average.steps :] if steps else []
    start = outcome.at(0 * outcome.position)
    volume = outcome.described(lambda crystal: np.array([crystal.volume * BOHR_IN_ANGSTROM**3]))
    # Rough error bars in single steps are expected, and average out.
    notes = [*setup.notes, *setup.scheme.warnings] + [
        text for step in averaged for text in step.evaluation.warnings if not text.startswith(UNRELIABLE)
    ]
    if outcome.samples < RELIABLE_BLOCKS:
        notes.append(f"{UNRELIABLE}: too few independent blocks")
    if run.minimum_file.exists():
        notes += saddle_warnings(setup.coordinates, run.minimum(), setup.basis)
        if not run.minimum().found:
            notes.append("DFT found no minimum, so the error bars rest on its curvature at another structure")
    notes += thermal_warnings(run, outcome)
    if not outcome.settled:
        notes.insert(
            0,
            f"did not converge in {len(steps)} steps: this is the last estimate; raise `max_steps` to go on",
        )
    if not steps:
        notes.append("symmetry and what is held leave nothing to relax, so nothing was computed")
    input_group, rpa = find_space_group(setup.crystal.bare), rpa_position(run, averaged)
    return {
        "format_version": FORMAT_VERSION,
        "program_version": __version__,
        "name": setup.name,
        "formula": setup.crystal.to_atoms().get_chemical_formula("metal"),
        "converged": outcome.settled,
        "steps": len(steps),
        "averaged_steps": len(averaged),
        "degrees_of_freedom": len(setup.axes),
        "units": {"length": "angstrom", "angle": "degree", "energy": "eV per formula unit"},
        "space_group": {
            "symbol": outcome.group.symbol,
            "number": outcome.group.number,
            "tolerance": outcome.symmetry_tolerance * BOHR_IN_ANGSTROM,
        },
        "lattice": outcome.lattice(),
        "conventional_lattice": outcome.conventional_lattice(),
        "volume": volume[0],
        "pressure_gpa": round(setup.pressure * STRESS_IN_GPA, 9),
        **temperature(run, outcome),
        **energetics(setup, outcome, averaged),
        "cell": (outcome.crystal.cell * BOHR_IN_ANGSTROM).tolist(),
        "positions": outcome.positions(),
        "input": {
            "space_group": {"symbol": input_group.symbol, "number": input_group.number},
            "same_structure_type": bool(
                StructureMatcher().fit(_structure(setup.crystal), _structure(outcome.crystal))
            ),
            **_geometry(start, outcome),
            "temperature_k": setup.input_temperature_k,
        },
        "magnetism": _magnetism(run, averaged),
        "lda": _lda(run, outcome),
        "dft": _dft(run, outcome),
        "rpa": None if rpa is None else _geometry(outcome.at(rpa), outcome),
        "error_budget": _budget(outcome),
        "estimator": setup.scheme.main.plan.estimator,
        "corrections": _corrections(setup.scheme, averaged),
        "core_correction": _core(run, outcome),
        "health": sum((step.evaluation.health for step in steps), Health()).counts(),
        "warnings": list(dict.fromkeys(notes)),
        "cost": {
            "afqmc_core_hours": sum(step.evaluation.core_seconds for step in steps) / 3600,
            "wall_hours": sum(check.step_seconds for check in checks) / 3600,
        },
        "settings": chosen_settings(setup, settings) | {"seed": setup.seed},
        "decisions": [asdict(decision) for decision in all_decisions(setup.scheme)],
        "simulation_cell": {
            "atoms": setup.scheme.main.atoms(setup.crystal),
            "electrons": setup.scheme.main.electrons,
            "twists": setup.scheme.main.twists.tolist(),
            "twist_weights": setup.scheme.main.twist_weights.tolist(),
        },
        "levels": setup.scheme.describe_levels(outcome.worked),
        "input_hashes": setup.input_hashes,
        "run": run.folder.name,
    }


def _geometry(other: Outcome, outcome: Outcome) -> dict[str, Any]:
    def values(lattice: dict[str, Any]) -> dict[str, float]:
        return {name: entry["value"] for name, entry in lattice.items()}

    return {
        "lattice": values(other.lattice()),
        "conventional_lattice": values(other.conventional_lattice(like=outcome)),
        "fractional": [atom["fractional"] for atom in other.positions()],
    }


def _lda(run: Run, outcome: Outcome) -> dict[str, Any] | None:
    if not run.minimum_file.exists():
        return None
    minimum = run.minimum()
    lda = outcome.at(minimum.position)
    return {"converged": minimum.found, **_geometry(lda, outcome)}


def _magnetism(run: Run, steps: Sequence[Step]) -> dict[str, Any]:
    order = run.setup.scheme.main.magnetism
    rows = np.array([step.evaluation.moments for step in steps if step.evaluation.moments is not None])
    stored = load(run.dft_structures_file, DFTStructures) if run.dft_structures_file.exists() else None
    return {
        "assumed": run.setup.scheme.describe_order(),
        "trial_u_ev": order and order.hubbard_ev,
        "magmoms": rows[:, 0].mean(axis=0).tolist() if len(rows) else None,
        "magmoms_error": error_of_mean(rows[:, 0], rows[:, 1]).tolist() if len(rows) else None,
        "dft": dict(zip(stored.functionals, stored.moments.tolist(), strict=True))
        if stored and stored.moments is not None
        else {},
    }


def _dft(run: Run, outcome: Outcome) -> dict[str, Any] | None:
    if not run.dft_structures_file.exists() or not run.setup.scheme.term(FrozenCore).accurate:
        return None
    stored = load(run.dft_structures_file, DFTStructures)
    return {
        functional: _geometry(outcome.at(position), outcome)
        for functional, position in zip(stored.functionals, stored.positions, strict=True)
        if np.isfinite(position).all()
    }


def _budget(outcome: Outcome) -> dict[str, Any] | None:
    if not outcome.sources:
        return None
    parts = {}
    for name, source in outcome.sources.items():
        alone = replace(outcome, sources={name: source})
        parts[name] = {
            "conventional_lattice": {
                k: v["systematic_error"] for k, v in alone.conventional_lattice().items()
            },
            "largest_position_angstrom": max(
                max(atom["systematic_error_angstrom"]) for atom in alone.positions()
            ),
            "measured": bool(source.measured),
            "remedy": source.remedy,
        }
    return {"parts": parts, "largest": largest_part(parts)}


def largest_part(parts: dict[str, Any]) -> str:
    """The one with the largest error of a length or a position, as the report's table shows them."""

    def size(name: str) -> tuple[float, float]:
        errors = list(parts[name]["conventional_lattice"].values())
        # Angles decide only where nothing else is free.
        return round(max(*errors[:3], parts[name]["largest_position_angstrom"]), 6), max(errors[3:])

    return max(parts, key=size)


def _sizes(vector: Array) -> dict[str, float]:
    values = Derivatives(vector)
    return {
        "energy_ev": values.energy * HARTREE_IN_EV,
        "largest_force_ev_per_angstrom": float(np.abs(values.forces).max()) * FORCE_IN_EV_PER_ANGSTROM,
        "pressure_gpa": values.pressure * STRESS_IN_GPA,
    }


def _corrections(scheme: Scheme, steps: Sequence[Step]) -> dict[str, Any]:
    """Every term but the walk, averaged over the steps that the structure is. A raw run lists two zeros."""
    if not steps:
        return {}
    added = evidence_of(scheme, steps[-1].crystal, [step.evaluation for step in steps]).contributions
    added = {**dict.fromkeys(("cutoff", "finite_size"), 0 * added["afqmc"]), **added}
    terms = (term for term in scheme.terms[1:] if term.name in added)
    return {term.stands_for or term.name: _sizes(added[term.name]) for term in terms}


def _core(run: Run, outcome: Outcome) -> dict[str, Any] | None:
    if not (core := run.setup.scheme.term(FrozenCore)).accurate:
        return None
    valence = {element: pseudo.valence for element, pseudo in core.accurate.items()}
    chosen: dict[str, Any] = {"functional": core.functional, "valence": valence}
    if core.learnt:
        chosen["learnt"] = list(core.learnt)
    if (
        not run.minimum_file.exists()
        or (vectors := (minimum := run.minimum()).variants.get(core.name)) is None
    ):
        return {**chosen, "by_functional": None, "uncertainty": None}
    changes = (vectors - vectors[-1 if core.learnt else FUNCTIONALS.index(core.functional)])[:, 1:]
    shifts = -np.linalg.solve(
        minimum.hessian, outcome.coordinates.gradient_matrix(minimum.position) @ changes.T
    ).T
    others = [outcome.at(outcome.position + shift) for shift in shifts]
    lattices = [_geometry(other, outcome)["conventional_lattice"] for other in others[: len(FUNCTIONALS)]]
    rows = zip(FUNCTIONALS, vectors, lattices, strict=False)
    return {
        **chosen,
        "by_functional": {
            xc: {**_sizes(vector), "conventional_lattice": lattice} for xc, vector, lattice in rows
        },
        "uncertainty": {
            name: float(np.std([row[name] for row in lattices], ddof=1)) for name in LATTICE_NAMES
        },
    }


def _structure(crystal: Crystal) -> Structure:
    return Structure(crystal.cell * BOHR_IN_ANGSTROM, crystal.symbols, crystal.fractional)


def trajectory(steps: Sequence[Step], setup: Setup) -> str:
    """Extended XYZ, with the corrected energy, forces and stress of each step and their errors."""
    frames = []
    for number, step in enumerate(steps, 1):
        atoms = step.crystal.in_basis(setup.basis).to_atoms()
        atoms.info.update(step=number, stage=step.measurement.stage + 1)
        frames.append(
            with_results(atoms, Derivatives(step.evaluation.corrected), Derivatives(step.evaluation.errors))
        )
    text = io.StringIO()
    ase.io.write(text, frames or [setup.crystal.in_basis(setup.basis).to_atoms()], format="extxyz")
    return text.getvalue()
