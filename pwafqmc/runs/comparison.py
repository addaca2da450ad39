"""The structures that LDA, PBE and r2SCAN give with accurate potentials, and with the run's thermal term."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.calculations import DFTResult
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.terms import FiniteSize, FrozenCore, Thermal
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

    scheme: Scheme
    threads: int
    last: DFTResult | None = None

    def __call__(self, geometries: Geometries, functional: Semilocal) -> Array:
        dft = self.scheme.term(FrozenCore).in_functional(functional).accurate_dft(self.scheme)
        self.last = dft.run(geometries, self.last, self.threads)
        return self.last.vector

    def kpoint_correction(self, geometries: Geometries) -> Array:
        """From those k-points to the dense ones, in LDA with the walk's potentials."""
        dense, points = (
            self.scheme.term(FiniteSize).dense_lda(self.scheme),
            self.scheme.term(FrozenCore).points,
        )
        coarse = replace(dense, points=points, whole_stars=True).run(geometries, None, self.threads)
        return dense.run(geometries, coarse, self.threads).vector - coarse.vector


def dft_structures(run: Run, threads: int) -> DFTStructures:
    coordinates, start, dft = run.setup.coordinates, run.minimum(), AccurateDFT(run.setup.scheme, threads)
    correction = dft.kpoint_correction(Geometries.single(coordinates.crystal(start.position)))
    thermal = Thermal.of(run.setup.scheme).free_energy

    def gradient(functional: Semilocal, position: Array) -> Array:
        crystal = coordinates.crystal(position)
        vector = dft(Geometries.single(crystal), functional) + correction
        return coordinates.gradient(position, vector + (thermal.at(crystal).vector if thermal else 0.0))

    positions = np.full((len(COMPARED), len(coordinates)), np.nan)
    moments = np.zeros((len(COMPARED), len(coordinates.reference)))
    for row, spins, functional in zip(positions, moments, COMPARED, strict=True):
        try:
            minimum = minimise(
                partial(gradient, functional), start.position, start.hessian, _TOLERANCE, _RADIUS
            )
        except ConvergenceError:
            continue  # a comparison that is missing must not cost the result
        row[:] = minimum.position if minimum.found else np.nan
        spins[:] = dft.last.moments if dft.last and dft.last.moments is not None else 0.0
    return DFTStructures(COMPARED, positions, moments if run.setup.scheme.main.magnetism else None)
