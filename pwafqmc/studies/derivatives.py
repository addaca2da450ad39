"""Direct forces and stress against the derivative of a fit to AFQMC energies: Chen and Zhang's Figure 1.

Energies are mixed estimates and derivatives come from separate walks, so each tests the
other. Neighbouring geometries are walked in correlated pairs, all in one fixed set of plane waves.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import least_squares
from scipy.special import chdtrc

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.symmetry import EXACT, conventional_basis
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.targets import Targets
from pwafqmc.method.terms import CutoffLimit
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.runs.tasks import read_evaluation, read_walks
from pwafqmc.studies.design import Design, Findings, Point, Results, Study, Subject, resampled, with_error
from pwafqmc.support.arrays import NORMAL_STRESS, Array
from pwafqmc.support.errors import InputError
from pwafqmc.support.units import BOHR_IN_ANGSTROM, FORCE_IN_EV_PER_ANGSTROM, STRESS_IN_GPA

# As fractions of the lattice constant: where the derivative is measured, and where the energy is.
_DISPLACEMENTS = np.linspace(-0.015, 0.015, 7), np.linspace(-0.02, 0.02, 5)
_STRAINS = np.linspace(-0.03, 0.03, 5), np.linspace(-0.04, 0.04, 7)
# Energies cost far more than derivatives of equal use, so the fit is allowed this much more error.
_LOOSER = 4
_LAST_ATOM_ALONG_X = -9  # in a deformation or a vector


class _Comparison(NamedTuple):
    direct: Array
    direct_errors: Array
    fitted: Array
    fitted_errors: Array
    form_error: Array  # the same difference for the noise-free LDA: what the fitted form cannot follow
    chi_squared: float
    chi_squared_less_form_error: float


def _lattice_constant(crystal: Crystal) -> float:
    return float(np.linalg.norm(conventional_basis(crystal, EXACT)[0] @ crystal.cell))


def _points(
    crystal: Crystal,
    scheme: Scheme,
    deformation: Array,
    amounts: tuple[Array, Array],
    direct: Targets,
    energy_error: float | None,
) -> list[Point]:
    measured, chain = ([crystal.deformed(amount * deformation) for amount in row] for row in amounts)
    for_energy = scheme.for_energy()
    targets = Targets(None, None, direct.max_seconds, energy_error=energy_error and _LOOSER * energy_error)
    return [
        *(Point(Geometries.single(moved, crystal), scheme, direct) for moved in measured),
        *(
            Point(Geometries.change(start, end, crystal), for_energy, targets)
            for start, end in pairwise(chain)
        ),
    ]


def _displacements(subject: Subject) -> Design:
    crystal, targets = subject.crystal, replace(subject.targets, stress_error_gpa=None)
    if len(crystal) == 1:
        raise InputError("force_check needs a primitive cell with at least two atoms")
    deformation = np.zeros(3 * len(crystal) + 6)
    deformation[_LAST_ATOM_ALONG_X] = length = _lattice_constant(crystal)
    # The displaced crystal's symmetry holds along the whole path.
    scheme = subject.main_alone(crystal.deformed(0.01 * deformation))
    error = targets.force_error and targets.force_error / FORCE_IN_EV_PER_ANGSTROM * 0.01 * length
    return Design(_points(crystal, scheme, deformation, _DISPLACEMENTS, targets, error), np.array([length]))


def _strains(subject: Subject) -> Design:
    crystal, targets = subject.crystal, replace(subject.targets, force_error=None)
    deformation = np.concatenate([np.zeros(3 * len(crystal)), [1, 1, 1, 0, 0, 0]])
    # Both then give the lattice constant about equally well.
    error = targets.stress_error_gpa and targets.stress_error_gpa / STRESS_IN_GPA * 0.015 * crystal.volume
    scheme = subject.scheme()
    # The stress is to be the energy's derivative, so both are extrapolated in the same way.
    scheme = scheme.with_term(scheme.term(CutoffLimit).as_derivative())
    points = _points(crystal, scheme, deformation, _STRAINS, targets, error)
    return Design(points, np.array([_lattice_constant(crystal)]))


def _compare(
    results: Results, count: int, pick: Callable[[Array], Array], derivative: Callable[[Array], Array]
) -> tuple[_Comparison, Array, Array]:
    """`pick` takes the derivative from vectors, and `derivative` from the chain's energy differences.

    Also returns the direct values and those differences, with the measured ones first and then resampled.
    """
    evaluations = results.evaluations
    vectors = np.concatenate([[[e.corrected for e in evaluations]], resampled(evaluations)])
    direct, changes = pick(vectors[:, :count]), vectors[:, count:, 0]
    fitted = np.array([derivative(row) for row in changes])
    form_error = np.zeros(count)
    if not results.setup.scheme.raw:
        lda = np.array([evaluation.reference for evaluation in evaluations])
        form_error = pick(lda[:count]) - derivative(lda[count:, 0])
    covariance = np.diag(direct[1:].var(axis=0)) + np.cov(fitted[1:].T)
    chi = [
        float(d @ np.linalg.solve(covariance, d))
        for d in (direct[0] - fitted[0] - shift for shift in (0, form_error))
    ]
    return (
        _Comparison(direct[0], direct[1:].std(axis=0), fitted[0], fitted[1:].std(axis=0), form_error, *chi),
        direct,
        changes,
    )


def _force_findings(results: Results) -> Findings:
    at, chain = (row * results.setup.values[0] for row in _DISPLACEMENTS)
    weights = 1 / np.array([evaluation.errors[0] for evaluation in results.evaluations[len(at) :]])
    # The linear term is zero only at a minimum, and with a twist that has the crystal's symmetry.
    solver = (
        np.linalg.pinv(np.stack([np.diff(chain), np.diff(chain**2) / 2], axis=1) * weights[:, None]) * weights
    )

    def force(changes: Array) -> Array:
        slope, stiffness = solver @ changes
        return -(slope + stiffness * at)

    comparison = _compare(results, len(at), lambda vectors: vectors[..., _LAST_ATOM_ALONG_X], force)[0]
    labels = "displacement along x (% of a)", "force (eV/A)", "quadratic"
    return _findings(100 * _DISPLACEMENTS[0], comparison, FORCE_IN_EV_PER_ANGSTROM, labels, {}, "")


def murnaghan(volumes: Array, parameters: Array) -> tuple[Array, Array]:
    """The energy and dE/dV, for the equilibrium volume, the bulk modulus and its derivative by pressure."""
    equilibrium, modulus, slope = parameters
    compression = (equilibrium / volumes) ** slope
    return modulus * volumes / slope * (compression / (slope - 1) + 1), modulus / slope * (1 - compression)


def _beyond_the_derivative(results: Results, point: int) -> dict[str, Any]:
    """What the subject's own scheme adds to the pressure of the one that is tested."""
    task = results.setup.tasks[point]
    own = replace(task, scheme=task.scheme.with_term(results.setup.scheme.term(CutoffLimit)))
    folder, crystal = results.point_folder(point), task.geometries.centre
    added = Derivatives(
        read_evaluation(own, folder).evaluation.corrected - results.evaluations[point].corrected
    )
    rows = (own.scheme.walk_weights(crystal) - task.scheme.walk_weights(crystal))[:, NORMAL_STRESS].mean(
        axis=1
    )
    variance = sum(
        row @ walk.result.covariance @ row for row, walk in zip(rows, read_walks(task, folder), strict=True)
    )
    return with_error(added.pressure * STRESS_IN_GPA, variance**0.5 * STRESS_IN_GPA)


