"""The quasi-harmonic term. Morse springs stand in for DFT, wherever the test is not of a whole run."""

import json
from contextlib import chdir
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from ase.build import bulk
from ase.neighborlist import neighbor_list
from phonopy import Phonopy
from phonopy.structure.atoms import PhonopyAtoms

from pwafqmc import AFQMC, InputError
from pwafqmc.cli import main
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.reading import stated_temperature
from pwafqmc.method import phonons, quasiharmonic
from pwafqmc.method.free_energy import FreeEnergy
from pwafqmc.method.phonons import PhononDFT, Supercell, choose_supercell
from pwafqmc.method.quasiharmonic import NotHarmonic, solve_phonons, steps_of
from pwafqmc.method.resolve import resolve
from pwafqmc.method.terms import Thermal
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.pseudo.embedded import SOFT
from pwafqmc.pseudo.library import load_pseudos
from pwafqmc.runs.thermal import stored_phonons
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.studies.vibrations import Vibrations, vibrations_along
from pwafqmc.support.units import BOHR_IN_ANGSTROM, HARTREE_IN_EV
from tests.projects import configure, make_project, relax_in_process, stored

SKEWED = Crystal(
    ("Si", "C"),
    np.array([[0.3, 4.1, 4.0], [4.2, -0.2, 3.9], [4.0, 4.3, 0.1]]),
    np.array([[0.01, -0.02, 0.0], [0.26, 0.24, 0.27]]),
)
WURTZITE = Crystal.from_atoms(bulk("AlN", "wurtzite", a=3.11, c=4.98, u=0.382)).bare
CHEAP = {"quality": "quick", "stress_error_gpa": 4, "ecut_ry": 4, "dense_ecut_ry": 8, "walkers": 8}


class Springs:
    """Morse bonds, all at rest in `rest`. Those that are longer than `short` are `outer` times as stiff."""

    def __init__(self, rest, reach=6.3, short=4.5, outer=0.2):
        self.rest, self.reach, self.short, self.outer, self.bonds = rest, reach, short, outer, {}

    def forces(self, crystal):
        cell = np.rint(crystal.cell @ np.linalg.inv(self.rest.cell)) @ self.rest.cell
        if (key := cell.tobytes()) not in self.bonds:
            misses = (crystal.fractional @ cell @ np.linalg.inv(self.rest.cell))[
                :, None
            ] - self.rest.fractional
            misses = (misses - np.round(misses)) @ self.rest.cell
            nearest = misses[np.arange(len(crystal)), np.linalg.norm(misses, axis=2).argmin(axis=1)]
            ideal = Crystal(crystal.symbols, cell, crystal.fractional - nearest @ np.linalg.inv(cell))
            found = neighbor_list("ijDd", ideal.to_atoms(), self.reach * BOHR_IN_ANGSTROM)
            self.bonds[key] = (
                *found[:2],
                found[2] / BOHR_IN_ANGSTROM @ np.linalg.inv(cell),
                found[3] / BOHR_IN_ANGSTROM,
            )
        first, second, at_rest, lengths = self.bonds[key]
        changes = crystal.fractional[second] - crystal.fractional[first] - at_rest
        vectors = (at_rest + changes - np.round(changes)) @ crystal.cell
        distances = np.linalg.norm(vectors, axis=1)
        decay = np.exp(-0.6 * (distances - lengths))
        pulls = np.where(lengths < self.short, 0.15, 0.15 * self.outer) * decay * (1 - decay) / distances
        forces = np.zeros((len(crystal), 3))
        np.add.at(forces, first, pulls[:, None] * vectors)
        return forces

    def solved(self, matrix, monkeypatch, derivatives=True):
        def ground_state(crystal, *_):
            return SimpleNamespace(derivatives=SimpleNamespace(forces=self.forces(crystal)), warm_start=None)

        monkeypatch.setattr(phonons, "ground_state", ground_state)
        dft = PhononDFT(dict(load_pseudos(self.rest.symbols, {})), 1.0, 2.0)
        steps = steps_of(self.rest)[: None if derivatives else 0]
        return solve_phonons(Supercell(self.rest, np.array(matrix), dft), steps)

    def free_energy(self, crystal, matrix, kelvin):
        """By phonopy alone, in its own units, with its own displacements."""
        cell = PhonopyAtoms(
            list(crystal.symbols), cell=crystal.cell * BOHR_IN_ANGSTROM, scaled_positions=crystal.fractional
        )
        solver = Phonopy(cell, np.transpose(matrix), primitive_matrix=np.eye(3))
        solver.generate_displacements(1e-3, is_plusminus=True)
        moved = (
            Crystal(tuple(each.symbols), each.cell / BOHR_IN_ANGSTROM, each.scaled_positions)
            for each in solver.supercells_with_displacements
        )
        solver.forces = [self.forces(each) * HARTREE_IN_EV / BOHR_IN_ANGSTROM for each in moved]
        solver.produce_force_constants(show_drift=False)
        solver.run_mesh([8, 8, 8], is_mesh_symmetry=False)
        return solver.run_thermal_properties(temperatures=[kelvin]).free_energy[0] / 96.48533 / HARTREE_IN_EV


