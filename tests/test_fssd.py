"""Each habit of ASE's optimisers gives FSSD the structure that it gives BFGS, or a refusal."""

import ase.io
import numpy as np
import pytest
from ase import constraints
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.filters import Filter, FrechetCellFilter, StrainFilter, UnitCellFilter
from ase.optimize import BFGS
from ase.units import GPa

from pwafqmc import FSSD, InputError
from tests.test_ase import Noisy, alloy

QUICK = {"averaging_steps": 4, "logfile": None}


def assert_same(ours, theirs):
    assert ours.cell.cellpar() == pytest.approx(theirs.cell.cellpar(), rel=1e-3)
    assert ours.get_all_distances() == pytest.approx(theirs.get_all_distances(), abs=3e-3)


def holding(constraint):
    def wrap(atoms):
        atoms.set_constraint(constraint)
        return atoms

    return wrap


def symmetric(atoms):
    atoms.set_scaled_positions([(0, 0, 0), (0.5, 0.5, 0.45)])
    atoms.set_constraint(constraints.FixSymmetry(atoms))
    return FrechetCellFilter(atoms)


WRAPS = {
    "hydrostatic in a plane": lambda atoms: FrechetCellFilter(
        atoms, mask=[1, 1, 0, 0, 0, 0], hydrostatic_strain=True
    ),
    "constant volume": lambda atoms: FrechetCellFilter(atoms, mask=[1, 1, 1, 0, 0, 0], constant_volume=True),
    "a matrix for a mask": lambda atoms: UnitCellFilter(atoms, mask=np.diag([0, 0, 1])),
    "a filter of atoms": lambda atoms: Filter(atoms, indices=[1]),
    "symmetry": symmetric,
    "line": holding([constraints.FixAtoms([0]), constraints.FixedLine(1, (1, 1, 0))]),
    "plane": holding([constraints.FixAtoms([0]), constraints.FixedPlane(1, (1, 1, 0))]),
    "Cartesian": holding(constraints.FixCartesian([0, 1], (True, False, False))),
    "scaled, in a free cell": lambda atoms: FrechetCellFilter(
        holding(constraints.FixScaled([0, 1], (False, False, True)))(atoms), mask=[1, 1, 1, 0, 0, 0]
    ),
    "nothing to move": holding(constraints.FixAtoms([0, 1])),
}


@pytest.mark.parametrize("name", WRAPS)
def test_filters_and_constraints(name):
    ours, theirs = alloy(), alloy()
    assert FSSD(WRAPS[name](ours), **QUICK).run(fmax=1e-3)
    assert BFGS(WRAPS[name](theirs), logfile=None).run(fmax=3e-4, steps=200)
    assert_same(ours, theirs)
    if name == "constant volume":
        assert ours.get_volume() == pytest.approx(alloy().get_volume(), rel=1e-12)


def hold_and_move(atoms, cell):
    atoms.positions[1] += 0.1
    atoms.set_constraint(constraints.FixAtoms([0, 1]))


CHANGES = {
    "pressure": lambda atoms, cell: setattr(cell, "scalar_pressure", 50 * GPa),
    "cell": lambda atoms, cell: atoms.set_cell(atoms.cell * 1.03, scale_atoms=True),
    "element": lambda atoms, cell: atoms.set_chemical_symbols("AgCu"),
    "calculator": lambda atoms, cell: setattr(atoms, "calc", LennardJones(sigma=2.3, rc=5, smooth=True)),
    "held atoms": hold_and_move,
}


@pytest.mark.parametrize("name", CHANGES)
def test_it_is_reused_after_a_change(name):
    ours, theirs = alloy(), alloy()
    cells = [UnitCellFilter(atoms, hydrostatic_strain=True) for atoms in (ours, theirs)]
    optimiser = FSSD(cells[0], **QUICK)
    assert optimiser.run(fmax=1e-3)
    BFGS(cells[1], logfile=None).run(fmax=1e-4)
    for atoms, cell in zip((ours, theirs), cells, strict=True):
        CHANGES[name](atoms, cell)
    assert optimiser.run(fmax=1e-3, steps=40)
    BFGS(cells[1], logfile=None).run(fmax=1e-4)
    assert_same(ours, theirs)


def test_atoms_that_are_held_later_stay_even_within_a_run():
    slab = fcc111("Cu", (1, 1, 4), a=3.9, vacuum=5)
    slab.calc = EMT()
    optimiser = FSSD(slab, logfile=None)
    slab.set_constraint(constraints.FixAtoms([0]))
    bottom = slab.positions[0].copy()
    optimiser.attach(slab.wrap)
    for _ in optimiser.irun(fmax=0.01):
        if optimiser.nsteps == 1:
            slab.set_constraint(constraints.FixAtoms([0, 3]))
            top = slab.positions[3, 2]
    assert optimiser.converged() and np.abs(slab.get_forces()).max() < 0.01
    assert slab.positions[[0, 3], 2] == pytest.approx([bottom[2], top], abs=1e-9)


