"""What kind of crystal rough DFT takes each for, against the textbook."""

import json
from dataclasses import replace

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.symmetry import find_space_group
from pwafqmc.method.electrons import find_order
from pwafqmc.method.resolve import resolve
from pwafqmc.probes import memory, rough
from pwafqmc.probes.orders import collinear_orders
from pwafqmc.pseudo.library import load_pseudos
from pwafqmc.report.choices import chosen_settings
from pwafqmc.runs.material import Material
from pwafqmc.runs.relaxation import set_up
from pwafqmc.settings.schema import AFQMCSettings, RelaxSettings
from tests.test_schemes import surface

GRAPHITE = Atoms(
    "C4",
    cell=[2.464, 2.464, 6.711, 90, 90, 120],
    scaled_positions=[[0, 0, 0.25], [0, 0, 0.75], [1 / 3, 2 / 3, 0.25], [2 / 3, 1 / 3, 0.75]],
    pbc=True,
)


def scheme_of(atoms, **settings):
    crystal = replace(Crystal.from_atoms(atoms), moments=None)
    return resolve(crystal, AFQMCSettings.checked({"core_correction": False, **settings}))


@pytest.mark.parametrize(
    ("atoms", "kind"),
    [(bulk("Be"), "metal"), (GRAPHITE, "semimetal"), (bulk("Bi"), "semimetal"), (bulk("Si"), None)],
)
def test_small_fermi_surfaces_are_found(atoms, kind):
    scheme = scheme_of(atoms, magmoms=0)
    assert next((name for name in ("semimetal", "metal") if scheme.decided(name)), None) == kind
    assert bool(scheme.settings["twists"]) == bool(kind)
    assert bool(scheme.decided("extrapolate_cell")) == (kind != "metal")


def test_a_gap_that_the_dense_lda_closes_gets_twists():
    """Germanium's does when it is stretched. One twist would end in a warning."""
    smeared = []
    for edge in (5.5, 5.8):
        scheme = scheme_of(atoms := bulk("Ge", a=edge), magmoms=0)
        smeared.append(scheme.calculations["lda"].run(Geometries.single(Crystal.from_atoms(atoms))).smeared)
        assert bool(scheme.settings["twists"]) == smeared[-1]
    assert smeared == [False, True]


def test_the_core_keeps_titanium_from_being_a_magnet():
    scheme = scheme_of(bulk("Ti"))
    assert not scheme.main.magnetism and any("would prefer moments" in text for text in scheme.warnings)


@pytest.mark.parametrize(
    ("lattice", "groups"), [("sc", [123, 123, 221, 225]), ("bcc", [65, 221, 229]), ("fcc", [123, 166, 225])]
)
def test_the_orders_of_cubic_lattices_are_the_known_ones(lattice, groups):
    """Besides the parallel one: types A, C and G; those of Cr and of (110) planes; types I and II."""
    crystal = Crystal.from_atoms(bulk("Mn", lattice, a=3))
    kinds = collinear_orders(crystal, np.ones(1), doubles=True)
    assert sorted(find_space_group(alike[0].crystal).number for alike in kinds) == groups


def test_nickel_oxide_is_an_antiferromagnet_of_type_two():
    search = find_order(Crystal.from_atoms(bulk("NiO", "rocksalt", a=4.17)), AFQMCSettings.checked({}), None)
    assert find_space_group(replace(search.chosen.start.crystal, moments=search.moments)).symbol == "R-3m"
    assert search.moments.sum() == 0 and 0.7 < search.moments.max() < 2


def hydrogen(folder, **settings):
    """A half-filled band on a simple cubic lattice has Neel's order. The cell is skewed."""
    atoms = Atoms("H", cell=2.6 * np.array([[1, 0, 0], [2, 1, 0], [0, 1, 1]]), pbc=True)
    ase.io.write(path := folder / "H.vasp", atoms)
    return Material("H", path, RelaxSettings.checked({"quality": "quick", "trial_u_ev": 0, **settings}))


def test_a_relaxation_is_set_up_in_the_doubled_cell(tmp_path):
    first = set_up(material := hydrogen(tmp_path))
    moments, cell = first.crystal.moments, first.scheme.decided("magnetic_cell")
    assert find_space_group(first.crystal).symbol == "Fm-3m" and moments[0] == -moments[1]
    np.testing.assert_allclose(first.crystal.in_basis(first.basis).cell, cell @ material.crystal.cell)
    energies = [row["energy_mev"] for row in first.scheme.decided("magnetic_orders")]
    assert len(energies) == 4 and energies[0] == 0 < energies[1]
    pasted = RelaxSettings.checked(json.loads(json.dumps(chosen_settings(first, material.settings))))
    second = set_up(again := Material("H", material.path, pasted))
    assert surface(second.scheme, second.crystal) == surface(first.scheme, first.crystal)
    later = resolve(second.crystal, again.reduced[1], probe=False, earlier=second.scheme)
    assert later.main.copies == first.scheme.main.copies


@pytest.mark.parametrize("settings", [{"supercell": [1, 1, 3]}, {"hold": "a"}, {"dense_kpts": [4, 4, 4]}])
def test_a_setting_keeps_the_cell_that_it_refers_to(settings, tmp_path):
    setup = set_up(hydrogen(tmp_path, **settings))
    assert len(setup.crystal) == 1 and "magnetic_cell" in {each.name for each in setup.scheme.decisions}


def test_a_probe_is_run_once_for_each_question(tmp_path, monkeypatch):
    runs, solve = [], rough.ground_state
    monkeypatch.setattr(memory, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(rough, "ground_state", lambda *given, **more: runs.append(1) or solve(*given, **more))

    def energy(edge=5.43, family="gth"):
        crystal = Crystal.from_atoms(bulk("Si", a=edge))
        return rough.Probe(crystal, load_pseudos(["Si"], {}, family), [0.25] * 3, 4).finding(None).energy

    first = energy()
    assert energy() == first and len(runs) == 1
    next(tmp_path.glob("*/*.json")).write_text("{")
    assert energy() == pytest.approx(first) and len(runs) == 2
    assert len({first, energy(5.4), energy(family="embedded:soft")}) == 3
