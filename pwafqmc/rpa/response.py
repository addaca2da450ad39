"""Forces and stress of an energy that is evaluated on LDA's orbitals and levels, and is not stationary there.

Perturbation theory turns its gradient into a matrix D with dE = Tr D dH. The Hamiltonian H also changes
through its own density. One linear-response problem takes that in for all deformations at once (Handy and
Schaefer, 1984): D gains the response to the potential that its own density makes.
"""

from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from pwafqmc.crystal.symmetry import symmetriser
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.rpa.spectrum import Bloch, Gradient, Spectrum
from pwafqmc.support.arrays import ENERGY, Array, without_dust
from pwafqmc.support.errors import ConvergenceError
from pwafqmc.support.mixing import AndersonMixer

# Two levels count as degenerate within this share of their distance from the other side of the gap.
_NEAR = {np.complex64: 1e-2, np.complex128: 1e-4}
_SMALLEST_GAP = 1e-3  # Ha
_STEP = 1e-6  # of a change in the density, for the exchange-correlation kernel
_TOLERANCE = {np.complex64: 1e-11, np.complex128: 1e-16}  # Ha per electron
_ITERATIONS = 80


class _Traces(NamedTuple):
    """All that is needed of one state's D."""

    density: Array  # n(Q)
    derivatives: Derivatives  # of the kinetic and nonlocal terms


def derivatives_of(gradient: Gradient, spectrum: Spectrum, pool: Executor) -> Derivatives:
    system, crystal, numbers = spectrum.system, spectrum.crystal, list(gradient.rows)
    direct = list(pool.map(lambda n: _direct(spectrum, spectrum.states[n], gradient.rows[n]), numbers))
    given = _whole_density(spectrum, numbers, [each.density for each in direct])
    responses, density = _self_consistent(spectrum, given, pool)

    def interaction(moved: Array) -> Array:
        hartree = system.coulomb.derivatives(np.abs(moved[0]) ** 2)
        return (hartree + system.xc.derivatives(moved)[0]).vector

    ends = [interaction(spectrum.density + sign * _STEP * density) for sign in (1, -1)]
    total = Derivatives((ends[0] - ends[1]) / (2 * _STEP)) + system.local.derivatives(density[0])
    total = sum((each.derivatives for each in [*direct, *responses]), total)
    total += Derivatives.of(crystal, 0.0, gradient.strain)
    total.vector[ENERGY] = gradient.energy
    return total.symmetrised(symmetriser(crystal, system.group))


def _direct(spectrum: Spectrum, state: Bloch, rows: Array) -> _Traces:
    """D = X + X^H, where X has a column for each band that the energy depends on."""
    count, levels, filled = rows.shape[1], state.levels, state.filled
    by_orbital, by_level = rows @ state.orbitals.conj().T
    gaps = levels[:count, None] - levels
    is_filled = np.arange(len(levels)) < filled
    reach = np.where(is_filled, levels[filled] - levels, levels - levels[max(filled - 1, 0)])
    same_side = is_filled[:count, None] == is_filled
    near = same_side & (np.abs(gaps) <= _NEAR[spectrum.kind] * np.minimum(reach[:count, None], reach))
    gaps = np.where(same_side, gaps, np.sign(gaps) * np.maximum(np.abs(gaps), _SMALLEST_GAP))
    near |= gaps == 0
    inverse = (1 / np.where(near, 1, gaps)).astype(rows.real.dtype)
    changes = np.where(near, by_level / 2, by_orbital * inverse) @ state.orbitals
    matrix = changes.T @ state.orbitals[:count].conj()
    basis, transfers = state.operator.basis, spectrum.system.waves.transfers
    spans = 2 * np.array(basis.box) - 1
    flat = basis.miller @ [spans[1] * spans[2], spans[2], 1]
    places = (flat[:, None] - flat + spans.prod() // 2).ravel()
    real, imaginary = (np.bincount(places, part.ravel(), spans.prod()) for part in (matrix.real, matrix.imag))
    half = real + 1j * imaginary
    differences = np.indices(spans.tolist()).reshape(3, -1).T - spans // 2
    density = transfers.transfer(half + half[::-1].conj(), differences)
    return _Traces(density, _one_body(state, changes, state.orbitals[:count]))


def _one_body(state: Bloch, changes: Array, orbitals: Array) -> Derivatives:
    """For D = sum |change><orbital| and its adjoint."""
    projectors = state.operator.projectors
    beta = without_dust(projectors.vectors, orbitals.dtype)
    action = (beta @ orbitals.conj().T) @ changes + (beta @ changes.conj().T) @ orbitals
    diagonal = 2 * (changes * orbitals.conj()).real.sum(axis=0, dtype=float)
    return state.operator.kinetic.derivatives(diagonal) + projectors.derivatives(action)


def _whole_density(spectrum: Spectrum, numbers: list[int], parts: list[Array]) -> Array:
    """Symmetrised, in the rows that `KohnSham` takes."""
    by_spin = np.zeros(spectrum.density.shape, dtype=complex)
    for number, part in zip(numbers, parts, strict=True):
        by_spin[spectrum.spin_of(number)] += part
    spins = len(by_spin)
    return spectrum.system.symmetry.of_both_spins(np.array([[1, 1], [1, -1]])[:spins, :spins] @ by_spin)


def _self_consistent(spectrum: Spectrum, given: Array, pool: Executor) -> tuple[list[_Traces], Array]:
    """The filled bands' response to the potential of the `given` density and of their own. Also the sum."""
    system = spectrum.system
    numbers = [number for number, state in enumerate(spectrum.states) if state.filled]

    def respond(number: int, potentials: Array) -> tuple[Array, Array]:
        state = spectrum.states[number]
        (filled, empty), transform = np.split(state.orbitals, [state.filled]), state.operator.transform
        values = transform.to_grid(filled)
        pushed = transform.from_grid(values * potentials[spectrum.spin_of(number)])
        gaps = np.maximum(state.levels[state.filled :] - state.levels[: state.filled, None], _SMALLEST_GAP)
        changes = ((pushed.conj() @ empty.T).conj() * (-state.weight / gaps)).astype(filled.dtype) @ empty
        on_grid = 2 * (transform.to_grid(changes) * values.conj()).real.sum(axis=0, dtype=float)
        return changes, system.transform.from_grid(on_grid)

    metric, none, density = system.metric(0), np.zeros(0), given
    mixer = AndersonMixer(metric, 0.5)
    for _ in range(_ITERATIONS):
        ahead, behind = (system.potentials(spectrum.density + s * _STEP * density, none) for s in (1, -1))
        potentials = ((ahead - behind)[:, 0] / (2 * _STEP)).astype(spectrum.states[0].orbitals.real.dtype)
        changes, parts = zip(*pool.map(respond, numbers, [potentials] * len(numbers)), strict=True)
        returned = given + _whole_density(spectrum, numbers, list(parts))
        if metric @ np.abs(returned - density).ravel() ** 2 < _TOLERANCE[spectrum.kind] * system.electrons:
            states = (spectrum.states[number] for number in numbers)
            return [
                _Traces(part, _one_body(state, change, state.orbitals[: state.filled]))
                for state, change, part in zip(states, changes, parts, strict=True)
            ], returned
        density = mixer.next_input(density.ravel(), returned.ravel()).reshape(density.shape)
    raise ConvergenceError("the density's response in RPA did not converge; `base: kzk` does without it")
