"""The search for a crystal's magnetic order.

The walk's potentials have no core, and overstate spin polarisation. So an order that dies with them is ruled
out, and the others are ranked with a model core. The accurate potentials cost three times as much, and are
kept for the one thing that a model core misses by a tenth: a metal's total moment.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import expand_kpoints, symmetric_grid
from pwafqmc.dft.atom import solve_atom
from pwafqmc.probes.cores import with_model_core
from pwafqmc.probes.orders import Order, alternating, collinear_orders, tidied
from pwafqmc.probes.rough import MAGNETIC, SPACING, Finding, Probe
from pwafqmc.pseudo.embedded import accurate_name
from pwafqmc.pseudo.library import Pseudos, load_pseudos
from pwafqmc.support.arrays import Array
from pwafqmc.support.units import HARTREE_IN_EV

# Of all the orders that are tried with one kind of potential: about 20 s on one core.
_MOST_COEFFICIENTS = 3e6
# In Ha for each atom. Denser k-points moved the differences between five metals' orders by up to 0.9 of this.
_UNRESOLVED = 1e-3
_ALWAYS_TRIED = 2  # orders in the crystal's own cell
_LEAST_START, _WITHOUT_D_SHELL = 2.0, 0.7  # Bohr magnetons


@dataclass(frozen=True, eq=False)
class Potentials:
    walked: Pseudos
    whole: Pseudos  # the same, with any core that their files have
    soft: Collection[str]  # the elements that are on an embedded soft potential

    def with_cores(self) -> Pseudos:
        return {e: with_model_core(p) if e in self.soft else p for e, p in self.whole.items()}

    def relaxed(self, crystal: Crystal, known: Finding | None = None) -> Finding:
        """What becomes of its moments with the cores present. `known` is that with the model cores."""
        rough = known or Probe(crystal, self.with_cores()).finding(crystal.moments)
        if rough.band_overlap < 0 or abs(rough.moments.sum()) < MAGNETIC or not self.soft:
            return rough
        accurate = Probe(crystal, {**self.whole, **load_pseudos(self.soft, {}, accurate_name("lda"))})
        return accurate.finding(crystal.moments) if accurate.coefficients < _MOST_COEFFICIENTS else rough


@dataclass(frozen=True, eq=False)
class Candidate:
    start: Order
    walked: Finding  # with the walk's potentials
    cored: Finding | None  # None if it has no moments even without the cores

    @property
    def energy(self) -> float:
        """Of an atom, with the cores."""
        return self.cored.energy / len(self.start.crystal) if self.cored else np.inf

    @property
    def walked_energy(self) -> float:
        return self.walked.energy / len(self.start.crystal)

    @property
    def moments(self) -> Array:
        return tidied(self.start.crystal, (self.cored or self.walked).moments, MAGNETIC)


@dataclass(frozen=True, eq=False)
class Search:
    candidates: tuple[Candidate, ...] = ()
    too_costly: int = 0  # orders that were not tried
    unfitting: int = 0  # orders that the cell has no room for
    chosen: Candidate | None = None  # None: no order lies below the state without moments
    state: Finding | None = None  # of that one, with the best potentials that it needs

    @property
    def moments(self) -> Array | None:
        if not (self.chosen and self.state):
            return None
        return tidied(self.chosen.start.crystal, self.state.moments, MAGNETIC)

    @property
    def walked_preference(self) -> Candidate | None:
        """The magnetic state that the walk's potentials put clearly below the chosen one, if any."""
        lowest = min(self.candidates, key=lambda each: each.walked_energy, default=None)
        if not lowest or not lowest.walked.is_magnetic:
            return None
        return (
            None if self.chosen and self.chosen.walked_energy < lowest.walked_energy + _UNRESOLVED else lowest
        )

    @property
    def is_close(self) -> bool:
        """Whether a metal's k-points are too few to tell the chosen order from another."""
        if not (chosen := self.chosen) or not chosen.cored or chosen.cored.band_overlap < 0:
            return False
        near = (each for each in self.candidates if each.energy < chosen.energy + _UNRESOLVED)
        # Two starts may end in one state.
        return len({(*each.start.matrix.flat, *each.moments) for each in near if each.moments.any()}) > 1

    def rows(self) -> list[dict[str, Any]]:
        """The lowest first. There are none if every order dies even without the cores."""
        ranked = sorted(self.candidates, key=lambda each: each.energy)
        if not ranked or not ranked[0].cored:
            return []
        in_mev, lowest = 1000 * HARTREE_IN_EV, ranked[0].energy
        return [
            {
                "energy_mev": round(in_mev * (each.energy - lowest)) if each.cored else None,
                "magmoms": each.moments.tolist(),
                "cell": each.start.matrix.tolist(),
            }
            for each in ranked
        ]


