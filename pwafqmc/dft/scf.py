"""The Kohn-Sham ground state with its forces and stress, by iterating to self-consistency."""

from collections.abc import Sequence
from itertools import repeat

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.dft.bands import Bands
from pwafqmc.dft.eigensolver import lowest_states, starting_orbitals
from pwafqmc.dft.fallbacks import Attempt, HeldJump, attempts
from pwafqmc.dft.functionals import Functional
from pwafqmc.dft.kohn_sham import KohnSham
from pwafqmc.dft.occupations import LARGEST_OVERLAP, Filling
from pwafqmc.dft.states import Discretisation, GroundState, WarmStart
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import ConvergenceError
from pwafqmc.support.mixing import AndersonMixer
from pwafqmc.support.parallel import thread_pool

# Hartree energy of the density residual, per electron. Forces are then good to about 1e-6 Ha/Bohr.
_TOLERANCE = 1e-12
# r2SCAN is rough where one spin vanishes. A loop that stalls there may end this far above the tolerance.
_STALLED = 100
# It has stalled if its residual has not halved in so many iterations, and it gives up after twice as many.
_PATIENCE = 20
# Until the orbitals' residuals are to be smaller than this, single precision will do.
_SINGLE_PRECISION_RESIDUAL = 2e-5
# Down to this tolerance it also does for the transforms, except those of the last density.
_SINGLE_PRECISION_TOLERANCE = 1e-12
# Early iterations can close a gap that the ground state has, so smearing waits for this many.
_ITERATIONS_BEFORE_SMEARING = 4


def ground_state(
    crystal: Crystal,
    pseudos: Pseudos,
    waves: Discretisation,
    functional: Functional = "lda",
    warm_start: WarmStart | None = None,
    threads: int = 1,
    tolerance: float = _TOLERANCE,
) -> GroundState:
    """If the usual loop fails, those of `fallbacks.py` follow, and the result says which one converged."""
    with thread_pool(threads) as pool:
        system = KohnSham(crystal, pseudos, waves, functional, pool)
        for attempt in attempts(functional, warm_start is not None, waves.smearing):
            try:
                return _iterate(system, attempt, warm_start if attempt.warm else None, tolerance)
            except (ConvergenceError, np.linalg.LinAlgError) as error:
                cause = str(error)
    raise ConvergenceError(
        f"DFT ({functional}) did not converge, even with gentler mixing and smearing: {cause}"
    )


