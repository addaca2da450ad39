"""Along which deformations a walk measures the energy's slope, and the shadows' propagators."""

import numpy as np

from pwafqmc.afqmc.hamiltonian import Hamiltonian
from pwafqmc.afqmc.local_energy import hartree_fock
from pwafqmc.afqmc.propagator import Propagator
from pwafqmc.afqmc.slopes import SlopeMap, trial_along
from pwafqmc.afqmc.trial import Trial
from pwafqmc.afqmc.walk import Shadows
from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.model import Model
from pwafqmc.support.arrays import Array

# In Bohr; a strain counts by the cell's size. Half of this, or ten times it, gives the same slope.
_LENGTH = 0.01


def slope_deformations(crystal: Crystal, model: Model) -> Array:
    """Rows. They follow the crystal smoothly, so that shadows can be carried from one step to the next."""
    lengths = np.concatenate([np.ones(3 * len(crystal)), np.full(6, crystal.volume ** (1 / 3))])
    chosen = [np.concatenate([np.zeros(3 * len(crystal)), np.full(3, 3**-0.5), np.zeros(3)])]
    for row in model.reported(crystal) if model.plan.estimator == "slopes" else ():
        rest = row - np.array(chosen) @ row @ chosen
        if np.linalg.norm(rest) > 0.03:
            chosen.append(rest / np.linalg.norm(rest))
    return _LENGTH * np.array(chosen) / np.linalg.norm(chosen * lengths, axis=1, keepdims=True)


def make_shadows(crystal: Crystal, model: Model, trial: Trial) -> Shadows:
    def deformed(deformation: Array) -> tuple[Hamiltonian, Trial]:
        cell = crystal.deformed(deformation).repeated(model.supercell)
        in_cell = np.concatenate([np.tile(deformation[:-6], model.copies), deformation[-6:]])
        return Hamiltonian(cell, model.pseudos, trial.basis), trial_along(trial, in_cell)

    deformations = slope_deformations(crystal, model)
    propagators = [
        Propagator(*deformed(row), model.plan.timestep, model.plan.textbook) for row in deformations
    ]
    ahead = np.array([propagator.hartree_fock.energy for propagator in propagators])
    behind = np.array([hartree_fock(*deformed(-row)).energy for row in deformations])
    functionals = model.copies * deformations * np.repeat([-1, crystal.volume], [3 * len(crystal), 6])
    # As a stress, a shear counts half of what it does as an engineering strain.
    symmetric = deformations * np.repeat([1, 0.5], [3 * len(crystal) + 3, 3])
    duals = np.linalg.solve(symmetric @ functionals.T, symmetric)
    with_energy = (np.pad(rows, ((0, 0), (1, 0))) for rows in (functionals, duals))
    return Shadows(propagators, SlopeMap((ahead - behind) / 2, *with_energy))
