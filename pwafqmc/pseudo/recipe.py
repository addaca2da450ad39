"""What defines one generated potential."""

import hashlib
import re
from dataclasses import astuple, dataclass
from typing import NamedTuple

from ase.data import atomic_numbers

from pwafqmc.support.libxc import Semilocal

_FILLING = "1s2 2s2 2p6 3s2 3p6 4s2 3d10 4p6 5s2 4d10 5p6 6s2 4f14 5d10 6p6"


class Shell(NamedTuple):
    n: int
    ell: int
    electrons: int


@dataclass(frozen=True)
class Recipe:
    element: str
    functional: Semilocal
    configuration: str  # of the valence, such as "3s2 3p2"
    radius: float  # Bohr
    projectors: tuple[int, ...]  # how many for each l
    soft: bool  # for the walk: no model core, and optimised for a low cutoff rather than a converged one

    @property
    def valence(self) -> list[Shell]:
        return _shells(self.configuration)

    @property
    def electrons(self) -> int:
        return sum(shell.electrons for shell in self.valence)

    @property
    def digest(self) -> str:
        return hashlib.sha256(repr(astuple(self)).encode()).hexdigest()

    @property
    def core(self) -> list[Shell]:
        """The full shells that hold the other electrons."""
        left = atomic_numbers[self.element] - self.electrons
        taken, shells = {shell[:2] for shell in self.valence}, []
        for shell in sorted(_shells(_FILLING)):
            if shell[:2] not in taken and shell.electrons <= left:
                shells.append(shell)
                left -= shell.electrons
        assert left == 0, self
        return shells


def _shells(text: str) -> list[Shell]:
    found = re.findall(r"(\d)([spdf])(\d+)", text)
    return [Shell(int(n), "spdf".index(letter), int(count)) for n, letter, count in found]
