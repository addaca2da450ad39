"""How often the reported space group is right, on model surfaces.

Run `python -m benchmarks.optimisation.space_groups`.

Each crystal relaxes with its symmetry released, under the real optimisers. Its surface is a net of springs,
anharmonic, whose minimum is the symmetric crystal or one distorted by five error bars. The guide has another
minimum and other springs.
"""

import argparse
from collections.abc import Callable
from functools import cached_property

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.neighborlist import neighbor_list

from benchmarks.optimisation.synthetic import Surface, run_fssd, run_surrogate
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.symmetry import SpaceGroup, find_space_group, symmetriser
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.precision import jacobian
from pwafqmc.runs.outcome import Outcome
from pwafqmc.support.arrays import Array
from pwafqmc.support.units import BOHR_IN_ANGSTROM

NOISE = 5e-4  # Ha/Bohr
ERROR_BARS = 5
OPTIMISERS = {"fssd": run_fssd, "surrogate": run_surrogate}


def released(crystal: Crystal) -> Coordinates:
    return Coordinates.allowed(crystal, symmetriser(crystal, SpaceGroup.trivial()), "all")


def perovskite() -> Atoms:
    sites = [[0, 0, 0], [0.5, 0.5, 0.5], [0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5]]
    return Atoms("BaTiO3", scaled_positions=sites, cell=[4.0] * 3, pbc=True)


class Case:
    def __init__(self, atoms: Atoms, moves: dict[int, list[float]], strain: list[float]) -> None:
        """The distortion moves these atoms, and has this Voigt strain."""
        self.crystal = Crystal.from_atoms(atoms)
        self.coordinates = released(self.crystal)
        displacements = np.array([moves.get(atom, [0, 0, 0]) for atom in range(len(atoms))], dtype=float)
        deformation = np.append(displacements - displacements.mean(axis=0), strain)
        direction = np.linalg.lstsq(self.coordinates.axes.T, deformation)[0]
        self.direction = direction / np.linalg.norm(direction)

    def group_at(self, amplitude: float) -> SpaceGroup:
        return find_space_group(self.coordinates.crystal(amplitude * self.direction))

    @cached_property
    def _bonds(self) -> tuple[Array, Array]:
        """The lengths of the near pairs, and their slopes by the coordinates."""
        reach = 1.9 * self.crystal.spacing * BOHR_IN_ANGSTROM
        first, second, cells = neighbor_list("ijS", self.crystal.to_atoms(), reach)

        def lengths(crystal: Crystal) -> Array:
            pairs = crystal.fractional[second] + cells - crystal.fractional[first]
            return np.linalg.norm(pairs @ crystal.cell, axis=1)

        return lengths(self.crystal), jacobian(lengths, self.coordinates, 0 * self.direction)

    def _springs(self, minimum: Array, decay: float) -> Callable[[Array], Array]:
        lengths, slopes = self._bonds
        stiffness = 0.05 * (lengths.min() / lengths) ** decay

        def gradient(position: Array) -> Array:
            stretch = slopes @ (position - minimum)
            return np.asarray((stiffness * (stretch - stretch**2 + stretch**3)) @ slopes)

        return gradient

    def relaxed(self, optimiser: str, seed: int, amplitude: float = 0.0) -> Outcome:
        rng, size = np.random.default_rng(seed), len(self.direction)
        minimum = amplitude * self.direction
        guide = self._springs(minimum + 0.02 * rng.normal(size=size), rng.uniform(3.7, 4.3))
        surface = Surface(self._springs(minimum, 4), guide, size)
        run = OPTIMISERS[optimiser](surface, 0.05 * rng.normal(size=size), NOISE, rng)
        return Outcome(self.coordinates, run.position, run.covariance, run.converged, samples=run.samples)

    def error_bar(self, outcome: Outcome) -> float:
        """Of the distortion's amplitude."""
        return float(np.sqrt(self.direction @ outcome.covariance @ self.direction))


_NO_STRAIN = [0.0] * 6
CASES = {
    "diamond, 2 atoms": Case(bulk("Si"), {}, [-1, -1, 2, 0, 0, 0]),
    "diamond, 8 atoms": Case(bulk("Si", cubic=True), {atom: [1, 1, 1] for atom in (1, 3, 5, 7)}, _NO_STRAIN),
    "wurtzite": Case(bulk("AlN", "wurtzite", a=3.11, c=4.98, u=0.382), {}, [1, -1, 0, 0, 0, 0]),
    "perovskite": Case(perovskite(), {1: [0, 0, 1]}, _NO_STRAIN),
}


def row(name: str, optimiser: str, seeds: int) -> list[object]:
    case = CASES[name]
    high, low = case.group_at(0), case.group_at(0.05)
    symmetric = [case.relaxed(optimiser, seed) for seed in range(seeds)]
    error = float(np.mean([case.error_bar(outcome) for outcome in symmetric]))
    five, ten = (
        [case.relaxed(optimiser, seeds + seed, factor * ERROR_BARS * error) for seed in range(seeds)]
        for factor in (1, 2)
    )
    seen = [found for found in five if found.position @ case.direction >= ERROR_BARS * case.error_bar(found)]
    return [
        f"{name}: {high.symbol}, {low.symbol}",
        optimiser,
        sum(outcome.group.number == high.number for outcome in symmetric),
        f"{sum(outcome.group.number != high.number for outcome in seen)} of {len(seen)}",
        sum(outcome.group.number != high.number for outcome in five),
        sum(outcome.group.number == low.number for outcome in five),
        sum(outcome.group.number == low.number for outcome in ten),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    seeds = parser.parse_args().seeds
    print(
        "| Crystal | Optimiser | Symmetric: right | Measured at five or more: kept "
        "| Truly five: kept | Truly five: right | Truly ten: right |"
    )
    for name in CASES:
        for optimiser in OPTIMISERS:
            print(f"| {' | '.join(map(str, row(name, optimiser, seeds)))} |", flush=True)


if __name__ == "__main__":
    main()
