"""The polytopes as a viewer wants them: loops of vertices, without the submesh."""

import itertools
from collections.abc import Callable

import numpy as np

from ..kernels.compiled import njit_cached
from ..kernels.ragged import Ragged
from ..kernels.types import BoolArray, IntArray
from .mesh import Mesh

# Simplices at a time: few enough that the work on them stays in the cache.
_BATCH = 1 << 15


def polygon_loops(mesh: Mesh) -> Ragged:
    """The local vertices of each owned polygon, counter-clockwise. Not collective.

    A loop reaches a hole along a cut, which it walks there and back.
    """
    submesh = mesh.submesh

    def loops(cells: slice, rows: slice) -> Ragged:
        offsets = mesh.simplex_offsets[cells.start : cells.stop + 1] - rows.start
        return _loops(submesh.simplices[rows], submesh.signed_volumes[rows] < 0, offsets)

    return _in_batches(mesh, loops)


def face_loops(mesh: Mesh) -> Ragged:
    """The local vertices of each slot of the owned polyhedra, counter-clockwise from outside the cell.

    Holes, and the parts of a face that is in several, are reached along cuts. Collective, as `mesh.faces` is.
    """
    submesh = mesh.submesh
    faces = mesh.faces

    def loops(cells: slice, rows: slice) -> Ragged:
        first, end = faces.of_cells.offsets[[cells.start, cells.stop]]
        slots = faces.side_slots[rows].ravel()
        sides = np.flatnonzero(slots >= 0)
        grouped = Ragged.grouped(slots[sides] - first, sides + 4 * rows.start, end - first)
        inward = (submesh.signed_volumes[grouped.values // 4] < 0) != (grouped.values % 2 == 1)
        return _loops(submesh.side_vertices(grouped.values), inward, grouped.offsets)

    return _in_batches(mesh, loops)


def _in_batches(mesh: Mesh, loops: Callable[[slice, slice], Ragged]) -> Ragged:
    """Join the loops of ranges of the owned cells, each given with the range of its simplices."""
    offsets = mesh.simplex_offsets[: mesh.owned_count + 1]
    ends = [0, *np.searchsorted(offsets, np.arange(_BATCH, offsets[-1], _BATCH)), mesh.owned_count]
    return Ragged.joined([loops(slice(a, b), slice(offsets[a], offsets[b])) for a, b in itertools.pairwise(ends)])


def _loops(triangles: IntArray, reverse: BoolArray, offsets: IntArray) -> Ragged:
    """The loop of vertices around each group of triangles.

    Args:
        triangles: Shape (triangles, 3).
        reverse: Whether each is listed clockwise.
        offsets: Group g has the triangles from `offsets[g]` to `offsets[g + 1]`.
    """
    tails = np.where(reverse[:, None], triangles[:, ::-1], triangles).ravel()
    return Ragged(*_walk(tails, _twins(tails, offsets), offsets))


@njit_cached
def _twins(tails: IntArray, offsets: IntArray) -> IntArray:
    """For each edge, the one of its group that runs back along it, or -1. Edges are chained by their lower end."""
    twins = np.full(len(tails), -1)
    chain = np.empty(len(tails), np.int64)
    heads = np.empty(len(tails), np.int64)
    latest = np.full(_BATCH, -1)
    for group in range(len(offsets) - 1):
        start = 3 * offsets[group]
        for edge in range(start, 3 * offsets[group + 1]):
            heads[edge] = tails[edge + 1 if edge % 3 < 2 else edge - 2]
            key = min(tails[edge], heads[edge]) % _BATCH
            other = chain[edge] = latest[key]
            while other >= start and (tails[other] != heads[edge] or heads[other] != tails[edge]):
                other = chain[other]
            if other >= start:
                twins[edge] = other
                twins[other] = edge
            else:
                latest[key] = edge
    return twins


@njit_cached
def _walk(tails: IntArray, twins: IntArray, offsets: IntArray) -> tuple[IntArray, IntArray]:
    """Walk around a spanning tree of each group's triangles, and forget each edge that is at once walked back.

    Edge 3 t + i of triangle t starts at its vertex i.
    """
    walked = np.empty(2 * len(tails), np.int64)
    ends = np.zeros(len(offsets), np.int64)
    stack = np.empty(len(tails), np.int64)
    reached = np.zeros(len(tails) // 3, np.bool_)
    end = 0
    for group in range(len(offsets) - 1):
        for root in range(offsets[group], offsets[group + 1]):
            if reached[root]:
                continue
            start = end
            height = 3
            reached[root] = True
            stack[0] = 3 * root + 2
            stack[1] = 3 * root + 1
            stack[2] = 3 * root
            while height:
                height -= 1
                edge = stack[height]
                twin = twins[edge]
                if twin >= 0 and not reached[twin // 3]:
                    reached[twin // 3] = True
                    stack[height] = twin // 3 * 3 + (twin + 2) % 3
                    stack[height + 1] = twin // 3 * 3 + (twin + 1) % 3
                    height += 2
                elif end > start and walked[end - 1] == twin:
                    end -= 1
                else:
                    walked[end] = edge
                    end += 1
            spur = 0
            while start + 2 * spur + 2 < end and twins[walked[start + spur]] == walked[end - 1 - spur]:
                spur += 1
            end -= 2 * spur
            for i in range(start, end):
                walked[i] = walked[i + spur]
            if start > ends[group]:
                # A further part: close the loop so far, cross to this part, and close that before the way back.
                for i in range(end, start, -1):
                    walked[i] = walked[i - 1]
                walked[start] = walked[ends[group]]
                walked[end + 1] = walked[start + 1]
                end += 2
        ends[group + 1] = end
    for i in range(end):
        walked[i] = tails[walked[i]]
    return walked[:end].copy(), ends
