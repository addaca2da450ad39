"""How kernels are compiled, and where their machine code is kept."""

import hashlib
import tempfile
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

from pwafqmc.support import files

# Kernels allocate nothing, so Numba's reference counting can go: its atomic operations on shared
# tables would make threads wait for each other.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def cache_folder() -> Path:
    """Named after all the kernel sources. Numba alone would miss an edit to a file that a kernel calls."""
    here = Path(__file__).parent
    sources = b"".join(path.read_bytes() for path in [*sorted(here.glob("*.py")), here.parent / "engine.py"])
    return files.cache_folder() / hashlib.sha256(sources).hexdigest()[:16]


@cache
def _can_keep() -> bool:
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache_folder()).close()
    except OSError as error:
        warnings.warn(
            f"{cache_folder().parent}: cannot be written ({error.strerror}), so every process compiles the "
            "kernels anew; set NUMBA_CACHE_DIR to a folder that can",
            RuntimeWarning,
            stacklevel=1,
        )
        return False
    return True


def routine(function: Callable[..., Any]) -> Any:
    """A function that only other kernels call."""
    compiled: Any = numba.njit(**(_OPTIONS | {"no_cpython_wrapper": True}))(function)
    # Numba would compile it afresh for each constant that a caller passes.
    resolve = compiled.get_call_template
    compiled.get_call_template = lambda kinds, named: resolve(tuple(map(numba.types.unliteral, kinds)), named)
    return compiled


def entry_point(function: Callable[..., Any]) -> Any:
    """A function that Python calls. It is compiled once per machine."""
    if not _can_keep():
        return numba.njit(**_OPTIONS)(function)
    configuration: Any = numba.config
    previous, configuration.CACHE_DIR = configuration.CACHE_DIR, str(cache_folder())
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    finally:
        configuration.CACHE_DIR = previous
