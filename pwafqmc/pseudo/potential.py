"""A separable norm-conserving pseudopotential on a radial mesh, and its Fourier transforms.

V = V_loc(r) + sum_{ij, m} |beta_i Y_lm> D_ij <beta_j Y_lm|
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.special import erf, spherical_jn

from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError

MAX_ANGULAR_MOMENTUM = 3
_TABLE_SPACING = 0.05  # 1/Bohr
# Beyond this radius V_loc + Z/r is rounding noise, which r^2 amplifies. Quantum ESPRESSO cuts there too.
_LARGEST_RADIUS = 10.0


@dataclass(frozen=True, eq=False)
class Pseudopotential:
    element: str
    valence: float
    digest: str  # SHA-256 of the text it was read from, or of the recipe it was made by
    radii: Array
    weights: Array  # integral f dr = weights @ f(radii)
    local: Array  # V_loc(r)
    angular_momenta: tuple[int, ...]
    projectors: Array  # r beta_i(r), one row each
    couplings: Array  # D_ij
    core_density: Array | None = None  # of a nonlinear core correction
    core_kinetic_density: Array | None = None  # that core's tau, for a meta-GGA
    converged_cutoff_ry: float | None = None  # where the generator knows it

    @classmethod
    def from_tables(cls, *, radii: Array, spacings: Array, **tables: Any) -> Pseudopotential:
        """From a file's mesh, with dr/di in `spacings`, and the other fields on that mesh."""
        if len(radii) < 5 or not (np.diff(radii) > 0).all():
            raise InputError("its radial mesh does not increase")
        # Simpson's rule needs an odd number of points.
        kept = min(int(np.searchsorted(radii, _LARGEST_RADIUS, side="right")) + 1, len(radii))
        kept -= 1 - kept % 2
        simpson = np.where(np.arange(kept) % 2, 4.0, 2.0)
        simpson[[0, -1]] = 1.0
        for name in ("local", "projectors", "core_density"):
            tables[name] = None if tables[name] is None else tables[name][..., :kept]
        return cls(radii=radii[:kept], weights=simpson * spacings[:kept] / 3, **tables)

    def local_form_factor(self, q_squared: Array) -> tuple[Array, Array]:
        """The transform of V_loc and its derivative by q^2. At q = 0, the limit of the non-Coulomb part."""
        value, slope = (table[..., 0] for table in self._interpolate(q_squared))
        finite = q_squared > 1e-12
        safe = np.where(finite, q_squared, 1.0)
        # The tables leave out the long-range part -Z erf(r)/r.
        tail = -4 * np.pi * self.valence * np.exp(-safe / 4) / safe
        return (
            value + np.where(finite, tail, np.pi * self.valence),
            slope + np.where(finite, -tail * (0.25 + 1 / safe), 0.0),
        )

    def projector_form_factors(self, q_squared: Array) -> tuple[Array, Array]:
        """4 pi integral r^2 beta_i(r) j_l(qr) / q^l dr and its derivative by q^2, one row per projector."""
        value, slope = self._interpolate(q_squared)
        return value[:, 3:].T, slope[:, 3:].T

    def core_form_factor(self, q_squared: Array) -> tuple[Array, Array]:
        value, slope = self._interpolate(q_squared)
        return value[:, 1], slope[:, 1]

    def core_kinetic_form_factor(self, q_squared: Array) -> tuple[Array, Array]:
        value, slope = self._interpolate(q_squared)
        return value[:, 2], slope[:, 2]

    def _interpolate(self, q_squared: Array) -> tuple[Array, Array]:
        q = np.maximum(np.sqrt(q_squared), 1e-4)
        spline = _form_factor_spline(self, 8 * (int(q.max()) // 8 + 1))
        return spline(q), spline(q, nu=1) / (2 * q[..., None])


@lru_cache(maxsize=64)
def _form_factor_spline(pseudo: Pseudopotential, q_max: int) -> BSpline:
    """The columns are the short-range local part, the core's density and tau, and the projectors."""
    q = (np.arange(round(q_max / _TABLE_SPACING) + 8) + 0.5) * _TABLE_SPACING
    r = pseudo.radii
    core = [
        r**2 * (0 if table is None else table) for table in (pseudo.core_density, pseudo.core_kinetic_density)
    ]
    integrands = np.vstack([r * (r * pseudo.local + pseudo.valence * erf(r)), *core, r * pseudo.projectors])
    momenta = np.array([0, 0, 0, *pseudo.angular_momenta])
    table = np.empty((len(q), len(momenta)))
    for ell in np.unique(momenta):
        bessel = spherical_jn(ell, np.outer(q, r)) / q[:, None] ** ell
        table[:, momenta == ell] = 4 * np.pi * bessel @ (integrands[momenta == ell] * pseudo.weights).T
    # Every column is even in q. Mirroring the table makes the spline even too.
    return make_interp_spline(np.concatenate([-q[::-1], q]), np.vstack([table[::-1], table]), k=5)
