"""Spin in DFT and in the walk. `magnetic.json` has exact diagonalisation and PySCF's UCCSD(T)."""

import json
from dataclasses import replace

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from pwafqmc import AFQMC, DFT, InputError, read_structure
from pwafqmc.afqmc.spins import SpinCounter
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.kpoints import (
    KPointSet,
    expand_kpoints,
    grid_with_spacing,
    reduce_kpoints,
    symmetric_grid,
)
from pwafqmc.crystal.symmetry import SpaceGroup, find_space_group, symmetriser
from pwafqmc.dft.scf import ground_state
from pwafqmc.dft.states import Discretisation
from pwafqmc.method.electrons import MAGNETIC as MAGNETIC_MOMENT
from pwafqmc.method.resolve import resolve
from pwafqmc.method.targets import Targets
from pwafqmc.pseudo.library import load_pseudos
from pwafqmc.runs.pooling import error_of_mean
from pwafqmc.settings.schema import AFQMCSettings
from tests.cases import DATA, DFT_CASES, REPOSITORY, crystal_of, vector_of, walk
from tests.projects import make_project, relax_in_process, snakemake, summary

SPIN_DFT, MAGNETIC = (json.loads((DATA / name).read_text()) for name in ("spin_dft.json", "magnetic.json"))
TWIST = KPointSet.single(np.array([0.23, 0.11, 0.37]))


def atoms_of(case):
    return replace(crystal_of(case), moments=np.array(case["magmoms"], dtype=float)).to_atoms()


def raw(case, **changes):
    return {
        "ecut_ry": case["ecut"],
        "twist": case["twist"],
        "pseudos": case["pseudos"],
        "raw": True,
        **changes,
    }


@pytest.mark.parametrize("name", SPIN_DFT)
def test_dft_matches_abinit(name):
    case, atoms = SPIN_DFT[name], atoms_of(SPIN_DFT[name])
    settings = {"xc": case["xc"], "pseudos": case["pseudos"], "total_magmom": case.get("total_magmom")}
    atoms.calc = DFT(ecut_ry=case["ecut"], kpts={"size": case["kpts"], "gamma": True}, threads=1, **settings)
    assert atoms.get_magnetic_moment() == pytest.approx(case["magmom"], abs=1e-3)
    assert (atoms.get_magnetic_moments() * case["magmoms"]).max() > 0.5
    result = vector_of(atoms.calc.results)
    assert result[0] == pytest.approx(case["energy"], abs=1e-4)
    np.testing.assert_allclose(result[1:-6], np.ravel(case["forces"]), atol=5e-5)
    np.testing.assert_allclose(result[-6:], case["stress_voigt"], atol=1e-6)


@pytest.mark.parametrize(
    ("functional", "family", "total"),
    [
        ("kzk", "gth", 2),
        ("lda", "embedded:soft", None),
        ("pbesol", "embedded:soft", 1.4),
        ("r2scan", "gth", 2),
        ("r2scan", "embedded:r2scan", 2),
    ],
)
def test_forces_and_stress_are_derivatives_of_the_energy(functional, family, total):
    crystal = Crystal.from_atoms(atoms_of(MAGNETIC["ph_triplet"]))
    if accurate := family == "embedded:r2scan":
        # Hydrogen's accurate potential would need 76 Ry.
        crystal = replace(crystal_of(DFT_CASES["si2_gth"]), symbols=("Al", "P"), moments=np.ones(2))
    pseudos = load_pseudos(crystal.symbols, {}, family)
    waves = replace(Discretisation.within_cutoff(crystal, 20 if accurate else 10, TWIST), total_moment=total)
    state = ground_state(crystal, pseudos, waves, functional)
    direction = 1e-4 * np.random.default_rng(1).normal(size=12)
    direction[3:6] = -direction[:3]
    ahead, behind = (
        ground_state(crystal.deformed(s * direction), pseudos, waves, functional, state.warm_start)
        for s in (1, -1)
    )
    slope = state.derivatives.vector[1:] * np.repeat([-1, crystal.volume], 6) @ direction
    assert (ahead.derivatives.energy - behind.derivatives.energy) / 2 == pytest.approx(
        slope, rel=2e-3, abs=2e-9
    )
    assert total is None or state.moments.sum() == pytest.approx(total)


@pytest.mark.parametrize("xc", ["lda", "kzk", "pbe", "r2scan"])
def test_a_moment_that_dies_leaves_the_unpolarised_result(xc):
    atoms, results = bulk("Si"), []
    atoms.rattle(0.05, seed=1)
    for magmoms in (None, [0.5, 0.3]):
        atoms.calc = DFT(xc=xc, ecut_ry=8, pseudos="gth", kpts=TWIST.points, magmoms=magmoms, threads=1)
        assert np.abs(atoms.get_magnetic_moments()).max() < 1e-3
        results.append(vector_of(atoms.calc.results))
    np.testing.assert_allclose(*results, atol=2e-6)


