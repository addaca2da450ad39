"""The report's Methods paragraph, in words that a paper's reader can follow without the manual."""

from collections.abc import Mapping
from typing import Any

from pwafqmc.crystal.cell import Crystal
from pwafqmc.runs.records import Setup
from pwafqmc.support.words import counted, listed

_MOVED = {"all": "The atoms and the cell were", "atoms": "The atoms were", "cell": "The cell was"}
_PARTS = {
    "estimator": "the bias of AFQMC",
    "core": "the frozen cores",
    "cell": "the finite cell",
    "cutoff": "the cutoff",
    "thermal": "the nuclear motion",
}


def methods_paragraph(setup: Setup, crystal: Crystal, summary: Mapping[str, Any]) -> str:
    scheme = setup.scheme
    terms = " ".join(filter(None, (term.describe(scheme, crystal) for term in scheme.terms)))
    sentences = [
        "Energies, forces and stress were computed by phaseless plane-wave auxiliary-field quantum Monte "
        f"Carlo (AFQMC; Chen and Zhang, 2023) with pwafqmc {summary['program_version']}.",
        terms,
        _relaxation(setup, summary),
        _errors(summary),
    ]
    return " ".join(sentences)


def _relaxation(setup: Setup, summary: Mapping[str, Any]) -> str:
    settings = summary["settings"]
    if not summary["steps"]:
        return "No coordinate was free to relax."
    pressure = f" at {summary['pressure_gpa']:g} GPa" if summary.get("pressure_gpa") else ""
    method = {
        "fssd": "by fixed step-size descent",
        "surrogate": "on a DFT surface plus the measured difference between AFQMC and DFT",
    }[settings["optimizer"]]
    sentences = [
        f"{_MOVED[settings['relax']]} relaxed{pressure} {method}, with the space group "
        f"{'kept' if settings['symmetry'] else 'released'} "
        f"({counted(summary['degrees_of_freedom'], 'degree')} of freedom)."
    ]
    held = list(setup.held.names) if setup.held else []
    if setup.held and len(setup.held.vacuum):
        held.append("the strain across the vacuum")
    if setup.crystal.free is not None:
        held.append("the constrained atomic coordinates")
    if held:
        sentences.append(f"The relaxation held {listed(held)} fixed.")
    steps = counted(summary["steps"], "step")
    if summary["converged"]:
        sentences.append(f"It took {steps}, and the result rests on the last {summary['averaged_steps']}.")
    else:
        sentences.append(f"It had not converged after {steps}.")
    if summary.get("temperature_k") is None and not summary.get("thermal_failure"):
        sentences.append("Zero-point and thermal motion were not included.")
    return " ".join(sentences)


def _errors(summary: Mapping[str, Any]) -> str:
    if not (budget := summary.get("error_budget")):
        return "Error bars are one statistical standard error."
    parts = listed([_PARTS.get(name, f"the {name} term") for name in budget["parts"]])
    return (
        "Error bars are one standard error, and add in quadrature the statistical error and estimated "
        f"systematic errors from {parts}."
    )
