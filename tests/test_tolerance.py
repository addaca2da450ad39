"""The default tolerance of a relaxation."""

import ase.io
import pytest
from ase.build import bulk

from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.resolve import resolve
from pwafqmc.method.tolerance import tolerance_of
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
