"""What rough DFT has found is kept on disk, so that a plan, a dry run and the run itself share it."""

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from pwafqmc.support.errors import StorageError
from pwafqmc.support.files import cache_folder, write_atomically

# All the code that a probe runs.
_PACKAGES = "probes", "afqmc", "dft", "lanes", "planewave", "crystal", "pseudo", "support"


@cache
def _code_digest() -> str:
    root = Path(__file__).parents[1]
    files = sorted(path for package in _PACKAGES for path in (root / package).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:16]


def remembered(question: Any, answer: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Both are JSON, but for arrays in the `question`. A failure is not kept."""
    text = json.dumps(question, default=lambda array: (np.round(array, 9) + 0.0).tolist())
    path = cache_folder() / f"probes-{_code_digest()}" / f"{hashlib.sha256(text.encode()).hexdigest()}.json"
    with suppress(OSError, ValueError):
        return dict(json.loads(path.read_text()))
    found = answer()
    # Without a cache, every process asks again.
    with suppress(StorageError):
        write_atomically(path, json.dumps(found))
    return found
