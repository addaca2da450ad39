"""Norm-conserving potentials in ABINIT's format 8, as ONCVPSP and PseudoDojo write them."""

import hashlib
from collections.abc import Iterator

import numpy as np
from ase.data import chemical_symbols

from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError
from pwafqmc.support.textfiles import fortran_float


def parse_psp8(text: str) -> Pseudopotential:
    lines = iter([words for line in text.splitlines()[1:] if (words := line.replace(",", " ").split())])
    try:
        return _read(lines, hashlib.sha256(text.encode()).hexdigest())
    except InputError:
        raise
    except (IndexError, ValueError, StopIteration, OverflowError):
        raise InputError("is a damaged or incomplete psp8 file") from None


def _read(lines: Iterator[list[str]], digest: str) -> Pseudopotential:
    def numbers(count: int) -> list[float]:
        words = next(lines)
        return [fortran_float(words[index]) for index in range(count)]

    def block(columns: int) -> Array:
        table = np.array([numbers(2 + columns) for _ in range(size)]).T
        if (table[0] != np.arange(1, size + 1)).any():
            raise ValueError("rows are missing")
        return table[1:]

    number, valence = numbers(2)
    code, _, highest, local_channel, size = map(int, numbers(5))
    if code != 8:
        kind = "a PAW dataset" if code in (7, 17) else f"in ABINIT's format {code}"
        raise InputError(f"is {kind}; of ABINIT's formats only psp8 is supported")
    has_core = numbers(2)[1] > 0
    counts = [int(count) for count in numbers(highest + 1)]
    if numbers(1)[0] in (2, 3):
        raise InputError("has spin-orbit coupling; use the scalar-relativistic version")

    momenta, energies, projectors = [], [], []
    for ell in sorted({*range(highest + 1), local_channel}):
        if ell == local_channel:
            next(lines)
            radii, local = block(1)
        elif counts[ell]:
            energies += numbers(1 + counts[ell])[1:]
            momenta += [ell] * counts[ell]
            projectors += list(block(counts[ell])[1:])
    return Pseudopotential.from_tables(
        element=chemical_symbols[round(number)],
        valence=valence,
        digest=digest,
        radii=radii,
        spacings=np.gradient(radii),
        local=local,
        angular_momenta=tuple(momenta),
        projectors=np.reshape(projectors, (-1, size)),
        couplings=np.diag(energies),
        core_density=block(1)[1] / (4 * np.pi) if has_core else None,
    )
