"""What RPA will cost, from its sizes alone. Nearly all of it is products of matrices."""

from collections.abc import Sequence

import numpy as np

from pwafqmc.method.cost import Cost, Sizes, dft_cost
from pwafqmc.rpa.correlation import BATCH_VALUES, KEPT_VALUES
from pwafqmc.rpa.mesh import Mesh
from pwafqmc.rpa.truncation import Truncation

_SECONDS_PER_OPERATION = 1e-11  # in single precision
_FREQUENCIES = 6


def rpa_cost(sizes: Sizes, mesh: Mesh, truncations: Sequence[Truncation], spins: int, threads: int) -> Cost:
    points, waves = len(mesh.irreducible.points), sizes.waves
    dft = dft_cost(sizes, spins * points)
    pairs_of_points = sum(len(transfer.starts) for transfer in mesh.transfers)
    seconds = (3 + len(truncations)) * dft.core_seconds + spins * points * (
        35 * waves**3 * _SECONDS_PER_OPERATION + 2e-8 * len(mesh) * sizes.orbitals**2 * sizes.grid_points
    )
    working = 60 * waves**2
    for truncation in truncations:
        transfers = _within(sizes, truncation.transfers.end)
        bands = min(
            _within(sizes, truncation.transitions.end + 0.7) if truncation.transitions else waves, waves
        )
        real = len(mesh) == 1 and (truncation.averaged or mesh.reverses_time)
        halves, per_frequency = (1, 6) if real else (1, 12) if mesh.reverses_time else (2, 24)
        blocks = spins * halves * pairs_of_points * sizes.orbitals
        operations = blocks * bands * transfers * (40 * waves + per_frequency * _FREQUENCIES * transfers)
        operations += len(mesh.transfers) * _FREQUENCIES * transfers**3 * per_frequency / 2
        operations += spins * points * 32 * bands * waves**2
        seconds += operations * _SECONDS_PER_OPERATION + 1.2e-8 * blocks * transfers * (waves + 6 * bands)
        held = min(blocks * bands * transfers, KEPT_VALUES) + 8 * max(BATCH_VALUES, bands * transfers)
        one = (4 * _FREQUENCIES + 24) * (1 if real else 2) * transfers**2 + 8 * held + 50 * waves * transfers
        gradients = 48 * spins * points * bands * waves
        working = max(working, min(threads, len(mesh.transfers)) * (one + gradients))
    return Cost(seconds, dft.bytes + 8 * spins * points * waves**2 + working)


def _within(sizes: Sizes, radius: float) -> float:
    return float(sizes.volume * radius**3 / (6 * np.pi**2))
