"""Finite-size, cutoff and core corrections to energy, forces and stress.

X = X_QMC(cutoff, twist) + cutoff part + finite-size part + core part

cutoff part      = X_KZK(dense cutoff, twist) - X_KZK(cutoff, twist)
finite-size part = X_LDA(dense cutoff, dense k) - X_KZK(dense cutoff, twist)
core part        = X_ref(accurate potentials, their cutoff) - X_ref(the walk's potentials, dense cutoff)

What the dense cutoff leaves out cancels between the last two. The KZK runs are made in the simulation cell.
All vectors here are reduced to the crystal and symmetrised.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.kpoints import KPointSet, reduce_kpoints, with_whole_stars
from pwafqmc.crystal.symmetry import SpaceGroup, find_space_group, symmetriser
from pwafqmc.dft.functionals import Functional
from pwafqmc.dft.scf import ground_state
from pwafqmc.dft.states import Discretisation, GroundState, WarmStart
from pwafqmc.method.model import Model
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.support.arrays import Array

# Forces are then good to about 1e-5 Ha/Bohr, far inside any walk's error bar.
_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class DFTResult:
    vector: Array
    smeared: bool
    warm_start: WarmStart
    seconds: float
    band_overlap: float = 0.0
    moments: Array | None = None


@dataclass(frozen=True, eq=False)
class KZKResult:
    at_cutoff: DFTResult
    dense: DFTResult | None  # it only splits the correction in two, so a step near another does without


@dataclass(frozen=True, eq=False)
class CoreResult:
    accurate: DFTResult
    walked: DFTResult

    @property
    def vector(self) -> Array:
        return self.accurate.vector - self.walked.vector


class Guide(NamedTuple):
    """Converged LDA with the core correction: the corrected surface, but for what the walk adds."""

    lda: DFTResult
    core: CoreResult | None

    @property
    def vector(self) -> Array:
        return self.lda.vector + (self.core.vector if self.core else 0)


def shifted(guide: Guide, changes: Array) -> Guide:
    """At no cost, with a row of `changes` for LDA and one for any core correction."""

    def moved(result: DFTResult, change: Array | float) -> DFTResult:
        return replace(result, vector=result.vector + change, seconds=0.0)

    core = guide.core and CoreResult(moved(guide.core.accurate, changes[1]), moved(guide.core.walked, 0.0))
    return Guide(moved(guide.lda, changes[0]), core)


def guide_at(geometries: Geometries, model: Model, previous: Guide | None = None, threads: int = 1) -> Guide:
    lda, core = previous or (None, None)
    return Guide(
        dense_lda(geometries, model, lda, threads),
        core_correction(geometries, model, core, threads) if model.core else None,
    )


def kzk_at_twist(
    geometries: Geometries, model: Model, twist: int, previous: KZKResult | None = None, dense: bool = True
) -> KZKResult:
    def at(ecut_ry: float, start: DFTResult | None) -> DFTResult:
        waves = model.waves(geometries.reference, twist, ecut_ry)

        def solve(crystal: Crystal, warm_start: WarmStart | None) -> tuple[GroundState, Array]:
            state = ground_state(
                model.simulated(crystal), model.pseudos, waves, "kzk", warm_start, 1, _TOLERANCE
            )
            return state, model.reduction(crystal) @ state.derivatives.vector

        return _over_members(geometries, solve, start)

    at_cutoff = at(model.ecut_ry, previous.at_cutoff if previous else None)
    if model.dense_ecut_ry == model.ecut_ry:
        return KZKResult(at_cutoff, at_cutoff)
    start = previous and previous.dense
    return KZKResult(at_cutoff, at(model.dense_ecut_ry, start or at_cutoff) if dense else None)


def dense_lda(
    geometries: Geometries, model: Model, previous: DFTResult | None = None, threads: int = 1
) -> DFTResult:
    fold = partial(reduce_kpoints, model.dense_points)
    return converged_dft(
        geometries, model, model.pseudos, "lda", model.dense_ecut_ry, fold, previous, threads
    )


def core_correction(
    geometries: Geometries, model: Model, previous: CoreResult | None = None, threads: int = 1
) -> CoreResult:
    core = model.core
    assert core

    def solve(pseudos: Pseudos, ecut_ry: float, points: Array, start: DFTResult | None = None) -> DFTResult:
        fold = partial(with_whole_stars, points)
        return converged_dft(geometries, model, pseudos, core.functional, ecut_ry, fold, start, threads)

    pseudos = model.pseudos | core.accurate
    accurate = solve(pseudos, core.ecut_ry, core.points, previous.accurate if previous else None)
    if deep := core.deep:
        thawed = solve(pseudos | deep.pseudos, deep.ecut_ry, deep.points)
        frozen = solve(pseudos, core.ecut_ry, deep.points, accurate)
        accurate = replace(
            accurate,
            vector=accurate.vector + thawed.vector - frozen.vector,
            seconds=accurate.seconds + thawed.seconds + frozen.seconds,
        )
    walked = solve(model.pseudos, model.dense_ecut_ry, core.points, previous.walked if previous else None)
    return CoreResult(accurate, walked)


def converged_dft(
    geometries: Geometries,
    model: Model,
    pseudos: Pseudos,
    functional: Functional,
    ecut_ry: float,
    fold: Callable[[SpaceGroup], KPointSet],
    start: DFTResult | None,
    threads: int,
) -> DFTResult:
    def solve(crystal: Crystal, warm_start: WarmStart | None) -> tuple[GroundState, Array]:
        crystal = model.magnetic(crystal)
        waves = Discretisation.within_cutoff(crystal, ecut_ry, fold(find_space_group(crystal)))
        state = ground_state(crystal, pseudos, waves, functional, warm_start, threads, _TOLERANCE)
        return state, state.derivatives.symmetrised(symmetriser(crystal, model.group)).vector

    return _over_members(geometries, solve, start)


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
        state.moments,
    )
