"""Ten everyday crystals at room temperature, against the cells of their own CIFs.

    python -m benchmarks.crystals.measured CIFS FOLDER [NAME ...] [--cores N]

CIFS holds the files that `CRYSTALS` names, from the Crystallography Open Database. Each NAME is planned and
relaxed in a project under FOLDER, where the same command resumes it. Its result then replaces its entry
in the manual's data. The manual's table is printed, and its picture drawn, from all the entries.
"""

import argparse
import json
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from matplotlib.figure import Figure

from pwafqmc.support.libxc import NAMES

DOCS = Path(__file__).parents[2] / "docs"
RECORD = DOCS / "data/measured.json"
_COMMAND = [sys.executable, "-m", "pwafqmc"]
_FUNCTIONALS = {"lda": "v", "pbe": "^", "r2scan": "x"}  # with their markers
Entries = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Case:
    file: str
    cod_id: int
    axes: str = "a"
    lattice_percent: float | None = None  # 0.5 if the default takes over 4 core-hours; 1 for layers, chains


CRYSTALS = {
    "ZnS": Case("ZnS-Sphalerite.cif", 9000107),
    "CaF2": Case("CaF2-Fluorite.cif", 9009005),
    "SrTiO3": Case("SrTiO3-Tausonite.cif", 9006864),
    "TiO2": Case("TiO2-Rutile.cif", 9009083, "ac"),
    "graphite": Case("C-Graphite.cif", 9008569, "ac", 1.0),
    "Te": Case("Te-Tellurium.cif", 9008580, "ac", 1.0),
    "Mg": Case("Mg-Magnesium.cif", 9008506, "ac"),
    "Ti": Case("Ti-Titanium-alpha.cif", 9008517, "ac", 0.5),
    "Cu": Case("Cu-Copper.cif", 9008468, "a", 0.5),
    "NiO": Case("NiO-Bunsenite.cif", 9008693, "a", 0.5),
}


def planned(name: str, cifs: Path, project: Path) -> dict[str, Any]:
    """Sets the project up, unless that is done."""
    case, path = CRYSTALS[name], project / "plan.json"
    if not path.exists():
        config: dict[str, Any] = {"temperature_k": 295}
        if case.lattice_percent:
            config["tolerance"] = {"lattice_percent": case.lattice_percent}
        for part in ("structures", "config"):
            (project / part).mkdir(parents=True, exist_ok=True)
        shutil.copyfile(cifs / case.file, project / f"structures/{name}.cif")
        (project / "config/config.yaml").write_text(json.dumps(config))
        words = ["plan", f"structures/{name}.cif", "--json", "--cores", "1"]
        path.write_text(subprocess.check_output([*_COMMAND, *words], cwd=project, text=True))
    return dict(json.loads(path.read_text()))


def relax(project: Path, cores: int) -> float:
    """The core-hours that this took, with those of earlier tries. An idle core counts too."""
    log, started = project / "seconds.txt", time.monotonic()
    try:
        subprocess.run([*_COMMAND, "run", "--cores", str(cores)], cwd=project, check=True)
    finally:
        with log.open("a") as file:
            file.write(f"{cores * (time.monotonic() - started):.0f}\n")
    return sum(map(float, log.read_text().split())) / 3600


def entry_of(name: str, cifs: Path, project: Path, cores: int) -> dict[str, Any]:
    case, plan, hours = CRYSTALS[name], planned(name, cifs, project), relax(project, cores)
    summary = json.loads((project / f"results/{name}/summary.json").read_text())
    measured = dict(zip("abc", ase.io.read(cifs / case.file).cell.lengths(), strict=True))
    parts = summary["error_budget"]["parts"]
    lengths = {
        axis: {
            "file": measured[axis],
            **summary["conventional_lattice"][axis],
            "static": (summary["static"] or summary)["conventional_lattice"][axis]["value"],
            **{xc: summary["dft"][xc]["conventional_lattice"][axis] for xc in _FUNCTIONALS},
            "budget": {part: each["conventional_lattice"][axis] for part, each in parts.items()},
        }
        for axis in case.axes
    }
    kept = {key: summary[key] for key in ("converged", "steps", "thermal_failure", "levels", "warnings")}
    hours_of = {"core_hours": hours, "planned_core_hours": plan["core_hours"]}
    tolerance = summary["settings"]["tolerance"]
    return {"cod_id": case.cod_id, "lengths": lengths, **hours_of, "tolerance": tolerance, **kept}


