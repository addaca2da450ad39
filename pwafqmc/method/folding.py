"""An exact supercell is computed as the cell that it repeats, so that the two have the same results."""

from dataclasses import replace

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.parents import Parent, unfolding
from pwafqmc.crystal.symmetry import EXACT
from pwafqmc.method.evaluation import Evaluation
from pwafqmc.settings.reduced import is_a_density
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.arrays import Array


def repeated_cell(crystal: Crystal, settings: AFQMCSettings) -> Parent | None:
    """None also where a setting refers to the crystal's cell as it is."""
    forms = settings.supercell, settings.twist, settings.twists, settings.dense_kpts, settings.core_kpts
    keeps_cell = settings.raw or any(form is not None and not is_a_density(form) for form in forms)
    return Parent.of_supercell(crystal, EXACT) if settings.preset.shares_schemes and not keeps_cell else None


def unfolded(evaluation: Evaluation, sites: Array) -> Evaluation:
    matrix = unfolding(sites)
    return replace(
        evaluation,
        contributions={name: matrix @ vector for name, vector in evaluation.contributions.items()},
        vectors={name: matrix @ vector for name, vector in evaluation.vectors.items()},
        reference=None if evaluation.reference is None else matrix @ evaluation.reference,
        covariance=matrix @ evaluation.covariance @ matrix.T,
        moments=None if evaluation.moments is None else evaluation.moments[:, sites],
    )
