"""How near the minimum a step must be to enter FSSD's average, where one mode is soft and noisy.

Run `python -m benchmarks.optimisation.soft_mode`.
"""

from functools import partial
from itertools import product
from unittest.mock import patch

import numpy as np

from benchmarks.optimisation.first_step import cost_and_miss
from benchmarks.optimisation.synthetic import Surface
from pwafqmc.optimize import convergence

# Tellurium's, at a tolerance of 1%. The average is then uncertain by three step lengths along the first mode.
_STIFFNESS, NOISE = np.array([0.014, 0.067, 0.33]), 4.2e-3


def valley(distance: float, rng: np.random.Generator) -> Surface:
    """The reference's minimum is `distance` away along the soft mode, and its curvature is up to 30% off."""
    offset, scale = np.array([distance, 0, 0]), rng.uniform(0.7, 1.3)
    return Surface(lambda x: _STIFFNESS * x, lambda x: scale * _STIFFNESS * (x - offset), len(offset))


def main() -> None:
    print("| Distance | Reach in error bars | Steps | Cost | Miss / error bar |")
    for distance, reach in product((0, 0.15, 0.3, 0.45), (2, 3, 4)):
        with patch.object(convergence, "_NOISE_REACH", reach):
            found = cost_and_miss(partial(valley, distance), NOISE, seeds=300)
        print(f"| {distance} | {reach} | {' | '.join(f'{each:.2f}' for each in found)} |", flush=True)


if __name__ == "__main__":
    main()
