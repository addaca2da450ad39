"""The Kohn-Sham ground state with its forces and stress."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from itertools import repeat

import numpy as np
from scipy.fft import next_fast_len

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import KPointSet
from pwafqmc.crystal.symmetry import symmetriser
from pwafqmc.dft.atom import solve_atom
from pwafqmc.dft.bands import Bands
from pwafqmc.dft.eigensolver import lowest_states, starting_orbitals
from pwafqmc.dft.functionals import Functional
from pwafqmc.dft.occupations import (
    LARGEST_OVERLAP,
    SMEARING,
    band_overlap,
    smeared_occupations,
    whole_occupations,
)
from pwafqmc.dft.xc import ExchangeCorrelationTerm
from pwafqmc.planewave.basis import Basis, Transform
from pwafqmc.planewave.coulomb import Coulomb
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.planewave.ewald import ion_ion
from pwafqmc.planewave.local import local_potential
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import ConvergenceError, InputError
from pwafqmc.support.mixing import AndersonMixer
from pwafqmc.support.parallel import thread_pool

_MAX_ITERATIONS = 100
# Hartree energy of the density residual, per electron. Forces are then good to about 1e-6 Ha/Bohr.
_TOLERANCE = 1e-12
# Until the orbitals' residuals are to be smaller than this, single precision will do.
_SINGLE_PRECISION_RESIDUAL = 2e-5
# Early iterations can close a gap that the ground state has, so smearing waits for this many.
_ITERATIONS_BEFORE_SMEARING = 4


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The density less the free atoms' densities. It changes little when the atoms move."""

    miller: Array
    bonding_density: Array  # for a meta-GGA, a second row holds the same of tau
    # Too large for a file, these serve the next calculation of the same process.
    states: Sequence[tuple[Basis, Array]] = field(default=(), metadata={"stored": False})


@dataclass(frozen=True, eq=False)
class GroundState:
    derivatives: Derivatives
    bases: Sequence[Basis]
    orbitals: Sequence[Array]  # for each k-point, (bands, plane waves), with some empty bands
    levels: Array  # (k-points, bands)
    band_overlap: float  # negative if there is a gap, and infinite if occupations were smeared
    warm_start: WarmStart
    iterations: int

    @property
    def smeared(self) -> bool:
        return self.band_overlap == np.inf


def count_electrons(crystal: Crystal, pseudos: Pseudos) -> int:
    return round(sum(pseudos[symbol].valence for symbol in crystal.symbols))


@dataclass(frozen=True, eq=False)
class Discretisation:
    """The plane waves and k-points of a calculation. Finite differences in strain reuse one unchanged."""

    kpoints: KPointSet
    bases: Sequence[Basis]
    transfers: Basis  # the density's plane waves
    grid: tuple[int, ...]
    smearing: float = SMEARING  # Ha, if the bands have no gap

    @classmethod
    def within_cutoff(cls, crystal: Crystal, ecut_ry: float, kpoints: KPointSet) -> Discretisation:
        bases = [Basis.within_cutoff(crystal, ecut_ry, point) for point in kpoints.points]
        # The grid's Nyquist planes lie outside the density's sphere, as in ABINIT. Exchange-correlation
        # depends slightly on the grid, so codes agree closely only if they share this rule.
        nyquist = np.floor(np.sqrt(ecut_ry) * np.linalg.norm(crystal.cell, axis=1) / np.pi).astype(int) + 1
        grid = tuple(next_fast_len(2 * int(index), real=True) for index in nyquist)
        return cls(kpoints, bases, Basis.within_cutoff(crystal, 4 * ecut_ry), grid)


def ground_state(
    crystal: Crystal,
    pseudos: Pseudos,
    waves: Discretisation,
    functional: Functional = "lda",
    warm_start: WarmStart | None = None,
    threads: int = 1,
    tolerance: float = _TOLERANCE,
) -> GroundState:
    with thread_pool(threads) as pool:
        return _KohnSham(crystal, pseudos, waves, functional, pool).solve(warm_start, tolerance)


