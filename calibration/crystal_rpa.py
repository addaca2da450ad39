"""What RPA sees in a metal's soft potential that r2SCAN does not, as a stress in one crystal.

With D = RPA - r2SCAN, the target is D(hard) - D(soft). The hard potential has 3s and 3p in the valence, and
is affordable at one k-point only. The accurate potential, which lies between the two, carries it to a mesh:

    target = [D(accurate) - D(soft)](infinite mesh) + [D(hard) - D(accurate)](one point)

The other elements keep their soft potentials throughout.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calibration.crystals import Solid
from calibration.model import PARAMETERS, width
from pwafqmc.crystal.kpoints import scattered_points
from pwafqmc.crystal.symmetry import find_space_group
from pwafqmc.dft.scf import ground_state
from pwafqmc.dft.states import Discretisation, GroundState, WarmStart, count_electrons
from pwafqmc.method.potentials import without_core
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.pseudo.embedded import SOFT, embedded_potential
from pwafqmc.pseudo.learnt import Shift, lowered
from pwafqmc.pseudo.library import Pseudos, load_pseudos
from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.pseudo.table import accurate_recipe
from pwafqmc.rpa.energy import solve_rpa, waves_of
from pwafqmc.rpa.mesh import Mesh
from pwafqmc.rpa.truncation import Edge, Truncation
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import ConvergenceError
from pwafqmc.support.units import STRESS_IN_GPA

_HARD_RADIUS, _OTHER_RADII = 1.3, {"V": 1.25}  # Bohr; at the first, vanadium has a ghost state
_CUTOFF_RY, _ROUGH_CUTOFF_RY = 85.0, 45.0
_EDGES_RY = (28.0, 50.0)  # the correlation energy is extrapolated from these; a mesh has only the first
# From the most symmetric, which is the cheapest. Symmetry can leave a level partly filled.
_MESH_TWISTS = ((0.5, 0.5, 0.5), (0.5, 0.5, 0.0), (0.5, 0.25, 0.0), (0.14, -0.16, -0.4))
_SMALLEST_GAP = 0.01  # Ha, at each k-point
# Of the finite differences. The outer Gaussian acts ten times as strongly as the other parameters.
_STRAIN, _SHIFTS = 0.01, dict.fromkeys(PARAMETERS, 0.02) | {"outer": 0.002}


def in_rpa(solid: Solid) -> dict[str, Any]:
    """Stresses are in GPa, and positive under tension."""
    sums, recipe = _Stresses(solid), accurate_recipe(solid.metal, "pbe")
    soft = sums.pseudos[solid.metal]
    hard = embedded_potential(replace(recipe, radius=_OTHER_RADII.get(solid.metal, _HARD_RADIUS)))
    accurate = embedded_potential(recipe)
    point = max((sums.mesh(1, twist) for twist in scattered_points(4)), key=sums.gap)
    meshes = (sums.mesh(3 if len(solid.crystal()) == 1 else 2, twist) for twist in np.array(_MESH_TWISTS))
    if (mesh := next((each for each in meshes if sums.gap(each) > _SMALLEST_GAP), None)) is None:
        raise ConvergenceError("every mesh leaves a level partly filled")
    return {
        "points": len(mesh),
        "soft_at_a_point": sums.beyond_r2scan(soft, point, 2),
        "accurate_at_a_point": sums.beyond_r2scan(accurate, point, 1),
        "hard_at_a_point": sums.beyond_r2scan(hard, point, 2),
        "soft_on_the_mesh": sums.beyond_r2scan(soft, mesh, 1),
        "accurate_on_the_mesh": sums.beyond_r2scan(accurate, mesh, 1),
        "features": sums.features(mesh),
        "bulk_modulus": sums.bulk_modulus(accurate, mesh),
    }


def target(row: dict[str, Any]) -> float:
    """The mesh's error goes as one over its points."""
    soft = row["soft_at_a_point"]
    at_a_point = row["accurate_at_a_point"][0] - soft[0]
    on_the_mesh = row["accurate_on_the_mesh"][0] - row["soft_on_the_mesh"][0]
    to_the_crystal = (on_the_mesh - at_a_point) * row["points"] / (row["points"] - 1)
    return float(row["hard_at_a_point"][-1] - soft[-1] + to_the_crystal)