def test_u_opens_the_gap_and_raises_the_moments():
    crystal = Crystal.from_atoms(atoms_of(MAGNETIC["h2_stretched"]))
    waves, pseudos = (
        replace(Discretisation.within_cutoff(crystal, 9, TWIST), total_moment=0),
        load_pseudos(["H"], {}),
    )
    plain, with_u = (ground_state(crystal, pseudos, replace(waves, hubbard=u)) for u in (0, 0.2))
    assert 0.1 < plain.band_overlap - with_u.band_overlap < 0.3
    assert with_u.moments[0] > plain.moments[0] + 0.02 and with_u.moments.sum() == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("name", MAGNETIC)
def test_the_walk_matches_the_reference(name):
    case, atoms = MAGNETIC[name], atoms_of(MAGNETIC[name])
    atoms.calc = AFQMC(**raw(case, seed=1, threads=1, walkers=32))
    assert atoms.get_magnetic_moment() == pytest.approx(sum(case["magmoms"]), abs=1e-4)
    reference = case.get("exact") or case["ccsd_t"]
    force = np.array(reference["force_on_second_atom"])
    misses = vector_of(atoms.calc.results) - np.concatenate(
        [[reference["energy"]], -force, force, reference["stress_voigt"]]
    )
    limits, errors = (
        np.array([2e-3 if "exact" in case else 5e-3, *[1.5e-3] * 6, *[3e-5] * 6]),
        vector_of(atoms.calc.results, "_error"),
    )
    assert (np.abs(misses) < limits + 2 * errors).all()
    assert 0 < atoms.calc.results["magmoms_error"].max() < 0.1 and atoms.get_magnetic_moments()[0] > 0.5


def test_a_raw_runs_moments_must_count_its_electrons():
    case = MAGNETIC["h2_triplet"]
    for magmoms in ([1, 0], [0.7, 0.7], [2, 2]):
        with pytest.raises(InputError, match="moments sum to"):
            AFQMC(**raw(case, magmoms=magmoms)).get_forces(atoms_of(case))


def model_of(atoms, **settings):
    given = {"core_correction": False, "drop_core_correction": True, **settings}
    return resolve(Crystal.from_atoms(atoms).with_moments(given.get("magmoms")), AFQMCSettings.checked(given))


def test_a_broken_symmetry_is_used_where_its_order_is_plain():
    case = MAGNETIC["h2_stretched"]
    stretched = crystal_of(case).to_atoms()
    order = model_of(stretched, **raw(case)).main.magnetism
    assert (
        order.found and order.total == 0 and order.moments[0] == -order.moments[1] > 0.3 and order.hubbard_ev
    )
    assert not model_of(stretched, **raw(case, magmoms=0)).main.magnetism
    assert not model_of(stretched, **raw(case, defaults=1)).main.magnetism
    iron = bulk("Fe")
    iron.set_initial_magnetic_moments(None)
    model = model_of(iron)
    assert (
        model.main.magnetism.found
        and model.main.magnetism.total
        == pytest.approx(2.2, abs=0.1)  # measured, and LSDA's with all electrons
        and 2 < model.main.unpaired / model.main.copies < 2.4
        and not model.main.magnetism.hubbard_ev
    )
    assert len(model.main.twists) > 1 and "breaks spin symmetry" in model.describe_order()
    # Left free, the soft potential takes 2.7.
    dense = replace(model.calculations["lda"], ecut_ry=24, points=TWIST.points)
    moments = dense.run(Geometries.single(Crystal.from_atoms(iron))).moments
    assert moments.sum() == pytest.approx(model.main.magnetism.total, abs=0.01)


def test_an_oxide_without_its_order_gets_a_warning():
    model = model_of(bulk("MnO", "rocksalt", a=4.44), ecut_ry=24, defaults=2)
    assert not model.main.magnetism and any(
        "`magmoms`" in text and "breaks spin" in text for text in model.warnings
    )


def test_an_antiferromagnet_through_the_workflow(tmp_path):
    atoms = Atoms(
        "H2", scaled_positions=[[0, 0, 0], [0.5, 0.5, 0.5]], cell=[3.4] * 3, magmoms=[1, -1], pbc=True
    )
    settings = {
        "twist": [0.25] * 3,
        "ecut_ry": 5,
        "dense_ecut_ry": 8,
        "max_steps": 1,
        "relax": "atoms",
        "symmetry": False,
    }
    next(make_project(tmp_path, **settings).glob("structures/*")).unlink()
    ase.io.write(tmp_path / "structures/H.extxyz", atoms)
    order = relax_in_process(tmp_path)["magnetism"]
    assert (
        order["magmoms"][0] == pytest.approx(-order["magmoms"][1], abs=1e-4)
        and 0.5 < order["magmoms"][0] < 1.05
    )
    assert "The largest moment is" in snakemake(tmp_path, "trial")
    assert (
        "Moments (" in (tmp_path / "results/H/report.html").read_text()
        and summary(tmp_path, "H")["formula"] == "H2"
    )


