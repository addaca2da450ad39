"""One phase's vibrational free energy against volume, from phonons at the crystals of its static path.

The shape at each volume stays the static one, which changes the free energy only in second order.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.polynomial import Polynomial

from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.quasiharmonic import ImaginaryBetween, NotHarmonic
from pwafqmc.method.terms.thermal import FREQUENCY_ERROR, Thermal
from pwafqmc.runs.records import Setup
from pwafqmc.runs.thermal import stored_phonons
from pwafqmc.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Vibrations:
    """vibrations.h5. Each field has an entry for each crystal, and the energies are NaN where it fails."""

    volumes: Array
    free_energies: Array
    internal_energies: Array
    causes: tuple[str, ...]  # of each failure, or else empty

    @property
    def holds(self) -> Array:
        return np.isfinite(self.free_energies)

    @property
    def usable(self) -> bool:
        """A slope needs two volumes."""
        return bool(self.holds.sum() > 1)

    @property
    def error(self) -> float:
        return FREQUENCY_ERROR * float(self.internal_energies[self.holds].mean())

    def at(self, volumes: Array) -> Array:
        """A parabola in ln V, which goes on straight beyond the volumes where the approximation holds."""
        known, wanted = np.log(self.volumes[self.holds]), np.log(volumes)
        fit = Polynomial.fit(known, self.free_energies[self.holds], min(2, len(known) - 1))
        nearest = np.clip(wanted, known.min(), known.max())
        return np.asarray(fit(nearest) + fit.deriv()(nearest) * (wanted - nearest))


def vibrations_along(setup: Setup, crystals: Sequence[Crystal], folder: Path, threads: int) -> Vibrations:
    """The phonons are kept in the material's `folder`."""
    for term in Thermal.of(setup.scheme).attempts():
        vibrations, interpolates = _in_one_supercell(setup, term, crystals, folder, threads)
        if interpolates:
            break
    return vibrations


def _in_one_supercell(
    setup: Setup, term: Thermal, crystals: Sequence[Crystal], folder: Path, threads: int
) -> tuple[Vibrations, bool]:
    """Also whether none of its failures is the interpolation's alone."""
    rows, causes, interpolates = [], [], True
    assert term.temperature_k is not None
    cells = [term.supercell(setup.scheme.main.magnetic(crystal)) for crystal in crystals]
    for cell in cells:
        # One supercell for all keeps the free energy smooth.
        same, no_steps = (
            replace(cell, matrix=cells[len(cells) // 2].matrix),
            np.zeros((0, 3 * len(cell.crystal) + 6)),
        )
        try:
            model = stored_phonons(setup, same, no_steps, folder, threads).free_energy(term.temperature_k)
            rows.append((cell.crystal.volume, model.vector[0], model.internal_energy))
            causes.append("")
        except NotHarmonic as cause:
            rows.append((cell.crystal.volume, np.nan, np.nan))
            causes.append(str(cause))
            interpolates &= not isinstance(cause, ImaginaryBetween)
    volumes, free, internal = np.transpose(rows)
    return Vibrations(volumes, free, internal, tuple(causes)), interpolates
