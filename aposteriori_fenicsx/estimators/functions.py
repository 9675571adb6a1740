"""A bound's estimators and reconstructions as DOLFINx `Function`s."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401 (MPI must be up before DOLFINx loads)

# isort: split
from dolfinx import fem
from numpy.typing import NDArray

from ..arrays.types import FloatArray, IntArray
from ..elements import forms
from ..elements.assembled import Assembly
from ..errors import InputError
from ..mesh.from_dolfinx import global_indices, source_cells
from ..mesh.mesh import Mesh
from ..parallel.blocks import Blocks
from ..parallel.exchange import fetch
from ..problems.moments import hat_gradients, quadratic_basis
from ..reconstruction.flux import affine_form
from ..reconstruction.operators import operators_of
from .bound import Bound
from .nonconformity import Reconstructions


@dataclass(frozen=True, eq=False)
class Functions:
    """DOLFINx `Function`s on one mesh, ghosts included.

    Attributes:
        mesh: That mesh.
        flux: u_h, whose error is bounded, in RT0.
        potential: The continuous P2 pressure of the method `sharp`; None with a nonlinear law.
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


def to_dolfinx(bound: Bound, domain: Any = None) -> Functions:
    """The results on the DOLFINx mesh that `from_dolfinx` was given, or by default on a new one. Collective.

    The new one is the submesh of the polytopes, which every mesh has.
    """
    mesh, fine = bound.solution.mesh, bound.solution.on_simplices or bound.solution
    submesh, d = mesh.submesh, mesh.dimension
    if domain is None:
        domain = Assembly(submesh, fine.data.permeability).mesh
        simplices = np.asarray(domain.topology.original_cell_index, np.int64)
    else:
        simplices = _simplex_numbers(mesh, domain)

    def by_cell(values: NDArray[Any]) -> FloatArray:
        return fetch(mesh.comm, values[: submesh.owned_count], simplices)

    constants = fem.functionspace(domain, forms.broken_element(d, 0))

    def constant(name: str, values: FloatArray) -> Any:
        function = fem.Function(constants, name=name, dtype=np.float64)
        function.x.array[constants.dofmap.list[:, 0]] = by_cell(values)
        return function

    def of_polytopes(name: str, vector: Any) -> Any:
        return constant(name, vector.array_r[mesh.simplex_cells[: submesh.owned_count]])

    made = Reconstructions(operators_of(fine), fine)
    means, growth = map(by_cell, affine_form(submesh, made.flux.outflows))
    centroids, potential = by_cell(submesh.centroids), None
    if fine.data.law is None:
        nodal, gradients = by_cell(made.potential[made.space.unknowns]), by_cell(hat_gradients(submesh, slice(None)))
        space = fem.functionspace(domain, forms.potential_element(d, 2))
        potential = _interpolated("potential", space, centroids, partial(_quadratic, nodal, gradients))

    def flux(arms: FloatArray) -> FloatArray:
        return means.T[:, :, None] + growth[:, None] * arms

    estimates = {method: of_polytopes(method, vector) for method, vector in bound.estimate_cells.items()}
    return Functions(
        mesh=domain,
        flux=_interpolated("flux", fem.functionspace(domain, forms.flux_element(d)), centroids, flux),
        potential=potential,
        pressure=constant("pressure", made.flux.pressure),
        estimator=estimates[bound.method],
        estimates=estimates,
        components={cause: of_polytopes(cause, vector) for cause, vector in bound.component_cells.items()},
        error=None if bound.error_cells is None else of_polytopes("error", bound.error_cells),
    )


def _simplex_numbers(mesh: Mesh, domain: Any) -> IntArray:
    """The global number of the simplex that each local cell of the DOLFINx mesh is."""
    sources, owned = source_cells(mesh, domain)[0], mesh.submesh.layout.owned
    cells = domain.topology.index_map(mesh.dimension)
    if cells.size_global != mesh.simplex_count:
        raise InputError("the mesh is finer than this DOLFINx mesh; leave that out to get functions on the submesh")
    numbers = Blocks(mesh.comm, sources[owned]).rows(mesh.submesh.layout.numbers[owned])
    return fetch(mesh.comm, numbers, global_indices(cells, np.arange(cells.size_local + cells.num_ghosts)))


def _quadratic(nodal: FloatArray, gradients: FloatArray, arms: FloatArray) -> FloatArray:
    """A `field` of `_interpolated`, from each cell's nodal values and the gradients of its hat functions."""
    basis = quadratic_basis(1 / gradients.shape[1] + np.einsum("nik,knp->inp", gradients, arms))
    return (nodal[:, :1] + np.einsum("ni,inp->np", nodal - nodal[:, :1], basis))[None]


def _interpolated(name: str, space: Any, centroids: FloatArray, field: Callable[[FloatArray], FloatArray]) -> Any:
    """`field` takes points less their cells' centroids, of shape (d, cells, points), to (components, cells, points)."""
    function, (count, d) = fem.Function(space, name=name, dtype=np.float64), centroids.shape
    each = len(space.element.interpolation_points)

    def values(x: FloatArray) -> FloatArray:
        found = field(x[:d].reshape(d, count, each) - centroids.T[:, :, None])
        return np.ascontiguousarray(found.reshape(len(found), count * each))

    function.interpolate(values, np.arange(count, dtype=np.int32))
    function.x.scatter_forward()
    return function
