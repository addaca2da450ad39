"""The default cells, cutoffs and twists, their extrapolation, and the error budget."""

import itertools
import math
from contextlib import chdir
from types import SimpleNamespace

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.spacegroup import crystal as ase_crystal

from benchmarks.size.cell_shape import CELLS
from benchmarks.size.cutoff_shape import stretched
from benchmarks.size.levels import kzk_of
from pwafqmc import DFT, read_structure
from pwafqmc.afqmc.weights import Health
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.supercells import supercell_of_width
from pwafqmc.crystal.symmetry import find_space_group, symmetriser
from pwafqmc.method import cost
from pwafqmc.method.calculations import DFTResult, KZKResult
from pwafqmc.method.effort import shares
from pwafqmc.method.evaluation import combine, evidence_of
from pwafqmc.method.noise import sample_variances
from pwafqmc.method.resolve import resolve
from pwafqmc.method.terms import CutoffLimit
from pwafqmc.method.terms.cell_limit import shear_of_shape
from pwafqmc.method.terms.cutoff_limit import to_the_limit
from pwafqmc.method.walking import slope_deformations
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.pipeline.publishing import describe_lengths
from pwafqmc.pseudo.learnt import bond_miss
from pwafqmc.report.relaxed_cif import relaxed_cif, with_uncertainty
from pwafqmc.runs.outcome import Outcome
from pwafqmc.runs.records import Run
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.support.units import STRESS_IN_GPA
from tests.golden import RUTILE, WURTZITE
from tests.projects import WITH_CORE, make_project, material_in, relax_in_process
from tests.spellings import random_crystal


def scheme_of(atoms, **settings):
    return resolve(
        Crystal.from_atoms(atoms),
        RelaxSettings.checked(
            {"base": "kzk", "core_correction": False, "drop_core_correction": True, **settings}
        ),
    )


def levels(scheme):
    return [(level.copies, level.ecut_ry, len(level.twists)) for level in scheme.levels]


@pytest.mark.parametrize(
    ("atoms", "settings", "expected"),
    [
        (bulk("Si"), {}, [(4, 11, 1), (1, 11, 1), (1, 22, 1)]),
        (bulk("Ge"), {"ecut_ry": 8, "defaults": 2}, [(4, 8, 1), (1, 8, 1)]),
        (bulk("Ge"), {"ecut_ry": 8}, [(4, 8, 1), (1, 8, 1), (1, 16, 1)]),
        (bulk("Si"), {"supercell": 1}, [(1, 11, 1), (1, 22, 1)]),
        (bulk("Si"), {"twist": [0.5, 0.5, 0.5]}, [(1, 11, 1)]),
        (bulk("Si"), {"raw": True}, [(1, 11, 1)]),
        (bulk("Si"), {"defaults": 1}, [(1, 12, 1)]),
        (bulk("Si"), {"quality": "accurate", "extrapolate_cutoff": False}, [(8, 11, 1), (1, 11, 1)]),
        (bulk("Al"), {}, [(8, 9, 8), (2, 9, 8), (2, 18, 8)]),
        (bulk("Al"), {"quality": "quick"}, [(2, 6, 4)]),
        (bulk("Mg"), {"ecut_ry": 6, "supercell": 1}, [(1, 6, 8), (1, 12, 8)]),
    ],
)
def test_what_is_walked(atoms, settings, expected):
    scheme = scheme_of(atoms, **settings)
    assert levels(scheme) == expected and not scheme.main.electrons % 2
    assert scheme.walk_weights(Crystal.from_atoms(atoms))[:, 0, 0].sum() == pytest.approx(1)


@pytest.mark.parametrize("seed", range(3))
def test_no_smaller_supercell_is_as_wide(seed):
    crystal = Crystal.from_atoms(random_crystal(np.random.default_rng(seed)))
    steps = np.array([n for n in itertools.product(range(-3, 4), repeat=3) if any(n)])

    def width(matrix):
        return np.linalg.norm(steps @ matrix @ crystal.cell, axis=1).min()

    chosen = supercell_of_width(crystal, 12.0)
    others = np.random.default_rng(seed).integers(-1, 2, (3000, 3, 3))
    smaller = [m for m in others if 0.5 < abs(np.linalg.det(m)) < abs(np.linalg.det(chosen)) - 0.5]
    assert max(map(width, smaller)) < 12 <= width(chosen)


