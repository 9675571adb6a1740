"""Move seeds until their Voronoi cells are round and have no edge of nearly no length."""

import numpy as np
from mpi4py import MPI

from ...errors import ComputationError
from ...kernels.compiled import njit_cached
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...parallel.exchange import Route, anywhere, block_of
from ...parallel.failure import failing_together
from ..partition import partition
from ..vectors import dot, minus, point
from .clipping import Diagram, clip_cells
from .seeds import Bins, Search, Seeds, noise, scattered, with_halo

# Each step moves the seeds this share of the way to their centroids; overshooting does the work of about ten steps.
_LLOYD_STEPS = (1.0, 1.8, 1.8, 1.8, 1.8, 1.0)
# Over the spacing of the seeds. Cells agree on their common vertices as long as no edge is lost in rounding.
_SHORTEST_EDGE = 1e-4
# A seed whose cell has a shorter edge moves at random by up to this share of the spacing, for at most so many rounds.
_NUDGE = 0.05
_NUDGE_ROUNDS = 50


def relaxed_seeds(comm: MPI.Comm, bins: Bins) -> Seeds:
    """This rank's compact share of the seeds, which are the same to the bit on any number of ranks. Collective."""
    ids = block_of(comm, bins.count)
    points = scattered(bins, ids)
    route = Route(comm, partition(comm, points, np.ones(len(ids), np.int64)))
    ids = route.send(ids)
    points = route.send(points)
    for share in _LLOYD_STEPS:
        seeds = with_halo(comm, bins, ids, points)
        centroids = _clipped_together(comm, bins, seeds, seeds.own).centroids
        points = _kept_inside(points + share * (centroids - points), centroids, bins)
    return _without_short_edges(comm, bins, ids, points)


def _clipped_together(comm: MPI.Comm, bins: Bins, seeds: Seeds, rows: IntArray) -> Diagram:
    """`clip_cells`, where a failure on one rank is raised on all. Collective."""
    with failing_together(comm):
        return clip_cells(bins, seeds, rows)


def _kept_inside(points: FloatArray, inner: FloatArray, bins: Bins) -> FloatArray:
    """No nearer to a side of the box than half as near as the inner points."""
    return np.clip(points, inner / 2, (inner + bins.lengths) / 2)


def _without_short_edges(comm: MPI.Comm, bins: Bins, ids: IntArray, points: FloatArray) -> Seeds:
    """Move the seeds of the cells with a very short edge a little, and look again at the cells around them."""
    seeds = with_halo(comm, bins, ids, points)
    changed = np.arange(len(ids))
    radii = np.empty(len(ids))
    for draw in range(1, _NUDGE_ROUNDS):
        diagram = _clipped_together(comm, bins, seeds, seeds.own[changed])
        radii[changed] = diagram.radii
        nudged = changed[diagram.shortest < _SHORTEST_EDGE]
        if not anywhere(comm, len(nudged)):
            return seeds
        points = points.copy()
        steps = _NUDGE * bins.widths * noise(bins, ids[nudged], draw)
        points[nudged] = _kept_inside(points[nudged] + steps, points[nudged], bins)
        before = seeds
        seeds = with_halo(comm, bins, ids, points)

        # A seed that has just come into the halo has moved too.
        earlier = np.minimum(np.searchsorted(before.ids, seeds.ids), len(before.ids) - 1)
        moved = np.flatnonzero((before.points[earlier] != seeds.points).any(axis=1))
        reaches = np.zeros(len(seeds.ids))
        reaches[seeds.own] = 2 * radii + _NUDGE * np.linalg.norm(bins.widths)
        changed = np.flatnonzero(_reached(seeds.points, moved, reaches, seeds.search)[seeds.own])
    raise ComputationError("the Voronoi cells keep an edge of nearly no length: ask for another number of cells")


@njit_cached
def _reached(points: FloatArray, moved: IntArray, reaches: FloatArray, search: Search) -> BoolArray:
    """Whether one of the moved seeds is within each seed's reach."""
    bins, members, starts, steps, _ = search
    reached = np.zeros(len(points), np.bool_)
    for seed in moved:
        for step in steps:
            for member in range(starts[bins[seed] + step], starts[bins[seed] + step + 1]):
                arm = minus(point(points, members[member]), point(points, seed))
                reached[members[member]] |= dot(arm, arm) < reaches[members[member]] ** 2
    return reached
