"""Systematic errors, each measured by varying one setting. A bias is the result at the user's value of
that setting, less the best estimate of its limit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np
from matplotlib.figure import Figure

from pwafqmc.afqmc.schedule import path_lengths
from pwafqmc.afqmc.statistics import reblock
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.supercells import compact_supercell
from pwafqmc.lanes import LANES
from pwafqmc.method.scheme import Scheme
from pwafqmc.runs.tasks import read_walks
from pwafqmc.studies.design import Design, Findings, Point, Results, Study, StudySetup, Subject, with_error
from pwafqmc.support.arrays import FORCES, STRESS, Array
from pwafqmc.support.errors import InputError
from pwafqmc.support.units import FORCE_IN_EV_PER_ANGSTROM, STRESS_IN_GPA

# Name, unit, entries of the vector, and the factor to that unit.
_QUANTITIES = (
    ("energy", "mHa", slice(0, 1), 1e3),
    ("force", "eV/A", FORCES, FORCE_IN_EV_PER_ANGSTROM),
    ("stress", "GPa", STRESS, STRESS_IN_GPA),
)


def _series(subject: Subject, schemes: Sequence[Scheme], value: Callable[[Scheme], float]) -> Design:
    points = [Point(Geometries.single(subject.crystal), scheme, subject.targets) for scheme in schemes]
    return Design(points, np.array([value(scheme) for scheme in schemes]))


def _timesteps(subject: Subject) -> Design:
    default = subject.scheme().main.plan.timestep
    return _series(
        subject,
        [subject.scheme(), *(subject.scheme(timestep=f * default) for f in (2, 0.5))],
        lambda m: m.main.plan.timestep,
    )


def _populations(subject: Subject) -> Design:
    """Small populations show the slope best."""
    own = subject.scheme().main.plan.groups * LANES
    others = (LANES, 2 * LANES) if own > 4 * LANES else (LANES if own > LANES else 2 * LANES, 16 * LANES)
    counts = own, *others
    return _series(
        subject, [subject.scheme(walkers=n) for n in counts], lambda m: 1 / (m.main.plan.groups * LANES)
    )


def _cutoffs(subject: Subject) -> Design:
    default = subject.scheme()
    dense = max(default.settings["dense_ecut_ry"], 2 * default.main.ecut_ry)
    same = {"dense_ecut_ry": dense, "extrapolate_cutoff": default.settings["extrapolate_cutoff"]}
    schemes = [subject.scheme(ecut_ry=f * default.main.ecut_ry, **same) for f in (1, 1.5, 2)]
    return _series(subject, schemes, lambda scheme: scheme.main.ecut_ry)


def _cell_sizes(subject: Subject) -> Design:
    default, crystal = subject.scheme(), subject.crystal
    larger = [compact_supercell(crystal, round(factor * default.main.copies)) for factor in (2, 4)]
    same = {"twist": None, "extrapolate_cell": default.settings["extrapolate_cell"]}
    schemes = [default, *(subject.scheme(supercell=matrix, **same) for matrix in larger)]
    return _series(subject, schemes, lambda scheme: scheme.main.copies * len(crystal))


def _trials(subject: Subject) -> Design:
    if not (order := subject.scheme().main.magnetism):
        raise InputError("the trial study varies a Hubbard U, and needs magnetic moments: set `magmoms`")
    values = [order.hubbard_ev, *(u for u in (0.0, 4.0, 8.0) if abs(u - order.hubbard_ev) > 1.5)]
    return Design(
        [
            Point(Geometries.single(subject.crystal), subject.scheme(trial_u_ev=u), subject.targets)
            for u in values
        ],
        np.array(values),
    )


def _among_trials(results: Results) -> Findings:
    """The phaseless energy is not variational, so no trial is known to be best: the furthest is shown."""
    x, evaluations = results.setup.values, results.evaluations
    values, errors = np.array([e.corrected for e in evaluations]), np.array([e.errors for e in evaluations])
    other = 1 + int(np.abs(values[1:, STRESS] - values[0, STRESS]).max(axis=1).argmax())
    bias, remedy = (
        (values[0] - values[other], np.hypot(errors[0], errors[other])),
        "the result depends on `trial_u_ev`",
    )
    findings = _findings(
        results.setup, "trial's U (eV)", f"the result at {x[other]:g}", remedy, x, values, errors, bias
    )
    moments = np.array([evaluation.moments for evaluation in evaluations])
    largest = ", ".join(f"{np.abs(row[0]).max():.2f} at {u:g} eV" for u, row in zip(x, moments, strict=True))
    data = findings.data | {"magmoms": with_error(moments[:, 0], moments[:, 1])}
    return replace(findings, verdict=f"{findings.verdict} The largest moment is {largest}.", data=data)


def _usual_lengths(scheme: Scheme) -> tuple[int, ...]:
    return path_lengths(scheme.main.electrons, scheme.main.plan.timestep, scheme.settings["backprop_time"])


def _lengths(subject: Subject) -> Design:
    """One step of back-propagation stands for the mixed estimator."""
    scheme = subject.main_alone(
        estimator="backprop", backprop_time=subject.scheme().settings["backprop_time"]
    )
    usual = np.mean(scheme.main.plan.lengths)
    lengths = sorted(
        {1, *scheme.main.plan.lengths, *(ceil(f * usual) for f in (0.25, 0.5, 1.5, 2))}, reverse=True
    )
    longer = replace(
        scheme, levels=(replace(scheme.main, plan=replace(scheme.main.plan, lengths=tuple(lengths))),)
    )
    # The targets apply to the mean over all lengths. One length alone is noisier, and has heavier tails.
    targets = replace(subject.targets, fewest_blocks=4 * subject.targets.fewest_blocks)
    return Design([Point(Geometries.single(subject.crystal), longer, targets)], np.array(lengths))


def _extrapolated(label: str, remedy: str, results: Results) -> Findings:
    """A straight line to zero. The weights are common to all components."""
    x, evaluations = results.setup.values, results.evaluations
    values, errors = np.array([e.corrected for e in evaluations]), np.array([e.errors for e in evaluations])
    inverse = 1 / errors[:, STRESS].max(axis=1)
    slope = np.linalg.pinv(np.stack([inverse, x * inverse], axis=1))[1] * inverse
    bias = x[0] * slope @ values, np.sqrt(np.square(x[0] * slope) @ errors**2)
    return _findings(
        results.setup, label, "its linear extrapolation to zero", remedy, x, values, errors, bias
    )


def _against_the_last(label: str, remedy: str, results: Results) -> Findings:
    x, evaluations = results.setup.values, results.evaluations
    values, errors = np.array([e.corrected for e in evaluations]), np.array([e.errors for e in evaluations])
    bias = values[0] - values[-1], np.hypot(errors[0], errors[-1])
    return _findings(results.setup, label, f"the result at {x[-1]:g}", remedy, x, values, errors, bias)


def _along_the_path(results: Results) -> Findings:
    """All lengths share their walkers, so their differences get error bars of their own."""
    setup, task = results.setup, results.setup.tasks[0]
    usual = np.isin(setup.values, _usual_lengths(setup.scheme))
    selections = [usual, *np.eye(len(usual), dtype=bool)]
    means, variances = np.zeros((2, len(selections) + 1, 3 * len(setup.crystal) + 7))
    for weight, walk in zip(
        task.scheme.main.twist_weights, read_walks(task, results.point_folder(0)), strict=True
    ):
        rows = []
        for selection in selections:
            values, weights = walk.result.samples.series(walk.result.dropped_windows, selection)
            mean = np.average(values, axis=0, weights=weights)
            rows.append(mean + weights * (values - mean) / weights.mean(axis=0))
        estimates = [reblock(series, np.ones_like(series)) for series in (*rows, rows[0] - rows[1])]
        means += weight * np.array([estimate.mean for estimate in estimates])
        variances += weight**2 * np.array([np.diag(estimate.covariance) for estimate in estimates])
    evaluation, errors = results.evaluations[0], np.sqrt(variances)
    x = np.append(setup.values[usual].mean(), setup.values) * task.scheme.main.plan.timestep
    values, remedy = (
        means[:-1] + evaluation.corrected - evaluation.contributions["afqmc"],
        "raise `backprop_time`",
    )
    bias = means[-1] * (np.arange(means.shape[1]) > 0), errors[-1] * (np.arange(means.shape[1]) > 0)
    return _findings(
        setup, "back-propagation time (1/Ha)", f"the result at {x[1]:g}", remedy, x, values, errors[:-1], bias
    )


def _findings(
    setup: StudySetup,
    label: str,
    limit: str,
    remedy: str,
    x: Array,
    values: Array,
    errors: Array,
    bias: tuple[Array, Array],
) -> Findings:
    """The first row is at the user's setting. Each quantity is shown by its most biased component."""
    quantities = [entry for entry in _QUANTITIES if bias[1][entry[2]].max() > 1e-12]
    figure = Figure(figsize=(3.6 * len(quantities), 3.2), layout="constrained")
    targets = {"force": setup.targets.force_error, "stress": setup.targets.stress_error_gpa}
    data, sentences, grades = {"variable": label, "values": x}, [], []
    for axes, (name, unit, entries, factor) in zip(
        figure.subplots(1, len(quantities), squeeze=False)[0], quantities, strict=True
    ):
        index = np.arange(len(bias[0]))[entries][np.abs(bias[0][entries]).argmax()]
        shift, error, target = bias[0][index] * factor, bias[1][index] * factor, targets.get(name)
        shown = (values[:, index] - values[0, index]) * factor + shift
        axes.errorbar(x[1:], shown[1:], errors[1:, index] * factor, fmt="o", capsize=3)
        axes.errorbar(x[:1], shown[:1], errors[:1, index] * factor, fmt="D", capsize=3, label="your setting")
        axes.axhline(0, color="grey", linewidth=0.8)
        axes.set(xlabel=label, ylabel=f"{name} less its limit ({unit})")
        axes.legend()
        data[name] = {
            "unit": unit,
            **with_error(values[:, entries] * factor, errors[:, entries] * factor),
            "bias": with_error(bias[0][entries] * factor, bias[1][entries] * factor),
        }
        sentences.append(f"{name} by {shift:+.2g} +- {error:.2g} {unit}")
        if name != "energy":
            grades.append(_grade(shift, error, target))
    judgement = (
        "That is within the error targets.",
        "No bias in forces or stress is resolved; tighter error targets would bound it better.",
        "The bias is real, but no larger than the error targets.",
        f"The bias exceeds the error targets: {remedy}.",
    )[max(grades, default=0)]
    verdict = (
        f"At {label} {x[0]:.3g}, the result differs from {limit}: "
        f"{', '.join(sentences)} (largest components). {judgement}"
    )
    return Findings(verdict, data, figure)


def _grade(bias: float, error: float, target: float | None) -> int:
    # Three standard errors, since this is the largest of several components.
    if abs(bias) > 3 * error:
        return 3 if abs(bias) > (target or 0) else 2
    return 0 if target and abs(bias) + 2 * error < target else 1


TIMESTEP = Study(_timesteps, partial(_extrapolated, "time step (1/Ha)", "lower `timestep`"))
POPULATION = Study(_populations, partial(_extrapolated, "1 / walkers", "raise `walkers`"))
CUTOFF = Study(_cutoffs, partial(_against_the_last, "cutoff (Ry)", "raise `ecut_ry`"))
CELL_SIZE = Study(_cell_sizes, partial(_against_the_last, "simulated atoms", "use a larger `supercell`"))
TRIAL = Study(_trials, _among_trials)
BACKPROP = Study(_lengths, _along_the_path)
