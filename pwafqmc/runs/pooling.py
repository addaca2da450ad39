"""A step's error bars from the samples of the last steps together, so that it may be too short for its own.

Less a DFT result on the same plane waves, the samples hardly change from one geometry to the next.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pwafqmc.afqmc.results import WalkResult
from pwafqmc.afqmc.statistics import reblock
from pwafqmc.method.evaluation import Evaluation
from pwafqmc.method.targets import Share
from pwafqmc.runs.records import Residuals, Step
from pwafqmc.support.arrays import Array

# Steps of an earlier stage lie further away, and join only until there are this many windows.
_ENOUGH_WINDOWS = 32
_LONG = 16  # windows


def residuals_of(walk: WalkResult, dft: Array) -> Residuals:
    rows, weights = walk.samples.series(walk.dropped_windows)
    return Residuals(walk.mean - dft + weights * (rows - walk.mean) / weights.mean(axis=0))


def pooled_covariance(series: Sequence[Array]) -> tuple[Array, float]:
    """Of the last step's mean, times its windows; and the independent blocks behind that.

    Short steps are joined end to end, so what does change between them counts as noise. Long ones are kept
    apart: or else that change, which no length reduces, would make each step ask for a longer one.
    """
    long = [rows for rows in series if len(rows) >= _LONG]
    parts = long if len(series[-1]) >= _LONG else [np.vstack(series)]
    estimates, lengths = [reblock(rows, np.ones_like(rows)) for rows in parts], [len(rows) for rows in parts]
    per_window = [length * estimate.covariance for length, estimate in zip(lengths, estimates, strict=True)]
    return np.average(per_window, axis=0, weights=lengths), sum(estimate.blocks for estimate in estimates)


def pooled(
    evaluation: Evaluation,
    own: Sequence[Residuals],
    earlier: Sequence[Step],
    stage: int,
    weights: Array,
) -> Evaluation:
    covariance, blocks = np.zeros_like(evaluation.covariance), 0.0
    for number, (weight, residuals) in enumerate(zip(weights, own, strict=True)):
        series = [residuals.rows]
        for step in reversed(earlier):
            if not step.residuals or (
                step.measurement.stage != stage and sum(map(len, series)) >= _ENOUGH_WINDOWS
            ):
                break
            series.insert(0, step.residuals[number].rows)
        per_window, count = pooled_covariance(series)
        covariance, blocks = covariance + weight @ per_window @ weight.T / len(residuals.rows), blocks + count
    return replace(evaluation, covariance=covariance, independent_blocks=blocks)


def effective_windows(own: Sequence[Residuals], shares: Sequence[Share]) -> float:
    """The windows that would give the same error if each walk had exactly its share of them."""
    return 1 / sum(s.time * s.windows / len(residuals.rows) for s, residuals in zip(shares, own, strict=True))


def error_of_mean(values: Array, errors: Array) -> Array:
    """The rows are steps. A short one's own error bar is too small, so their scatter counts too."""
    own = np.linalg.norm(errors, axis=0) / len(errors)
    return np.maximum(own, values.std(axis=0, ddof=1) / len(values) ** 0.5) if len(values) > 1 else own
