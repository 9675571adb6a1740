"""UFL expressions as fields. A DOLFINx `Function` becomes its polynomial on each simplex."""

import itertools
import math
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401 (MPI must be up before DOLFINx loads)

# isort: split
import basix
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.pullback import IdentityPullback

from ..errors import InputError
from ..kernels.types import FloatArray, IntArray
from ..mesh.from_dolfinx import source_cells
from ..mesh.mesh import Mesh
from ..mesh.tensor_cells import is_affine, pulled_back, spanning_edges
from ..parallel.exchange import anywhere, fetch
from .formulas.expression import Expression, apply, constant, coordinate, summed, table
from .formulas.from_ufl import translate
from .formulas.ufl_check import mistranslated_at
from .quadrature import show_point
from .refusal import refuse_simplices

# Beyond this, sums of monomials lose too many digits.
_HIGHEST_DEGREE = {"triangle": 6, "tetrahedron": 6, "quadrilateral": 4, "hexahedron": 3}
# By dimension, of the polynomial that stands for the inverse of a multilinear map on each simplex.
_INVERSE_MAP_DEGREE = {2: 4, 3: 3}
# Newton's method for that inverse has large temporaries.
_SIMPLICES_AT_ONCE = 4096


def ufl_field(mesh: Mesh, field: Any, subject: str) -> NDArray[np.object_]:
    """An array of expressions in the shape of the UFL expression. Collective, also in failure."""
    try:
        translation = translate(field, partial(_on_mesh, mesh))
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None
    point = mistranslated_at(field, translation, mesh.bounds)
    if anywhere(mesh.comm, point is not None):
        place = "" if point is None else f" at {show_point(point)}"
        raise InputError(f"{subject}: the UFL expression differs from its translation{place}; give it as a formula")
    return translation


def _on_mesh(mesh: Mesh, terminal: Any) -> list[Expression]:
    if isinstance(terminal, fem.Function):
        return _polynomials(mesh, terminal)
    if isinstance(terminal, ufl.FacetNormal) and terminal.ufl_shape == (mesh.dimension,):
        return _boundary_normal(mesh)
    raise InputError(f"UFL's {type(terminal).__name__} is not supported in data")


def _polynomials(mesh: Mesh, function: Any) -> list[Expression]:
    """Each component as a sum of monomials in the reference coordinates of the function's own cells."""
    domain = function.function_space.mesh
    d = mesh.dimension
    sources, corners = source_cells(mesh, domain)
    if np.iscomplexobj(function.x.array):
        raise InputError("the Function is complex")
    limit = _HIGHEST_DEGREE[domain.topology.cell_name()]
    degree = _degree(function.ufl_element(), limit)
    is_distorted = degree > 0 and anywhere(mesh.comm, ~is_affine(corners))
    if is_distorted and not isinstance(function.ufl_element().pullback, IdentityPullback):
        # Piola's maps make it rational in the reference coordinates.
        degree = min(degree + 2, limit)
    powers = _powers(d, degree, is_tensor=corners.shape[1] > d + 1)
    nodes = powers / max(degree, 1)
    function.x.scatter_forward()
    count = domain.topology.index_map(d).size_local
    values = fem.Expression(function, nodes, dtype=np.float64).eval(domain, np.arange(count, dtype=np.int32))
    values = fetch(mesh.comm, values.reshape(count, len(nodes), int(np.prod(function.ufl_shape))), sources)
    refuse_simplices(mesh, ~np.isfinite(values).all(axis=(1, 2)), "the Function is not a finite number")
    reference = _inverse_map(mesh, corners) if is_distorted else _reference_coordinates(corners)
    return _interpolants(mesh, reference, powers, values)


def _powers(d: int, degree: int, is_tensor: bool) -> IntArray:
    """Shape (monomials, d): those of this degree in all, or in each coordinate."""
    powers = np.array(list(itertools.product(range(degree + 1), repeat=d)))
    return powers if is_tensor else powers[powers.sum(axis=1) <= degree]


