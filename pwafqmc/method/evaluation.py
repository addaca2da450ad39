"""Corrected energy, forces and stress at one geometry: the sum of a scheme's terms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pwafqmc.afqmc.results import WalkResult
from pwafqmc.afqmc.walk import Supervisor
from pwafqmc.afqmc.weights import Health
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.symmetry import symmetriser
from pwafqmc.method.effort import shares
from pwafqmc.method.electrons import MAGNETIC
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.targets import Share, Targets
from pwafqmc.method.terms.term import Evidence, weighted_sum
from pwafqmc.method.walking import run_walk, trial_at_twist
from pwafqmc.support.arrays import Array
from pwafqmc.support.ranks import Ranks
from pwafqmc.support.units import STRESS_IN_GPA


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Vectors are (energy, forces, stress) of the crystal, symmetrised."""

    contributions: dict[str, Array]  # of the terms
    vectors: dict[str, Array]  # of the calculations
    reference: Array | None  # the reference DFT's; None in a raw run
    covariance: Array
    health: Health
    independent_blocks: float
    seconds: float  # of the walks
    core_seconds: float
    dft_seconds: float
    warnings: tuple[str, ...]
    moments: Array | None = None  # the atoms' in the main cell's walks, and then their errors

    @property
    def corrected(self) -> Array:
        return np.asarray(sum(self.contributions.values()))

    @property
    def errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))


def combine(
    crystal: Crystal,
    scheme: Scheme,
    results: Mapping[str, Any],
    earlier: Mapping[str, Array] | None = None,
    shifts: Mapping[str, Array] | None = None,
    interpolated: Mapping[str, Array] | None = None,
) -> Evaluation:
    """`results` are those of the trials, the walks and the other calculations, by their names.

    `earlier` vectors stand in for a dense KZK that was left out. A result that has one of the `shifts` was
    computed at a nearby geometry, and is moved by that. The `interpolated` vectors stand in for RPA's.
    """
    walks: list[WalkResult] = [results[walk.name] for walk in scheme.walks]
    vectors = {walk.name: results[walk.name].mean for walk in scheme.walks}
    for walk in () if scheme.raw else scheme.walks_of("primitive"):
        vectors[walk.gain] = (earlier or {}).get(walk.gain, 0 * vectors[walk.name])
    for name, calculation in scheme.calculations.items():
        vectors |= (
            interpolated if interpolated and calculation.interpolated else calculation.vectors(results[name])
        )
    vectors |= {name: vectors[name] + shift for name, shift in (shifts or {}).items()}
    warnings = [*scheme.warnings, *(text for walk in walks for text in walk.warnings)]
    warnings += [text for term in scheme.terms for text in term.warnings(scheme, results)]
    moments = _moments(scheme, walks)
    if moments is not None and np.abs(moments[0]).max() < MAGNETIC:
        warnings.append("the walk has lost the magnetic moments; a larger `trial_u_ev` may keep them")
    weights = scheme.walk_weights(crystal)
    dft = set(results) - {walk.name for walk in scheme.walks} - set(shifts or ())
    return Evaluation(
        contributions={name: weighted_sum(each, vectors) for name, each in scheme.weights(crystal).items()},
        vectors=vectors,
        reference=None if scheme.raw else np.sum([vectors[name] for name in scheme.reference], axis=0),
        covariance=(weights @ [walk.covariance for walk in walks] @ weights.swapaxes(1, 2)).sum(axis=0),
        health=sum((walk.health for walk in walks), Health()),
        independent_blocks=sum(walk.independent_blocks for walk in walks),
        seconds=sum(walk.seconds for walk in walks),
        core_seconds=sum(walk.core_seconds for walk in walks),
        dft_seconds=sum(results[name].seconds for name in dft),
        warnings=tuple(dict.fromkeys(warnings)),
        moments=moments,
    )


def _moments(scheme: Scheme, walks: Sequence[WalkResult]) -> Array | None:
    if not (order := scheme.main.magnetism):
        return None
    weights = scheme.main.twist_weights
    estimates = [found for walk in walks[: len(weights)] if (found := walk.moments(len(order.moments)))]
    variances = weights**2 @ [np.diag(estimate.covariance) for estimate in estimates]
    return np.array([weights @ [estimate.mean for estimate in estimates], np.sqrt(variances)])


def evidence_of(scheme: Scheme, crystal: Crystal, evaluations: Sequence[Evaluation] = ()) -> Evidence:
    """With the scheme's own symmetry, and a typical bulk modulus."""

    def means(tables: list[dict[str, Array]]) -> dict[str, Array]:
        common = set.intersection(*map(set, tables)) if tables else set()
        return {name: np.mean([table[name] for table in tables], axis=0) for name in common}

    return Evidence(
        scheme,
        crystal,
        symmetriser(crystal, scheme.main.group),
        scheme.main.typical_modulus_gpa(crystal) / STRESS_IN_GPA,
        means([evaluation.vectors for evaluation in evaluations]),
        means([evaluation.contributions for evaluation in evaluations]),
    )


def evaluate(
    geometries: Geometries,
    scheme: Scheme,
    targets: Targets,
    seed: np.random.SeedSequence,
    threads: int = 1,
    ranks: Ranks | None = None,
    supervise: Callable[[Share], Supervisor] = lambda share: Supervisor(),
) -> Evaluation:
    """All the calculations in one process. DFT comes first, so that its failures cost no walk."""
    crystal, ranks = geometries.reference, ranks or Ranks()
    results = {name: each.run(geometries, None, threads) for name, each in scheme.calculations.items()}
    for walk, share, stream in zip(
        scheme.walks, shares(crystal, scheme), seed.spawn(len(scheme.walks)), strict=True
    ):
        # Orbitals are fixed only up to a phase, so all ranks use the first one's.
        trial = results[walk.trial] = ranks.first(
            trial_at_twist(geometries, walk.level, walk.twist, None, threads)
        )
        goal = targets.goal(len(crystal), share)
        results[walk.name] = run_walk(
            geometries,
            walk.level,
            trial.trials,
            goal,
            stream,
            threads=threads,
            ranks=ranks,
            supervisor=supervise(share),
        )
    return combine(geometries.centre, scheme, results)
