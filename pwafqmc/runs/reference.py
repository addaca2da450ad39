"""The reference DFT, which both optimisers start from, as a gradient in their coordinates."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.progress import logger
from pwafqmc.method.terms.term import weighted_sum
from pwafqmc.optimize.smooth import minimum_with_curvature
from pwafqmc.optimize.tension import check_expansion
from pwafqmc.runs.records import ReferenceMinimum, Setup
from pwafqmc.support.arrays import Array


@dataclass
class ReferenceSurface:
    setup: Setup
    threads: int
    last: dict[str, Any] = field(default_factory=dict)  # each calculation starts from its result before
    visited: list[tuple[Array, Array]] = field(default_factory=list)  # positions, and those results' vectors

    def __call__(self, position: Array) -> Array:
        logger.info(f"{self.setup.name}: relaxing in DFT, geometry {len(self.visited) + 1}")
        geometries, calculations = self._geometries(position), self.setup.scheme.reference
        self.last = {
            name: each.run(geometries, self.last.get(name), self.threads)
            for name, each in calculations.items()
        }
        self.visited.append((position, np.array([result.vector for result in self.last.values()])))
        check_expansion(self.setup.coordinates, self.visited)
        return self.setup.coordinates.gradient(position, self.visited[-1][1].sum(axis=0))

    def minimum(self, start: Array, hessian: Array) -> ReferenceMinimum:
        found = minimum_with_curvature(self, start, hessian)
        # The Hessian came from the last visit to the minimum, and then a step along each coordinate.
        first = max(visit for visit, (position, _) in enumerate(self.visited) if position is found.position)
        positions, vectors = map(np.array, zip(*self.visited[first : first + len(start) + 1], strict=True))
        slopes = np.linalg.solve(positions[1:] - positions[0], (vectors[1:] - vectors[0]).swapaxes(0, 1))
        return ReferenceMinimum(
            **vars(found), variants=self.variants(found.position, vectors[0]), slopes=slopes
        )

    def variants(self, position: Array, known: Array) -> dict[str, Array]:
        """For each term that has some, a row for each. The calculations' vectors there are `known`."""
        scheme, geometries, last = self.setup.scheme, self._geometries(position), dict(self.last)
        rows: dict[str, list[Array]] = {}
        for term in scheme.terms:
            for variant in term.variants():
                vectors = dict(zip(scheme.reference, known, strict=True))
                for each in variant.calculations(scheme) if variant is not term else ():
                    last[each.name] = each.run(geometries, last.get(each.name), self.threads)
                    vectors |= each.vectors(last[each.name])
                weights = variant.weights(scheme, geometries.reference)
                rows.setdefault(term.name, []).append(weighted_sum(weights, vectors))
        return {name: np.array(each) for name, each in rows.items()}

    def _geometries(self, position: Array) -> Geometries:
        return Geometries.single(self.setup.coordinates.crystal(position))
