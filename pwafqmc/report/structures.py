"""The crystal before and after, with its bonds and with what moved."""

from dataclasses import replace
from itertools import product

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.data.colors import jmol_colors
from ase.utils import rotate
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.distances import shortest_bond
from pwafqmc.report.figures import embedded
from pwafqmc.support.arrays import Array
from pwafqmc.support.units import BOHR_IN_ANGSTROM

_VIEWS = [rotate(f"-{turn}z,-{tilt}x") for turn in (18, 12, 24) for tilt in (72, 78, 66)]
_CORNERS = np.array(list(product((0, 1), repeat=3)))
_EDGES = [(a, b) for a in range(8) for b in range(a) if np.abs(_CORNERS[a] - _CORNERS[b]).sum() == 1]
_LONGEST_ARROW = 0.35  # of the atoms' spacing
_MOVED, _BEFORE = "#c2261e", "#8a93a3"


def before_and_after(before: Crystal, after: Crystal, cell: Array) -> str:
    """The rows of `cell` are those of the cell to draw, in the crystals' own vectors."""
    before, after = before.repeated(cell), after.repeated(cell)
    # Seen from the same side whatever the file's frame.
    turn = np.linalg.solve(after.cell, np.linalg.cholesky(after.cell @ after.cell.T))
    before, after = (replace(crystal, cell=crystal.cell @ turn) for crystal in (before, after))
    if np.linalg.det(turn) < 0:
        before, after = (replace(crystal, cell=-crystal.cell) for crystal in (before, after))
    wrapped = before.fractional - np.floor(before.fractional + 0.03)
    # Atoms on a face are shown on the opposite one too.
    atoms, corners = np.nonzero(((wrapped[:, None] + _CORNERS) < 1.03).all(axis=2))
    start = wrapped[atoms] + _CORNERS[corners]
    moves = (after.fractional - before.fractional)[atoms]
    view = clearest_view(start @ before.cell)
    figure = Figure(figsize=(9, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    _draw(left, before.of_atoms(atoms, before.cell, start), shortest_bond(before).ratio, view)
    _draw(right, end := after.of_atoms(atoms, after.cell, start + moves), shortest_bond(after).ratio, view)

    shifts, stretch = moves @ after.cell, after.cell - before.cell
    longest = np.linalg.norm(shifts, axis=1).max()
    changes = 100 * (np.linalg.norm(after.cell, axis=1) / np.linalg.norm(before.cell, axis=1) - 1)
    captions = ["No atom moved within the cell"]
    if longest > 1e-4:
        factor = _round_factor(_LONGEST_ARROW * after.spacing / longest)
        tails, arrows = _projected(end, view), factor * shifts @ view
        right.quiver(
            *tails.T[:2],
            *arrows.T[:2],
            color=_MOVED,
            angles="xy",
            scale_units="xy",
            scale=1,
            width=0.006,
            zorder=1e4,
        )
        captions = [
            f"Arrows: moves of up to {longest * BOHR_IN_ANGSTROM:.3f} Å, drawn {factor:g} times as long"
        ]
    if (largest := np.abs(stretch).max()) > 1e-4:
        factor = _round_factor(_LONGEST_ARROW * after.spacing / largest)
        _outline(right, after.cell - factor * stretch, view, color=_MOVED, linestyle="--")
        captions.append(f"Dashed: the old cell, its change drawn {factor:g} times as large")
        captions.append("Edges changed by " + ", ".join(f"{change:+.2f}%" for change in changes))
    left.set_title("Before")
    right.set_title("After")
    right.text(0.5, 0, "\n".join(captions), transform=right.transAxes, ha="center", va="top", fontsize=9)
    left.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=5, frameon=False)
    return embedded(figure)


def clearest_view(positions: Array) -> Array:
    """Any one direction hides an atom behind another in some common structure."""
    return max(_VIEWS, key=lambda view: pdist((positions @ view)[:, :2]).min(initial=np.inf))


def _round_factor(most: float) -> float:
    return max([factor for factor in (1, 2, 5, 10, 20, 50, 100) if factor <= most], default=1)


def _projected(crystal: Crystal, view: Array) -> Array:
    return (crystal.fractional - 0.5) @ crystal.cell @ view


def _outline(axes: Axes, cell: Array, view: Array, color: str, linestyle: str = "-") -> None:
    for edge in _EDGES:
        x, y, _ = ((_CORNERS[list(edge)] - 0.5) @ cell @ view).T
        axes.plot(x, y, color=color, linestyle=linestyle, linewidth=0.8, zorder=-1e4)


def _draw(axes: Axes, shown: Crystal, shortest: float, view: Array) -> None:
    """A bond is at most a fifth longer than the shortest, or than the sum of the covalent radii."""
    points, numbers = (
        _projected(shown, view),
        [atomic_numbers[symbol] for symbol in shown.symbols],
    )
    radii = covalent_radii[numbers] / BOHR_IN_ANGSTROM
    lengths = np.linalg.norm(points[:, None] - points, axis=2)
    ratios = lengths / np.add.outer(radii, radii)
    for pair in np.argwhere(np.triu(ratios < min(1.2 * max(shortest, 1), 1.3 * shortest), 1)):
        # Large cations would pass that test, though an anion is much nearer to both.
        if lengths[pair].max(axis=0).min() < 0.8 * lengths[pair[0], pair[1]]:
            continue
        axes.plot(*points[pair].T[:2], color="#4a5263", linewidth=2, zorder=points[pair, 2].min() - 0.01)
    for atom, (x, y, depth) in enumerate(points):
        label = shown.symbols[atom] if shown.symbols.index(shown.symbols[atom]) == atom else None
        size = (7 + 3 * radii[atom]) * min(1, (18 / len(points)) ** 0.25)
        axes.plot(
            x,
            y,
            "o",
            markersize=size,
            color=jmol_colors[numbers[atom]],
            markeredgecolor="black",
            markeredgewidth=0.6,
            zorder=depth,
            label=label,
        )
    _outline(axes, shown.cell, view, _BEFORE)
    axes.set_aspect("equal")
    axes.set_axis_off()
