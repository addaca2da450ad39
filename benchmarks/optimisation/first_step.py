"""FSSD from the guide's minimum, with and without a suited first step.

Run `python -m benchmarks.optimisation.first_step`.
"""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

from benchmarks.optimisation.synthetic import Surface, run_fssd_from_guide
from pwafqmc.support.arrays import Array

_SEEDS = 100


def bowl(size: int, distance: float, rng: np.random.Generator) -> Surface:
    """Anharmonic, with its minimum at zero. The guide's is `distance` away, and has another curvature."""
    modes, stiffness = np.linalg.qr(rng.normal(size=(size, size)))[0], np.geomspace(0.2, 0.05, size)
    offset, scale = rng.normal(size=size), rng.uniform(0.85, 1.15, size)
    offset *= distance / np.linalg.norm(offset)

    def gradient(position: Array, scale: Array | float = 1.0) -> Array:
        along = position @ modes
        return modes @ (scale * stiffness * (along + 0.2 * along**2 + 0.3 * along**3))

    return Surface(gradient, lambda position: gradient(position - offset, scale), size)


def measure(size: int, distance: float, noise: float, suited: bool, seeds: int = _SEEDS) -> Array:
    return cost_and_miss(partial(bowl, size, distance), noise, suited, seeds)


def cost_and_miss(
    surface: Callable[[np.random.Generator], Surface], noise: float, suited: bool = True, seeds: int = _SEEDS
) -> Array:
    """The mean steps, the mean cost in last steps, and the root mean square of miss over error bar."""
    rows = []
    for rng in map(np.random.default_rng, range(seeds)):
        run = run_fssd_from_guide(surface(rng), noise, rng, suited)
        assert run.converged and run.covariance is not None
        squares = run.position**2 / np.diag(run.covariance)
        rows.append([len(run.noises), np.sum((noise / run.noises) ** 2), squares.mean()])
    return np.asarray(np.mean(rows, axis=0) ** [1, 1, 0.5])


def main() -> None:
    print("| Coordinates | Distance | Noise | Steps | Cost | Miss / error bar |, each fixed and then suited")
    for size, distance, noise in product((1, 3, 9), (0.02, 0.1, 0.4), (5e-4, 3e-3)):
        pairs = zip(*(measure(size, distance, noise, suited) for suited in (False, True)), strict=True)
        cells = " | ".join(f"{fixed:.2f}, {suited:.2f}" for fixed, suited in pairs)
        print(f"| {size} | {distance} | {noise} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
