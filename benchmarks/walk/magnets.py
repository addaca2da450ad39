"""For docs/validation.md: `python -m benchmarks.walk.magnets references`, `opposed` or `cells [NAME ...]`."""

import json
import sys
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from ase import Atoms

from benchmarks.cases import REPOSITORY
from benchmarks.speed.against_ipie import real_hamiltonian
from benchmarks.walk.validation import print_row
from pwafqmc import read_structure
from pwafqmc.afqmc.propagator import Propagator
from pwafqmc.afqmc.spins import SpinCounter
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.supercells import widest_supercell
from pwafqmc.dft.scf import ground_state
from pwafqmc.method.evaluation import evaluate
from pwafqmc.method.resolve import resolve
from pwafqmc.method.targets import Targets
from pwafqmc.method.walking import make_propagators, run_walk, trial_at_twist
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.units import STRESS_IN_GPA

_ENERGY_ALONE = Targets(None, None, fewest_blocks=4, energy_error=1.2e-2)
_PRESSURE = Targets(None, 0.2, fewest_blocks=4)
_PHOSPHORUS = Atoms("P", cell=1.9 * (1 - 2 * np.eye(3)), magmoms=[3], pbc=True)
# The atoms, how many copies each cell has, and what is waited for.
CELLS = {
    "P": (_PHOSPHORUS, (2, 8), _PRESSURE),
    "MnO": (
        read_structure(REPOSITORY / "examples/manganese_oxide/structures/MnO.mcif"),
        (1, 2),
        _ENERGY_ALONE,
    ),
}


def references() -> None:
    """Default settings, but for the error targets."""
    for name, case in json.loads((REPOSITORY / "tests/data/magnetic.json").read_text()).items():
        parts = np.array(case["cell"]), np.array(case["frac"], dtype=float)
        crystal = Crystal(tuple(case["symbols"]), *parts, moments=np.array(case["magmoms"], dtype=float))
        given = {"ecut_ry": case["ecut"], "twist": case["twist"], "pseudos": case["pseudos"], "raw": True}
        scheme = resolve(crystal, AFQMCSettings.checked(given))
        result = evaluate(Geometries.single(crystal), scheme, Targets(0.015, 0.15), np.random.SeedSequence(1))
        expected = case.get("exact") or case["ccsd_t"]
        vector = [expected["energy"], 0, 0, 0, *expected["force_on_second_atom"], *expected["stress_voigt"]]
        print_row(f"`{name}`", result.corrected - vector, result.errors)
        print(scheme.describe_order(), f"({result.core_seconds:.0f} s)")


def coupled_cluster(propagator: Propagator) -> tuple[float, float]:
    """PySCF's UCCSD and UCCSD(T), from the unrestricted Hartree-Fock state next to the trial."""
    from pyscf import ao2mo, cc, gto, scf

    one_body, vectors, orbitals = real_hamiltonian(propagator)
    molecule = gto.M(verbose=0)
    molecule.nelectron, molecule.incore_anyway = orbitals.shape[1], True
    field, constant = scf.UHF(molecule), propagator.hamiltonian.constant.energy
    field.get_hcore, field.get_ovlp = lambda *_: one_body, lambda *_: np.eye(len(one_body))
    field._eri = ao2mo.restore(8, vectors @ vectors.T, len(one_body))
    start = np.array([rows @ rows.T for rows in np.hsplit(orbitals, 2)])
    assert abs(field.energy_elec(start)[0] + constant - propagator.hartree_fock.energy) < 1e-6
    solver = cc.UCCSD(field.run(start)).run(conv_tol=1e-5, conv_tol_normt=1e-3)
    return solver.e_tot + constant, solver.e_tot + solver.ccsd_t() + constant


def opposed() -> None:
    """Two phosphorus atoms with opposite moments, walked with and without returns to the trial."""
    for edge, ecut_ry in ((4.2, 4.0), (4.8, 3.3)):
        cell, sites = edge * np.diag([0.95, 1, 1.05]), [[0, 0, 0], [0.5, 0.45, 0.48]]
        crystal = Crystal.from_atoms(
            Atoms("P2", cell=cell, scaled_positions=sites, magmoms=[3, -3], pbc=True)
        )
        given = {"ecut_ry": ecut_ry, "twist": [0.5] * 3, "pseudos": "gth", "raw": True, "walkers": 64}
        model, geometries = (
            resolve(crystal, AFQMCSettings.checked(given)).main.for_energy(),
            Geometries.single(crystal),
        )
        trials, goal = trial_at_twist(geometries, model, 0).trials, Targets(None, None, windows=500).goal(2)
        doubles, triples = coupled_cluster(make_propagators(geometries, model, trials)[0])
        print(f"{edge} A, {model.magnetism}: {doubles:.4f} and {triples:.4f} Ha")
        for returns in (True, False):
            with patch.object(SpinCounter, "has_opposed_shells", returns):
                walk = run_walk(geometries, model, trials, goal, np.random.SeedSequence(1), threads=1)
            miss, error = 1e3 * (walk.mean[0] - triples), 1e3 * walk.covariance[0, 0] ** 0.5
            print(f"  {returns=}: {miss:.1f} +- {error:.1f} mHa from UCCSD(T)", flush=True)


def cells(*names: str) -> None:
    """The walk less DFT on the same plane waves. A right correction makes it the same in every cell."""
    for name in names or CELLS:
        atoms, sizes, targets = CELLS[name]
        geometries = Geometries.single(crystal := Crystal.from_atoms(atoms))
        for copies in sizes:
            given = {
                "supercell": widest_supercell(crystal, copies),
                "walkers": 32,
                "extrapolate_cutoff": False,
            }
            model = resolve(crystal, AFQMCSettings.checked(given)).main
            model = replace(model, plan=model.plan.for_energy()) if targets.energy_error else model
            trials, goal = trial_at_twist(geometries, model, 0).trials, targets.goal(len(crystal))
            walk = run_walk(geometries, model, trials, goal, np.random.SeedSequence(copies), threads=1)
            errors = np.sqrt([walk.covariance[0, 0], walk.covariance[-6:-3, -6:-3].mean()])
            for functional in ("lda", "kzk"):
                state = ground_state(
                    model.simulated(crystal), model.pseudos, model.waves(crystal, 0), functional
                )
                excess = walk.mean - model.reduction(crystal) @ state.derivatives.vector
                pressure = (
                    f"{-excess[-6:-3].mean() * STRESS_IN_GPA:.2f} +- {errors[1] * STRESS_IN_GPA:.2f} GPa"
                )
                print(
                    f"{name}, {copies * len(crystal)} atoms, less {functional}: "
                    f"{1e3 * excess[0]:.1f} +- {1e3 * errors[0]:.1f} mHa",
                    *[pressure] * (not targets.energy_error),
                    sep=", ",
                )
            print(model.magnetism, f"({model.ecut_ry:g} Ry, {walk.core_seconds:.0f} s)", flush=True)


if __name__ == "__main__":
    {"references": references, "opposed": opposed, "cells": cells}[sys.argv[1]](*sys.argv[2:])
