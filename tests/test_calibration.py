"""The molecules' calculations against independent ones, and the fit against planted parameters."""

from dataclasses import replace

import numpy as np
import pytest
from pyscf import gto, mp, scf

from calibration import records
from calibration.bases import dense_basis, lean_basis
from calibration.coupled_cluster import by_pyscf, coupled_cluster
from calibration.grid import Grid
from calibration.hamiltonian import build_mole, hamiltonian_of
from calibration.mean_field import Repulsion, hartree_fock, kohn_sham, second_order
from calibration.model import width
from calibration.molecules import MOLECULES
from calibration.regression import Sample, leave_one_out, regress
from calibration.response import term_both_ways
from pwafqmc.pseudo.generator.atom import solve_all_electron
from pwafqmc.pseudo.learnt import Shift
from pwafqmc.pseudo.table import soft_recipe


def test_a_soft_potential_in_gaussians_has_the_real_atoms_levels():
    shells = [shell for shell in dense_basis(MOLECULES["Ar2"], 2)["Ar"] if shell[0] < 2]
    mole, recipe = gto.M(atom="Ar", basis={"Ar": shells}, verbose=0), soft_recipe("Ar")
    grid = Grid(mole, 80, 50)
    state = kohn_sham(hamiltonian_of(mole, grid, "soft"), Repulsion(mole), grid, "pbe", 1e-5)
    atom = solve_all_electron(18, recipe.core + recipe.valence, "pbe")
    assert state.levels[0, :2] == pytest.approx([atom.levels[shell] for shell in recipe.valence], abs=2e-4)


def test_the_correlated_energies_are_pyscfs():
    water = MOLECULES["OH2"]
    mole = build_mole(water, 1.0, lean_basis(water, 2, soft=False))
    grid, repulsion = Grid(mole, 30, 50), Repulsion(mole)
    hamiltonian = replace(hamiltonian_of(mole, grid, "all"), frozen_of={"O": 1})
    state = hartree_fock(hamiltonian, repulsion, kohn_sham(hamiltonian, repulsion, grid, "lda", 0.1).occupied)
    exact = scf.RHF(mole).x2c().run()
    assert state.energy == pytest.approx(exact.e_tot, abs=2e-4)
    assert second_order(state, repulsion, 1) == pytest.approx(mp.MP2(exact, frozen=1).kernel()[0], abs=5e-4)
    own, theirs = (solve(hamiltonian, state, repulsion) for solve in (coupled_cluster, by_pyscf))
    assert own == pytest.approx(theirs, abs=3e-6)


def test_the_frozen_orbitals_are_each_atoms_own_deepest():
    """Fluorine's 1s, at -26 Ha, lies among potassium's 1s, 2s and 2p."""
    mole = build_mole(MOLECULES["KF"], 1.0, {"K": gto.load("3-21g", "K"), "F": gto.load("3-21g", "F")})
    grid, repulsion = Grid(mole, 40, 50), Repulsion(mole)
    hamiltonian = hamiltonian_of(mole, grid, "all")
    state = hartree_fock(hamiltonian, repulsion, kohn_sham(hamiltonian, repulsion, grid, "lda", 0.1).occupied)
    assert hamiltonian.frozen == 5
    assert state.levels[0, :6] == pytest.approx([-134, -14.5, -11.5, -11.5, -11.5, -26], rel=0.03)


def test_the_descriptors_are_the_energys_derivatives_by_the_potential():
    first, whole = term_both_ways(MOLECULES["H2"], 1.0, {"H": Shift(width("H"), height=1e-3, s=2e-3)})
    assert first > 1e-4
    assert whole == pytest.approx(first, rel=5e-3)


def test_an_interrupted_file_goes_on_where_it_stopped(tmp_path, monkeypatch):
    computed, path, stage = [], tmp_path / "energies.jsonl", records.Stage("mp2", 3)
    monkeypatch.setitem(records.STAGES, "mp2", lambda _, scale, __: computed.append(scale) or {"all": scale})
    for scale in (0.9, 1.0):
        records.Records(path).compute(MOLECULES["H2"], scale, stage)
    path.write_text(path.read_text()[:-9])
    resumed = records.Records(path)
    for scale in (0.9, 1.0):
        resumed.compute(MOLECULES["H2"], scale, stage)
    assert computed == [0.9, 1.0, 1.0]
    assert records.Records(path).get(MOLECULES["H2"], 1.0, stage)["all"] == 1.0


def test_the_fit_finds_planted_parameters_and_is_blind_to_the_molecule_left_out():
    random, elements = np.random.default_rng(0), ["C", "Si"]
    planted, designs = 0.01 * random.normal(size=(2, 5)), 30 * random.normal(size=(10, 2, 2, 5))
    samples = [Sample(x, np.tensordot(x, planted) + 0.003 * random.normal(size=2)) for x in designs]
    assert regress(samples, elements) == pytest.approx(planted, abs=5e-4)
    spoilt = [replace(samples[0], targets=samples[0].targets + 1), *samples[1:4]]
    before, after = leave_one_out(samples[:4], elements), leave_one_out(spoilt, elements)
    assert (before[0] == after[0]).all()
    assert np.abs(before[1] - after[1]).max() > 1e-3