def _interpolants(mesh: Mesh, variables: list[Expression], powers: IntArray, values: FloatArray) -> list[Expression]:
    """The polynomials with these values, of shape (simplices, nodes, components), at the nodes powers/degree."""
    nodes = powers / max(int(powers.max()), 1)
    # Taking off the value at the origin leaves exact zeros in a component that is constant.
    coefficients = np.linalg.inv(np.prod(nodes[:, None] ** powers, axis=2)) @ (values - values[:, :1])
    coefficients[:, 0] = values[:, 0]
    axes = range(len(variables))
    monomials = [math.prod((variables[k] for k in np.repeat(axes, power)), start=constant(1.0)) for power in powers]
    return [
        summed(table(c) * term for c, term in zip(component, monomials, strict=True) if anywhere(mesh.comm, c))
        for component in coefficients.T
    ]


def _reference_coordinates(corners: FloatArray) -> list[Expression]:
    """Of the affine cells with these corners, one for each simplex."""
    inverses = np.linalg.inv(spanning_edges(corners))
    return [_affine(corners[:, 0], inverses[:, :, axis]) for axis in range(corners.shape[2])]


def _inverse_map(mesh: Mesh, corners: FloatArray) -> list[Expression]:
    """The reference coordinates of cells that are not affine, interpolated on each simplex."""
    own = mesh.submesh.points[mesh.submesh.simplices]
    degree = _INVERSE_MAP_DEGREE[mesh.dimension]
    powers = _powers(mesh.dimension, degree, is_tensor=False)
    points = own[:, :1] + powers / degree @ spanning_edges(own)
    values = np.empty(points.shape)
    for start in range(0, len(values), _SIMPLICES_AT_ONCE):
        rows = slice(start, start + _SIMPLICES_AT_ONCE)
        values[rows] = pulled_back(corners[rows], points[rows])
    refuse_simplices(mesh, np.isnan(values).any(axis=(1, 2)), "the DOLFINx mesh is too distorted to invert its map")
    return _interpolants(mesh, _reference_coordinates(own), powers, values)


def _degree(element: Any, limit: int) -> int:
    if element.is_mixed:
        return max(_degree(part, limit) for part in element.sub_elements)
    if element.is_quadrature or element.polyset_type != basix.PolysetType.standard:
        raise InputError("the Function is not a polynomial on each cell; interpolate it into a Lagrange space")
    if element.embedded_superdegree > limit:
        raise InputError(f"the Function has the degree {element.embedded_superdegree}; the limit is {limit}")
    return int(element.embedded_superdegree)


def _affine(origins: FloatArray, slopes: FloatArray) -> Expression:
    """slope·(x - origin), with a row of each for every simplex."""
    return summed(table(slopes[:, k]) * (coordinate(k) - table(origins[:, k])) for k in range(slopes.shape[1]))


def _boundary_normal(mesh: Mesh) -> list[Expression]:
    """On each simplex, the outward unit normal of its nearest side on the boundary; zero if it has none."""
    submesh = mesh.submesh
    d = mesh.dimension
    sides = np.flatnonzero((submesh.neighbours < 0) & (mesh.faces.side_slots >= 0))
    sides = sides[mesh.faces.on_boundary[mesh.faces.of_sides(sides)]]
    simplices = sides // (d + 1)
    units = submesh.side_normals(sides)
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    turns = np.arange(len(sides)) - np.searchsorted(simplices, simplices)
    normals, origins = np.zeros((2, len(submesh.simplices), d))
    normal = [constant(0.0)] * d
    nearest = constant(0.0)
    # A simplex with fewer sides on the boundary repeats its last one.
    for turn in itertools.takewhile(lambda turn: anywhere(mesh.comm, turns == turn), range(d + 1)):
        rows = np.flatnonzero(turns == turn)
        normals = normals.copy()
        origins = origins.copy()
        normals[simplices[rows]] = units[rows]
        origins[simplices[rows]] = submesh.points[submesh.side_vertices(sides[rows])[:, 0]]
        distance = _affine(origins, -normals)
        nearer = apply("less", distance, nearest) if turn else constant(1.0)
        normal = [apply("where", nearer, table(normals[:, k]), normal[k]) for k in range(d)]
        nearest = apply("min", distance, nearest) if turn else distance
    return normal
