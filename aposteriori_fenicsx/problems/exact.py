"""Check that an `exact` pressure p is in H¹, and that the source derived from it is the whole of div u.

Differentiating a formula point by point loses whatever div u holds on a point, a line or a surface. If u is square
integrable, points and lines hold nothing, and a surface holds the jump of u·n. So three things are looked for, on the
sets where the formulas may fail to be smooth (`zero_sets`) and on the sides between simplices: growth too fast to be
square integrable, a jump of p, and a jump of u·n.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.types import BoolArray, FloatArray, IntArray
from ..mesh.mesh import Mesh
from ..parallel.exchange import largest, total
from ..parallel.failure import failing_together
from .formulas.calculus import gradient
from .formulas.expression import Expression, in_order
from .formulas.program import Program
from .quadrature import show_point
from .zero_sets import Zeros, find_zeros, level_functions

# Distances from a zero set, over the largest coordinate, far above the 10⁻¹⁴ to which it is located: those at which
# its two sides are compared, and those between which growth is measured.
_SIDE_DISTANCES = np.array([1e-12, 8e-12])
_GROWTH_DISTANCES = np.array([1e-10, 1e-8])
# A smaller share of the values is rounding, as in the boundary pressure.
_LEAST_JUMP = 1e-9
# A singularity whose size times the distance is a smaller share of the field's own is rounding, as in sin(r)/r.
_LEAST_STRENGTH = 1e-12
# The accuracy of a measured power of the distance.
_POWER_MARGIN = 0.005
# Unit gradients whose product is above this count as parallel.
_PARALLEL = 0.999
# Directions that lie in no plane that a formula is likely to single out.
_DIRECTIONS = np.array([[0.81, -0.37, -0.52, 0.23], [0.43, 0.89, -0.61, -0.71], [0.39, -0.27, 0.59, -0.67]])

_SINGULAR = "`exact` has a singularity of infinite energy at {}, such as that of a point or line source"
_TORN = "`exact` jumps at {}"
_KINKED = (
    "The normal flux of `exact` jumps at {}, through a kink or a jump of the permeability. That is a source on a "
    "surface, which the source derived from `exact` lacks."
)
_LOST_SOURCE = "{}, so it is not in H¹ and solves no problem with the source derived from it."
_NO_ERROR = "{}, so it is not in H¹, and no `error` is given."


@dataclass(frozen=True)
class ExactCheck:
    """What is wrong with `exact`. By default, nothing.

    Attributes:
        in_h1: Whether its flux is at a finite distance from a computed one.
        unproven_reasons: Why no bound is proven with the source derived from it, if so.
        warnings: Where the source is given, why there is no true error, if so.
    """

    in_h1: bool = True
    unproven_reasons: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class _Crossings:
    """Points on surfaces, of shape (d, n), unit normals of that shape, and the simplices (2, n) behind and ahead."""

    points: FloatArray
    normals: FloatArray
    simplices: IntArray


def check_exact(
    mesh: Mesh, pressure: Expression, flux: Sequence[Expression], derives_source: bool, exempt: IntArray
) -> ExactCheck:
    """Look for what pointwise derivatives miss. Collective.

    Formulas with no test and no quotient cost nothing. A pressure that can only be sampled is not examined.

    Args:
        mesh: The domain.
        pressure: p.
        flux: The components of u.
        derives_source: Whether div u is to serve as the source. If not, only p matters.
        exempt: The inner sides on which p or u·n may jump, since a barrier or a leak lies there.
    """
    if Program([pressure]).has_black_box:
        return ExactCheck()
    slopes = gradient(pressure, mesh.dimension, step=0.0)
    vectors = [slopes, list(flux)] if derives_source else [slopes]
    expressions = [pressure, *(component for vector in vectors for component in vector)]
    levels = [level for level in level_functions(expressions) if not _has_one_sign(mesh, level)]
    has_tables = _has_tables(expressions)
    if not levels and not has_tables:
        return ExactCheck()

    zeros = [find_zeros(mesh, level) for level in levels]
    examined = np.full(len(mesh.submesh.simplices), has_tables)
    singular = []
    crossings = []
    with np.errstate(all="ignore"):
        fields = [_Field(mesh, vector) for vector in vectors]
        values = _Field(mesh, [pressure])
        with failing_together(mesh.comm):
            for level, found in zip(levels, zeros, strict=True):
                examined[found.touched] = True
                across, growing = _examine(mesh, level, found, fields)
                crossings.append(across)
                singular.append(growing)
            crossings.append(_side_crossings(mesh, examined, exempt))
            pressure_jumps = [values.jumps(across) for across in crossings]
            flux_jumps = [fields[1].jumps(across) for across in crossings] if derives_source else []

    for fault, points in ((_SINGULAR, singular), (_TORN, pressure_jumps)):
        if place := _first_place(mesh, points):
            if derives_source:
                return ExactCheck(in_h1=False, unproven_reasons=(_LOST_SOURCE.format(fault.format(place)),))
            return ExactCheck(in_h1=False, warnings=(_NO_ERROR.format(fault.format(place)),))
    place = _first_place(mesh, flux_jumps)
    return ExactCheck(unproven_reasons=(_KINKED.format(place),) if place else ())


class _Field:
    """A scalar or a vector field, and its usual size. Making one is collective."""

    def __init__(self, mesh: Mesh, components: Sequence[Expression]) -> None:
        self._program = Program(components)
        self._scale = float(np.abs(mesh.bounds).max())
        self._extent = float(np.ptp(mesh.bounds, axis=0).max())
        owned = mesh.submesh.layout.owned
        with failing_together(mesh.comm):
            values = self._program(_inner_points(mesh, owned)[:, :1], owned)[:, 0]
        values = values[:, np.isfinite(values).all(axis=0)]
        if len(components) == 1:
            self._size = largest(mesh.comm, values) + largest(mesh.comm, -values)
        else:
            self._size = total(mesh.comm, np.linalg.norm(values, axis=0)) / mesh.simplex_count

    def jumps(self, across: _Crossings) -> FloatArray:
        """The points at which a scalar, or a vector's normal component, differs alike over both distances."""
        steps = self._scale * _SIDE_DISTANCES[:, None] * across.normals[:, None]
        behind = self._program(across.points[:, None] - steps, across.simplices[0])
        ahead = self._program(across.points[:, None] + steps, across.simplices[1])
        sizes = np.linalg.norm(behind[:, 0], axis=0) + np.linalg.norm(ahead[:, 0], axis=0)
        if len(ahead) == 1:
            near, far = (ahead - behind)[0]
            # A pressure's level is arbitrary, and counts only through its rounding.
            least = _LEAST_JUMP * self._size + 1e-13 * sizes
        else:
            near, far = ((ahead - behind) * across.normals[:, None]).sum(axis=0)
            least = _LEAST_JUMP * (self._size + sizes)
        return across.points[:, (np.abs(near) > least) & (np.abs(far - near) < np.abs(near) / 4)]

    def growth(self, points: FloatArray, directions: FloatArray, simplices: IntArray) -> FloatArray:
        """The α with which the field grows as distance^(-α) towards each point, along directions (d, k, n).

        It is that of the spread among the directions and two distances, so a smooth background does not hide it.
        """
        distances = self._scale * _GROWTH_DISTANCES
        offsets = np.concatenate([directions, 2 * directions], axis=1)
        near, far = (
            np.ptp(self._program(points[:, None] + distance * offsets, simplices), axis=1).max(axis=0)
            for distance in distances
        )
        matters = near * distances[0] > _LEAST_STRENGTH * self._size * self._extent
        return np.where(matters, np.log(near / far) / np.log(distances[1] / distances[0]), 0.0)


