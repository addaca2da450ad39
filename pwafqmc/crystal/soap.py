"""How different two structures are, by the smooth overlap of atomic positions (SOAP)."""

from collections.abc import Sequence

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.support.arrays import Array
from pwafqmc.support.units import BOHR_IN_ANGSTROM


def soap_distances(reference: Crystal, others: Sequence[Crystal]) -> Array:
    """sqrt(2 (1 - K)) for the SOAP kernel K, averaged over corresponding atoms.

    It is computed as a distance, because 1 - K itself is lost to rounding between close structures.
    """
    from dscribe.descriptors import SOAP

    spacing = (reference.volume / len(reference)) ** (1 / 3) * BOHR_IN_ANGSTROM
    soap = SOAP(
        species=sorted(set(reference.symbols)),
        r_cut=max(1.8 * spacing, 3.0),
        sigma=0.15 * spacing,
        n_max=6,
        l_max=6,
        periodic=True,
    )
    spectra = np.array([soap.create(crystal.to_atoms()) for crystal in (reference, *others)])
    spectra /= np.linalg.norm(spectra, axis=-1, keepdims=True)
    return np.sqrt(np.square(spectra[1:] - spectra[0]).sum(axis=-1).mean(axis=-1))
