"""One population of walkers, spread over threads and ranks.

Every rank holds all the weights and takes the same branching decisions. Each group of walkers has its
own random stream, so the walk does not depend on how the groups are shared out.

In correlated sampling a walker has a copy for each of several nearby Hamiltonians, the members. The
copies see the same Gaussian fields, and live, die and branch together. A plain walk has one member.
Its walkers may have shadows, which follow them and have no say in their weights: see `slopes.py`.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from itertools import pairwise
from math import ceil
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pwafqmc.afqmc.engine import Engine
from pwafqmc.afqmc.local_energy import exchange_pairs
from pwafqmc.afqmc.noise import gaussian_fields
from pwafqmc.afqmc.propagator import Propagator
from pwafqmc.afqmc.schedule import WalkPlan
from pwafqmc.afqmc.slopes import ShadowMemory, energy_cap
from pwafqmc.afqmc.trial import Trial
from pwafqmc.afqmc.walkers import Walkers
from pwafqmc.afqmc.weights import Health, Weights
from pwafqmc.lanes import LANES
from pwafqmc.support.arrays import Array
from pwafqmc.support.ranks import Ranks

# In 1/Ha. Weights spread faster in a larger cell, so the interval shrinks past this many electrons.
_CONTROL_INTERVAL, _SMALL_CELL = 0.5, 16
# Noise is drawn in batches of about this many values, which are still in the cache when they are used.
_NOISE_VALUES = 200_000
_MOST_ORBITALS_FOR_ALL_PAIRS = 8

Part = TypeVar("Part")


class ShadowWindow(NamedTuple):
    energy: float
    sums: Array  # of `ShadowMemory.sums`


@dataclass(frozen=True, eq=False)
class Workers:
    pool: Executor
    threads: int
    ranks: Ranks


@dataclass(frozen=True, eq=False)
class PopulationState:
    """A population between two windows."""

    orbitals: Array  # (groups, members then shadows, orbitals, plane waves, LANES)
    weights: Array  # (members, walkers)
    typical_growth: Array | None
    random_states: Array  # of SFC64 generators: population control, then each group
    health: Health
    shadows: ShadowMemory | None = None


class Population:
    def __init__(
        self,
        propagators: Sequence[Propagator],
        make_engine: Callable[[Propagator], Engine],
        plan: WalkPlan,
        seed: np.random.SeedSequence,
        workers: Workers,
        shadows: Sequence[Propagator] = (),
    ) -> None:
        self._pool, self._ranks, self._timestep = workers.pool, workers.ranks, plan.timestep
        window, electrons = plan.lengths[0], propagators[0].trial.electrons
        interval = _CONTROL_INTERVAL * min(_SMALL_CELL / electrons, 1)
        self._marks = [window - length for length in plan.lengths]
        self._stops = [0]
        for start, end in pairwise([*self._marks, window]):
            stretches = min(ceil((end - start) * plan.timestep / interval - 1e-9), end - start)
            self._stops += [start + stop for stop in _edges(end - start, stretches)[1:]]
        self._rank_edges = _edges(plan.groups, self._ranks.count)
        self._mine = slice(*self._rank_edges[self._ranks.index :][:2])
        held = self._mine.stop - self._mine.start
        self._shares = [slice(*pair) for pair in pairwise(_edges(held, min(workers.threads, held)))]
        self._control, *streams = (np.random.SFC64(stream) for stream in seed.spawn(plan.groups + 1))
        self._streams = streams[self._mine]
        self._field_shape = (*propagators[0].mean_field.shape, LANES)
        longest = int(np.diff(self._stops).max())
        marks, kept = (self._marks, window) if plan.estimator != "slopes" else ([], longest)
        intermediate = plan.intermediate_steps(self._stops)
        self._members = [Walkers(p, make_engine(p), held, marks, kept, intermediate) for p in propagators]
        self._everyone = self._members + [Walkers(p, make_engine(p), held, (), longest) for p in shadows]
        self._shadows = ShadowMemory(np.zeros((plan.memory, len(shadows), plan.groups * LANES)))
        self._all_pairs = exchange_pairs(propagators[0].trial, 0, 1)
        self._energy_cap = energy_cap(electrons, plan.timestep)
        self._pairs, self._shares_of_pairs = _energy_schedule(
            propagators[0].trial, self._stops, plan.energies_in_a_window
        )
        self.weights = Weights(
            len(propagators), plan.groups * LANES, plan.timestep, plan.restoration, electrons
        )
        self._restoration = np.ones((window, *self.weights.values.shape), dtype=complex)

    def restart(self) -> None:
        """Put every walker back on its trial."""
        self.weights.values[:] = 1.0
        self._shadows = replace(self._shadows, age=0, settled_age=0)
        for member in self._everyone:
            member.restart()

    @property
    def is_settled(self) -> bool:
        return self._shadows.is_settled

    def walk_window(
        self, poll: Callable[[], None] = lambda: None, measured: bool = True
    ) -> ShadowWindow | None:
        """`poll` is called between stretches of steps, and may raise to abandon the window.

        Unless it is `measured`, the window cannot be back-propagated, and shadows return nothing.
        """
        count, sums, energies = len(self._members), [], []
        shadowed = len(self._everyone) > count
        for start, end in pairwise(self._stops):
            poll()
            factors, departures, local = self._advance(
                start, end, self._pairs.get(end) if measured and shadowed else None
            )
            self._restoration[start:end] = self.weights.update(*factors[:, :, :count])
            if shadowed:
                log_ratios = self.weights.shadow_log_ratios(*factors[:2])
                alive = self.weights.values[0] > 0
                self._shadows = self._shadows.after(log_ratios, departures, alive, self.weights.health)
            if len(local):
                weights = self.weights.values[0]
                sums.append(self._shadows.sums(weights, local, self._energy_cap, self.weights.health))
                energies.append(np.average(local[0, weights > 0], weights=weights[weights > 0]))
            self._follow(self.weights.branch(np.random.Generator(self._control)), end if measured else 0)
        if shadowed:
            self._put_back_strayed_shadows()
        return (
            ShadowWindow(self._members[0].trial_energy + float(np.mean(energies)), np.mean(sums, axis=0))
            if sums
            else None
        )

    def _put_back_strayed_shadows(self) -> None:
        self._shadows = self._shadows.older(self._stops[-1], self._timestep)
        if self._shadows.has_strayed:
            for shadow in self._everyone[1:]:
                shadow.follow(self._members[0], slice(None), 0.0)
            self._shadows = self._shadows.put_back(self._stops[-1])
            self.weights.health.shadow_restarts += 1

    def advance(self, start: int, end: int) -> Array:
        """Move the walkers, leaving their weights alone. Returns (3, steps, members, walkers) factors."""
        return self._advance(start, end, None)[0]

    def _advance(self, start: int, end: int, pairs: Array | None) -> list[Array]:
        """Also the shadows' departures at the end, and with `pairs` everyone's correlation energies."""
        shadows = list(
            zip(self._everyone[len(self._members) :], self._shadows.longest_departures, strict=True)
        )
        shape = (end - start, *self._field_shape)
        size = max(1, _NOISE_VALUES // int(np.prod(shape)))

        def advance_share(share: slice) -> tuple[Array, ...]:
            factors = []
            for group in range(share.start, share.stop, size):
                batch = slice(group, min(group + size, share.stop))
                noise = gaussian_fields(self._streams[batch], shape)
                factors.append(np.stack([m.advance(batch, noise, start) for m in self._everyone], axis=2))
            departures = [shadow.follow(self._members[0], share, longest) for shadow, longest in shadows]
            local = (
                []
                if pairs is None
                else [m.correlation_energies(share, pairs, self._shares_of_pairs) for m in self._everyone]
            )
            return np.concatenate(factors, axis=-1), np.array(departures), np.array(local)

        return [
            np.concatenate(parts, axis=-1) for parts in zip(*self._on_all_shares(advance_share), strict=True)
        ]

    def mixed_estimates(self, weights: Array | None = None) -> Array:
        """Energy, forces and stress of each member. Other `weights` than the population's may be complex."""
        weights = self.weights.values if weights is None else weights
        return self._total(Walkers.mixed, weights / weights.real.sum(axis=-1, keepdims=True))

    def mixed_energies(self) -> Array:
        """The energies alone, which cost half as much."""
        weights = self.weights.values

        def on_share(share: slice) -> Array:
            return np.array(
                [member.correlation_energies(share, self._all_pairs, 1) for member in self._members]
            )

        local = np.where(weights > 0, np.concatenate(self._on_all_shares(on_share), axis=-1), 0.0)
        return np.average(local, axis=1, weights=weights) + [member.trial_energy for member in self._members]

    @property
    def has_opposed_shells(self) -> bool:
        return self._members[0].spins.has_opposed_shells

    def spin_moments(self) -> Array:
        """Of the first member's atoms."""
        weights = (self.weights.values[0] / self.weights.values[0].sum()).reshape(-1, LANES)[self._mine]
        return np.sum(
            self._on_all_shares(lambda share: self._members[0].spin_moments(share, weights)), axis=0
        )

    def back_propagated_estimates(self) -> tuple[Array, Array]:
        """The same for each member and length along the last window, and each length's statistical weight."""
        weights = np.stack([self.weights.values * self._restoration[m:].prod(axis=0) for m in self._marks], 1)
        totals = weights.real.sum(axis=-1, keepdims=True)
        return self._total(Walkers.back_propagated, weights / totals), weights.real.mean(axis=(0, 2))

    def local_state(self) -> PopulationState:
        """A copy of this rank's part."""
        return PopulationState(
            np.stack([member.snapshot() for member in self._everyone], axis=1),
            self.weights.values.copy(),
            self.weights.typical_growth,
            np.array([stream.state["state"]["state"] for stream in (self._control, *self._streams)]),
            replace(self.weights.health),
            self._shadows,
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

    def adopt(self, state: PopulationState) -> None:
        """Take over another walk's walkers, but neither its random numbers nor its counts."""
        for member, orbitals in zip(self._everyone, state.orbitals[self._mine].swapaxes(0, 1), strict=True):
            member.restore(orbitals)
        self.weights.values = state.weights.copy()
        self._shadows = state.shadows or self._shadows

    def restore(self, state: PopulationState) -> None:
        self.adopt(state)
        self.weights.health, self.weights.typical_growth = replace(state.health), state.typical_growth
        words = [state.random_states[0], *state.random_states[1:][self._mine]]
        for stream, saved in zip([self._control, *self._streams], words, strict=True):
            restored: Any = {**stream.state, "state": {"state": saved}}
            stream.state = restored

    def _on_all_shares(self, task: Callable[[slice], Part]) -> list[Part]:
        return [
            part for parts in self._ranks.gather(list(self._pool.map(task, self._shares))) for part in parts
        ]

    def _total(self, estimate: Callable[[Walkers, slice, Array], Array], weights: Array) -> Array:
        mine = weights.reshape(*weights.shape[:-1], -1, LANES)[..., self._mine, :]

        def on_share(share: slice) -> Array:
            return np.array([estimate(m, share, w) for m, w in zip(self._members, mine, strict=True)])

        totals = np.sum(self._on_all_shares(on_share), axis=0)
        return np.array(
            [t + m.hamiltonian.constant.vector for t, m in zip(totals, self._members, strict=True)]
        )

    def _follow(self, parents: Array, steps: int) -> None:
        """Replace each walker by a copy of its parent, with the first `steps` of its window."""
        children = np.flatnonzero(parents != np.arange(len(parents)))
        if not len(children):
            return
        self._restoration[:steps, :, children] = self._restoration[:steps, :, parents[children]]
        self._shadows = self._shadows.of_children(parents)
        owners = np.searchsorted(self._rank_edges, np.arange(len(parents)) // LANES, side="right") - 1
        sent, first = children[owners[parents[children]] == self._ranks.index], self._mine.start * LANES
        parcels = {}
        for rank in np.unique(owners[sent]):
            places = sent[owners[sent] == rank]
            parcels[int(rank)] = (
                places,
                [member.take(parents[places] - first, steps) for member in self._everyone],
            )
        for places, copies in self._ranks.exchange(parcels):
            for member, taken in zip(self._everyone, copies, strict=True):
                member.put(places - first, steps, taken)


def _energy_schedule(trial: Trial, stops: Sequence[int], wanted: float) -> tuple[dict[int, Array], int]:
    """The steps after which energies are measured, each with its pairs, and how many share those."""
    count = min(max(1, round(wanted)), len(stops) - 1)
    shares = count if len(trial.orbitals) > _MOST_ORBITALS_FOR_ALL_PAIRS else 1
    chosen = [stops[index] for index in _edges(len(stops) - 1, count)[1:]]
    return {stop: exchange_pairs(trial, n % shares, shares) for n, stop in enumerate(chosen)}, shares


def _edges(count: int, parts: int) -> list[int]:
    return [count * part // parts for part in range(parts + 1)]