def _has_tables(expressions: Sequence[Expression]) -> bool:
    return any(node.operation == "table" for node in in_order(expressions))


def _has_one_sign(mesh: Mesh, level: Expression) -> bool:
    """Whether one enclosure, on a little more than the bounding box, shows that the function never vanishes."""
    if _has_tables([level]):
        return False
    d = mesh.dimension
    program = Program([level])
    shares = 1.002 * np.indices((2,) * d).reshape(d, -1, 1) - 0.001
    corners = mesh.bounds[0, :, None, None] + shares * np.ptp(mesh.bounds, axis=0)[:, None, None]
    low, high = program.enclose(corners, np.zeros(1, np.int64))[program.outputs[0]]
    return bool(np.all((low > 0) | (high < 0)))


def _inner_points(mesh: Mesh, simplices: IntArray) -> FloatArray:
    """Shape (d, d + 1, n): a point well within each simplex, towards each of its corners."""
    corners = mesh.submesh.points[mesh.submesh.simplices[simplices]].T
    return 0.43 * corners + 0.57 * corners.mean(axis=1, keepdims=True)


def _within(mesh: Mesh, points: FloatArray, simplices: IntArray, margin: float) -> BoolArray:
    """Whether each point is further than the margin inside every side of its simplex."""
    corners = mesh.submesh.points[mesh.submesh.simplices[simplices]]
    slopes = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    slopes = np.concatenate([-slopes.sum(axis=2, keepdims=True), slopes], axis=2)
    barycentric = np.einsum("nk,nki->ni", points.T - corners[:, 0], slopes)
    barycentric[:, 0] += 1
    return (barycentric > margin * np.linalg.norm(slopes, axis=1)).all(axis=1)


