"""Which of a rank's entities it owns, and how the others get their values.

An *entity* is a cell, a face, a vertex or an unknown. One rank *owns* it, and other ranks may hold it as a *ghost*: a
copy whose values come from the owner. A rank's *local* entities are its owned ones and its ghosts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..kernels.types import BoolArray, IntArray
from .exchange import Route, rank_offsets


class _GhostRequests(NamedTuple):
    """Which rows the ranks ask of each other.

    Attributes:
        ghosts: The local indices of this rank's ghosts.
        route: Takes each of them to its owner.
        asked: The local indices of the owned entities that other ranks have as ghosts, as their requests arrive.
    """

    ghosts: IntArray
    route: Route
    asked: IntArray


@dataclass(frozen=True, eq=False)
class Layout:
    """A numbering of entities over the ranks, as PETSc wants it: each rank owns one range of numbers.

    It does the job of DOLFINx's `IndexMap`, but the owned entities need not come first. Reading a public attribute is
    never collective.

    Attributes:
        comm: The ranks.
        numbers: The number of each local entity, owned or ghost. Those of the owned increase.
        offsets: Rank r owns the numbers from `offsets[r]` to `offsets[r + 1]`.
    """

    comm: MPI.Comm
    numbers: IntArray
    offsets: IntArray

    @classmethod
    def of_owned(cls, comm: MPI.Comm, count: int) -> "Layout":
        """The layout in which this rank has so many entities, and no ghosts. Collective."""
        offsets = rank_offsets(comm, count)
        return cls(comm, np.arange(offsets[comm.rank], offsets[comm.rank + 1]), offsets)

    @property
    def size(self) -> int:
        """The number of entities on all ranks together."""
        return int(self.offsets[-1])

    @cached_property
    def owners(self) -> IntArray:
        """The rank that owns each local entity."""
        return np.searchsorted(self.offsets, self.numbers, side="right") - 1

    @cached_property
    def is_owned(self) -> BoolArray:
        """Whether this rank owns each local entity."""
        return (self.numbers >= self.offsets[self.comm.rank]) & (self.numbers < self.offsets[self.comm.rank + 1])

    @cached_property
    def owned_count(self) -> int:
        """The number of entities that this rank owns."""
        return int(self.offsets[self.comm.rank + 1] - self.offsets[self.comm.rank])

    @cached_property
    def owned(self) -> IntArray:
        """The local indices of the owned entities."""
        if len(self.numbers) == self.size == self.owned_count:
            return self.numbers
        return np.flatnonzero(self.is_owned)

    @cached_property
    def _owned_rows(self) -> slice | IntArray:
        return _as_index(self.owned)

    @cached_property
    def _ghost_rows(self) -> slice | IntArray:
        return _as_index(np.flatnonzero(~self.is_owned))

    @property
    def owned_first(self) -> IntArray:
        """The local indices of the owned entities, and then of the ghosts."""
        return np.append(self.owned, np.flatnonzero(~self.is_owned))

    @property
    def places(self) -> IntArray:
        """Where each local entity is in `owned_first`."""
        return np.where(self.is_owned, np.cumsum(self.is_owned), len(self.owned) + np.cumsum(~self.is_owned)) - 1

    @cached_property
    def _kept_requests(self) -> list[_GhostRequests]:
        return []

    def _requests(self) -> _GhostRequests:
        """Tell the owners which of their entities are ghosts here. Collective the first time."""
        if not self._kept_requests:
            ghosts = np.flatnonzero(~self.is_owned)
            numbers = self.numbers[ghosts]
            route = Route(self.comm, np.searchsorted(self.offsets, numbers, side="right") - 1)
            asked = self.owned[route.send(numbers) - self.offsets[self.comm.rank]]
            self._kept_requests.append(_GhostRequests(ghosts, route, asked))
        return self._kept_requests[0]

    def update(self, values: NDArray[Any]) -> NDArray[Any]:
        """Overwrite the ghosts' rows of `values` with their owners', in place, and return it. Collective."""
        if self.comm.size > 1:
            values[self._ghost_rows] = self.from_owners(lambda rows: values.take(rows, axis=0))
        return values

    def from_owners(self, rows_of: Callable[[IntArray], NDArray[Any]]) -> NDArray[Any]:
        """A row for each ghost, from its owner. There, `rows_of` makes the rows from local indices. Collective."""
        if self.comm.size == 1:
            return rows_of(np.arange(0))
        _, route, asked = self._requests()
        return route.reply(rows_of(asked))

    def accumulate(self, values: NDArray[Any]) -> NDArray[Any]:
        """Add the ghosts' rows of `values` to their owners', in place, and return it. Collective."""
        if self.comm.size > 1:
            _, route, asked = self._requests()
            np.add.at(values, asked, route.send(values[self._ghost_rows]))
        return values

    def spread(self, owned_values: NDArray[Any]) -> NDArray[Any]:
        """A new array with a row for every local entity, from the rows of the owned ones. Collective."""
        values = np.empty((len(self.numbers), *owned_values.shape[1:]), owned_values.dtype)
        values[self._owned_rows] = owned_values
        return self.update(values)

    def joined(self, other: "Layout") -> "Layout":
        """The layout of these local entities, followed by the other's. Not collective."""
        numbers = np.append(self.numbers + other.offsets[self.owners], other.numbers + self.offsets[other.owners + 1])
        return Layout(self.comm, numbers, self.offsets + other.offsets)

    def derive(self, table: IntArray, count: int) -> "Layout":
        """The layout of the `count` entities that these hold, as cells hold faces or vertices.

        Each goes to the lowest rank that owns one of its holders.

        Row i of `table` lists what entity i holds, in the same order on every rank, with -1 for nothing. Whatever
        an owned entity holds must have all its holders on this rank, as the ghost layer ensures. Collective.
        """
        if self.comm.size == 1:
            return Layout.of_owned(self.comm, count)
        # The extra place takes what is written for the table's -1.
        is_owned = np.zeros(count + 1, bool)
        ghosts, route, asked = self._requests()
        is_owned[table.compress(self.is_owned, axis=0)] = True
        of_lower_ranks = ghosts[self.numbers[ghosts] < self.offsets[self.comm.rank]]
        is_owned[table[of_lower_ranks]] = False
        owned = np.flatnonzero(is_owned[:count])
        offsets = rank_offsets(self.comm, len(owned))
        numbers = np.full(count + 1, -1)
        numbers[owned] = offsets[self.comm.rank] + np.arange(len(owned))
        # The first round completes the rows of owned holders, and the second passes them on to their ghosts.
        for _ in range(2):
            np.maximum.at(numbers, table[ghosts], route.reply(numbers[table[asked]]))
        return Layout(self.comm, numbers[:count], offsets)


def _as_index(rows: IntArray) -> slice | IntArray:
    """Increasing rows, as a slice if they are contiguous, which is several times faster."""
    return slice(rows[0], rows[-1] + 1) if len(rows) and rows[-1] - rows[0] == len(rows) - 1 else rows
