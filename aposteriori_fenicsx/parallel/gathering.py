"""Gather and broadcast arrays of any size. Everything here is collective.

mpi4py's `gather` and `bcast` pickle their argument into one message, which copies it and which, before MPI 4, must be
under 2 GiB. Here the arrays' own memory is sent, in chunks.
"""

import math
import pickle
from collections.abc import Iterator
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from ..kernels.ragged import offsets_of
from ..kernels.types import IntArray

# The most bytes in one message: well within MPI's 32-bit counts and displacements.
CHUNK_BYTES = 1 << 30


def allgather_rows(comm: MPI.Comm, rows: ArrayLike) -> NDArray[Any]:
    """The ranks' rows laid end to end, on every rank."""
    return _concatenated(comm, np.asarray(rows), everywhere=True)


def gather_rows(comm: MPI.Comm, rows: ArrayLike) -> NDArray[Any]:
    """The ranks' rows laid end to end on rank 0. The other ranks get no rows."""
    return _concatenated(comm, np.asarray(rows), everywhere=False)


def broadcast[T](comm: MPI.Comm, value: T) -> T:
    """Rank 0's value, on every rank. It is anything that can be pickled, and may hold large arrays."""
    if comm.size == 1:
        return value
    parts: list[NDArray[np.uint8]] = []
    if comm.rank == 0:
        # The pickle leaves out the memory of contiguous arrays, and hands it over as buffers.
        buffers: list[pickle.PickleBuffer] = []
        outline = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        parts = [np.frombuffer(outline, np.uint8), *(np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers)]
    sizes = comm.bcast([len(part) for part in parts])
    if comm.rank > 0:
        parts = [np.empty(size, np.uint8) for size in sizes]
    for part in parts:
        for start, end in _chunks(len(part)):
            comm.Bcast(part[start:end])
    return value if comm.rank == 0 else pickle.loads(parts[0].data, buffers=[part.data for part in parts[1:]])


def _concatenated(comm: MPI.Comm, rows: NDArray[Any], everywhere: bool) -> NDArray[Any]:
    """The ranks' rows laid end to end: on every rank, or on rank 0 alone."""
    shapes, dtypes = zip(*comm.allgather((rows.shape, rows.dtype)), strict=True)
    # As in np.concatenate, the types are promoted, and the shapes must fit. Every rank sees it if they do not.
    empty = np.concatenate([np.empty((0, *shape[1:]), dtype) for shape, dtype in zip(shapes, dtypes, strict=True)])
    receives = everywhere or comm.rank == 0
    if empty.dtype.hasobject:
        # Python objects are not in the array's memory.
        whole = np.concatenate(comm.allgather(rows))
        return whole if receives else empty

    row_offsets = offsets_of([shape[0] for shape in shapes])
    whole = np.empty((row_offsets[-1], *empty.shape[1:]), empty.dtype) if receives else empty
    row_bytes = empty.itemsize * math.prod(empty.shape[1:])
    sent = np.ascontiguousarray(rows, empty.dtype)
    _gather_bytes(comm, _bytes_of(sent), _bytes_of(whole), row_bytes * row_offsets, everywhere)
    return whole


def _gather_bytes(
    comm: MPI.Comm, sent: NDArray[np.uint8], whole: NDArray[np.uint8], offsets: IntArray, everywhere: bool
) -> None:
    """Fill `whole` chunk by chunk. The bytes of rank r belong from `offsets[r]` to `offsets[r + 1]`."""
    for start, end in _chunks(int(offsets[-1])):
        in_chunk = offsets.clip(start, end)
        first, last = (in_chunk[comm.rank : comm.rank + 2] - offsets[comm.rank]).clip(0)
        target = [whole[start:end], np.diff(in_chunk).tolist()]
        if everywhere:
            comm.Allgatherv(sent[first:last], target)
        else:
            comm.Gatherv(sent[first:last], target if comm.rank == 0 else None)


def _bytes_of(contiguous: NDArray[Any]) -> NDArray[np.uint8]:
    """An array's own memory, as bytes."""
    return contiguous.reshape(-1).view(np.uint8)


def _chunks(size: int) -> Iterator[tuple[int, int]]:
    """The start and the end of each message that so many bytes need."""
    return ((start, min(start + CHUNK_BYTES, size)) for start in range(0, size, CHUNK_BYTES))