@pytest.mark.parametrize("settings", [{}, {"twists": [2, 2, 1]}, {"supercell": 2, "extrapolate_cell": True}])
def test_errors_of_the_assumed_form_vanish(settings):
    scheme, rng = scheme_of(bulk("Si"), **settings), np.random.default_rng(1)
    limit, by_cell, by_cutoff, lda = rng.normal(size=(4, 13))
    crystal, falloff = Crystal.from_atoms(bulk("Si")), scheme.term(CutoffLimit).density_falloff
    by_cutoff[-6:-3] += (1 - falloff) * by_cutoff[0] / crystal.volume - by_cutoff[-6:-3].mean()
    results = {"lda": DFTResult(lda, False, None, 0.0)}
    for walk in scheme.walks:
        own = DFTResult(rng.normal(size=13), False, None, 0.0)
        mean = own.vector + limit + by_cell / walk.level.copies + by_cutoff * 50 / walk.level.ecut_ry**1.5
        rest = {"independent_blocks": 9, "seconds": 0, "core_seconds": 0, "warnings": (), "trial_gap": 1}
        results[walk.name] = SimpleNamespace(mean=mean, covariance=np.eye(13), health=Health(), **rest)
        results[walk.kzk] = KZKResult(own, DFTResult(rng.normal(size=13), False, None, 0.0))
    result = combine(crystal, scheme, results)
    np.testing.assert_allclose(result.corrected, lda + limit)
    # Each walk's variance is one, so the result's is the sum of its squared responses to single entries.
    responses = []
    for walk, unit in itertools.product(scheme.walks, np.eye(13)):
        moved = SimpleNamespace(**vars(results[walk.name]) | {"mean": results[walk.name].mean + unit})
        responses.append(combine(crystal, scheme, results | {walk.name: moved}).corrected - result.corrected)
    np.testing.assert_allclose(result.covariance, np.transpose(responses) @ responses, atol=1e-9)


@pytest.mark.parametrize("falloff", [0.0, 0.4, 1.0])
def test_the_pressure_follows_both_terms_of_the_cutoffs_error(falloff):
    crystal = Crystal.from_atoms(random_crystal(np.random.default_rng(3)))

    def missed(waves):
        def energy(strain):
            volume = crystal.deformed(np.append(np.zeros(3 * len(crystal)), strain)).volume
            return (-0.7 * volume / waves + 3 * (volume / waves) ** (5 / 3)) / volume**falloff

        stress = [(energy(step) - energy(-step)) / 2e-5 / crystal.volume for step in 1e-5 * np.eye(6)]
        return np.concatenate([[energy(np.zeros(6))], np.zeros(3 * len(crystal)), stress])

    low, high, factor = missed(300), missed(300 * 2**1.5), 1 / (1 - 2**-1.5)
    curved, straight = (
        low + to_the_limit(factor, given, crystal) @ (high - low) for given in (falloff, None)
    )
    assert np.abs(curved[1:]).max() < 1e-7 * np.abs(straight[1:]).max()


def test_ions_keep_their_density_as_a_crystal_grows_and_a_metal_does_not():
    salt, metal = (
        scheme_of(atoms).term(CutoffLimit).density_falloff
        for atoms in (bulk("NaCl", "rocksalt", 5.6), bulk("Al"))
    )
    # Self-consistent LDA densities give 0.07 and 1.02.
    assert (salt, metal) == pytest.approx((0.07, 1.02), abs=0.12)


def test_no_other_sharing_of_the_time_errs_less():
    crystal, scheme = Crystal.from_atoms(bulk("Si")), scheme_of(bulk("Si"))
    seconds = np.array([sum(cost.window_seconds(crystal, level)) for level in scheme.levels])
    noise = [sample_variances(crystal, level)[1] for level in scheme.levels]
    variances = scheme.walk_weights(crystal)[:, 0, 0] ** 2 * noise
    times, windows = np.array([(share.time, share.windows) for share in shares(crystal, scheme)]).T
    assert windows * seconds / (windows @ seconds) == pytest.approx(times)
    others = np.random.default_rng(1).dirichlet(np.ones(3), 200)
    assert (variances * seconds / times).sum() < (variances * seconds / others).sum(axis=1).min()


