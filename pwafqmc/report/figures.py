"""The report's pictures."""

import base64
import io
from collections.abc import Sequence

import numpy as np
from ase.geometry import cell_to_cellpar
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pwafqmc.optimize.holding import LATTICE_NAMES
from pwafqmc.runs.outcome import Outcome
from pwafqmc.runs.records import Step
from pwafqmc.support.arrays import FORCES, STRESS
from pwafqmc.support.units import BOHR_IN_ANGSTROM, FORCE_IN_EV_PER_ANGSTROM, HARTREE_IN_EV, STRESS_IN_GPA


def data_uri(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def embedded(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100, bbox_inches="tight")
    return data_uri(picture.getvalue())


def convergence(steps: Sequence[Step], outcome: Outcome, averaged: int) -> str:
    numbers, final = np.arange(1, len(steps) + 1), outcome.lattice()
    values, errors = (
        np.array([getattr(step.evaluation, name) for step in steps]) for name in ("corrected", "errors")
    )
    parameters = np.array(
        [cell_to_cellpar(step.crystal.in_basis(outcome.basis).cell * BOHR_IN_ANGSTROM) for step in steps]
    )
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    lengths, angles, distance, energy, force, stress = figure.subplots(2, 3, sharex=True).flat
    for index, name in enumerate(LATTICE_NAMES):
        axes, colour, entry = lengths if index < 3 else angles, f"C{index % 3}", final[name]
        axes.plot(numbers, parameters[:, index].round(6), ".-", color=colour, label=name)
        axes.axhspan(
            entry["value"] - entry["error"], entry["value"] + entry["error"], color=colour, alpha=0.25
        )
    offsets = np.array([step.measurement.position - outcome.position for step in steps])
    distance.semilogy(numbers, np.maximum(np.linalg.norm(offsets, axis=1) * BOHR_IN_ANGSTROM, 1e-6), ".-")
    per_atom = HARTREE_IN_EV / len(outcome.crystal)
    energy.errorbar(
        numbers, (values[:, 0] - values[-averaged:, 0].mean()) * per_atom, errors[:, 0] * per_atom, fmt="."
    )
    for axes, entries, factor in (
        (force, FORCES, FORCE_IN_EV_PER_ANGSTROM),
        (stress, STRESS, STRESS_IN_GPA),
    ):
        for array, style, label in (
            (np.abs(values), ".-", "largest component"),
            (errors, "--", "its error bar"),
        ):
            axes.plot(numbers, (array[:, entries].max(axis=1) * factor).round(8), style, label=label)
    labels = (
        "cell vectors (Å)",
        "angles (°)",
        "distance from the result (Å)",
        "energy (eV/atom)",
        "force (eV/Å)",
        "stress (GPa)",
    )
    for axes, label in zip(figure.axes, labels, strict=True):
        axes.set_ylabel(label)
        axes.axvspan(len(steps) - averaged + 0.5, len(steps) + 0.5, color="grey", alpha=0.15, linewidth=0)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    force.set_visible(bool(errors[:, FORCES].max() > 1e-10))
    for axes in (lengths, angles, force, stress):
        axes.legend(fontsize=8)
    for axes in (energy, force, stress):
        axes.set_xlabel("step")
    return embedded(figure)