def slope(function, crystal, deformation, step):
    return (
        function(crystal.deformed(step * deformation)) - function(crystal.deformed(-step * deformation))
    ) / (2 * step)


def work(crystal, deformation, vector):
    return (Coordinates(crystal, deformation[None]).gradient_matrix(np.zeros(1)) @ vector[1:])[0]


def test_the_carried_forces_and_stress_are_the_derivatives_of_the_free_energy():
    rng = np.random.default_rng(0)
    model = FreeEnergy(SKEWED, 1e-3 * rng.normal(size=13), 0.3, np.zeros((0, 13)), 0.0, 0.0)
    assert model.at(SKEWED).vector == pytest.approx(model.vector, abs=1e-15)
    # Two strains in turn also rotate the cell.
    far = SKEWED.deformed(0.06 * rng.normal(size=12)).deformed(0.06 * rng.normal(size=12))
    for deformation in np.eye(12):
        expected = slope(lambda crystal: model.at(crystal).energy, far, deformation, 1e-5)
        assert work(far, deformation, model.at(far).vector) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("crystal", "matrix", "kelvin"),
    [(SKEWED, [[2, 0, 0], [1, 2, 0], [0, 0, 2]], 500), (WURTZITE, np.diag([2, 2, 1]), 0)],
)
def test_the_term_is_phonopys_free_energy_with_its_derivatives(crystal, matrix, kelvin, monkeypatch):
    if crystal is WURTZITE:
        # Its bonds' forces cancel to a thirteenth, which shows the first-order error of a one-sided step.
        monkeypatch.setattr(quasiharmonic, "_STEP", 0.002)
    springs = Springs(crystal)
    model = springs.solved(matrix, monkeypatch).free_energy(kelvin)

    def exact(moved):
        return springs.free_energy(moved, matrix, kelvin)

    assert model.at(crystal).energy == pytest.approx(exact(crystal), abs=0.002 * model.internal_energy)
    steps = steps_of(crystal)
    moves, strains = (
        np.cos(np.arange(len(steps))) @ steps * part
        for part in np.repeat(np.eye(2), [3 * len(crystal), 6], axis=1)
    )
    for deformation in (moves, strains):
        expected = slope(exact, crystal, deformation, 0.1)
        assert work(crystal, deformation, model.vector) == pytest.approx(expected, rel=0.05)
    # At 6% more volume the curvature has to count.
    swollen = crystal.deformed(2 * steps[0])
    expected, carried = (
        slope(exact, swollen, steps[0], 0.1),
        work(swollen, steps[0], model.at(swollen).vector),
    )
    flat = work(swollen, steps[0], replace(model, curvature=0.0).at(swollen).vector)
    assert abs(carried - expected) < min(0.01 * abs(expected), abs(flat - expected) / 2)


def test_an_instability_outside_the_supercell_is_found(monkeypatch):
    # Face diagonals that push apart soften a cubic lattice most at (1/2, 1/2, 0).
    cubic = Crystal(("Al",), 4.4 * np.eye(3), np.zeros((1, 3)))
    with pytest.raises(NotHarmonic, match=r"imaginary in DFT: .*i THz at q = .*0\.5"):
        Springs(cubic, outer=-0.05).solved(3 * np.eye(3, dtype=int), monkeypatch)
    stable = Springs(cubic).solved(3 * np.eye(3, dtype=int), monkeypatch)
    assert len(stable.checked_points) and Derivatives(stable.free_energy(300).vector).pressure > 0
    with pytest.raises(NotHarmonic, match="crystals melt"):
        stable.free_energy(20_000)


def test_each_dft_calculation_of_the_phonons_is_announced(monkeypatch, caplog):
    cubic = Crystal(("Al",), 4.4 * np.eye(3), np.zeros((1, 3)))
    with caplog.at_level("INFO", "pwafqmc"):
        solved = Springs(cubic).solved(3 * np.eye(3, dtype=int), monkeypatch)
    total = len(caplog.messages)
    assert total > len(solved.checked_points) > 0
    assert caplog.messages == [
        f"solving the phonons, DFT calculation {number + 1} of {total}" for number in range(total)
    ]


