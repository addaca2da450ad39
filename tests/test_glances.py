"""Forces and shear that are measured all along a back-propagated path."""

from dataclasses import replace

import numpy as np

from pwafqmc.afqmc.compiled import CompiledEngine
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.lanes import LANES
from pwafqmc.method.targets import Targets
from pwafqmc.method.walking import make_propagators, trial_at_twist
from tests.cases import raw_model, walk


def test_without_exchange_the_pair_term_is_the_square_of_the_density():
    crystal, model = raw_model("si2", ecut_ry=4)
    geometries, rng = Geometries.single(crystal), np.random.default_rng(0)
    (propagator,) = make_propagators(geometries, model, trial_at_twist(geometries, model, 0).trials)
    engine, own = CompiledEngine(propagator), propagator.trial.determinant
    pair = [
        engine.pack(own[None, ..., None] + 0.05 * rng.normal(size=(1, *own.shape, LANES, 2)) @ [1, 1j])
        for _ in range(2)
    ]
    direct, whole = (
        engine.measure(*pair, np.eye(1, LANES), own, own, exchange) for exchange in (False, True)
    )
    np.testing.assert_allclose(direct.structure_factor, (whole.density * whole.density[::-1]).real, atol=1e-4)
    np.testing.assert_allclose(direct.action, whole.action, atol=1e-6)
    assert np.abs(direct.commutator - whole.commutator).max() > 1e-3


def test_they_quieten_forces_and_shear_and_move_no_mean():
    crystal, model = raw_model("si2", ecut_ry=7, walkers=16, estimator="backprop")
    plans = (replace(model.plan, lengths=(20,), smooths_shear=smooths) for smooths in (False, True))
    targets = Targets(None, None, windows=100)
    plain, smooth = (walk(crystal, replace(model, plan=plan), targets).samples.values[:, 0] for plan in plans)
    change = smooth - plain
    assert np.abs(change[:, 0]).max() < 1e-4 and np.abs(change[:, -6:-3].sum(axis=1)).max() < 1e-6
    for part in (slice(1, -6), slice(-3, None)):
        assert smooth[:, part].var(axis=0).sum() < 0.7 * plain[:, part].var(axis=0).sum()
    assert (np.abs(change.mean(axis=0)) < 4 * change.std(axis=0) / len(change) ** 0.5)[1:].all()