def stored() -> Entries:
    return dict(json.loads(RECORD.read_text())) if RECORD.exists() else {}


def store(name: str, entry: dict[str, Any]) -> None:
    entries = stored()
    entries[name] = json.loads(json.dumps(entry), parse_float=lambda text: float(f"{float(text):.7g}"))
    lines = [f" {json.dumps(key)}: {json.dumps(entries[key])}" for key in CRYSTALS if key in entries]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def in_percent(entries: Entries) -> dict[str, np.ndarray]:
    """For each length: AFQMC's deviation, its statistical and total errors, and the functionals'."""
    rows = {}
    for name, entry in entries.items():
        for axis, length in entry["lengths"].items():
            errors = length["error"], np.hypot(length["error"], length["systematic_error"])
            first, *others = (length[key] - length["file"] for key in ("value", *_FUNCTIONALS))
            rows[f"{name} {axis}"] = 100 * np.array([first, *errors, *others]) / length["file"]
    return rows


def table(entries: Entries) -> str:
    rows, lines = in_percent(entries), []
    for name, entry in entries.items():
        for axis, length in entry["lengths"].items():
            miss, noise, total, *others = rows[f"{name} {axis}"]
            cells = [f"{name} {axis}", f"{length['file']:.3f}", f"{length['value']:.3f}", f"{miss:+.2f}"]
            cells += [f"{noise:.2f}", f"{total:.2f}", *(f"{each:+.2f}" for each in others)]
            hours = (f"{entry[key]:.1f}" * (axis == "a") for key in ("core_hours", "planned_core_hours"))
            lines.append([*cells, *hours])
    miss, _, _, *others = (f"{mean:.2f}" for mean in np.abs(list(rows.values())).mean(axis=0))
    lines.append(["Mean absolute", "", "", miss, "", "", *others, "", ""])
    return "\n".join(f"| {' | '.join(cells)} |".replace("-", "\N{MINUS SIGN}") for cells in lines)


def draw(entries: Entries) -> None:
    rows = in_percent(entries)
    (miss, _, total, *others), places = np.transpose(list(rows.values())), np.arange(len(rows))
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    axes.errorbar(places, miss, total, fmt="D", capsize=3, label="AFQMC")
    for (xc, marker), misses in zip(_FUNCTIONALS.items(), others, strict=True):
        axes.plot(places + 0.2, misses, marker, label=NAMES[xc])
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set_yscale("symlog", linthresh=2, linscale=1.2)  # the misses across layers are ten times the rest
    ticks = [-10, -5, -2, -1, 0, 1, 2, 5, 10, 20]
    axes.set_yticks(ticks, [str(tick).replace("-", "\N{MINUS SIGN}") for tick in ticks])
    axes.set_xticks(places, list(rows), rotation=45, ha="right", rotation_mode="anchor")
    axes.set(ylabel="length less the measured one (%)", ylim=1.4 * np.array(axes.get_ylim()))
    figure.legend(fontsize=8, ncols=4, loc="outside upper center")
    figure.savefig(DOCS / "figures/measured.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cifs", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(CRYSTALS)}")
    parser.add_argument("--cores", type=int, default=1)
    given = parser.parse_args()
    if unknown := set(given.names) - set(CRYSTALS):
        parser.error(f"there is no crystal named {', '.join(sorted(unknown))}")
    for name in given.names:
        store(name, entry_of(name, given.cifs.resolve(), given.folder / name, given.cores))
    if not (entries := stored()):
        parser.error("no crystal has been relaxed yet; name one")
    print(table(entries))
    draw(entries)


if __name__ == "__main__":
    main()
