"""Phonons through phonopy: the simulation cell's AFQMC-minus-LDA force constants, added to LDA's from a
larger cell, with any core correction on both. Only the wave vectors that fit the simulation cell are
many-body; the rest interpolate."""

from collections.abc import Sequence
from math import ceil

import numpy as np
from matplotlib.figure import Figure
from phonopy import Phonopy
from phonopy.file_IO import get_FORCE_CONSTANTS_lines
from phonopy.harmonic.dynmat_to_fc import DynmatToForceConstants
from phonopy.structure.atoms import PhonopyAtoms

from pwafqmc.crystal.cell import Crystal
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.studies.design import Design, Findings, Point, Results, Study, Subject, resampled, with_error
from pwafqmc.studies.differences import DISPLACEMENT, difference_point
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError
from pwafqmc.support.units import BOHR_IN_ANGSTROM, FORCE_IN_EV_PER_ANGSTROM

_FEWEST_ATOMS_FOR_LDA = 16
_DRAWS = 100


def make_phonopy(crystal: Crystal, supercell: Array) -> Phonopy:
    cell = PhonopyAtoms(
        list(crystal.symbols),
        cell=crystal.cell * BOHR_IN_ANGSTROM,
        scaled_positions=crystal.fractional,
        magnetic_moments=crystal.moments,
    )
    phonons = Phonopy(cell, supercell.T, primitive_matrix=np.eye(3))
    phonons.generate_displacements(DISPLACEMENT / 2 * BOHR_IN_ANGSTROM, is_plusminus=False, is_diagonal=False)
    return phonons


def displacement_points(subject: Subject, supercell: Array, dft_only: bool) -> list[Point]:
    phonons = make_phonopy(subject.crystal, supercell)
    atoms, points = phonons.supercell, []
    crystal = Crystal(
        tuple(atoms.symbols), atoms.cell / BOHR_IN_ANGSTROM, atoms.scaled_positions, atoms.magnetic_moments
    )
    for atom, *vector in phonons.displacements:
        deformation = np.zeros(3 * len(crystal) + 6)
        deformation[3 * atom : 3 * atom + 3] = 2 * np.array(vector) / BOHR_IN_ANGSTROM
        point = difference_point(subject, crystal, deformation, in_simulation_cell=True)
        points.append(point._replace(dft_only=dft_only))
    return points


def force_constants(phonons: Phonopy, changes: Sequence[Array] | Array) -> Array:
    """From the change of (energy, forces, stress) across each displacement."""
    phonons.forces = np.array(
        [Derivatives(change).forces / 2 * FORCE_IN_EV_PER_ANGSTROM for change in changes]
    )
    phonons.produce_force_constants(show_drift=False)
    phonons.symmetrize_force_constants(level=3, show_drift=False)
    return np.array(phonons.force_constants)


def _design(subject: Subject) -> Design:
    small = subject.scheme().main.supercell
    factor = ceil(
        (_FEWEST_ATOMS_FOR_LDA / (subject.scheme().main.copies * len(subject.crystal))) ** (1 / 3) - 1e-9
    )
    large = np.array(subject.settings.phonon_supercell or factor * small)
    if np.abs(large @ np.linalg.inv(small) % 1 - 0.5).min() < 0.5 - 1e-6:
        raise InputError("phonon_supercell: must be a whole multiple of the simulation cell")
    extra = [] if np.array_equal(small, large) else displacement_points(subject, large, True)
    return Design([*displacement_points(subject, small, False), *extra], np.array([small, large]))


def _frequencies(phonons: Phonopy, constants: Array, points: Array) -> Array:
    phonons.force_constants = constants
    return np.array(phonons.run_qpoints(points).frequencies)


def _carried_over(small: Phonopy, constants: Array, large: Phonopy) -> Array:
    """The small cell's force constants in the large one, by Fourier interpolation."""
    transform = DynmatToForceConstants(large.primitive, large.supercell)
    small.force_constants = constants
    at_points = small.run_qpoints(transform.commensurate_points, with_dynamical_matrices=True)
    transform.dynamical_matrices = np.array(at_points.dynamical_matrices)
    transform.run()
    return np.array(transform.force_constants)


