"""Continuous potentials ζ that interpolate the Dirichlet data. Any of them gives a bound; a good one a sharp bound."""

from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401 (MPI must be up before DOLFINx loads)

# isort: split
import ufl
from dolfinx import fem, la

from ..elements import forms
from ..kernels.types import FloatArray
from ..mesh.submesh import Submesh
from ..mesh.to_dolfinx import whole_domain
from ..problems.data import Data
from ..problems.moments import quadratic_means, quadratic_nodes
from ..reconstruction.extension_integrals import ExtensionIntegrals
from .linear_algebra import Solver, assemble
from .spaces import Spaces


class Potentials:
    """The potentials of one problem, as DOLFINx functions on the whole submesh, which `spaces` has."""

    def __init__(self, submesh: Submesh, data: Data) -> None:
        self.submesh = submesh
        self.data = data
        self.simplices = submesh.simplices[: submesh.owned_count]
        self.spaces = Spaces(whole_domain(submesh), data.permeability)

    def postprocessed(self, flux: Any, pressure: FloatArray, degree: int) -> FloatArray:
        """Definition "Potential postprocessing", Section 4.9, with K as in the last remark of Section 5.8.

        On each simplex p̃ is the quadratic with -K∇p̃ = u_h and the mean p_h. Taylor's formula, averaged over x, gives

            p̃(y) = p_h + the mean of K⁻¹(u_h - (x - y) div u_h/(2d))·(x - y).

        Where K varies there is no such quadratic. Then degree 1 takes this formula as it is, and degree 2 takes it
        with the mean of K⁻¹.

        Returns:
            Shape (simplices, nodes): p̃ at the Lagrange nodes of this degree.
        """
        spaces = self.spaces
        d = self.spaces.d
        medium = spaces.medium if degree == 1 else self._mean_medium()
        y = fem.Function(spaces.space(forms.broken_element(d, 0, (d,))))
        arm = ufl.SpatialCoordinate(spaces.domain) - y
        form = forms.flux_mass(medium, flux - arm * ufl.div(flux) / (2 * d), arm * ufl.TestFunction(spaces.constants))

        corners = self.submesh.points[self.simplices]
        integrals = []
        for node in np.eye(d + 1) if degree == 1 else quadratic_nodes(d):
            y.x.array.reshape(-1, d)[spaces.dofs(y.function_space)[:, 0]] = node @ corners
            integrals.append(spaces.by_simplex(form))
        return (pressure + np.array(integrals) / self.submesh.volumes[: len(corners)]).T

    def averaged(self, flux: Any, pressure: FloatArray, degree: int) -> Any:
        """Definition "Potential reconstruction by averaging", Section 4.9, in P2; in P1, the "corrected" point values.

        The paper takes plain means of p̃ at the nodes. Here each simplex weighs with the diagonal of its stiffness
        matrix, which keeps the estimate sharp at high contrast and beside slivers.
        """
        spaces = self.spaces
        broken = spaces.space(forms.broken_element(spaces.d, degree))
        stiffness = forms.stiffness(spaces.medium, ufl.TrialFunction(broken), ufl.TestFunction(broken))
        diagonal = fem.assemble_vector(fem.form(stiffness, form_compiler_options={"part": "diagonal"}))
        weights = diagonal.array[spaces.dofs(broken)]

        space = spaces.space(forms.potential_element(spaces.d, degree))
        sums = self._summed(space, weights * self.postprocessed(flux, pressure, degree))
        return self._admissible(space, spaces.values(sums) / spaces.values(self._summed(space, weights)))

    def from_point_values(self, values: FloatArray) -> Any:
        """Definition "Potential reconstruction on polytopal meshes", Section 5.8: P1, from values by local vertex."""
        return self._admissible(self.spaces.space(forms.potential_element(self.spaces.d, 1)), values[self.simplices])

    def minimiser(self, flux: Any, start: Any, extension: ExtensionIntegrals) -> Any:
        """The ζ in P2 of least ‖u_h + K∇(ζ + w)‖, where w extends what its interpolant lacks of the Dirichlet data.

        It is the best that P2 can do in Corollary "Prager–Synge (in)equality", Section 4.5. With ζ = start + δ,

            (K∇δ, ∇φ) = -(u_h + K∇(start + w), ∇φ)    for all φ that vanish on the Dirichlet boundary.

        It is admissible however well that is solved.
        """
        spaces = self.spaces
        space = start.function_space
        phi = ufl.TestFunction(space)
        slopes = fem.assemble_vector(fem.form(forms.mismatch_slope(spaces.medium, flux, self.shifted(start), phi)))
        np.add.at(slopes.array, spaces.dofs(space)[extension.simplices], extension.potential_products)
        slopes.scatter_reverse(la.InsertMode.add)

        # In a piece of the domain with no Dirichlet boundary, one vertex fixes the constant.
        anchors = self.submesh.side_vertices(self.data.boundary.sides[self.data.floating.anchors])[:, 0]
        is_fixed = ~np.isnan(self._dirichlet_values())
        is_fixed[:, : spaces.d + 1] |= np.isin(self.simplices, anchors)
        size = space.dofmap.index_map.size_local
        fixed = spaces.function(space, is_fixed).x.array[:size] > 0

        stiffness = assemble(forms.stiffness(spaces.medium, ufl.TrialFunction(space), phi))
        step, _ = Solver(stiffness, fixed, "reference_potential_").solve(slopes.array[:size])
        potential = start.copy()
        potential.x.array[:size] -= step
        potential.x.scatter_forward()
        return potential

    def shifted(self, potential: Any) -> Any:
        """A broken quadratic with the same gradient, and zero at a vertex of each simplex.

        Its gradient keeps its digits where the pressure is large and varies little.
        """
        d = self.spaces.d
        nodal = self.spaces.values(potential)
        nodal = nodal - nodal[:, :1]
        if nodal.shape[1] == d + 1:
            nodal = nodal @ quadratic_nodes(d).T
        return self.spaces.function(self.spaces.space(forms.broken_element(d, 2)), nodal)

    def _dirichlet_values(self) -> FloatArray:
        """Shape (simplices, nodes of P2): g, and NaN off the Dirichlet boundary."""
        given = self.data.dirichlet
        edges = self.submesh.edges[: len(self.simplices)]
        return np.concatenate([given.at_vertices[self.simplices], given.at_edges[edges]], axis=1)

    def _admissible(self, space: Any, nodal: FloatArray) -> Any:
        dirichlet = self._dirichlet_values()[:, : nodal.shape[1]]
        potential = self.spaces.function(space, np.where(np.isnan(dirichlet), nodal, dirichlet))
        potential.x.scatter_forward()
        return potential

    def _summed(self, space: Any, nodal: FloatArray) -> Any:
        """The function whose value at each node is the sum of those of the simplices around it."""
        sums = fem.Function(space)
        np.add.at(sums.x.array, self.spaces.dofs(space), nodal)
        sums.x.scatter_reverse(la.InsertMode.add)
        sums.x.scatter_forward()
        return sums

    def _mean_medium(self) -> forms.Medium:
        spaces = self.spaces
        permeability = self.data.permeability
        if permeability.degree == 0:
            return spaces.medium
        nodal = permeability.nodal[permeability.rows[: len(self.simplices)]]
        means = np.einsum("n,snke->ske", quadratic_means(spaces.d), nodal)
        return forms.Medium(spaces.function(spaces.space(forms.medium_element(spaces.d, 0)), means), spaces.d, 0)
