"""How far the relaxed structure may be off for reasons other than noise.

Each term states an uncertainty of the forces and stress, which the Hessian carries to the structure.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pwafqmc.method.evaluation import evidence_of
from pwafqmc.method.terms.term import Uncertainty
from pwafqmc.optimize.averaging import fit_hessian
from pwafqmc.runs.records import Run, Step
from pwafqmc.support.arrays import NORMAL_STRESS, Array


def budget(run: Run, position: Array, averaged: Sequence[Step], symmetriser: Array) -> dict[str, Uncertainty]:
    """The covariances are those of the coordinates. They keep the symmetry of the `symmetriser`."""
    coordinates = run.setup.coordinates
    crystal, to_gradient = coordinates.crystal(position), coordinates.gradient_matrix(position)
    evidence = evidence_of(run.setup.scheme, crystal, [step.evaluation for step in averaged])
    if run.minimum_file.exists():
        hessian, evidence = run.minimum().hessian, replace(evidence, variants=run.minimum().variants)
    else:
        hessian = fit_hessian(
            [step.measurement for step in averaged], position, averaged[-1].proposal.step_length
        )
    response, push = np.linalg.solve(hessian, to_gradient), to_gradient[:, NORMAL_STRESS].sum(axis=1)
    # A cell that is held gives no modulus.
    if (give := float(push @ np.linalg.solve(hessian, push))) > 1e-6:
        evidence = replace(evidence, bulk_modulus=crystal.volume / give)
    return {
        part: each._replace(covariance=response @ each.covariance[1:, 1:] @ response.T)
        for part, each in replace(evidence, symmetriser=symmetriser).uncertainties().items()
    }
