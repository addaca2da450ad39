"""The kinetic shear that is measured all along a back-propagated path."""

from dataclasses import replace

import numpy as np
import pytest

from pwafqmc.afqmc.shear import kinetic_shear
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.evaluation import trial_at_twist
from pwafqmc.method.targets import Targets
from pwafqmc.planewave.kinetic import Kinetic
from tests.cases import central_differences, raw_model, walk


def test_it_is_the_part_of_the_kinetic_stress_that_needs_both_bra_and_ket():
    crystal, model = raw_model("si2", ecut_ry=4)
    (trial,), rng = trial_at_twist(Geometries.single(crystal), model, 0).trials, np.random.default_rng(0)
    own = trial.determinant
    bra, ket = own + 2e-3 * rng.normal(size=(2, *own.shape, 2)) @ [1, 1j]
    kinetic, mixing = Kinetic(crystal, trial.basis), rng.normal(size=(4, 4, 2)) @ [1, 1j]

    def by_differences(bra, ket):
        occupations = 2 * (np.linalg.solve(ket @ bra.conj().T, ket) * bra.conj()).sum(axis=0).real
        return central_differences(lambda c: occupations @ Kinetic(c, trial.basis).energies, crystal)[-6:]

    def ours(bra, ket):
        pair = (np.array([rows, np.nan * rows]) for rows in (mixing @ bra, mixing.T @ ket))
        return kinetic_shear(kinetic, trial, *pair, np.array([1.0, 0.0]))

    expected, found = (f(bra, ket) - f(bra, own) - f(own, ket) + f(own, own) for f in (by_differences, ours))
    expected[:3] -= expected[:3].mean()
    np.testing.assert_allclose(found, expected, atol=0.02 * np.abs(expected).max())
    assert ours(bra, own) == pytest.approx(ours(own, own), abs=1e-12)


def test_it_quietens_the_shear_and_changes_nothing_else():
    crystal, model = raw_model("si2", ecut_ry=7, walkers=16, estimator="backprop")
    plans = (replace(model.plan, lengths=(20,), smooths_shear=smooths) for smooths in (False, True))
    targets = Targets(None, None, windows=100)
    plain, smooth = (walk(crystal, replace(model, plan=plan), targets).samples.values[:, 0] for plan in plans)
    change = smooth - plain
    assert np.abs(change[:, :-6]).max() < 1e-4 and np.abs(change[:, -6:-3].sum(axis=1)).max() < 1e-6
    assert smooth[:, -3:].var(axis=0).sum() < 0.8 * plain[:, -3:].var(axis=0).sum()
    assert (np.abs(change.mean(axis=0)) < 4 * change.std(axis=0) / len(change) ** 0.5)[-6:].all()
