"""Finite element spaces on the submesh, and their functions as arrays with a row for each owned simplex."""

from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401 (MPI must be up before DOLFINx loads)

# isort: split
import ufl
from dolfinx import fem

from ..elements import forms
from ..kernels.types import FloatArray, IntArray
from ..problems.permeability import Permeability


class Spaces:
    """The spaces on a DOLFINx mesh of `mesh/to_dolfinx.py` (the paper's Section 3.5).

    Attributes:
        domain: That mesh.
        d: Its dimension.
        cells: The DOLFINx cell of each owned simplex.
        constants: P0.
        fluxes: RT0.
        medium: K and K⁻¹.
        unit_outflows: Shape (simplices, d + 1): the flow out through each side when its RT0 coefficient is 1.
    """

    def __init__(self, domain: Any, permeability: Permeability) -> None:
        self.domain = domain
        self.d = d = domain.topology.dim
        self.cells = np.argsort(domain.topology.original_cell_index)
        self.constants = self.space(forms.broken_element(d, 0))
        self.fluxes = self.space(forms.flux_element(d))
        nodal = permeability.nodal[permeability.rows[: len(self.cells)]]
        coefficient = self.function(self.space(forms.medium_element(d, permeability.degree)), nodal)
        self.medium = forms.Medium(coefficient, d, permeability.degree)
        self.unit_outflows = self._unit_outflows()

    def space(self, element: Any) -> Any:
        """The function space of an element."""
        return fem.functionspace(self.domain, element)

    def dofs(self, space: Any) -> IntArray:
        """Shape (simplices, degrees of freedom of one): their local indices."""
        return space.dofmap.list[self.cells]

    def function(self, space: Any, values: FloatArray) -> Any:
        """The function with these degrees of freedom on each simplex."""
        function = fem.Function(space)
        dofs = self.dofs(space)
        block = space.dofmap.bs
        function.x.array.reshape(-1, block)[dofs] = values.reshape(*dofs.shape, block)
        return function

    def values(self, function: Any) -> FloatArray:
        """The inverse of `function`, for scalar degrees of freedom."""
        return function.x.array[self.dofs(function.function_space)]

    def flux(self, outflows: FloatArray) -> Any:
        """The RT0 field with these flows out of each simplex: Definition "Flux reconstruction", Section 4.8."""
        return self.function(self.fluxes, outflows / self.unit_outflows)

    def by_simplex(self, form: Any) -> FloatArray:
        """Assemble a linear form on P0, which gives an integral over each simplex."""
        return fem.assemble_vector(fem.form(form)).array[self.dofs(self.constants)[:, 0]]

    def _unit_outflows(self) -> FloatArray:
        """They are the entries (div v, 1) of the divergence matrix, whatever signs and scales Basix has chosen."""
        form = forms.divergence(ufl.TrialFunction(self.fluxes), ufl.TestFunction(self.constants))
        matrix = fem.assemble_matrix(fem.form(form))
        places = matrix.indptr[self.dofs(self.constants)] + np.argsort(np.argsort(self.dofs(self.fluxes)))
        return matrix.data[places]
