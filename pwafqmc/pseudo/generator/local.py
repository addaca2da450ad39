"""The local part of a potential. Inside the radius it is free, since the projectors make up the rest."""

import numpy as np
from numpy.polynomial import polynomial
from scipy.interpolate import BSpline
from scipy.linalg import eigh

from pwafqmc.pseudo.generator.atom import Atom, splines
from pwafqmc.pseudo.generator.mesh import RADII, xc_potentials
from pwafqmc.pseudo.generator.orbitals import inner_basis, inner_quadrature
from pwafqmc.pseudo.recipe import Recipe
from pwafqmc.support.arrays import Array


def local_part(atom: Atom, recipe: Recipe, smooth_xc: Array) -> Array:
    """Outside the radius, what makes up the atom's potential. Inside, an even polynomial that joins it."""
    basis = splines()
    ionic = basis.hartree(atom.densities(recipe.core, basis.radii)[0])(RADII) - atom.number / RADII
    outer = ionic + xc_potentials(recipe.functional, atom.densities(list(atom.levels), RADII))[0] - smooth_xc
    x = (RADII / recipe.radius) ** 2 - 1
    # A fit gives derivatives that a ripple in the xc potential does not spoil.
    near = (x > 0) & (x < 0.44)
    return np.where(x < 0, polynomial.polyval(x, polynomial.polyfit(x[near], outer[near], 6)[:4]), outer)


def bump(radii: Array, radius: float) -> Array:
    """One at the nucleus, and zero with three derivatives at the radius."""
    return np.maximum(1 - (radii / radius) ** 2, 0) ** 4


def height_that_scatters_like(
    state: BSpline, ell: int, energy: float, screened: Array, radius: float
) -> float:
    """Of the bump that gives the local potential that state's logarithmic derivative, with no node."""
    (r, measure), functions = inner_quadrature(radius), inner_basis(ell, radius)
    values, slopes = (np.array([f.deriv(k)(r) for f in functions]) for k in (0, 1))
    potential = np.interp(r, RADII, screened) + ell * (ell + 1) / (2 * r**2) - energy
    edge = np.array([f(radius) for f in functions])
    operator = (slopes * measure) @ slopes.T / 2 + (values * measure * potential) @ values.T
    operator -= radius**2 / 2 * state(radius, 1) / state(radius) * np.outer(edge, edge)
    return -float(eigh(operator, (values * measure * bump(r, radius)) @ values.T, eigvals_only=True)[0])
