"""PETSc, loaded after MPI: the wheels find their MPI library only through mpi4py."""

import signal
from contextlib import suppress

from mpi4py import MPI  # noqa: F401

# isort: split
from petsc4py import PETSc

__all__ = ["PETSc"]

# PETSc takes a closed pipe or terminal for a crash. Python gets those signals back, if this is its main thread.
with suppress(ValueError, TypeError):
    for _number in (signal.SIGPIPE, signal.SIGHUP):
        signal.signal(_number, signal.getsignal(_number))
