"""Means and error bars of correlated, weighted samples. Rows are successive samples."""

from typing import NamedTuple

import numpy as np

from pwafqmc.support.arrays import Array

FEWEST_FOR_A_REGRESSION = 8


class Estimate(NamedTuple):
    mean: Array
    covariance: Array  # of the mean
    blocks: float  # how many nearly independent blocks stand behind the covariance


def reblock(samples: Array, weights: Array) -> Estimate:
    """Overlapping blocks, of the length that balances the error bar's own noise against its bias."""
    count = len(samples)
    mean = (weights * samples).sum(axis=0) / weights.sum(axis=0)
    # The ratio's fluctuation, to first order.
    deviations = weights * (samples - mean) / weights.mean(axis=0)
    independent = np.square(deviations).sum(axis=0) / (count * (count - 1))
    varies = independent > 1e-28
    sums = np.vstack([np.zeros_like(mean), np.cumsum(deviations, axis=0)])

    length = 1
    while True:
        block_sums = sums[length:] - sums[:-length]
        covariance = block_sums.T @ block_sums / (length * (count - length) * len(block_sums))
        inefficiency = np.maximum(np.diag(covariance) / np.where(varies, independent, np.inf), 1.0)
        # For exponential correlations, blocks of length B miss the fraction (g^2 - 1) / 2gB of the variance.
        missed = (inefficiency - 1 / inefficiency) / 2
        typical = np.sqrt(np.mean(missed[varies] ** 2)) if varies.any() else 0.0
        wanted = max(4.0, (1.5 * count * typical**2) ** (1 / 3), 4 * typical)
        if length >= wanted or length >= count // 4:
            break
        length = min(int(np.ceil(wanted)), count // 4)
    scale = np.sqrt(1 + missed / length)
    return Estimate(mean, covariance * np.outer(scale, scale), count / wanted)


def with_control_variate(samples: Array, control: Array, weights: Array) -> Array:
    """Samples whose mean is the regression's value where `control` is zero.

    Their scatter includes the uncertainty of the slope, so they can be reblocked like any others.
    """
    count, offset = len(samples), np.average(control, weights=weights)
    variance = np.average((control - offset) ** 2, weights=weights)
    if count < FEWEST_FOR_A_REGRESSION or variance < 1e-14:
        return samples
    mean = np.average(samples, weights=weights)
    slope = np.average((control - offset) * samples, weights=weights) / variance
    residuals = (samples - mean - slope * (control - offset)) * np.sqrt((count - 1) / (count - 3))
    return mean - slope * offset + residuals * (1 - offset * (control - offset) / variance)


def equilibration_length(samples: Array, weights: Array) -> int:
    """How many leading samples to drop: the cut, within the first half, before which the mean is furthest
    from the rest. Nothing is cut unless that is significant, which would bias the error bars down."""
    count = len(samples)
    if count < 16:
        return 0
    half = count // 2
    tail = reblock(samples[half:], weights[half:])
    variance = np.diag(tail.covariance) * (count - half)
    varies = variance > 1e-26
    if not varies.any():
        return 0
    deviations = (weights * (samples - tail.mean) / weights[half:].mean(axis=0))[:, varies]
    sums = np.cumsum(deviations / np.sqrt(variance[varies]), axis=0)

    # The threshold allows for trying every cut in every column, with a variance that is itself estimated.
    threshold = 4.0 + 16.0 / tail.blocks
    cut = 0
    while cut < half:
        lengths = np.arange(1, half - cut + 1)[:, None]
        head = sums[cut:half] - (sums[cut - 1] if cut else 0.0)
        scores = (np.abs(head) / np.sqrt(lengths * (1 + lengths / (count - half)))).max(axis=1)
        if scores.max() < threshold:
            break
        cut += int(scores.argmax()) + 1
    # A transient outlasts the stretch in which it shows.
    return min(2 * cut, half)
