"""The core correction of a metal, whose two sides must have the same Fermi surface."""

from contextlib import chdir

import pytest
from ase.build import bulk

from benchmarks.potentials.core_shear import shear_moduli
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.potentials import core_functional
from pwafqmc.method.resolve import resolve, shared_by
from pwafqmc.method.terms import FrozenCore
from pwafqmc.settings.schema import AFQMCSettings
from tests.projects import make_project, material_in


def scheme_of(atoms, probe=False, **settings):
    return resolve(Crystal.from_atoms(atoms), AFQMCSettings.checked({"magmoms": 0, **settings}), probe)


@pytest.mark.parametrize(
    ("symbols", "settings", "functional"),
    [
        (["Ti"], {}, "pbe"),
        (["Ti", "Al"], {}, "pbe"),
        (["Ti", "N"], {}, "r2scan"),
        (["Cu"], {}, "r2scan"),
        (["Ti"], {"defaults": 3}, "r2scan"),
        (["Ti"], {"core_xc": "r2scan"}, "r2scan"),
        (["Ti"], {"learnt_core": True}, "r2scan"),
    ],
)
def test_the_functional_follows_from_the_elements(symbols, settings, functional):
    assert core_functional(symbols, AFQMCSettings.checked(settings)) == functional


def test_the_default_correction_of_titanium_adds_little_to_its_shear_modulus():
    scheme = scheme_of(bulk("Ti"))
    core = scheme.term(FrozenCore)
    assert scheme.settings["core_xc"] == scheme.decided("core_xc") == "pbe" and not core.learnt
    crystal, correction = shear_moduli("Ti", core.functional)
    assert crystal > 40 and abs(correction) < 0.2 * crystal


def test_the_frames_of_a_metal_and_its_compound_share_a_functional():
    frames = [Crystal.from_atoms(atoms) for atoms in (bulk("Ti"), bulk("TiN", "rocksalt", a=4.24))]
    shared = shared_by(frames, AFQMCSettings.checked({}))
    assert core_functional(["Ti"], shared) == "r2scan"


@pytest.mark.parametrize(("element", "same"), [("Si", True), ("V", False)])
def test_naming_r2scan_makes_another_run_only_where_it_is_not_the_default(element, same, tmp_path):
    def run_id(**settings):
        with chdir(make_project(tmp_path, element, bulk(element), pseudos=None, **settings)):
            return material_in(tmp_path).run_id

    assert (run_id() == run_id(core_xc="r2scan")) == same


def test_a_metal_is_smeared_on_k_points_that_miss_its_fermi_surface():
    def smeared(defaults):
        scheme = scheme_of(bulk("Ca"), True, defaults=defaults, core_ecut_ry=40, core_kpts=[2, 2, 2])
        result = scheme.reference["core"].run(Geometries.single(Crystal.from_atoms(bulk("Ca"))))
        return result.accurate.smeared, result.walked.smeared

    assert (smeared(3), smeared(4)) == ((False, False), (True, True))
