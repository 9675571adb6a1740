"""The midpoints of split edges, on which all ranks agree."""

import numpy as np
from mpi4py import MPI

from ...kernels.compiled import njit_cached
from ...kernels.numbering import number_rows
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...parallel.exchange import Route, rank_offsets


class Midpoints:
    """This rank's vertices, which grow in number as edges are split.

    When one rank splits an edge, every rank that has both its ends gets the midpoint in the same step, even one that
    will only make that edge later, or never.

    Attributes:
        points: Shape (vertices, d).
        ids: Global and increasing. Those of midpoints depend on the partition.
        shared: Whether another rank may have each vertex.
        table: The split edges, for `find_midpoint`.
    """

    def __init__(self, comm: MPI.Comm, points: FloatArray, ids: IntArray, shared: BoolArray, peers: IntArray) -> None:
        """`peers` are the ranks that share a vertex with this one. Collective."""
        self.points = points
        self.ids = ids
        self.shared = shared
        self.table = np.full((16, 3), -1)
        self._comm = comm
        self._peers = peers
        self._split_count = 0
        self._unused_id = comm.allreduce(int(ids.max(initial=-1)) + 1, MPI.MAX)

    def split(self, edges: IntArray) -> tuple[IntArray, IntArray]:
        """Split these edges, given as rows of two increasing vertices, unless they already are. Collective.

        Returns:
            Their midpoints, and all the edges that were newly split here, for this rank or another.
        """
        midpoints = _find_all(self.table, edges)
        missing = np.flatnonzero(midpoints < 0)
        numbers, first = number_rows(edges[missing])
        fresh = edges[missing[first]]
        offsets = self._unused_id + rank_offsets(self._comm, len(fresh))
        ids = offsets[self._comm.rank] + np.arange(len(fresh))
        self._unused_id = offsets[-1]
        if self._comm.size > 1:
            fresh, ids, places = self._agreed(fresh, ids)
            numbers = places[numbers]
        midpoints[missing] = len(self.ids) + numbers

        self._split_count += len(fresh)
        if 2 * self._split_count > len(self.table):
            entries = self.table[self.table[:, 0] >= 0]
            self.table = np.full((4 << self._split_count.bit_length(), 3), -1)
            _insert(self.table, entries)
        _insert(self.table, np.column_stack([fresh, len(self.ids) + np.arange(len(fresh))]))
        tails, heads = fresh.T
        self.points = np.concatenate([self.points, (self.points[tails] + self.points[heads]) / 2])
        self.ids = np.concatenate([self.ids, ids])
        self.shared = np.concatenate([self.shared, self.shared[tails] & self.shared[heads]])
        return midpoints, fresh

    def _agreed(self, edges: IntArray, ids: IntArray) -> tuple[IntArray, IntArray, IntArray]:
        """Add the peers' edges, and take the least id proposed for each. The last array finds the given edges."""
        sent = np.column_stack([self.ids[edges], ids])[self.shared[edges].all(axis=1)]
        received = Route(self._comm, np.repeat(self._peers, len(sent))).send(np.tile(sent, (len(self._peers), 1)))
        ends = np.minimum(np.searchsorted(self.ids, received[:, :2]), len(self.ids) - 1)
        known = (self.ids[ends] == received[:, :2]).all(axis=1)
        all_edges = np.concatenate([edges, ends[known]])
        all_ids = np.concatenate([ids, received[known, 2]])
        order = np.argsort(all_ids, kind="stable")
        numbers, first = number_rows(all_edges[order])
        places = np.empty_like(numbers)
        places[order] = numbers
        return all_edges[order[first]], all_ids[order[first]], places


@njit_cached
def _slot(table: IntArray, low: int, high: int) -> int:
    """The row of the hash table that holds this edge, or else the free one where it belongs."""
    digest = (np.uint64(low) * np.uint64(0xD6E8FEB86659FD93) + np.uint64(high)) * np.uint64(0x9E3779B97F4A7C15)
    slot = int(np.int64(digest >> np.uint64(32))) & (len(table) - 1)
    while table[slot, 0] >= 0 and (table[slot, 0] != low or table[slot, 1] != high):
        slot = (slot + 1) & (len(table) - 1)
    return slot


@njit_cached
def find_midpoint(table: IntArray, a: int, b: int) -> int:
    """The midpoint of the edge between these vertices, or -1 if it is not split."""
    return table[_slot(table, min(a, b), max(a, b)), 2]


@njit_cached
def _find_all(table: IntArray, edges: IntArray) -> IntArray:
    """`find_midpoint` for each row of `edges`."""
    midpoints = np.empty(len(edges), np.int64)
    for e in range(len(edges)):
        midpoints[e] = find_midpoint(table, edges[e, 0], edges[e, 1])
    return midpoints


@njit_cached
def _insert(table: IntArray, entries: IntArray) -> None:
    """Put rows of (lower vertex, higher vertex, midpoint) into the hash table, which has space for them."""
    for e in range(len(entries)):
        slot = _slot(table, entries[e, 0], entries[e, 1])
        for k in range(3):
            table[slot, k] = entries[e, k]
