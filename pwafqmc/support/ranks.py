"""The processes that share one walk. This is the only module that knows of MPI."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from pwafqmc.support.errors import InputError, Interrupted

Value = TypeVar("Value")

# What mpiexec of MPICH, Intel MPI and Open MPI, and srun with PMI, tell the processes that they start.
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")


class Ranks:
    def __init__(self, communicator: Any = None) -> None:
        """With no communicator, this process is alone."""
        self._communicator = communicator
        self.index: int = communicator.Get_rank() if communicator else 0
        self.count: int = communicator.Get_size() if communicator else 1

    @classmethod
    def launched(cls) -> "Ranks":
        """All the processes that an MPI launcher started together with this one."""
        if (
            all(int(os.environ.get(name, 1)) == 1 for name in _SIZE_VARIABLES)
            and "PMIX_RANK" not in os.environ
        ):
            return cls()
        try:
            from mpi4py import MPI
        except ImportError:
            raise InputError("running under MPI needs mpi4py: pip install '.[mpi]'") from None
        return cls(MPI.COMM_WORLD)

    def gather(self, value: Value) -> list[Value]:
        """Every rank's value, on every rank."""
        return self._communicator.allgather(value) if self.count > 1 else [value]

    def first(self, value: Value) -> Value:
        """The first rank's value, on every rank."""
        return self._communicator.bcast(value) if self.count > 1 else value

    def collect(self, value: Value) -> list[Value] | None:
        """Every rank's value, on the first rank alone."""
        return self._communicator.gather(value) if self.count > 1 else [value]

    def exchange(self, parcels: Mapping[int, Value]) -> list[Value]:
        """Send each parcel to its rank. Returns those sent to this one."""
        outgoing = [parcels.get(rank) for rank in range(self.count)]
        incoming = self._communicator.alltoall(outgoing) if self.count > 1 else outgoing
        return [parcel for parcel in incoming if parcel is not None]

    def on_the_first(self, count: int, work: Callable[["Ranks"], Value]) -> Value:
        """Only so many ranks share the work. The others wait for its result, or its interruption."""
        if self.count <= count:
            return work(self)
        working, result = self._communicator.Split(self.index >= count), None
        with suppress(Interrupted):
            result = work(Ranks(working)) if self.index < count else None
        working.Free()
        if (result := self.first(result)) is None:
            raise Interrupted
        return result

    def abort(self) -> None:
        """Stop the other ranks, which would otherwise wait for this one for ever."""
        if self.count > 1:
            self._communicator.Abort(1)
