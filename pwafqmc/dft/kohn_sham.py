"""The Kohn-Sham equations of one crystal: potentials from a density, and a density from orbitals."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import islice, repeat
from math import ceil

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.partition import atomic_shares
from pwafqmc.crystal.symmetry import symmetriser
from pwafqmc.dft.atom import solve_atom
from pwafqmc.dft.bands import Bands
from pwafqmc.dft.functionals import Functional
from pwafqmc.dft.hubbard import Hubbard
from pwafqmc.dft.occupations import Filling
from pwafqmc.dft.states import Discretisation, WarmStart, count_electrons
from pwafqmc.dft.symmetry import DensitySymmetry
from pwafqmc.dft.xc import ExchangeCorrelationTerm
from pwafqmc.planewave.basis import Basis, Transform
from pwafqmc.planewave.coulomb import Coulomb
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.planewave.ewald import ion_ion
from pwafqmc.planewave.inversion import Inversion
from pwafqmc.planewave.local import local_potential
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError


class KohnSham:
    """Densities have the rows of `ExchangeCorrelationTerm`; `on_site` holds any Hubbard occupations."""

    def __init__(
        self,
        crystal: Crystal,
        pseudos: Pseudos,
        waves: Discretisation,
        functional: Functional,
        pool: Executor,
    ) -> None:
        self.crystal, self.pseudos, self.waves, self.pool = crystal, pseudos, waves, pool
        self.electrons = count_electrons(crystal, pseudos)
        self.spins = 1 if crystal.moments is None else 2
        # Where symmetry turns one spin into the other, only the first is solved for.
        mirrored = self.spins == 2 and not (waves.total_moment or waves.hubbard)
        group = waves.kpoints.group
        self.group = group if mirrored else replace(group, flip=None)
        self.solved = self.spins if self.group.flip is None else 1

        moment = (
            0.0
            if crystal.moments is None
            else abs(crystal.moments.sum() if waves.total_moment is None else waves.total_moment)
        )
        if waves.total_moment is not None and moment > self.electrons:
            raise InputError(f"{self.electrons} electrons cannot have a total moment of {moment:g}")
        self.filled = ceil((self.electrons + min(moment, self.electrons)) / 2 - 1e-9)
        self.smallest_basis = min(map(len, waves.bases))
        if self.smallest_basis <= self.filled:
            raise InputError(
                f"raise the cutoff: {self.smallest_basis} plane waves cannot hold {self.electrons} electrons"
            )
        self.transform = Transform(waves.transfers, waves.grid)
        self.local = local_potential(crystal, pseudos, waves.transfers)
        self.coulomb = Coulomb(crystal, waves.transfers)
        self.xc = ExchangeCorrelationTerm(
            crystal, pseudos, self.transform, functional, waves.copies, self.group
        )
        self.inversion = Inversion.of(crystal, waves.grid)
        self.operators = [Bands(crystal, pseudos, basis, waves.grid, self.inversion) for basis in waves.bases]
        self.operators += [copy(operator) for operator in self.operators * (self.solved - 1)]
        self.hubbard = (
            Hubbard(crystal, pseudos, waves.bases, waves.hubbard)
            if waves.hubbard and self.spins == 2
            else None
        )
        self.q = np.linalg.norm(waves.transfers.wave_vectors(crystal), axis=1)
        self.symmetry = DensitySymmetry(waves.transfers, self.group)

    def filling(self) -> Filling:
        """A new one: it changes as a loop finds a gap, or none."""
        waves = self.waves
        return Filling(
            self.electrons,
            waves.kpoints.weights,
            waves.smearing,
            self.solved,
            waves.total_moment if self.solved == 2 else None,
            smeared=waves.always_smeared,
            free=self.spins == 2 and waves.total_moment is None,
        )

    def starting_density(self, warm_start: WarmStart | None) -> Array:
        density, rows = self.atomic_density.copy(), self.xc.rows
        if warm_start is not None:
            changes = warm_start.bonding_density, warm_start.magnetisation
            for first, change in zip(range(0, len(density), rows), changes, strict=False):
                if change is not None:
                    bonding = np.atleast_2d(change)[:rows]
                    density[first : first + len(bonding)] += self.waves.transfers.transfer(
                        bonding, warm_start.miller
                    )
        return density

    def warm_start(self, density: Array, orbitals: Sequence[Array], smeared: bool) -> WarmStart:
        bonding, magnetisation = np.split(density - self.atomic_density, [self.xc.rows])
        known = list(zip([*self.waves.bases] * self.solved, orbitals, strict=True))
        return WarmStart(
            self.waves.transfers.miller, bonding, known, magnetisation if self.spins == 2 else None, smeared
        )

    def for_each(self, by_spin: Array) -> list[Array]:
        """An entry for each operator."""
        return [entry for entry in by_spin[: self.solved] for _ in self.waves.bases]

    def known_orbitals(self, states: Sequence[tuple[Basis, Array]]) -> list[Array]:
        """An earlier calculation's at the same k-points, or else the atoms'."""
        bases = [*self.waves.bases] * self.solved
        if not np.array_equal([basis.twist for basis, _ in states], [basis.twist for basis in bases]):
            return [operator.atomic_orbitals() for operator in self.operators]
        return [
            basis.transfer(orbitals, old.miller) for basis, (old, orbitals) in zip(bases, states, strict=True)
        ]

    def metric(self, on_site: int) -> Array:
        """Roughly the energy of a change in each entry. tau follows the density, and takes its weights."""
        none, local = np.zeros(len(self.q)), np.full(len(self.q), 1 / self.crystal.volume)
        rows = [[first, none][: self.xc.rows] for first in (self.coulomb.kernel, local)[: self.spins]]
        return np.append(rows, np.full(on_site, self.waves.hubbard))

    def bands(self, smeared: bool) -> int:
        empty = max(5, self.filled // 3) if smeared else 2
        return min(self.filled + empty, self.smallest_basis)

    @cached_property
    def atomic_density(self) -> Array:
        symbols, moments = self.crystal.symbols, self.crystal.moments
        atoms = {symbol: solve_atom(self.pseudos[symbol]) for symbol in set(symbols)}
        forms = {symbol: atom.form_factors(self.q)[: self.xc.rows] for symbol, atom in atoms.items()}
        phases = np.exp(-2j * np.pi * self.crystal.fractional @ self.waves.transfers.miller.T)
        total = (np.array([forms[symbol] for symbol in symbols]) * phases[:, None]).sum(axis=0)
        if moments is None:
            return total
        valences = 0.9 * np.array([self.pseudos[symbol].valence for symbol in symbols])
        shapes = {symbol: atom.spin_form_factor(self.q) for symbol, atom in atoms.items()}
        spin = np.zeros_like(total)
        spin[0] = np.clip(moments, -valences, valences) @ (
            np.array([shapes[symbol] for symbol in symbols]) * phases
        )
        return np.vstack([total, spin])

    def potentials(self, density: Array, on_site: Array) -> Array:
        """For each spin, in the rows that `Bands` takes. Any Hubbard term goes straight to the operators."""
        rows = self.xc.potentials(density).reshape(self.spins, self.xc.rows, -1)
        if self.spins == 2:
            rows = np.array([rows[0] + rows[1], rows[0] - rows[1]])
        coefficients = self.local.coefficients + self.coulomb.kernel * density[0]
        if self.xc.rows > 1:
            coefficients = coefficients - self.q**2 / 4 * self.transform.from_grid(rows[:, 1])
        rows[:, 0] += self.transform.to_grid(coefficients).real
        if self.hubbard:
            for operator, vectors, matrix in zip(
                self.operators, self.hubbard.vectors * 2, self.for_each(on_site), strict=True
            ):
                operator.hubbard = vectors, self.hubbard.couplings(matrix)
        return self._even(rows)

    def _even(self, values: Array) -> Array:
        return self.inversion.even_part(values) if self.inversion else values

    def density(self, orbitals: Sequence[Array], occupations: Array, single: bool = False) -> Array:
        occupied = self._occupied(orbitals, occupations)
        parts = self.pool.map(
            Bands.densities, self.operators, *occupied, repeat(self.xc.rows), repeat(single)
        )
        up, *down = (np.asarray(sum(islice(parts, len(self.waves.bases)))) for _ in range(self.solved))
        values = np.vstack([up + down[0], up - down[0]]) if down else up
        density = self.symmetry.of_both_spins(self.transform.from_grid(self._even(values)))
        if self.xc.rows > 1:
            density[1::2] -= self.q**2 / 4 * density[::2]
        return density

    def on_site(self, orbitals: Sequence[Array], occupations: Array) -> Array:
        if not self.hubbard:
            return np.zeros(0)
        (rows, weights), points = self._occupied(orbitals, occupations), len(self.waves.bases)
        return np.array(
            [self.hubbard.occupations(rows[n : n + points], weights[n : n + points]) for n in (0, points)]
        )

    def moments(self, density: Array) -> Array | None:
        if self.spins == 1:
            return None
        spin = self.transform.to_grid(density[self.xc.rows]).real
        return atomic_shares(self.crystal, self.waves.grid) @ spin / len(spin)

    def _occupied(self, orbitals: Sequence[Array], occupations: Array) -> tuple[list[Array], list[Array]]:
        """For each spin and k-point, the orbitals that hold electrons, and their weights."""
        held, weights = (
            occupations > 1e-14,
            occupations * np.tile(self.waves.kpoints.weights, self.solved)[:, None],
        )
        return [o[h] for o, h in zip(orbitals, held, strict=True)], [
            w[h] for w, h in zip(weights, held, strict=True)
        ]

    def derivatives(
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
        by_kinetic: Iterable[Array | None] = repeat(None)
        if self.xc.rows > 1:
            by_kinetic = self.for_each(
                np.array([[1, 1], [1, -1]])[: self.spins, : self.spins] @ potentials[1::2]
            )
        occupied = self._occupied(orbitals, occupations)
        total = sum(self.pool.map(Bands.derivatives, self.operators, *occupied, by_kinetic), total)
        return total.symmetrised(symmetriser(self.crystal, self.group))
