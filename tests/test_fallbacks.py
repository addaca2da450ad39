"""Self-consistent loops that the usual mixing does not bring to an end."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk

from pwafqmc.afqmc.trial import lda_trial
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.kpoints import KPointSet
from pwafqmc.dft import atom, scf
from pwafqmc.dft.fallbacks import Attempt, attempts
from pwafqmc.dft.functionals import exchange_correlation, kzk_jump
from pwafqmc.dft.occupations import SMEARING
from pwafqmc.dft.scf import ground_state
from pwafqmc.dft.states import Discretisation
from pwafqmc.method.resolve import resolve
from pwafqmc.method.terms import FrozenCore
from pwafqmc.pseudo.library import load_pseudos
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.arrays import FORCES, STRESS
from pwafqmc.support.errors import ConvergenceError
from tests.cases import DFT_CASES, crystal_of

# It leaves sodium's two electrons a gap of 8 mHa, so their density follows every change of the potential.
TWIST = np.array([-0.0425, -0.4869, 0.1491])


def at_one_point(crystal, ecut_ry, twist=TWIST, family="gth"):
    waves = Discretisation.within_cutoff(crystal, ecut_ry, KPointSet.single(twist))
    return crystal, load_pseudos(crystal.symbols, {}, family), waves


def sodium(a):
    primitive = Crystal.from_atoms(bulk("Na", "bcc", a=a))
    pair = primitive.repeated(np.array([[1, 1, 0], [1, 0, 1], [0, -1, -1]]))
    crystal, pseudos, waves = at_one_point(pair, 6, family="embedded:soft")
    return crystal, {"Na": replace(pseudos["Na"], core_density=None, core_kinetic_density=None)}, waves


def only_converge_with(name, monkeypatch):
    """Every other attempt runs out of iterations."""

    def crippled(*arguments):
        return [a if a.name == name else replace(a, iterations=1) for a in attempts(*arguments)]

    monkeypatch.setattr(scf, "attempts", crippled)


def test_two_electrons_of_sodium_converge_at_every_volume():
    """Without the fallbacks, about half of these fail; which half depends on rounding."""
    constants = 4.188 * np.linspace(0.995, 1.0, 8)
    states = [ground_state(*sodium(a), "kzk") for a in constants]
    assert {state.fallback for state in states} - {None} == {"held jump"}
    assert not any(state.smeared or state.forced_smearing for state in states)


def test_without_its_jump_the_kzk_potential_is_continuous():
    volume = 500.0
    density = 2 / volume * np.array([1 - 1e-9, 1 + 1e-9])
    potential = exchange_correlation("kzk", density, volume).potential
    assert np.ptp(potential) > 0.02
    assert np.ptp(potential - kzk_jump(density, volume)) < 1e-9


def test_a_held_jump_ends_at_a_solution_of_the_plain_equations(monkeypatch):
    problem = sodium(4.17)
    with monkeypatch.context() as patch:
        only_converge_with("held jump", patch)
        held = ground_state(*problem, "kzk")
    again = ground_state(*problem, "kzk", held.warm_start, tolerance=1e-10)
    assert again.fallback is None and again.iterations < 8
    np.testing.assert_allclose(again.derivatives.vector, held.derivatives.vector, atol=1e-6)


@pytest.mark.parametrize("name", ["held jump", "wider smearing"])
def test_a_fallbacks_forces_and_stress_are_derivatives_of_its_energy(name, monkeypatch):
    only_converge_with(name, monkeypatch)
    rng = np.random.default_rng(1)
    crystal, pseudos, waves = sodium(4.188)
    crystal = crystal.deformed(np.append(0.3 * rng.normal(size=6), 0.02 * rng.normal(size=6)))
    state = ground_state(crystal, pseudos, waves, "kzk")
    vector = state.derivatives.vector
    gradient = np.append(-vector[FORCES], crystal.volume * vector[STRESS])
    # Steps so short that hardly a grid point crosses the jump. A point on it allows two solutions, 1e-8 Ha
    # apart, and the energy has to change by far more than that.
    apart = np.outer([1, -1], 1e-3 * rng.normal(size=3)).ravel()
    for step in (np.append(apart, np.zeros(6)), np.append(np.zeros(6), 1e-4 * rng.normal(size=6))):
        plus, minus = (
            ground_state(crystal.deformed(sign * step), pseudos, waves, "kzk").derivatives.energy
            for sign in (1, -1)
        )
        assert gradient @ step == pytest.approx((plus - minus) / 2, rel=1e-2)


@pytest.mark.parametrize(
    ("name", "width"),
    [
        ("gentler mixing", 0),
        ("cold start", 0),
        ("smearing", SMEARING),
        ("wider smearing", 2 * SMEARING),
    ],
)
def test_only_smearing_changes_the_result_and_it_says_so(name, width, monkeypatch):
    problem = sodium(4.188)
    usual = ground_state(*problem)
    assert usual.fallback is None and not usual.smeared
    start = ground_state(*problem, "pbe").warm_start
    only_converge_with(name, monkeypatch)
    state = ground_state(*problem, warm_start=start)
    assert (state.fallback, state.forced_smearing, state.smeared) == (name, width, width > 0)
    change = np.abs(state.derivatives.vector - usual.derivatives.vector).max()
    assert (change > 1e-5) == (width > 0)


def test_a_ruined_warm_start_is_dropped():
    problem = at_one_point(crystal_of(DFT_CASES["si2_gth"]), 5)
    usual = ground_state(*problem)
    ruined = replace(usual.warm_start, bonding_density=np.nan * usual.warm_start.bonding_density)
    with np.errstate(all="ignore"):
        state = ground_state(*problem, warm_start=ruined)
    assert state.fallback == "cold start"
    np.testing.assert_allclose(state.derivatives.vector, usual.derivatives.vector, atol=1e-5)


def test_the_last_failure_is_one_line(monkeypatch):
    only_converge_with("none of them", monkeypatch)
    with pytest.raises(ConvergenceError, match=r"^DFT \(lda\) did not converge.*per electron$"):
        ground_state(*at_one_point(crystal_of(DFT_CASES["si2_gth"]), 5))


@pytest.mark.parametrize("centre_too", [False, True])
def test_a_trial_takes_no_response_from_forced_smearing(centre_too, monkeypatch):
    """A difference between two kinds of state, over a short step, would be huge."""

    def failing(functional, warm, smearing):
        ladder = attempts(functional, warm, smearing)
        return [attempt for attempt in ladder if attempt.smearing or not (warm or centre_too)]

    problem = at_one_point(crystal_of(DFT_CASES["si2_gth"]), 5)
    assert lda_trial(*problem, np.eye(1, 12))[0].response.any()
    monkeypatch.setattr(scf, "attempts", failing)
    assert not lda_trial(*problem, np.eye(1, 12))[0].response.any()


def test_a_free_atom_is_never_returned_unconverged(monkeypatch):
    pseudo = load_pseudos(["O"], {})["O"]
    usual, (first, *others) = atom.solve_atom(pseudo), atom._ATTEMPTS
    too_short = (2, *first[1:])
    monkeypatch.setattr(atom, "_ATTEMPTS", [too_short, *others])
    assert atom.solve_atom.__wrapped__(pseudo).cutoff_ry(0.01) == pytest.approx(
        usual.cutoff_ry(0.01), rel=0.02
    )
    monkeypatch.setattr(atom, "_ATTEMPTS", [too_short])
    with pytest.raises(ConvergenceError, match="free atom of O"):
        atom.solve_atom.__wrapped__(pseudo)


def test_a_stalled_loop_gives_way_long_before_its_last_iteration(monkeypatch):
    calls = []

    def stuck(_, given, returned):
        calls.append(1)
        return given

    monkeypatch.setattr(scf, "attempts", lambda *_: [Attempt(iterations=200)])
    problem = at_one_point(crystal_of(DFT_CASES["si2_gth"]), 3)
    ground_state(*problem)  # the free atom's loop has the same mixer
    monkeypatch.setattr(scf.AndersonMixer, "next_input", stuck)
    with pytest.raises(ConvergenceError):
        ground_state(*problem)
    assert 40 <= len(calls) < 45


def test_both_sides_of_the_core_correction_take_the_smearing_that_one_needs(monkeypatch):
    crystal = Crystal.from_atoms(bulk("Al"))
    settings = {
        "ecut_ry": 5,
        "dense_ecut_ry": 6,
        "core_ecut_ry": 12,
        "core_kpts": [2, 2, 2],
        "core_xc": "pbe",
    }
    scheme = resolve(crystal, AFQMCSettings.checked(settings | {"quality": "quick", "core_correction": True}))
    core, geometries = scheme.calculations["core"], Geometries.single(crystal)
    wide = {side: replace(getattr(core, side), smearing=2 * SMEARING) for side in ("accurate", "walked")}
    usual, expected = core.run(geometries), replace(core, **wide).run(geometries)
    iterate, failures = scf._iterate, []

    def failing_on_the_soft_side(system, attempt, *rest):
        if system.pseudos is core.walked.pseudos and max(attempt.smearing, system.waves.smearing) <= SMEARING:
            failures.append(attempt)
            raise ConvergenceError("stalled")
        return iterate(system, attempt, *rest)

    monkeypatch.setattr(scf, "_iterate", failing_on_the_soft_side)
    forced = core.run(geometries)
    assert forced.vector == pytest.approx(expected.vector, abs=1e-7)
    assert forced.accurate.vector != pytest.approx(usual.accurate.vector, abs=1e-5)
    warnings = [scheme.term(FrozenCore).warnings(scheme, {"core": each}) for each in (usual, forced)]
    assert not warnings[0] and "smeared by 0.02 Ha" in warnings[1][0]
    failures.clear()
    assert core.run(geometries, forced).forced_smearing == 2 * SMEARING and not failures
