"""Converged LDA as a gradient in the optimiser's coordinates."""

from dataclasses import dataclass

from pwafqmc.arrays import Array
from pwafqmc.corrections import DFTResult, dense_lda
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.pipeline.records import Setup


@dataclass
class LDASurface:
    setup: Setup
    threads: int
    last: DFTResult | None = None  # each calculation starts from the one before

    def __call__(self, position: Array) -> Array:
        coordinates = self.setup.coordinates
        geometries = Geometries.single(coordinates.crystal(position))
        self.last = dense_lda(geometries, self.setup.model, self.last, self.threads)
        return coordinates.gradient_matrix(position) @ self.last.vector[1:]
