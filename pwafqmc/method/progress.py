"""Progress in words. Messages go to the `pwafqmc` logger."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pwafqmc.afqmc.walk import Progress, Supervisor
from pwafqmc.method.targets import Share, Targets
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.support.units import FORCE_IN_EV_PER_ANGSTROM, HARTREE_IN_EV, STRESS_IN_GPA, duration

logger = logging.getLogger("pwafqmc")
_prefix = ContextVar("prefix", default="")


@contextmanager
def working_on(label: str) -> Iterator[None]:
    """Names the material and step for a calculation, which knows neither."""
    token = _prefix.set(f"{label}: ")
    try:
        yield
    finally:
        _prefix.reset(token)


def announce(text: str) -> None:
    logger.info(_prefix.get() + text)


class Reporter(Supervisor):
    def __init__(self, label: str, targets: Targets, share: Share) -> None:
        """A walk's error bars are shown as they will count in the result."""
        self._label, self._targets, self._scale = label, targets, share.leverage

    def report(self, progress: Progress) -> None:
        parts = ["equilibrating"]
        if progress.errors is not None:
            errors, targets = Derivatives(progress.errors * self._scale), self._targets
            parts = [
                _against(
                    "force", errors.forces.max() * FORCE_IN_EV_PER_ANGSTROM, targets.force_error, "eV/A"
                ),
                _against("stress", errors.stress.max() * STRESS_IN_GPA, targets.stress_error_gpa, "GPa"),
            ]
            # An error that symmetry makes zero is left out.
            parts = parts[bool(errors.forces.max() < 1e-10) :]
            if not errors.stress.any() and not errors.forces.any():  # a walk of the energy alone
                target = targets.energy_error and targets.energy_error * HARTREE_IN_EV
                parts = [_against("energy", errors.energy * HARTREE_IN_EV, target, "eV")]
        left = f"about {duration(progress.seconds_left)} left" if progress.seconds_left else "done"
        logger.info(f"{self._label}: {', '.join(parts)}; walk {left}")


def _against(name: str, error: float, target: float | None, unit: str) -> str:
    shown = f"{name} error {round(error, 8):.2g} {unit}"
    return shown if target is None else f"{shown} (target {target:.2g})"