def test_a_restart_takes_the_steps_of_an_unbroken_run(tmp_path):
    whole, restart, frames = alloy(), tmp_path / "restart.json", str(tmp_path / "a.traj")
    unbroken = FSSD(whole, logfile=None)
    unbroken.run()
    with FSSD(alloy(), restart, None, frames) as first:
        assert not first.run(fmax=1e-6, steps=10)
    atoms = ase.io.read(frames)
    atoms.calc = EMT()
    with FSSD(atoms, restart=restart, logfile=None, trajectory=frames, append_trajectory=True) as second:
        assert second.run()
    assert len(ase.io.read(frames, ":")) == 10 + second.nsteps + 1 == unbroken.nsteps + 1
    assert atoms.positions == pytest.approx(whole.positions, abs=1e-9)
    # The file of another structure is no obstacle.
    other = alloy()
    assert FSSD(StrainFilter(other), restart=restart, logfile=None).run(fmax=0, steps=1) is False
    assert other.get_scaled_positions() == pytest.approx(alloy().get_scaled_positions())
    BFGS(alloy(), restart=str(tmp_path / "bfgs.json"), logfile=None).run(steps=1)
    with pytest.raises(InputError, match=r"bfgs\.json: .*delete it"):
        FSSD(alloy(), restart=tmp_path / "bfgs.json", trajectory=frames)
    assert ase.io.read(frames) == atoms


def test_steps_and_observers_count_as_in_ase():
    def seen(kind, steps):
        atoms, calls = alloy(), []
        optimiser = kind(atoms, logfile=None)
        optimiser.attach(lambda: calls.append(optimiser.nsteps), interval=2)
        verdicts = [bool(verdict) for verdict in optimiser.irun(fmax=1e-9, steps=steps)]
        return (
            verdicts,
            calls,
            optimiser.get_number_of_steps(),
            np.allclose(atoms.positions, alloy().positions),
        )

    for steps in (0, 1, 4):
        assert seen(FSSD, steps) == seen(BFGS, steps)
    atoms = alloy()
    BFGS(atoms, logfile=None).run(fmax=1e-3)
    assert FSSD(atoms, logfile=None).run(steps=0)


@pytest.mark.parametrize("calculator", [EMT, lambda: Noisy(1, True)])
def test_with_fmax_zero_it_takes_every_step(calculator):
    ours, theirs = bulk("Cu", a=3.7), bulk("Cu", a=3.7)
    ours.calc, theirs.calc = calculator(), EMT()
    cell = StrainFilter(ours)
    optimiser = FSSD(cell, symmetry=True, **QUICK)
    assert not optimiser.run(fmax=0, steps=150) and optimiser.nsteps == 150
    BFGS(StrainFilter(theirs), logfile=None).run(fmax=1e-4)
    cell.set_positions(cell.get_positions())
    assert ours.cell.lengths() == pytest.approx(theirs.cell.lengths(), abs=3e-3)


def test_no_step_is_longer_than_maxstep():
    ours, theirs, places = alloy(), alloy(), []
    optimiser = FSSD(ours, maxstep=0.01, **QUICK)
    optimiser.attach(lambda: places.append(ours.get_positions()))
    assert optimiser.run(fmax=1e-3)
    assert np.linalg.norm(np.diff(places, axis=0), axis=2).max() <= 0.01
    BFGS(theirs, logfile=None).run(fmax=1e-4)
    assert_same(ours, theirs)


REFUSED = {
    "alpha: .*`step_size`": lambda atoms: FSSD(atoms, alpha=70),
    "maxstep: ": lambda atoms: FSSD(atoms, maxstep=0),
    "fmax: ": lambda atoms: FSSD(atoms).run(fmax=-1),
    "FixBondLengths .*BFGS": lambda atoms: FSSD(holding(constraints.FixBondLengths([(0, 1)]))(atoms)),
    "Hookean .*BFGS": lambda atoms: FSSD(holding(constraints.Hookean(0, 1, k=1, rt=2))(atoms)),
    "symmetric mask": lambda atoms: FSSD(UnitCellFilter(atoms, mask=np.tri(3))),
    "not both": lambda atoms: FSSD(UnitCellFilter(atoms, mask=[1, 1, 0, 0, 0, 0], constant_volume=True)),
    "directly around": lambda atoms: FSSD(Filter(UnitCellFilter(atoms), indices=[0])),
    "use `restart`": lambda atoms: FSSD(atoms).replay_trajectory("a.traj"),
}


@pytest.mark.parametrize("advice", REFUSED)
def test_a_refusal_says_what_to_use(advice):
    with pytest.raises(InputError, match=advice):
        REFUSED[advice](alloy())
