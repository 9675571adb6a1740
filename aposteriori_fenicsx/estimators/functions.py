"""A bound's estimators and reconstructions as DOLFINx `Function`s: u_h in RT0, ζ in P2, and the estimators in P0."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401 (MPI must be up before DOLFINx loads)

# isort: split
from dolfinx import fem
from numpy.typing import NDArray

from ..elements import forms
from ..errors import InputError
from ..kernels.numbering import number_rows
from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray, IntArray
from ..mesh.from_dolfinx import global_indices, source_cells
from ..mesh.mesh import Mesh
from ..mesh.stack import refuse_stack
from ..mesh.submesh import SIDE_VERTICES, Submesh
from ..mesh.to_dolfinx import whole_domain
from ..parallel.exchange import fetch
from ..parallel.global_order import GlobalOrder
from ..problems.moments import hat_gradients, quadratic_basis, quadratic_nodes
from ..reconstruction.flux import affine_form
from ..reconstruction.operators import operators_of
from .bound import Bound
from .field_estimation import FieldSolution
from .nonconformity import Reconstructions


@dataclass(frozen=True, eq=False)
class Functions:
    """DOLFINx `Function`s on one mesh, ghosts included.

    Attributes:
        mesh: That mesh.
        flux: u_h, whose error is bounded, in RT0. Of a flux that is any field, and on quadrilaterals and hexahedra,
            its mean in each polytope.
        potential: The continuous P2 pressure of the method `sharp`; None with a nonlinear law, a barrier at which it
            jumps, or a flux that is such a mean.
        pressure: The piecewise constant pressure that goes with u_h.
        estimator: `Bound.cells`, piecewise constant. Each simplex has the value of its whole polytope.
        estimates: Method → its values, likewise.
        components: Cause → its values, likewise.
        error: The true error, likewise, if it is known.
    """

    mesh: Any
    flux: Any
    potential: Any | None
    pressure: Any
    estimator: Any
    estimates: dict[str, Any]
    components: dict[str, Any]
    error: Any | None


@dataclass(frozen=True, eq=False)
class _Fields:
    """By simplex of `submesh`: the flows out through its sides, its pressure, and the potential at its P2 nodes."""

    submesh: Submesh
    outflows: FloatArray
    pressure: FloatArray
    nodal: FloatArray | None


def to_dolfinx(bound: Bound, domain: Any = None) -> Functions:
    """The results on the DOLFINx mesh that `from_dolfinx` was given, or by default on a new one. Collective.

    The new one is the submesh of the polytopes, which every mesh has. Where a boundary condition has cut a cell of the
    given one, the flux keeps its flow through each facet, the potential its nodal values, and the pressure its mean.
    """
    mesh = bound.solution.mesh
    refuse_stack(mesh, "to_dolfinx")
    has_simplices = domain is None or source_cells(mesh, domain)[1].shape[1] == mesh.dimension + 1
    if isinstance(bound.solution, FieldSolution) or not has_simplices:
        return _piecewise_constant(bound, domain)
    fine = bound.solution.on_simplices or bound.solution
    submesh = mesh.submesh
    d = mesh.dimension
    reconstructions = Reconstructions(operators_of(fine), fine)
    elevations = (submesh.points @ fine.data.gravity)[submesh.simplices]
    nodal = None
    if fine.data.law is None and fine.data.potential_submesh is submesh:
        nodal = reconstructions.potential[reconstructions.space.unknowns] + elevations @ quadratic_nodes(d).T
    pressure = reconstructions.flux.pressure + elevations.mean(axis=1)
    fields = _Fields(submesh, reconstructions.flux.outflows, pressure, nodal)
    if domain is None:
        domain = whole_domain(submesh)
        simplices = np.asarray(domain.topology.original_cell_index, np.int64)
    else:
        sources, corners = source_cells(mesh, domain)
        simplices = _simplex_numbers(mesh, domain, sources)
        if mesh.simplex_count > domain.topology.index_map(d).size_global:
            fields = _joined(fields, sources, corners)

    def by_cell(values: NDArray[Any]) -> FloatArray:
        return fetch(mesh.comm, values[: submesh.owned_count], simplices)

    constants = fem.functionspace(domain, forms.broken_element(d, 0))

    def constant(name: str, values: FloatArray) -> Any:
        function = fem.Function(constants, name=name, dtype=np.float64)
        function.x.array[constants.dofmap.list[:, 0]] = by_cell(values)
        return function

    def of_polytopes(name: str, vector: Any) -> Any:
        return constant(name, vector.array_r[mesh.simplex_cells[: submesh.owned_count]])

    means, slopes = map(by_cell, affine_form(fields.submesh, fields.outflows))
    centroids = by_cell(fields.submesh.centroids)
    potential = None
    if fields.nodal is not None:
        nodal = by_cell(fields.nodal)
        gradients = by_cell(hat_gradients(fields.submesh, slice(None)))
        space = fem.functionspace(domain, forms.potential_element(d, 2))
        potential = _interpolated("potential", space, centroids, partial(_quadratic, nodal, gradients))

    def flux(arms: FloatArray) -> FloatArray:
        return means.T[:, :, None] + slopes[:, None] * arms

    estimates = {method: of_polytopes(method, vector) for method, vector in bound.estimate_cells.items()}
    return Functions(
        mesh=domain,
        flux=_interpolated("flux", fem.functionspace(domain, forms.flux_element(d)), centroids, flux),
        potential=potential,
        pressure=constant("pressure", fields.pressure),
        estimator=estimates[bound.method],
        estimates=estimates,
        components={cause: of_polytopes(cause, vector) for cause, vector in bound.component_cells.items()},
        error=None if bound.error_cells is None else of_polytopes("error", bound.error_cells),
    )


def _piecewise_constant(bound: Bound, domain: Any) -> Functions:
    """`to_dolfinx` with a value for each polytope, of the flux and the pressure too."""
    mesh = bound.solution.mesh
    if domain is None:
        domain = whole_domain(mesh.submesh)
        simplices = np.asarray(domain.topology.original_cell_index, np.int64)
    else:
        simplices = _simplex_numbers(mesh, domain, source_cells(mesh, domain)[0])
    cells = mesh.simplex_cells[: mesh.submesh.owned_count]

    def function(name: str, values: FloatArray) -> Any:
        space = fem.functionspace(domain, ("DG", 0, values.shape[1:]) if values.ndim > 1 else ("DG", 0))
        result = fem.Function(space, name=name, dtype=np.float64)
        rows = result.x.array.reshape(-1, *values.shape[1:])
        rows[space.dofmap.list[:, 0]] = fetch(mesh.comm, values[cells], simplices)
        return result

    estimates = {method: function(method, vector.array_r) for method, vector in bound.estimate_cells.items()}
    return Functions(
        mesh=domain,
        flux=function("flux", bound.velocity),
        potential=None,
        pressure=function("pressure", bound.solution.pressure),
        estimator=estimates[bound.method],
        estimates=estimates,
        components={cause: function(cause, vector.array_r) for cause, vector in bound.component_cells.items()},
        error=None if bound.error_cells is None else function("error", bound.error_cells.array_r),
    )


def _simplex_numbers(mesh: Mesh, domain: Any, sources: IntArray) -> IntArray:
    """For each local cell of the DOLFINx mesh, the global number of the simplex that it is, or of one of its pieces."""
    owned = mesh.submesh.layout.owned
    cells = domain.topology.index_map(mesh.dimension)
    # Boundary conditions may cut a DOLFINx cell, but its pieces then stay in one polytope.
    pieces = len(number_rows(np.column_stack([sources, mesh.simplex_cells])[owned])[1])
    if mesh.comm.allreduce(pieces) != cells.size_global:
        raise InputError("the mesh is finer than this DOLFINx mesh; leave that out to get functions on the submesh")
    numbers = GlobalOrder(mesh.comm, sources[owned]).rows(mesh.submesh.layout.numbers[owned])
    return fetch(mesh.comm, numbers, global_indices(cells, np.arange(cells.size_local + cells.num_ghosts)))


def _joined(fields: _Fields, sources: IntArray, corners: FloatArray) -> _Fields:
    """With each owned simplex's row replaced by that of its whole DOLFINx cell, whose pieces are all on this rank."""
    submesh = fields.submesh
    count = fields.submesh.owned_count
    d = submesh.dimension
    corners = corners[:count]
    cells, first = number_rows(sources[:count, None])
    wholes = Submesh(corners.reshape(-1, d), np.arange(count * (d + 1)).reshape(-1, d + 1), submesh.layout)

    def barycentric(simplices: Submesh, points: FloatArray) -> FloatArray:
        arms = points - simplices.centroids[:count, None]
        return 1 / (d + 1) + np.einsum("nik,npk->npi", hat_gradients(simplices, slice(count)), arms)

    def summed(values: FloatArray) -> FloatArray:
        return sum_by(cells, values, len(first))[cells]

    # A side between two pieces counts for the same facet from both, so its flows cancel.
    vertices = submesh.simplices[:count]
    middles = submesh.points[vertices[:, SIDE_VERTICES[d]]].mean(axis=2)
    facets = barycentric(wholes, middles).argmin(axis=2)
    outflows = summed(np.einsum("ns,nsi->ni", fields.outflows[:count], np.eye(d + 1)[facets]))
    volumes = submesh.volumes[:count]
    pressure = summed(volumes * fields.pressure[:count]) / summed(volumes)
    if fields.nodal is None:
        return _Fields(wholes, outflows, pressure, None)

    # Each node takes its value from the piece that it lies deepest in.
    nodes = barycentric(submesh, quadratic_nodes(d) @ corners)
    values = np.einsum("ni,inp->np", fields.nodal[:count], quadratic_basis(nodes.transpose(2, 0, 1)))
    depths = nodes.min(axis=2)
    deepest = np.full((len(first), nodes.shape[1]), -np.inf)
    np.maximum.at(deepest, cells, depths)
    holds = 1.0 * (depths == deepest[cells])
    return _Fields(wholes, outflows, pressure, summed(holds * values) / summed(holds))


def _quadratic(nodal: FloatArray, gradients: FloatArray, arms: FloatArray) -> FloatArray:
    """A `field` of `_interpolated`, from each cell's nodal values and the gradients of its hat functions."""
    basis = quadratic_basis(1 / gradients.shape[1] + np.einsum("nik,knp->inp", gradients, arms))
    return (nodal[:, :1] + np.einsum("ni,inp->np", nodal - nodal[:, :1], basis))[None]


def _interpolated(name: str, space: Any, centroids: FloatArray, field: Callable[[FloatArray], FloatArray]) -> Any:
    """`field` takes points less their cells' centroids, of shape (d, cells, points), to (components, cells, points)."""
    function = fem.Function(space, name=name, dtype=np.float64)
    count, d = centroids.shape
    each = len(space.element.interpolation_points)

    def values(x: FloatArray) -> FloatArray:
        found = field(x[:d].reshape(d, count, each) - centroids.T[:, :, None])
        return np.ascontiguousarray(found.reshape(len(found), count * each))

    function.interpolate(values, np.arange(count, dtype=np.int32))
    function.x.scatter_forward()
    return function
