"""FSSD x SET against the surrogate, on DFT with synthetic noise.

Run `python -m benchmarks.optimisation.optimisers`.

The crystal is four skewed silicon atoms, whose zone-boundary modes are soft. The guide is deliberately
different: another functional and other k-points.
"""

from functools import partial

import numpy as np

from benchmarks.cases import reference_case
from benchmarks.optimisation.synthetic import Result, Surface, run_fssd, run_published_fssd, run_surrogate
from pwafqmc.crystal.kpoints import KPointSet
from pwafqmc.crystal.symmetry import SpaceGroup, symmetriser
from pwafqmc.dft.functionals import Functional
from pwafqmc.dft.scf import ground_state
from pwafqmc.dft.states import Discretisation, WarmStart
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.smooth import TYPICAL_STIFFNESS, Gradient, finite_difference_hessian, minimise
from pwafqmc.support.arrays import Array

_SEEDS, _NOISE = 60, 6e-4  # Ha/Bohr, in one of FSSD's last steps
_STARTS = 0.1, 1.0  # Bohr from the minimum, in turn

_case = reference_case()
_crystal = _case.geometries.reference.repeated(np.diag([2, 1, 1]))
_coordinates = Coordinates.allowed(_crystal, symmetriser(_crystal, SpaceGroup.trivial()), "atoms")


def dft_gradient(functional: Functional, point: list[float]) -> Gradient:
    waves = Discretisation.within_cutoff(_crystal, 4, KPointSet.single(np.array(point)))
    starts: list[WarmStart | None] = [None]

    def gradient(position: Array) -> Array:
        state = ground_state(
            _coordinates.crystal(position), _case.model.pseudos, waves, functional, starts[0], 1, 1e-10
        )
        starts[0] = state.warm_start
        return _coordinates.gradient_matrix(position) @ state.derivatives.vector[1:]

    return gradient


def describe(name: str, runs: list[Result], guided: list[Result], minimum: Array, hessian: Array) -> str:
    """A walk costs 1 / noise^2, so cost times squared miss compares runs at equal final error."""

    def cost_and_square_miss(results: list[Result]) -> Array:
        return np.array([[np.sum(r.noises**-2.0), np.square(r.position - minimum).sum()] for r in results])

    ours, theirs = cost_and_square_miss(runs), cost_and_square_miss(guided)
    resampled = np.random.default_rng(0).integers(len(runs), size=(1000, len(runs)))
    ratios = ours[resampled].mean(axis=1).prod(axis=1) / theirs[resampled].mean(axis=1).prod(axis=1)
    misses = np.array([run.position for run in runs]) - minimum
    # No unbiased method knows the gradient better than all its walks pooled at the minimum would.
    least = len(hessian) / np.square(misses @ hessian).sum(axis=1).mean()
    scores = [
        (run.position - minimum) / np.sqrt(np.diag(run.covariance))
        for run in runs
        if run.covariance is not None
    ]
    cells = [
        name,
        sum(run.converged for run in runs),
        f"{np.mean([len(run.noises) for run in runs]):.1f}",
        f"{np.sqrt(np.mean(misses**2)):.4f}",
        f"{np.sqrt(np.mean(np.square(scores))):.2f}" if scores else "",
        f"{ours.mean(axis=0).prod() / theirs.mean(axis=0).prod():.1f} +- {ratios.std():.1f}",
        f"{ours[:, 0].mean() / least:.1f}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def main() -> None:
    size = len(_coordinates)
    surface = Surface(dft_gradient("lda", [0.3, 0.31, 0.46]), dft_gradient("pbe", [0.36, 0.27, 0.42]), size)
    minimum, other = (
        minimise(g, np.zeros(size), TYPICAL_STIFFNESS * np.eye(size), 1e-4).position for g in surface[:2]
    )
    hessian = finite_difference_hessian(surface.gradient, minimum)
    print(
        f"Stiffnesses {np.linalg.eigvalsh(hessian).round(3)}; "
        f"the guide's minimum is {np.linalg.norm(other - minimum):.3f} Bohr off"
    )
    optimisers = {
        "FSSD x SET as published": partial(run_published_fssd, noise=_NOISE),
        "FSSD x SET as here": partial(run_fssd, noise=_NOISE),
        "Surrogate": partial(run_surrogate, noise=_NOISE / 3),
    }
    runs: dict[str, list[Result]] = {name: [] for name in optimisers}
    for seed in range(_SEEDS):
        rng = np.random.default_rng(seed)
        direction = rng.normal(size=size)
        start = minimum + _STARTS[seed % 2] * direction / np.linalg.norm(direction)
        for name, optimise in optimisers.items():
            runs[name].append(optimise(surface, start, rng=rng))
    print("| | Converged | Steps | Miss | Miss / error bar | Cost / surrogate's | Cost / least |")
    subsets = {"All starts": slice(None), "Near": slice(0, None, 2), "Far": slice(1, None, 2)}
    for title, seeds in subsets.items():
        print(title)
        for name, results in runs.items():
            print(describe(name, results[seeds], runs["Surrogate"][seeds], minimum, hessian))


if __name__ == "__main__":
    main()
