"""Send rows of arrays between ranks, and reduce arrays over them. Everything here is collective."""

import atexit
import math
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..kernels.ragged import offsets_of, order_by
from ..kernels.types import FloatArray, IntArray

# The number of rows for each rank, and where they start.
type _Counts = tuple[list[int], list[int]]


class Route:
    """A plan that takes row i of any array to the rank `destinations[i]`.

    Rows arrive ordered by their sender, and then in the order in which it held them.
    """

    def __init__(self, comm: MPI.Comm, destinations: IntArray) -> None:
        self._comm = comm
        self._order = None if np.all(destinations[1:] >= destinations[:-1]) else order_by(destinations, comm.size)[0]
        sent = np.bincount(destinations, minlength=comm.size)
        received = np.empty_like(sent)
        comm.Alltoall(sent, received)
        self._sent, self._received = (
            (counts.tolist(), offsets_of(counts)[:-1].tolist()) for counts in (sent, received)
        )

    @property
    def senders(self) -> IntArray:
        """The rank that each arriving row comes from."""
        return np.repeat(np.arange(self._comm.size), self._received[0])

    def send(self, rows: NDArray[Any]) -> NDArray[Any]:
        """The rows that arrive here."""
        return self._transfer(
            rows if self._order is None else rows.take(self._order, axis=0), self._sent, self._received
        )

    def reply(self, answers: NDArray[Any]) -> NDArray[Any]:
        """Answer each row that arrived. Returns the answers to this rank's own rows, in their order."""
        arrived = self._transfer(answers, self._received, self._sent)
        if self._order is None:
            return arrived
        ordered = np.empty_like(arrived)
        ordered[self._order] = arrived
        return ordered

    def _transfer(self, rows: NDArray[Any], sent: _Counts, received: _Counts) -> NDArray[Any]:
        arrived = np.empty((received[0][-1] + received[1][-1], *rows.shape[1:]), rows.dtype)
        row = _row_type(rows.itemsize * math.prod(rows.shape[1:]))
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent, row], [arrived, received, row])
        return arrived


@cache
def _row_type(size: int) -> MPI.Datatype:
    """Counting in rows, not bytes, keeps large messages within MPI's 32-bit counts."""
    row = MPI.BYTE.Create_contiguous(size).Commit()
    atexit.register(lambda: None if MPI.Is_finalized() else row.Free())
    return row


def within_boxes(comm: MPI.Comm, points: FloatArray | IntArray, margin: Any) -> tuple[IntArray, IntArray]:
    """Each row of `points` that lies in the bounding box, widened by the margin, of another rank's; and that rank."""
    low = np.array([column.min() if len(points) else np.inf for column in points.T])
    high = np.array([column.max() if len(points) else -np.inf for column in points.T])
    lows, highs = np.stack(comm.allgather(np.array([low - margin, high + margin])), axis=1)
    near = np.flatnonzero(((lows <= high) & (highs >= low)).all(axis=1) & (np.arange(comm.size) != comm.rank))
    found = [np.arange(0)]
    for rank in near:
        inside = [(a <= column) & (column <= b) for column, a, b in zip(points.T, lows[rank], highs[rank], strict=True)]
        found.append(np.flatnonzero(np.logical_and.reduce(inside)))
    return np.concatenate(found), np.repeat(near, [len(rows) for rows in found[1:]])


def block_of(comm: MPI.Comm, count: int) -> IntArray:
    """This rank's even stretch of the numbers from 0 to `count`. It needs no message."""
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def rank_offsets(comm: MPI.Comm, count: int) -> IntArray:
    """Where each rank's `count` items start when all are laid end to end; shape (ranks + 1,)."""
    return offsets_of(comm.allgather(int(count)))


def fetch(comm: MPI.Comm, block: NDArray[Any], indices: IntArray) -> NDArray[Any]:
    """Rows `indices` of the array that the ranks' blocks make when laid end to end."""
    offsets = rank_offsets(comm, len(block))
    route = Route(comm, np.searchsorted(offsets, indices, side="right") - 1)
    return route.reply(block[route.send(indices) - offsets[comm.rank]])


def reduced(comm: MPI.Comm, values: Any, operation: MPI.Op = MPI.SUM) -> NDArray[Any]:
    """An array reduced over the ranks, entry by entry."""
    result = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result


def total(comm: MPI.Comm, values: NDArray[Any]) -> float:
    """The sum of all ranks' values."""
    return float(comm.allreduce(float(np.sum(values))))


def largest(comm: MPI.Comm, values: NDArray[Any]) -> float:
    """The largest of all ranks' values; minus infinity where there is none."""
    return float(comm.allreduce(float(np.max(values)) if values.size else -math.inf, MPI.MAX))


def anywhere(comm: MPI.Comm, flags: Any) -> bool:
    """Whether any flag is set on any rank."""
    return bool(comm.allreduce(bool(np.any(flags)), MPI.LOR))