def hydrogen(positions, cell, moments):
    return Crystal.from_atoms(
        Atoms(f"H{len(moments)}", cell=cell, scaled_positions=positions, magmoms=moments, pbc=True)
    )


SKEWED = np.array([[3.1, 0.2, 0.1], [-0.3, 2.9, 0.2], [0.2, 0.1, 4.6]])
ANTIFERROMAGNETS = {
    "translation": hydrogen([[0, 0, 0], [0, 0, 0.5]], SKEWED, [1, -1]),
    "inversion": hydrogen([[0, 0, 0], [0.2, 0.1, 0.45]], SKEWED, [1, -1]),
    "screw": hydrogen([[0.1, 0.2, 0], [-0.1, -0.2, 0.5]], np.diag([3.0, 3.3, 4.4]), [1, -1]),
    "metal": hydrogen([[0, 0, 0], [0.2, 0.1, 0.45]], SKEWED * [[0.5], [0.55], [1]], [1, -1]),
}


@pytest.mark.parametrize(
    ("name", "functional"),
    [("translation", "lda"), ("inversion", "r2scan"), ("screw", "pbe"), ("metal", "lda")],
)
def test_one_spin_of_an_antiferromagnet_gives_what_both_do(name, functional):
    crystal = ANTIFERROMAGNETS[name]
    pseudos, points = load_pseudos(["H"], {}, "gth"), expand_kpoints([3, 2, 2], crystal)
    one, both = (
        ground_state(
            crystal,
            pseudos,
            Discretisation.within_cutoff(crystal, 12, reduce_kpoints(points, group)),
            functional,
        )
        for group in (find_space_group(crystal), SpaceGroup.trivial())
    )
    assert 2 * len(one.levels) <= len(both.levels) and one.smeared == both.smeared == (name == "metal")
    assert name == "metal" or both.moments[0] > MAGNETIC_MOMENT
    # The grid of exchange and correlation lacks these symmetries.
    np.testing.assert_allclose(one.derivatives.vector, both.derivatives.vector, atol=2e-5)
    np.testing.assert_allclose(one.moments, both.moments, atol=2e-3)


def test_reversing_all_moments_is_a_symmetry():
    """In MnO it is all that keeps oxygen midway between the two kinds of plane."""
    crystal = Crystal.from_atoms(read_structure(REPOSITORY / "examples/manganese_oxide/structures/MnO.mcif"))
    uneven = replace(crystal, moments=np.where(crystal.moments < 0, 0.9, 1) * crystal.moments)
    directions = [np.trace(symmetriser(c, find_space_group(c))) for c in (crystal, uneven)]
    assert len(crystal) == 4 and directions == pytest.approx([2, 3])


def test_the_dense_grid_keeps_the_symmetry_of_a_centred_lattice():
    crystal = Crystal.from_atoms(read_structure(REPOSITORY / "examples/manganese_oxide/structures/MnO.mcif"))
    plain, chosen = (
        expand_kpoints(grid(crystal, 0.14), crystal) for grid in (grid_with_spacing, symmetric_grid)
    )
    few, many = (reduce_kpoints(points, find_space_group(crystal)) for points in (chosen, plain))
    assert (
        len(chosen) > len(plain) and 2 * len(few.points) < len(many.points) and len(few.group.rotations) == 12
    )


def test_the_spins_of_opposed_shells_are_kept_from_merging(monkeypatch):
    """Against PySCF's UCCSD(T), from `python -m benchmarks.walk.magnets opposed`."""
    cell, sites = 4.8 * np.diag([0.95, 1, 1.05]), [[0, 0, 0], [0.5, 0.45, 0.48]]
    crystal = Crystal.from_atoms(Atoms("P2", cell=cell, scaled_positions=sites, magmoms=[3, -3], pbc=True))
    settings = {"ecut_ry": 3.3, "twist": [0.5] * 3, "pseudos": "gth", "raw": True, "walkers": 64}
    model = resolve(crystal, AFQMCSettings.checked(settings)).main.for_energy()

    def miss():
        return abs(walk(crystal, model, Targets(None, None, windows=300)).mean[0] - (-12.4409))

    assert miss() < 5e-3
    monkeypatch.setattr(SpinCounter, "has_opposed_shells", False)
    assert miss() > 5e-3


def test_the_moments_error_allows_for_steps_too_short_to_know_their_own():
    values = np.random.default_rng(1).normal(size=(8, 2000))
    errors = error_of_mean(values, np.full_like(values, 0.3))
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.mean(axis=0).std(), rel=0.06)
    assert error_of_mean(values[:1], np.full((1, 2000), 0.3)) == pytest.approx(0.3)
