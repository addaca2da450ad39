"""Locks between processes. The kernel frees them when their holder dies, so none is ever stale."""

import fcntl
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

import psutil

_OF_ONE_MACHINE = {"ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "tmpfs", "overlay", "apfs"}


def exclusive(path: Path, wait: bool = True) -> AbstractContextManager[bool]:
    """Yields whether the lock is held. The work goes ahead even if it is not."""
    return _locked(path, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))


def shared(path: Path) -> AbstractContextManager[bool]:
    """The same, for a lock that many may hold."""
    return _locked(path, fcntl.LOCK_SH)


@contextmanager
def _locked(path: Path, kind: int) -> Iterator[bool]:
    with ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context(path.open("a+")), kind)
            held = True
        except OSError:
            # Some cluster file systems have no locks. Files are replaced atomically, so the only risk
            # is work done twice.
            held = False
        yield held


def is_held(path: Path) -> bool:
    """By another process. A file system without locks cannot tell."""
    try:
        # NFS grants this lock only to a writer.
        with path.open("r+") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def is_on_own_disk(path: Path) -> bool:
    """Then every lock on it is seen here. A cluster's file system may keep each node's locks apart."""
    mounts = [
        mount for mount in psutil.disk_partitions(all=True) if path.resolve().is_relative_to(mount.mountpoint)
    ]
    return (
        bool(mounts)
        and max(reversed(mounts), key=lambda mount: len(mount.mountpoint)).fstype in _OF_ONE_MACHINE
    )