def test_interrupted_phonons_repeat_no_dft_calculation(monkeypatch, tmp_path):
    springs, calls = Springs(SKEWED), []
    whole = springs.solved(np.diag([2, 1, 1]), monkeypatch)
    setup, solve = SimpleNamespace(name="SiC", provenance={}), phonons.ground_state

    def stopping_once(crystal, *_):
        calls.append(crystal.positions.tobytes() + crystal.cell.tobytes())
        if len(calls) == 14:
            raise KeyboardInterrupt
        return solve(crystal)

    monkeypatch.setattr(phonons, "ground_state", stopping_once)
    with pytest.raises(KeyboardInterrupt):
        stored_phonons(setup, whole.supercell, whole.steps, tmp_path, 1)
    resumed = stored_phonons(setup, whole.supercell, whole.steps, tmp_path, 1)
    np.testing.assert_array_equal(resumed.constants, whole.constants)
    assert len(calls) == len(set(calls)) + 1 and len(list(tmp_path.glob("phonons/*"))) == 1


def test_a_cheap_dft_adds_what_more_kpoints_change(monkeypatch, tmp_path):
    """In this model the cutoff and the k-points each add to the stiffness, which is what the sum assumes."""
    springs = Springs(Crystal(("Al",), 4.4 * np.eye(3), np.zeros((1, 3))))
    plain = springs.solved(2 * np.eye(3, dtype=int), monkeypatch)

    def forces(series, crystal):
        return (series._dft.ecut_ry**2 + series._dft.kpoint_width) * springs.forces(crystal)

    monkeypatch.setattr(phonons._Series, "forces", forces)
    setup, own = SimpleNamespace(name="SiC", provenance={}), replace(plain.supercell.dft, ecut_ry=2.0)
    for dft, stiffness in ((own, 4 + 2), (replace(own, sampler=PhononDFT(own.pseudos, 1.0, 3.0)), 4 + 3)):
        solved = stored_phonons(setup, replace(plain.supercell, dft=dft), plain.steps, tmp_path, 1)
        # Other k-points make other directions the cheapest, and the springs are a little anharmonic.
        np.testing.assert_allclose(solved.constants / stiffness, plain.constants, atol=1e-3)
    assert solved.supercell.dft.sampler.kpoint_width == 3
    assert solved.supercell.displacements == 3 * plain.supercell.displacements


@pytest.mark.parametrize(
    ("atoms", "split"), [(bulk("Li"), True), (bulk("Al"), False), (bulk("LiH", "rocksalt", a=4.0), False)]
)
def test_only_a_metal_with_a_costly_core_splits_its_phonons(atoms, split):
    scheme = resolve(Crystal.from_atoms(atoms), RelaxSettings.checked({"temperature_k": 0}))
    dft = Thermal.of(scheme).dft
    assert bool(dft.sampler) == bool(scheme.decided("phonon_sampling")) == split
    if split:
        assert dft.sampler.kpoint_width == 2 * dft.kpoint_width and dft.sampler.ecut_ry < dft.ecut_ry


def test_opposite_moments_are_displaced_apart():
    cell = 7.8 * (np.eye(3) + 1) / 2
    sites = np.outer([0, 0.5, 0.25, 0.75], np.ones(3))
    oxide = Crystal(("Ni", "Ni", "O", "O"), cell, sites, np.array([2.0, -2.0, 0.0, 0.0]))
    chosen = choose_supercell(oxide, PhononDFT(dict(load_pseudos(oxide.symbols, {})), 1.0, 2.0), 16)
    displaced = [atom for atom, *_ in chosen._sampling[1]]
    assert set(chosen._repeated.moments[displaced]) == {2, -2, 0}
    assert chosen.mass == pytest.approx(2 * (58.693 + 15.999) * 1822.89, rel=1e-4)


def test_a_phase_is_carried_straight_past_the_volumes_where_it_is_stable():
    volumes = np.array([120.0, 110.0, 100.0, 90.0, 80.0])
    x = np.log(volumes / 100)
    found = Vibrations(
        volumes, np.where(volumes > 85, 2 - x + x**2, np.nan), np.ones(5), ("",) * 4 + ("soft",)
    )
    edge = x[3]
    assert found.at(volumes[:4]) == pytest.approx(found.free_energies[:4])
    assert found.at(volumes)[4] == pytest.approx(2 - edge + edge**2 + (2 * edge - 1) * (x[4] - edge))
    assert found.usable and not replace(found, free_energies=np.where(volumes > 115, 1, np.nan)).usable


