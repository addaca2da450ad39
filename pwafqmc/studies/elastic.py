"""Elastic constants from correlated strains, with the atoms relaxed.

All second derivatives at Gamma are measured, in one matrix over displacements u and strains e. Then
C = (H_ee - H_eu H_uu^-1 H_ue) / V.
"""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
from matplotlib.figure import Figure
from pymatgen.analysis.elasticity import ElasticTensor

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.symmetry import EXACT, actions, conventional_basis, find_space_group
from pwafqmc.studies.design import Design, Findings, Results, Study, Subject, resampled, with_error
from pwafqmc.studies.differences import DISPLACEMENT, STRAIN, difference_point
from pwafqmc.support.arrays import ATOMS, STRESS, Array
from pwafqmc.support.units import STRESS_IN_GPA

_MODULI = {"k_voigt": "bulk_modulus_voigt", "k_reuss": "bulk_modulus_reuss", "g_vrh": "shear_modulus_hill"}


def _standard_axes(crystal: Crystal) -> Array:
    """Rows: x along the standard cell's a, and z normal to a and b."""
    a, b, _ = conventional_basis(crystal, EXACT) @ crystal.cell
    axes = np.array([a, np.cross(np.cross(a, b), a), np.cross(a, b)])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _symmetry(crystal: Crystal) -> tuple[Array, Array]:
    """Each operation's action on deformations, and on (forces, stress)."""
    on_results = np.array(list(actions(crystal, find_space_group(crystal))))
    shear = np.concatenate([np.ones(3 * len(crystal) + 3), np.full(3, 2.0)])
    return shear[:, None] * on_results / shear, on_results


def _design(subject: Subject) -> Design:
    """Directions are taken until their images under the space group span all deformations."""
    crystal = subject.crystal
    crystal = replace(crystal, cell=crystal.cell @ _standard_axes(crystal).T, free=None)
    on_deformations, size = _symmetry(crystal)[0], 3 * len(crystal) + 6
    chosen: list[Array] = []
    rank = 0
    for deformation in np.diag([DISPLACEMENT] * (size - 6) + [STRAIN] * 6):
        images = on_deformations @ np.array([*chosen, deformation]).T
        if (new_rank := np.linalg.matrix_rank(np.hstack(list(images)), 1e-6)) > rank:
            chosen, rank = [*chosen, deformation], new_rank
    rotated = Subject(crystal, subject.settings)
    return Design(
        [difference_point(rotated, crystal, deformation) for deformation in chosen], np.array(chosen)
    )


def elastic_constants(crystal: Crystal, deformations: Array, changes: Array) -> tuple[Array, Array]:
    """Clamped and relaxed, in GPa, from changes of shape (..., deformations, vector)."""
    on_deformations, on_results = _symmetry(crystal)
    inputs = np.concatenate(list(deformations @ on_deformations.swapaxes(1, 2)))
    outputs = np.concatenate([changes[..., 1:] @ action.T for action in on_results], axis=-2)
    response = np.linalg.pinv(inputs, 1e-6) @ outputs
    # Rows are deformations. The coupling comes from the strains' forces, which are measured best.
    stiffness, coupling, clamped = (
        -response[..., ATOMS, ATOMS],
        -response[..., STRESS, ATOMS],
        response[..., STRESS, STRESS],
    )
    stiffness, clamped = ((matrix + matrix.swapaxes(-1, -2)) / 2 for matrix in (stiffness, clamped))
    softening = coupling @ np.linalg.pinv(stiffness, 1e-6, hermitian=True) @ coupling.swapaxes(-1, -2)
    return clamped * STRESS_IN_GPA, (clamped - softening / crystal.volume) * STRESS_IN_GPA


def _conclude(results: Results) -> Findings:
    setup, evaluations = results.setup, results.evaluations
    changes = np.concatenate(
        [[[e.reference for e in evaluations], [e.corrected for e in evaluations]], resampled(evaluations)]
    )
    clamped, relaxed = elastic_constants(setup.tasks[0].geometries.reference, setup.values, changes)
    tensors = [ElasticTensor.from_voigt(matrix) for matrix in relaxed]
    moduli = {name: np.array([getattr(tensor, key) for tensor in tensors]) for key, name in _MODULI.items()}
    errors = relaxed[2:].std(axis=0)
    distinct: dict[float, tuple[int, int]] = {}
    for i, j in combinations_with_replacement(range(6), 2):
        if abs(relaxed[1, i, j]) > 1e-3:
            distinct.setdefault(round(abs(relaxed[1, i, j]), 3), (i, j))
    rows, columns = np.transpose(list(distinct.values()))
    names = [f"C{i + 1}{j + 1}" for i, j in distinct.values()]
    figure = Figure(figsize=(5.2, 3.4), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(names))
    axes.bar(
        places - 0.2, relaxed[1, rows, columns], 0.4, yerr=errors[rows, columns], capsize=3, label="AFQMC"
    )
    axes.bar(
        places + 0.2, relaxed[0, rows, columns], 0.4, label=f"{results.reference_name} at the same structure"
    )
    axes.set(ylabel="GPa", xticks=places, xticklabels=names)
    axes.legend()
    bulk = moduli["bulk_modulus_reuss"]
    listed = ", ".join(
        f"{n} = {relaxed[1, i, j]:.1f} +- {errors[i, j]:.1f}"
        for n, (i, j) in zip(names, distinct.values(), strict=True)
    )
    stable = "" if np.linalg.eigvalsh(relaxed[1]).min() > 0 else " The crystal is not elastically stable."
    data = {
        "axes": "x along the standard cell's a, z normal to a and b",
        "elastic_constants_gpa": with_error(relaxed[1], errors),
        "clamped_ion_gpa": with_error(clamped[1], clamped[2:].std(axis=0)),
        **{f"{name}_gpa": with_error(values[1], values[2:].std()) for name, values in moduli.items()},
        "lda": {
            "elastic_constants_gpa": relaxed[0],
            **{f"{name}_gpa": values[0] for name, values in moduli.items()},
        },
    }
    return Findings(
        f"{listed} GPa. The bulk modulus is {bulk[1]:.1f} +- {bulk[2:].std():.1f} GPa.{stable}", data, figure
    )


ELASTIC = Study(_design, _conclude)
