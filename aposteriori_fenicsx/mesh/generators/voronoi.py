"""Voronoi meshes. A vertex is known by the d + 1 seeds and sides of the box that meet there."""

import numpy as np
from mpi4py import MPI

from ...errors import ComputationError
from ...kernels.compiled import njit_cached
from ...kernels.numbering import number_sets
from ...kernels.ragged import Ragged
from ...kernels.types import FloatArray, IntArray
from ...parallel.exchange import Route
from ...parallel.failure import failing_together
from ..polytopes import OUTSIDE, GlobalIds, Polytopes
from .clipping import MOST_VERTICES, Diagram, clip_cells
from .domains import Domain
from .mirroring import mirrored
from .relaxation import relaxed_seeds
from .seeds import Bins, Seeds

# A face's id is that of its least vertex, times this, plus a code for the two of that vertex's planes that it parts.
_FACES_A_VERTEX = 16


def voronoi(comm: MPI.Comm, domain: Domain, cells: int) -> Polytopes:
    """This rank's share of exactly so many cells in a box, or of the mirror images of one block. Collective."""
    d = domain.dimension
    if domain.notched:
        block = voronoi(comm, Domain(np.zeros(d), domain.high), max(1, round(cells / (2**d - 1))))
        return mirrored(block, _FACES_A_VERTEX * MOST_VERTICES)
    bins = Bins(domain.lengths / domain.lengths.max(), cells)
    seeds = relaxed_seeds(comm, bins)
    with failing_together(comm):
        diagram = clip_cells(bins, seeds, seeds.own, with_vertices=True)
    vertices, point_ids, points = _joined_vertices(comm, seeds, diagram)

    local = np.full(len(seeds.ids), OUTSIDE)
    local[seeds.own] = np.arange(len(seeds.own))
    loops, offsets, face_cells, codes = _faces(
        diagram.planes, diagram.links, diagram.offsets, seeds.own, local, vertices
    )
    face_ids = _FACES_A_VERTEX * point_ids[loops[offsets[:-1]]] + codes
    order = np.argsort(face_ids)
    ids = GlobalIds(point_ids, face_ids[order], seeds.ids[seeds.own], cells)
    faces = Ragged(loops, offsets).take(order)
    return Polytopes(domain.place(points / bins.lengths), faces, face_cells.take(order, axis=0), ids=ids)


def _joined_vertices(comm: MPI.Comm, seeds: Seeds, diagram: Diagram) -> tuple[IntArray, IntArray, FloatArray]:
    """The vertex of each of the diagram's corners; the vertices' increasing ids; and their coordinates.

    A vertex has its id and its coordinates from the last of its cells, whichever rank owns that.
    """
    sizes = np.diff(diagram.offsets)
    meeting = np.column_stack([diagram.planes, np.repeat(seeds.own, sizes)])
    numbers, first = number_sets(Ragged.of_table(meeting))
    defining = np.flatnonzero(meeting[:, -1] > np.maximum.reduce(list(diagram.planes.T)))
    ids = np.full(len(first), -1)
    points = diagram.corners.take(first, axis=0)
    ids[numbers[defining]] = (
        np.repeat(MOST_VERTICES * seeds.ids[seeds.own] - diagram.offsets[:-1], sizes)[defining] + defining
    )
    points[numbers[defining]] = diagram.corners.take(defining, axis=0)

    meeting = meeting.take(first, axis=0)
    missing = np.add.reduce([column >= 0 for column in meeting.T]) - np.bincount(numbers, minlength=len(first))
    seam = np.flatnonzero(missing)
    meeting = meeting[seam]
    route = Route(comm, seeds.ranks[meeting.max(axis=1)])
    groups, leaders = number_sets(
        Ragged.of_table(route.send(np.where(meeting < 0, meeting, seeds.ids[meeting.clip(0)])))
    )
    cell_counts = route.send((meeting >= 0).sum(axis=1))
    their_ids = route.send(ids[seam])
    copies = np.bincount(groups, cell_counts - route.send(missing[seam]), len(leaders))
    with failing_together(comm):
        if np.any(copies[groups] != cell_counts):
            raise ComputationError("the Voronoi cells disagree on a vertex: ask for another number of cells")
    leaders[groups[their_ids >= 0]] = np.flatnonzero(their_ids >= 0)
    ids[seam] = route.reply(their_ids[leaders[groups]])
    points[seam] = route.reply(route.send(points[seam])[leaders[groups]])

    order = np.argsort(ids)
    places = np.empty(len(ids), np.int64)
    places[order] = np.arange(len(ids))
    return places[numbers], ids[order], points.take(order, axis=0)


@njit_cached
def _faces(
    planes: IntArray, links: IntArray, starts: IntArray, own: IntArray, local: IntArray, vertices: IntArray
) -> tuple[IntArray, IntArray, IntArray, IntArray]:
    """Walk around each face, in the later of its local cells, from its least vertex towards the lesser next to that.

    Returns:
        The loops, their offsets, their local cells, and the code of each at its first vertex.
    """
    d = planes.shape[1]
    most = planes.size // 2
    loops = np.empty(planes.size, np.int64)
    offsets = np.zeros(most + 1, np.int64)
    ring = np.empty(MOST_VERTICES, np.int64)
    face_cells = np.empty((most, 2), np.int64)
    codes = np.empty(most, np.int64)
    walked = np.zeros(planes.shape, np.bool_)
    count = 0
    for cell in range(len(own)):
        for first in range(starts[cell], starts[cell + 1]):
            for i in range(d):
                plane = planes[first, i]
                beyond = local[plane] if plane >= 0 else OUTSIDE
                if walked[first, i] or beyond > cell:
                    continue
                size = 0
                least = 0
                previous = -1
                v = first
                while v >= 0 and (v != first or previous < 0):
                    ring[size] = v
                    ahead = -1
                    least = size if vertices[v] < vertices[ring[least]] else least
                    size += 1
                    for j in range(d):
                        if planes[v, j] == plane:
                            walked[v, j] = True
                        elif links[v, j] != previous:
                            ahead = links[v, j]
                    previous = v
                    v = ahead
                turn = 1 if vertices[ring[(least + 1) % size]] < vertices[ring[(least - 1) % size]] else -1
                for k in range(size):
                    loops[offsets[count] + k] = vertices[ring[(least + turn * k) % size]]
                low = min(plane, own[cell])
                high = max(plane, own[cell])
                code = 0
                for j in range(d):
                    other = planes[ring[least], j]
                    code += (other != plane) * (4 * (other < low) + (other < high))
                face_cells[count, 0] = cell
                face_cells[count, 1] = beyond
                codes[count] = code
                count += 1
                offsets[count] = offsets[count - 1] + size
    return loops[: offsets[count]], offsets[: count + 1], face_cells[:count], codes[:count]
