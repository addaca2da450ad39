"""The default tolerance of a relaxation."""

import json

import ase.io
import pytest
from ase.build import bulk

from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.resolve import resolve
from pwafqmc.method.tolerance import tolerance_of
from pwafqmc.runs.material import Material
from pwafqmc.settings.reduced import in_reduced_cell
from pwafqmc.settings.schema import RelaxSettings
from tests.cases import REPOSITORY

RUTILE = ase.io.read(REPOSITORY / "examples/rutile/structures/TiO2.cif")


@pytest.mark.parametrize(
    ("atoms", "given", "percent"),
    [
        (bulk("Si"), {}, 0.1),
        (RUTILE, {}, 0.2),
        (bulk("Si"), {"tolerance": {"lattice_percent": 0.2, "positions_angstrom": 0.01}}, 0.2),
        (bulk("Si"), {"quality": "accurate"}, 0.09),
        (bulk("Si"), {"defaults": 2}, 0.2),
        (bulk("Si"), {"stress_error_gpa": 1}, None),
    ],
)
def test_it_is_tighter_only_where_walks_are_cheap_and_the_user_has_not_chosen(atoms, given, percent):
    settings = RelaxSettings.checked(given).with_default_tolerance()
    crystal, settings = in_reduced_cell(Crystal.from_atoms(atoms), settings)
    tolerance = tolerance_of(settings, resolve(crystal, settings, probe=False))
    assert (tolerance and tolerance.lattice_percent) == percent


def silicon(given):
    return Material("Si", REPOSITORY / "examples/solids/structures/Si.cif", RelaxSettings.checked(given))


@pytest.mark.parametrize(
    "given", [{}, {"defaults": 2}, {"tolerance": {"lattice_percent": 0.2}}, {"stress_error_gpa": 1}]
)
def test_a_job_has_the_tolerance_that_its_scheduler_has(given):
    """They would else disagree on which calculations a step needs."""
    scheduled = silicon(given).settings
    assert silicon(json.loads(json.dumps(scheduled.as_given()))).settings == scheduled


def test_the_default_is_another_goal_than_its_loosest_value():
    loosest = {"tolerance": silicon({}).settings.tolerance.model_dump()}
    assert silicon(loosest).goal_id != silicon({}).goal_id
