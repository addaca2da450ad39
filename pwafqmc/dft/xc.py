"""The exchange-correlation term of a crystal, with the atoms' partial core charges where they have them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.symmetry import SpaceGroup
from pwafqmc.dft.functionals import Functional, exchange_correlation, kzk_jump
from pwafqmc.dft.symmetry import distinct_points
from pwafqmc.planewave.basis import Transform
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.planewave.local import AtomicField
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.support.arrays import Array
from pwafqmc.support.libxc import EnergyDensity, energy_density, needs_kinetic_density, spin_energy_density

# r2SCAN switches form sharply at a core's edge, and the density's own grid then pulls on an atom by up to
# 4e-4 Ha/Bohr. This one leaves 5e-5.
_FINER = 2


class _Evaluated(NamedTuple):
    energy: float
    potentials: Array
    strain: Array  # dE/d(strain) at fixed coefficients of the densities


class ExchangeCorrelationTerm:
    """`densities` has the row n(Q) of the valence electrons, and for a meta-GGA the row tau(Q).

    With spin, the same rows follow for up less down.
    """

    def __init__(
        self,
        crystal: Crystal,
        pseudos: Pseudos,
        transform: Transform,
        functional: Functional,
        copies: int = 1,
        group: SpaceGroup | None = None,
    ) -> None:
        """KZK's cell has so many `copies` of the crystal. The densities have the symmetry of the `group`."""
        self._copies, self._group = copies, group
        self._crystal, self._coarse, self._transform = crystal, transform, transform
        modelled = any(pseudos[symbol].core_kinetic_density is not None for symbol in crystal.symbols)
        if modelled and needs_kinetic_density(functional):
            self._transform = Transform(transform.basis, tuple(_FINER * n for n in transform.grid))
        self._functional: Functional = functional
        self._q = transform.basis.wave_vectors(crystal)
        self.rows = 1 + needs_kinetic_density(functional)
        self._cores = []
        if any(pseudos[symbol].core_density is not None for symbol in crystal.symbols):
            forms = (
                {symbol: pseudo.core_form_factor for symbol, pseudo in pseudos.items()},
                {symbol: pseudo.core_kinetic_form_factor for symbol, pseudo in pseudos.items()},
            )
            self._cores = [AtomicField(crystal, transform.basis, form) for form in forms[: self.rows]]

    def potentials(self, densities: Array) -> Array:
        """The derivative by each row, on the grid."""
        return self._on_the_orbitals_grid(self._evaluate(densities).potentials)

    def derivatives(self, densities: Array) -> tuple[Derivatives, Array]:
        """Also the potentials: a strain changes tau through the orbitals' gradients, which is left out."""
        energy, potentials, strain = self._evaluate(densities)
        total = Derivatives.of(self._crystal, energy, strain)
        for core, potential in zip(self._cores, potentials, strict=False):
            moved = core.derivatives(self._crystal.volume * self._transform.from_grid(potential))
            # The dilution of the core with volume is already in `strain`.
            total += moved + Derivatives.of(self._crystal, -moved.energy, moved.energy * np.eye(3))
        return total, self._on_the_orbitals_grid(potentials)

    def jump(self, densities: Array) -> Array:
        """The discontinuous part of KZK's potential, on the grid."""
        total = self._transform.to_grid(self._with_cores(densities)[0]).real
        return kzk_jump(total, self._copies * self._crystal.volume)

    def _with_cores(self, densities: Array) -> Array:
        """Per Bohr^3."""
        coefficients = densities / self._crystal.volume
        coefficients[: len(self._cores)] += np.array([core.coefficients for core in self._cores] or 0)
        return coefficients

    def _on_the_orbitals_grid(self, potentials: Array) -> Array:
        if self._transform is self._coarse:
            return potentials
        return self._coarse.to_grid(self._transform.from_grid(potentials)).real.copy()

    def _pointwise(
        self, function: Callable[..., EnergyDensity], functional: Functional, *fields: Array
    ) -> EnergyDensity:
        """The functional's library is slow, so it gets only the points that symmetry leaves distinct."""
        if not self._group or len(self._group.rotations) == 1:
            return function(functional, *fields)
        points, sets = distinct_points(self._transform.grid, self._group)
        terms = function(functional, *(field.take(points, axis=-1) for field in fields))
        return EnergyDensity(*(part.take(sets, axis=-1) for part in terms))

    def _evaluate(self, densities: Array) -> _Evaluated:
        volume, transform = self._crystal.volume, self._transform
        coefficients = self._with_cores(densities)
        values = transform.to_grid(coefficients).real
        if len(densities) > self.rows:
            return self._with_spin(coefficients, values)
        if self._functional == "lda" or self._functional == "kzk":
            local = exchange_correlation(self._functional, values[0], volume, self._copies)
            return _Evaluated(local.energy, local.potential[None], local.volume_derivative * np.eye(3))
        gradient = transform.to_grid(1j * self._q.T * coefficients[0]).real
        terms = self._pointwise(
            energy_density, self._functional, values[0], np.linalg.norm(gradient, axis=0), values[-1]
        )
        flux = 2 * terms.by_square * gradient
        divergence = transform.to_grid((1j * self._q.T * transform.from_grid(flux)).sum(axis=0)).real
        potentials = np.array([terms.by_density - divergence, terms.by_kinetic][: self.rows])
        dilution, element = terms.value.sum() - (values * potentials).sum(), volume / values.shape[1]
        return _Evaluated(
            float(element * terms.value.sum()),
            potentials,
            element * (dilution * np.eye(3) - flux @ gradient.T),
        )

    def _with_spin(self, coefficients: Array, values: Array) -> _Evaluated:
        """KZK has no coefficients for spin, so its finite-size term is that of the total density."""
        volume, transform, halves = self._crystal.volume, self._transform, np.array([[0.5, 0.5], [0.5, -0.5]])
        functional = "lda" if self._functional == "kzk" else self._functional
        by_spin = np.tensordot(halves, values.reshape(2, self.rows, -1), 1)
        gradients = np.zeros((2, 3, values.shape[1]))
        if functional != "lda":
            gradients = transform.to_grid(
                1j * self._q.T * (halves @ coefficients[:: self.rows])[:, None]
            ).real
        terms = self._pointwise(spin_energy_density, functional, by_spin[:, 0], gradients, by_spin[:, -1])
        flux, by_density = (
            2 * terms.by_square[::2, None] * gradients + terms.by_square[1] * gradients[::-1],
            terms.by_density,
        )
        if functional != "lda":
            by_density = (
                by_density - transform.to_grid((1j * self._q.T * transform.from_grid(flux)).sum(axis=1)).real
            )
        potentials = np.stack([halves @ by_density, halves @ terms.by_kinetic][: self.rows], axis=1).reshape(
            values.shape
        )
        element = volume / values.shape[1]
        energy, dilution = (
            element * terms.value.sum(),
            element * (terms.value.sum() - (values * potentials).sum()),
        )
        if self._functional == "kzk":
            finite, infinite = (
                exchange_correlation(name, values[0], volume, self._copies) for name in ("kzk", "lda")
            )
            energy += finite.energy - infinite.energy
            potentials[0] += finite.potential - infinite.potential
            dilution += finite.volume_derivative - infinite.volume_derivative
        strain = dilution * np.eye(3) - element * (flux @ gradients.swapaxes(1, 2)).sum(axis=0)
        return _Evaluated(float(energy), potentials, strain)
