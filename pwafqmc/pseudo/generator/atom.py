"""The spherical all-electron atom, scalar-relativistic in the zeroth-order regular approximation.

    <f|h|g> = integral r^2 [ (K + v_tau)/2 (f'g' + l(l+1) fg/r^2) + v fg + flux (fg)' ] dr

with K = 1 / (1 - v / 2c^2) and flux = 2 n' de/d|grad n|^2. Orbitals are B-splines. This weak form never
differentiates a potential, so a meta-GGA is as stable as LDA.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import eigh
from scipy.special import erf

from pwafqmc.pseudo.recipe import Shell
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import ConvergenceError
from pwafqmc.support.libxc import Semilocal, energy_density
from pwafqmc.support.mixing import AndersonMixer

BOX = 30.0  # Bohr
SPEED_OF_LIGHT = 137.035999084
_NUCLEAR_RADIUS = 1e-4  # Bohr; a point charge would make the orbitals singular
_DEGREE = 7
_MAX_ITERATIONS = 200
# The functional fades out below this density, where a meta-GGA's potential grows without bound.
_THIN = 1e-8


class Splines:
    def __init__(self) -> None:
        # Knots are geometric at the nucleus, and about 0.1 Bohr apart where orbitals are matched.
        fine = np.append(0, np.geomspace(1e-7, BOX, 4000))
        count = 4 * np.log1p(fine / _NUCLEAR_RADIUS) + 16 * np.sqrt(fine)
        edges = np.interp(np.linspace(0, count[-1], round(count[-1])), count, fine)
        self.knots = np.pad(edges, _DEGREE, "edge")
        nodes, weights = np.polynomial.legendre.leggauss(_DEGREE + 3)
        halves = np.diff(edges)[:, None] / 2
        self.radii = (edges[:-1, None] + halves * (1 + nodes)).ravel()
        self.measure = (halves * weights).ravel() * self.radii**2
        self.every = self.function(np.eye(len(edges) + _DEGREE - 1))
        self.values, self.slopes = self.every(self.radii), self.every(self.radii, 1)
        self.overlap = self.matrix(self.values, 1.0, self.values)
        laplacian = self.matrix(self.slopes, 1.0, self.slopes)
        laplacian[-1, -1] += BOX  # the potential falls as 1/r outside
        self._coulomb = 4 * np.pi * np.linalg.inv(laplacian)

    def function(self, coefficients: Array) -> BSpline:
        return BSpline(self.knots, coefficients, _DEGREE)

    def matrix(self, left: Array, factor: Array | float, right: Array) -> Array:
        return (left.T * (self.measure * factor)) @ right

    def hartree(self, density: Array) -> BSpline:
        return self.function(self._coulomb @ ((self.measure * density) @ self.values))


splines = cache(Splines)


@dataclass(frozen=True, eq=False)
class Atom:
    number: int
    hamiltonians: Array  # for l = 0 to 3
    levels: dict[Shell, float]
    orbitals: dict[Shell, BSpline]

    def densities(self, shells: Sequence[Shell], radii: Array) -> Array:
        return densities(
            [(shell, self.orbitals[shell](radii), self.orbitals[shell](radii, 1)) for shell in shells], radii
        )

    def spectrum(self, ell: int) -> Array:
        """Every level in the box, the core's too."""
        return eigenstates(self.hamiltonians[ell], self.number)[0]

    def scattering_state(self, ell: int, energy: float, reach: float) -> BSpline:
        """The regular solution out to `reach`, driven by a source beyond it."""
        basis = splines()
        operator = (self.hamiltonians[ell] - energy * basis.overlap)[:-1, :-1]
        scale = 1 / np.sqrt(np.diag(basis.overlap)[:-1])
        source = basis.every(1.3 * reach)[:-1]
        return basis.function(
            np.append(scale * np.linalg.solve(scale[:, None] * operator * scale, scale * source), 0)
        )


