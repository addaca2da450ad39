"""The optimisers of `pwafqmc.optimize`, applied to a stored run."""

from pwafqmc.pipeline.optimisers.base import Optimiser
from pwafqmc.pipeline.optimisers.fssd import FSSD
from pwafqmc.pipeline.optimisers.surrogate import Surrogate
from pwafqmc.settings import RelaxSettings


def optimiser_of(settings: RelaxSettings) -> Optimiser:
    return FSSD(settings) if settings.optimizer == "fssd" else Surrogate(settings)
