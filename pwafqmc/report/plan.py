"""What `pwafqmc plan` shows: a material's scheme and its cost, in rows of text or for JSON."""

from dataclasses import asdict
from typing import Any

import numpy as np

from pwafqmc.crystal.symmetry import find_space_group
from pwafqmc.dft.states import count_electrons
from pwafqmc.method.cost import Cost, Sizes
from pwafqmc.method.decisions import Decision
from pwafqmc.method.electrons import is_metal
from pwafqmc.method.terms import CellLimit, CutoffLimit, FiniteSize, FrozenCore, Thermal
from pwafqmc.method.tolerance import tolerance_of
from pwafqmc.report.choices import all_decisions, chosen_settings, shortened
from pwafqmc.runs.frames import Frames
from pwafqmc.runs.material import Material
from pwafqmc.runs.plan import Forecast, forecast_labels, forecast_relaxation
from pwafqmc.runs.records import Setup
from pwafqmc.runs.stiffness import Doubt
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.support.libxc import NAMES
from pwafqmc.support.units import duration

Rows = list[tuple[str, str]]

_DOUBTS: dict[Doubt, str] = {
    "far": "the input is far from the minimum, whose stiffness is extrapolated",
    "loose": "rough DFT tells the soft modes between molecules, chains or layers poorly",
    "unmeasured": "the stiffness could not be measured quickly, and there may be a soft mode",
    "loose and unmeasured": "the soft modes between its molecules or layers could not be measured quickly",
}


def describe_plan(material: Material, cores: int) -> Rows:
    if material.given.relax == "none":
        forecast = forecast_labels(frames := Frames.of(material), cores)
        rows = [
            ("frames", f"{len(frames.usable)} of up to {len(forecast.crystal)} atoms"),
            ("simulation cell", f"{forecast.scheme.main.atoms(forecast.crystal)} atoms for the largest"),
            ("cutoff", f"{forecast.scheme.main.ecut_ry:g} Ry"),
            *_corrections(forecast),
            ("core-hours", f"{forecast.core_seconds / 3600:.3g}"),
        ]
        errors = frames.refusals
    else:
        forecast, errors = forecast_relaxation(material, cores), []
        rows = _relaxation(forecast, material.settings)
    return [
        *rows,
        ("time", _time(forecast)),
        *(("note", text) for text in _notes(material, forecast)),
        *(("warning", text) for text in _warnings(material, forecast)),
        *(("error", text) for text in errors),
        *(("decision", _in_a_line(each)) for each in all_decisions(forecast.scheme)),
    ]


def plan_record(material: Material, cores: int) -> dict[str, Any]:
    if material.given.relax == "none":
        forecast = forecast_labels(Frames.of(material), cores)
    else:
        forecast = forecast_relaxation(material, cores)
    scheme, crystal, main = forecast.scheme, forecast.crystal, forecast.scheme.main
    metal, ends = scheme.decided("metal"), forecast.core_seconds_range or (forecast.core_seconds,) * 2
    return {
        "name": material.name,
        "formula": crystal.to_atoms().get_chemical_formula("metal"),
        "core_hours": forecast.core_seconds / 3600,
        "core_hours_range": [seconds / 3600 for seconds in ends],
        "memory_gb": forecast.bytes / 1e9,
        "cores": forecast.cores,
        "steps": forecast.steps,
        "metal": bool(is_metal(main.magnetic(crystal), main.pseudos) if metal is None else metal),
        "magmoms": main.magnetism.moments.tolist() if main.magnetism else None,
        "decisions": [asdict(decision) for decision in all_decisions(scheme)],
        "levels": scheme.describe_levels(crystal),
        "settings": chosen_settings(forecast.setup, material.settings) if forecast.setup else scheme.settings,
        "notes": _notes(material, forecast),
        "warnings": _warnings(material, forecast),
    }


def _time(forecast: Forecast) -> str:
    text = f"about {duration(forecast.core_seconds / forecast.cores)} on {forecast.cores} cores"
    ends = [duration(seconds / forecast.cores) for seconds in forecast.core_seconds_range]
    return f"{text}; between {ends[0]} and {ends[1]}" if ends else text


def _core_hours(forecast: Forecast) -> str:
    text = f"{forecast.core_seconds / 3600:.3g} ({forecast.walk_seconds / 3600:.3g} in walks)"
    ends = [seconds / 3600 for seconds in forecast.core_seconds_range]
    return f"{text}; between {ends[0]:.3g} and {ends[1]:.3g}" if ends else text


def _in_a_line(decision: Decision) -> str:
    return f"{decision.name} = {shortened(decision.value)}. {decision.reason}"


def _notes(material: Material, forecast: Forecast) -> list[str]:
    doubt = forecast.doubt
    notes = [f"the cost is a range, since {_DOUBTS[doubt]}; the first step will tell"] if doubt else []
    return [*notes, *material.notes, *(material.structure_notes if forecast.setup else ())]


def _warnings(material: Material, forecast: Forecast) -> list[str]:
    return [*(material.reading.warnings if forecast.setup else ()), *forecast.scheme.warnings]


