"""Silicon's transition in LDA, from energies alone and ASE's equation of state, to check `phases` against."""

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.eos import EquationOfState
from ase.units import GPa
from scipy.optimize import brentq

from pwafqmc import DFT
from tests.test_pressure import beta_tin


def energy(atoms: Atoms, points: int) -> float:
    calculator = DFT(kpts={"size": [points] * 3, "gamma": True}, smearing_ry=0.02, threads=1)
    return float(calculator.get_potential_energy(atoms))


def at_its_best_shape(volume: float) -> float:
    ratios = np.array([0.535, 0.55, 0.565])
    parabola = np.polyfit(ratios, [energy(beta_tin((2 * volume / r) ** (1 / 3), r), 12) for r in ratios], 2)
    return float(np.polyval(parabola, -parabola[1] / (2 * parabola[0])))


def enthalpy(state: EquationOfState, pressure: float) -> float:
    volumes = np.linspace(state.v.min(), state.v.max(), 2000)
    return float((state.func(volumes, *state.eos_parameters) + pressure * GPa * volumes).min())


if __name__ == "__main__":
    open_, dense = np.linspace(34, 41, 5), np.linspace(25.5, 30.5, 5)
    diamond = EquationOfState(
        open_, [energy(bulk("Si", a=(4 * v) ** (1 / 3)), 8) for v in open_], "birchmurnaghan"
    )
    tin = EquationOfState(dense, list(map(at_its_best_shape, dense)), "birchmurnaghan")
    diamond.fit()
    tin.fit()
    print(f"{brentq(lambda p: enthalpy(diamond, p) - enthalpy(tin, p), 1, 15):.2f} GPa")
