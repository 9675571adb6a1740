"""How a run ends early: on an error or a signal, with one message, and with no rank left waiting."""

import os
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import ComputationError, InputError
from .console import Console

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_WAIT_FOR_OTHERS = 2.0


class Interrupted(BaseException):
    """A signal ended the run. The only argument is its number."""


def raise_on_signals() -> None:
    """Let Ctrl-C and SIGTERM raise `Interrupted`, so that unfinished files are removed."""

    def interrupt(number: int, _: Any) -> None:
        # A rank that then waits for another must still be possible to end.
        signal.signal(number, signal.SIG_DFL)
        raise Interrupted(number)

    for number in _SIGNALS:
        signal.signal(number, interrupt)


@contextmanager
def deferring_signals(console: Console, comm: Any, step: str) -> Iterator[Callable[[], bool]]:
    """Only note the first signal. Gives a collective test of whether any rank has had one."""
    noted: list[float] = []

    def note(number: int, _: Any) -> None:
        if not noted:
            noted.append(time.monotonic())
            console.note(f"Stopping after this {step}. Interrupt again to stop at once.")
        # A terminal and a launcher may both pass on one keystroke.
        elif time.monotonic() > noted[0] + 0.5:
            raise Interrupted(number)

    previous = [signal.signal(number, note) for number in _SIGNALS]
    try:
        yield lambda: bool(comm.allreduce(len(noted)))
    finally:
        if not noted:
            for number, handler in zip(_SIGNALS, previous, strict=True):
                signal.signal(number, handler)


def end_with(error: BaseException, console: Console, world: Any | None, debug: bool) -> int:
    """Report the error, and return the exit status. If it is not the error of all ranks, end them all.

    Args:
        world: A communicator of all ranks that is used for nothing else, or None if MPI has not started.
    """
    status, message = _explained(error)
    together = world is None or world.size == 1 or _all_arrive(world)
    console.speaks |= not together
    console.answer("")
    console.note("".join(traceback.format_exception(error)).rstrip() if debug else f"aposteriori: {message}")
    if world is not None and not together:
        sys.stderr.flush()
        # The launcher drops what it has not yet passed on, and MPI's own notice would be a second message.
        time.sleep(0.2)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        world.Abort(status)
    return status


def _explained(error: BaseException) -> tuple[int, str]:
    if isinstance(error, InputError):
        return 2, f"error: {error}"
    if isinstance(error, ComputationError):
        return 1, f"failed: {error}"
    cause: BaseException | None = error
    while cause is not None:
        # Compiled code that a signal interrupts wraps the exception in one of its own.
        if isinstance(cause, Interrupted):
            return 128 + cause.args[0], "interrupted"
        cause = cause.__cause__ or cause.__context__
    if isinstance(error, MemoryError):
        return 1, "failed: out of memory; use fewer cells, or more machines under mpirun"
    if isinstance(error, ModuleNotFoundError) and error.name in ("mpi4py", "petsc4py", "basix", "dolfinx", "ffcx"):
        return 1, f"failed: {error.name} is missing; install DOLFINx 0.11, or this package with its extra [dolfinx]"
    return 1, f"failed unexpectedly: {type(error).__name__}: {error} (--debug shows where)"


def _all_arrive(world: Any) -> bool:
    """Whether all ranks get here soon. Higher ranks wait longer, so that the lowest one here speaks for them."""
    request = world.Ibarrier()
    deadline = time.monotonic() + _WAIT_FOR_OTHERS + min(world.rank, 20)
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True
