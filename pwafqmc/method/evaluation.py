"""Corrected energy, forces and stress at one geometry: the pieces, and how they combine."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pwafqmc.afqmc.carrying import Legacy
from pwafqmc.afqmc.engine import Engine
from pwafqmc.afqmc.hamiltonian import Hamiltonian
from pwafqmc.afqmc.population import Workers
from pwafqmc.afqmc.propagator import Propagator
from pwafqmc.afqmc.results import WalkResult
from pwafqmc.afqmc.schedule import Goal
from pwafqmc.afqmc.trial import DEGENERATE, Trial, lda_trial
from pwafqmc.afqmc.walk import Checkpoint, Supervisor, Walk
from pwafqmc.afqmc.weights import Health
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.dft.occupations import overlap_warning
from pwafqmc.dft.states import WarmStart
from pwafqmc.method.corrections import DFTResult, Guide, KZKResult, guide_at, kzk_at_twist
from pwafqmc.method.cost import shares
from pwafqmc.method.electrons import MAGNETIC
from pwafqmc.method.model import Model
from pwafqmc.method.noise import windows_to_reach
from pwafqmc.method.shadows import make_shadows
from pwafqmc.method.targets import Share, Targets
from pwafqmc.support.arrays import Array
from pwafqmc.support.parallel import thread_pool
from pwafqmc.support.ranks import Ranks
from pwafqmc.support.units import HARTREE_IN_EV


@dataclass(frozen=True, eq=False)
class TrialResult:
    trials: tuple[Trial, ...]  # one for each member
    lda: Array  # (energy, forces, stress) at the twist
    warm_start: WarmStart
    seconds: float


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Vectors are (energy, forces, stress) of the crystal, averaged over twists and symmetrised."""

    raw: Array
    cutoff_correction: Array
    finite_size_correction: Array
    lda: Array | None  # converged in cutoff and k-points; None in a raw run
    covariance: Array
    health: Health
    independent_blocks: float
    seconds: float  # of the walks
    core_seconds: float
    dft_seconds: float
    warnings: tuple[str, ...]
    core_correction: Array | None = None
    cell_extrapolation: Array | None = None
    cutoff_extrapolation: Array | None = None
    excesses: Array | None = None  # each walk's result less KZK's on the same plane waves
    moments: Array | None = None  # the atoms' in the main cell's walks, and then their errors

    @property
    def corrected(self) -> Array:
        limits = sum(
            part for part in (self.cell_extrapolation, self.cutoff_extrapolation) if part is not None
        )
        return self._with_core(self.raw + self.cutoff_correction + self.finite_size_correction + limits)

    @property
    def guide(self) -> Array:
        """The surface without noise that is nearest to the corrected one. A raw run has none."""
        assert self.lda is not None
        return self._with_core(self.lda)

    def _with_core(self, vector: Array) -> Array:
        return vector if self.core_correction is None else vector + self.core_correction

    @property
    def errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))


def trial_at_twist(
    geometries: Geometries, model: Model, twist: int, previous: TrialResult | None = None, threads: int = 1
) -> TrialResult:
    waves, start = model.waves(geometries.reference, twist), previous.warm_start if previous else None
    waves = replace(waves, hubbard=model.magnetism.hubbard_ev / HARTREE_IN_EV) if model.magnetism else waves
    trials, vectors, started = [], [], time.perf_counter()
    for crystal in geometries.members:
        reduction = model.reduction(crystal)
        reported = reduction[1:, 1:] * (not model.plan.mixed_only)
        trial, state = lda_trial(model.simulated(crystal), model.pseudos, waves, reported, start, threads)
        trials.append(trial)
        vectors.append(reduction @ state.derivatives.vector)
    return TrialResult(
        tuple(trials),
        geometries.coefficients @ vectors,
        replace(state.warm_start, states=()),
        time.perf_counter() - started,
    )


def make_propagators(geometries: Geometries, model: Model, trials: Sequence[Trial]) -> list[Propagator]:
    cells = [crystal.repeated(model.supercell) for crystal in geometries.members]
    return [
        Propagator(
            Hamiltonian(cell, model.pseudos, trial.basis), trial, model.plan.timestep, model.plan.textbook
        )
        for cell, trial in zip(cells, trials, strict=True)
    ]


def compiled_engine(propagator: Propagator) -> Engine:
    # Only the walks need Numba, which is slow to import.
    from pwafqmc.afqmc.compiled import CompiledEngine

    return CompiledEngine(propagator)


def run_walk(
    geometries: Geometries,
    model: Model,
    trials: Sequence[Trial],
    goal: Goal,
    seed: np.random.SeedSequence,
    *,
    threads: int,
    ranks: Ranks | None = None,
    supervisor: Supervisor | None = None,
    checkpoint: Checkpoint | None = None,
    legacy: Legacy | None = None,
    make_engine: Callable[[Propagator], Engine] = compiled_engine,
) -> WalkResult:
    with thread_pool(threads) as pool:
        pairs = zip(geometries.coefficients, geometries.members, strict=True)
        reductions = np.array([coefficient * model.reduction(crystal) for coefficient, crystal in pairs])
        propagators, workers = (
            make_propagators(geometries, model, trials),
            Workers(pool, threads, ranks or Ranks()),
        )
        # Back-propagation's bias cancels in a difference between nearby geometries.
        plan = model.plan if len(trials) == 1 else replace(model.plan, estimator="backprop")
        shadows = (
            None if plan.estimator == "backprop" else make_shadows(geometries.members[0], model, trials[0])
        )
        walk = Walk(propagators, make_engine, plan, reductions, seed, workers, shadows)
        if checkpoint:
            walk.resume(checkpoint)
        elif legacy:
            walk.inherit(legacy)
        forecast = windows_to_reach(geometries.reference, model, goal) if len(trials) == 1 else 0.0
        return walk.run(replace(goal, forecast=forecast), supervisor)


