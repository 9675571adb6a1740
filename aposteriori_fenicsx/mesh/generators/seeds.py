"""The seeds of Voronoi cells: where they start, which ranks see them, and how those near a point are found."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ...kernels.compiled import njit_cached
from ...kernels.ragged import order_by
from ...kernels.types import FloatArray, IntArray
from ...parallel.exchange import Route, within_boxes
from .domains import grid_shape

# Seeds are evenly spread, so no neighbour is farther than so many bins.
_REACH = 5
# How far seeds start out beyond their boxes. Without it the cells would stay in rows.
_STRAY = 0.4
# The most seeds in a tile. Those of one tile follow each other, which keeps neighbours near in memory.
_TILE = 256


class Search(NamedTuple):
    """The tables with which a kernel visits the seeds around one, nearest bins first.

    Attributes:
        bins: The flat index of each seed's bin.
        members: The seeds, bin after bin.
        starts: Bin b has the members from `starts[b]` to `starts[b + 1]`.
        steps: What to add to a bin's index for each bin within reach.
        gaps: For each step, the least squared distance between the two bins. They increase.
    """

    bins: IntArray
    members: IntArray
    starts: IntArray
    steps: IntArray
    gaps: FloatArray


@dataclass(frozen=True, eq=False)
class Bins:
    """A grid with about one of `count` seeds in each bin, on the box from the origin to `lengths`."""

    lengths: FloatArray
    count: int

    @cached_property
    def shape(self) -> IntArray:
        """The number of bins along each axis."""
        return grid_shape(self.lengths, self.count)

    @property
    def widths(self) -> FloatArray:
        """Shape (d,): the sides of one bin."""
        return self.lengths / self.shape

    def of(self, points: FloatArray) -> IntArray:
        """Shape (points, d): the bin of each point."""
        return np.minimum((points / self.widths).astype(np.int64), self.shape - 1)

    def search(self, points: FloatArray) -> Search:
        """Sort these seeds into the bins.

        The order in which a seed meets the others is the same on every rank that has those within reach.
        """
        places = self.of(points)
        reach = np.minimum(self.shape - 1, _REACH)
        # Empty bins around the seeds spare the search any test of its limits.
        low = np.array([column.min(initial=n - 1) for column, n in zip(places.T, self.shape, strict=True)])
        padded = np.maximum([column.max(initial=0) for column in places.T], low) - low + 1 + 2 * reach
        strides = np.cumprod([1, *padded[:-1]])
        bins = places @ strides + (reach - low) @ strides
        steps = np.indices(tuple(2 * reach + 1)).reshape(len(reach), -1).T - reach
        gaps = np.sum((np.maximum(np.abs(steps) - 1, 0) * self.widths) ** 2, axis=1)
        order = np.argsort(gaps, kind="stable")
        members, starts = order_by(bins, int(padded.prod()))
        return Search(bins=bins, members=members, starts=starts, steps=(steps @ strides)[order], gaps=gaps[order])


@dataclass(frozen=True, eq=False)
class Seeds:
    """A rank's own seeds, and those of others that are within their reach.

    Attributes:
        ids: Those of their cells, increasing.
        points: Shape (seeds, d).
        ranks: The owner of each.
        own: The rows of this rank's own.
        search: For these points.
    """

    ids: IntArray
    points: FloatArray
    ranks: IntArray
    own: IntArray
    search: Search


def with_halo(comm: MPI.Comm, bins: Bins, ids: IntArray, points: FloatArray) -> Seeds:
    """These seeds, whose ids increase, and the other ranks' around them. Collective."""
    ranks = np.full(len(ids), comm.rank)
    if comm.size > 1:
        rows, destinations = within_boxes(comm, bins.of(points), _REACH)
        route = Route(comm, destinations)
        ids = np.append(ids, route.send(ids[rows]))
        points = np.concatenate([points, route.send(points[rows])])
        order = np.argsort(ids, kind="stable")
        ids = ids[order]
        points = points.take(order, axis=0)
        ranks = np.append(ranks, route.senders)[order]
    return Seeds(
        ids=ids, points=points, ranks=ranks, own=np.flatnonzero(ranks == comm.rank), search=bins.search(points)
    )


def scattered(bins: Bins, ids: IntArray) -> FloatArray:
    """Where the seeds with these increasing ids start: each near its own of `bins.count` boxes of equal volume."""
    return _near_boxes(ids, bins.count, bins.lengths, 0.5 + (0.5 + _STRAY) * noise(bins, ids, 0))


def noise(bins: Bins, ids: IntArray, draw: int) -> FloatArray:
    """Shape (ids, d): evenly spread numbers in (−1, 1) that depend on these arguments alone (SplitMix64's mixer)."""
    d = len(bins.lengths)
    counters = d * (ids[:, None] + (draw + 1) * bins.count) + np.arange(d)
    state: NDArray[Any] = counters.astype(np.uint64) * 0x9E3779B97F4A7C15
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> shift)) * factor
    return (state >> 11) / 2.0**52 - 1


@njit_cached
def _near_boxes(ids: IntArray, count: int, lengths: FloatArray, shares: FloatArray) -> FloatArray:
    """Shape (ids, d): the point at the fractions `shares` of each seed's box, reflected into the domain.

    The domain is halved down to tiles. A tile is cut into slabs, those into rows, and those into boxes.
    """
    d = len(lengths)
    points = np.empty(shares.shape)
    low = np.zeros(d)
    sides = lengths.copy()
    axes = np.arange(d)
    shape = np.ones(d, np.int64)
    first = 0
    size = 0
    for row in range(len(ids)):
        if ids[row] >= first + size:
            first = 0
            size = count
            for k in range(d):
                low[k] = 0.0
                sides[k] = lengths[k]
            while True:
                for k in range(d):
                    place = 0
                    for j in range(d):
                        place += sides[j] < sides[k] or (sides[j] == sides[k] and j > k)
                    axes[place] = k
                if size <= _TILE:
                    break
                axis = axes[d - 1]
                half = size // 2
                cut = sides[axis] * half / size
                if ids[row] < first + half:
                    size = half
                    sides[axis] = cut
                else:
                    first += half
                    size -= half
                    low[axis] += cut
                    sides[axis] -= cut
            left = float(size)
            for k in range(d):
                cubes = left
                for j in range(k + 1, d):
                    cubes *= sides[axes[k]] / sides[axes[j]]
                shape[k] = max(1, round(cubes ** (1 / (d - k))))
                left /= shape[k]
        place = ids[row] - first
        members = size
        for k in range(d):
            axis = axes[k]
            parts = members if k == d - 1 else min(shape[k], members)
            part = place * parts // members
            start = -(-part * members // parts)
            end = -(-(part + 1) * members // parts)
            x = low[axis] + sides[axis] * (start + shares[row, axis] * (end - start)) / members
            points[row, axis] = min(abs(x), 2 * lengths[axis] - abs(x))
            place -= start
            members = end - start
    return points
