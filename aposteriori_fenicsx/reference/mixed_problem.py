"""Darcy's problem by the lowest-order Raviart–Thomas mixed finite elements, RT0 for the flux and P0 for the pressure.

    (K⁻¹u, v) - (p, div v) = -<g, v·n>    for all v with v·n = 0 on the Neumann boundary
               -(div u, q) = -(f, q)      for all q

Here the Dirichlet condition p = g is natural, and the Neumann condition on u·n is essential.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI  # noqa: F401 (MPI must be up before DOLFINx loads)

# isort: split
import basix.ufl
import ufl
from dolfinx import fem

from ..elements import forms
from ..kernels.types import BoolArray, FloatArray
from ..mesh.mesh import Mesh
from ..mesh.to_dolfinx import whole_domain
from ..problems.cell_data import cell_data
from ..problems.data import Data
from ..schemes.solution import Solution
from .linear_algebra import Solver, assemble, times, vector
from .spaces import Spaces


class MixedFields(NamedTuple):
    """A flux in RT0 and a pressure in P0.

    Attributes:
        outflows: Shape (simplices, d + 1): the flow out through each side.
        pressure: Shape (simplices,).
        solved: Whether the solver reached rounding.
    """

    outflows: FloatArray
    pressure: FloatArray
    solved: bool


class MixedSystem:
    """The saddle point system, assembled and factored once for any number of loads.

    Args:
        spaces: On the whole submesh, or on the cut one.
        neumann: Shape (simplices, d + 1): the sides on the boundary whose flux is given.
        pinned: The simplices whose pressure is 0: one in each piece of the mesh that has no Dirichlet condition. The
            balance of such a simplex follows from those of the others.
        prefix: Of the solver's options.
        by_rank: Whether no two ranks share an unknown, so that each can solve its block alone.
    """

    def __init__(
        self, spaces: Spaces, neumann: BoolArray, pinned: BoolArray, *, prefix: str, by_rank: bool = False
    ) -> None:
        self.spaces = spaces
        self.neumann = neumann
        self.space = spaces.space(
            basix.ufl.mixed_element([spaces.fluxes.ufl_element(), spaces.constants.ufl_element()])
        )
        u, p = ufl.TrialFunctions(self.space)
        v, q = ufl.TestFunctions(self.space)
        self.matrix = assemble(forms.flux_mass(spaces.medium, u, v) - forms.divergence(v, p) - forms.divergence(u, q))

        self.size = self.space.dofmap.index_map.size_local
        self.flux_dofs = spaces.dofs(self.space)[:, :-1]
        self.pressure_dofs = spaces.dofs(self.space)[:, -1]
        fixed = np.zeros(self.size, bool)
        fixed[self.flux_dofs[neumann]] = True
        fixed[self.pressure_dofs[pinned]] = True
        self._block = self.matrix.getDiagonalBlock() if by_rank else self.matrix
        self.solver = Solver(self._block, fixed, prefix)
        self._solution = fem.Function(self.space).x

    def solve(self, outflows: FloatArray, sources: FloatArray, dirichlet: FloatArray | float = 0.0) -> MixedFields:
        """Solve for the Neumann sides' outflows, the simplices' integrals of f, and the Dirichlet sides' means of g."""
        unit_outflows = self.spaces.unit_outflows
        solution = self._solution
        solution.array[:] = 0.0
        solution.array[self.flux_dofs[self.neumann]] = (outflows / unit_outflows)[self.neumann]
        load = np.zeros(len(solution.array))
        load[self.flux_dofs] = -dirichlet * unit_outflows
        load[self.pressure_dofs] = -sources

        known = times(self._block, vector(self._block.comm, solution.array[: self.size]))
        rest, solved = self.solver.solve(load[: self.size] - known.array_r)
        solution.array[: self.size] += rest
        solution.scatter_forward()
        return MixedFields(solution.array[self.flux_dofs] * unit_outflows, solution.array[self.pressure_dofs], solved)


def solve_mixed(mesh: Mesh, data: Data) -> Solution:
    """The mixed solution on a mesh whose cells are simplices, such as `Mesh.as_simplices` gives.

    It is a "Locally conservative saddle-point discretization" (Assumption, Section 5.4).
    """
    faces = mesh.faces
    given = cell_data(mesh, data)
    sides = faces.of_cells.values.reshape(-1, mesh.dimension + 1)[: mesh.owned_count]
    is_anchor = given.pressure_is_fixed & ~given.is_dirichlet

    spaces = Spaces(whole_domain(mesh.submesh), data.permeability)
    system = MixedSystem(spaces, given.is_neumann[sides], is_anchor[sides].any(axis=1), prefix="reference_mixed_")
    fields = system.solve(given.neumann_flux[sides], given.source[: mesh.owned_count], given.dirichlet_pressure[sides])
    if not np.isfinite(mesh.comm.allreduce(fields.outflows.sum() + fields.pressure.sum())):
        raise system.solver.failure("broke down")

    face_flux = np.zeros(len(faces))
    face_flux[sides] = fields.outflows * faces.signs[: sides.size].reshape(sides.shape)
    pressure = mesh.layout.spread(fields.pressure) + given.reference_pressure + mesh.centroids @ data.gravity
    return Solution(
        mesh=mesh,
        data=data,
        scheme="mixed",
        face_flux=faces.layout.update(face_flux),
        pressure=pressure - data.floating.means(mesh, pressure),
        iterations=max(system.solver.iterations, 1),
        failed=not fields.solved,
        warnings=() if fields.solved else ("The linear solver stopped short of its tolerance.",),
    )
