"""Real arithmetic about a centre of inversion gives what complex arithmetic does."""

from dataclasses import replace

import numpy as np
import pytest

from pwafqmc.crystal.kpoints import KPointSet
from pwafqmc.crystal.symmetry import find_space_group
from pwafqmc.dft.scf import ground_state
from pwafqmc.dft.states import Discretisation
from pwafqmc.planewave.inversion import Inversion
from pwafqmc.rpa import response
from pwafqmc.rpa.energy import solve_rpa, waves_of
from pwafqmc.rpa.mesh import Mesh
from pwafqmc.rpa.truncation import Edge, Truncation
from tests.test_rpa import GENERAL, KINDS, PSEUDOS, SILICON, SKEWED, UNIT, solve


def centred(crystal, centre):
    return replace(crystal, fractional=crystal.fractional - crystal.fractional.mean(axis=0) + centre)


PAIR, DIAMOND = centred(SKEWED, [0.5, 0, 0.5]), centred(SILICON, 0)
MAGNET = replace(PAIR, moments=np.ones(2))


def with_and_without(calculate, monkeypatch):
    found, search = [], Inversion.of
    monkeypatch.setattr(Inversion, "of", lambda *given: found.append(search(*given)) or found[-1])
    real = calculate()
    assert found and all(found)
    monkeypatch.setattr(Inversion, "of", lambda *_: None)
    return real, calculate()


def test_only_an_exact_centre_that_suits_the_grid_is_taken():
    quarter = centred(SKEWED, [0.125, 0, 0])
    assert Inversion.of(quarter, (12, 9, 10)) and not Inversion.of(quarter, (10, 9, 10))
    assert not Inversion.of(replace(PAIR, moments=np.array([1.0, -1.0])), (9, 9, 9))
    doubled = PAIR.repeated(np.diag([2, 1, 1]))
    assert Inversion.of(doubled, (8, 8, 8))
    assert not Inversion.of(replace(doubled, fractional=doubled.fractional + 1e-6 * np.eye(4, 3)), (8, 8, 8))


@pytest.mark.parametrize(
    ("crystal", "functional", "more"),
    [
        (centred(SKEWED, [0.25, 0.5, 0]), "r2scan", {}),
        (MAGNET, "lda", {"total_moment": 2.0, "hubbard": 0.1}),
    ],
    ids=["meta-gga", "hubbard"],
)
def test_dft(crystal, functional, more, monkeypatch):
    waves = Discretisation.within_cutoff(crystal, 12, KPointSet.single(GENERAL))
    waves = replace(waves, grid=(20, 19, 21), **more)
    # The energy leaves the Hubbard term out, and is then linear in the loop's error.
    tight = {"tolerance": 1e-15} if more else {}
    real, plain = with_and_without(
        lambda: ground_state(crystal, PSEUDOS, waves, functional, **tight), monkeypatch
    )
    assert real.derivatives.energy == pytest.approx(plain.derivatives.energy, abs=1e-9)
    assert real.derivatives.vector == pytest.approx(plain.derivatives.vector, abs=3e-6)


@pytest.mark.parametrize(
    ("crystal", "matrix", "twist"),
    [
        (MAGNET, UNIT, GENERAL),
        (PAIR, np.diag([3, 1, 1]), GENERAL),
        (DIAMOND, 2 * UNIT, [0.5] * 3),
        (DIAMOND, 1 - 2 * UNIT, [0.25] * 3),
        (DIAMOND.repeated(np.diag([2, 1, 1])), np.diag([1, 2, 2]), [0, 0, 0]),
    ],
    ids=["one point", "no time reversal", "glide planes", "glide planes and no reversal", "not primitive"],
)
def test_rpa(crystal, matrix, twist, monkeypatch):
    real, plain = with_and_without(lambda: solve(crystal, matrix, twist, KINDS), monkeypatch)
    assert real == pytest.approx(plain, abs=2e-7)


def test_rpa_multiplies_no_numbers_whose_products_are_subnormal(monkeypatch):
    """The phases about this centre are real only up to rounding."""
    smallest, direct = [], response._direct

    def watched(spectrum, state, rows):
        parts = np.abs(np.append(state.orbitals, rows).view(np.float32))
        smallest.append(parts[parts > 0].min())
        return direct(spectrum, state, rows)

    monkeypatch.setattr(response, "_direct", watched)
    mesh = Mesh(UNIT, np.array(GENERAL), find_space_group(PAIR))
    solve_rpa(PAIR, PSEUDOS, mesh, waves_of(PAIR, mesh, 6), [Truncation(Edge(2.0), averaged=True)])
    assert min(smallest) > np.sqrt(np.finfo(np.float32).tiny)
