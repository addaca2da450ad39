"""Writing files that are whole or absent, and where a machine keeps what it computes once."""

import os
import uuid
from contextlib import suppress
from pathlib import Path

from pwafqmc.support.errors import StorageError


def write_atomically(path: Path, content: bytes | str) -> None:
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise StorageError(f"{path}: cannot be written: {error.strerror}; finished work is kept") from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def cache_folder() -> Path:
    base = (
        os.environ.get("NUMBA_CACHE_DIR")
        or os.environ.get("XDG_CACHE_HOME")
        or os.path.expanduser("~/.cache")
    )
    return Path(base) / "pwafqmc"