def test_a_run_has_a_budget_and_the_three_functionals(tmp_path):
    settings = {
        **WITH_CORE,
        "twist": None,
        "supercell": [2, 1, 1],
        "extrapolate_cell": True,
        "extrapolate_cutoff": True,
    }
    result = relax_in_process(make_project(tmp_path, **settings, ecut_ry=5, walkers=8, stress_error_gpa=6))
    a, parts = result["conventional_lattice"]["a"], result["error_budget"]["parts"]
    sizes = {name: part["conventional_lattice"]["a"] for name, part in parts.items()}
    assert set(sizes) == {"core", "cutoff", "cell", "estimator"} and min(sizes.values()) > 0
    assert a["systematic_error"] == pytest.approx(math.hypot(*sizes.values()))
    assert result["error_budget"]["largest"] == max(sizes, key=sizes.get)
    # The miss on molecules takes the place of the functionals' spread.
    strain = math.hypot(0.001, bond_miss("Si", False, True))
    assert sizes["core"] == pytest.approx(strain * a["value"], rel=0.1)
    assert sizes["core"] < result["core_correction"]["uncertainty"]["a"]
    assert (
        result["conventional_lattice"]["alpha"]["systematic_error"]
        == 0
        == max(result["positions"][1]["systematic_error"])
    )
    total = with_uncertainty(a["value"], math.hypot(a["error"], a["systematic_error"]))
    assert f"_cell_length_a {total}" in (tmp_path / "results/Si/relaxed.cif").read_text()
    assert "Error budget" in (page := (tmp_path / "results/Si/report.html").read_text()) and "r2SCAN" in page
    assert list(result["dft"]) == ["lda", "pbe", "r2scan"]
    # On these few k-points PBE's pressure vanishes there, but for LDA's difference from the dense ones.
    atoms = bulk("Si", a=result["dft"]["pbe"]["conventional_lattice"]["a"])
    assert abs(DFT(xc="pbe", ecut_ry=20, kpts=[2, 2, 2]).get_stress(atoms)[:3].mean()) * 160.2 < 0.3


@pytest.mark.parametrize(
    "atoms",
    [
        ase_crystal(
            ["Ti", "O"], [(0, 0, 0), (0.305, 0.305, 0)], spacegroup=136, cellpar=[4.6, 4.6, 2.96, 90, 90, 90]
        ),
        ase_crystal(["Ni"], [(0.1667, 0.3334, 0.25)], spacegroup=194, cellpar=[5.2, 5.2, 4.2, 90, 90, 120]),
        ase_crystal(
            ["Al", "O"],
            [(0, 0, 0.352), (0.306, 0, 0.25)],
            spacegroup=167,
            cellpar=[4.76, 4.76, 13, 90, 90, 120],
            primitive_cell=True,
        ),
        bulk("AlN", "wurtzite", a=3.11, c=4.98, u=0.382),
        random_crystal(np.random.default_rng(1), False, False),
    ],
)
def test_a_cif_with_uncertainties_reads_back(atoms, tmp_path):
    crystal = Crystal.from_atoms(atoms)
    coordinates = Coordinates.allowed(
        crystal, symmetriser(crystal, group := find_space_group(crystal)), "all"
    )
    position = np.full(len(coordinates), 0.0123)
    outcome = Outcome(coordinates, position, 1e-5 * np.eye(len(position)))
    (path := tmp_path / "relaxed.cif").write_text(text := relaxed_cif(outcome))
    assert "(" in text.partition("_atom_site_occupancy")[2]
    for found in (read_structure(path), ase.io.read(path)):
        assert find_space_group(Crystal.from_atoms(found), 1e-3).number == group.number
        assert found.get_volume() / len(found) == pytest.approx(
            outcome.crystal.to_atoms().get_volume() / len(atoms), rel=2e-4
        )


def test_standard_uncertainties():
    cases = (5.42134, 0.0092), (5.42134, 0.00997), (90, 0), (108.3, 12)
    assert [with_uncertainty(*case, 2) for case in cases] == ["5.4213(92)", "5.421(10)", "90.00", "108(12)"]


