"""The submesh as a DOLFINx mesh, on which the forms are assembled in the usual way."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401 (MPI must be up before DOLFINx loads)

# isort: split
import dolfinx
import ufl
from dolfinx import fem

from ..arrays.types import FloatArray, IntArray
from ..mesh.submesh import Submesh
from ..problems.permeability import Permeability
from . import forms


@dataclass(frozen=True, eq=False)
class Assembly:
    """A DOLFINx mesh whose cells on each rank are that rank's owned simplices, with their vertices in order.

    Arrays by simplex are in the order of the submesh. Collective throughout.
    """

    submesh: Submesh
    permeability: Permeability

    @cached_property
    def mesh(self) -> Any:
        """The DOLFINx mesh. It has no ghost cells."""
        submesh, vertices = self.submesh, self.submesh.vertex_layout

        def stay(comm: Any, parts: int, cell_types: Any, cells: Any) -> Any:
            ranks = np.full((submesh.owned_count, 1), submesh.comm.rank, np.int32)
            return dolfinx.graph.adjacencylist(ranks.ravel(), np.arange(len(ranks) + 1, dtype=np.int32))._cpp_object

        cells, points = vertices.numbers[submesh.simplices[: submesh.owned_count]], submesh.points[vertices.owned]
        element = forms.coordinate_element(submesh.dimension)
        return dolfinx.mesh.create_mesh(submesh.comm, cells, element, points, stay)

    @cached_property
    def cells(self) -> IntArray:
        """The DOLFINx cell of each owned simplex."""
        return np.argsort(self.mesh.topology.original_cell_index)

    @cached_property
    def medium(self) -> forms.Medium:
        """The permeability."""
        d, permeability = self.submesh.dimension, self.permeability
        nodal = permeability.nodal[permeability.rows[: self.submesh.owned_count]]
        return forms.Medium(self.function(forms.medium_element(d, permeability.degree), nodal), d, permeability.degree)

    @cached_property
    def constants(self) -> Any:
        """The space P0."""
        return self.space(forms.broken_element(self.submesh.dimension, 0))

    def space(self, element: Any) -> Any:
        """The function space of an element."""
        return fem.functionspace(self.mesh, element)

    def dofs(self, space: Any) -> IntArray:
        """Shape (owned simplices, degrees of freedom of one)."""
        return space.dofmap.list[self.cells].astype(np.int64)

    def function(self, element: Any, values: FloatArray) -> Any:
        """The function with these degrees of freedom on each owned simplex."""
        function = fem.Function(self.space(element))
        dofs, size = self.dofs(function.function_space), function.function_space.dofmap.bs
        function.x.array.reshape(-1, size)[dofs] = values.reshape(*dofs.shape, size)
        return function

    def matrix(self, form: Any) -> Any:
        """This rank's cells' contributions to a bilinear form, as a SciPy matrix on the local degrees of freedom."""
        return fem.assemble_matrix(fem.form(form)).to_scipy(ghosted=True).copy()

    def by_simplex(self, form: Any) -> FloatArray:
        """A linear form on P0, by owned simplex."""
        return fem.assemble_vector(fem.form(form)).array[self.dofs(self.constants)[:, 0]]

    def unit_outflows(self, space: Any) -> FloatArray:
        """Shape (owned simplices, d + 1): the flow out through each side when its RT0 coefficient is 1."""
        divergence = self.matrix(forms.divergence(ufl.TrialFunction(space), ufl.TestFunction(self.constants)))
        return _entries(divergence, self.dofs(self.constants), self.dofs(space))[:, 0]

    def flux(self, outflows: FloatArray) -> Any:
        """The RT0 function with these outflows."""
        element = forms.flux_element(self.submesh.dimension)
        return self.function(element, outflows[: self.submesh.owned_count] / self.unit_outflows(self.space(element)))


def _entries(matrix: Any, rows: IntArray, columns: IntArray) -> FloatArray:
    """Shape (n, r, c): the blocks of a SciPy matrix with the rows (n, r) and the columns (n, c)."""
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None])
    return np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape) if rows.size else np.zeros(rows.shape)
