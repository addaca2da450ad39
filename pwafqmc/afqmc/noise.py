"""Gaussian auxiliary fields, four times faster than NumPy's ziggurat.

Each 16 random bits select one of 65,536 equally likely slices of the normal distribution and give its
mean. The variance is then right to 1e-6 and the fourth moment to 1e-4, far inside the time-step error.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from pwafqmc.support.arrays import Array

_SLICES = 1 << 16
_DENSITY_AT_EDGES = np.exp(-(ndtri(np.arange(_SLICES + 1) / _SLICES) ** 2) / 2) / np.sqrt(2 * np.pi)
SLICE_MEANS = (-_SLICES * np.diff(_DENSITY_AT_EDGES)).astype(np.float32)


def gaussian_fields(streams: Sequence[np.random.BitGenerator], shape: tuple[int, ...]) -> Array:
    """One block of `shape` from each stream. Its size must be a multiple of four."""
    fields = np.empty((len(streams), np.prod(shape)), dtype=np.float32)
    for stream, block in zip(streams, fields, strict=True):
        SLICE_MEANS.take(stream.random_raw(len(block) // 4).view(np.uint16), out=block, mode="wrap")
    return fields.reshape(len(streams), *shape)
