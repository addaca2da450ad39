"""One phase's energy against volume: the reference DFT's along its relaxed path, plus what three walks add.

That addition is small and smooth. A long walk of the energy alone fixes it in the middle of the path. A
pressure costs far less than the same knowledge from energies, so two short walks at the ends give its slope.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.linalg import block_diag

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.supercells import widest_supercell
from pwafqmc.method.electrons import is_metal
from pwafqmc.method.evaluation import Evaluation
from pwafqmc.method.resolve import resolve
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.targets import Targets
from pwafqmc.method.terms import CutoffLimit, FrozenCore
from pwafqmc.optimize.smooth import TYPICAL_STIFFNESS, minimise
from pwafqmc.optimize.tension import check_tension
from pwafqmc.runs.comparison import COMPARED, AccurateDFT
from pwafqmc.runs.phase_groups import ON_ONE_BASE, Phase
from pwafqmc.runs.records import Setup
from pwafqmc.runs.reference import ReferenceSurface
from pwafqmc.settings.presets import preset_of
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.studies.design import Point
from pwafqmc.support.arrays import NORMAL_STRESS, Array
from pwafqmc.support.errors import InputError
from pwafqmc.support.units import STRESS_IN_GPA

# Of the range of pressures. The volume changes fastest at first.
_ALONG = np.array([0.0, 0.1, 0.28, 0.58, 1.0])
_MIDDLE = 2
_TOLERANCE = 0.01  # Bohr; a miss changes the energy at a given volume in second order
# The energy's error, over the pressures' times the volume: about the mean change of volume along the path.
_ENERGY_SHARE = 0.07
_BEYOND = 1.08  # how far past the path's volumes its fit is trusted


@dataclass(frozen=True, eq=False)
class PhasePath:
    """path.h5. Vectors are (energy, forces, stress) at each crystal."""

    crystals: tuple[Crystal, ...]
    reference: Array
    functionals: Array | None  # for each of `COMPARED`, with accurate potentials
    variants: dict[str, Array]  # in the middle, of the terms that have some


class Curve(NamedTuple):
    """Energies at a fine row of volumes, for the crystal's cell."""

    volumes: Array
    energies: Array  # (..., volumes)

    def enthalpies(self, pressures: Array) -> Array:
        """(..., pressures), at the best volume for each."""
        return np.stack([(self.energies + p * self.volumes).min(axis=-1) for p in pressures], axis=-1)

    def plus(self, energies: Array) -> "Curve":
        return Curve(self.volumes, self.energies + energies)

    def runs_out_at(self, pressure: float) -> bool:
        """Whether the first row's best volume is the largest."""
        return bool(
            (np.atleast_2d(self.energies)[0] + pressure * self.volumes).argmin() == len(self.volumes) - 1
        )


def pressures_along(ends: tuple[float, float]) -> Array:
    """Of the path's crystals."""
    return np.interp(_ALONG, (0, 1), ends)


def follow_path(setup: Setup, pressures_gpa: tuple[float, float], threads: int) -> PhasePath:
    check_tension(setup.crystal, min(pressures_gpa))
    require_twists(setup.crystal, setup.scheme)
    position, hessian = np.zeros(len(setup.axes)), TYPICAL_STIFFNESS * np.eye(len(setup.axes))
    surface, crystals, reference, variants = ReferenceSurface(setup, threads), [], [], {}
    for index, pressure in enumerate(pressures_along(pressures_gpa) / STRESS_IN_GPA):
        surface.setup = replace(setup, pressure=pressure)
        hessian = minimise(surface, position, hessian, _TOLERANCE).hessian
        position, vectors = surface.visited[-1]
        crystals.append(setup.coordinates.crystal(position))
        reference.append(vectors.sum(axis=0))
        if index == _MIDDLE:
            variants = surface.variants(position, vectors)
    if not setup.scheme.term(FrozenCore).accurate:
        return PhasePath(tuple(crystals), np.array(reference), None, variants)
    dft, points = AccurateDFT(setup.scheme, threads), [Geometries.single(crystal) for crystal in crystals]
    corrections = np.array([dft.kpoint_correction(point) for point in points])
    functionals = np.array([[dft(point, functional) for point in points] for functional in COMPARED])
    return PhasePath(tuple(crystals), np.array(reference), functionals + corrections, variants)


def require_twists(crystal: Crystal, scheme: Scheme) -> None:
    main, preset = scheme.main, preset_of(scheme.settings["quality"], scheme.settings["defaults"])
    if len(main.twists) == 1 and is_metal(main.magnetic(crystal), main.pseudos, preset.probes_closely):
        raise InputError(
            "phases: it is a metal, whose energy at one `twist` means little: leave that out, or set `twists`"
        )