def _stress_findings(results: Results) -> Findings:
    volume, length = results.setup.crystal.volume, results.setup.values[0]
    # The fits are of the enthalpy, so that they give the lattice constant and the modulus at this pressure.
    pressure = results.setup.scheme.settings.get("pressure_gpa", 0.0) / STRESS_IN_GPA
    at, chain = ((1 + row) ** 3 for row in _STRAINS)
    errors = np.array([evaluation.errors[0] for evaluation in results.evaluations[len(at) :]])

    def fit(model: Callable[[Array], Array], values: Array, sigmas: Array) -> Array:
        bounds = [0.5, 1e-5, 1.5], [2.0, 0.1, 10.0]
        return np.asarray(
            least_squares(
                lambda p: (model(p) - values) / sigmas, [1, 3e-3, 4], bounds=bounds, x_scale=[1, 1e-2, 100]
            ).x
        )

    def to_energies(changes: Array) -> Array:
        return fit(lambda p: volume * np.diff(murnaghan(chain, p)[0] - pressure * chain), changes, errors)

    comparison, direct, changes = _compare(
        results,
        len(at),
        lambda v: v[..., NORMAL_STRESS].sum(axis=-1),
        lambda row: 3 * (murnaghan(at, to_energies(row))[1] - pressure),
    )
    fits = {
        "from_energies": np.array([to_energies(row) for row in changes]),
        "from_stress": np.array(
            [
                fit(lambda p: 3 * (murnaghan(at, p)[1] - pressure), row, comparison.direct_errors)
                for row in direct
            ]
        ),
    }
    data, words = dict[str, Any](), []
    for name, rows in fits.items():
        a, modulus = length * BOHR_IN_ANGSTROM * rows[:, 0] ** (1 / 3), rows[:, 1] * STRESS_IN_GPA
        columns = {"a_angstrom": a, "bulk_modulus_gpa": modulus, "bulk_modulus_derivative": rows[:, 2]}
        data[name] = {key: with_error(column[0], column[1:].std()) for key, column in columns.items()}
        words.append(
            f"{name.replace('_', ' ').capitalize()}: a = {a[0]:.4f} +- {a[1:].std():.4f} A, "
            f"bulk modulus {modulus[0]:.1f} +- {modulus[1:].std():.1f} GPa."
        )
    if not chain[0] < fits["from_energies"][0, 0] < chain[-1]:
        words = ["The minimum lies outside the range, where this form itself can fail: relax first."]
    data["pressure_beyond_the_derivative_gpa"] = beyond = _beyond_the_derivative(results, len(at) // 2)
    if beyond["error"]:
        words.append(
            f"The run's own pressure has a further {beyond['value']:+.2f} +- {beyond['error']:.2f} GPa from "
            "the cutoff's second term, which its energy does not have and which is left out here."
        )
    labels = "a (Bohr)", "trace of the stress (GPa)", "Murnaghan"
    return _findings(length * (1 + _STRAINS[0]), comparison, STRESS_IN_GPA, labels, data, " ".join(words))


def _findings(
    x: Array,
    comparison: _Comparison,
    factor: float,
    labels: tuple[str, str, str],
    data: dict[str, Any],
    more: str,
) -> Findings:
    direct, direct_errors, fitted, fitted_errors, form_error = (
        np.asarray(part) * factor for part in comparison[:5]
    )
    figure = Figure(figsize=(5.6, 4.2), layout="constrained")
    main = figure.subplots()
    main.set(xlabel=labels[0], ylabel=labels[1])
    inset = main.inset_axes((0.6, 0.09, 0.37, 0.3) if fitted[-1] > fitted[0] else (0.13, 0.09, 0.37, 0.3))
    for axes, base in ((main, 0.0), (inset, fitted)):
        axes.fill_between(
            x, fitted - base - fitted_errors, fitted - base + fitted_errors, color="C3", alpha=0.25
        )
        axes.plot(x, fitted - base, color="C3", label=f"from a {labels[2]} fit to energies")
        axes.errorbar(x, direct - base, direct_errors, fmt="D", markersize=4, capsize=2, label="direct")
    inset.set_title("difference", fontsize=8)
    inset.tick_params(labelsize=7)
    main.legend(loc="upper left" if fitted[-1] > fitted[0] else "upper right")
    chi, fair = comparison.chi_squared, comparison.chi_squared_less_form_error
    agree = chdtrc(len(x), fair) > 0.01
    verdict = (
        f"The direct values {'agree' if agree else 'DISAGREE'} with the {labels[2]} fit to the energies: "
        f"chi-squared is {chi:.1f} for {len(x)} points, and {fair:.1f} without the misfit that this form "
        f"has in LDA too. {more}"
    )
    data = {
        "variable": labels[0],
        "quantity": labels[1],
        "values": x,
        "direct": with_error(direct, direct_errors),
        "fitted": with_error(fitted, fitted_errors),
        "misfit_in_lda": form_error,
        "chi_squared": chi,
        "chi_squared_less_lda_misfit": fair,
        "basis": "fixed Miller indices",
        **data,
    }
    return Findings(verdict.strip(), data, figure)


FORCE_CHECK = Study(_displacements, _force_findings)
EQUATION_OF_STATE = Study(_strains, _stress_findings)
