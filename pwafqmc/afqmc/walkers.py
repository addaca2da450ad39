"""The walkers that one process holds, with the fields and ancestors that back-propagation needs."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from pwafqmc.afqmc.engine import Engine
from pwafqmc.afqmc.estimator import BackPropagatedEstimator
from pwafqmc.afqmc.hamiltonian import Moments
from pwafqmc.afqmc.propagator import Propagator
from pwafqmc.afqmc.spins import SpinCounter
from pwafqmc.lanes import LANES
from pwafqmc.support.arrays import ENERGY, NORMAL_STRESS, Array


class Walkers:
    """Methods that take a `share` of the groups may run in several threads at once."""

    def __init__(
        self,
        propagator: Propagator,
        engine: Engine,
        groups: int,
        marks: Sequence[int],
        window: int,
        intermediate_marks: Sequence[int] = (),
    ) -> None:
        """A window is `window` steps long. Back-propagated measurements are made at the steps in `marks`.

        Without any, no past is kept. With one, there may be later `intermediate_marks`, which measure all but
        exchange: that term takes most of a measurement's time, and holds little of its noise.
        """
        self.hamiltonian = propagator.hamiltonian
        self._engine = engine
        self._window = window
        self._marks = [*marks, *intermediate_marks]
        self._has_intermediate_marks = bool(intermediate_marks)
        self._estimator = BackPropagatedEstimator(propagator.hamiltonian, propagator.trial)
        self._propagator = propagator
        self.trial_energy = propagator.hartree_fock.energy

        def for_each_walker(values: Array) -> Array:
            return engine.pack(np.broadcast_to(values[None, ..., None], (groups, *values.shape, LANES)))

        self._trial = for_each_walker(propagator.trial.determinant)
        self._half_stepped_trial = for_each_walker(propagator.half_stepped_trial)
        self._orbitals = for_each_walker(propagator.normalised_trial)
        self._start = self._orbitals[:1].copy()
        self._ancestors = [for_each_walker(propagator.half_stepped_trial) for _ in self._marks]
        self._history = for_each_walker(np.zeros((window, *propagator.mean_field.shape)))

    @cached_property
    def spins(self) -> SpinCounter:
        return SpinCounter(self.hamiltonian, self._propagator.trial)

    def restart(self) -> None:
        self._orbitals[:] = self._start

    def snapshot(self) -> Array:
        return self._engine.unpack(self._orbitals)

    def restore(self, snapshot: Array) -> None:
        self._orbitals = self._engine.pack(snapshot)

    def advance(self, share: slice, noise: Array, start: int) -> Array:
        """The three factors of `Engine.advance`, as (3, steps, walkers)."""
        if start in self._marks:
            self._ancestors[self._marks.index(start)][share] = self._orbitals[share]
        with np.errstate(all="ignore"):  # a dead walker may overflow; `Weights` examines the living
            factors = self._engine.advance(
                self._orbitals[share], noise, self._history[share], start * bool(self._marks)
            )
        return factors.swapaxes(1, 2).reshape(3, noise.shape[1], -1)

    def follow(self, leader: "Walkers", share: slice, longest: float) -> Array:
        """Draw back the shadows that have strayed further than `longest`. Returns how far each had."""
        with np.errstate(all="ignore"):
            departures = self._orbitals[share] - leader._orbitals[share]
            departures -= self._start - leader._start
            flat = departures.reshape(len(departures), -1, LANES)
            lengths = np.sqrt(np.einsum("gnl,gnl->gl", flat, flat.conj()).real)
            for group, lane in np.argwhere(lengths > longest):
                overshoot = 1 - longest / lengths[group, lane]
                self._orbitals[share][group, ..., lane] -= overshoot * departures[group, ..., lane]
        return lengths.ravel()

    def correlation_energies(self, share: slice, pairs: Array, shares: int) -> Array:
        with np.errstate(all="ignore"):
            kets = self._engine.half_step(self._orbitals[share])
            return self._engine.correlation_energies(kets, pairs, shares).ravel()

    def spin_moments(self, share: slice, weights: Array) -> Array:
        """Summed with weights of shape (groups, LANES)."""
        with np.errstate(all="ignore"):
            kets = np.moveaxis(self._engine.unpack(self._engine.half_step(self._orbitals[share])), -1, 1)
        return self.spins.moments(kets.reshape(-1, *kets.shape[2:]), weights[share].ravel())

    def mixed(self, share: slice, weights: Array) -> Array:
        """The mixed estimate of energy, forces and stress, less the constant terms."""
        kets, probes = self._engine.half_step(self._orbitals[share]), self._estimator.projectors
        moments = self._engine.measure(self._trial[share], kets, weights[share], probes, probes[:0])
        return self.hamiltonian.electronic(moments).vector

    def back_propagated(self, share: slice, weights: Array) -> Array:
        """The same at each mark of the last window, for weights (marks, groups, LANES)."""
        engine, estimator = self._engine, self._estimator
        bras = engine.copy(self._half_stepped_trial[share])
        end = self._window
        estimates = []
        intermediate: list[Array] = []
        for index, mark in reversed(list(enumerate(self._marks))):
            engine.retreat(bras, self._history[share], mark, end, end == self._window)
            pair = engine.half_step(bras), engine.half_step(self._ancestors[index][share])
            measure = partial(engine.measure, *pair, probes=estimator.probes, rotated=estimator.rotated)
            if self._has_intermediate_marks:
                # The mean over the marks takes the place of the first, which the full measurement holds.
                moments = measure(weights[0, share] * (1 / len(self._marks) - (index == 0)), exchange=False)
                intermediate = list(map(np.add, intermediate, moments) if intermediate else moments)
            if index < len(weights):
                estimates.append(estimator(measure(weights[index, share])).vector)
            end = mark
        if intermediate:
            estimates[0] += _forces_and_shear(estimator(Moments(*intermediate)).vector)
        return np.array(estimates[::-1])

    def take(self, walkers: Array, steps: int) -> list[Array]:
        """Copies of all that some walkers carry after `steps` steps of a window."""
        group, lane = np.divmod(walkers, LANES)
        return [array[group, ..., lane] for array in self._carried(steps)]

    def put(self, walkers: Array, steps: int, taken: Sequence[Array]) -> None:
        group, lane = np.divmod(walkers, LANES)
        for array, values in zip(self._carried(steps), taken, strict=True):
            array[group, ..., lane] = values

    def _carried(self, steps: int) -> list[Array]:
        ancestors = [array for array, mark in zip(self._ancestors, self._marks, strict=True) if mark < steps]
        return [self._orbitals, self._history[:, : steps * bool(self._marks)], *ancestors]


def _forces_and_shear(vector: Array) -> Array:
    """The pressure needs the whole length of a path to converge."""
    kept = vector.copy()
    kept[ENERGY] = 0.0
    kept[NORMAL_STRESS] -= vector[NORMAL_STRESS].mean()
    return kept
