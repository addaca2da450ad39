"""Solving a relaxation's thermal term, and finding the static structure that lies behind its result."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.decisions import Decision
from pwafqmc.method.journal import Journal
from pwafqmc.method.limits import check_memory
from pwafqmc.method.phonons import Supercell
from pwafqmc.method.progress import working_on
from pwafqmc.method.quasiharmonic import ImaginaryBetween, NotHarmonic, Phonons, solve_phonons, steps_of
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.terms.thermal import MOST_EXPANSION, Thermal
from pwafqmc.optimize.smooth import minimise
from pwafqmc.runs.material import short_hash
from pwafqmc.runs.records import ReferenceMinimum, Run, Setup
from pwafqmc.runs.reference import ReferenceSurface
from pwafqmc.runs.storage import load, save
from pwafqmc.support.arrays import NORMAL_STRESS, Array
from pwafqmc.support.errors import ConvergenceError, InputError

_TOLERANCE = 2e-3  # Bohr; the last step is taken unchecked, and leaves about a tenth of itself
_RADIUS = 1.0  # Bohr
_DIFFERENCE = 1e-3  # Bohr


def check_memory_of_phonons(crystal: Crystal, scheme: Scheme, threads: int, memory_gb: float | None) -> float:
    """Returns the bytes that they need."""
    needed = Thermal.of(scheme).cost(crystal, threads).bytes
    remedy = "lower `quality` or `threads`, or leave `temperature_k` out"
    return check_memory(needed, memory_gb, "the phonons' DFT", remedy)


def stored_phonons(setup: Setup, supercell: Supercell, steps: Array, folder: Path, threads: int) -> Phonons:
    """They are kept in the material's `folder`, so that a run at another temperature finds them."""
    dft, crystal = supercell.dft, supercell.crystal
    arrays = crystal.cell, crystal.fractional, crystal.moments, supercell.matrix
    identity = [
        [None if array is None else (np.round(array, 4) + 0.0).tolist() for array in arrays],
        [dft.pseudos[symbol].digest for symbol in crystal.symbols],
        [dft.functional, dft.ecut_ry, dft.kpoint_width, len(steps)],
    ]
    if dft.metal:
        identity.append(["smeared"])
    if sampler := dft.sampler:
        digests = [sampler.pseudos[symbol].digest for symbol in crystal.symbols]
        identity.append([digests, sampler.ecut_ry, sampler.kpoint_width])
    if not (path := folder / "phonons" / f"{short_hash(identity)}.h5").exists():
        checkpoint = path.with_suffix(".checkpoint.h5")
        earlier = load(checkpoint, Journal) if checkpoint.exists() else None
        keep = partial(save, checkpoint, provenance=setup.provenance)
        try:
            with working_on(setup.name):
                save(path, solve_phonons(supercell, steps, threads, earlier, keep), setup.provenance)
        except ConvergenceError as error:
            raise NotHarmonic(f"its phonons could not be solved: {error}") from None
        checkpoint.unlink(missing_ok=True)
    return load(path, Phonons)


def at_temperature(run: Run, static: ReferenceMinimum, threads: int) -> ReferenceMinimum:
    """The reference DFT's minimum with the thermal term solved, or the static one with the reason why not."""
    setup = replace(run.setup, scheme=static.scheme or run.setup.scheme)
    if not (term := Thermal.of(setup.scheme)).is_due:
        return static
    for attempt in term.attempts():
        try:
            return _solved(setup, attempt, static, run.folder.parents[1], threads)
        except NotHarmonic as cause:
            failed = term.failed(str(cause))
            if not isinstance(cause, ImaginaryBetween):
                break
    scheme = replace(setup.scheme.with_term(failed), warnings=(failed.failure, *setup.scheme.warnings))
    return replace(static, scheme=scheme)


def _solved(
    setup: Setup, term: Thermal, static: ReferenceMinimum, folder: Path, threads: int
) -> ReferenceMinimum:
    if not static.found:
        raise NotHarmonic("DFT found no minimum for the atoms to vibrate about")
    coordinates = setup.coordinates
    assert term.temperature_k is not None and static.slopes is not None
    cold = coordinates.crystal(static.position)
    push = coordinates.gradient_matrix(static.position)[:, NORMAL_STRESS].sum(axis=1)
    give = np.linalg.solve(static.hessian, push)
    supercell = term.supercell(setup.scheme.main.magnetic(cold))
    # A cell that is held does not give.
    steps = steps_of(supercell.crystal, give @ coordinates.axes if push @ give > 1e-6 else None)
    phonons = stored_phonons(setup, supercell, steps, folder, threads)
    model = phonons.free_energy(term.temperature_k)
    scheme = _with_solved(setup.scheme, replace(term, free_energy=model), phonons)

    def vector(position: Array) -> Array:
        return model.at(coordinates.crystal(position)).vector

    at_start = coordinates.gradient_matrix(static.position) @ vector(static.position)[1:]
    surface = ReferenceSurface(replace(setup, scheme=scheme), threads)
    too_far = NotHarmonic(f"the free energy has no minimum within {MOST_EXPANSION:.0%} of the static volume")
    try:
        found = minimise(surface, static.position, static.hessian, _TOLERANCE, _RADIUS, at_start)
    except InputError:  # it runs away
        raise too_far from None
    warm = coordinates.crystal(found.position)
    if not found.found or abs(warm.volume / cold.volume - 1) > MOST_EXPANSION:
        raise too_far
    phonons.require_stability(warm)
    # The static Hessian stays: the walks will move the minimum about as far again.
    moves = _DIFFERENCE * np.eye(len(coordinates))
    own = np.array([vector(found.position + move) - vector(found.position) for move in moves]) / _DIFFERENCE
    slopes = dict(zip(setup.scheme.reference, static.slopes, strict=True))
    rows = np.array([slopes.get(name, own) for name in scheme.reference])
    return replace(static, position=found.position, slopes=rows, scheme=scheme)


def _with_solved(scheme: Scheme, term: Thermal, phonons: Phonons) -> Scheme:
    points = np.vstack([phonons.supercell.exact_points, phonons.checked_points])
    decisions = (
        Decision(
            "thermal_supercell", phonons.supercell.matrix.tolist(), "The phonons were solved in this cell."
        ),
        Decision("stable_at", points.round(4).tolist(), "No mode is imaginary at these wave vectors."),
    )
    return replace(scheme.with_term(term), decisions=(*scheme.decisions, *decisions))


def static_shift(run: Run, threads: int) -> Array | None:
    """From the relaxed structure to where it would be without the thermal term. None if that is not found.

    What the walks add to the reference DFT's gradient is taken to be the same at both.
    """
    setup, steps = run.setup, run.finished_steps()
    if not (model := Thermal.of(setup.scheme).free_energy) or not steps:
        return None
    start, coordinates = run.check(steps).average.position, setup.coordinates
    surface = ReferenceSurface(replace(setup, scheme=setup.scheme.with_term(Thermal())), threads)
    thermal = coordinates.gradient_matrix(start) @ model.at(coordinates.crystal(start)).vector[1:]
    try:
        balance = surface(start) + thermal
        found = minimise(
            lambda position: surface(position) - balance,
            start,
            run.minimum().hessian,
            _TOLERANCE,
            _RADIUS,
            -thermal,
        )
    except (ConvergenceError, InputError):
        return None  # it must not cost the result
    return found.position - start if found.found else None
