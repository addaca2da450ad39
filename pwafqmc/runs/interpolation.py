"""RPA at a step, from the earlier steps at which it was solved.

All those steps and their walks keep one set of plane waves, so RPA's terms are smooth between them. The
interpolation is kriging, with a prior whose slope and curvature are in proportion to the terms' size.
It also tells its own error, and so when to solve again.
"""

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.rpa_runs import RPAResult
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.targets import Targets
from pwafqmc.method.terms.term import weighted_sum
from pwafqmc.runs.records import Interpolation, Run
from pwafqmc.runs.storage import load
from pwafqmc.support.arrays import ENERGY, FORCES, STRESS, Array, from_voigt

LARGEST_ERROR = 0.1  # of a step's error target; steps are averaged, and this error is not
LARGEST_STRAIN = 0.04  # from the geometry that the plane waves were chosen for
# A term's relative change for a unit strain. A pressure that goes as the volume to the power -3/2 has these.
_SLOPE, _CURVATURE = 2.6, 4.0


def _coordinates(crystal: Crystal, origin: Crystal) -> Array:
    """Strains, and displacements over the atoms' spacing."""
    strain = np.linalg.solve(origin.cell, crystal.cell) - np.eye(3)
    moves = (crystal.fractional - origin.fractional) @ origin.cell / origin.spacing
    return np.append((strain + strain.T) / 2, moves / len(crystal) ** 0.5)


def kriging(known: Array) -> tuple[Array, float]:
    """The weights of values at these offsets (rows) for the value at zero, and its relative error."""
    products = known @ known.T
    prior = _SLOPE**2 * products + _CURVATURE**2 * products**2
    ridge = 1e-9 * max(np.trace(prior), 1e-12) * np.eye(len(known))
    weights = np.linalg.solve(prior + ridge, np.ones(len(known)))
    weights /= weights.sum()
    return weights, float(np.sqrt(np.abs(weights @ prior @ weights)))


def _solved(run: Run, step: int) -> dict[int, dict[str, RPAResult]]:
    """By step and calculation, back to the last change of plane waves."""
    found: dict[int, dict[str, RPAResult]] = {}
    for number in range(step - 1, 0, -1):
        paths = {name: run.step_folder(number) / f"{name}.h5" for name in run.setup.scheme.interpolated}
        if paths and all(path.exists() for path in paths.values()):
            found[number] = {name: load(path, RPAResult) for name, path in paths.items()}
            geometries = next(iter(found[number].values())).geometries
            if np.array_equal(geometries.reference.cell, geometries.centre.cell) and np.array_equal(
                geometries.reference.fractional, geometries.centre.fractional
            ):
                break
    return found


def _sizes(scheme: Scheme, crystal: Crystal, vectors: dict[str, Array]) -> Array:
    """Of the forces and stress that these vectors add, term by term."""
    parts = [
        weighted_sum(each, vectors) for each in scheme.weights(crystal).values() if set(each) <= set(vectors)
    ]
    stress = np.linalg.norm([np.abs(part[STRESS]).max() for part in parts])
    force = np.hypot(max(np.abs(part[FORCES]).max() for part in parts), stress * crystal.spacing**2)
    return np.append(np.full(3 * len(crystal), force), np.full(6, stress))


def interpolation_at(
    run: Run, step: int, crystal: Crystal, targets: Targets
) -> tuple[Crystal, Interpolation | None]:
    """The geometry whose plane waves the step takes. No interpolation means that RPA is to be solved."""
    if not (solved := _solved(run, step)):
        return crystal, None
    places = [next(iter(results.values())).geometries for results in solved.values()]
    reference, crystals = places[0].reference, [geometries.centre for geometries in places]
    if np.abs(np.linalg.solve(reference.cell, crystal.cell) - np.eye(3)).max() > LARGEST_STRAIN:
        return crystal, None
    tables = [
        {name: row for result in results.values() for name, row in result.vectors.items()}
        for results in solved.values()
    ]
    weights, error = kriging(np.array([_coordinates(each, crystal) for each in crystals]))
    allowed = LARGEST_ERROR * targets.goal(len(crystal)).errors[1:]
    if (error * _sizes(run.setup.scheme, crystal, tables[0]) > allowed).any():
        return reference, None
    vectors = {
        name: _interpolated(np.array([table[name] for table in tables]), weights, crystals, crystal)
        for name in tables[0]
    }
    return reference, Interpolation(tuple(solved), vectors)


def _interpolated(rows: Array, weights: Array, known: list[Crystal], crystal: Crystal) -> Array:
    """The energy is the work of the forces and stress along the way from each known geometry."""
    vector = weights @ rows
    for weight, row, start in zip(weights, rows, known, strict=True):
        mean, middle = (row + vector) / 2, (start.cell + crystal.cell) / 2
        strain = np.linalg.solve(middle, crystal.cell - start.cell)
        work = abs(np.linalg.det(middle)) * np.sum(from_voigt(mean[STRESS]) * strain)
        work -= mean[FORCES] @ ((crystal.fractional - start.fractional) @ middle).ravel()
        vector[ENERGY] += weight * work
    return np.asarray(vector)
