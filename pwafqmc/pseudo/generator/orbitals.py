"""Smooth orbitals that equal the atom's beyond a radius, after Hamann (PRB 88, 085117).

Inside the radius each is r^l times a polynomial in r^2. It joins the atom's with three derivatives, has the
same norm and overlaps, and of all such functions has the least kinetic energy above a wave number.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial import Legendre, Polynomial
from scipy.interpolate import BSpline
from scipy.linalg import null_space
from scipy.optimize import brentq
from scipy.special import erfc, spherical_jn

from pwafqmc.support.arrays import Array

_TERMS = 9
_JOINED = 4  # the value and three derivatives
# An orbital with little charge inside would be softest with a node, and make a ghost. It is then pinned at
# the nucleus, to this part of its value at the radius, both over r^l.
_PINNED = 0.3
_WAVE_STEP = 0.1
WAVE_NUMBERS = np.arange(1, 300) * _WAVE_STEP
_STEP = 0.025
_RADII = (np.arange(640) + 0.5) * _STEP
# Past the radius an orbital is faded out over this length, which leaves its short waves as they are.
REACH = 10.0


@dataclass(frozen=True, eq=False)
class SmoothOrbital:
    radius: float
    inner: Polynomial
    outer: BSpline
    spectrum: Array  # kinetic energy per unit of wave number, at WAVE_NUMBERS

    def __call__(self, radii: Array, derivative: int = 0) -> Array:
        inside = self.inner.deriv(derivative)(np.minimum(radii, self.radius))
        return np.where(radii < self.radius, inside, self.outer(radii, derivative))


def inner_basis(ell: int, radius: float, terms: int = _TERMS) -> list[Polynomial]:
    """Orthonormal inside the radius."""
    x = Polynomial([0, 1 / radius])
    functions = [x**ell * Legendre.basis(k)(2 * x**2 - 1) for k in range(terms)]
    radii, measure = inner_quadrature(radius)
    triangle = np.linalg.qr(np.array([f(radii) * np.sqrt(measure) for f in functions]).T)[1]
    return [_combined(column, functions) for column in np.linalg.inv(triangle).T]


def inner_quadrature(radius: float) -> tuple[Array, Array]:
    """Points and weights for integral r^2 f dr. They crowd at the nucleus, as the atom's nodes do."""
    nodes, weights = _gauss()
    radii = radius * nodes**3
    return radii, 3 * radius * nodes**2 * weights * radii**2


