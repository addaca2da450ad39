"""Turn the finished examples into the figures and data of the docs: `python examples/collect.py [FOLDER]`."""

import json
import shutil
import sys
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk
from matplotlib.figure import Figure
from pymatgen.analysis.structure_matcher import StructureMatcher
from pymatgen.io.ase import AseAtomsAdaptor

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.soap import soap_distances
from pwafqmc.support.libxc import NAMES
from pwafqmc.support.units import BOHR_IN_ANGSTROM

EXAMPLES = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
DOCS = Path(__file__).parents[1] / "docs"
ALN_EXPERIMENT = {"a": 3.110, "b": 3.110, "c/a": 1.601, "alpha": 90, "beta": 90, "gamma": 60}
SOLIDS = json.loads((DOCS.parent / "tests/data/solids.json").read_text())["solids"]
_KEPT = (
    "converged",
    "steps",
    "averaged_steps",
    "space_group",
    "lattice",
    "conventional_lattice",
    "positions",
    "lda",
)


def finished(example: str, name: str) -> tuple[dict[str, Any], list[Atoms]] | None:
    folder = EXAMPLES / example / "results" / name
    if not (folder / "summary.json").exists():
        return None
    summary = json.loads((folder / "summary.json").read_text())
    return summary, ase.io.read(folder / "trajectory.extxyz", ":")


def essentials(summary: dict[str, Any]) -> dict[str, Any]:
    return {key: summary[key] for key in (*_KEPT, "cost", "settings", "warnings")}


