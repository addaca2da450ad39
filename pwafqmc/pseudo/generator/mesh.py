"""The uniform mesh of the smooth atom, and the potentials that its density makes there."""

import numpy as np
from scipy.interpolate import make_interp_spline

from pwafqmc.pseudo.generator.atom import exchange_correlation
from pwafqmc.support.arrays import Array
from pwafqmc.support.libxc import Semilocal

STEP = 0.0125
# The integrands are even in r and smooth, so the midpoint rule is as good as any.
RADII = (np.arange(2000) + 0.5) * STEP


def slope(values: Array, parity: int) -> Array:
    mirrored = np.concatenate([parity * values[::-1], values])
    return make_interp_spline(np.concatenate([-RADII[::-1], RADII]), mirrored, k=5)(RADII, 1)


def xc_potentials(functional: Semilocal, densities: Array) -> tuple[Array, Array]:
    """The multiplicative potential and v_tau, from rows n, n' and tau."""
    by_density, flux, by_kinetic = exchange_correlation(functional, densities)
    return by_density - slope(flux, -1) - 2 * flux / RADII, by_kinetic


def hartree(density: Array) -> Array:
    charge, moment = (
        make_interp_spline(RADII, 4 * np.pi * density * RADII**power, k=5).antiderivative()
        for power in (2, 1)
    )
    return (charge(RADII) - charge(0)) / RADII + moment(RADII[-1]) - moment(RADII)
