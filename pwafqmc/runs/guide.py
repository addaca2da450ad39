"""The optimisers' guide, converged LDA with the core correction, as a gradient in their coordinates."""

from dataclasses import dataclass, field, replace

import numpy as np

from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.core import REFERENCES
from pwafqmc.method.corrections import Guide, core_correction, guide_at
from pwafqmc.optimize.smooth import minimum_with_curvature
from pwafqmc.runs.records import GuideMinimum, Setup
from pwafqmc.support.arrays import Array


@dataclass
class GuideSurface:
    setup: Setup
    threads: int
    last: Guide | None = None  # each calculation starts from the one before
    _visited: list[tuple[Array, Array]] = field(default_factory=list)  # positions, and the parts' vectors

    def __call__(self, position: Array) -> Array:
        self.last = guide_at(self._geometries(position), self.setup.model, self.last, self.threads)
        self._visited.append((position, np.array([part.vector for part in self.last if part])))
        return self.setup.coordinates.gradient(position, self.last.vector)

    @property
    def last_position(self) -> Array:
        return self._visited[-1][0]

    def minimum(self, start: Array, hessian: Array) -> GuideMinimum:
        found = minimum_with_curvature(self, start, hessian)
        # The Hessian came from the last points: the minimum, and a step along each coordinate.
        positions, vectors = map(np.array, zip(*self._visited[-len(start) - 1 :], strict=True))
        slopes = np.linalg.solve(positions[1:] - positions[0], (vectors[1:] - vectors[0]).swapaxes(0, 1))
        references = self.core_in_each_functional(found.position, vectors[0, -1])
        return GuideMinimum(found.position, found.hessian, found.found, references, slopes)

    def core_in_each_functional(self, position: Array, in_its_own: Array) -> Array | None:
        model, geometries = self.setup.model, self._geometries(position)
        if not (core := model.core):
            return None
        vectors, last = {core.functional: in_its_own}, self.last.core if self.last else None
        for functional in (other for other in REFERENCES if other != core.functional):
            last = core_correction(
                geometries, replace(model, core=core.in_functional(functional)), last, self.threads
            )
            vectors[functional] = last.vector
        return np.array([vectors[functional] for functional in REFERENCES])

    def _geometries(self, position: Array) -> Geometries:
        return Geometries.single(self.setup.coordinates.crystal(position))
