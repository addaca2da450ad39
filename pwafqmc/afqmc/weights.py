"""The phaseless weights and population control.

With S the overlap ratio:   I = S exp(x.xb - xb.xb/2),   c = max(0, cos arg S),   w <- w |I| c exp(dt E_shift)
"""

from dataclasses import asdict, astuple, dataclass
from typing import Literal

import numpy as np

from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import WalkError

PathRestoration = Literal["none", "partial", "full"]

# Pair branching keeps weights between these multiples of the mean.
_LIGHTEST, _HEAVIEST = 0.25, 2.0
_DEAD = -50.0  # the logarithm of a weight that counts as zero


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
    # The caps of `slopes.py`, among the living.
    shadow_steps: int = 0
    shadow_departure_caps: int = 0  # tested once for each stretch between controls
    shadow_weight_caps: int = 0  # tested at each step
    shadow_energy_caps: int = 0  # of a shadow or its walker, tested at each measurement
    shadow_restarts: int = 0  # of all at once, after they had strayed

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
    """`values` has a row for each member of a correlated walk."""

    def __init__(
        self, members: int, walkers: int, timestep: float, restoration: PathRestoration, electrons: int
    ) -> None:
        self.values = np.ones((members, walkers))
        self.health = Health()
        self._restoration = restoration
        # The usual cap on the local energy is sqrt(2 / dt). That energy scatters as the root of the
        # cell's size, so the cap must too, or it would act ever more often in large cells.
        self._bound = np.sqrt(2 * timestep * max(electrons / 8, 1))
        self.typical_growth: Array | None = None  # -dt E_shift

    def update(self, log_ratio: Array, log_shift: Array, bias_caps: Array) -> Array:
        """Apply factors of shape (steps, members, walkers). Returns those of path restoration."""
        log_importance = log_ratio + log_shift
        finite = np.isfinite(log_importance)
        cosine = np.maximum(0.0, np.cos(np.where(finite, log_ratio.imag, np.pi)))
        alive = np.logical_and.accumulate(
            np.concatenate([self.values[None], cosine]).all(axis=1, keepdims=True)
        )
        # What becomes of a walker after its death does not matter.
        if (alive[:-1] & ~finite).any():
            raise WalkError(
                "the walk turned to NaN: check the structure and pseudopotentials, or lower `timestep`"
            )
        if not alive[-1].any():
            raise WalkError("the walk lost its population: lower `timestep` or raise `walkers`")
        log_importance = np.where(alive[1:], log_importance, 0.0)

        bound, survivors = self._bound, log_importance.real[..., alive[-1, 0]]
        if self.typical_growth is None:
            self.typical_growth = np.median(survivors, axis=(0, 2))[:, None]
        drift = np.clip(survivors - self.typical_growth, -bound, bound).mean(axis=(0, 2))
        self.typical_growth = self.typical_growth + 0.3 * drift[:, None]
        growth = log_importance.real - self.typical_growth
        self.values *= (np.exp(np.clip(growth, -bound, bound)) * cosine).prod(axis=0) * alive[-1]
        cap = max(0.1 * self.values.shape[1], 10) * self.values.mean(axis=1, keepdims=True)

        health = self.health
        health.walker_steps += int(alive[:-1].sum()) * len(self.values)
        health.killed += int(alive[0].sum() - alive[-1].sum())
        health.force_bias_caps += int(np.where(alive[:-1], bias_caps.real, 0).sum())
        health.energy_clips += int((alive[1:] & (np.abs(growth) > bound)).sum())
        health.weight_caps += int((self.values > cap).sum())
        self.values = np.minimum(self.values, cap)
        self.values /= self.values.mean(axis=1, keepdims=True)
        health.controls += 1
        health.summed_effective_size += float(self.values.shape[1] / np.square(self.values).mean())

        if self._restoration == "none":
            return np.ones_like(log_importance)
        phases = np.exp(1j * log_importance.imag)
        return phases if self._restoration == "partial" else phases / np.where(alive[1:], cosine, 1.0)

    def shadow_log_ratios(self, log_ratio: Array, log_shift: Array) -> Array:
        """Each step's factor for a shadow over that for its walker, which is in the first row."""
        assert self.typical_growth is not None
        with np.errstate(all="ignore"):
            growth = np.clip((log_ratio + log_shift).real - self.typical_growth, -self._bound, self._bound)
            logs = np.nan_to_num(growth + np.log(np.cos(log_ratio.imag)), nan=_DEAD, neginf=_DEAD)
        return logs[:, 1:] - logs[:, :1]

    def branch(self, rng: np.random.Generator) -> Array:
        """Pair the lightest walkers with the heaviest. One of each pair, drawn by weight, takes both places.

        Returns each place's parent. In each member every walker keeps its expected weight, and none has zero.
        """
        before = self.values.mean(axis=0)
        weights, parents = before.copy(), np.arange(len(before))
        while True:
            order = np.argsort(weights, kind="stable")
            light, heavy = order[: len(order) // 2], order[::-1][: len(order) // 2]
            total = weights[light] + weights[heavy]
            chosen = ((weights[light] < _LIGHTEST) | (weights[heavy] > _HEAVIEST)) & (total > 2 * _LIGHTEST)
            if not chosen.any():
                # `take` keeps the rows contiguous, as a checkpoint restores them: sums depend on the order.
                self.values = self.values.take(parents, axis=1) / before[parents] * weights
                return parents
            light, heavy, total = light[chosen], heavy[chosen], total[chosen]
            survivors = np.where(rng.random(len(total)) * total < weights[light], light, heavy)
            parents[light] = parents[heavy] = parents[survivors]
            weights[light] = weights[heavy] = total / 2
            self.health.branchings += len(total)
