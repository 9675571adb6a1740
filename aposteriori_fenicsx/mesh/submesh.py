"""The conforming simplicial mesh under the polytopes.

It is T_h of the paper's "Polytopal mesh with a virtual simplicial submesh" (Section 3.6.1). The reconstructed fluxes
(RT0) and potentials (P1 or P2) are finite element functions on it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ..kernels.compiled import njit_cached
from ..kernels.numbering import number_rows
from ..kernels.types import CornerTable, FloatArray, IntArray
from ..parallel.layout import Layout
from .sides import facets_of, facing_sides
from .vectors import cross, dot, minus, moved, point

# The vertices of a simplex's sides and edges, by dimension, in the order of Basix.
SIDE_VERTICES = {2: np.array([[1, 2], [0, 2], [0, 1]]), 3: np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])}
EDGE_VERTICES = {
    1: np.array([[0, 1]]),
    2: SIDE_VERTICES[2],
    3: np.array([[2, 3], [1, 3], [1, 2], [0, 3], [0, 2], [0, 1]]),
}


@dataclass(frozen=True, eq=False)
class Submesh:
    """This rank's simplices: the owned ones, then the ghosts.

    The vertices of each simplex increase, here and in the global numbering. So all simplices and all ranks agree on
    the direction of every edge and facet, and Basix's elements need no transformation of their degrees of freedom.

    A *facet* is an edge in 2D and a triangle in 3D. A *side* is a facet as one simplex sees it: side i lies opposite
    vertex i, and its flat index is `simplex * (d + 1) + i`. The layouts are collective on first use.

    Attributes:
        points: Shape (vertices, d).
        simplices: Shape (simplices, d + 1).
        layout: Each simplex's owner and global number.
    """

    points: FloatArray
    simplices: IntArray
    layout: Layout

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the mesh."""
        return self.layout.comm

    @property
    def dimension(self) -> int:
        """2 or 3."""
        return int(self.points.shape[1])

    @property
    def owned_count(self) -> int:
        """The number of owned simplices."""
        return self.layout.owned_count

    @cached_property
    def signed_volumes(self) -> FloatArray:
        """Each simplex's volume, with the sign of its Jacobian."""
        return signed_volumes(self.points, self.simplices)

    @cached_property
    def volumes(self) -> FloatArray:
        """Each simplex's volume."""
        return np.abs(self.signed_volumes)

    @cached_property
    def centroids(self) -> FloatArray:
        """Shape (simplices, d)."""
        return vertex_averages(self.points, self.simplices)

    @cached_property
    def neighbours(self) -> CornerTable:
        """Shape (simplices, d + 1): the flat index of the side that faces each side, or -1."""
        return facing_sides(self.simplices, len(self.points), self.corner_table())

    @cached_property
    def facet_sides(self) -> IntArray:
        """Shape (facets, 2): the flat indices of each facet's sides; the second is -1 where this rank has one."""
        facing = self.neighbours.ravel()
        first = np.flatnonzero((facing < 0) | (facing > np.arange(len(facing))))
        return np.stack([first, facing[first]], axis=1)

    @cached_property
    def facets(self) -> IntArray:
        """Shape (simplices, d + 1): the facet of each side, numbered in the order of their first sides."""
        return facets_of(self.neighbours)

    @cached_property
    def edges(self) -> IntArray:
        """Shape (simplices, 3 or 6): the numbers of each simplex's edges."""
        if self.dimension == 2:
            return self.facets
        return number_rows(self.simplices.take(EDGE_VERTICES[3][:, ::-1], axis=1).reshape(-1, 2))[0].reshape(-1, 6)

    @cached_property
    def vertex_layout(self) -> Layout:
        """Each vertex's owner and global number. Collective on first use."""
        return self.layout.derive(self.simplices, len(self.points))

    def corner_table(self) -> CornerTable:
        """An empty array of shape (simplices, d + 1), wide enough for the flat index of any side."""
        return np.empty(self.simplices.shape, np.int32 if 4 * len(self.simplices) < 2**31 else np.int64)

    def side_vertices(self, sides: IntArray) -> IntArray:
        """Shape (sides, d): the vertices of the sides with these flat indices."""
        simplices, local = np.divmod(sides, self.dimension + 1)
        return self.simplices[simplices[:, None], SIDE_VERTICES[self.dimension][local]]

    def side_normals(self, sides: IntArray) -> FloatArray:
        """Shape (sides, d): the outward normals of these sides, each as long as its side's area."""
        simplices, local = np.divmod(sides, self.dimension + 1)
        vertices = self.side_vertices(sides)
        origin = self.points[vertices[:, 0]]
        first = self.points[vertices[:, 1]] - origin
        if self.dimension == 2:
            normals = first[:, ::-1] * [1.0, -1.0]
        else:
            normals = np.cross(first, self.points[vertices[:, 2]] - origin) / 2
        return normals * (np.sign(self.signed_volumes[simplices]) * (1 - 2 * (local % 2)))[:, None]


def vertex_averages(points: FloatArray, vertices: IntArray) -> FloatArray:
    """The mean of the points in each row of `vertices`."""
    averages = np.empty((len(vertices), points.shape[1]))
    _average(np.ascontiguousarray(points), np.ascontiguousarray(vertices), averages)
    return averages


def signed_volumes(points: FloatArray, simplices: IntArray) -> FloatArray:
    """The volume of each simplex, positive where it is counter-clockwise or right-handed."""
    volumes = np.empty(len(simplices))
    _measure(np.ascontiguousarray(points), np.ascontiguousarray(simplices), volumes)
    return volumes


@njit_cached
def _average(points: FloatArray, vertices: IntArray, averages: FloatArray) -> None:
    """The loop of `vertex_averages`, which fills `averages`."""
    for row in range(len(vertices)):
        total = point(points, vertices[row, 0])
        for j in range(1, vertices.shape[1]):
            total = moved(total, 1.0, point(points, vertices[row, j]))
        for k in range(points.shape[1]):
            averages[row, k] = total[k] / vertices.shape[1]


@njit_cached
def _measure(points: FloatArray, simplices: IntArray, volumes: FloatArray) -> None:
    """The loop of `signed_volumes`, which fills `volumes`."""
    for s in range(len(simplices)):
        base = point(points, simplices[s, 0])
        a, b = minus(point(points, simplices[s, 1]), base), minus(point(points, simplices[s, 2]), base)
        if points.shape[1] == 2:
            volumes[s] = cross(a, b)[2] / 2
        else:
            volumes[s] = dot(a, cross(b, minus(point(points, simplices[s, 3]), base))) / 6
