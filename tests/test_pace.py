"""Slopes with the short memory that fast electrons get."""

from dataclasses import replace

import pytest
from ase.build import bulk

from pwafqmc.afqmc.slopes import ShadowMemory
from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.resolve import resolve
from pwafqmc.method.targets import Targets
from pwafqmc.settings.schema import AFQMCSettings
from tests.cases import walk


def scheme_of(atoms, **settings):
    return resolve(Crystal.from_atoms(atoms), AFQMCSettings.checked({"base": "kzk", **settings}), probe=False)


@pytest.mark.parametrize(
    ("atoms", "settings", "memory_time"),
    [
        (bulk("Cu"), {}, 0.8),
        (bulk("Cu"), {"defaults": 3}, 3.0),
        (bulk("ZnS", "zincblende", a=5.41), {}, 3.0),
        (bulk("C"), {}, 3.0),
    ],
)
def test_the_slowest_element_sets_the_memory(atoms, settings, memory_time):
    scheme = scheme_of(atoms, **settings)
    times = [level.plan.memory * level.plan.timestep for level in scheme.levels]
    assert times == pytest.approx([memory_time] * len(times), abs=0.08)
    assert (scheme.decided("slope_pace") or 1) == scheme.main.plan.pace


@pytest.mark.parametrize(("pace", "steps", "measurements"), [(1.0, 30, 4), (3.0, 10, 7)])
def test_a_faster_walk_looks_back_less_and_measures_more(pace, steps, measurements, monkeypatch):
    atoms = bulk("Si")
    level = scheme_of(atoms, pseudos="gth", ecut_ry=2, supercell=[2, 2, 1], walkers=8).main
    level, seen, sums = replace(level, plan=replace(level.plan, pace=pace)), [], ShadowMemory.sums
    monkeypatch.setattr(ShadowMemory, "sums", lambda *given: seen.append(given[0]) or sums(*given))
    walk(Crystal.from_atoms(atoms), level, Targets(None, None, windows=2))
    assert [len(memory.log_ratios) for memory in seen] == [steps] * 2 * measurements
