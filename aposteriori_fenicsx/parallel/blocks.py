"""Put rows that are spread over the ranks in the order of their global ids, one block a rank. All collective."""

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..arrays.ragged import Ragged, offsets_of
from ..arrays.types import IntArray
from .exchange import Route, rank_offsets


class Blocks:
    """A plan for items with these ids, which may have gaps and may occur on several ranks.

    Attributes:
        places: Each local item's place among all the distinct ids.
    """

    def __init__(self, comm: MPI.Comm, ids: IntArray) -> None:
        self._comm = comm
        self._ranks = ids // (comm.allreduce(int(ids.max(initial=0)), MPI.MAX) // comm.size + 1)
        self._route = Route(comm, self._ranks)
        _, self._order, places = np.unique(self._route.send(ids), return_index=True, return_inverse=True)
        self.places: IntArray = self._route.reply(places + rank_offsets(comm, len(self._order))[comm.rank])

    def rows(self, values: NDArray[Any]) -> NDArray[Any]:
        """This rank's block of the rows given by local item."""
        return self._route.send(values)[self._order]

    def ragged(self, lists: Ragged) -> Ragged:
        """As `rows`, for rows of differing lengths."""
        values = Route(self._comm, np.repeat(self._ranks, lists.sizes)).send(lists.values)
        return Ragged(values, offsets_of(self._route.send(lists.sizes))).take(self._order)
