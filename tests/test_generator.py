"""The embedded potentials, against exact atoms and all-electron crystals."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from ase.data import atomic_numbers

from benchmarks.potentials.oxides import OXIDES, miss_percent
from pwafqmc import DFT, InputError
from pwafqmc.dft.atom import solve_atom
from pwafqmc.pseudo import embedded
from pwafqmc.pseudo.generator import assembly, projectors
from pwafqmc.pseudo.generator.atom import (
    SPEED_OF_LIGHT,
    eigenstates,
    hamiltonians,
    solve_all_electron,
    splines,
)
from pwafqmc.pseudo.library import load_pseudos
from pwafqmc.pseudo.table import ELEMENTS, accurate_recipe, soft_recipe


@pytest.mark.parametrize("number", [1, 30])
def test_a_one_electron_ion_has_its_exact_levels(number):
    """ZORA's follow from Dirac's E as 2c^2 E / (2c^2 + E). For s states it has no spin-orbit term."""
    r, n, c = splines().radii, np.arange(2, 4), SPEED_OF_LIGHT
    ion = hamiltonians(-number / r, 0 * r, 0 * r, np.inf)
    np.testing.assert_allclose(eigenstates(ion[1], number)[0][0], -(number**2) / 8, rtol=1e-6)
    if number > 1:
        dirac = c**2 / np.sqrt(1 + (number / c / (n - 1 + np.sqrt(1 - (number / c) ** 2))) ** 2) - c**2
        levels = eigenstates(hamiltonians(-number / r, 0 * r, 0 * r, c)[0], number)[0][1:3]
        np.testing.assert_allclose(levels, 2 * c**2 * dirac / (2 * c**2 + dirac), rtol=2e-5)


@pytest.mark.parametrize(("functional", "code"), [("lda", "lda,pz"), ("pbe", "pbe"), ("r2scan", "r2scan")])
def test_neon_matches_pyscf_in_a_large_gaussian_basis(functional, code):
    from pyscf import gto

    basis = gto.etbs([(0, 26, 0.06, 1.9), (1, 18, 0.05, 1.9)])
    solver = gto.M(atom="Ne", basis={"Ne": basis}, verbose=0).RKS(xc=code)
    solver.grids.atom_grid = (400, 26)
    solver.kernel()
    recipe = accurate_recipe("Ne", functional)
    atom = solve_all_electron(10, recipe.core + recipe.valence, functional, speed_of_light=np.inf)
    np.testing.assert_allclose(list(atom.levels.values()), solver.mo_energy[:3], atol=1e-4)


def test_the_table_is_whole():
    wanted = [e for e, number in atomic_numbers.items() if 1 <= number <= 57 or 72 <= number <= 83]
    assert list(ELEMENTS) == wanted and set(OXIDES) == set(wanted) - {"O"}
    for element in ELEMENTS:
        for recipe in (soft_recipe(element), accurate_recipe(element, "pbe")):
            assert sum(shell.electrons for shell in recipe.core) + recipe.electrons == atomic_numbers[element]


def bound_levels(pseudo):
    """The l of each shell that another solver, in sines, fills. A ghost would take its electrons."""
    atom = solve_atom(pseudo)
    return np.bincount(atom.momenta, atom.occupations, 4)


@pytest.mark.parametrize("element", ELEMENTS)
def test_every_soft_potential_is_soft_and_has_no_ghost(element):
    recipe = soft_recipe(element)
    pseudo, shells = embedded.embedded_potential(recipe), np.array(recipe.valence)
    assert pseudo.core_density is None and solve_atom(pseudo).cutoff_ry(1e-2) < 37
    # LDA and its smearing move up to an electron and a half between s and d.
    np.testing.assert_allclose(bound_levels(pseudo), np.bincount(shells[:, 1], shells[:, 2], 4), atol=1.5)


@pytest.mark.parametrize("element", ["H", "Li", "K", "Fe", "Ga", "Te", "I", "Cs", "La", "W", "Bi"])
def test_accurate_potentials_are_made_in_r2scan(element):
    pseudo = embedded.embedded_potential(accurate_recipe(element, "r2scan"))
    assert solve_atom(pseudo).cutoff_ry(1e-3) < pseudo.converged_cutoff_ry < 100


def test_a_ghost_is_found_and_lifted(monkeypatch):
    recipe = accurate_recipe("I", "pbe")
    assert embedded.embedded_potential(recipe).angular_momenta.count(0) == 3
    monkeypatch.setattr(projectors, "_LIFTED_LEVEL", -1e9)
    with pytest.raises(Exception, match="has a ghost at l = 0"):
        assembly.generate(recipe)


@pytest.mark.parametrize("element", ["Be", "Mg", "Ca"])
def test_insulating_oxides_match_all_electron_pbe(element):
    assert abs(miss_percent(element, kpts={"size": (5, 5, 5), "gamma": True})) < 0.2


def test_a_narrow_band_is_not_swollen_by_its_smearing():
    assert abs(miss_percent("He", kpts={"size": (6, 6, 6), "gamma": True}, smearing_ry=0.02)) > 2
    assert abs(miss_percent("He")) < 0.5


def test_the_cache_may_be_damaged_or_unwritable(tmp_path, monkeypatch):
    recipe, make = soft_recipe("H"), embedded.embedded_potential.__wrapped__
    monkeypatch.setattr(embedded, "cache_folder", lambda: tmp_path)
    first, path = make(recipe), next(tmp_path.glob("*/*"))
    written = path.stat().st_mtime_ns
    results = [make(recipe)]
    assert path.stat().st_mtime_ns == written
    for content in (path.read_bytes()[:2000], b"", b"text"):
        path.write_bytes(content)
        results.append(make(recipe))
    monkeypatch.setattr(embedded, "cache_folder", lambda: path / "below a file")
    for other in [*results, make(recipe)]:
        assert (other.digest, other.angular_momenta, other.valence) == (first.digest, (0,), 1)
        np.testing.assert_allclose(other.local, first.local, atol=1e-9)
    assert replace(recipe, radius=1.5).digest != recipe.digest


def test_names():
    assert load_pseudos(["Na"], {"Na": " Embedded:PBE"})["Na"].valence == 9
    assert load_pseudos(["Ce"], {}, "embedded:pbe")["Ce"].valence == 12
    for element, name in (("Na", "embedded:hard"), ("Ce", "embedded:soft")):
        with pytest.raises(InputError, match=f"no pseudopotential '{name}'"):
            load_pseudos([element], {element: name})


def test_dft_warns_of_a_cutoff_that_its_default_potentials_outgrow():
    with pytest.warns(RuntimeWarning, match="Si needs a cutoff of .* and has 12"):
        DFT(ecut_ry=12, kpts=(2, 2, 2), threads=1).get_potential_energy(bulk("Si"))