@pytest.mark.parametrize(
    ("atoms", "start"),
    [
        (bulk("AlN", "wurtzite", a=3.11, c=4.98, u=0.382), None),
        (bulk("AlN", "wurtzite", a=3.11, c=4.98, u=0.382), [0.05, 0, 0, 0, 0, 0]),
        (bulk("AlP", "zincblende", a=5.45), None),
    ],
)
def test_twists_do_not_shear_a_crystal_whose_symmetry_is_not_kept(atoms, start):
    """KZK stands in for the walk. The second case starts in a subgroup, which is kept."""
    crystal, given = (
        Crystal.from_atoms(atoms),
        {"ecut_ry": 7, "core_correction": False, "extrapolate_cutoff": False},
    )
    given["base"] = "kzk"
    settings = RelaxSettings.checked(given | {"symmetry": bool(start), "extrapolate_cell": True})
    first = crystal.deformed(np.append(np.zeros(3 * len(crystal)), start)) if start else crystal
    single = resolve(first, settings.model_copy(update={"twist_images": False}), probe=False)
    balanced, projector = (
        resolve(crystal, settings, earlier=single),
        symmetriser(crystal, find_space_group(crystal)),
    )

    def shear(scheme, role):
        walks, geometries = scheme.walks_of(role), Geometries.single(crystal)
        vector = sum(walk.twist_weight * kzk_of(geometries, walk.level, walk.twist)[1:] for walk in walks)
        return np.abs(vector - projector @ vector)[-6:].max() * STRESS_IN_GPA

    assert (
        shear(single, "primitive") > 0.5
        and max(shear(balanced, role) for role in ("primitive", "main")) < 0.02
    )
    assert not balanced.samples_twists
    settings = RelaxSettings.checked(given)
    assert len(resolve(crystal, settings, earlier=resolve(crystal, settings, probe=False)).walks) == 2


def relaxing_settings(**settings):
    return RelaxSettings.checked(
        {"base": "kzk", "core_correction": False, **settings}
    ).with_default_tolerance()


def relaxing(atoms, **settings):
    return resolve(Crystal.from_atoms(atoms), relaxing_settings(**settings), probe=False)


def test_a_relaxation_extrapolates_only_the_pressure():
    one_twist = {"symmetry": False, "twist_images": False}
    crystal, scheme = Crystal.from_atoms(WURTZITE), relaxing(WURTZITE, **one_twist)
    main, *others = scheme.walk_weights(crystal)
    np.testing.assert_allclose(main + sum(others), np.eye(19), atol=1e-12)
    whole = relaxing(WURTZITE, **one_twist, extrapolate_cutoff=True, extrapolate_cell=True)
    vector = np.random.default_rng(0).normal(size=19)
    for weight, level, in_full in zip(
        others, scheme.levels[1:], whole.walk_weights(crystal)[1:] @ vector, strict=True
    ):
        expected = np.concatenate([in_full[:1], np.zeros(12), np.full(3, in_full[-6:-3].mean()), np.zeros(3)])
        np.testing.assert_allclose(weight @ vector, expected, atol=1e-12)
        # The level measures all that is used of it, and with one shadow.
        np.testing.assert_allclose(weight @ level.reduction(crystal), weight, atol=1e-12)
        assert level.plan.estimator == "slopes" and len(slope_deformations(crystal, level)) == 1
    suited = resolve(crystal, relaxing_settings(symmetry=False), earlier=scheme)
    assert [len(level.twists) > 1 for level in suited.levels] == [True, False, False]


@pytest.mark.parametrize(
    ("atoms", "settings", "estimator"),
    [
        (WURTZITE, {}, "slopes"),
        (RUTILE, {}, "backprop"),
        (RUTILE, {"estimator": "slopes"}, "slopes"),
        (bulk("Nb"), {}, "backprop"),
        (bulk("Nb"), {"defaults": 3}, "slopes"),
    ],
)
def test_a_nearly_empty_d_shell_is_back_propagated(atoms, settings, estimator):
    assert {level.plan.estimator for level in relaxing(atoms, **settings).levels} == {estimator}