def _tension(vector: Array) -> float:
    return -Derivatives(vector).pressure * STRESS_IN_GPA


@dataclass(frozen=True)
class _Stresses:
    solid: Solid

    @property
    def pseudos(self) -> Pseudos:
        return load_pseudos(self.solid.crystal().symbols, {}, SOFT)

    def mesh(self, size: int, twist: Array) -> Mesh:
        return Mesh(size * np.eye(3, dtype=int), twist, find_space_group(self.solid.crystal()))

    def _with(self, metal: Pseudopotential) -> Pseudos:
        return without_core({**self.pseudos, self.solid.metal: metal})

    def _waves(self, mesh: Mesh, ecut_ry: float = _CUTOFF_RY) -> Discretisation:
        return waves_of(self.solid.crystal(), mesh, ecut_ry, self.solid.unpaired or None)

    def _r2scan(
        self, metal: Pseudopotential, waves: Discretisation, start: WarmStart | None, strain: float = 0.0
    ) -> GroundState:
        crystal = self.solid.crystal()
        crystal = replace(crystal, cell=(1 + strain) * crystal.cell)
        return ground_state(crystal, self._with(metal), waves, "r2scan", start)

    def gap(self, mesh: Mesh) -> float:
        """The narrowest between a filled and an empty level of one k-point and spin."""
        crystal, unpaired = self.solid.crystal(), self.solid.unpaired
        state = ground_state(crystal, self.pseudos, self._waves(mesh, _ROUGH_CUTOFF_RY))
        steps = np.diff(state.levels).reshape(2 if unpaired else 1, len(mesh.irreducible.points), -1)
        filled = (count_electrons(crystal, self.pseudos) + np.array([unpaired, -unpaired])) // 2
        return float(min(rows[:, count - 1].min() for rows, count in zip(steps, filled, strict=False)))

    def beyond_r2scan(self, metal: Pseudopotential, mesh: Mesh, edge_count: int) -> list[float]:
        """D up to each edge, and then extrapolated if there are two."""
        crystal = self.solid.crystal()
        waves = self._waves(mesh, max(_CUTOFF_RY, metal.converged_cutoff_ry or 0.0))
        edges = [Edge(ry**0.5, 4 * np.pi / (2**0.5 * crystal.volume) ** (1 / 3)) for ry in _EDGES_RY]
        truncations = [Truncation(e, e, follows_strain=False, averaged=True) for e in edges[:edge_count]]
        rpa = solve_rpa(crystal, self._with(metal), mesh, waves, truncations)
        exchange = rpa.hartree_fock - self._r2scan(metal, waves, rpa.lda.warm_start).derivatives.vector
        values = [_tension(exchange + correlation) for correlation in rpa.correlations]
        if edge_count == 2:
            values.append(values[1] + (values[1] - values[0]) / (edges[0].tail / edges[1].tail - 1))
        return np.round(values, 3).tolist()  # type: ignore[no-any-return]

    def features(self, mesh: Mesh) -> list[float]:
        """The learnt term's stress, for a unit of each of the metal's parameters."""
        soft, waves = self.pseudos[self.solid.metal], self._waves(mesh)
        plain, none = self._r2scan(soft, waves, None), Shift(width(self.solid.metal), 0.0)

        def slope(name: str, step: float) -> float:
            state = self._r2scan(lowered(soft, replace(none, **{name: step})), waves, plain.warm_start)
            return round(_tension(plain.derivatives.vector - state.derivatives.vector) / step, 2)

        return [slope(*each) for each in _SHIFTS.items()]

    def bulk_modulus(self, metal: Pseudopotential, mesh: Mesh) -> float:
        waves = self._waves(mesh)
        larger = self._r2scan(metal, waves, None, _STRAIN)
        smaller = self._r2scan(metal, waves, larger.warm_start, -_STRAIN)
        return round(_tension(larger.derivatives.vector - smaller.derivatives.vector) / (6 * _STRAIN), 1)
