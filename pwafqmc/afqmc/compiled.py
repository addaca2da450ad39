"""The compiled engine: lays out the propagator's tables for the kernels, and calls them."""

import threading
from functools import cached_property

import numpy as np

from pwafqmc.afqmc.hamiltonian import Hamiltonian, Moments
from pwafqmc.afqmc.kernels import energy, moments, step
from pwafqmc.afqmc.kernels.algebra import WAVES, Matrices
from pwafqmc.afqmc.propagator import Propagator
from pwafqmc.afqmc.rules import DENSE_LIMIT
from pwafqmc.afqmc.trial import Trial
from pwafqmc.crystal.cell import Crystal
from pwafqmc.lanes import LANES
from pwafqmc.lanes.compiler import cache_folder
from pwafqmc.lanes.memory import zeroed_lanes
from pwafqmc.lanes.transforms import ROWS, Scratch, make_plan
from pwafqmc.planewave.basis import Basis
from pwafqmc.pseudo.library import load_pseudos
from pwafqmc.support.arrays import Array
from pwafqmc.support.locks import exclusive


def _real(values: Array) -> Array:
    return np.ascontiguousarray(values, dtype=np.float32)


def _complex(values: Array) -> Array:
    return np.ascontiguousarray(values, dtype=np.complex64)


