"""The distributed polytopal mesh.

This is the paper's "Polytopal mesh with a virtual simplicial submesh" (Section 3.6.1): `Mesh` is the partition T_H of
the domain into polytopes, which need be neither convex nor star-shaped, and `Mesh.submesh` is the conforming simplicial
mesh T_h that subdivides each. The paper never builds T_h. Here it is built, so that the element matrices and the
integrals of the data can be computed on any cell; the schemes have no unknown on it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..kernels.compiled import as_kernel_array, njit_cached
from ..kernels.numbering import distinct_in_rows
from ..kernels.ragged import Ragged, offsets_of, sum_by
from ..kernels.types import CornerTable, FloatArray, IntArray
from ..parallel.exchange import reduced, total
from ..parallel.gathering import allgather_rows
from ..parallel.layout import Layout
from .faces import Faces, find_faces
from .fragment import Fragment
from .submesh import Submesh, vertex_averages


class CellVertices(NamedTuple):
    """The submesh's vertices in each cell, which the paper calls V_K,h.

    Attributes:
        vertices: One row for each local cell.
        corners: Shape (simplices, d + 1): where each corner of each simplex is in `vertices.values`.
    """

    vertices: Ragged
    corners: CornerTable


@dataclass(frozen=True, eq=False)
class Stack:
    """What makes a 2D mesh a stack of layers; see `stack.py`.

    Attributes:
        plan: The mesh that each layer is a copy of.
        count: The number of layers.
        layers: The layer of each local simplex, from 0 at the top.
        plan_simplices: The plan's local simplex that each is a copy of.
    """

    plan: "Mesh"
    count: int
    layers: IntArray
    plan_simplices: IntArray


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """A mesh of polygons or polyhedra, shared among MPI ranks. `generate_mesh` and `read_mesh` make one.

    A rank's *local* cells are those that it *owns*, then a *ghost* copy of every other cell that shares a vertex with
    one of them. On one rank all cells are owned.

    Owned cells are in the order of their ids, and the simplices of a cell are contiguous. What needs other ranks
    (`faces`, `volume`, `bounds`) is collective on first use.

    Attributes:
        fragment: The local cells as arrays.
        submesh: Their simplices.
        layout: Each local cell's owner and global number.
        simplex_cells: Shape (local simplices,): the local cell of each.
        stack: The layers, if `stack_layers` has made the mesh; else None.
    """

    fragment: Fragment
    submesh: Submesh
    layout: Layout
    simplex_cells: IntArray
    stack: Stack | None = None

    def __repr__(self) -> str:
        return f"<Mesh of {self.cell_count} cells in {self.dimension}D>"

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the mesh."""
        return self.layout.comm

    @property
    def dimension(self) -> int:
        """2 or 3."""
        return self.submesh.dimension

    @property
    def cell_count(self) -> int:
        """The number of cells on all ranks together."""
        return self.layout.size

    @property
    def simplex_count(self) -> int:
        """The number of simplices on all ranks together."""
        return self.submesh.layout.size

    @property
    def owned_count(self) -> int:
        """The number of cells that this rank owns."""
        return self.layout.owned_count

    @property
    def local_count(self) -> int:
        """The number of cells on this rank, ghosts included."""
        return len(self.layout.numbers)

    @cached_property
    def simplex_offsets(self) -> IntArray:
        """The simplices of cell c are those from `simplex_offsets[c]` to `simplex_offsets[c + 1]`."""
        return offsets_of(np.bincount(self.simplex_cells, minlength=self.local_count))

    @cached_property
    def cell_ids(self) -> IntArray:
        """Each local cell's place in the order of the whole mesh."""
        return self.fragment.cell_ids[self.simplex_offsets[:-1]]

    @cached_property
    def faces(self) -> Faces:
        """The faces of the local cells. Collective on first use."""
        return find_faces(self.fragment, self.submesh, self.simplex_offsets)

    @cached_property
    def cell_vertices(self) -> CellVertices:
        """The submesh's vertices in each local cell."""
        corners = Ragged(self.submesh.simplices.ravel(), (self.dimension + 1) * self.simplex_offsets)
        places = self.submesh.corner_table()
        return CellVertices(distinct_in_rows(corners, len(self.submesh.points), places.ravel()), places)

    @cached_property
    def volumes(self) -> FloatArray:
        """Shape (local cells,): each cell's volume, or its area in 2D."""
        return self.cell_sums(self.submesh.volumes)

    @cached_property
    def centroids(self) -> FloatArray:
        """Shape (local cells, d): each cell's centre of mass, which may lie outside a non-convex cell."""
        return self.cell_means(vertex_averages(self.submesh.points, self.submesh.simplices))

    @cached_property
    def volume(self) -> float:
        """The volume of the whole mesh. Collective on first use."""
        return total(self.comm, self.volumes[: self.owned_count])

    @cached_property
    def bounds(self) -> FloatArray:
        """Shape (2, d): the lowest and the highest corner of the mesh's bounding box. Collective on first use."""
        extremes = [(-column.min(initial=np.inf), column.max(initial=-np.inf)) for column in self.submesh.points.T]
        return reduced(self.comm, np.transpose(extremes), MPI.MAX) * [[-1.0], [1.0]]

    def cell_sums(self, values: NDArray[Any]) -> FloatArray:
        """Sum rows given by simplex over each local cell. Ghosts whose rows are left off get zero."""
        return sum_by(self.simplex_cells[: len(values)], values, self.local_count)

    def cell_means(self, values: FloatArray) -> FloatArray:
        """The volume-weighted mean over each local cell of rows given by simplex."""
        rows = as_kernel_array(values).reshape(len(self.simplex_cells), math.prod(values.shape[1:]))
        means = _weighted_means(rows, self.submesh.volumes, self.simplex_offsets)
        return means.reshape(self.local_count, *values.shape[1:])

    def owned_fragment(self) -> Fragment:
        """The owned cells, without the ghosts."""
        return self.fragment.take(self.submesh.layout.owned).trimmed()

    def as_simplices(self) -> "Mesh":
        """The mesh in which each simplex of the submesh is a cell by itself."""
        layout = self.submesh.layout
        fragment = replace(self.fragment, cell_ids=layout.numbers)
        return Mesh(fragment, self.submesh, layout, np.arange(len(layout.numbers)), self.stack)

    def gather(self, values: NDArray[Any]) -> NDArray[Any]:
        """Rows given by owned (or local) cell, as one array in the mesh's order on every rank. Collective."""
        ids = allgather_rows(self.comm, self.cell_ids[: self.owned_count])
        return allgather_rows(self.comm, values[: self.owned_count])[np.argsort(ids)]


@njit_cached
def _weighted_means(rows: FloatArray, weights: FloatArray, offsets: IntArray) -> FloatArray:
    """The weighted mean of each cell's rows, of shape (cells, columns).

    Averaging the differences from one of the rows keeps equal rows exact, and large offsets harmless.
    """
    means = np.empty((len(offsets) - 1, rows.shape[1]))
    for cell in range(len(means)):
        start, end = offsets[cell], offsets[cell + 1]
        for k in range(rows.shape[1]):
            moment = 0.0
            weight = 0.0
            for s in range(start, end):
                moment += weights[s] * (rows[s, k] - rows[start, k])
                weight += weights[s]
            means[cell, k] = rows[start, k] + moment / weight
    return means
