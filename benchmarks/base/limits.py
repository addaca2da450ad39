"""The limit that RPA gives each walk of `walks.jsonl`: `python -m benchmarks.base.limits [Si NaCl:4 ...]`.

A crystal's walks must agree in it, whatever their cell and cutoff. Values are less LDA's.
"""

import sys
from itertools import groupby

import numpy as np

from benchmarks.base.walks import crystal_named, level_of, readings, recorded
from benchmarks.size.levels import SOLIDS
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.evaluation import Evaluation, evidence_of
from pwafqmc.method.resolve import resolve
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.terms.term import weighted_sum
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.arrays import Array


def rpa_terms(scheme: Scheme, name: str) -> tuple[Array, Array, dict[str, Array]]:
    """The readings of their sum and of its budget, and the vectors."""
    crystal, vectors = crystal_named(name), dict[str, Array]()
    for each in scheme.interpolated:
        vectors |= scheme.calculations[each].run(Geometries.single(crystal)).vectors
    weights, matrix = scheme.weights(crystal), readings(3 * len(crystal) + 7)
    terms = {each: weighted_sum(weights[each], vectors) for each in scheme.interpolated}
    evaluation = Evaluation(terms, vectors, None, np.zeros(0), None, 0, 0, 0, 0, ())  # type: ignore[arg-type]
    parts = evidence_of(scheme, crystal, [evaluation]).uncertainties()
    variances = np.diag(matrix @ (parts["cell"].covariance + parts["cutoff"].covariance) @ matrix.T)
    return matrix @ sum(terms.values()), np.sqrt(np.abs(variances)), vectors


def mean_walk(rows: list[dict]) -> tuple[Array, Array]:
    """Short walks have rough error bars, so they count by their lengths.

    Where the walks scatter more than their error bars allow, the error grows by that ratio.
    """
    means, errors = (
        np.ma.masked_invalid(np.array([row[key] for row in rows], dtype=float))
        for key in ("less_kzk", "errors")
    )
    lengths = np.ma.array([[row["windows"]] * 3 for row in rows], mask=means.mask)
    shares = lengths / lengths.sum(axis=0)
    mean, variances = (shares * means).sum(axis=0), ((shares * errors) ** 2).sum(axis=0)
    excess = (((means - mean) / errors) ** 2).sum(axis=0) / (means.count(axis=0) - 1)
    return mean.filled(np.nan), np.sqrt(variances.filled(np.nan) * np.maximum(excess.filled(1), 1))


def main(names: list[str]) -> None:
    rows = sorted(recorded(), key=lambda row: row["case"])
    for (name, copies, ecut_ry), walks in groupby(rows, key=lambda row: row["case"]):
        if names and not {name, f"{name}:{copies}"} & set(names):
            continue
        settings = {"supercell": level_of(name, copies, ecut_ry).supercell.tolist(), "ecut_ry": ecut_ry}
        scheme = resolve(crystal_named(name), AFQMCSettings.checked(settings | {"twist_images": False}))
        (walk, errors), (terms, budget, vectors) = mean_walk(list(walks)), rpa_terms(scheme, name)
        limit = walk + terms
        line = f"{name}, {copies} cells at {ecut_ry:g} Ry: {limit[0]:.1f} +- {errors[0]:.1f} mHa; "
        line += f"pressure {walk[1]:.2f} -> {limit[1]:.2f} +- {errors[1]:.2f} GPa, budget {budget[1]:.2f}"
        if name in SOLIDS:
            line += f", 1% of a {0.03 * SOLIDS[name]['bulk_modulus_gpa']:.2f}"
        if errors[2]:
            line += f"; shear {walk[2]:.2f} -> {limit[2]:.2f} +- {errors[2]:.2f} GPa, budget {budget[2]:.2f}"
        if copies == 1:
            ratio = (walk[0] / 1e3 - vectors["rpa-low-exchange"][0]) / vectors["rpa-low-all"][0]
            line += f"; {ratio:.3f} of RPA's correlation"
        print(line, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
