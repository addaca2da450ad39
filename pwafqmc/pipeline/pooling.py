"""A step's error bars from the samples of the last steps together, so that it may be too short for its own.

Less a DFT result on the same plane waves, the samples hardly change from one geometry to the next.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pwafqmc.afqmc.results import WalkResult
from pwafqmc.afqmc.statistics import reblock
from pwafqmc.arrays import Array
from pwafqmc.evaluation import Evaluation
from pwafqmc.pipeline.records import Residuals, Step

# Steps of an earlier stage lie further away, and join only until there are this many windows.
_ENOUGH_WINDOWS = 32


def residuals_of(walk: WalkResult, dft: Array) -> Residuals:
    rows, weights = walk.samples.series(walk.dropped_windows)
    return Residuals(walk.mean - dft + weights * (rows - walk.mean) / weights.mean(axis=0))


def pooled(
    evaluation: Evaluation,
    own: Sequence[Residuals],
    earlier: Sequence[Step],
    stage: int,
    twist_weights: Array,
) -> Evaluation:
    covariance, blocks = np.zeros_like(evaluation.covariance), 0.0
    for twist, (weight, residuals) in enumerate(zip(twist_weights, own, strict=True)):
        rows = residuals.rows
        for step in reversed(earlier):
            if not step.residuals or (step.measurement.stage != stage and len(rows) >= _ENOUGH_WINDOWS):
                break
            rows = np.vstack([step.residuals[twist].rows, rows])
        estimate = reblock(rows, np.ones_like(rows))
        covariance += weight**2 * estimate.covariance * len(rows) / len(residuals.rows)
        blocks += estimate.blocks
    return replace(evaluation, covariance=covariance, independent_blocks=blocks)


def effective_windows(own: Sequence[Residuals], twist_weights: Array) -> float:
    """The windows that would give the same error if the twists shared them exactly by weight."""
    return float(1 / (twist_weights**2 @ [1 / len(residuals.rows) for residuals in own]))
