"""How far a crystal's filled bands reach above its empty ones, over the whole Brillouin zone.

A coarse grid gives the density, but misses small Fermi surfaces such as beryllium's. So the bands of that
density are also found where their edges are likely to be, and then on a dense grid.
"""

from dataclasses import replace

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import KPointSet, expand_kpoints, fold_points, symmetric_grid
from pwafqmc.crystal.symmetry import SpaceGroup, find_space_group
from pwafqmc.dft.eigensolver import lowest_states, starting_orbitals
from pwafqmc.dft.kohn_sham import KohnSham
from pwafqmc.dft.occupations import LARGEST_OVERLAP
from pwafqmc.dft.states import Discretisation, GroundState
from pwafqmc.probes.rough import SAFE_GAP, Probe
from pwafqmc.support.arrays import Array
from pwafqmc.support.parallel import thread_pool

DENSE_SPACING = 0.14  # 1/Bohr, as in the dense LDA at `quality: standard`
TOUCHING = 1e-3  # Ha: bands that overlap by less only touch
_RESIDUAL = 3e-3  # of an orbital; its level's error goes as the square


def band_overlap(probe: Probe) -> float:
    """In Ha, with the crystal's moments. It is negative for a gap, and infinite for a plain metal."""
    moments = probe.crystal.moments
    if moments is None and probe.electrons % 2:
        return np.inf
    return float(probe.remembered(["overlap", moments], lambda: {"overlap": _overlap(probe)})["overlap"])


def _overlap(probe: Probe) -> float:
    crystal = replace(probe.crystal, free=None)
    state, group = probe.state(crystal.moments), find_space_group(crystal)
    if state.band_overlap > 0:  # a Fermi surface that the coarse grid shows is not small
        return np.inf
    spins = len(state.levels) // len(state.bases)
    moment = 0 if state.moments is None else round(state.moments.sum())
    filled = [(probe.electrons + sign * moment) // 2 for sign in (1, -1)[:spins]]
    edges = _edges(state.levels, filled)
    dense = expand_kpoints(symmetric_grid(crystal, DENSE_SPACING), crystal.bare)
    for points in (_special_points(group), dense):
        kpoints = KPointSet(*fold_points(points, group.rotations), group)
        edges = np.maximum(edges, _edges(_levels(probe, crystal, state, kpoints), filled))
        if not -SAFE_GAP < edges.sum() < LARGEST_OVERLAP:
            break
    return float(edges.sum())


def _edges(levels: Array, filled: list[int]) -> Array:
    """The highest filled level, and minus the lowest empty one."""
    spins = list(zip(np.split(levels, len(filled)), filled, strict=True))
    top = max(rows[:, :count].max(initial=-np.inf) for rows, count in spins)
    return np.array([top, -min(rows[:, count].min() for rows, count in spins)])


def _special_points(group: SpaceGroup) -> Array:
    """Those that symmetry fixes in all three directions. Bands touch there, as graphite's do at K."""
    points = np.indices((12, 12, 12)).reshape(3, -1).T / 12
    rotations = np.concatenate([group.rotations, -group.rotations])
    shifts = points @ rotations - points
    keeps = np.abs(shifts - np.round(shifts)).max(axis=2) < 1e-6
    # The mean over the operations that keep a point projects on the directions in which it is free.
    chosen = points[np.trace(rotations, axis1=1, axis2=2) @ keeps == 0]
    return np.asarray(chosen - np.round(chosen))


def _levels(probe: Probe, crystal: Crystal, state: GroundState, kpoints: KPointSet) -> Array:
    """In the potential of the `state`."""
    waves, bands = Discretisation.within_cutoff(crystal, probe.cutoff_ry, kpoints), state.levels.shape[1]
    with thread_pool(1) as pool:
        system = KohnSham(crystal, probe.pseudos, waves, "lda", pool)
        potentials = system.potentials(system.starting_density(state.warm_start), np.zeros(0))
        bands, levels = min(bands, system.smallest_basis), []
        for operator, potential in zip(system.operators, system.for_each(potentials), strict=True):
            guess = starting_orbitals(operator, potential, bands, operator.atomic_orbitals())
            single = potential.astype(np.float32)
            levels.append(lowest_states(operator, single, guess, np.full(bands, _RESIDUAL))[0])
    return np.array(levels)
