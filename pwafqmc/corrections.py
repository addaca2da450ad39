"""Finite-size and cutoff corrections to energy, forces and stress.

X = X_QMC(cutoff, twist) + cutoff part + finite-size part

cutoff part      = X_KZK(dense cutoff, twist) - X_KZK(cutoff, twist)
finite-size part = X_LDA(dense cutoff, dense k) - X_KZK(dense cutoff, twist)

The KZK runs are made in the simulation cell. All vectors here are reduced to the crystal and symmetrised.
"""

from dataclasses import dataclass

from pwafqmc.arrays import Array
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import reduce_kpoints
from pwafqmc.crystal.symmetry import find_space_group, symmetriser
from pwafqmc.dft.functionals import Functional
from pwafqmc.dft.scf import Discretisation, WarmStart, ground_state
from pwafqmc.model import Model


@dataclass(frozen=True, eq=False)
class DFTResult:
    vector: Array
    smeared: bool
    warm_start: WarmStart


@dataclass(frozen=True, eq=False)
class KZKResult:
    at_cutoff: DFTResult
    dense: DFTResult


def kzk_at_twist(
    crystal: Crystal,
    model: Model,
    twist: int,
    previous: KZKResult | None = None,
    threads: int = 1,
    basis_of: Crystal | None = None,
) -> KZKResult:
    """`basis_of` gives the plane waves at the walk's cutoff, where they are not the crystal's own."""
    cell, reduction = crystal.repeated(model.supercell), model.reduction(crystal)

    def solve(waves: Discretisation, start: DFTResult | None) -> DFTResult:
        state = ground_state(cell, model.pseudos, waves, "kzk", start.warm_start if start else None, threads)
        return DFTResult(reduction @ state.derivatives.vector, state.smeared, state.warm_start)

    at_cutoff = solve(model.waves(basis_of or crystal, twist), previous.at_cutoff if previous else None)
    dense = solve(model.waves(crystal, twist, model.dense_ecut_ry), previous.dense if previous else at_cutoff)
    return KZKResult(at_cutoff, dense)


def dense_dft(
    crystal: Crystal,
    model: Model,
    previous: DFTResult | None = None,
    threads: int = 1,
    xc: Functional = "lda",
) -> DFTResult:
    kpoints = reduce_kpoints(model.dense_points, find_space_group(crystal))
    waves = Discretisation.within_cutoff(crystal, model.dense_ecut_ry, kpoints)
    state = ground_state(
        crystal, model.pseudos, waves, xc, previous.warm_start if previous else None, threads
    )
    vector = state.derivatives.symmetrised(symmetriser(crystal, model.group)).vector
    return DFTResult(vector, state.smeared, state.warm_start)
