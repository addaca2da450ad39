"""An unstable mode in words: which atoms move which way, how the cell strains, and the group that is left."""

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.symmetry import find_space_group, idealised
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.distortions import Distortions, ways_to_break
from pwafqmc.optimize.precision import jacobian
from pwafqmc.optimize.smooth import Minimum
from pwafqmc.support.arrays import ATOMS, STRAIN, Array

_NEARLY = 0.02  # Bohr; the saddle is found only so well, and its symmetry is taken within this
_AMPLITUDE = 0.1  # Bohr; any would leave the same group
_MINOR = 0.25  # of the largest motion; less is not mentioned
_ALIGNED = 0.95  # the cosine above which a tidier mode is the same instability
_HIGHEST_INDEX = 4
_MOST_NAMED = 6  # directions in which atoms move


def saddle_warnings(coordinates: Coordinates, minimum: Minimum, basis: Array | None = None) -> list[str]:
    """None for a true minimum."""
    if (modes := minimum.unstable_modes) is None:
        return []
    softest = "soft mode" if len(modes) == 1 else f"softest of its {len(modes)} unstable modes"
    return [
        f"in DFT this structure is a saddle, not a minimum. In the {softest}, "
        f"{describe_mode(coordinates, minimum.position, modes, basis)}. "
        "The error bars assume a minimum: distort the input that way, and relax again"
    ]


def describe_mode(coordinates: Coordinates, position: Array, modes: Array, basis: Array | None = None) -> str:
    """The first of the unstable `modes`. Atoms count from one, and [uvw] is in the vectors `basis @ cell`."""
    space = Distortions(ideal := idealised(coordinates.crystal(position), _NEARLY))
    mode = _most_symmetric(space, jacobian(space.of, coordinates, position) @ modes.T)
    cell = ideal.in_basis(basis).cell
    moves = _past_held_atoms(ideal, mode[ATOMS].reshape(-1, 3))
    sizes = np.linalg.norm(mode[ATOMS]), np.linalg.norm(mode[STRAIN])
    parts = []
    if sizes[0] > _MINOR * max(sizes):
        parts.append(_describe_moves(ideal.symbols, moves, cell))
    if sizes[1] > _MINOR * max(sizes):
        parts.append(_describe_strain(space.strain(mode), cell))
    # Moments and constraints have no part in a group's name.
    before, after = (find_space_group(c.bare) for c in (ideal, space.crystal(_AMPLITUDE * mode)))
    outcome = "keeps" if after.number == before.number else f"leads from {before.symbol} to"
    return f"{', and '.join(parts)}, which {outcome} {after.symbol}"


def _most_symmetric(space: Distortions, unstable: Array) -> Array:
    """Modes that symmetry makes alike come mixed at random, which would always lead to P1."""
    mode, span = unstable[:, 0] / np.linalg.norm(unstable[:, 0]), np.linalg.qr(unstable)[0]
    options = [(len(space.operations), space.operations.mean(axis=0) @ mode)] + [
        (way.kept.sum(), way.directions @ way.directions.T @ mode) for way in ways_to_break(space.operations)
    ]
    fitting = [
        (order, size, part / size)
        for order, part in options
        if (size := np.linalg.norm(part)) > _MINOR and np.linalg.norm(part @ span) > _ALIGNED * size
    ]
    mode = max(fitting, key=lambda option: option[:2])[2] if fitting else mode
    # Either sign is as unstable.
    return np.asarray(mode * np.sign(mode[np.argmax(np.abs(mode) > 0.9 * np.abs(mode).max())]))


def _past_held_atoms(crystal: Crystal, moves: Array) -> Array:
    """With all atoms shifted, so that the held ones are still."""
    if crystal.free is None:
        return moves
    held = np.eye(3) - crystal.free
    return np.asarray(moves - np.einsum("aij,aj->i", held, moves) @ np.linalg.pinv(held.sum(axis=0), 1e-8))


def _describe_moves(symbols: tuple[str, ...], moves: Array, cell: Array) -> str:
    sizes = np.linalg.norm(moves, axis=1)
    movers: dict[str, list[str]] = {}
    for atom in np.flatnonzero(sizes > _MINOR * sizes.max()):
        name = symbols[atom] if symbols.count(symbols[atom]) == 1 else f"{symbols[atom]}{atom + 1}"
        movers.setdefault(_direction(moves[atom], cell), []).append(name)
    phrases = [
        f"{', '.join(names)} {'moves' if len(names) == 1 else 'move'} along {direction}"
        for direction, names in movers.items()
    ]
    if len(phrases) > _MOST_NAMED:
        phrases[_MOST_NAMED:] = ["others move too"]
    return " while ".join(phrases) if len(phrases) == 2 else "; ".join(phrases)


def _describe_strain(strain: Array, cell: Array) -> str:
    levels, axes = np.linalg.eigh(strain)
    largest, phrases = np.abs(levels).max(), []
    for verb, sign in (("stretches", 1), ("shrinks", -1)):
        chosen = sign * levels > _MINOR * largest
        if chosen.all() and np.ptp(levels) < _MINOR * largest:
            phrases.append(f"{verb} evenly")
        elif chosen.sum() == 2 and np.ptp(levels[chosen]) < _MINOR * largest:
            phrases.append(f"{verb} across {_axis(axes[:, ~chosen][:, 0], cell)}")
        elif chosen.any():
            phrases.append(f"{verb} along {' and '.join(_axis(axis, cell) for axis in axes.T[chosen])}")
    return f"the cell {' and '.join(phrases)}"


def _axis(vector: Array, cell: Array) -> str:
    """A direction whose sign means nothing."""
    indices = np.linalg.solve(cell.T, vector)
    return _direction(vector * np.sign(indices[np.abs(indices) > _MINOR * np.abs(indices).max()][0]), cell)


def _direction(vector: Array, cell: Array) -> str:
    """The lowest indices that point within a few degrees of it, or else the nearest."""
    indices = np.linalg.solve(cell.T, vector)
    tries = np.rint(np.outer(np.arange(1, _HIGHEST_INDEX + 1), indices / np.abs(indices).max()))
    cosines = tries @ cell @ vector / np.linalg.norm(tries @ cell, axis=1) / np.linalg.norm(vector)
    best = tries[np.minimum(cosines, np.cos(np.radians(5))).argmax()]
    return f"[{' '.join(str(int(index)) for index in best)}]"
