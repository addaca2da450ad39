"""The optimisers' guide, converged LDA with the core correction, as a gradient in their coordinates."""

from dataclasses import dataclass, replace

import numpy as np

from pwafqmc.arrays import Array
from pwafqmc.core import REFERENCES
from pwafqmc.corrections import Guide, core_correction, guide_at
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.optimize.smooth import minimum_with_curvature
from pwafqmc.pipeline.records import GuideMinimum, Setup


@dataclass
class GuideSurface:
    setup: Setup
    threads: int
    last: Guide | None = None  # each calculation starts from the one before

    def __call__(self, position: Array) -> Array:
        self.last = guide_at(self._geometries(position), self.setup.model, self.last, self.threads)
        return self.setup.coordinates.gradient_matrix(position) @ self.last.vector[1:]

    def minimum(self, start: Array, hessian: Array) -> GuideMinimum:
        found = minimum_with_curvature(self, start, hessian)
        return GuideMinimum(
            found.position, found.hessian, found.found, self._in_each_functional(found.position)
        )

    def _in_each_functional(self, position: Array) -> Array | None:
        model, geometries = self.setup.model, self._geometries(position)
        if not model.core:
            return None
        models = [replace(model, core=model.core.in_functional(functional)) for functional in REFERENCES]
        start = self.last.core if self.last else None
        return np.array([core_correction(geometries, other, start, self.threads).vector for other in models])

    def _geometries(self, position: Array) -> Geometries:
        return Geometries.single(self.setup.coordinates.crystal(position))
