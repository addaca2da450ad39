"""The spin-unpolarised local functionals: Perdew-Zunger LDA, and KZK for a finite simulation cell.

KZK is Kwee, Zhang and Krakauer (2008), with exchange held constant past r_x as in Quantum ESPRESSO.
Its coefficients depend on L = V^(1/3), so its stress has a dE/dL term.
"""

from typing import Any, Literal, NamedTuple

import numpy as np

from pwafqmc.support.arrays import Array
from pwafqmc.support.units import RYDBERG_IN_HARTREE

Functional = Literal["lda", "kzk", "pbe", "pbesol", "r2scan"]

_A0, _A1, _A2 = (RYDBERG_IN_HARTREE * value for value in (-0.9163305866, -2.2037, 0.4710))
_G1, _G2, _G3, _G4 = (RYDBERG_IN_HARTREE * value for value in (0.1182, 1.1656, -5.2884, -1.1233))
# r_s / L for 12, 2 and 1/2 electrons in the cell.
_HIGH, _EXCHANGE, _LOW = ((3 / (4 * np.pi * electrons)) ** (1 / 3) for electrons in (12, 2, 0.5))
# f(x + ih) = f(x) + ih f'(x) to rounding, so one formula gives a function and its exact derivative.
_TINY = 1e-30
_LEAST_DENSITY = 1e-20


class ExchangeCorrelation(NamedTuple):
    energy: float
    potential: Array
    volume_derivative: float  # V dE/dV at fixed electron number: each diagonal entry of dE/d(strain)


def exchange_correlation(
    functional: Functional, density: Array, volume: float, copies: int = 1
) -> ExchangeCorrelation:
    """LDA or KZK, for a density per Bohr^3 on a uniform grid. KZK's cell has so many `copies` of this one."""
    density = np.maximum(density, _LEAST_DENSITY)
    rs = _wigner_seitz_radius(density)
    electrons = density * volume / density.size
    per_electron: Any
    by_rs: Any
    by_length = 0.0
    if functional == "lda":
        correlation, slope = _perdew_zunger(rs)
        per_electron, by_rs = _A0 / rs + correlation, slope - _A0 / rs**2
    else:
        length = (copies * volume) ** (1 / 3)
        stepped = sum(kzk(rs + 1j * _TINY, length))
        per_electron, by_rs = np.real(stepped), np.imag(stepped) / _TINY
        by_length = length * electrons @ np.imag(sum(kzk(rs, length + 1j * _TINY))) / _TINY
    return ExchangeCorrelation(
        float(electrons @ per_electron),
        per_electron - rs * by_rs / 3,
        float(electrons @ (rs * by_rs) + by_length) / 3,
    )


def kzk(rs: Array, length: complex) -> tuple[Array, Array]:
    """Exchange and correlation energies per electron in a cell of volume length^3."""
    r = np.where(rs.real < _EXCHANGE * length.real, rs, _EXCHANGE * length)
    exchange = _A0 / r + _A1 * r / length**2 + _A2 * r**2 / length**3

    edge, edge_slope = _kzk_dense_correlation(np.asarray(_HIGH * length), length)
    width = (_LOW - _HIGH) * length
    t = (rs - _HIGH * length) / width
    bridge = (1 - t) ** 2 * (edge * (1 + 2 * t) + edge_slope * width * t)
    dense = _kzk_dense_correlation(rs, length)[0]
    return exchange, np.where(t.real <= 0, dense, np.where(t.real < 1, bridge, 0.0))


def kzk_jump(density: Array, volume: float) -> Array:
    """The step in KZK's potential, which is continuous without it: -r_x e_x'(r_x) / 3 on the dense side."""
    slope = -_A0 / _EXCHANGE**2 + _A1 + 2 * _A2 * _EXCHANGE
    length = volume ** (1 / 3)
    return np.where(
        _wigner_seitz_radius(density) < _EXCHANGE * length, -_EXCHANGE * slope / (3 * length), 0.0
    )


def _wigner_seitz_radius(density: Array) -> Array:
    return np.cbrt(3 / (4 * np.pi * np.maximum(density, _LEAST_DENSITY)))


def _kzk_dense_correlation(rs: Array, length: complex) -> tuple[Array, Array]:
    value, slope = _perdew_zunger(rs)
    log, root = np.log(rs), np.sqrt(rs)
    g = rs * (_G1 * log + _G2 + _G3 * root + _G4 * rs)
    g_slope = _G1 * (log + 1) + _G2 + 1.5 * _G3 * root + 2 * _G4 * rs
    return value - _A1 * rs / length**2 + g / length**3, slope - _A1 / length**2 + g_slope / length**3


def _perdew_zunger(rs: Array) -> tuple[Array, Array]:
    """Correlation energy per electron and its derivative by r_s."""
    gamma, beta1, beta2 = -0.1423, 1.0529, 0.3334
    a, b, c, d = 0.0311, -0.048, 0.0020, -0.0116
    log, root = np.log(rs), np.sqrt(rs)
    denominator = 1 + beta1 * root + beta2 * rs
    dilute = rs.real >= 1
    return (
        np.where(dilute, gamma / denominator, a * log + b + c * rs * log + d * rs),
        np.where(dilute, -gamma * (beta1 / (2 * root) + beta2) / denominator**2, a / rs + c * (log + 1) + d),
    )
