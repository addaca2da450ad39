"""The failures that a user can act on. Each message stands alone, without a traceback."""


class InputError(ValueError):
    """A structure, pseudopotential, setting or stored result cannot be used."""

    def about(self, path: object) -> str:
        """The message, starting with the path."""
        return str(self) if str(self).startswith(f"{path}:") else f"{path}: {self}"


class ConvergenceError(RuntimeError):
    """The DFT self-consistency loop did not converge."""


class WalkError(RuntimeError):
    """The random walk turned to NaN or lost its population."""


class Interrupted(Exception):
    """A walk was asked to stop, and has saved its checkpoint."""


class StorageError(OSError):
    """A result could not be written."""


USER_ERRORS = (InputError, ConvergenceError, WalkError, StorageError)