def _relaxation(forecast: Forecast, settings: RelaxSettings) -> Rows:
    assert forecast.setup
    crystal, scheme, main, chosen = (
        forecast.crystal,
        forecast.scheme,
        forecast.scheme.main,
        forecast.scheme.settings,
    )
    group, sizes = find_space_group(crystal.bare), Sizes.of_level(crystal, main)
    kept = "kept" if main.group.number == group.number else f"of which {main.group.symbol} is kept"
    twists = str(chosen["twist"]) if chosen["twists"] is None else f"{len(main.twists)} after symmetry"
    if chosen["twists"] is None and len(main.twists) > 1:
        twists += f" and {len(main.twists) - 1} of its images"
    errors = (("force", settings.force_error, "eV/A"), ("stress", settings.stress_error_gpa, "GPa"))
    if limit := tolerance_of(settings, forecast.scheme):
        errors = (("lengths", limit.lattice_percent, "%"), ("positions", limit.positions_angstrom, "A"))
    return [
        ("formula", f"{crystal.to_atoms().get_chemical_formula('metal')} in the primitive cell"),
        ("space group", f"{group.symbol} ({group.number}), {kept if settings.symmetry else 'released'}"),
        ("electrons", f"{count_electrons(crystal, main.pseudos)} ({main.electrons} in the simulation cell)"),
        ("pseudopotentials", ", ".join(f"{element}: {name}" for element, name in chosen["pseudos"].items())),
        ("quality", settings.quality),
        ("simulation cell", f"{sizes.atoms} atoms, supercell {main.supercell.tolist()}"),
        ("cutoff", f"{main.ecut_ry:g} Ry, about {sizes.waves:.0f} plane waves"),
        ("twist", twists),
        *_corrections(forecast),
        ("walk", f"{chosen['walkers']} walkers, time step {main.plan.timestep:.3g}/Ha"),
        ("magnetic order", scheme.describe_order()),
        ("estimator", main.plan.estimator),
        (
            "error targets",
            ", ".join(f"{name} {value:g} {unit}" for name, value, unit in errors if value) or "none",
        ),
        *([("pressure", f"{settings.pressure_gpa:g} GPa")] if settings.pressure_gpa else []),
        *_temperature(forecast),
        (
            "degrees of freedom",
            f"{len(forecast.setup.axes)} (relax: {settings.relax}{_held(forecast.setup)})",
        ),
        ("steps", f"about {forecast.steps} of {settings.optimizer}, if the start is near the minimum"),
        ("memory", f"{forecast.bytes / 1e9:.2f} GB"),
        ("core-hours", _core_hours(forecast)),
    ]


def _corrections(forecast: Forecast) -> Rows:
    """An overview of the paper's corrections. The decisions list every term."""
    scheme, extrapolations = forecast.scheme, []
    dense, core, cell = scheme.term(FiniteSize), scheme.term(FrozenCore), scheme.term(CellLimit)
    atoms, high = scheme.level("primitive").atoms(forecast.crystal), scheme.level("high_cutoff")
    only = {True: " (the pressure)", False: ""}
    if cell.factor:
        extrapolations.append(f"in cell size{only[cell.pressure_only]}, from {atoms} atoms")
    if scheme.term(CutoffLimit).factor:
        extrapolations.append(
            f"in cutoff{only[high.pressure_only]}, from {atoms} atoms at {high.ecut_ry:g} Ry"
        )
    if rpa := [scheme.calculations[name].cost(forecast.crystal) for name in scheme.interpolated]:
        one = Cost.in_turn(rpa)
        extrapolations.append(
            f"by RPA, in {duration(one.core_seconds)} of one core and {one.bytes / 1e9:.1f} GB "
            "for each geometry"
        )
    electrons = ", ".join(f"{element}: {pseudo.valence:g}" for element, pseudo in core.accurate.items())
    of_core = (
        f"{NAMES[core.functional]} at {core.ecut_ry:g} Ry, {len(core.points)} k-points; electrons of "
        f"{electrons}"
    )
    if core.deep:
        of_core += f"; 2s and 2p of {', '.join(core.deep.pseudos)} at {core.deep.ecut_ry:g} Ry"
    return [
        ("extrapolation", "; ".join(extrapolations) or "none"),
        ("dense DFT", "none (raw)" if scheme.raw else f"{dense.ecut_ry:g} Ry, {len(dense.points)} k-points"),
        ("core correction", of_core if core.accurate else "none"),
    ]


def _temperature(forecast: Forecast) -> Rows:
    if not (term := Thermal.of(forecast.scheme)).is_due or not forecast.steps:
        return []
    atoms = len(forecast.crystal.repeated(term.supercell(forecast.crystal).matrix))
    hours = term.cost(forecast.crystal).core_seconds / 3600
    return [
        ("temperature", f"{term.temperature_k:g} K; phonons in {atoms} atoms take {hours:.2g} core-hours")
    ]


def _held(setup: Setup) -> str:
    names, free = list(setup.held.names if setup.held else ()), setup.crystal.free
    if free is not None:
        names.append(f"{np.count_nonzero(np.trace(free, axis1=1, axis2=2) < 2.5)} atoms, wholly or in part")
    return f"; held: {', '.join(names)}" if names else ""