def write(name: str, data: dict[str, Any], figure: Figure | None = None) -> None:
    rounded = json.loads(
        json.dumps(data, default=np.ndarray.tolist), parse_float=lambda text: float(f"{float(text):.7g}")
    )
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in rounded.items()]
    (DOCS / "data" / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    if figure:
        figure.savefig(DOCS / "figures" / f"{name}.png", dpi=110)


def nearest_diamond(summary: dict[str, Any], frames: list[Atoms]) -> tuple[Atoms, Atoms, float]:
    """The result, the ideal structure, and the root-mean-square miss in Bohr per degree of freedom."""
    final = frames[-1].copy()
    final.set_scaled_positions([atom["fractional"] for atom in summary["positions"]])
    # Diamond's atoms sit on quarters of the cube, wherever its origin is.
    relative = final.get_scaled_positions() - final.get_scaled_positions()[0]
    misses = (relative - np.round(4 * relative) / 4) @ final.cell.array
    misses -= misses.mean(axis=0)
    target = final.copy()
    target.positions -= misses
    return final, target, np.sqrt(np.square(misses).sum() / summary["degrees_of_freedom"]) / BOHR_IN_ANGSTROM


def silicon_to_diamond(summary: dict[str, Any], frames: list[Atoms]) -> None:
    final, target, miss = nearest_diamond(summary, frames)
    diamond = bulk("Si", a=final.cell[0, 0], cubic=True)
    is_diamond = StructureMatcher(1e-3, 1e-3, 0.1).fit(*map(AseAtomsAdaptor.get_structure, (target, diamond)))
    distances = soap_distances(
        Crystal.from_atoms(target), [Crystal.from_atoms(atoms) for atoms in (*frames, final)]
    )
    energies, errors = np.array(
        [[atoms.get_potential_energy(), atoms.info["energy_error"]] for atoms in frames]
    ).T
    energies -= energies[-summary["averaged_steps"] :].mean()
    stages, figure = (
        np.array([atoms.info["stage"] for atoms in frames]),
        Figure(figsize=(5.6, 3.8), layout="constrained"),
    )
    axes = figure.subplots()
    for stage in np.unique(stages):
        steps = stages == stage
        axes.errorbar(
            distances[:-1][steps],
            energies[steps] / 8,
            errors[steps] / 8,
            fmt="o-",
            markersize=4,
            label=f"stage {stage}",
        )
    axes.axvline(distances[-1], color="black", linestyle="--", label="averaged structure")
    axes.set(xscale="log", xlabel="SOAP distance to diamond", ylabel="energy (eV/atom)")
    axes.invert_xaxis()
    axes.legend()
    data = {
        "target_is_diamond": bool(is_diamond),
        "bohr_per_degree_of_freedom": miss,
        "soap_distances": distances,
    }
    write(
        "figure_2",
        {
            **data,
            "energies_ev": energies,
            "energy_errors_ev": errors,
            "stages": stages,
            **essentials(summary),
        },
        figure,
    )


def aluminium_nitride(summary: dict[str, Any], frames: list[Atoms]) -> None:
    names, lattice = ("a", "b", "c", "alpha", "beta", "gamma"), summary["lattice"]
    series = dict(zip(names, np.transpose([atoms.cell.cellpar() for atoms in frames]), strict=True))
    series["c/a"] = 2 * series["c"] / (series["a"] + series["b"])
    a, c = (summary["conventional_lattice"][name] for name in "ac")
    ratio = c["value"] / a["value"]
    # The summary holds no covariances. Shear moves a and c opposite ways, so their errors are added.
    results = {
        **lattice,
        "c/a": {
            "value": ratio,
            "error": ratio * sum(length["error"] / length["value"] for length in (a, c)),
        },
    }
    figure, steps = Figure(figsize=(5.8, 7), layout="constrained"), np.arange(1, len(frames) + 1)
    panels = {"length (Å)": ("a", "b"), "c/a": ("c/a",), "angle (°)": ("alpha", "beta", "gamma")}
    for axes, (label, shown) in zip(figure.subplots(3, sharex=True), panels.items(), strict=True):
        for index, name in enumerate(shown):
            axes.plot(steps, series[name], ".-", color=f"C{index}", label=name)
            axes.errorbar(
                steps[-1] + 1 + 0.5 * index,
                results[name]["value"],
                results[name]["error"],
                fmt="D",
                color=f"C{index}",
                capsize=3,
                markersize=4,
            )
            axes.axhline(
                ALN_EXPERIMENT[name], color="grey", linestyle="--", label="experiment" * (name == shown[-1])
            )
        axes.axvspan(steps[-summary["averaged_steps"]] - 0.5, steps[-1] + 0.5, color="grey", alpha=0.15)
        axes.set_ylabel(label)
        axes.legend(fontsize=8)
    axes.set_xlabel("step (shaded: averaged; diamonds: the result)")
    write("figure_3", {"by_step": series, "c_over_a": results["c/a"], **essentials(summary)}, figure)


def solids(name: str, summaries: dict[str, dict[str, Any]]) -> None:
    """A solid that was not run again keeps its entry."""
    if (path := DOCS / "data" / f"{name}.json").exists():
        summaries = json.loads(path.read_text()) | summaries
    figure, places = Figure(figsize=(7, 3.6), layout="constrained"), np.arange(len(summaries))
    axes, experiment = figure.subplots(), np.array([SOLIDS[key]["a"] for key in summaries])
    a, error, systematic = (
        100
        * np.transpose([list(s["conventional_lattice"]["a"].values()) for s in summaries.values()])
        / experiment
    )
    axes.errorbar(places, a - 100, np.hypot(error, systematic), fmt="D", capsize=3, label="AFQMC")
    for xc, marker in (("lda", "v"), ("pbe", "^"), ("r2scan", "x")):
        lengths = [s["dft"][xc]["conventional_lattice"]["a"] for s in summaries.values()]
        axes.plot(places + 0.2, 100 * (lengths / experiment - 1), marker, label=NAMES[xc])
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set(ylabel="a less experiment (%)", xticks=places, xticklabels=list(summaries))
    axes.legend(fontsize=8, ncols=4)
    kept = "conventional_lattice", "dft", "error_budget", "levels", "steps", "cost"
    write(name, {key: {part: summary[part] for part in kept} for key, summary in summaries.items()}, figure)


def summaries_of(example: str) -> dict[str, dict[str, Any]]:
    paths = sorted(EXAMPLES.glob(f"{example}/results/*/summary.json"))
    return {path.parent.name: json.loads(path.read_text()) for path in paths}


def main() -> None:
    for folder in ("data", "figures"):
        (DOCS / folder).mkdir(exist_ok=True)
    for draw, name in ((silicon_to_diamond, "Si8"), (aluminium_nitride, "AlN_tetragonal")):
        if run := finished(draw.__name__, name):
            draw(*run)
    for name in ("solids", "solids_accurate"):
        if summaries := summaries_of(name):
            solids(name, summaries)
    for name in ("manganese_oxide", "manganese_oxide_semicore"):
        for summary in summaries_of(name).values():
            more = {key: summary[key] for key in ("magnetism", "dft", "error_budget", "core_correction")}
            write(name, essentials(summary) | more)
    if (path := EXAMPLES / "silicon_phases/results/phases.json").exists():
        write("silicon_phases", json.loads(path.read_text())["compositions"]["Si"])
    if summaries := summaries_of("surrogate"):
        data = {name: essentials(summary) for name, summary in summaries.items()}
        if run := finished("surrogate", "Si8"):
            data["Si8"]["bohr_per_degree_of_freedom"] = nearest_diamond(*run)[2]
        write("surrogate", data)
    for path in sorted(
        EXAMPLES.glob("*/results/*/studies/*/findings.json"), key=lambda path: path.stat().st_mtime
    ):
        findings = json.loads(path.read_text())
        name = f"{findings['study']}_{path.parents[2].name}"
        write(name, findings)
        shutil.copyfile(path.with_name("plot.png"), DOCS / "figures" / f"{name}.png")


main()
