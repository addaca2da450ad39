"""How kernels are compiled, and where their machine code is kept."""

import hashlib
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

from pwafqmc.support import files

# Kernels allocate nothing, so Numba's reference counting can go: its atomic operations on shared
# tables would make threads wait for each other.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def cache_folder() -> Path:
    """Named after all the kernel sources. Numba alone would miss an edit to a file that a kernel calls."""
    package, patterns = Path(__file__).parents[1], ("lanes/*.py", "*/kernels/*.py", "*/kernels.py")
    sources = b"".join(path.read_bytes() for pattern in patterns for path in sorted(package.glob(pattern)))
    return files.cache_folder() / hashlib.sha256(sources).hexdigest()[:16]


@cache
def _warn_of_unwritable_cache(cause: str | None) -> None:
    warnings.warn(
        f"{cache_folder().parent}: cannot be written ({cause}), so every process compiles the "
        "kernels anew; set NUMBA_CACHE_DIR to a folder that can",
        RuntimeWarning,
        stacklevel=1,
    )


@cache
def _can_keep() -> bool:
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache_folder()).close()
    except OSError as error:
        _warn_of_unwritable_cache(error.strerror)
        return False
    return True


class _DispensableCache(FunctionCache):
    """Numba's own lets a damaged file or a full disk end the program."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling raises whatever a bad byte happens to cause
            # The code goes with its index, or a new index could point at another processor's code.
            with suppress(OSError):
                for path in Path(self.cache_path).glob(f"{self._impl.filename_base}.*"):
                    path.unlink(missing_ok=True)
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:  # a damaged index that could not be deleted is read again here
            _warn_of_unwritable_cache(getattr(error, "strerror", None) or "a file there is damaged")


def routine(function: Callable[..., Any]) -> Any:
    """A function that only other kernels call."""
    compiled: Any = numba.njit(**(_OPTIONS | {"no_cpython_wrapper": True}))(function)
    # Numba would compile it afresh for each constant that a caller passes.
    resolve = compiled.get_call_template
    compiled.get_call_template = lambda kinds, named: resolve(tuple(map(numba.types.unliteral, kinds)), named)
    return compiled


def entry_point(function: Callable[..., Any]) -> Any:
    """A function that Python calls. It is compiled once per machine."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    if not _can_keep():
        return compiled
    configuration: Any = numba.config
    previous, configuration.CACHE_DIR = configuration.CACHE_DIR, str(cache_folder())
    kept = None
    # Where Numba cannot make its subfolder it raises, or turns to a folder that would miss edits.
    with suppress(RuntimeError):
        kept = _DispensableCache(function)
    configuration.CACHE_DIR = previous
    if kept and Path(kept.cache_path).is_relative_to(cache_folder()):
        compiled._cache = kept
    else:
        _warn_of_unwritable_cache("no folder can be made there")
    return compiled
