"""The many-body Hamiltonian of a simulation cell in the RPA, per cell of the crystal.

The Hartree-Fock energy is that of LDA's determinant, with the walk's N xi. RPA's energy adds `correlation`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.dft.kohn_sham import KohnSham
from pwafqmc.dft.scf import ground_state
from pwafqmc.dft.states import Discretisation, GroundState, WarmStart
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.planewave.ewald import self_image
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.rpa.correlation import correlation
from pwafqmc.rpa.exchange import exchange
from pwafqmc.rpa.mesh import Mesh
from pwafqmc.rpa.response import derivatives_of
from pwafqmc.rpa.spectrum import Gradient, Spectrum
from pwafqmc.rpa.truncation import Truncation
from pwafqmc.support.arrays import ENERGY, STRESS, Array
from pwafqmc.support.parallel import blas_threads, thread_pool

_TOLERANCE = {np.complex64: 1e-11, np.complex128: 1e-15}


@dataclass(frozen=True, eq=False)
class RPAEnergies:
    """Vectors are (energy, forces, stress), averaged over the symmetry that the mesh keeps."""

    lda: GroundState
    hartree_fock: Array
    correlations: list[Array]  # for each truncation


def waves_of(reference: Crystal, mesh: Mesh, ecut_ry: float, moment: float | None = None) -> Discretisation:
    """The simulation cell's plane waves, sorted by k-point. A magnet has this `moment` for the crystal."""
    waves = Discretisation.within_cutoff(reference, ecut_ry, mesh.irreducible)
    return replace(waves, copies=len(mesh), whole_bands=True, total_moment=moment)


def solve_rpa(
    crystal: Crystal,
    pseudos: Pseudos,
    mesh: Mesh,
    waves: Discretisation,
    truncations: Sequence[Truncation],
    *,
    reference: Crystal | None = None,
    warm_start: WarmStart | None = None,
    threads: int = 1,
    double: bool = False,
    slopes: bool = True,
) -> RPAEnergies:
    """Single precision gives energies to about 1e-5 Ha. Without `slopes`, forces and stress are zero."""
    kind = np.complex128 if double else np.complex64
    state = ground_state(crystal, pseudos, waves, "lda", warm_start, threads, _TOLERANCE[kind])
    # One k-point has few large matrices, and a mesh has many small ones.
    workers = threads if len(mesh) > 1 else 1
    with thread_pool(workers) as pool, blas_threads(threads // workers):
        spectrum = Spectrum(KohnSham(crystal, pseudos, waves, "lda", pool), state, mesh, kind, pool)

        def vector(gradient: Gradient) -> Array:
            if slopes:
                return derivatives_of(gradient, spectrum, pool).vector
            return Derivatives.of(crystal, gradient.energy, np.zeros((3, 3))).vector

        exact, (local, explicit) = exchange(spectrum, pool), _less_local_exchange(spectrum)
        exact += local
        rest = state.derivatives.vector - explicit + _self_image(spectrum)
        rest[1:] *= slopes
        parts = (correlation(spectrum, each, reference or crystal, pool, slopes) for each in truncations)
        return RPAEnergies(state, vector(exact) + rest, list(map(vector, parts)))


def _less_local_exchange(spectrum: Spectrum) -> tuple[Gradient, Array]:
    """The gradient of minus LDA's exchange and correlation, and that term's own vector at a fixed density."""
    explicit, potentials = spectrum.system.xc.derivatives(spectrum.density)
    spins, gradient = len(potentials), Gradient.zero()
    by_spin = np.array([[1, 1], [1, -1]])[:spins, :spins] @ potentials
    for number, state in enumerate(spectrum.states):
        pushed = state.operator.apply_local(state.orbitals[: state.filled], by_spin[spectrum.spin_of(number)])
        gradient.add_rows(number, 0, np.array([-state.weight * pushed, 0 * pushed], dtype=spectrum.kind))
    return gradient, explicit.vector


def _self_image(spectrum: Spectrum) -> Array:
    crystal, mesh = spectrum.crystal, spectrum.mesh
    of_cell = self_image(replace(crystal, cell=mesh.supercell @ crystal.cell), spectrum.system.electrons)
    vector = np.zeros_like(of_cell.vector)
    vector[ENERGY], vector[STRESS] = of_cell.energy, len(mesh) * of_cell.stress
    return vector