def _iterate(
    system: KohnSham, attempt: Attempt, warm_start: WarmStart | None, tolerance: float
) -> GroundState:
    filling = system.filling()
    if attempt.smearing:
        filling.width, filling.smeared = attempt.smearing, True
    density = system.starting_density(warm_start)
    on_site = system.hubbard.neutral if system.hubbard else np.zeros(0, dtype=complex)
    metric = system.metric(on_site.size)
    mixer = _mixer(system, metric, attempt.damping)
    jump = HeldJump(system.xc, density) if attempt.holds_jump else None
    orbitals: Sequence[Array] = system.known_orbitals(warm_start.states if warm_start else ())
    occupations: Array | None = None
    error = 1e-3 if warm_start is None else 1e-5
    from_a_metal = warm_start is not None and warm_start.smeared
    best, improved = np.inf, 0
    single = tolerance >= _SINGLE_PRECISION_TOLERANCE
    for iteration in range(1, attempt.iterations + 1):
        potentials = system.potentials(density, on_site)
        if jump:
            potentials[:, 0] += jump.correction(density)
        if occupations is None:
            orbitals, occupations = _first_bands(
                system, potentials, orbitals, filling.smeared or from_a_metal
            )
        potentials = potentials.astype(np.float32 if single else float)
        levels, orbitals = _diagonalise(system, potentials, orbitals, occupations, error)
        if from_a_metal and iteration == 1 and _needs_smearing(system, filling, levels):
            # Waiting would spoil the warm start's density, which is already good enough to tell.
            filling.smeared = True
        occupations, entropy_term = filling.occupations(levels)
        output = system.density(orbitals, occupations, single)
        given = np.append(density, on_site)
        returned = np.append(output, system.on_site(orbitals, occupations))
        residual = 0.5 * metric @ np.abs(returned - given) ** 2 / system.electrons
        if residual < best / 2:
            best, improved = residual, iteration
        stalled = iteration - improved >= _PATIENCE or iteration >= attempt.iterations / 2
        wanted = tolerance * (_STALLED if stalled else 1)
        converged = residual < wanted and error < 1e3 * wanted
        if jump and jump.moves(density, residual, converged):
            mixer.forget()
            best = np.inf
            continue
        if converged and filling.fix_if_gapped(levels, occupations) and entropy_term < -tolerance:
            mixer.forget()
            best = np.inf
            error = 1e-5
            continue
        settled = converged or iteration >= _ITERATIONS_BEFORE_SMEARING
        if settled and _needs_smearing(system, filling, levels):
            mixer.forget()
            best = np.inf
            filling.smeared = True
            occupations = None
            error = 1e-4
            continue
        if converged:
            # The energy is linear in this density's rounding errors.
            if single and orbitals[0].dtype == complex:
                output = system.density(orbitals, occupations)
            return GroundState(
                system.derivatives(orbitals, occupations, output, entropy_term),
                system.waves.bases,
                orbitals,
                levels,
                filling.overlap(levels),
                system.warm_start(output, orbitals, filling.smeared),
                iteration,
                system.moments(output),
                fallback=attempt.name,
                forced_smearing=attempt.smearing if filling.smeared else 0.0,
            )
        if iteration - improved >= 2 * _PATIENCE:
            break
        error = min(error, residual)
        mixed = mixer.next_input(given, returned)
        on_site = mixed[density.size :].reshape(on_site.shape)
        density = mixed[: density.size].reshape(density.shape)
    raise ConvergenceError(f"the density is still off by {residual:.1e} Ha per electron")


def _needs_smearing(system: KohnSham, filling: Filling, levels: Array) -> bool:
    return not (filling.smeared or system.waves.whole_bands) and filling.overlap(levels) >= LARGEST_OVERLAP


def _mixer(system: KohnSham, metric: Array, strength: float) -> AndersonMixer:
    damping = np.full(len(metric), strength)
    # Kerker's damping of long waves stops charge from sloshing across large cells.
    damping[: len(system.q)] *= np.maximum(system.q**2 / (system.q**2 + 0.25), 0.2)
    return AndersonMixer(metric, damping)


def _first_bands(
    system: KohnSham, potentials: Array, known: Sequence[Array], smeared: bool
) -> tuple[list[Array], Array]:
    """Orbitals to start from, and a guess at their occupations."""
    bands = system.bands(smeared)
    orbitals = list(
        system.pool.map(
            starting_orbitals, system.operators, system.for_each(potentials), repeat(bands), known
        )
    )
    filled = np.arange(bands) < system.filled + 2 * smeared
    return orbitals, np.tile(2 / system.solved * filled, (len(orbitals), 1))


def _diagonalise(
    system: KohnSham, potentials: Array, guesses: Sequence[Array], occupations: Array, error: float
) -> tuple[Array, Sequence[Array]]:
    """Levels and orbitals, as accurate as a density with this `error` deserves."""
    accuracy, capacity = max(0.1 * np.sqrt(error), 1e-8), 2 / system.solved
    # A band's error counts by its occupation. Empty ones only have to show the gap.
    tolerances = np.minimum(accuracy * capacity / np.maximum(occupations, 1e-12), max(accuracy, 1e-2))
    kind = np.complex64 if accuracy > _SINGLE_PRECISION_RESIDUAL else complex

    def solve(operator: Bands, potential: Array, guess: Array, wanted: Array) -> tuple[Array, Array]:
        return lowest_states(operator, potential, guess.astype(kind, copy=False), wanted)

    states = system.pool.map(solve, system.operators, system.for_each(potentials), guesses, tolerances)
    levels, orbitals = zip(*states, strict=True)
    return np.array(levels), orbitals
