"""Locks between processes. The kernel frees them when their holder dies, so none is ever stale."""

import fcntl
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path


@contextmanager
def exclusive(path: Path, wait: bool = True) -> Iterator[bool]:
    """Yields whether the lock is held. The work goes ahead even if it is not."""
    with ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context(path.open("a")), fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            held = True
        except OSError:
            # Some cluster file systems have no locks. Files are replaced atomically, so the only risk
            # is work done twice.
            held = False
        yield held


def is_held(path: Path) -> bool:
    """By another process. A file system without locks cannot tell."""
    try:
        with path.open() as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
