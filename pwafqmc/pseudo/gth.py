"""Goedecker-Teter-Hutter potentials in CP2K's layout (Hartwigsen, Goedecker and Hutter 1998).

V_loc  = -Z erf(x / sqrt 2) / r + exp(-x^2 / 2) sum_i C_i x^(2i),    x = r / r_loc
beta_i = sqrt 2 r^(l + 2i) exp(-r^2 / 2 r_l^2) / (r_l^(l + 2i + 3/2) sqrt Gamma(l + 2i + 3/2))
"""

import hashlib
from collections.abc import Iterator
from math import gamma

import numpy as np
from scipy.linalg import block_diag
from scipy.special import erf

from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError
from pwafqmc.support.textfiles import fortran_float

# The integrands are even, smooth and decaying, so the midpoint rule converges exponentially.
_SPACING = 0.02
_RADII = (np.arange(750) + 0.5) * _SPACING


def parse_gth(text: str) -> Pseudopotential:
    lines = [words for line in text.splitlines() if (words := line.partition("#")[0].split())]
    if any(words[0].upper() == "NLCC" for words in lines):
        raise InputError(
            "is a GTH potential with a core correction, which is read from UPF and psp8 files only"
        )
    try:
        valence = float(sum(int(word) for word in lines[1]))
        numbers = iter([fortran_float(word) for line in lines[2:] for word in line])
        local = _local_part(numbers, valence)
        channels = [_channel(numbers, ell) for ell in range(int(next(numbers)))]
    except (IndexError, ValueError, StopIteration, ZeroDivisionError, OverflowError):
        raise InputError("is neither UPF, psp8 nor one complete GTH potential") from None
    if next(numbers, None) is not None:
        raise InputError("has numbers left over after the GTH potential (spin-orbit terms are not supported)")
    return Pseudopotential(
        element=lines[0][0].capitalize(),
        valence=valence,
        digest=hashlib.sha256(text.encode()).hexdigest(),
        radii=_RADII,
        weights=np.full(len(_RADII), _SPACING),
        local=local,
        angular_momenta=tuple(ell for ell, (rows, _) in enumerate(channels) for _ in rows),
        projectors=np.vstack([np.empty((0, len(_RADII))), *(rows for rows, _ in channels)]),
        couplings=block_diag(np.empty((0, 0)), *(matrix for _, matrix in channels)),
    )


def _local_part(numbers: Iterator[float], valence: float) -> Array:
    x = _RADII * (1 / next(numbers))
    coefficients = [next(numbers) for _ in range(int(next(numbers)))]
    polynomial = sum(value * x ** (2 * power) for power, value in enumerate(coefficients))
    return -valence * erf(x / np.sqrt(2)) / _RADII + np.exp(-(x**2) / 2) * polynomial


def _channel(numbers: Iterator[float], ell: int) -> tuple[Array, Array]:
    radius, count = next(numbers), int(next(numbers))
    if not 0 <= count <= 3:
        raise ValueError(count)
    rows, matrix = np.empty((count, len(_RADII))), np.empty((count, count))
    for i in range(count):
        x, power = _RADII / radius, ell + 2 * i + 1
        rows[i] = x**power * np.exp(-(x**2) / 2) * np.sqrt(2 / (radius * gamma(power + 0.5)))
        for j in range(i, count):
            matrix[i, j] = matrix[j, i] = next(numbers)
    return rows, matrix
