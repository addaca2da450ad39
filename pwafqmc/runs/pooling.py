"""A step's error bars from the samples of the last steps together, so that it may be too short for its own.

Less a DFT result on the same plane waves, the samples hardly change from one geometry to the next.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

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
_PRIOR_BLOCKS = 4


class Noise(NamedTuple):
    """Of one walk."""

    per_window: Array  # its mean's covariance, times its windows
    blocks: float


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


def noise_of_walks(own: Sequence[Residuals], earlier: Sequence[Step], stage: int) -> list[Noise]:
    found = []
    for number, residuals in enumerate(own):
        series = [residuals.rows]
        for step in reversed(earlier):
            if not step.residuals or (
                step.measurement.stage != stage and sum(map(len, series)) >= _ENOUGH_WINDOWS
            ):
                break
            series.insert(0, step.residuals[number].rows)
        found.append(Noise(*pooled_covariance(series)))
    return found


def pooled(
    evaluation: Evaluation, own: Sequence[Residuals], noise: Sequence[Noise], weights: Array
) -> Evaluation:
    parts = zip(weights, noise, own, strict=True)
    covariance = sum(weight @ each.per_window @ weight.T / len(walk.rows) for weight, each, walk in parts)
    return replace(evaluation, covariance=covariance, independent_blocks=sum(each.blocks for each in noise))


def relative_noise(noise: Sequence[Noise], roles: Sequence[str], to_gradient: Array) -> tuple[float, ...]:
    """Each twist's over its level's. One with a nearly degenerate level can be three times as noisy.

    Few blocks tell little, so the level's mean counts as some more.
    """
    variances = np.array([np.trace(to_gradient @ each.per_window[1:, 1:] @ to_gradient.T) for each in noise])
    blocks, names = np.array([each.blocks for each in noise]), np.array(roles)
    means = np.array([variances[names == role].mean() for role in roles])
    ratios = np.divide(variances, means, out=np.ones(len(roles)), where=means > 0)
    return tuple(np.sqrt((blocks * ratios + _PRIOR_BLOCKS) / (blocks + _PRIOR_BLOCKS)).round(2).tolist())


def effective_windows(own: Sequence[Residuals], shares: Sequence[Share]) -> float:
    """The windows that would give the same error if each walk had exactly its share of them."""
    return 1 / sum(s.time * s.windows / len(residuals.rows) for s, residuals in zip(shares, own, strict=True))


def error_of_mean(values: Array, errors: Array) -> Array:
    """The rows are steps. A short one's own error bar is too small, so their scatter counts too."""
    own = np.linalg.norm(errors, axis=0) / len(errors)
    return np.maximum(own, values.std(axis=0, ddof=1) / len(values) ** 0.5) if len(values) > 1 else own