def walks_along(path: PhasePath, settings: RelaxSettings, phase: Phase) -> list[Point]:
    """All three keep the plane waves of the middle, as the measured pressures do."""
    middle, preset, changes = path.crystals[_MIDDLE], settings.preset, dict[str, Any]()
    copies = (
        round(abs(np.linalg.det(settings.supercell))) if settings.supercell else phase.atoms // len(middle)
    )
    if copies * len(middle) != phase.atoms:
        raise InputError(
            f"phases: a magnetic order doubles one cell, so that it does not fill {phase.atoms} atoms; "
            "give that cell as the structure, with its `magmoms`"
        )
    if not settings.supercell:
        changes["supercell"] = widest_supercell(middle, copies).tolist()
        if settings.extrapolate_cell is None and not preset.settings_are_independent:
            changes["extrapolate_cell"] = (
                preset.adapts_to_the_crystal and preset.cell_width > 0 and not settings.twist
            )
    if not phase.extrapolates_cell:
        changes["extrapolate_cell"] = False
    # These walks are at the path's own symmetry, and only their energies and pressures are used.
    scheme = resolve(middle, settings.model_copy(update=changes | {"twist_images": False} | ON_ONE_BASE))
    # The fit takes each pressure for the slope of the energy.
    scheme = scheme.with_term(scheme.term(CutoffLimit).as_derivative())
    require_twists(middle, scheme)
    error = settings.stress_error_gpa
    # Many twists give an error bar as many blocks of one do.
    base = Targets(None, None, settings.max_seconds)
    base = replace(base, fewest_blocks=max(base.fewest_blocks // len(scheme.main.twists), 2))
    of_pressure = replace(base, stress_error_gpa=error)
    of_energy = replace(base, energy_error=error and _ENERGY_SHARE * error / STRESS_IN_GPA * middle.volume)
    return [
        Point(Geometries.single(middle), scheme.for_energy(), of_energy),
        *(Point(Geometries.single(path.crystals[end], middle), scheme, of_pressure) for end in (0, -1)),
    ]


def _design_matrix(volumes: Array, middle: float, degree: int) -> Array:
    """Rows of E and of V dE/dV at each volume, for a polynomial in the Eulerian strain, as Birch's is."""
    x = (volumes / middle) ** (-2 / 3)
    powers = [Polynomial.basis(power) for power in range(degree + 1)]
    return np.array([[(p(at - 1), -2 / 3 * at * p.deriv()(at - 1)) for p in powers] for at in x]).swapaxes(
        1, 2
    )


def _observed(vector_size: int, volume: float) -> Array:
    """From (energy, forces, stress) to E and V dE/dV."""
    rows = np.zeros((2, vector_size))
    rows[0, 0], rows[1, NORMAL_STRESS] = 1.0, volume / 3
    return rows


def dft_curve(path: PhasePath, vectors: Array) -> Curve:
    volumes = np.array([crystal.volume for crystal in path.crystals])
    fine = np.linspace(volumes.min() / _BEYOND, volumes.max() * _BEYOND, 1000)
    data = np.array(
        [_observed(len(vector), volume) @ vector for vector, volume in zip(vectors, volumes, strict=True)]
    )
    # Plane waves come and go along the path, which makes its energies rougher than a tenth of its slopes.
    weights = np.array([[1.0], [0.1]])
    matrix = (_design_matrix(volumes, volumes[_MIDDLE], 4) * weights).reshape(-1, 5)
    coefficients = np.linalg.lstsq(matrix, (data * weights.T).ravel())[0]
    return Curve(fine, _design_matrix(fine, volumes[_MIDDLE], 4)[:, 0] @ coefficients)


def many_body_curve(
    path: PhasePath, evaluations: list[Evaluation], draws: int, rng: np.random.Generator
) -> Curve:
    """The first row is the estimate, and the others are drawn by its errors."""
    reference, volumes = (
        dft_curve(path, path.reference),
        np.array([path.crystals[n].volume for n in (_MIDDLE, 0, -1)]),
    )
    pick = block_diag(*(_observed(len(e.corrected), v) for e, v in zip(evaluations, volumes, strict=True)))
    measured = [0, 2, 3, 4, 5]  # the first walk has no pressure
    beyond_dft = (pick @ np.concatenate([e.corrected - e.reference for e in evaluations]))[measured]
    covariance = (pick @ block_diag(*(e.covariance for e in evaluations)) @ pick.T)[
        np.ix_(measured, measured)
    ]
    matrix = _design_matrix(volumes, volumes[0], 2).reshape(-1, 3)[measured]
    # A short walk's correlations are too rough to weigh by. They are only carried through.
    weights = 1 / np.sqrt(np.diag(covariance))
    solver = np.linalg.pinv(matrix * weights[:, None]) * weights
    data = np.vstack([beyond_dft, rng.multivariate_normal(beyond_dft, covariance, draws, method="eigh")])
    added = data @ solver.T @ _design_matrix(reference.volumes, volumes[0], 2)[:, 0].T
    return Curve(reference.volumes, reference.energies + added)
