"""The exchange-correlation term of a crystal, with the atoms' partial core charges where they have them."""

import numpy as np

from pwafqmc.arrays import Array
from pwafqmc.crystal.cell import Crystal
from pwafqmc.dft.functionals import Functional, exchange_correlation, pbe
from pwafqmc.planewave.basis import Transform
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.planewave.local import AtomicField
from pwafqmc.pseudo.library import Pseudos


class ExchangeCorrelationTerm:
    """Densities are the coefficients n(Q) of the valence electrons."""

    def __init__(
        self, crystal: Crystal, pseudos: Pseudos, transform: Transform, functional: Functional
    ) -> None:
        self._crystal, self._transform = crystal, transform
        self._functional: Functional = functional
        self._q = transform.basis.wave_vectors(crystal)
        self._core = None
        if any(pseudos[symbol].core_density is not None for symbol in crystal.symbols):
            self._core = AtomicField(
                crystal, transform.basis, {s: p.core_form_factor for s, p in pseudos.items()}
            )

    def potential(self, density: Array) -> Array:
        return self._evaluate(density)[1]

    def derivatives(self, density: Array) -> Derivatives:
        energy, potential, strain = self._evaluate(density)
        total = Derivatives.of(self._crystal, energy, strain)
        if self._core is None:
            return total
        moved = self._core.derivatives(self._crystal.volume * self._transform.from_grid(potential))
        # The dilution of the core charge with volume is already in `strain`.
        return total + moved + Derivatives.of(self._crystal, -moved.energy, moved.energy * np.eye(3))

    def _evaluate(self, density: Array) -> tuple[float, Array, Array]:
        """The energy, the potential on the grid, and dE/d(strain) at fixed n(Q)."""
        volume, transform = self._crystal.volume, self._transform
        coefficients = density / volume + (0 if self._core is None else self._core.coefficients)
        values = transform.to_grid(coefficients).real
        if self._functional != "pbe":
            local = exchange_correlation(self._functional, values, volume)
            return local.energy, local.potential, local.volume_derivative * np.eye(3)
        gradient = transform.to_grid(1j * self._q.T * coefficients).real
        energies, by_density, by_square = pbe(values, np.square(gradient).sum(axis=0))
        flux = 2 * by_square * gradient
        divergence = transform.to_grid((1j * self._q.T * transform.from_grid(flux)).sum(axis=0)).real
        potential, element = by_density - divergence, volume / len(values)
        dilution = (energies - values * potential).sum() * np.eye(3)
        return float(element * energies.sum()), potential, element * (dilution - flux @ gradient.T)