@pytest.mark.parametrize(
    ("element", "defaults", "estimator"), [("Ti", 4, "corrected"), ("Ti", 3, "slopes"), ("Mg", 4, "slopes")]
)
def test_the_shear_of_a_small_early_transition_metal_is_back_propagated(element, defaults, estimator):
    settings = relaxing_settings(defaults=defaults, magmoms=0, supercell=1)
    assert resolve(Crystal.from_atoms(bulk(element)), settings).main.plan.estimator == estimator


def test_older_defaults_forecast_the_noise_that_they_did():
    assert [relaxing(bulk("Nb"), defaults=number).main.noisy for number in (3, 4)] == [False, True]


def test_the_budget_holds_the_shear_that_is_not_extrapolated():
    atoms = bulk("Si", a=5.43)
    atoms.set_cell(atoms.cell * [1, 1, 1.04], scale_atoms=True)
    crystal, gained = Crystal.from_atoms(atoms), np.concatenate([np.zeros(7), np.full(3, -1e-4), np.zeros(3)])
    along_z, shears = np.append(np.zeros(7), [-0.5, -0.5, 1, 0, 0, 0]), []
    for given in (None, True):
        scheme = relaxing(atoms, supercell=1, extrapolate_cutoff=given, defaults=2)
        vectors = {"afqmc-1": gained} | dict.fromkeys(("afqmc-0", "kzk-0", "kzk-1"), 0 * gained)
        evaluation = SimpleNamespace(vectors=vectors, contributions={"cutoff_extrapolation": gained})
        covariance = evidence_of(scheme, crystal, [evaluation]).uncertainties()["cutoff"].covariance
        shears.append(max(along_z @ covariance @ along_z, 0) ** 0.5)
    # Four tenths of the pressure in each of three components, of which the symmetry ties two.
    assert shears == pytest.approx([0.4e-4 * 1.5**0.5, 0], abs=1e-5)


def test_only_a_long_or_flat_cell_has_a_shear_of_its_own():
    """Measured in silicon: 4 GPa in the long cell."""
    crystal = Crystal.from_atoms(bulk("Si", a=5.43))
    cube, long = (
        shear_of_shape(crystal, relaxing(bulk("Si", a=5.43), supercell=CELLS[name]).main) * STRESS_IN_GPA
        for name in ("8 atoms, nearly a cube", "4 atoms, long in z")
    )
    assert np.abs(cube).max() < 1e-6 and abs(long[:3].sum()) < 1e-9 and 1 < abs(long[2]) < 8


def test_a_uniaxial_crystal_relaxes_with_the_shear_of_its_main_cell(tmp_path):
    atoms = stretched(bulk("LiH", "rocksalt", a=4.0), 1.1)
    loose = {"tolerance": {"lattice_percent": 5}, "force_error": None, "stress_error_gpa": None}
    settings = {
        "base": "kzk",
        "twist": None,
        "ecut_ry": 2.5,
        "dense_ecut_ry": 4,
        "start": "input",
        "max_steps": 1,
        "walkers": 8,
    }
    result = relax_in_process(make_project(tmp_path, "LiH", atoms, **settings, **loose))
    with chdir(tmp_path):
        run = Run(material_in(tmp_path).run_folder)
        gained, scheme = run.step(1).evaluation.contributions["cell_extrapolation"], run.setup.scheme
    assert scheme.level("primitive").pressure_only and not scheme.main.pressure_only
    assert abs(gained[-6]) > 1e-7 and np.ptp(gained[-6:-3]) < 1e-12 and not gained[1:-6].any()
    assert result["error_budget"]["parts"]["cell"]["conventional_lattice"]["c"] > 0


def test_the_last_line_has_the_total_error_and_none_for_a_held_length():
    free, held = {"value": 3.0, "error": 0.003, "systematic_error": 0.004}, {"value": 5.0, "error": 0.0}
    assert describe_lengths({"a": free, "b": free, "c": held}) == (
        "a = 3.0000 +- 0.0050, b = 3.0000 +- 0.0050, c = 5.0000 (held) A (statistical and systematic)"
    )
    assert "systematic" not in describe_lengths(dict.fromkeys("abc", held))
