"""Anderson (Pulay) acceleration of a fixed-point iteration."""

from collections import deque

import numpy as np

from pwafqmc.support.arrays import Array

_HISTORY = 10


class AndersonMixer:
    def __init__(self, metric: Array, damping: Array | float) -> None:
        self._scale, self._damping = np.sqrt(metric), damping
        self._history: deque[tuple[Array, Array]] = deque(maxlen=_HISTORY)

    def forget(self) -> None:
        """For when the map has changed."""
        self._history.clear()

    def next_input(self, given: Array, returned: Array) -> Array:
        self._history.append((given, returned - given))
        inputs, residuals = (np.array(part) for part in zip(*self._history, strict=True))
        scaled = (residuals * self._scale).view(float)
        weights = np.linalg.lstsq((scaled[-1] - scaled[:-1]).T, scaled[-1], rcond=1e-8)[0]
        return np.append(weights, 1 - weights.sum()) @ (inputs + self._damping * residuals)
