"""The sides that a test is applied to, with what is known of the input's faces that they are part of."""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from ...kernels.numbering import number_rows
from ...kernels.ragged import sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...mesh.inner_surfaces import is_opened, surfaces_of
from ...mesh.mesh import Mesh
from ...parallel.exchange import Route, rank_offsets
from ...parallel.gathering import allgather_rows

# Unit normals whose mean is shorter than 1 by more than this differ by more than rounding: by about 1e-5.
_BENT = 1e-11


@dataclass(frozen=True, eq=False)
class Surface:
    """Some of this rank's owned sides on the boundary.

    Attributes:
        comm: The ranks.
        bounds: Of the whole mesh.
        simplices: The local simplex of each side.
        vertex_ids: Shape (sides, d).
        corners: Shape (sides, d vertices, d coordinates).
        normals: Shape (sides, d): outward, of length 1.
        origins: The face of the input that each side is part of. Neither cutting nor refining changes that face.
        anchors: Shape (sides, d): its centroid.
        is_input_corner: Shape (sides, d): whether each vertex is a corner of that face.
        is_bent: Shape (sides, d): whether the boundary is not plane around each vertex.
        is_opened: Whether each side is on the boundary only because the mesh was opened along inner faces.
    """

    comm: MPI.Comm
    bounds: FloatArray
    simplices: IntArray
    vertex_ids: IntArray
    corners: FloatArray
    normals: FloatArray
    origins: IntArray
    anchors: FloatArray
    is_input_corner: BoolArray
    is_bent: BoolArray
    is_opened: BoolArray

    def take(self, rows: IntArray) -> "Surface":
        """The given sides."""
        arrays = {name: values[rows] for name, values in vars(self).items() if name not in ("comm", "bounds")}
        return replace(self, **arrays)

    def largest_at_corners(self, values: FloatArray | BoolArray) -> FloatArray:
        """For each side, the largest of `values`, of shape (sides, d), at its input face's corners. Collective."""
        own = np.where(self.is_input_corner, values, -np.inf).max(axis=1)
        route = Route(self.comm, self.origins % self.comm.size)
        faces, first = number_rows(route.send(self.origins)[:, None])
        largest = np.full(len(first), -np.inf)
        np.maximum.at(largest, faces, route.send(own))
        return route.reply(largest[faces])

    def at_all_corners(self, flags: BoolArray) -> BoolArray:
        """For each side, whether these flags are set at all its input face's corners. Collective."""
        return self.largest_at_corners(~flags) == 0


def boundary_sides(mesh: Mesh) -> IntArray:
    """The flat indices of the local sides on the boundary of the domain. Those of owned simplices come first."""
    faces = mesh.faces
    sides = np.flatnonzero((mesh.submesh.neighbours < 0) & (faces.side_slots >= 0))
    return sides[faces.on_boundary[faces.of_sides(sides)]]


def owned_surface(mesh: Mesh) -> Surface:
    """The owned ones among the `boundary_sides`. Collective."""
    sides = boundary_sides(mesh)
    submesh = mesh.submesh
    d = mesh.dimension
    count = len(mesh.submesh.points)
    labels = mesh.fragment.labels.take(mesh.faces.label_rows[mesh.faces.of_sides(sides)])
    vertices = submesh.side_vertices(sides)
    normals = submesh.side_normals(sides)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)

    # At least d faces of the input meet in a corner, and fewer in a vertex that was added on a face or an edge.
    opened = is_opened(mesh)[sides]
    outer = np.flatnonzero(~opened)
    places = vertices[outer].ravel()
    face_counts, is_bent = _around(places, labels.origins[outer].repeat(d), normals[outer].repeat(d, axis=0), count)

    # Where an opening meets the boundary, the copies of a vertex are one vertex of the input, and may be on any ranks.
    if any(surface.is_open for surface in surfaces_of(mesh)):
        is_owned = sides // (d + 1) < submesh.owned_count
        rows, corners = np.nonzero(np.isin(vertices, vertices[opened]) & (is_owned & ~opened)[:, None])
        seam = vertices[rows, corners]
        points, places = np.unique(allgather_rows(mesh.comm, submesh.points[seam]), axis=0, return_inverse=True)
        origins, directions = (allgather_rows(mesh.comm, values[rows]) for values in (labels.origins, normals))
        own = places[rank_offsets(mesh.comm, len(seam))[mesh.comm.rank] :][: len(seam)]
        face_counts[seam], is_bent[seam] = (values[own] for values in _around(places, origins, directions, len(points)))
    surface = Surface(
        comm=mesh.comm,
        bounds=mesh.bounds,
        simplices=sides // (d + 1),
        vertex_ids=mesh.fragment.vertex_ids[vertices],
        corners=submesh.points[vertices],
        normals=normals,
        origins=labels.origins,
        anchors=labels.anchors,
        is_input_corner=face_counts[vertices] >= d,
        is_bent=is_bent[vertices],
        is_opened=opened,
    )
    return surface.take(np.flatnonzero(surface.simplices < submesh.owned_count))


def _around(vertices: IntArray, origins: IntArray, normals: FloatArray, count: int) -> tuple[IntArray, BoolArray]:
    """For each vertex: how many input faces meet in it, and whether they are bent. There is a row for each corner."""
    first = number_rows(np.column_stack([vertices, origins]))[1]
    lengths = np.linalg.norm(sum_by(vertices, normals, count), axis=1)
    is_bent = lengths < (1 - _BENT) * np.bincount(vertices, minlength=count)
    return np.bincount(vertices[first], minlength=count), is_bent