def _conclude(results: Results) -> Findings:
    crystal, evaluations = results.setup.crystal, results.evaluations
    small, large = (make_phonopy(crystal, matrix) for matrix in results.setup.values)
    at_small = np.array([e.reference for e in evaluations])
    lda = force_constants(large, results.dft_vectors() or list(at_small))
    changes = [np.array([e.corrected for e in evaluations]), *resampled(evaluations)[:_DRAWS]]
    totals = [
        lda + _carried_over(small, force_constants(small, change - at_small), large) for change in changes
    ]

    path = crystal.to_atoms().cell.bandpath(npoints=150)
    exact = DynmatToForceConstants(small.primitive, small.supercell).commensurate_points
    points = np.vstack([exact, path.kpts])
    frequencies, of_lda = (
        np.array([_frequencies(large, total, points) for total in totals]),
        _frequencies(large, lda, points),
    )
    value, error = frequencies[0], frequencies[1:].std(axis=0)
    # Without the displacements, phonopy cannot rebuild the force constants from LDA's forces alone.
    large.dataset = None
    large.force_constants = totals[0]

    polar = "Polar crystals lack the LO-TO splitting here." if len(set(crystal.symbols)) > 1 else ""
    many_body = np.abs(path.kpts @ results.setup.values[0].T % 1 - 0.5).min(axis=1) > 0.5 - 1e-6
    along = slice(len(exact), None)
    figure = _dispersion(
        path.get_linear_kpoint_axis(),
        value[along],
        error[along],
        of_lda[along],
        many_body,
        polar,
        results.reference_name,
    )
    data = {
        "supercell": results.setup.values[0],
        "lda_supercell": results.setup.values[1],
        "many_body_wave_vectors": exact,
        "frequencies_thz": with_error(value[: len(exact)], error[: len(exact)]),
        "lda_frequencies_thz": of_lda[: len(exact)],
    }
    gamma = int(np.abs(exact).sum(axis=1).argmin())
    at = gamma if len(crystal) > 1 else int(value[: len(exact), -1].argmax())
    verdict = (
        f"The highest mode at q = {np.round(exact[at], 3).tolist()} is {value[at, -1]:.3f} +- "
        f"{error[at, -1]:.3f} THz; {results.reference_name} at the same structure has {of_lda[at, -1]:.3f}. "
        f"Many-body wave vectors: {len(exact)}. {polar}"
    )
    files = {
        "FORCE_CONSTANTS": "\n".join(get_FORCE_CONSTANTS_lines(totals[0])) + "\n",
        "phonopy_params.yaml": f"{large.to_phonopy_yaml(settings={'force_constants': True})}\n",
    }
    return Findings(verdict.strip(), data, figure, files)


def _dispersion(
    axis: tuple[Array, Array, list[str]],
    value: Array,
    error: Array,
    lda: Array,
    many_body: Array,
    note: str,
    reference: str,
) -> Figure:
    x, ticks, labels = axis
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    for band in range(value.shape[1]):
        first = band == 0
        axes.plot(x, lda[:, band], "--", color="grey", linewidth=1, label=reference * first)
        axes.fill_between(
            x, (value - error)[:, band], (value + error)[:, band], color="C0", alpha=0.3, linewidth=0
        )
        axes.plot(
            x, value[:, band], color="C0", linewidth=1.2, label="with the interpolated correction" * first
        )
        axes.errorbar(
            x[many_body],
            value[many_body, band],
            error[many_body, band],
            fmt="o",
            color="C3",
            markersize=4,
            label="many-body" * first,
        )
    names = [label.replace("G", "\N{GREEK CAPITAL LETTER GAMMA}") for label in labels]
    merged = {tick: "|".join(n for t, n in zip(ticks, names, strict=True) if t == tick) for tick in ticks}
    axes.set(
        xticks=list(merged), xticklabels=list(merged.values()), xlim=(0, x[-1]), ylabel="frequency (THz)"
    )
    axes.set_title(f"Only the marked wave vectors are many-body. {note}", fontsize=9)
    axes.grid(axis="x")
    figure.legend(loc="outside lower center", ncols=3, fontsize=8)
    return figure


PHONONS = Study(_design, _conclude)
