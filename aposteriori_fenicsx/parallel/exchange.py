"""Send rows of arrays between ranks, and reduce arrays over them. All is collective, unless it says otherwise."""

import atexit
import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..kernels.ragged import offsets_of, order_by
from ..kernels.types import FloatArray, IntArray


class _Counts(NamedTuple):
    """The number of rows for each rank, and where they start: MPI's counts and displacements."""

    sizes: list[int]
    starts: list[int]

    @classmethod
    def of(cls, sizes: IntArray) -> "_Counts":
        return cls(sizes.tolist(), offsets_of(sizes)[:-1].tolist())


class Route:
    """A plan that takes row i of any array to the rank `destinations[i]`.

    Rows arrive ordered by their sender, and then in the order in which it held them. Making the plan takes one
    all-to-all message, and so does each use.
    """

    def __init__(self, comm: MPI.Comm, destinations: IntArray) -> None:
        self._comm = comm
        is_sorted = np.all(destinations[1:] >= destinations[:-1])
        self._order = None if is_sorted else order_by(destinations, comm.size)[0]
        sent = np.bincount(destinations, minlength=comm.size)
        received = np.empty_like(sent)
        comm.Alltoall(sent, received)
        self._sent = _Counts.of(sent)
        self._received = _Counts.of(received)

    @property
    def senders(self) -> IntArray:
        """The rank that each arriving row comes from. Not collective."""
        return np.repeat(np.arange(self._comm.size), self._received.sizes)

    def send(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Send each row to its destination, and return the rows that arrive here."""
        by_destination = rows if self._order is None else rows.take(self._order, axis=0)
        return self._transfer(by_destination, self._sent, self._received)

    def reply(self, answers: NDArray[Any]) -> NDArray[Any]:
        """Answer each row that arrived. Returns the answers to this rank's own rows, in their order."""
        arrived = self._transfer(answers, self._received, self._sent)
        if self._order is None:
            return arrived
        ordered = np.empty_like(arrived)
        ordered[self._order] = arrived
        return ordered

    def _transfer(self, rows: NDArray[Any], sent: _Counts, received: _Counts) -> NDArray[Any]:
        arrived = np.empty((received.starts[-1] + received.sizes[-1], *rows.shape[1:]), rows.dtype)
        row = _row_type(rows.itemsize * math.prod(rows.shape[1:]))
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent, row], [arrived, received, row])
        return arrived


@cache
def _row_type(size: int) -> MPI.Datatype:
    """MPI's type of a row of so many bytes. Counting in rows keeps large messages within MPI's 32-bit counts."""
    row = MPI.BYTE.Create_contiguous(size).Commit()
    atexit.register(lambda: None if MPI.Is_finalized() else row.Free())
    return row


def within_boxes(comm: MPI.Comm, points: FloatArray | IntArray, margin: Any) -> tuple[IntArray, IntArray]:
    """Find the points that another rank may share: those in the bounding box of its own points.

    Args:
        comm: The ranks.
        points: Shape (points, coordinates).
        margin: By how much this rank's box is widened: one number, or one for each coordinate.

    Returns:
        For each pair of a point and another rank whose box holds it: the point's row, and that rank.
    """
    low = np.array([column.min() if len(points) else np.inf for column in points.T])
    high = np.array([column.max() if len(points) else -np.inf for column in points.T])
    lows, highs = np.stack(comm.allgather(np.array([low - margin, high + margin])), axis=1)
    overlaps = ((lows <= high) & (highs >= low)).all(axis=1)
    neighbours = np.flatnonzero(overlaps & (np.arange(comm.size) != comm.rank))
    rows_by_neighbour = []
    for rank in neighbours:
        inside = [(a <= column) & (column <= b) for column, a, b in zip(points.T, lows[rank], highs[rank], strict=True)]
        rows_by_neighbour.append(np.flatnonzero(np.logical_and.reduce(inside)))
    ranks = np.repeat(neighbours, [len(rows) for rows in rows_by_neighbour])
    return np.concatenate([np.arange(0), *rows_by_neighbour]), ranks


def block_of(comm: MPI.Comm, count: int) -> IntArray:
    """This rank's block, when the numbers below `count` are dealt out in blocks of nearly one size. Not collective."""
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
