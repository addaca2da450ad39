"""A recipe's potential: the smooth atom, its local part, and projectors that leave no ghost state."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from ase.data import atomic_numbers
from scipy.interpolate import BSpline

from pwafqmc.pseudo.generator.atom import densities, solve_all_electron, splines
from pwafqmc.pseudo.generator.core import model_core
from pwafqmc.pseudo.generator.local import bump, height_that_scatters_like, local_part
from pwafqmc.pseudo.generator.mesh import RADII, STEP, hartree, xc_potentials
from pwafqmc.pseudo.generator.orbitals import REACH, WAVE_NUMBERS, Channel
from pwafqmc.pseudo.generator.projectors import LocalHamiltonian, Projectors
from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.pseudo.recipe import Recipe
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import ConvergenceError
from pwafqmc.support.libxc import needs_kinetic_density

_KEPT = 800  # points of the mesh, which is 10 Bohr
# The kinetic energy in Ha that an orbital may keep above the wave number that it is optimised for.
_SOFT_RESIDUAL, _ACCURATE_RESIDUAL = 1e-3, 5e-6
# A converged cutoff leaves a false pressure of at most this energy, in Ha per atom, over the volume.
_PULAY_ENERGY = 1e-4
_BORROWED = 0.05  # electrons that a crystal may add to any l
_EMPTY_LEVEL = 0.05  # Ha; where an l with no electrons is matched
# How far above the first a second scattering state lies, in Ha Bohr^2 over the squared radius.
_SECOND_LEVELS = (4.0, 8.0, 12.0)
_HIGHEST_BUMP = 4.0  # Ha; a higher one, which a d shell in the core asks for, would make the potential hard
# Levels up to this energy must be within so many Ha of the real atom's. A ghost misses by far more.
_HIGHEST_LEVEL, _SOFT_MISS, _ACCURATE_MISS = 0.5, 0.04, 0.005
_STRONGEST_PROJECTOR = 40.0  # Ha; a stronger one is close to making a ghost


def generate(recipe: Recipe) -> Pseudopotential:
    return _SmoothAtom(recipe).potential()


class _SmoothAtom:
    def __init__(self, recipe: Recipe) -> None:
        self._recipe, shells = recipe, recipe.core + recipe.valence
        self._atom = atom = solve_all_electron(atomic_numbers[recipe.element], shells, recipe.functional)
        # A meta-GGA's orbitals ripple far outside the radius. No smoothing removes that and no crystal needs
        # it resolved, so the wave numbers and the cutoff are PBE's.
        like = (
            _SmoothAtom(replace(recipe, functional="pbe"))
            if needs_kinetic_density(recipe.functional)
            else None
        )
        self._channels: list[Channel] = [self._channel(ell, like) for ell in range(len(recipe.projectors))]
        occupied = [
            (shell, orbital)
            for shell in recipe.valence
            for orbital in self._channels[shell.ell].orbitals
            if orbital.outer is atom.orbitals[shell]
        ]
        spectrum = _BORROWED * np.sum([channel.orbitals[0].spectrum for channel in self._channels], axis=0)
        spectrum += sum(shell.electrons * orbital.spectrum for shell, orbital in occupied)
        self._ecut_ry: float = like._ecut_ry if like else _converged_cutoff(spectrum)
        self._core = model_core(atom, recipe.core, self._ecut_ry) if recipe.core and not recipe.soft else None
        valence = densities(
            [(shell, orbital(RADII), orbital(RADII, 1)) for shell, orbital in occupied], RADII
        )
        xc, by_kinetic = xc_potentials(recipe.functional, valence + (0 if self._core is None else self._core))
        self._local, screening = local_part(atom, recipe, xc), hartree(valence[0]) + xc
        if recipe.soft and (ell := len(recipe.projectors)) < 3:
            # The local part stands in for the next l, which spares the walk its 2l + 1 projectors.
            state = self._scattering_state(ell, _EMPTY_LEVEL)
            height = height_that_scatters_like(
                state, ell, _EMPTY_LEVEL, self._local + screening, recipe.radius
            )
            self._local += min(height, _HIGHEST_BUMP) * bump(RADII, recipe.radius)
        self._hamiltonian = LocalHamiltonian(self._local + screening, by_kinetic)

    def potential(self) -> Pseudopotential:
        recipe, core = self._recipe, (None,) * 3 if self._core is None else self._core[:, :_KEPT]
        rows, strengths = zip(*map(self._free_of_ghosts, range(len(self._channels))), strict=True)
        return Pseudopotential(
            element=recipe.element,
            valence=float(recipe.electrons),
            digest=recipe.digest,
            radii=RADII[:_KEPT],
            weights=np.full(_KEPT, STEP),
            local=self._local[:_KEPT],
            angular_momenta=tuple(ell for ell, channel in enumerate(rows) for _ in channel),
            projectors=np.vstack(rows)[:, :_KEPT],
            couplings=np.diag(np.concatenate(strengths)),
            core_density=core[0],
            core_kinetic_density=core[2],
            converged_cutoff_ry=self._ecut_ry,
        )

    def _bound_states(self, ell: int) -> list[tuple[float, BSpline]]:
        return [(self._atom.levels[s], self._atom.orbitals[s]) for s in self._recipe.valence if s.ell == ell]

    def _scattering_state(self, ell: int, energy: float) -> BSpline:
        """Normalised over the region that an atom fills in a crystal."""
        radius = self._recipe.radius
        state, near = self._atom.scattering_state(ell, energy, radius + REACH), RADII[radius + 1 > RADII]
        return splines().function(state.c / np.sqrt(np.square(state(near) * near).sum() * STEP))

    def _channel(self, ell: int, like: "_SmoothAtom | None") -> Channel:
        states = self._bound_states(ell) or [(_EMPTY_LEVEL, self._scattering_state(ell, _EMPTY_LEVEL))]
        residual = _SOFT_RESIDUAL if self._recipe.soft else _ACCURATE_RESIDUAL
        search = (np.inf, like._channels[ell].lowest) if like else (residual,)
        return Channel(ell, self._recipe.radius, [state for _, state in states], *search)

    def _free_of_ghosts(self, ell: int) -> Projectors:
        """The first candidate that has the real atom's levels."""
        recipe = self._recipe
        real = self._atom.spectrum(ell)[sum(shell.ell == ell for shell in recipe.core) :]
        real = real[real < _HIGHEST_LEVEL]
        for projectors in self._candidates(ell):
            if np.abs(projectors.strengths).max() < _STRONGEST_PROJECTOR:
                miss = np.abs(self._hamiltonian.spectrum(ell, projectors)[: len(real)] - real).max()
                if miss < (_SOFT_MISS if recipe.soft else _ACCURATE_MISS):
                    return projectors
        raise ConvergenceError(
            f"the potential for {recipe.element} in {recipe.functional} has a ghost at l = {ell}"
        )

    def _candidates(self, ell: int) -> Iterator[Projectors]:
        """Those with fewer projectors come first."""
        channel, recipe = self._channels[ell], self._recipe
        energies = [energy for energy, _ in self._bound_states(ell)] or [_EMPTY_LEVEL]
        references = [(energies, channel.orbitals)]
        if len(energies) < recipe.projectors[ell]:
            seconds = [max(energies[0] + step / recipe.radius**2, _EMPTY_LEVEL) for step in _SECOND_LEVELS]
            references = [
                ([*energies, energy], [*channel.orbitals, orbital])
                for energy in seconds
                for orbital in channel.further(self._scattering_state(ell, energy))
            ]
        plain = [self._hamiltonian.projectors(ell, *reference) for reference in references]
        yield from plain
        for projectors, (_, orbitals) in zip(plain, references, strict=True):
            yield self._hamiltonian.with_ghost_lifted(ell, projectors, orbitals)


def _converged_cutoff(spectrum: Array) -> float:
    """The pressure at fixed plane waves lacks (q / 3V) dE/dq."""
    last = np.flatnonzero(WAVE_NUMBERS * spectrum / 3 > _PULAY_ENERGY)[-1]
    return float(np.ceil(WAVE_NUMBERS[last + 1] ** 2))
