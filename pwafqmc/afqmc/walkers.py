"""The walkers that one process holds, with the fields and ancestors that back-propagation needs."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pwafqmc.afqmc.engine import LANES, Engine
from pwafqmc.afqmc.estimator import Estimator
from pwafqmc.afqmc.propagator import Propagator
from pwafqmc.afqmc.shear import kinetic_shear
from pwafqmc.afqmc.spins import SpinCounter
from pwafqmc.support.arrays import Array


class Walkers:
    """Methods that take a `share` of the groups may run in several threads at once."""

    def __init__(
        self,
        propagator: Propagator,
        engine: Engine,
        groups: int,
        marks: Sequence[int],
        window: int,
        glances: Sequence[int] = (),
    ) -> None:
        """A window is `window` steps long. Back-propagated measurements are made at the steps in `marks`.

        Without any, no past is kept. With one, the kinetic shear is also measured at the later `glances`.
        """
        marks, self._glances = [*marks, *glances], bool(glances)
        self.hamiltonian, self._engine, self._marks, self._window = (
            propagator.hamiltonian,
            engine,
            marks,
            window,
        )
        self._estimator = Estimator(propagator.hamiltonian, propagator.trial)
        self._propagator = propagator
        self.trial_energy = propagator.hartree_fock.energy

        def for_each_walker(values: Array) -> Array:
            return engine.pack(np.broadcast_to(values[None, ..., None], (groups, *values.shape, LANES)))

        self._trial = for_each_walker(propagator.trial.determinant)
        self._guide = for_each_walker(propagator.guide)
        self._orbitals = for_each_walker(propagator.normalised_trial)
        self._start = self._orbitals[:1].copy()
        self._ancestors = [for_each_walker(propagator.guide) for _ in marks]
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
                excess = 1 - longest / lengths[group, lane]
                self._orbitals[share][group, ..., lane] -= excess * departures[group, ..., lane]
        return lengths.ravel()

    def correlation_energies(self, share: slice, pairs: Array, shares: int) -> Array:
        with np.errstate(all="ignore"):
            kets = self._engine.half_step(self._orbitals[share])
            return self._engine.correlation_energies(kets, pairs, shares).ravel()

    def spin_moments(self, share: slice, weights: Array) -> Array:
        """Summed with weights of shape (groups, LANES)."""
        with np.errstate(all="ignore"):
            kets = self._by_walker(self._engine.half_step(self._orbitals[share]))
        return self.spins.moments(kets, weights[share].ravel())

    def _by_walker(self, packed: Array) -> Array:
        walkers = np.moveaxis(self._engine.unpack(packed), -1, 1)
        return walkers.reshape(-1, *walkers.shape[2:])

    def mixed(self, share: slice, weights: Array) -> Array:
        """The mixed estimate of energy, forces and stress, less the constant terms."""
        kets, probes = self._engine.half_step(self._orbitals[share]), self._estimator.projectors
        moments = self._engine.measure(self._trial[share], kets, weights[share], probes, probes[:0])
        return self.hamiltonian.electronic(moments).vector

    def back_propagated(self, share: slice, weights: Array) -> Array:
        """The same at each mark of the last window, for weights (marks, groups, LANES)."""
        engine, estimator = self._engine, self._estimator
        bras, end, estimates, shears = engine.copy(self._guide[share]), self._window, [], []
        for index, mark in reversed(list(enumerate(self._marks))):
            engine.retreat(bras, self._history[share], mark, end, end == self._window)
            pair = engine.half_step(bras), engine.half_step(self._ancestors[index][share])
            if self._glances:
                shears.append(self._kinetic_shear(*pair, weights[0, share]))
            if index < len(weights):
                moments = engine.measure(*pair, weights[index, share], estimator.probes, estimator.rotated)
                estimates.append(estimator(moments).vector)
            end = mark
        if shears:
            estimates[0][-6:] += np.mean(shears, axis=0) - shears[-1]
        return np.array(estimates[::-1])

    def _kinetic_shear(self, bras: Array, kets: Array, weights: Array) -> Array:
        with np.errstate(all="ignore"):
            pair = self._by_walker(bras), self._by_walker(kets)
        return kinetic_shear(
            self.hamiltonian.one_body.kinetic, self._propagator.trial, *pair, weights.ravel()
        )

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
