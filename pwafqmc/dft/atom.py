"""The isolated pseudo-atom in LDA. It gives the starting density and the default cutoffs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, spherical_jn

from pwafqmc.dft.functionals import exchange_correlation
from pwafqmc.planewave.harmonics import solid_harmonics
from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import ConvergenceError
from pwafqmc.support.mixing import AndersonMixer

_SPACING = 0.05
_RADII = np.arange(1, 240) * _SPACING
# Beyond these the spectrum shows the edge of the basis of sines, not the atom.
_WAVE_NUMBERS = np.arange(1, 540) * 0.05
_TEMPERATURE = 0.015  # Ha; shares electrons between close s and d levels
# Tried in turn: (iterations, damping, temperature). Electrons can slosh in and out of an open f shell.
_ATTEMPTS = (150, 0.25, _TEMPERATURE), (400, 0.05, _TEMPERATURE), (400, 0.05, 4 * _TEMPERATURE)


@dataclass(frozen=True, eq=False)
class PseudoAtom:
    momenta: Array  # l of each occupied level
    occupations: Array
    orbitals: Array  # r R(r) on the mesh, normalised as plain vectors

    def form_factors(self, q: Array) -> Array:
        """The transforms of the density and of tau, as rows."""
        table, radial = np.arange(0, q.max() + 0.1, 0.05), self.orbitals / _RADII
        slopes = np.gradient(radial, _SPACING, axis=1) * _RADII
        kinetic = (slopes**2 + (self.momenta * (self.momenta + 1))[:, None] * radial**2) / 2
        bessel = np.sinc(np.outer(table, _RADII) / np.pi)
        return np.array(
            [np.interp(q, table, bessel @ (self.occupations @ f)) for f in (self.orbitals**2, kinetic)]
        )

    def density(self, radii: Array) -> Array:
        shells = self.occupations @ self.orbitals**2
        return np.interp(radii, _RADII, shells / (4 * np.pi * _RADII**2 * _SPACING))

    def plane_waves(self, q: Array) -> Array:
        """The coefficients at wave vectors q of each orbital that holds electrons, up to a factor."""
        lengths = np.linalg.norm(q, axis=1)
        directions = q / np.maximum(lengths, 1e-9)[:, None]
        levels = zip(self.momenta, self._transforms, self.occupations, strict=True)
        return np.vstack(
            [
                solid_harmonics(ell, directions)[0] * np.interp(lengths, _WAVE_NUMBERS, transform, right=0)
                for ell, transform, occupation in levels
                if occupation > 0.05
            ]
        )

    @cached_property
    def _open_level(self) -> int:
        """The partly filled one of the highest l, or failing that the last."""
        partly = (self.occupations > 0.3) & (self.occupations < 2 * (2 * self.momenta + 1) - 0.05)
        return int(np.lexsort((self.momenta, self.occupations > 0.3, partly))[-1])

    @property
    def open_momentum(self) -> int:
        return int(self.momenta[self._open_level])

    @property
    def unpaired_d_or_f(self) -> float:
        """By Hund's rule. It is 0 without an open shell of that kind."""
        electrons, room = self.occupations[self._open_level], 2 * (2 * self.open_momentum + 1)
        is_open = self.open_momentum >= 2 and 0.3 < electrons < room - 0.05
        return float(min(electrons, room - electrons)) if is_open else 0.0

    def open_shell(self, q: Array) -> Array:
        """As `plane_waves`, for the level that can hold a moment."""
        lengths = np.linalg.norm(q, axis=1)
        radial = np.interp(lengths, _WAVE_NUMBERS, self._transforms[self._open_level], right=0)
        return solid_harmonics(self.open_momentum, q / np.maximum(lengths, 1e-9)[:, None])[0] * radial

    def spin_form_factor(self, q: Array) -> Array:
        """The transform of that level's density, for one electron."""
        table = np.arange(0, q.max() + 0.1, 0.05)
        return np.interp(
            q, table, np.sinc(np.outer(table, _RADII) / np.pi) @ self.orbitals[self._open_level] ** 2
        )

    @cached_property
    def _transforms(self) -> Array:
        bessel = {ell: spherical_jn(ell, np.outer(_WAVE_NUMBERS, _RADII)) for ell in set(self.momenta)}
        return np.array(
            [bessel[ell] @ (u * _RADII) for ell, u in zip(self.momenta, self.orbitals, strict=True)]
        )

    @cached_property
    def _kinetic_tail(self) -> Array:
        """For each electron, from each wave number on."""
        q = _WAVE_NUMBERS
        spectrum = self.occupations @ self._transforms**2 * _SPACING * q**4 / np.pi
        return np.asarray(np.cumsum(spectrum[::-1])[::-1] * q[0] / self.occupations.sum())

    @property
    def kinetic_energy(self) -> float:
        """For each electron."""
        return float(self._kinetic_tail[0])

    def cutoff_ry(self, tolerance: float) -> float:
        """The cutoff above which the orbitals hold `tolerance` Ha of kinetic energy per electron."""
        return float(_WAVE_NUMBERS[np.count_nonzero(self._kinetic_tail[:-1] > tolerance)] ** 2)


