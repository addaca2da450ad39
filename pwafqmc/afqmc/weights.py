"""The phaseless weights and population control. Arrays have one entry per walker.

With S the overlap ratio:   I = S exp(x.xb - xb.xb/2),   c = max(0, cos arg S),   w <- w |I| c exp(dt E_shift)
"""

from dataclasses import asdict, astuple, dataclass
from typing import Literal

import numpy as np

from pwafqmc.arrays import Array
from pwafqmc.errors import WalkError

PathRestoration = Literal["none", "partial", "full"]

# Pair branching keeps weights between these multiples of the mean.
_LIGHTEST, _HEAVIEST = 0.25, 2.0


@dataclass
class Health:
    """How often the walk's safeguards acted."""

    walker_steps: int = 0
    killed: int = 0
    force_bias_caps: int = 0
    energy_clips: int = 0
    weight_caps: int = 0
    branchings: int = 0
    controls: int = 0
    summed_effective_size: float = 0.0

    @property
    def effective_sample_size(self) -> float:
        """(sum w)^2 / sum w^2 just before population control, on average."""
        return self.summed_effective_size / max(self.controls, 1)

    def counts(self) -> dict[str, float]:
        """As users see them."""
        counts = {**asdict(self), "effective_sample_size": self.effective_sample_size}
        return {name: value for name, value in counts.items() if name != "summed_effective_size"}

    def __add__(self, other: "Health") -> "Health":
        return Health(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


class Weights:
    def __init__(self, count: int, timestep: float, restoration: PathRestoration) -> None:
        self.values = np.ones(count)
        self.health = Health()
        self._timestep, self._restoration = timestep, restoration
        self.typical_growth: float | None = None  # -dt E_shift

    def update(self, log_ratio: Array, log_shift: Array, bias_caps: Array) -> Array:
        """Apply the steps in the rows. Returns each step's path-restoration factor."""
        log_importance = log_ratio + log_shift
        finite = np.isfinite(log_importance)
        cosine = np.where(finite, np.maximum(0.0, np.cos(np.nan_to_num(log_ratio.imag))), 0.0)
        alive = np.logical_and.accumulate(np.vstack([self.values > 0, cosine > 0]))
        # What becomes of a walker after its death does not matter.
        if (alive[:-1] & ~finite).any():
            raise WalkError(
                "the walk turned to NaN: check the structure and pseudopotentials, or lower `timestep`"
            )
        if not alive[-1].any():
            raise WalkError("the walk lost its population: lower `timestep` or raise `walkers`")
        log_importance = np.where(alive[1:], log_importance, 0.0)

        typical = float(np.median(log_importance.real[alive[1:]]))
        if self.typical_growth is None:
            self.typical_growth = typical
        self.typical_growth += 0.2 * (typical - self.typical_growth)
        growth, bound = log_importance.real - self.typical_growth, np.sqrt(2 * self._timestep)
        self.values *= (np.exp(np.clip(growth, -bound, bound)) * cosine).prod(axis=0)
        cap = max(0.1 * len(self.values), 10) * self.values.mean()
        self.health.walker_steps += int(alive[:-1].sum())
        self.health.killed += int(alive[0].sum() - alive[-1].sum())
        self.health.force_bias_caps += int(bias_caps.real[alive[:-1]].sum())
        self.health.energy_clips += int((alive[1:] & (np.abs(growth) > bound)).sum())
        self.health.weight_caps += int((self.values > cap).sum())
        self.values = np.minimum(self.values, cap)
        self.values /= self.values.mean()
        self.health.controls += 1
        self.health.summed_effective_size += float(len(self.values) / np.square(self.values).mean())

        if self._restoration == "none":
            return np.ones_like(log_importance)
        phases = np.exp(1j * log_importance.imag)
        return phases if self._restoration == "partial" else phases / np.where(alive[1:], cosine, 1.0)

    def branch(self, rng: np.random.Generator) -> Array:
        """Pair the lightest walkers with the heaviest. One of each pair, drawn by weight, takes both places.

        Returns each place's parent. Every walker keeps its expected weight, and none is left with zero.
        """
        weights, parents = self.values, np.arange(len(self.values))
        while True:
            order = np.argsort(weights, kind="stable")
            light, heavy = order[: len(order) // 2], order[::-1][: len(order) // 2]
            total = weights[light] + weights[heavy]
            chosen = ((weights[light] < _LIGHTEST) | (weights[heavy] > _HEAVIEST)) & (total > 2 * _LIGHTEST)
            if not chosen.any():
                return parents
            light, heavy, total = light[chosen], heavy[chosen], total[chosen]
            survivors = np.where(rng.random(len(total)) * total < weights[light], light, heavy)
            parents[light] = parents[heavy] = parents[survivors]
            weights[light] = weights[heavy] = total / 2
            self.health.branchings += len(total)