def search_orders(crystal: Crystal, potentials: Potentials, supercell: Array | None) -> Search:
    """Only those that the `supercell` repeats are tried, if there is one."""
    probe = Probe(crystal, potentials.walked)
    if probe.has_safe_gap():
        return Search()
    # One even grid folds into every doubled cell, so its error is much the same in all the orders.
    size = np.array(symmetric_grid(crystal, SPACING)["size"])
    points = expand_kpoints({"size": (size + size % 2).tolist(), "gamma": True}, crystal)

    def probe_of(order: Order, pseudos: Pseudos = potentials.walked) -> Probe:
        return Probe(order.crystal, pseudos, points=points @ order.matrix.T)

    def tried(order: Order) -> Candidate:
        moments = order.crystal.moments
        walked = probe_of(order).finding(moments)
        cored = probe_of(order, potentials.with_cores()).finding(moments) if walked.is_magnetic else None
        return Candidate(order, walked, cored)

    hund = np.array([solve_atom(potentials.walked[symbol]).unpaired_d_or_f for symbol in crystal.symbols])
    sizes = np.where(hund, np.maximum(hund.round(), _LEAST_START), 0.0)
    sizes = sizes if hund.any() else np.full(len(crystal), _WITHOUT_D_SHELL)
    parallel = tried(collinear_orders(crystal, sizes, doubles=False)[0][0])
    if parallel.walked.is_magnetic:  # the small moments are induced, and follow the others
        found = np.abs(tidied(crystal, parallel.walked.moments, parallel.walked.largest_moment / 2))
        sizes = np.where(found, np.maximum(sizes, _WITHOUT_D_SHELL), 0.0)
    # With no moment so far, only a metal with an open d or f shell, or a half-filled band, may yet order.
    is_open = bool(hund.any() or probe.electrons % 2) and parallel.walked.band_overlap > 0
    may_order = parallel.walked.is_magnetic or is_open
    kinds = collinear_orders(crystal, sizes, may_order)[1 : None if may_order else _ALWAYS_TRIED]
    costs = [probe_of(alike[0]).coefficients for alike in kinds]
    ranks = sorted(range(len(kinds)), key=lambda n: (kinds[n][0].copies, costs[n]))
    spent = probe_of(parallel.start).coefficients + np.cumsum([costs[n] for n in ranks])
    affordable = [
        kinds[n]
        for place, n in enumerate(ranks)
        if spent[place] < _MOST_COEFFICIENTS or (place + 1 < _ALWAYS_TRIED and kinds[n][0].copies == 1)
    ]
    fitting = [[each for each in alike if supercell is None or each.fits(supercell)] for alike in affordable]
    candidates = parallel, *(tried(alike[0]) for alike in fitting if alike)
    search = Search(candidates, len(kinds) - len(affordable), fitting.count([]))
    chosen = min(candidates, key=lambda each: each.energy)
    if not chosen.moments.any():
        return search
    state = potentials.relaxed(replace(chosen.start.crystal, moments=chosen.moments), chosen.cored)
    return replace(search, chosen=chosen, state=state) if state.is_magnetic else search


def plain_order(probe: Probe) -> tuple[Array | None, float]:
    """With the probe's own potentials and cell, from parallel and from alternating moments.

    The moments, if their order is plain, and the largest one, which is 0 if the restricted state is stable.
    """
    crystal, count = probe.crystal, len(probe.crystal)
    if probe.has_safe_gap():
        return None, 0.0
    likely = np.array([solve_atom(probe.pseudos[symbol]).open_momentum >= 2 for symbol in crystal.symbols])
    parallel = np.where(likely, _LEAST_START, 0.0) if likely.any() else np.full(count, _WITHOUT_D_SHELL)
    starts = [parallel, alternating(parallel)][: 1 + (np.count_nonzero(parallel) > 1)]
    broken = [(found, start) for start in starts if (found := probe.finding(start)).is_magnetic]
    if not broken:
        return None, 0.0
    lowest, start = min(broken, key=lambda entry: entry[0].energy)
    moments = lowest.moments
    large = np.abs(moments) > lowest.largest_moment / 2
    # In a compound, parallel moments may be all that its cell has room for.
    paired = large.sum() == 2 and moments[large].prod() < 0
    if not paired and (len(set(crystal.symbols)) > 1 or count > 2):
        return None, lowest.largest_moment
    # Atoms that were alike stay so.
    size = np.abs(moments[start != 0]).mean().round(2)
    return np.sign(moments) * (start != 0) * size, lowest.largest_moment
