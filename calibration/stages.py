"""The calculations at one geometry. Each is named after its best method, and has its own basis."""

from typing import Any

from calibration.bases import dense_basis, lean_basis, with_soft_d_shells
from calibration.coupled_cluster import coupled_cluster
from calibration.descriptors import describe
from calibration.grid import Grid
from calibration.hamiltonian import Hamiltonian, build_mole, hamiltonian_of
from calibration.mean_field import Repulsion, State, hartree_fock, kohn_sham, second_order
from calibration.molecules import Molecule
from pwafqmc.pseudo.table import WITH_A_DEEP_SHELL

# Radial and angular points. The coarse grid has only to integrate a soft potential's local part.
FINE_GRID, COARSE_GRID = (160, 434), (90, 434)
_ROUGH = 0.03  # the orbital gradient at which a starting guess will do


def r2scan_stage(molecule: Molecule, scale: float, cardinal: int) -> dict[str, Any]:
    """With all electrons and on each kind of potential, in a dense basis. Also the descriptors."""
    mole = build_mole(molecule, scale, dense_basis(molecule, cardinal, fine=True))
    grid, repulsion = Grid(mole, *FINE_GRID), Repulsion(mole)
    results: dict[str, Any] = {}
    for kind in ("all", "soft", "accurate", "deep"):
        if kind == "deep" and set(molecule.symbols).isdisjoint(WITH_A_DEEP_SHELL):
            results[kind] = results["accurate"]
            continue
        state = kohn_sham(hamiltonian_of(mole, grid, kind), repulsion, grid)
        results[kind] = _rounded({"r2scan": state.energy})
        if kind == "soft":
            results["descriptors"] = describe(mole, grid, state)
    return results


def mp2_stage(molecule: Molecule, scale: float, cardinal: int) -> dict[str, Any]:
    """Hartree-Fock's energy and MP2's correlation energy in a dense basis."""
    results, basis = {}, dense_basis(molecule, cardinal)
    for kind, own in (("all", basis), ("soft", with_soft_d_shells(basis, cardinal, dense=True))):
        if kind == "all" or own != basis:
            mole = build_mole(molecule, scale, own)
            grid, repulsion = Grid(mole, *COARSE_GRID), Repulsion(mole)
        results[kind] = _rounded(_second_order(hamiltonian_of(mole, grid, kind), repulsion, grid)[1])
    return results


def cluster_stage(molecule: Molecule, scale: float, cardinal: int) -> dict[str, Any]:
    """The same in a lean basis, with CCSD(T)'s correlation energy and the T1 diagnostic."""
    results = {}
    for kind in ("all", "soft"):
        mole = build_mole(molecule, scale, lean_basis(molecule, cardinal, kind == "soft"))
        grid, repulsion = Grid(mole, *COARSE_GRID), Repulsion(mole)
        hamiltonian = hamiltonian_of(mole, grid, kind)
        state, energies = _second_order(hamiltonian, repulsion, grid)
        energies["ccsd(t)"], energies["t1"] = coupled_cluster(hamiltonian, state, repulsion)
        results[kind] = _rounded(energies)
    return results


STAGES = {"r2scan": r2scan_stage, "mp2": mp2_stage, "ccsd(t)": cluster_stage}


def _second_order(
    hamiltonian: Hamiltonian, repulsion: Repulsion, grid: Grid
) -> tuple[State, dict[str, float]]:
    # From free atoms, Hartree-Fock can end in another state than DFT's.
    state = hartree_fock(
        hamiltonian, repulsion, kohn_sham(hamiltonian, repulsion, grid, "lda", _ROUGH).occupied
    )
    return state, {"hf": state.energy, "mp2": second_order(state, repulsion, hamiltonian.frozen)}


def _rounded(values: dict[str, float]) -> dict[str, float]:
    return {name: round(value, 7) for name, value in values.items()}
