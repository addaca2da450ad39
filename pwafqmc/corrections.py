"""Finite-size and cutoff corrections to energy, forces and stress.

X = X_QMC(cutoff, twist) + cutoff part + finite-size part

cutoff part      = X_KZK(dense cutoff, twist) - X_KZK(cutoff, twist)
finite-size part = X_LDA(dense cutoff, dense k) - X_KZK(dense cutoff, twist)

The KZK runs are made in the simulation cell. All vectors here are reduced to the crystal and symmetrised.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

from pwafqmc.arrays import Array
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.kpoints import reduce_kpoints
from pwafqmc.crystal.symmetry import find_space_group, symmetriser
from pwafqmc.dft.scf import Discretisation, GroundState, WarmStart, ground_state
from pwafqmc.model import Model

# Forces are then good to about 1e-5 Ha/Bohr, far inside any walk's error bar.
_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class DFTResult:
    vector: Array
    smeared: bool
    warm_start: WarmStart
    seconds: float
    band_overlap: float = 0.0


@dataclass(frozen=True, eq=False)
class KZKResult:
    at_cutoff: DFTResult
    dense: DFTResult


def kzk_at_twist(
    geometries: Geometries, model: Model, twist: int, previous: KZKResult | None = None
) -> KZKResult:
    def at(ecut_ry: float, start: DFTResult | None) -> DFTResult:
        waves = model.waves(geometries.reference, twist, ecut_ry)

        def solve(crystal: Crystal, warm_start: WarmStart | None) -> tuple[GroundState, Array]:
            state = ground_state(
                crystal.repeated(model.supercell), model.pseudos, waves, "kzk", warm_start, 1, _TOLERANCE
            )
            return state, model.reduction(crystal) @ state.derivatives.vector

        return _over_members(geometries, solve, start)

    at_cutoff = at(model.ecut_ry, previous.at_cutoff if previous else None)
    if model.dense_ecut_ry == model.ecut_ry:
        return KZKResult(at_cutoff, at_cutoff)
    return KZKResult(at_cutoff, at(model.dense_ecut_ry, previous.dense if previous else at_cutoff))


def dense_lda(
    geometries: Geometries, model: Model, previous: DFTResult | None = None, threads: int = 1
) -> DFTResult:
    def solve(crystal: Crystal, warm_start: WarmStart | None) -> tuple[GroundState, Array]:
        kpoints = reduce_kpoints(model.dense_points, find_space_group(crystal))
        waves = Discretisation.within_cutoff(crystal, model.dense_ecut_ry, kpoints)
        state = ground_state(crystal, model.pseudos, waves, "lda", warm_start, threads, _TOLERANCE)
        return state, state.derivatives.symmetrised(symmetriser(crystal, model.group)).vector

    return _over_members(geometries, solve, previous)


def _over_members(
    geometries: Geometries,
    solve: Callable[[Crystal, WarmStart | None], tuple[GroundState, Array]],
    start: DFTResult | None,
) -> DFTResult:
    warm_start, vectors, smeared = start.warm_start if start else None, [], False
    started = time.perf_counter()
    for crystal in geometries.members:
        state, vector = solve(crystal, warm_start)
        warm_start, smeared = state.warm_start, smeared or state.smeared
        vectors.append(vector)
    return DFTResult(
        geometries.coefficients @ vectors,
        smeared,
        state.warm_start,
        time.perf_counter() - started,
        state.band_overlap,
    )
