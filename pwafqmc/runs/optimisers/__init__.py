"""The optimisers of `pwafqmc.optimize`, applied to a stored run."""

from pwafqmc.runs.optimisers.base import Optimiser
from pwafqmc.runs.optimisers.fssd import FSSD
from pwafqmc.runs.optimisers.surrogate import Surrogate
from pwafqmc.settings.schema import RelaxSettings


def optimiser_of(settings: RelaxSettings) -> Optimiser:
    return FSSD(settings) if settings.optimizer == "fssd" else Surrogate(settings)