def _examine(mesh: Mesh, level: Expression, zeros: Zeros, fields: Sequence[_Field]) -> tuple[_Crossings, FloatArray]:
    """Where a zero set is a surface through a simplex, and its points near which a field is not square integrable."""
    d = mesh.dimension
    scale = float(np.abs(mesh.bounds).max())
    distance = scale * _SIDE_DISTANCES[0]
    in_domain = _within(mesh, zeros.points, zeros.simplices, -distance / 10)
    points = zeros.points[:, in_domain]
    simplices = zeros.simplices[in_domain]

    # Around a surface the function's gradients are parallel, even if it only touches zero there.
    around = points[:, None] + 10 * distance * np.concatenate([_DIRECTIONS, -_DIRECTIONS], axis=1)[:d, :, None]
    slopes = Program(gradient(level, d, step=0.0))(around, simplices)
    slopes /= np.linalg.norm(slopes, axis=0)
    cosines = (slopes * slopes[:, :1]).sum(axis=0)
    on_surface = (np.abs(cosines) > _PARALLEL).all(axis=0)
    normals = (slopes * np.sign(cosines)).sum(axis=1)
    normals /= np.linalg.norm(normals, axis=0)
    inner = on_surface & _within(mesh, points, simplices, distance / 2)

    directions = _inner_points(mesh, simplices) - points[:, None]
    directions /= np.linalg.norm(directions, axis=0)
    powers = np.fmax.reduce([field.growth(points, directions, simplices) for field in fields]) + _POWER_MARGIN
    # Near a set of codimension c, distance^(-α) is square integrable if 2α < c.
    singular = 2 * powers > np.where(on_surface, 1, 2)
    if d == 3 and (unsure := np.flatnonzero(singular & ~on_surface & (2 * powers <= 3))).size:
        unsure_of = (points[:, unsure], simplices[unsure])
        singular[unsure] = ~_isolated(level, *unsure_of, radius=scale * _GROWTH_DISTANCES[0])
    return _Crossings(points[:, inner], normals[:, inner], np.tile(simplices[inner], (2, 1))), points[:, singular]


def _isolated(level: Expression, points: FloatArray, simplices: IntArray, radius: float) -> BoolArray:
    """Whether the function has no zero in a shell of 56 cubes about each point, through which a line would pass."""
    program = Program([level])
    isolated = np.ones(len(simplices), bool)
    cube = np.indices((2, 2, 2)).reshape(3, -1, 1)
    for place in np.indices((4, 4, 4)).reshape(3, -1).T - 2:
        if place.min() == -2 or place.max() == 1:
            corners = points[:, None] + radius * (place[:, None, None] + 1.02 * cube - 0.01)
            low, high = program.enclose(corners, simplices)[program.outputs[0]]
            isolated &= (low > 0) | (high < 0)
    return isolated


def _side_crossings(mesh: Mesh, examined: BoolArray, exempt: IntArray) -> _Crossings:
    """A point towards each corner of every inner side of the examined simplices. A slit's sides are not inner."""
    submesh = mesh.submesh
    d = mesh.dimension
    behind, ahead = submesh.facet_sides[submesh.facet_sides[:, 1] >= 0].T
    simplices = np.stack([behind, ahead]) // (d + 1)
    wanted = examined[simplices].any(axis=0) & ~np.isin(behind, exempt)
    corners = submesh.points[submesh.side_vertices(behind[wanted])].T
    points = 0.43 * corners + 0.57 * corners.mean(axis=1, keepdims=True)
    normals = submesh.side_normals(behind[wanted]).T
    normals /= np.linalg.norm(normals, axis=0)
    return _Crossings(points.reshape(d, -1), np.tile(normals, d), np.tile(simplices[:, wanted], d))


def _first_place(mesh: Mesh, found: Sequence[FloatArray]) -> str | None:
    """The least of all ranks' points, as messages give it. Collective."""
    points = np.concatenate([np.zeros((mesh.dimension, 0)), *found], axis=1)
    points = np.where(np.abs(points) < _SIDE_DISTANCES[0] * np.abs(mesh.bounds).max(), 0.0, points)
    least = points.T[np.lexsort(points[::-1])[:1]].tolist()
    places = [place for some in mesh.comm.allgather(least) for place in some]
    return show_point(np.array(min(places))) if places else None
