"""Crystal structures at many-body accuracy from plane-wave AFQMC forces and stress.

The names in `__all__` are the public interface. Everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pwafqmc.support.errors import ConvergenceError, InputError, WalkError

if TYPE_CHECKING:
    from pwafqmc.calculators import AFQMC, DFT
    from pwafqmc.crystal.reading import read_structure
    from pwafqmc.optimiser import FSSD

__version__ = "0.3.0"
__all__ = ["AFQMC", "DFT", "FSSD", "ConvergenceError", "InputError", "WalkError", "read_structure"]

# Every workflow stage is a new process, so slow imports wait until they are needed.
_LAZY = {
    "AFQMC": "calculators",
    "DFT": "calculators",
    "FSSD": "optimiser",
    "read_structure": "crystal.reading",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(import_module(f"pwafqmc.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'pwafqmc' has no attribute {name!r}")
