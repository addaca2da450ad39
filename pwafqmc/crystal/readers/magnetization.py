"""The atoms' moments, from the starting and total magnetization in an input of pw.x."""

from collections.abc import Sequence

import numpy as np
from ase.data import atomic_numbers

from pwafqmc.crystal.readers.namelists import Input
from pwafqmc.support.arrays import Array

# From each of these atomic numbers on, the core has this many electrons: a noble gas's, then full d and f.
_CORES = {1: 0, 3: 2, 11: 10, 19: 18, 31: 28, 37: 36, 49: 46, 55: 54, 72: 68, 81: 78, 87: 86}
_UNSET_TOTAL = -10000


def starting_moments(
    given: Input, kinds: Sequence[int], symbols: Sequence[str], notes: list[str]
) -> Array | None:
    """In Bohr magnetons. `kinds` are the numbers of the atoms' species."""
    sizes, polar, azimuth = (
        np.array([given.real(f"{key}({kind})") for kind in kinds])
        for key in ("starting_magnetization", "angle1", "angle2")
    )
    collinear = not given.is_true("noncolin")
    if collinear and given.real("nspin") != 2:
        if sizes.any() or given.real("tot_magnetization") not in (0, -1, _UNSET_TOTAL):
            notes.append("its magnetization is not used, since nspin is not 2")
        return None
    # As in pw.x, one value of 1 or more makes them all moments.
    if np.abs(sizes).max() >= 1:
        notes.append("starting_magnetization is taken for the moments in Bohr magnetons")
    elif sizes.any():
        valences = {symbol: _valence(symbol) for symbol, size in zip(symbols, sizes, strict=True) if size}
        counts = ", ".join(f"{count} in {symbol}" for symbol, count in valences.items())
        notes.append(
            f"starting_magnetization is per valence electron, of which there are taken to be {counts}"
        )
        sizes = sizes * [_valence(symbol) for symbol in symbols]
    if collinear:
        return _with_stated_total(given, sizes, notes)
    polar, azimuth = np.radians(polar), np.radians(azimuth)
    return (sizes * [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]).T


def _valence(symbol: str) -> int:
    """With no semicore shell, since the input does not say what its potentials hold."""
    number = atomic_numbers[symbol]
    return number - max(core for first, core in _CORES.items() if first <= number)


def _with_stated_total(given: Input, sizes: Array, notes: list[str]) -> Array:
    total = given.real("tot_magnetization")
    if "tot_magnetization" not in given.values or total <= _UNSET_TOTAL:
        return sizes
    if total == -1 and sizes.any():
        notes.append("tot_magnetization = -1 is not used: older versions of pw.x take it for no total")
        return sizes
    advice = "; set `magmoms: 0` for a run with no spin" if total == 0 else ""
    notes.append(f"tot_magnetization = {total:g} is not used to hold the total, only as a start{advice}")
    if total == 0:
        # Opposite moments are balanced, which keeps their order.
        up, down = sizes.clip(min=0), sizes.clip(max=0)
        if not (up.any() and down.any()):
            return np.zeros(len(sizes))
        return (up / up.sum() - down / down.sum()) * np.abs(sizes).sum() / 2
    # Reversing every moment changes nothing, so the majority is always up.
    if abs(sizes.sum()) > 1e-3:
        return sizes * abs(total) / sizes.sum()
    return sizes + abs(total) / len(sizes)
