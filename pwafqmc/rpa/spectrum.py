"""Every band of the LDA Hamiltonian, on a mesh, and an energy's gradient with respect to them."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from pwafqmc.dft.kohn_sham import KohnSham
from pwafqmc.dft.states import GroundState
from pwafqmc.planewave.basis import Basis
from pwafqmc.planewave.inversion import is_whole
from pwafqmc.planewave.onebody import OneBody
from pwafqmc.rpa.mesh import Mesh, Operation
from pwafqmc.support.arrays import Array, without_dust


class Bloch(NamedTuple):
    """The bands of one spin at one irreducible k-point."""

    operator: OneBody
    levels: Array
    orbitals: Array  # rows
    filled: int
    weight: float  # electrons of the crystal in each filled band


@dataclass(frozen=True, eq=False)
class Image:
    """Those bands at any point of the mesh. Its plane waves keep their order."""

    number: int  # among the spectrum's `states`
    source: Bloch
    basis: Basis
    phases: Array
    reversed: bool
    real: bool = False  # the phases then also move the origin to a centre of inversion

    def orbitals(self, bands: slice) -> Array:
        rows = self.source.orbitals[bands] * self.phases
        if self.real:
            return np.ascontiguousarray(rows.real)
        return rows.conj() if self.reversed else rows

    def pulled_back(self, gradient: Array) -> Array:
        """From a gradient with respect to these orbitals to one with respect to the source's."""
        return np.asarray((gradient.conj() if self.reversed else gradient) * self.phases.conj())


class Spectrum:
    def __init__(self, system: KohnSham, state: GroundState, mesh: Mesh, kind: type, pool: Executor) -> None:
        """`kind` is the complex type that it works in."""
        self.system, self.mesh, self.kind, self.crystal = system, mesh, kind, system.crystal
        self.density = system.starting_density(state.warm_start)
        waves, potentials = system.waves, system.potentials(self.density, np.zeros(0))[:, 0]
        signs, self.occupancy = (1, -1)[: system.spins], 2 / system.spins
        filled = [round((system.electrons + sign * (waves.total_moment or 0)) / 2) for sign in signs]
        operators = [OneBody(self.crystal, system.pseudos, basis, waves.grid) for basis in waves.bases]

        def diagonalised(spin: int, point: int) -> Bloch:
            operator = operators[point]
            matrix = operator.matrix(potentials[spin], np.arange(len(operator.basis)), kind)
            if system.inversion:
                phases = without_dust(system.inversion.phases(operator.basis), kind)
                matrix *= np.outer(phases.conj(), phases)
                matrix = np.asfortranarray(matrix.real)
            levels, columns = eigh(matrix, overwrite_a=True, check_finite=False, driver="evd")
            if system.inversion:
                columns = columns * phases[:, None]
            weight = self.occupancy * waves.kpoints.weights[point]
            return Bloch(operator, levels.astype(float), without_dust(columns.T, kind), filled[spin], weight)

        self.states = list(pool.map(diagonalised, *np.indices((system.spins, len(operators))).reshape(2, -1)))
        # For each spin that has electrons, and each point of the mesh.
        self.images = [
            [self._image(spin * len(operators), point) for point in range(len(mesh))]
            for spin in range(system.spins)
            if filled[spin]
        ]
        # In a cell that is not primitive, an operation may move the centre to one that needs other phases.
        self.real = bool(system.inversion) and all(
            is_whole(2 * self.centred(operation).translation, 1e-6).all() for operation in mesh.operations
        )

    def centred(self, operation: Operation) -> Operation:
        """As it acts about the centre of inversion."""
        assert self.system.inversion
        centre = self.system.inversion.centre
        return operation._replace(translation=operation.translation + operation.rotation @ centre - centre)

    @cached_property
    def images_for_pairs(self) -> list[list[Image]]:
        """They are real if they can be, which changes each pair density by a phase that no energy sees."""
        if not self.real:
            return self.images
        operations = [self.centred(operation) for _, operation in self.mesh.origins]
        return [list(map(self._real_image, images, operations)) for images in self.images]

    def _real_image(self, image: Image, centred: Operation) -> Image:
        assert self.system.inversion
        basis = image.source.operator.basis
        phases = np.sign(centred.phases(basis.miller).real) * self.system.inversion.phases(basis).conj()
        return replace(image, phases=without_dust(phases, self.kind), reversed=False, real=True)

    def _image(self, first: int, point: int) -> Image:
        number, operation = self.mesh.origins[point]
        source, twist = self.states[first + number], self.mesh.points[point]
        vectors = source.operator.basis.miller + source.operator.basis.twist
        basis = Basis(np.rint(operation.turned(vectors) - twist).astype(int), twist)
        phases = without_dust(operation.phases(vectors), self.kind)
        return Image(first + number, source, basis, phases, operation.sign < 0)

    def spin_of(self, number: int) -> int:
        return number // len(self.system.waves.bases)


@dataclass(eq=False)
class Gradient:
    """Of an energy that depends on orbitals and levels.

    For each of the spectrum's states, an array (2, lowest bands, plane waves). The first part is dE/dc*. In
    the second, each band's weight in the energy is replaced by its derivative with respect to the level.
    """

    energy: float
    strain: Array  # dE/d(strain) at fixed orbitals and levels
    rows: dict[int, Array]

    @classmethod
    def zero(cls) -> Gradient:
        return cls(0.0, np.zeros((3, 3)), {})

    def add_rows(self, number: int, first: int, rows: Array) -> None:
        """To the bands from `first` on."""
        held, end = self.rows.get(number, rows[:, :0]), first + rows.shape[1]
        if held.shape[1] < end:
            held = np.pad(held, ((0, 0), (0, end - held.shape[1]), (0, 0)))
        held[:, first:end] += rows
        self.rows[number] = held

    def __iadd__(self, other: Gradient) -> Gradient:
        self.energy, self.strain = self.energy + other.energy, self.strain + other.strain
        for number, rows in other.rows.items():
            self.add_rows(number, 0, rows)
        return self
