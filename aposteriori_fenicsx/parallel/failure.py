"""Make an error that one rank sees an error of all, so that none is left waiting."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from ..errors import ComputationError, InputError


@contextmanager
def failing_together(comm: MPI.Comm) -> Iterator[None]:
    """If the block raises on any rank, raise the first such rank's error on every rank.

    Collective. The block itself must hold no collective call.
    """
    try:
        yield
    except Exception as error:
        is_ours = isinstance(error, InputError | ComputationError)
        # Another library's error may not survive pickling, so the other ranks get its text.
        shared = error if is_ours else ComputationError(f"{type(error).__name__}: {error}")
        errors = comm.allgather(shared)
        if any(errors[: comm.rank]):
            raise next(filter(None, errors)) from None
        if is_ours or comm.size == 1:
            raise
        raise shared from error
    errors = comm.allgather(None)
    if any(errors):
        raise next(filter(None, errors))
