"""Which momentum transfers and transitions count in the correlation energy."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pwafqmc.support.arrays import Array


class Fade(NamedTuple):
    value: Array
    slope: Array  # with respect to the square of the wave number


@dataclass(frozen=True)
class Edge:
    """A smooth step in a wave number, in 1/Bohr. The energy goes as the square of its value.

    A sum over a reciprocal lattice differs from an integral by waves of the period 2 pi / R, for lattice
    vectors R. An edge that is 4 pi / R wide averages those away.
    """

    end: float
    width: float = 0.0

    def fade(self, squares: Array) -> Fade:
        if not self.width:
            return Fade(np.ones(len(squares)), np.zeros(len(squares)))
        lengths = np.sqrt(np.maximum(squares, 1e-12))
        angles = 2 * np.pi * np.clip((self.end - lengths) / self.width, 0, 1)
        value = np.sqrt(np.maximum(angles - np.sin(angles), 0) / (2 * np.pi))
        return Fade(value, (np.cos(angles) - 1) / (4 * self.width * lengths * np.maximum(value, 1e-9)))

    @property
    def tail(self) -> float:
        """In proportion to the energy that it leaves out: the mean of Q^-3 over the step."""
        steps = (np.arange(200) + 0.5) / 200
        return float(np.mean((1 - np.cos(2 * np.pi * steps)) / (self.end - self.width * steps) ** 3))


@dataclass(frozen=True)
class Truncation:
    transfers: Edge
    transitions: Edge | None = None  # in the wave number of a free electron with their energy
    # Whether a strain carries the transfers' edge along, as it does a walk's plane waves. An edge that
    # stays adds no Pulay stress.
    follows_strain: bool = True
    # At a single k-point, whether to average the response over k and -k. It is then real, and far cheaper.
    averaged: bool = False
    spacing: float = 1.1  # of the frequencies' logarithms
    coupling: float = 1.0  # scales the interaction

    @property
    def highest_transition(self) -> float:
        return self.transitions.end**2 / 2 if self.transitions else np.inf
