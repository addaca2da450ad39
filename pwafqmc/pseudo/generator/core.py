"""A smooth model of the frozen core's density and kinetic energy density.

n(r) = n_core(s(r)),  s = r / erf(r / width), which is even in r and soon equals it. The kinetic energy
density is von Weizsaecker's of that n, plus the core's own excess over von Weizsaecker's at s. So it never
falls below the bound that real orbitals keep, which a meta-GGA relies on.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import erf

from pwafqmc.pseudo.generator.atom import Atom
from pwafqmc.pseudo.generator.mesh import RADII, STEP
from pwafqmc.pseudo.recipe import Shell
from pwafqmc.support.arrays import Array

# The largest Fourier coefficient of tau, in Ha, that may lie beyond the density's cutoff.
_LEFT_OUT = 5e-4


def model_core(atom: Atom, shells: Sequence[Shell], ecut_ry: float) -> Array:
    """Rows n, n' and tau on the mesh, as near the real core as the cutoff can hold."""
    q = np.sqrt(ecut_ry) * np.linspace(2, 2.5, 11)
    transform = 4 * np.pi * np.sinc(np.outer(q, RADII) / np.pi) * RADII**2 * STEP
    for width in 0.3 * 1.05 ** np.arange(50):
        rows = _flattened(atom, shells, width)
        if np.abs(transform @ rows[2]).max() < _LEFT_OUT:
            break
    return rows


def _flattened(atom: Atom, shells: Sequence[Shell], width: float) -> Array:
    x = RADII / width
    density, slope, kinetic = atom.densities(shells, RADII / erf(x))
    stretch = 1 / erf(x) - 2 / np.sqrt(np.pi) * x * np.exp(-(x**2)) / erf(x) ** 2
    weizsaecker = slope**2 / (8 * np.maximum(density, 1e-100))
    return np.array([density, slope * stretch, kinetic - weizsaecker * (1 - stretch**2)])
