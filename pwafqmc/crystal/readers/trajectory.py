"""ASE's binary trajectories."""

from pathlib import Path
from typing import Any

from ase import Atoms
from ase.io.trajectory import Trajectory

from pwafqmc.crystal.readers.extxyz import with_stored_results
from pwafqmc.support.errors import InputError


def trajectory_frames(path: Path) -> list[Atoms | InputError]:
    try:
        with Trajectory(str(path)) as trajectory:
            return [_frame(trajectory, number) for number in range(len(trajectory))] or [
                InputError("has no frames")
            ]
    except Exception as error:  # ASE raises whatever a bad byte happens to cause
        raise InputError(
            f"cannot be read: {getattr(error, 'strerror', None) or 'it is no whole ASE trajectory'}"
        ) from None


def _frame(trajectory: Any, number: int) -> Atoms | InputError:
    try:
        return with_stored_results(trajectory[number])
    except Exception:
        return InputError("is damaged")