@lru_cache(maxsize=64)
def solve_atom(pseudo: Pseudopotential) -> PseudoAtom:
    for attempt in _ATTEMPTS:
        if atom := _iterate(pseudo, *attempt):
            return atom
    raise ConvergenceError(
        f"the free atom of {pseudo.element} did not converge, even with gentler mixing and smearing: "
        "check its pseudopotential"
    )


def _iterate(
    pseudo: Pseudopotential, iterations: int, damping: float, temperature: float
) -> PseudoAtom | None:
    hamiltonians, sines = _bare_hamiltonians(pseudo)
    mixer = AndersonMixer(np.ones(len(_RADII)), damping)
    screening = np.zeros(len(_RADII))
    momenta = np.repeat(np.arange(len(hamiltonians)), 3)
    core = (
        0.0 if pseudo.core_density is None else np.interp(_RADII, pseudo.radii, pseudo.core_density, right=0)
    )
    coulomb = 1 / np.maximum.outer(_RADII, _RADII)
    for _ in range(iterations):
        energies, vectors = np.linalg.eigh(hamiltonians + (sines * screening) @ sines.T)
        levels, orbitals = energies[:, :3].ravel(), np.hstack(list(vectors[:, :, :3])).T @ sines
        occupations = _fill(levels, 2 * (2 * momenta + 1), pseudo.valence, temperature)
        shells = occupations @ orbitals**2
        hartree = coulomb @ shells
        density = shells / (4 * np.pi * _RADII**2 * _SPACING)
        output = hartree + exchange_correlation("lda", density + core, 1.0).potential
        # A starting guess and a cutoff estimate need no more than this.
        if shells @ np.abs(output - screening) < 1e-2:
            occupied = occupations > 1e-6
            return PseudoAtom(momenta[occupied], occupations[occupied], orbitals[occupied])
        screening = mixer.next_input(screening, output)
    return None


def _fill(levels: Array, capacities: Array, electrons: float, temperature: float) -> Array:
    def occupations(fermi: float) -> Array:
        return capacities * expit((fermi - levels) / temperature)

    return occupations(brentq(lambda f: occupations(f).sum() - electrons, levels.min() - 1, levels.max() + 1))


def _bare_hamiltonians(pseudo: Pseudopotential) -> tuple[Array, Array]:
    """The unscreened radial Hamiltonian of each l in a basis of sines, and those sines on the mesh."""
    box = _RADII[-1] + _SPACING
    q = np.arange(1, 121) * np.pi / box
    sines = np.sqrt(2 * _SPACING / box) * np.sin(np.outer(q, _RADII))
    tail = pseudo.radii[-1] < _RADII
    local = np.where(tail, -pseudo.valence / _RADII, np.interp(_RADII, pseudo.radii, pseudo.local))
    overlaps = np.sqrt(2 / box) * np.sin(np.outer(q, pseudo.radii)) @ (pseudo.projectors * pseudo.weights).T
    hamiltonians = []
    for ell in range(max((1, *pseudo.angular_momenta)) + 1):
        beta = overlaps * (np.array(pseudo.angular_momenta) == ell)
        potential = (sines * (local + ell * (ell + 1) / (2 * _RADII**2))) @ sines.T
        hamiltonians.append(np.diag(q**2 / 2) + potential + beta @ pseudo.couplings @ beta.T)
    return np.array(hamiltonians), sines
