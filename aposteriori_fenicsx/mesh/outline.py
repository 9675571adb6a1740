"""The polytopes as a viewer wants them: loops of vertices, without the submesh."""

import numpy as np

from ..arrays.compiled import compiled
from ..arrays.numbering import number_rows, pair_up
from ..arrays.ragged import Ragged
from ..arrays.types import BoolArray, IntArray
from .mesh import Mesh


def polygon_loops(mesh: Mesh) -> Ragged:
    """The local vertices of each owned polygon, counter-clockwise. Not collective.

    A loop reaches a hole along a cut, which it walks there and back.
    """
    submesh, owned = mesh.submesh, slice(mesh.submesh.owned_count)
    clockwise = submesh.signed_volumes[owned] < 0
    return _loops(submesh.simplices[owned], clockwise, mesh.simplex_cells[owned], mesh.owned_count)


def face_loops(mesh: Mesh) -> Ragged:
    """The local vertices of each slot of the owned polyhedra, counter-clockwise from outside the cell.

    Holes, and the parts of a face that is in several, are reached along cuts. Collective, as `mesh.faces` is.
    """
    submesh, faces = mesh.submesh, mesh.faces
    slots = faces.side_slots[: submesh.owned_count].ravel()
    sides = np.flatnonzero(slots >= 0)
    sides = sides[np.argsort(slots[sides], kind="stable")]
    inward = (submesh.signed_volumes[sides // 4] < 0) != (sides % 2 == 1)
    return _loops(submesh.side_vertices(sides), inward, slots[sides], faces.of_cells.offsets[mesh.owned_count])


def _loops(triangles: IntArray, reverse: BoolArray, groups: IntArray, count: int) -> Ragged:
    """The loop around each of `count` groups of triangles. The groups increase."""
    triangles = np.where(reverse[:, None], triangles[:, ::-1], triangles)
    tails, heads = triangles.ravel(), triangles[:, [1, 2, 0]].ravel()
    edges = np.stack([np.repeat(groups, 3), np.minimum(tails, heads), np.maximum(tails, heads)], axis=1)
    pairs = pair_up(*number_rows(edges))
    twins = np.full(len(tails) + 1, -1)
    twins[pairs] = pairs[:, ::-1]
    return Ragged(*_walk(tails, twins, np.searchsorted(groups, np.arange(count + 1))))


@compiled
def _walk(tails: IntArray, twins: IntArray, offsets: IntArray) -> tuple[IntArray, IntArray]:
    """Walk around a spanning tree of each group's triangles, and forget each edge that is at once walked back.

    Edge 3 t + i of triangle t starts at its vertex i.
    """
    walked, ends = np.empty(2 * len(tails), np.int64), np.zeros(len(offsets), np.int64)
    ahead, reached, end = np.empty(len(tails), np.int64), np.zeros(len(tails) // 3, np.bool_), 0
    for group in range(len(offsets) - 1):
        for root in range(offsets[group], offsets[group + 1]):
            if reached[root]:
                continue
            start, height, reached[root] = end, 3, True
            ahead[0], ahead[1], ahead[2] = 3 * root + 2, 3 * root + 1, 3 * root
            while height:
                height -= 1
                edge, twin = ahead[height], twins[ahead[height]]
                if twin >= 0 and not reached[twin // 3]:
                    reached[twin // 3] = True
                    ahead[height], ahead[height + 1] = twin // 3 * 3 + (twin + 2) % 3, twin // 3 * 3 + (twin + 1) % 3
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
                walked[start], walked[end + 1] = walked[ends[group]], walked[start + 1]
                end += 2
        ends[group + 1] = end
    for i in range(end):
        walked[i] = tails[walked[i]]
    return walked[:end], ends
