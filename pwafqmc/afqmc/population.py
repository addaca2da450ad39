"""One population of walkers, spread over threads and ranks.

Every rank holds all the weights and takes the same branching decisions. Each group of walkers has its
own random stream, so the walk does not depend on how the groups are shared out.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from pwafqmc.afqmc.engine import LANES, Engine
from pwafqmc.afqmc.noise import gaussian_fields
from pwafqmc.afqmc.propagator import Propagator
from pwafqmc.afqmc.walkers import Walkers
from pwafqmc.afqmc.weights import Health, PathRestoration, Weights
from pwafqmc.arrays import Array
from pwafqmc.errors import InputError
from pwafqmc.ranks import Ranks

_CONTROL_INTERVAL = 0.5  # 1/Ha


@dataclass(frozen=True, eq=False)
class Workers:
    pool: Executor
    threads: int
    ranks: Ranks


@dataclass(frozen=True, eq=False)
class PopulationState:
    """A population between two windows."""

    orbitals: Array  # (groups, orbitals, plane waves, LANES)
    weights: Array
    typical_growth: float | None
    random_states: Array  # of SFC64 generators: population control, then each group
    health: Health


class Population:
    def __init__(
        self,
        propagator: Propagator,
        engine: Engine,
        workers: Workers,
        *,
        groups: int,
        lengths: Sequence[int],
        restoration: PathRestoration,
        seed: np.random.SeedSequence,
    ) -> None:
        """`lengths` are the numbers of steps to back-propagate by, longest first. The longest is a window."""
        self._engine, self._pool, self._ranks = engine, workers.pool, workers.ranks
        if groups < self._ranks.count:
            raise InputError(
                f"walkers: {self._ranks.count} MPI ranks need at least {self._ranks.count * LANES}"
            )
        self._window, self._marks = lengths[0], [lengths[0] - length for length in lengths]
        interval = max(1, round(_CONTROL_INTERVAL / propagator.timestep))
        edges = [*self._marks, self._window]
        self._stops = [0] + [
            start + stop
            for start, end in pairwise(edges)
            for stop in _edges(end - start, -(-(end - start) // interval))[1:]
        ]
        self._rank_edges = _edges(groups, self._ranks.count)
        self._mine = slice(*self._rank_edges[self._ranks.index :][:2])
        held = self._mine.stop - self._mine.start
        self._shares = [slice(*pair) for pair in pairwise(_edges(held, min(workers.threads, held)))]
        self._control, *streams = (np.random.SFC64(stream) for stream in seed.spawn(groups + 1))
        self._streams = streams[self._mine]
        self._field_shape = (*propagator.mean_field.shape, LANES)
        self._walkers = Walkers(propagator, engine, held, self._marks, self._window)
        self._restoration = np.ones((self._window, groups * LANES), dtype=complex)
        self.weights = Weights(groups * LANES, propagator.timestep, restoration)

    def walk_window(self, poll: Callable[[], None] = lambda: None) -> None:
        """`poll` is called between stretches of steps, and may raise to abandon the window."""
        for start, end in pairwise(self._stops):
            poll()
            self._restoration[start:end] = self.weights.update(*self.advance(start, end))
            self._follow(self.weights.branch(np.random.Generator(self._control)), end)

    def advance(self, start: int, end: int) -> Array:
        """Move the walkers, leaving their weights alone. Returns the factors of `Walkers.advance`."""

        def advance_share(share: slice) -> Array:
            noise = gaussian_fields(self._streams[share], (end - start, *self._field_shape))
            return self._walkers.advance(share, noise, start)

        return np.concatenate(self._on_all_shares(advance_share), axis=-1)

    def mixed_estimate(self, weights: Array | None = None) -> Array:
        weights = self.weights.values if weights is None else weights
        mine = (weights / weights.sum()).reshape(-1, LANES)[self._mine]
        return self._total(partial(self._walkers.mixed, weights=mine))

    def back_propagated_estimates(self) -> tuple[Array, Array]:
        """Energy, forces and stress for each length along the last window, and their statistical weights."""
        weights = np.array(
            [self.weights.values * self._restoration[mark:].prod(axis=0) for mark in self._marks]
        )
        totals = weights.real.sum(axis=1)
        mine = (weights / totals[:, None]).reshape(len(totals), -1, LANES)[:, self._mine]
        return self._total(partial(self._walkers.back_propagated, weights=mine)), totals / weights.shape[1]

    def local_state(self) -> PopulationState:
        """A copy of this rank's part."""
        streams = [self._control, *self._streams]
        return PopulationState(
            self._engine.unpack(self._walkers.orbitals).astype(np.complex64),
            self.weights.values.copy(),
            self.weights.typical_growth,
            np.array([stream.state["state"]["state"] for stream in streams]),
            replace(self.weights.health),
        )

    def joined(self, local: PopulationState) -> PopulationState | None:
        """The whole population on the first rank, from each rank's part."""
        parts = self._ranks.collect(local)
        if parts is None:
            return None
        random_states = np.vstack([local.random_states[:1], *(part.random_states[1:] for part in parts)])
        return replace(
            local, orbitals=np.concatenate([p.orbitals for p in parts]), random_states=random_states
        )

    def restore(self, state: PopulationState) -> None:
        self._walkers.orbitals = self._engine.pack(state.orbitals[self._mine])
        self.weights.values, self.weights.health = state.weights.copy(), replace(state.health)
        self.weights.typical_growth = state.typical_growth
        words = [state.random_states[0], *state.random_states[1:][self._mine]]
        for stream, saved in zip([self._control, *self._streams], words, strict=True):
            restored: Any = {**stream.state, "state": {"state": saved}}
            stream.state = restored

    def _on_all_shares(self, task: Callable[[slice], Array]) -> list[Array]:
        return [
            part for parts in self._ranks.gather(list(self._pool.map(task, self._shares))) for part in parts
        ]

    def _total(self, task: Callable[[slice], Array]) -> Array:
        return np.sum(self._on_all_shares(task), axis=0) + self._walkers.hamiltonian.constant.vector

    def _follow(self, parents: Array, steps: int) -> None:
        """Replace each walker by a copy of its parent."""
        children = np.flatnonzero(parents != np.arange(len(parents)))
        if not len(children):
            return
        self._restoration[:steps, children] = self._restoration[:steps, parents[children]]
        owners = np.searchsorted(self._rank_edges, np.arange(len(parents)) // LANES, side="right") - 1
        me, first = self._ranks.index, self._mine.start * LANES
        parcels = {}
        sent = children[owners[parents[children]] == me]
        for rank in np.unique(owners[sent]):
            places = sent[owners[sent] == rank]
            parcels[int(rank)] = places, self._walkers.take(parents[places] - first, steps)
        for places, taken in self._ranks.exchange(parcels):
            self._walkers.put(places - first, steps, taken)


def _edges(count: int, parts: int) -> list[int]:
    return [count * part // parts for part in range(parts + 1)]