@pytest.mark.parametrize("metal", [True, False])
def test_a_metal_whose_small_cell_interpolates_badly_takes_a_larger_one(metal, tmp_path):
    """Silicon's beta-tin phase at 10 GPa is stable. Only a metal has a halved cell to make up for."""
    a, c = 8.72, 4.80
    cell = np.array([[-a, a, c], [a, -a, c], [a, a, -c]]) / 2
    tin = Crystal(("Si", "Si"), cell, np.array([[0, 0, 0], [0.75, 0.25, 0.5]]))
    term = Thermal(300, PhononDFT(dict(load_pseudos(["Si"], {}, SOFT)), 5.0, 7.8, metal=metal), 8)
    scheme = SimpleNamespace(terms=[term], main=SimpleNamespace(magnetic=lambda crystal: crystal))
    found = vibrations_along(SimpleNamespace(name="Si", provenance={}, scheme=scheme), [tin], tmp_path, 1)
    assert found.holds[0] == metal and ("interpolated phonons" in found.causes[0]) != metal
    assert len(list(tmp_path.glob("phonons/*"))) == 1 + metal


def test_a_relaxation_at_a_temperature_and_beyond_the_approximation(tmp_path, caplog):
    folder = make_project(tmp_path, **CHEAP, temperature_k=800)
    cif = folder / "structures/Si.cif"
    cif.write_text(
        cif.read_text().replace("_cell_length_a", "_cell_measurement_temperature 293(2)\n_cell_length_a")
    )
    warm = relax_in_process(folder)
    page, solved = (folder / "results/Si/report.html").read_text(), stored(folder)
    assert (warm["temperature_k"], warm["thermal_failure"], warm["input"]["temperature_k"]) == (
        800,
        None,
        293,
    )
    assert all(
        text in page for text in ("AFQMC at 800 K", "AFQMC, static", "Input, measured at 293 K", "phonopy")
    )
    assert stated_temperature(folder / "results/Si/relaxed.cif") == 800

    configure(folder, **CHEAP, temperature_k=9000, optimizer="surrogate")
    caplog.clear()
    with caplog.at_level("INFO", "pwafqmc"):
        failed = relax_in_process(folder)
    assert caplog.text.index(failed["thermal_failure"]) < caplog.text.index("Si step 1")
    assert [text for text in failed["warnings"] if "static lattice" in text] == [failed["thermal_failure"]]
    assert failed["temperature_k"] is None and "thermal" not in failed["corrections"]
    assert failed["static"]["lattice"] == failed["lattice"] and failed["dft"] is None
    assert "STATIC" in (folder / "results/Si/relaxed.cif").read_text()
    (kept,) = folder.glob("results/Si/phonons/*.h5")
    assert stored(folder)[kept] == solved[kept]

    # The reference DFT has no noise, so its two minima tell how far back the static structure must lie.
    expansion = warm["lda"]["lattice"]["a"] - failed["lda"]["lattice"]["a"]
    shift = warm["lattice"]["a"]["value"] - warm["static"]["lattice"]["a"]["value"]
    assert expansion > 0.003 and shift == pytest.approx(expansion, rel=0.3)
    assert warm["error_budget"]["parts"]["thermal"]["conventional_lattice"]["a"] > 0
    assert "thermal" not in failed["error_budget"]["parts"]


def test_the_plan_counts_the_phonons(tmp_path, capsys):
    plans = []
    for more in ({}, {"temperature_k": 0}):
        with chdir(make_project(tmp_path, **CHEAP, **more)):
            assert main(["plan", "--json", "structures/Si.cif"]) == 0
        plans.append(json.loads(capsys.readouterr().out))
    static, cold = ({each["name"] for each in plan["decisions"]} for plan in plans)
    assert cold - static == {"temperature_k", "phonons", "static_beyond"}
    assert plans[1]["core_hours"] > plans[0]["core_hours"]


def test_what_has_no_temperature_refuses_one():
    for settings, cause in (
        ({"temperature_k": 0, "relax": "none"}, "labels are of atoms at rest"),
        ({"temperature_k": 300, "raw": True}, "which `raw` leaves out"),
        ({"temperature_k": -5}, "temperature_k: input should be greater"),
    ):
        with pytest.raises(InputError, match=cause):
            RelaxSettings.checked(settings)
    with pytest.raises(InputError, match="a calculator's atoms are at rest"):
        AFQMC(temperature_k=300)


@pytest.mark.parametrize(
    ("lines", "kelvin"),
    [
        ("_diffrn_ambient_temperature 100\n_cell_measurement_temperature 298.15", 298.15),
        ("_cell_measurement_temperature ?\n_diffrn.ambient_temperature 4.2(1)", 4.2),
        ("_cell_measurement_temperature 'room temperature'", None),
    ],
)
def test_a_cif_may_state_its_temperature(lines, kelvin, tmp_path):
    cif = make_project(tmp_path) / "structures/Si.cif"
    cif.write_text(cif.read_text().replace("_cell_length_a", f"{lines}\n_cell_length_a"))
    assert stated_temperature(cif) == kelvin
