"""A pressure that a crystal cannot hold is refused, and one that it can is not."""

from contextlib import chdir
from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from ase.collections import dcdft
from scipy.optimize import brentq

from pwafqmc import InputError
from pwafqmc.cli import main
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.symmetry import find_space_group, symmetriser
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.smooth import TYPICAL_STIFFNESS, minimise
from pwafqmc.optimize.tension import check_expansion, greatest_tension_gpa
from pwafqmc.runs.project import Project
from pwafqmc.runs.reference import ReferenceSurface
from pwafqmc.runs.relaxation import set_up
from pwafqmc.studies.phases import follow_path
from pwafqmc.support.units import STRESS_IN_GPA
from tests.projects import make_project, material_in

STRETCHES = np.linspace(1, 1.5, 500)


def vinet_tension(stretch, modulus, slope=4.5):
    return 3 * modulus * (stretch - 1) / stretch**2 * np.exp(-1.5 * (slope - 1) * (stretch - 1))


def relaxed_stretch(tension_gpa, applied_gpa, start=1.0):
    """Of a cubic cell with this tension at each stretch."""
    atoms = bulk("Si", a=5.43 * start)
    crystal, visited = Crystal.from_atoms(atoms), []
    free = Coordinates.allowed(crystal, symmetriser(crystal, find_space_group(crystal)), "all")
    coordinates = Coordinates(crystal, free.axes, pressure=-applied_gpa / STRESS_IN_GPA)

    def stretch(position):
        return start * (coordinates.crystal(position).volume / crystal.volume) ** (1 / 3)

    def gradient(position):
        vector = np.array([0] * 7 + [tension_gpa(stretch(position)) / STRESS_IN_GPA] * 3 + [0] * 3)
        visited.append((position, vector[None]))
        check_expansion(coordinates, visited)
        assert len(visited) < 25
        return coordinates.gradient(position, vector)

    return stretch(minimise(gradient, np.zeros(1), TYPICAL_STIFFNESS * np.eye(1), 1e-5).position)


@pytest.mark.parametrize("start", [0.8, 1.0, 1.1])
@pytest.mark.parametrize("modulus", [3, 100, 450])
def test_a_relaxation_stops_only_past_the_spinodal(modulus, start):
    def tension(stretch):
        return vinet_tension(stretch, modulus)

    greatest, spinodal = tension(STRETCHES).max(), STRETCHES[tension(STRETCHES).argmax()]
    for applied in (0.0, 0.5 * greatest, 0.95 * greatest):
        expected = brentq(lambda stretch, applied=applied: tension(stretch) - applied, 0.9, spinodal)
        assert relaxed_stretch(tension, applied, start) == pytest.approx(expected, abs=1e-3)
    for applied in (1.1 * greatest, 3 * greatest):
        with pytest.raises(InputError, match="pulls the crystal apart"):
            relaxed_stretch(tension, applied, start)


def test_a_crystal_that_nothing_binds_is_stopped():
    with pytest.raises(InputError, match="does not bind"):
        relaxed_stretch(lambda stretch: -5 * stretch**-9, 0.0)


def test_no_element_holds_as_much_as_the_bound():
    """By WIEN2k's equations of state, as ASE has them. Manganese's has a negative dB/dP, so no spinodal."""
    for name in set(dcdft.names) - {"Mn"}:
        held = vinet_tension(STRETCHES, dcdft.data[name]["wien2k_B"], dcdft.data[name]["wien2k_Bp"]).max()
        assert held < 2 / 3 * greatest_tension_gpa(Crystal.from_atoms(dcdft[name])), name


def test_a_hopeless_tension_is_refused_before_any_dft(tmp_path, capsys):
    with chdir(make_project(tmp_path, pressure_gpa=[-50, -5])):
        project = Project.find().checked()
        assert main(["plan", "structures/Si.cif"]) == 1
    assert list(project.materials) == ["Si_-5GPa"]
    assert capsys.readouterr().err == f"error: {project.refusals[0]}\n"
    assert project.refusals[0].startswith("structures/Si.cif: `pressure_gpa` of -50 would pull")


def test_silicon_holds_a_moderate_tension_and_its_phases_stop_at_a_great_one(tmp_path):
    with chdir(make_project(tmp_path)):
        setup = set_up(material_in(tmp_path))
    surface = ReferenceSurface(replace(setup, pressure=-8 / STRESS_IN_GPA), 1)
    assert surface.minimum(np.zeros(1), TYPICAL_STIFFNESS * np.eye(1)).found
    with pytest.raises(InputError, match="-30 pulls the crystal apart"):
        follow_path(setup, (-30, 0), 1)
