"""The plot of one composition's phases."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pwafqmc.report.figures import embedded

METHODS = {
    "afqmc": "AFQMC",
    "lda": "LDA",
    "pbe": "PBE",
    "r2scan": "r2SCAN",
    "guide": "LDA on the walk's potentials",
}
_STYLES = {"lda": ":", "pbe": "--", "r2scan": "-.", "guide": ":"}


def shown_methods(group: dict[str, Any]) -> list[str]:
    return [method for method in METHODS if method in group and (method != "guide" or "lda" not in group)]


def enthalpy_plot(group: dict[str, Any]) -> str:
    figure, pressures = Figure(figsize=(7, 4.2), layout="constrained"), group["pressures_gpa"]
    axes = figure.subplots()
    for number, name in enumerate(group["phases"]):
        value, error, systematic = map(np.array, group["afqmc"]["enthalpy_differences"][name].values())
        axes.plot(pressures, value, color=f"C{number}", label=" " + name.replace("$", r"\$"))
        for width in (error, np.hypot(error, systematic)):
            axes.fill_between(
                pressures, value - width, value + width, color=f"C{number}", alpha=0.18, linewidth=0
            )
        for method in shown_methods(group)[1:] if name != group["reference"] else ():
            axes.plot(
                pressures,
                group[method]["enthalpy_differences"][name]["value"],
                _STYLES[method],
                color=f"C{number}",
                linewidth=1,
            )
    for method in shown_methods(group)[1:]:
        axes.plot([], [], _STYLES[method], color="grey", linewidth=1, label=METHODS[method])
    quantity = "enthalpy" if group.get("temperature_k") is None else "Gibbs energy"
    axes.set(xlabel="pressure (GPa)", ylabel=f"{quantity} difference (eV per formula unit)")
    axes.legend()
    return embedded(figure)