class CompiledEngine:
    def __init__(self, propagator: Propagator, dense_limit: int = DENSE_LIMIT) -> None:
        hamiltonian, trial = propagator.hamiltonian, propagator.trial
        self._propagator, self._hamiltonian = propagator, hamiltonian
        self._kernel = _real(hamiltonian.coulomb.kernel)
        on_grid = hamiltonian.one_body.transform.to_grid(propagator.half_stepped_trial)
        self._tables = step.Tables(
            waves=make_plan(hamiltonian.basis, hamiltonian.grid),
            transfers=make_plan(hamiltonian.transfers, hamiltonian.grid),
            spin_blocks=trial.spin_blocks,
            half_stepped=_complex(propagator.half_stepped_trial),
            half_stepped_on_grid=_complex(on_grid.conj() * trial.multiplicities[:, None]),
            half_amplitudes=_real(propagator.amplitudes / 2),
            mean_field=_real(propagator.mean_field),
            constant_term=_real(propagator.constant_term),
            order=propagator.order,
        )
        self._full, self._half = (
            self._exponential(propagator, fraction * propagator.timestep, dense_limit)
            for fraction in (1, 0.5)
        )
        self._per_thread = threading.local()
        # Jobs that start together wait for the first to compile, then load its machine code.
        with exclusive(cache_folder() / "compiling.lock"):
            self._load_kernels()

    def pack(self, values: Array) -> Array:
        packed = zeroed_lanes(*values.shape[:-1])
        packed[..., 0, :], packed[..., 1, :] = values.real, values.imag
        return packed

    def unpack(self, packed: Array) -> Array:
        values = np.empty((*packed.shape[:-2], LANES), dtype=np.complex64)
        values.real, values.imag = packed[..., 0, :], packed[..., 1, :]
        return values

    def copy(self, packed: Array) -> Array:
        result = zeroed_lanes(*packed.shape[:-2])
        result[:] = packed
        return result

    def advance(self, orbitals: Array, noise: Array, history: Array, start: int) -> Array:
        factors = np.empty((*noise.shape[:2], 4, 2, LANES), dtype=np.float32)
        step.advance(
            self._tables, self._full, orbitals, _real(noise), history, start, factors, self._workspace()
        )
        ratio, log_scalar, log_shift, caps = self.unpack(factors).astype(complex).transpose(2, 0, 1, 3)
        return np.array([np.log(ratio) + log_scalar, log_shift, caps])

    def retreat(self, bras: Array, history: Array, start: int, end: int, from_trial: bool) -> None:
        step.retreat(self._tables, self._full, bras, history, start, end, from_trial, self._workspace())

    def half_step(self, orbitals: Array) -> Array:
        result = self.copy(orbitals)
        step.apply_exponential(self._half, self._tables.waves, result, self._workspace())
        return result

    def correlation_energies(self, kets: Array, pairs: Array, shares: int) -> Array:
        if not hasattr(self._per_thread, "for_energy"):
            self._per_thread.for_energy = (
                zeroed_lanes(*self._tables.half_stepped_on_grid.shape),
                zeroed_lanes(2, len(self._kernel)),
            )
        results, memory = zeroed_lanes(len(kets)), (*self._per_thread.for_energy, self._workspace())
        energy.correlation_energies(self._tables, self._energy_tables, kets, pairs, shares, results, *memory)
        return results[:, 0].astype(float)

    @cached_property
    def _energy_tables(self) -> energy.EnergyTables:
        orbitals = self._propagator.trial.determinant
        on_grid, fock = (
            self._hamiltonian.one_body.transform.to_grid(orbitals),
            self._propagator.hartree_fock.fock,
        )
        return energy.EnergyTables(
            _complex(orbitals), _complex(on_grid.conj()), _complex(fock.conj()), self._kernel
        )

    def measure(
        self, bras: Array, kets: Array, weights: Array, probes: Array, rotated: Array, exchange: bool = True
    ) -> Moments:
        waves, transfers = len(self._hamiltonian.basis), len(self._kernel)
        totals = Moments(
            np.zeros(waves),
            np.zeros(transfers, dtype=complex),
            np.zeros(transfers),
            np.zeros(probes.shape, dtype=complex),
            np.zeros(rotated.shape, dtype=complex),
        )
        conjugates = _complex(probes.conj()), _complex(rotated.conj())
        memory = self._buffers(max(len(probes), len(rotated))), self._workspace()
        moments.measure(
            self._tables, self._kernel, bras, kets, self.pack(weights), *conjugates, exchange, totals, *memory
        )
        return totals

    def _load_kernels(self) -> None:
        """Call each kernel on no walkers."""
        nobody, fields = zeroed_lanes(0, *self._tables.half_stepped.shape[:2]), self._tables.mean_field.shape
        history, probes = zeroed_lanes(0, 1, *fields), np.zeros((0, len(self._hamiltonian.basis)))
        self.advance(nobody, np.zeros((0, 1, *fields, LANES)), history, 0)
        self.retreat(nobody, history, 0, 1, True)
        self.measure(self.half_step(nobody), nobody, np.zeros((0, LANES)), probes, probes)
        blank = energy.EnergyTables(
            self._tables.half_stepped, self._tables.half_stepped, self._tables.half_stepped, self._kernel
        )
        no_pairs, memory = (
            np.zeros((0, 2), dtype=np.intp),
            (zeroed_lanes(0, 0), zeroed_lanes(2, 0), self._workspace()),
        )
        energy.correlation_energies(self._tables, blank, nobody, no_pairs, 1, zeroed_lanes(0), *memory)
        self._per_thread = threading.local()

    def _exponential(self, propagator: Propagator, time: float, dense_limit: int) -> step.Exponential:
        if len(self._hamiltonian.basis) <= dense_limit:
            dense = _complex(propagator.dense_exponential(time))
            return step.Exponential(_real(np.empty(0)), _real(np.empty(0)), dense[:0], dense)
        split = propagator.split_exponential(time)
        return step.Exponential(
            _real(split.diagonal), _real(split.potential), _complex(split.rows), _complex(split.columns)
        )

    def _workspace(self) -> step.Workspace:
        if not hasattr(self._per_thread, "workspace"):
            (nx, ny, nz), count = self._hamiltonian.grid, len(self._tables.half_stepped)
            self._per_thread.workspace = step.Workspace(
                Scratch(
                    zeroed_lanes(nx * (ny * nz + 1)), zeroed_lanes(ny * nz), zeroed_lanes(max(nx, ROWS) * nz)
                ),
                grid=zeroed_lanes(nx * ny * nz),
                transfers=zeroed_lanes(len(self._kernel)),
                orbital=zeroed_lanes(len(self._hamiltonian.basis)),
                overlaps=zeroed_lanes(count * self._full.columns.shape[1]),
                matrices=Matrices(
                    zeroed_lanes(count**2), zeroed_lanes(count**2), zeroed_lanes(count * WAVES)
                ),
            )
        return self._per_thread.workspace

    def _buffers(self, probes: int) -> moments.Buffers:
        buffers = getattr(self._per_thread, "buffers", None)
        orbitals, points = self._tables.half_stepped_on_grid.shape
        if buffers is None or buffers.overlaps.shape[1] < probes * max(orbitals, WAVES):
            waves, transfers = len(self._hamiltonian.basis), len(self._kernel)
            buffers = self._per_thread.buffers = moments.Buffers(
                theta=zeroed_lanes(orbitals, waves),
                fock_bra=zeroed_lanes(orbitals, waves),
                fock_theta=zeroed_lanes(orbitals, waves),
                on_grid=zeroed_lanes(4, orbitals, points),
                pair_densities=zeroed_lanes(2, transfers),
                density=zeroed_lanes(transfers),
                structure_factor=zeroed_lanes(transfers),
                overlaps=zeroed_lanes(2, probes * max(orbitals, WAVES)),
            )
        return buffers


def load_kernels() -> None:
    """Ahead of any walk, by way of the smallest one."""
    crystal = Crystal(("H",), 4 * np.eye(3), np.zeros((1, 3)))
    basis = Basis.within_cutoff(crystal, 3.0)
    trial = Trial(basis, np.eye(1, len(basis), dtype=complex), 1, 1.0, np.zeros((0, 9)), np.zeros(0))
    CompiledEngine(Propagator(Hamiltonian(crystal, load_pseudos(["H"], {}), basis), trial, 0.1))
