"""The Kohn-Sham ground state with its forces and stress."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import repeat

import numpy as np
from scipy.fft import next_fast_len

from pwafqmc.arrays import Array
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import KPointSet
from pwafqmc.crystal.symmetry import symmetriser
from pwafqmc.dft.atom import solve_atom
from pwafqmc.dft.eigensolver import lowest_states, starting_orbitals
from pwafqmc.dft.functionals import Functional
from pwafqmc.dft.mixing import AndersonMixer
from pwafqmc.dft.occupations import LARGEST_OVERLAP, band_overlap, smeared_occupations, whole_occupations
from pwafqmc.dft.xc import ExchangeCorrelationTerm
from pwafqmc.errors import ConvergenceError, InputError
from pwafqmc.parallel import thread_pool
from pwafqmc.planewave.basis import Basis, Transform
from pwafqmc.planewave.coulomb import Coulomb
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.planewave.ewald import ion_ion
from pwafqmc.planewave.local import local_potential
from pwafqmc.planewave.onebody import OneBody
from pwafqmc.pseudo.library import Pseudos

_MAX_ITERATIONS = 100
# Hartree energy of the density residual, per electron. Forces are then good to about 1e-6 Ha/Bohr.
_TOLERANCE = 1e-12
# Until the orbitals' residuals are to be smaller than this, single precision will do.
_SINGLE_PRECISION_RESIDUAL = 3e-6
# Early iterations can close a gap that the ground state has, so smearing waits for this many.
_ITERATIONS_BEFORE_SMEARING = 4


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The density less the free atoms' densities. It changes little when the atoms move."""

    miller: Array
    bonding_density: Array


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
    """The plane waves of a calculation. Finite differences in strain reuse one unchanged."""

    kpoints: KPointSet
    bases: Sequence[Basis]
    transfers: Basis  # the density's plane waves
    grid: tuple[int, ...]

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
        self.operators = [OneBody(crystal, pseudos, basis, waves.grid) for basis in waves.bases]
        self.q = np.linalg.norm(waves.transfers.wave_vectors(crystal), axis=1)
        # n(m R) = n(m) exp(2 pi i m.t) for each operation (R, t).
        group, miller = waves.kpoints.group, waves.transfers.miller
        self.images = [waves.transfers.find(miller @ rotation) for rotation in group.rotations]
        self.phases = np.exp(-2j * np.pi * group.translations @ miller.T)

    def solve(self, warm_start: WarmStart | None, tolerance: float) -> GroundState:
        atomic = self._atomic_density()
        density = atomic.copy()
        if warm_start is not None:
            density += self.waves.transfers.transfer(warm_start.bonding_density, warm_start.miller)
        # Kerker's damping of long waves stops charge from sloshing across large cells.
        damping = 0.8 * np.maximum(self.q**2 / (self.q**2 + 0.25), 0.2)
        mixer = AndersonMixer(self.coulomb.kernel, damping)
        orbitals: Sequence[Array] = []
        smeared, error = False, 1e-3 if warm_start is None else 1e-5
        wanted = np.arange(self._bands(smeared)) < self.filled
        for iteration in range(1, _MAX_ITERATIONS + 1):
            potential = self._potential(density)
            if not orbitals:
                orbitals = [starting_orbitals(h, potential, self._bands(smeared)) for h in self.operators]
            # Empty bands only have to show the gap.
            accuracy = max(0.1 * np.sqrt(error), 1e-8)
            tolerances = np.where(wanted, accuracy, max(accuracy, 1e-2))
            potential = potential.astype(np.float32 if accuracy > _SINGLE_PRECISION_RESIDUAL else float)
            states = self.pool.map(
                lowest_states, self.operators, repeat(potential), orbitals, repeat(tolerances)
            )
            level_rows, orbitals = zip(*states, strict=True)
            levels = np.array(level_rows)
            occupations, entropy_term = self._occupations(levels, smeared)
            output = self._density(orbitals, occupations)
            residual = 0.5 * self.coulomb.kernel @ np.abs(output - density) ** 2 / self.electrons
            converged = residual < tolerance and error < 1e3 * tolerance
            overlap = np.inf if smeared else band_overlap(levels, self.electrons)
            settled = converged or iteration >= _ITERATIONS_BEFORE_SMEARING
            if settled and not smeared and overlap >= LARGEST_OVERLAP:
                smeared, orbitals, error = True, [], 1e-4
                wanted = np.ones(self._bands(smeared), dtype=bool)
                mixer = AndersonMixer(self.coulomb.kernel, damping)
                continue
            if converged:
                derivatives = self._derivatives(orbitals, occupations, output, entropy_term)
                restart = WarmStart(self.waves.transfers.miller, output - atomic)
                return GroundState(
                    derivatives, self.waves.bases, orbitals, levels, overlap, restart, iteration
                )
            error = min(error, residual)
            density = mixer.next_input(density, output)
        raise ConvergenceError(
            f"DFT ({self.functional}) did not converge in {_MAX_ITERATIONS} iterations: "
            f"the density is still off by {residual:.1e} Ha per electron"
        )

    def _bands(self, smeared: bool) -> int:
        empty = max(5, self.filled // 3) if smeared else 2
        return min(self.filled + empty, self.smallest_basis)

    def _occupations(self, levels: Array, smeared: bool) -> tuple[Array, float]:
        if smeared:
            return smeared_occupations(levels, self.waves.kpoints.weights, self.electrons)
        return np.broadcast_to(whole_occupations(self.electrons, levels.shape[1]), levels.shape), 0.0

    def _atomic_density(self) -> Array:
        symbols = self.crystal.symbols
        forms = {s: solve_atom(self.pseudos[s]).density_form_factor(self.q) for s in set(symbols)}
        phases = np.exp(-2j * np.pi * self.crystal.fractional @ self.waves.transfers.miller.T)
        return (np.array([forms[symbol] for symbol in symbols]) * phases).sum(axis=0)

    def _potential(self, density: Array) -> Array:
        electrostatic = self.transform.to_grid(self.local.coefficients + self.coulomb.kernel * density).real
        return electrostatic + self.xc.potential(density)

    def _density(self, orbitals: Sequence[Array], occupations: Array) -> Array:
        count = np.count_nonzero(occupations.max(axis=0) > 1e-14)
        weights = occupations[:, :count] * self.waves.kpoints.weights[:, None]
        parts = self.pool.map(OneBody.density, self.operators, [rows[:count] for rows in orbitals], weights)
        # The appended zero stands for images that rounding puts outside the sphere.
        density = np.append(self.transform.from_grid(np.asarray(sum(parts))), 0.0)
        pairs = zip(self.images, self.phases, strict=True)
        return sum(density[image] * phase for image, phase in pairs) / len(self.images)

    def _derivatives(
        self, orbitals: Sequence[Array], occupations: Array, density: Array, entropy_term: float
    ) -> Derivatives:
        total = (
            Derivatives.of(self.crystal, entropy_term, np.zeros((3, 3)))
            + self.xc.derivatives(density)
            + ion_ion(self.crystal, self.pseudos)
            + self.local.derivatives(density)
            + self.coulomb.derivatives(np.abs(density) ** 2)
        )
        weights = occupations * self.waves.kpoints.weights[:, None]
        for operator, rows, weight in zip(self.operators, orbitals, weights, strict=True):
            total += operator.kinetic.derivatives(weight @ np.abs(rows) ** 2)
            total += operator.projectors.derivatives(
                (operator.projectors.vectors @ rows.conj().T * weight) @ rows
            )
        return total.symmetrised(symmetriser(self.crystal, self.waves.kpoints.group))
