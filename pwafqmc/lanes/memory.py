"""Arrays of lanes, as the kernels want them."""

import numpy as np

from pwafqmc.lanes import LANES
from pwafqmc.support.arrays import Array

_CACHE_LINE = 64


def zeroed_lanes(*shape: int) -> Array:
    """Each value is on a cache line of its own."""
    size = int(np.prod(shape)) * 2 * LANES * 4
    memory = np.zeros(size + _CACHE_LINE, dtype=np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(np.float32).reshape(*shape, 2, LANES)
