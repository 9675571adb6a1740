"""The reconstructions as a finite element code makes them: assembled in DOLFINx on the whole submesh.

This path shares the forms with the condensed matrices, and nothing else, so each checks the other.
"""

from typing import Any

import numpy as np
import scipy.sparse
import ufl
from scipy.sparse.linalg import splu

from ..arrays.ragged import sum_by
from ..arrays.types import FloatArray
from ..elements import forms
from ..elements.assembled import Assembly, dolfinx, fem
from ..problems.data import Data
from ..problems.moments import quadratic_nodes
from ..schemes.solution import Solution
from .flux import shared_among_sides


def lift_in_dolfinx(assembly: Assembly, solution: Solution) -> tuple[Any, Any]:
    """The RT0 flux and the P0 pressure that solve all the local Neumann problems. Collective.

    With the fluxes through the polytopes' boundaries fixed, the mixed matrix falls apart into one block a cell.
    """
    mesh, owned = solution.mesh, solution.mesh.submesh.layout.owned
    outflows, divergences = shared_among_sides(mesh, solution.face_flux)
    flux = assembly.flux(outflows)
    space, constants = flux.function_space, assembly.constants
    mass = assembly.matrix(forms.flux_mass(assembly.medium, ufl.TrialFunction(space), ufl.TestFunction(space)))
    divergence = assembly.matrix(forms.divergence(ufl.TrialFunction(space), ufl.TestFunction(constants)))

    # A cell's divergences add up to its outflow, so one is implied, and its pressure fixes the cell's constant.
    inner = np.unique(assembly.dofs(space)[mesh.faces.side_slots[owned] < 0])
    free = np.setdiff1d(owned, mesh.simplex_offsets)
    pressure, known = np.zeros(len(owned)), flux.x.array
    if len(inner):
        mass, divergence = mass[inner][:, : len(known)], divergence[assembly.dofs(constants)[free, 0]][:, : len(known)]
        right = np.concatenate([-(mass @ known), divergence @ known - divergences[free]])
        known[inner], pressure[free] = _solve_saddle_point(mass[:, inner], -divergence[:, inner], right)
    means = mesh.cell_sums(pressure * mesh.submesh.volumes[owned]) / mesh.volumes
    pressure += (solution.pressure - means)[mesh.simplex_cells[owned]]
    return flux, assembly.function(constants.ufl_element(), pressure)


def _solve_saddle_point(a: Any, b: Any, right: FloatArray) -> list[FloatArray]:
    """Scaled to unit blocks, since K may be anything from 1e-20 to 1e10, and refined once."""
    first = 1 / np.sqrt(a.diagonal())
    scales = np.concatenate([first, 1 / np.sqrt(b.power(2) @ first**2)])
    scaling = scipy.sparse.diags_array(scales)
    matrix = (scaling @ scipy.sparse.block_array([[a, b.T], [b, None]]) @ scaling).tocsc()
    factors = splu(matrix)
    x = factors.solve(scales * right)
    x += factors.solve(scales * right - matrix @ x)
    return np.split(scales * x, [len(first)])


def average_in_dolfinx(assembly: Assembly, data: Data, flux: Any, pressure: Any) -> Any:
    """The P2 potential: post-process on each simplex, average at the nodes, and set g on the boundary. Collective."""
    submesh, medium, d = assembly.submesh, assembly.medium, assembly.submesh.dimension
    owned, permeability = submesh.layout.owned, data.permeability
    centroid = assembly.function(forms.broken_element(d, 0, (d,)), submesh.centroids[owned])
    inverse = assembly.function(forms.broken_element(d, 0, (d, d)), permeability.mean_inverse[permeability.rows[owned]])
    arm = ufl.SpatialCoordinate(assembly.mesh) - centroid
    # Minus K times the gradient of this is the flux, which is its value at the centroid plus (div/d) times the arm.
    shape = ufl.dot(inverse * (ufl.div(flux) / (2 * d) * arm - flux), arm)
    means = assembly.by_simplex(forms.mass(shape, ufl.TestFunction(assembly.constants))) / submesh.volumes[owned]
    expression = fem.Expression(shape, np.ascontiguousarray(quadratic_nodes(d)[:, 1:]))
    values = expression.eval(assembly.mesh, assembly.cells.astype(np.int32)).reshape(
        len(owned), len(quadratic_nodes(d))
    )
    values += (pressure.x.array[assembly.dofs(assembly.constants)[:, 0]] - means)[:, None]

    broken = assembly.space(forms.broken_element(d, 2))
    stiffness = forms.stiffness(medium, ufl.TrialFunction(broken), ufl.TestFunction(broken))
    diagonal = fem.assemble_vector(fem.form(stiffness, form_compiler_options={"part": "diagonal"}))
    weights = diagonal.array[assembly.dofs(broken)]

    space = assembly.space(forms.potential_element(d, 2))
    dofs = assembly.dofs(space)

    def summed(terms: FloatArray) -> FloatArray:
        vector = fem.Function(space).x
        vector.array[:] = sum_by(dofs.ravel(), terms.ravel(), len(vector.array))
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        vector.scatter_forward()
        return vector.array[dofs]

    given = [data.pressure.at_vertices[submesh.simplices[owned]], data.pressure.at_edges[submesh.edges[owned]]]
    on_boundary = np.concatenate(given, axis=1)
    averaged = np.where(np.isnan(on_boundary), summed(weights * values) / summed(weights), on_boundary)
    return assembly.function(space.ufl_element(), averaged)


def mismatch_in_dolfinx(assembly: Assembly, flux: Any, potential: Any) -> FloatArray:
    """‖u + K∇ζ‖² on each owned simplex. Collective."""
    form = forms.mismatch(assembly.medium, flux, potential, ufl.TestFunction(assembly.constants))
    return np.abs(assembly.by_simplex(form))
