"""What is tried, in turn, when the self-consistent loop fails.

Only smearing changes the equations that are solved, so it comes last.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pwafqmc.dft.functionals import Functional
from pwafqmc.dft.occupations import SMEARING
from pwafqmc.dft.xc import ExchangeCorrelationTerm
from pwafqmc.support.arrays import Array

# These drop the warm start, so they may find another state than the one that it came from.
COLD_FALLBACKS = _COLD, _SMEARED, _WIDELY_SMEARED = "cold start", "smearing", "wider smearing"
# A held jump is moved once the residual has fallen by this factor. It sets the speed, not the solution.
_SETTLED = 1e-2


@dataclass(frozen=True)
class Attempt:
    name: str | None = None  # None for the usual loop
    iterations: int = 100
    damping: float = 0.8
    holds_jump: bool = False
    warm: bool = True  # whether it takes the caller's warm start
    smearing: float = 0.0  # Ha, from the first iteration; 0 leaves it to the bands


def attempts(functional: Functional, warm: bool, smearing: float) -> Iterator[Attempt]:
    """`smearing` is the width that the calculation takes if its bands have no gap."""
    yield Attempt()
    patient = Attempt(iterations=200, holds_jump=functional == "kzk")
    if patient.holds_jump:
        yield replace(patient, name="held jump")
    # The warm start is kept at first, since it tells which of a magnet's states is meant.
    gentle = replace(patient, name="gentler mixing", damping=0.2)
    yield gentle
    cold = replace(gentle, name=_COLD, warm=False)
    if warm:
        yield cold
    # Where filling a level lifts it above an empty one, no whole occupations are self-consistent.
    yield replace(cold, name=_SMEARED, smearing=smearing)
    yield replace(cold, name=_WIDELY_SMEARED, smearing=2 * max(smearing, SMEARING))


class HeldJump:
    """Keeps each grid point on one side of the jump in KZK's potential, while the density settles.

    The potential drops where the density passes two electrons a cell, which in a cell of two electrons is
    its mean. Points then cross at every iteration, and the mixer takes their jumps for slopes. With the
    sides held the equations are smooth. The energy's kink is concave, so moving points to their true sides
    can only lower it: the moves come to an end, at a solution of KZK's own equations.
    """

    def __init__(self, xc: ExchangeCorrelationTerm, density: Array) -> None:
        self._xc = xc
        self._held = xc.jump(density)
        self._largest_residual = 0.0  # since the last move

    def correction(self, density: Array) -> Array:
        """To the potential on the grid."""
        return self._held - self._xc.jump(density)

    def moves(self, density: Array, residual: float, converged: bool) -> bool:
        """Puts the points on their true sides if the density has settled. Tells whether any crossed."""
        self._largest_residual = max(self._largest_residual, residual)
        if not converged and residual > _SETTLED * self._largest_residual:
            return False
        true = self._xc.jump(density)
        if np.array_equal(true, self._held):
            return False
        self._held = true
        self._largest_residual = 0.0
        return True
