"""FSSD x SET against the surrogate, on DFT with synthetic noise: `python -m benchmarks.optimisers`.

The crystal is four skewed silicon atoms, whose zone-boundary modes are soft. The guide is deliberately
different: another functional and other k-points.
"""

import numpy as np

from benchmarks.cases import reference_case
from benchmarks.synthetic import Result, Surface, run_fssd, run_surrogate
from pwafqmc.arrays import Array
from pwafqmc.crystal.kpoints import KPointSet
from pwafqmc.crystal.symmetry import SpaceGroup, symmetriser
from pwafqmc.dft.functionals import Functional
from pwafqmc.dft.scf import Discretisation, WarmStart, ground_state
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.smooth import TYPICAL_STIFFNESS, Gradient, finite_difference_hessian, minimise

_SEEDS, _NOISE = 20, 6e-4  # Ha/Bohr, in one of FSSD's last steps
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


def describe(
    name: str, runs: list[Result], misses: Array, hessian: Array, compare_errors: bool = True
) -> None:
    """A walk's cost goes as 1 / noise^2. The last column is that over the least that its error allows."""
    costs = np.array([np.sum(run.noises**-2.0) for run in runs])
    least = len(hessian) / np.square(misses @ hessian).sum(axis=1).mean()
    scores = [miss / np.sqrt(np.diag(run.average.covariance)) for miss, run in zip(misses, runs, strict=True)]
    ratio = f"{np.sqrt(np.mean(np.square(scores))):.2f}" if compare_errors else ""
    steps, converged = np.mean([len(run.history) for run in runs]), sum(run.converged for run in runs)
    print(
        f"| {name} | {converged} | {steps:.1f} | "
        f"{np.sqrt(np.mean(misses**2)):.4f} | {ratio} | {costs.mean() / least:.1f} |"
    )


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
    fssd, guided = [], []
    for seed in range(_SEEDS):
        rng = np.random.default_rng(seed)
        direction = rng.normal(size=size)
        start = minimum + _STARTS[seed % 2] * direction / np.linalg.norm(direction)
        fssd.append(run_fssd(surface, start, _NOISE, rng))
        guided.append(run_surrogate(surface, start, _NOISE / 3, rng))
    plain = [np.mean([step.position for step in run.history[-run.average.steps :]], axis=0) for run in fssd]
    describe("FSSD x SET with the plain mean of positions", fssd, np.array(plain) - minimum, hessian, False)
    for name, runs in (("FSSD x SET", fssd), ("Surrogate", guided)):
        describe(name, runs, np.array([run.average.position for run in runs]) - minimum, hessian)


if __name__ == "__main__":
    main()
