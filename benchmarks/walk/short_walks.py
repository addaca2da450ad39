"""Whether short walks are biased, and whether their error bars hold, by cutting up one long walk.

`python -m benchmarks.walk.short_walks Si:1:6:4000 ...`: the crystal, the primitive cells, the cutoff in Ry
and the windows. Further settings may follow, as in `Si:1:6:4000:estimator='"backprop"'`.

The pieces share the whole walk's samples, so most noise cancels between their mean and its result.
"""

import json
import sys
import zlib
from dataclasses import replace

import numpy as np
from ase.build import bulk
from scipy.stats import kurtosis

from benchmarks.size.levels import CELLS, SOLIDS, walk_and_kzk
from pwafqmc.afqmc.results import Samples
from pwafqmc.afqmc.schedule import Goal
from pwafqmc.afqmc.statistics import reblock
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.resolve import resolve
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.arrays import NORMAL_STRESS, Array
from pwafqmc.support.units import STRESS_IN_GPA

LENGTHS = 2, 4, 8, 12, 16, 32, 64
_FEWEST_PIECES = 4


def pressure(vectors: Array) -> Array:
    return -vectors[..., NORMAL_STRESS].mean(axis=-1) * STRESS_IN_GPA


def estimate(samples: Samples, rows: slice) -> tuple[float, float]:
    """The pressure and its error, had the walk consisted of those windows."""
    names = [
        name for name in ("values", "excess", "weights", "slope_sums") if getattr(samples, name) is not None
    ]
    found = replace(samples, **{name: getattr(samples, name)[rows] for name in names}).estimate()[0]
    variance = found.covariance[NORMAL_STRESS, NORMAL_STRESS].mean()
    return float(pressure(found.mean)), float(np.sqrt(variance) * STRESS_IN_GPA)


def describe(samples: Samples) -> list[str]:
    rows, weights = samples.series()
    series, count = pressure(rows), len(rows)
    deviations = series - series.mean()
    correlations = [deviations[lag:] @ deviations[:-lag] / (deviations @ deviations) for lag in (1, 2, 3, 4)]
    lines = [
        f"{count} windows scatter by {series.std(ddof=1):.2f} GPa, with an excess kurtosis of "
        f"{kurtosis(series):.1f} and autocorrelations of {np.round(correlations, 2)}",
        "| Windows | Pieces | Bias in GPa | Scatter over r.m.s. error | Beyond 2 errors | Beyond 3 |",
    ]
    for length in (length for length in LENGTHS if count >= _FEWEST_PIECES * length):
        pieces = count // length
        used = slice(pieces * length)
        means, errors = np.transpose(
            [estimate(samples, slice(n * length, (n + 1) * length)) for n in range(pieces)]
        )
        whole = estimate(samples, used)[0]
        # What each piece gives with the whole walk's ratio, regression and weights.
        linear = series.mean() + weights[:, -1] / weights[:, -1].mean() * deviations
        paired = (means - linear[used].reshape(pieces, length).mean(axis=1))[:, None]
        bias = reblock(paired, np.ones_like(paired))
        misses = np.abs(means - whole) * np.sqrt(pieces / (pieces - 1)) / errors
        lines.append(
            f"| {length} | {pieces} | {means.mean() - whole:.4f} +- {np.sqrt(bias.covariance[0, 0]):.4f} "
            f"| {means.std(ddof=1) / np.sqrt(np.mean(errors**2)):.2f} "
            f"| {np.mean(misses > 2):.1%} | {np.mean(misses > 3):.1%} |"
        )
    return lines


def measure(case: str) -> list[str]:
    name, cells, ecut_ry, windows, *more = case.split(":")
    settings = {"supercell": CELLS[int(cells)], "ecut_ry": float(ecut_ry), "walkers": 32}
    settings |= {key: json.loads(value) for key, value in (entry.split("=") for entry in more)}
    crystal = Crystal.from_atoms(bulk(name, SOLIDS[name]["structure"], a=SOLIDS[name]["a"]))
    model = resolve(crystal, AFQMCSettings.checked(settings)).main
    goal = Goal(np.full(3 * len(crystal) + 7, np.inf), windows=int(windows))
    walk, kzk = walk_and_kzk(Geometries.single(crystal), model, goal, zlib.crc32(case.encode()))
    mean, error = estimate(walk.samples, slice(None))
    return [f"{case}: {mean - pressure(kzk):.2f} +- {error:.2f} GPa above KZK", *describe(walk.samples)]


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        print(*measure(argument), sep="\n", flush=True)
