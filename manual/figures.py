"""Draw the figures of the tutorial's NaCl run: `python -m manual.figures salt/results/NaCl`."""

import base64
import json
import re
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.runs.records import Run
from pwafqmc.support.units import STRESS_IN_GPA

FIGURES = Path(__file__).parents[1] / "docs/figures"
_TERMS = {
    "afqmc": "AFQMC in the simulation cell",
    "cutoff": "DFT's cutoff correction",
    "finite_size": "DFT's finite-size correction",
    "core": "Frozen-core correction",
    "rpa_cell": "RPA, to an infinite cell",
    "rpa_cutoff": "RPA, to an infinite cutoff",
}


def pressures(run: Run, averaged_steps: int) -> dict[str, float]:
    """Each term's, in GPa, as the mean over the last steps."""
    steps = [run.step(run.finished_steps() - back).evaluation for back in range(averaged_steps)]
    means = {name: np.mean([step.contributions[name] for step in steps], axis=0) for name in _TERMS}
    return {name: Derivatives(vector).pressure * STRESS_IN_GPA for name, vector in means.items()}


def draw_terms(terms: dict[str, float]) -> Figure:
    """Each arrow starts where the one above it ends."""
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes, total = figure.subplots(), 0.0
    for row, (name, size) in enumerate(terms.items()):
        colour = "C0" if name == "afqmc" else "C2" if name.startswith("rpa") else "C1"
        style = {"width": 0.3, "head_width": 0.55, "head_length": 0.4, "length_includes_head": True}
        axes.arrow(total, row, size, 0, color=colour, linewidth=0, **style)
        axes.text(max(total, total + size) + 0.5, row, f"{size:+.1f}", va="center")
        total += size
        axes.plot([total, total], [row, row + 1], color="grey", linewidth=0.6)
    axes.plot(total, len(terms), "D", color="black")
    axes.text(max(total, 0) + 0.5, len(terms), f"{total:+.1f}", va="center")
    axes.axvline(0, color="black", linewidth=0.8, linestyle=":")
    axes.set_yticks(range(len(terms) + 1), [*(f"{_TERMS[name]} ({name})" for name in terms), "Sum"])
    axes.set(xlabel="Pressure of NaCl near its relaxed volume (GPa)", ylim=(len(terms) + 0.6, -0.6))
    axes.margins(x=0.24)
    return figure


def main(results: Path) -> None:
    summary = json.loads((results / "summary.json").read_text())
    terms = pressures(Run(results / "runs" / summary["run"]), summary["averaged_steps"])
    draw_terms(terms).savefig(FIGURES / "terms.png", dpi=110)
    pictures = re.findall(r'src="data:image/png;base64,([^"]+)"', (results / "report.html").read_text())
    for name, picture in zip(("structure", "convergence"), pictures, strict=False):
        (FIGURES / f"tutorial_{name}.png").write_bytes(base64.b64decode(picture))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
