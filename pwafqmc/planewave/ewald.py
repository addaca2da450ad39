"""Point charges in a neutralising background: the ions' energy, and the electrons' self-image term."""

import numpy as np
from scipy.special import erfc

from pwafqmc.crystal.cell import Crystal, lattice_points
from pwafqmc.planewave.basis import Basis
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.support.arrays import Array

# Both sums stop where their terms have fallen by exp(-_REACH^2).
_REACH = 6.0


def ion_ion(crystal: Crystal, pseudos: Pseudos) -> Derivatives:
    charges = np.array([pseudos[symbol].valence for symbol in crystal.symbols])
    energy, forces, strain = ewald_sum(crystal, crystal.fractional, charges)
    return Derivatives.of(crystal, energy, strain, forces)


def self_image(crystal: Crystal, electrons: int) -> Derivatives:
    """N xi, where xi is the Ewald energy of one unit charge in the cell."""
    energy, _, strain = ewald_sum(crystal, np.zeros((1, 3)), np.ones(1))
    return Derivatives.of(crystal, electrons * energy, electrons * strain)


def ewald_sum(crystal: Crystal, fractional: Array, charges: Array) -> tuple[float, Array, Array]:
    """Energy, forces and dE/d(strain) of charges in the crystal's cell."""
    volume = crystal.volume
    eta = np.sqrt(np.pi) * (len(charges) / volume**2) ** (1 / 6)

    waves = Basis.within_cutoff(crystal, (2 * eta * _REACH) ** 2)
    q = waves.wave_vectors(crystal)[waves.miller.any(axis=1)]
    squares = np.square(q).sum(axis=1)
    kernel = 2 * np.pi / volume * np.exp(-squares / (4 * eta**2)) / squares
    by_charge = charges[:, None] * np.exp(1j * fractional @ crystal.cell @ q.T)
    total = by_charge.sum(axis=0)
    terms = kernel * np.abs(total) ** 2
    energy = terms.sum() - np.pi * charges.sum() ** 2 / (2 * volume * eta**2)
    forces = 2 * ((by_charge * total.conj()).imag * kernel) @ q
    strain = 2 * (q.T * terms * (1 / squares + 1 / (4 * eta**2))) @ q - energy * np.eye(3)
    energy -= eta / np.sqrt(np.pi) * charges @ charges

    translations = lattice_points(crystal.cell, _REACH / eta, 0.5)
    for atom, charge in enumerate(charges):
        offsets = fractional[atom] - fractional
        vectors = ((offsets - np.round(offsets))[:, None] + translations) @ crystal.cell
        r = np.linalg.norm(vectors, axis=-1)
        r[atom, ~translations.any(axis=1)] = np.inf
        products = charge * charges[:, None]
        pair = products * erfc(eta * r) / r
        push = (pair + products * 2 * eta / np.sqrt(np.pi) * np.exp(-((eta * r) ** 2))) / r**2
        energy += 0.5 * pair.sum()
        forces[atom] += np.einsum("jt,jta->a", push, vectors)
        strain -= 0.5 * np.einsum("jt,jta,jtb->ab", push, vectors, vectors)
    return float(energy), forces, strain
