"""What the driver asks of an implementation of the walk.

Walkers come in groups of LANES. An engine's arrays have the group first and the lane last, and are
otherwise its own business. Methods work on any slice of groups, so threads can share a population.
"""

from typing import Protocol

from pwafqmc.afqmc.hamiltonian import Moments
from pwafqmc.support.arrays import Array


class Engine(Protocol):
    def pack(self, values: Array) -> Array:
        """Complex values (groups, ..., LANES) in the engine's layout."""

    def unpack(self, packed: Array) -> Array: ...

    def copy(self, packed: Array) -> Array: ...

    def advance(self, orbitals: Array, noise: Array, history: Array, start: int) -> Array:
        """Take one step in place for each entry of `noise` (groups, steps, 2, Q, LANES).

        The shifted fields go to `history[:, start:]`. Walkers enter and leave with unit overlap with the
        half-stepped trial.

        Returns (3, groups, steps, LANES): ln S, where S is the overlap ratio; x.xb - xb.xb/2; and
        how many components of xb were capped.
        """

    def retreat(self, bras: Array, history: Array, start: int, end: int, from_trial: bool) -> None:
        """Apply the adjoint steps end - 1, ..., start to `bras` in place, up to their last half step.

        With `from_trial` the bras are the half-stepped trial; otherwise they come from an earlier call.
        """

    def half_step(self, orbitals: Array) -> Array:
        """Stored walkers or bras, brought to the end of their step."""

    def correlation_energies(self, kets: Array, pairs: Array, shares: int) -> Array:
        """The local energies (groups, LANES) less the trial's, with `shares` times the exchange of `pairs`.

        The kets may be overwritten.
        """

    def measure(
        self, bras: Array, kets: Array, weights: Array, probes: Array, rotated: Array, exchange: bool = True
    ) -> Moments:
        """The moments for weights (groups, LANES). The commutator has a row for each one of `rotated`."""
