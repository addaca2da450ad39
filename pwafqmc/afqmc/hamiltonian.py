"""The many-body Hamiltonian at one twist.

H = K + V_loc + V_nl + E_ion + (1/2V) sum_{Q != 0} (4 pi / Q^2) :rho(Q) rho(-Q): + N xi
"""

from typing import NamedTuple

from pwafqmc.crystal.cell import Crystal
from pwafqmc.dft.states import count_electrons
from pwafqmc.planewave.basis import Basis, Transform
from pwafqmc.planewave.coulomb import Coulomb
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.planewave.ewald import ion_ion, self_image
from pwafqmc.planewave.local import local_potential
from pwafqmc.planewave.onebody import OneBody
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.support.arrays import Array


class Moments(NamedTuple):
    """All that the estimators need of the transition density matrices G = Theta bra^H.

    Each entry is summed over spins and over walkers with their weights. Nothing is N_PW x N_PW.
    """

    occupations: Array  # Re G_GG
    density: Array  # n(Q)
    structure_factor: Array  # Re <:rho(Q) rho(-Q):>
    action: Array  # rows (G + G^H) |probe> / 2; the first probes are the projectors
    commutator: Array  # rows (R - R^H) |trial orbital>, for R = [J - K, G]


class Hamiltonian:
    def __init__(self, crystal: Crystal, pseudos: Pseudos, basis: Basis) -> None:
        self.crystal, self.basis = crystal, basis
        self.electrons = count_electrons(crystal, pseudos)
        self.grid = basis.alias_free_grid
        self.transfers = basis.differences()
        self.transfer_transform = Transform(self.transfers, self.grid)
        self.one_body = OneBody(crystal, pseudos, basis, self.grid)
        self.local = local_potential(crystal, pseudos, self.transfers)
        self.coulomb = Coulomb(crystal, self.transfers)
        self.constant = ion_ion(crystal, pseudos) + self_image(crystal, self.electrons)

    def on_grid(self, coefficients: Array) -> Array:
        """A real potential from its coefficients on the momentum transfers."""
        return self.transfer_transform.to_grid(coefficients).real

    def electronic(self, moments: Moments) -> Derivatives:
        """Energy, Hellmann-Feynman forces and stress of all terms but `constant`."""
        projectors = self.one_body.projectors
        return (
            self.one_body.kinetic.derivatives(moments.occupations)
            + self.local.derivatives(moments.density)
            + projectors.derivatives(moments.action[: len(projectors.vectors)])
            + self.coulomb.derivatives(moments.structure_factor)
        )
