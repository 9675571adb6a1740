"""PETSc, once it is known to have the right scalars."""

import signal
from contextlib import suppress

from petsc4py import PETSc

from ..installation.versions import require_real_doubles

__all__ = ["PETSc"]

require_real_doubles(PETSc.ScalarType)

# PETSc takes a closed pipe or terminal for a crash. Python gets those signals back, if this is its main thread.
with suppress(ValueError, TypeError):
    for _number in (signal.SIGPIPE, signal.SIGHUP):
        signal.signal(_number, signal.getsignal(_number))
