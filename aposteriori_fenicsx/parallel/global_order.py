"""Put rows that are spread over the ranks in the order of their global ids, one block a rank. All collective."""

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..kernels.ragged import Ragged, offsets_of
from ..kernels.types import IntArray
from .exchange import Route, rank_offsets

# The ids are sorted by a sample sort. With so many samples a rank, the blocks come out nearly equal.
_SAMPLES_A_RANK = 64


class GlobalOrder:
    """A plan that sorts items by their ids, and keeps one item of each id.

    The ids may have gaps, and may occur on several ranks. The result is then the same on any number of ranks.

    Attributes:
        places: Each local item's place among all the distinct ids.
    """

    def __init__(self, comm: MPI.Comm, ids: IntArray) -> None:
        self._comm = comm
        self._in_place = comm.size == 1 and bool(np.all(ids[1:] > ids[:-1]))
        self.places: IntArray = np.arange(len(ids))
        if self._in_place:
            return
        self._ranks = np.searchsorted(_splitters(comm, ids), ids, side="right")
        self._route = Route(comm, self._ranks)
        _, self._order, places = np.unique(self._route.send(ids), return_index=True, return_inverse=True)
        self.places = self._route.reply(places + rank_offsets(comm, len(self._order))[comm.rank])

    def rows(self, values: NDArray[Any]) -> NDArray[Any]:
        """This rank's block of the sorted rows, from a row for each local item."""
        return values if self._in_place else self._route.send(values).take(self._order, axis=0)

    def ragged(self, lists: Ragged) -> Ragged:
        """As `rows`, for rows of differing lengths."""
        if self._in_place:
            return lists
        values = Route(self._comm, np.repeat(self._ranks, lists.sizes)).send(lists.values)
        return Ragged(values, offsets_of(self._route.send(lists.sizes))).take(self._order)


def _splitters(comm: MPI.Comm, ids: IntArray) -> IntArray:
    """The ids at which the blocks after the first start, so that they are about equally long whatever the gaps."""
    step = max(comm.allreduce(len(ids)) // (_SAMPLES_A_RANK * comm.size), 1)
    own_samples = np.sort(ids)[step * comm.rank // comm.size :: step]
    samples = np.sort(np.concatenate(comm.allgather(own_samples)))
    return samples[np.arange(1, comm.size) * len(samples) // comm.size] if len(samples) else samples