def densities(orbitals: Sequence[tuple[Shell, Array, Array]], radii: Array) -> Array:
    """Rows n, n' and tau, from each shell's radial function and its slope."""
    total = np.zeros((3, len(radii)))
    for (_, ell, electrons), value, slope in orbitals:
        kinetic = (slope**2 + ell * (ell + 1) * (value / radii) ** 2) / 2
        total += electrons / (4 * np.pi) * np.array([value**2, 2 * value * slope, kinetic])
    return total


def exchange_correlation(functional: Semilocal, rows: Array) -> Array:
    """Rows de/dn, flux and v_tau, from rows n, n' and tau."""
    terms = energy_density(functional, rows[0], np.abs(rows[1]), rows[2])
    fade = rows[0] ** 2 / (rows[0] ** 2 + _THIN**2)
    return fade * np.array([terms.by_density, 2 * terms.by_square * rows[1], terms.by_kinetic])


def solve_all_electron(
    number: int, shells: Sequence[Shell], functional: Semilocal, speed_of_light: float = SPEED_OF_LIGHT
) -> Atom:
    basis = splines()
    r = basis.radii
    nuclear = -number * erf(r / _NUCLEAR_RADIUS) / r
    # Tietz's form of the Thomas-Fermi screening, leaving the charge that the outermost electron sees.
    screening = np.zeros((3, len(r)))
    screening[0] = -nuclear * (1 - 1 / number) * (1 - 1 / (1 + 0.606 * np.cbrt(number) * r) ** 2)
    importance = np.tile(basis.measure * np.exp(-r), 3)
    mixer = AndersonMixer(importance, 0.3)
    for _ in range(_MAX_ITERATIONS):
        matrices = hamiltonians(nuclear + screening[0], screening[1], screening[2], speed_of_light)
        states = {ell: eigenstates(matrices[ell], number) for ell in {shell.ell for shell in shells}}
        vectors = {shell: states[shell.ell][1][shell.n - shell.ell - 1] for shell in shells}
        rows = densities([(shell, basis.values @ c, basis.slopes @ c) for shell, c in vectors.items()], r)
        output = exchange_correlation(functional, rows)
        output[0] += basis.hartree(rows[0])(r)
        if importance @ np.square(output - screening).ravel() < 1e-14:
            levels = {shell: float(states[shell.ell][0][shell.n - shell.ell - 1]) for shell in shells}
            return Atom(number, matrices, levels, {s: basis.function(c) for s, c in vectors.items()})
        screening = mixer.next_input(screening.ravel(), output.ravel()).reshape(3, -1)
    raise ConvergenceError(f"the all-electron atom of element {number} did not converge in {functional}")


def hamiltonians(potential: Array, flux: Array, by_kinetic: Array, speed_of_light: float) -> Array:
    basis = splines()
    stiffness = (1 / (1 - potential / (2 * speed_of_light**2)) + by_kinetic) / 2
    mixed = basis.matrix(basis.values, flux, basis.slopes)
    common = basis.matrix(basis.slopes, stiffness, basis.slopes) + mixed + mixed.T
    common += basis.matrix(basis.values, potential, basis.values)
    barrier = basis.matrix(basis.values, stiffness / basis.radii**2, basis.values)
    return np.array([common + ell * (ell + 1) * barrier for ell in range(4)])


def eigenstates(hamiltonian: Array, number: int) -> tuple[Array, Array]:
    """The lowest levels, and their coefficients as rows. The last spline is left out, which closes the box.

    The inverse problem keeps the huge levels of the innermost splines from swamping them in rounding.
    """
    shift, overlap = 2.0 * number**2, splines().overlap[:-1, :-1]
    inverses, vectors = eigh(overlap, hamiltonian[:-1, :-1] + shift * overlap)
    inverses, vectors = inverses[:-41:-1], vectors[:, :-41:-1]
    return 1 / inverses - shift, np.pad((vectors / np.sqrt(inverses)).T, ((0, 0), (0, 1)))
