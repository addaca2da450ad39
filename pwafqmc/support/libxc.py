"""Semilocal functionals from libxc, which PySCF's wheel carries."""

from typing import Literal, NamedTuple

import numpy as np

from pwafqmc.support.arrays import Array

Semilocal = Literal["lda", "pbe", "pbesol", "r2scan"]

NAMES: dict[Semilocal, str] = {"lda": "LDA", "pbe": "PBE", "pbesol": "PBEsol", "r2scan": "r2SCAN"}
_CODES = {
    "lda": "LDA_X,LDA_C_PZ",
    "pbe": "GGA_X_PBE,GGA_C_PBE",
    "pbesol": "GGA_X_PBE_SOL,GGA_C_PBE_SOL",
    "r2scan": "MGGA_X_R2SCAN,MGGA_C_R2SCAN",
}
_VACUUM = 1e-10  # electrons per Bohr^3
_LEAST_SHARE = 1e-6  # of one spin
_SHORTENED = 1e-7


class EnergyDensity(NamedTuple):
    """e(n, |grad n|^2, tau) per volume, with tau = (1/2) sum |grad psi|^2, and its three derivatives."""

    value: Array
    by_density: Array
    by_square: Array
    by_kinetic: Array


def needs_kinetic_density(functional: str) -> bool:
    return functional == "r2scan"


def energy_density(functional: Semilocal, density: Array, slope: Array, kinetic: Array) -> EnergyDensity:
    """`slope` is the length of the density's gradient."""
    # PySCF takes half a second to import, which jobs that need only LDA are spared.
    from pyscf.dft.libxc import eval_xc
    from pyscf.lib import with_omp_threads

    present, zero = density > _VACUUM, np.zeros(len(density))
    safe = np.where(present, density, 1.0)
    # In a vacuum, mixing can leave less than one orbital's tau, and r2SCAN's potential then diverges.
    rows = np.array([safe, slope, zero, zero, np.maximum(kinetic, slope**2 / (8 * safe))])
    used = 5 if needs_kinetic_density(functional) else 1 if functional == "lda" else 4
    with with_omp_threads(1):
        per_electron, slopes = eval_xc(_CODES[functional], rows[:used])[:2]
    by_density, by_square, by_kinetic = [*(row for row in slopes if row is not None), zero, zero][:3]
    return EnergyDensity(
        *(row * present for row in (density * per_electron, by_density, by_square, by_kinetic))
    )


def spin_energy_density(
    functional: Semilocal, densities: Array, gradients: Array, kinetic: Array
) -> EnergyDensity:
    """Rows are spins, in the results too. `by_square` has up.up, up.down and down.down."""
    from pyscf.dft.libxc import eval_xc
    from pyscf.lib import with_omp_threads

    present = densities.sum(axis=0) > _VACUUM
    # Mixing can leave one spin's density negative, and a GGA's potential diverges where it vanishes.
    floor = _LEAST_SHARE * np.maximum(densities.sum(axis=0), _VACUUM)
    safe, steepness = (
        np.where(present, np.maximum(densities, floor), 1.0),
        gradients * (densities > floor)[:, None],
    )
    # Where an antiferromagnet's two gradients cancel, rounding could make the total's square negative.
    total, up = np.square([steepness.sum(axis=0), steepness[0]]).sum(axis=1)
    steepness[1, :, total < _SHORTENED**2 * up] *= 1 - 3 * _SHORTENED
    # Below one orbital's tau, which only mixing can give, libxc returns NaN.
    least = np.square(steepness).sum(axis=1) / (8 * safe) + _VACUUM
    rows = np.concatenate([safe[:, None], steepness, np.maximum(kinetic, least)[:, None]], axis=1)
    used = 5 if needs_kinetic_density(functional) else 1 if functional == "lda" else 4
    with with_omp_threads(1):
        per_electron, slopes = eval_xc(_CODES[functional], np.ascontiguousarray(rows[:, :used]), spin=1)[:2]
    found = [row.T for row in slopes if row is not None]
    parts = [*found, *(np.zeros((count, len(present))) for count in (2, 3, 2)[len(found) :])]
    up, down = densities > floor
    parts[1] = parts[1] * np.array([up, up & down, down])
    return EnergyDensity(*(row * present for row in (safe.sum(axis=0) * per_electron, *parts)))