class _KohnSham:
    def __init__(
        self,
        crystal: Crystal,
        pseudos: Pseudos,
        waves: Discretisation,
        functional: Functional,
        pool: Executor,
    ) -> None:
        self.crystal, self.pseudos, self.waves, self.pool = crystal, pseudos, waves, pool
        self.functional = functional
        self.electrons = count_electrons(crystal, pseudos)
        self.filled = (self.electrons + 1) // 2
        self.smallest_basis = min(map(len, waves.bases))
        if self.smallest_basis <= self.filled:
            raise InputError(
                f"raise the cutoff: {self.smallest_basis} plane waves cannot hold {self.electrons} electrons"
            )
        self.transform = Transform(waves.transfers, waves.grid)
        self.local = local_potential(crystal, pseudos, waves.transfers)
        self.coulomb = Coulomb(crystal, waves.transfers)
        self.xc = ExchangeCorrelationTerm(crystal, pseudos, self.transform, functional)
        self.operators = [Bands(crystal, pseudos, basis, waves.grid) for basis in waves.bases]
        self.q = np.linalg.norm(waves.transfers.wave_vectors(crystal), axis=1)
        # n(m R) = n(m) exp(2 pi i m.t) for each operation (R, t).
        group, miller = waves.kpoints.group, waves.transfers.miller
        self.images = [waves.transfers.find(miller @ rotation) for rotation in group.rotations]
        self.phases = np.exp(-2j * np.pi * group.translations @ miller.T)

    def solve(self, warm_start: WarmStart | None, tolerance: float) -> GroundState:
        atomic = self._atomic_density()
        density = atomic.copy()
        if warm_start is not None:
            bonding = np.atleast_2d(warm_start.bonding_density)[: len(density)]
            density[: len(bonding)] += self.waves.transfers.transfer(bonding, warm_start.miller)
        mixer = self._mixer()
        orbitals: Sequence[Array] = self._known_orbitals(warm_start.states if warm_start else ())
        smeared, error = False, 1e-3 if warm_start is None else 1e-5
        occupations: Array | None = None
        for iteration in range(1, _MAX_ITERATIONS + 1):
            potential, accuracy = self._potential(density), max(0.1 * np.sqrt(error), 1e-8)
            if occupations is None:
                bands = self._bands(smeared)
                start = starting_orbitals, self.operators, repeat(potential), repeat(bands), orbitals
                orbitals = list(self.pool.map(*start))
                filled = np.arange(bands) < self.filled + 2 * smeared
                occupations = np.tile(2.0 * filled, (len(orbitals), 1))
            # A band's error counts by its occupation. Empty ones only have to show the gap.
            tolerances = np.minimum(accuracy * 2 / np.maximum(occupations, 1e-12), max(accuracy, 1e-2))
            potential = potential.astype(np.float32 if accuracy > _SINGLE_PRECISION_RESIDUAL else float)
            states = self.pool.map(lowest_states, self.operators, repeat(potential), orbitals, tolerances)
            level_rows, orbitals = zip(*states, strict=True)
            levels = np.array(level_rows)
            occupations, entropy_term = self._occupations(levels, smeared)
            output = self._density(orbitals, occupations)
            residual = 0.5 * self.coulomb.kernel @ np.abs(output - density)[0] ** 2 / self.electrons
            converged = residual < tolerance and error < 1e3 * tolerance
            overlap = np.inf if smeared else band_overlap(levels, self.electrons)
            settled = converged or iteration >= _ITERATIONS_BEFORE_SMEARING
            if settled and not smeared and overlap >= LARGEST_OVERLAP:
                smeared, occupations, error = True, None, 1e-4
                mixer = self._mixer()
                continue
            if converged:
                derivatives = self._derivatives(orbitals, occupations, output, entropy_term)
                restart = WarmStart(
                    self.waves.transfers.miller,
                    output - atomic,
                    list(zip(self.waves.bases, orbitals, strict=True)),
                )
                return GroundState(
                    derivatives, self.waves.bases, orbitals, levels, overlap, restart, iteration
                )
            error = min(error, residual)
            density = mixer.next_input(density.ravel(), output.ravel()).reshape(output.shape)
        raise ConvergenceError(
            f"DFT ({self.functional}) did not converge in {_MAX_ITERATIONS} iterations: "
            f"the density is still off by {residual:.1e} Ha per electron"
        )

    def _known_orbitals(self, states: Sequence[tuple[Basis, Array]]) -> list[Array]:
        """An earlier calculation's at the same k-points, or else the atoms'."""
        if not np.array_equal(
            [basis.twist for basis, _ in states], [basis.twist for basis in self.waves.bases]
        ):
            return [operator.atomic_orbitals() for operator in self.operators]
        pairs = zip(self.waves.bases, states, strict=True)
        return [basis.transfer(orbitals, old.miller) for basis, (old, orbitals) in pairs]

    def _mixer(self) -> AndersonMixer:
        # Kerker's damping of long waves stops charge from sloshing across large cells.
        damping = [0.8 * np.maximum(self.q**2 / (self.q**2 + 0.25), 0.2), np.full(len(self.q), 0.8)]
        # tau follows the density, and takes the weights that suit it.
        metric = [self.coulomb.kernel, np.zeros(len(self.q))]
        return AndersonMixer(np.ravel(metric[: self.xc.rows]), np.ravel(damping[: self.xc.rows]))

    def _bands(self, smeared: bool) -> int:
        empty = max(5, self.filled // 3) if smeared else 2
        return min(self.filled + empty, self.smallest_basis)

    def _occupations(self, levels: Array, smeared: bool) -> tuple[Array, float]:
        if smeared:
            return smeared_occupations(
                levels, self.waves.kpoints.weights, self.electrons, self.waves.smearing
            )
        return np.broadcast_to(whole_occupations(self.electrons, levels.shape[1]), levels.shape), 0.0

    def _atomic_density(self) -> Array:
        symbols = self.crystal.symbols
        forms = {s: solve_atom(self.pseudos[s]).form_factors(self.q)[: self.xc.rows] for s in set(symbols)}
        phases = np.exp(-2j * np.pi * self.crystal.fractional @ self.waves.transfers.miller.T)
        return (np.array([forms[symbol] for symbol in symbols]) * phases[:, None]).sum(axis=0)

    def _potential(self, density: Array) -> Array:
        """In the rows that `Bands` takes."""
        rows = self.xc.potentials(density)
        coefficients = self.local.coefficients + self.coulomb.kernel * density[0]
        if len(rows) > 1:
            coefficients = coefficients - self.q**2 / 4 * self.transform.from_grid(rows[1])
        rows[0] += self.transform.to_grid(coefficients).real
        return rows

    def _density(self, orbitals: Sequence[Array], occupations: Array) -> Array:
        parts = self.pool.map(
            Bands.densities, self.operators, *self._occupied(orbitals, occupations), repeat(self.xc.rows)
        )
        # The appended zero stands for images that rounding puts outside the sphere.
        density = np.pad(self.transform.from_grid(np.asarray(sum(parts))), ((0, 0), (0, 1)))
        pairs = zip(self.images, self.phases, strict=True)
        density = np.asarray(sum(density.take(image, axis=1) * phase for image, phase in pairs))
        density[1:] -= self.q**2 / 4 * density[0]
        return density / len(self.images)

    def _occupied(self, orbitals: Sequence[Array], occupations: Array) -> tuple[list[Array], list[Array]]:
        """For each k-point, the orbitals that hold electrons, and their weights."""
        held, weights = occupations > 1e-14, occupations * self.waves.kpoints.weights[:, None]
        return [o[h] for o, h in zip(orbitals, held, strict=True)], [
            w[h] for w, h in zip(weights, held, strict=True)
        ]

    def _derivatives(
        self, orbitals: Sequence[Array], occupations: Array, density: Array, entropy_term: float
    ) -> Derivatives:
        xc, potentials = self.xc.derivatives(density)
        total = (
            Derivatives.of(self.crystal, entropy_term, np.zeros((3, 3)))
            + xc
            + ion_ion(self.crystal, self.pseudos)
            + self.local.derivatives(density[0])
            + self.coulomb.derivatives(np.abs(density[0]) ** 2)
        )
        by_kinetic = repeat(potentials[1] if len(potentials) > 1 else None)
        occupied = self._occupied(orbitals, occupations)
        total = sum(self.pool.map(Bands.derivatives, self.operators, *occupied, by_kinetic), total)
        return total.symmetrised(symmetriser(self.crystal, self.waves.kpoints.group))