def level_weights(model: Model, level: str) -> Array:
    """Over the model's parts: they average one level's twists."""
    return np.array([part.twist_weight * (part.level == level) for part in model.parts])


def combine(
    crystal: Crystal,
    model: Model,
    trials: Sequence[TrialResult],
    walks: Sequence[WalkResult],
    kzk: Sequence[KZKResult],
    guide: Guide | None,
    nearby_cutoff: Array | float = 0.0,
) -> Evaluation:
    """The sequences have an entry for each of the model's parts. A raw run has no `kzk` and no `guide`.

    `nearby_cutoff` stands in for the cutoff part where the dense KZK was left out.
    """
    parts, more, (lda, core) = model.parts, model.extrapolations, guide or (None, None)
    main = level_weights(model, "main")
    raw, weights = main @ [walk.mean for walk in walks], model.weights(crystal)
    cutoff = finite_size = np.zeros_like(raw)
    excesses = to_cell = to_cutoff = None
    warnings = [*model.warnings(), *(text for walk in walks for text in walk.warnings)]
    if any(walk.trial_gap < DEGENERATE for walk in walks):
        warnings.append(
            "the trial's top level is degenerate, which raises the phaseless bias; use another twist"
        )
    moments = _moments(model, walks)
    if moments is not None and np.abs(moments[0]).max() < MAGNETIC:
        warnings.append("the walk has lost the magnetic moments; a larger `trial_u_ev` may keep them")
    dft_runs: list[TrialResult | DFTResult] = [*trials, *((core.accurate, core.walked) if core else ())]
    if lda:
        pairs = zip(parts, kzk, strict=True)
        dense = [(part, run.dense, run.at_cutoff) for part, run in pairs if part.splits and run.dense]
        dft_runs += [lda, *(run for _, run, _ in dense), *(result.at_cutoff for result in kzk)]
        at_cutoff = np.array([result.at_cutoff.vector for result in kzk])
        gains = [part.twist_weight * (high.vector - low.vector) for part, high, low in dense]
        cutoff = cutoff + (sum(gains) if len(gains) == sum(part.splits for part in parts) else nearby_cutoff)
        finite_size = lda.vector - main @ at_cutoff - cutoff
        excesses = np.array([walk.mean for walk in walks]) - at_cutoff
        if more.cell_factor:
            to_cell = model.cell_matrix(crystal) @ ([part.in_cell_change for part in parts] @ excesses)
        if more.cutoff_factor:
            to_cutoff = model.cutoff_matrix(crystal) @ ([part.in_cutoff_change for part in parts] @ excesses)
        warnings += overlap_warning(lda.band_overlap)
        if lda.smeared and len(model.twists) == 1:
            warnings.append(
                "the crystal is a metal in LDA, and one twist leaves a large shell error; set `twists`"
            )
    return Evaluation(
        raw=raw,
        cutoff_correction=cutoff,
        finite_size_correction=finite_size,
        lda=lda.vector if lda else None,
        covariance=(weights @ [walk.covariance for walk in walks] @ weights.swapaxes(1, 2)).sum(axis=0),
        health=sum((walk.health for walk in walks), Health()),
        independent_blocks=sum(walk.independent_blocks for walk in walks),
        seconds=sum(walk.seconds for walk in walks),
        core_seconds=sum(walk.core_seconds for walk in walks),
        dft_seconds=sum(run.seconds for run in dft_runs),
        warnings=tuple(dict.fromkeys(warnings)),
        core_correction=core.vector if core else None,
        cell_extrapolation=to_cell,
        cutoff_extrapolation=to_cutoff,
        excesses=excesses,
        moments=moments,
    )


def _moments(model: Model, walks: Sequence[WalkResult]) -> Array | None:
    if not model.magnetism:
        return None
    estimates = [
        found for walk in walks[: len(model.twists)] if (found := walk.moments(len(model.magnetism.moments)))
    ]
    variances = model.twist_weights**2 @ [np.diag(estimate.covariance) for estimate in estimates]
    return np.array([model.twist_weights @ [estimate.mean for estimate in estimates], np.sqrt(variances)])


def evaluate(
    geometries: Geometries,
    model: Model,
    targets: Targets,
    seed: np.random.SeedSequence,
    threads: int = 1,
    ranks: Ranks | None = None,
    supervise: Callable[[Share], Supervisor] = lambda share: Supervisor(),
) -> Evaluation:
    """All the pieces in one process. DFT comes first, so that its failures cost no walk."""
    parts, ranks = model.parts, ranks or Ranks()
    guide = None if model.raw else guide_at(geometries, model, threads=threads)
    kzk = [kzk_at_twist(geometries, p.model, p.twist, dense=p.splits) for p in parts if not model.raw]
    trials, walks = [], []
    for part, share, stream in zip(
        parts, shares(geometries.reference, model), seed.spawn(len(parts)), strict=True
    ):
        # Orbitals are fixed only up to a phase, so all ranks use the first one's.
        trials.append(ranks.first(trial_at_twist(geometries, part.model, part.twist, threads=threads)))
        walk = (
            geometries,
            part.model,
            trials[-1].trials,
            targets.goal(len(geometries.reference), share),
            stream,
        )
        walks.append(run_walk(*walk, threads=threads, ranks=ranks, supervisor=supervise(share)))
    return combine(geometries.reference, model, trials, walks, kzk, guide)
