"""Open a mesh along inner faces, so that their two sides are boundary, as those of a slit are."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..kernels.numbering import number_rows
from ..kernels.types import BoolArray, IntArray
from ..parallel.exchange import anywhere
from ..parallel.gathering import allgather_rows
from .broken_submesh import broken_along
from .distribution import with_ghosts
from .fragment import used_points
from .inner_surfaces import in_zones
from .mesh import Mesh
from .splitting import Splits, split_edges
from .submesh import EDGE_VERTICES


def opened(mesh: Mesh, zones: IntArray) -> Mesh:
    """The same cells, with nothing to join them across the faces whose labels are in these zones. Collective.

    A vertex gets a copy for each part into which those faces divide the simplices around it: one on their rim, two in
    their middle, three at a T-junction. Nothing depends on the number of ranks.
    """
    mesh = with_room_to_open(mesh, zones)
    fragment = mesh.fragment
    submesh = mesh.submesh
    sides = np.flatnonzero(in_zones(mesh, zones))
    copies = broken_along(submesh, sides).simplices

    # The least simplex that has a copy names it, in the same way on every rank that owns one of those simplices.
    is_doubled = used_points(submesh.side_vertices(sides), len(submesh.points)) & _is_on_owned(mesh)
    simplices, corners = np.nonzero(is_doubled[submesh.simplices])
    corner_ids = fragment.vertex_ids[submesh.simplices[simplices]]
    names = np.column_stack([corner_ids[np.arange(len(corners)), corners], corner_ids])
    order = np.lexsort(names.T[::-1])
    numbers, first = number_rows(copies[simplices, corners][order, None])
    names = names[order[first]]
    all_names = np.unique(allgather_rows(mesh.comm, names), axis=0)

    # The first copy of a vertex keeps its id, and the others follow the mesh's last.
    is_new = np.diff(all_names[:, 0], prepend=-1) == 0
    unused = mesh.comm.allreduce(int(fragment.vertex_ids.max(initial=-1)) + 1, MPI.MAX)
    all_ids = np.where(is_new, unused + np.cumsum(is_new) - 1, all_names[:, 0])
    ids = all_ids[number_rows(np.concatenate([all_names, names]))[0][len(all_names) :]]
    added = np.flatnonzero(ids >= unused)
    vertex_ids = np.append(fragment.vertex_ids, ids[added])
    table = submesh.simplices.copy()
    table[simplices[order], corners[order]] = np.searchsorted(vertex_ids, ids[numbers])
    points = np.concatenate([fragment.points, fragment.points[np.searchsorted(fragment.vertex_ids, names[added, 0])]])
    parted = replace(fragment, points=points, vertex_ids=vertex_ids, simplices=table)
    return with_ghosts(mesh.comm, parted.take(submesh.layout.owned).trimmed())


def with_room_to_open(mesh: Mesh, zones: IntArray) -> Mesh:
    """The same cells and faces, on a submesh in which copies of vertices part the two sides of those faces. Collective.

    An edge or a facet whose vertices are all on the rim, as in a barrier of one face, would stay shared by both sides.
    It gets a vertex in its middle. The mesh is the same object if there is none.
    """
    while anywhere(mesh.comm, len(edges := _pinched_edges(mesh, np.flatnonzero(in_zones(mesh, zones))))):
        mesh = split_edges(mesh, Splits.of_edges(mesh, edges, mesh.submesh.points[edges].mean(axis=1)))
    return mesh


def _is_on_owned(mesh: Mesh) -> BoolArray:
    """Whether each vertex is one of an owned simplex, so that all the simplices around it are on this rank."""
    return used_points(mesh.submesh.simplices[: mesh.submesh.owned_count], len(mesh.submesh.points))


def _pinched_edges(mesh: Mesh, sides: IntArray) -> IntArray:
    """Shape (edges, 2): the local vertices of the edges to be halved next. Collective."""
    submesh = mesh.submesh
    d = mesh.dimension
    broken = broken_along(submesh, sides)
    is_on_owned = _is_on_owned(mesh)
    if d == 3:
        # Two facets of the boundary meet in each of its edges, and more only where it touches itself.
        surface = np.union1d(sides, np.flatnonzero(broken.neighbours < 0))
        edges = submesh.side_vertices(surface)[:, EDGE_VERTICES[2]].reshape(-1, 2)
        numbers, first = number_rows(broken.side_vertices(surface)[:, EDGE_VERTICES[2]].reshape(-1, 2))
        is_opening = np.bincount(numbers, np.isin(surface, sides).repeat(3), len(first)) > 0
        pinched = edges[first[is_opening & (np.bincount(numbers, minlength=len(first)) > 2)]]
        pinched = pinched[is_on_owned[pinched].all(axis=1)]
        if anywhere(mesh.comm, len(pinched)):
            return pinched
    joined = sides[(sides // (d + 1) < submesh.owned_count) & (broken.neighbours.ravel()[sides] >= 0)]
    vertices = submesh.side_vertices(joined)
    if d == 2:
        return vertices
    # Halving the longest edge of a triangle gives it an inner edge, which is pinched in its turn.
    edges = vertices[:, EDGE_VERTICES[2]]
    lengths = np.linalg.norm(submesh.points[edges[:, :, 0]] - submesh.points[edges[:, :, 1]], axis=2)
    return edges[np.arange(len(edges)), lengths.argmax(axis=1)]
