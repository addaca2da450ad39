"""The structures that LDA, PBE and r2SCAN give with accurate potentials."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.kpoints import with_whole_stars
from pwafqmc.method.corrections import DFTResult, converged_dft, dense_lda
from pwafqmc.method.model import Model
from pwafqmc.optimize.smooth import minimise
from pwafqmc.runs.records import DFTStructures, Run
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import ConvergenceError
from pwafqmc.support.libxc import Semilocal

COMPARED: tuple[Semilocal, ...] = ("lda", "pbe", "r2scan")
# In Bohr. The last step is taken unchecked, and leaves about a tenth of itself.
_TOLERANCE = 6e-3
_RADIUS = 2.0


@dataclass
class AccurateDFT:
    """On the core correction's coarse k-points. Each calculation starts from the one before."""

    model: Model
    threads: int
    last: DFTResult | None = None

    def __call__(self, geometries: Geometries, functional: Semilocal) -> Array:
        assert self.model.core
        core = self.model.core.in_functional(functional)
        pseudos, fold = self.model.pseudos | core.accurate, partial(with_whole_stars, core.points)
        self.last = converged_dft(
            geometries, self.model, pseudos, functional, core.ecut_ry, fold, self.last, self.threads
        )
        return self.last.vector

    def kpoint_correction(self, geometries: Geometries) -> Array:
        """From those k-points to the dense ones, in LDA with the walk's potentials."""
        model = self.model
        assert model.core
        fold = partial(with_whole_stars, model.core.points)
        coarse = converged_dft(
            geometries, model, model.pseudos, "lda", model.dense_ecut_ry, fold, None, self.threads
        )
        return dense_lda(geometries, model, coarse, self.threads).vector - coarse.vector


def dft_structures(run: Run, threads: int) -> DFTStructures:
    coordinates, guide, dft = (
        run.setup.coordinates,
        run.lda_structure(),
        AccurateDFT(run.setup.model, threads),
    )
    correction = dft.kpoint_correction(Geometries.single(coordinates.crystal(guide.position)))

    def gradient(functional: Semilocal, position: Array) -> Array:
        vector = dft(Geometries.single(coordinates.crystal(position)), functional) + correction
        return coordinates.gradient(position, vector)

    positions = np.full((len(COMPARED), len(coordinates)), np.nan)
    moments = np.zeros((len(COMPARED), len(coordinates.reference)))
    for row, spins, functional in zip(positions, moments, COMPARED, strict=True):
        try:
            minimum = minimise(
                partial(gradient, functional), guide.position, guide.hessian, _TOLERANCE, _RADIUS
            )
        except ConvergenceError:
            continue  # a comparison that is missing must not cost the result
        row[:] = minimum.position if minimum.found else np.nan
        spins[:] = dft.last.moments if dft.last and dft.last.moments is not None else 0.0
    return DFTStructures(COMPARED, positions, moments if run.setup.model.magnetism else None)