class Channel:
    """The smooth orbitals of one l, for the atom's states in rising order."""

    def __init__(
        self, ell: int, radius: float, states: Sequence[BSpline], tolerance: float, lowest: int = 10
    ) -> None:
        """The wave number is sought from the index `lowest` up."""
        self._radius, self._functions = radius, inner_basis(ell, radius)
        self._radii, self._measure = inner_quadrature(radius)
        self._values = np.array([f(self._radii) for f in self._functions])
        self._at_radius = np.array([[f.deriv(k)(radius) for f in self._functions] for k in range(_JOINED)])
        self._at_nucleus = [f.coef[ell] * radius**ell for f in self._functions]
        self._transform = _kinetic_amplitudes(ell)
        self._inside = radius > _RADII
        self._amplitudes = (
            self._transform[:, self._inside] @ np.array([f(_RADII[self._inside]) for f in self._functions]).T
        )
        self._fade = erfc(7 * ((_RADII - radius) / REACH - 0.5)) / 2 * ~self._inside
        self.orbitals: list[SmoothOrbital] = []
        self.lowest, first = self._first(ell, states[0], tolerance, lowest)
        self.orbitals.append(first)
        for state in states[1:]:
            self.orbitals += self.further(state)[:1]
        assert len(self.orbitals) == len(states), "the radius is too small to conserve the norms"

    def further(self, state: BSpline) -> list[SmoothOrbital]:
        """The candidates for one more orbital, softest first."""
        return self._softest(state, self.lowest)

    def _first(self, ell: int, state: BSpline, tolerance: float, start: int) -> tuple[int, SmoothOrbital]:
        """Also the index of the lowest wave number above which, with no node, it keeps `tolerance` Ha."""
        inside = np.linspace(0.02, 1, 50) * self._radius
        for lowest, pinned in product(range(start, len(WAVE_NUMBERS) // 2), (False, True)):
            for orbital in self._softest(state, lowest, pinned):
                if orbital.spectrum[lowest:].sum() * _WAVE_STEP < tolerance:
                    shape = orbital.inner(inside) / state(self._radius) * (self._radius / inside) ** ell
                    if shape.min() > _PINNED / 2:
                        return lowest, orbital
        raise AssertionError("no smooth orbital is free of nodes within this radius")

    def _softest(self, state: BSpline, lowest: int, pinned: bool = False) -> list[SmoothOrbital]:
        earlier = self.orbitals
        weighted = self._measure * state(self._radii)
        conditions = np.vstack(
            [self._at_radius, *(self._values @ (self._measure * o(self._radii)) for o in earlier)]
        )
        targets = [
            *(state(self._radius, k) for k in range(_JOINED)),
            *(weighted @ o.outer(self._radii) for o in earlier),
        ]
        if pinned:
            conditions = np.vstack([conditions, self._at_nucleus])
            targets.append(_PINNED * state(self._radius))
        fixed, free = np.linalg.lstsq(conditions, np.array(targets), rcond=None)[0], null_space(conditions)
        outside = self._transform @ (self._fade * state(_RADII))
        # Weighting short waves more leaves no long tail for a converged cutoff to cover.
        emphasis = WAVE_NUMBERS[lowest:, None] ** 2
        minima = _minima_on_a_sphere(
            emphasis * self._amplitudes[lowest:] @ free,
            emphasis[:, 0] * (self._amplitudes @ fixed + outside)[lowest:],
            weighted @ state(self._radii) - fixed @ fixed,
        )
        return [
            SmoothOrbital(
                self._radius, _combined(c, self._functions), state, (self._amplitudes @ c + outside) ** 2
            )
            for c in (fixed + free @ minimum for minimum in minima)
        ]


def _minima_on_a_sphere(matrix: Array, offset: Array, squared_length: float) -> list[Array]:
    """The x of that length for which |matrix x + offset| is least, then any other local minimum."""
    if squared_length <= 0:
        return []
    left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    pull, gaps = singular * (offset @ left), singular**2 - singular[-1] ** 2

    def excess(log_shift: float, sign: int) -> float:
        return float(np.square(pull / (gaps + sign * np.exp(log_shift))).sum() - squared_length)

    shifts = [np.exp(brentq(excess, -80, 40, (1,)))]
    # The other minimum has its Lagrange multiplier between the two lowest poles.
    below = np.log(gaps[-2] * np.linspace(0.02, 0.98, 25))
    if (end := next((log for log in below if excess(log, -1) < 0), None)) is not None:
        shifts.append(-np.exp(brentq(excess, -80, end, (-1,))))
    return [-(pull / (gaps + shift)) @ right for shift in shifts]


def _combined(coefficients: Array, functions: Sequence[Polynomial]) -> Polynomial:
    return Polynomial(coefficients @ [np.pad(f.coef, (0, len(functions[-1]) - len(f))) for f in functions])


@cache
def _gauss() -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(200)
    return (nodes + 1) / 2, weights / 2


@cache
def _kinetic_amplitudes(ell: int) -> Array:
    """From a radial function to the root of its kinetic energy per unit of wave number."""
    bessel = spherical_jn(ell, np.outer(WAVE_NUMBERS, _RADII))
    return WAVE_NUMBERS[:, None] ** 2 / np.sqrt(np.pi) * bessel * _RADII**2 * _STEP
