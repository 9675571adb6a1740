"""The Dirichlet data g at the P2 nodes of the submesh, and whether they are continuous.

A potential reconstruction ζ interpolates these values. If g jumps, no function in H¹ has it as its trace.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..kernels.numbering import number_rows
from ..kernels.types import BoolArray, FloatArray, IntArray
from ..mesh.submesh import EDGE_VERTICES, Submesh
from ..parallel.exchange import largest
from ..parallel.failure import failing_together
from .boundary import BoundaryData
from .formulas.calculus import gradient
from .formulas.program import Program
from .jumps import find_jump
from .moments import quadratic_nodes
from .quadrature import corners_of, show_point

# Where along an edge the pressures of the two facets that meet there are compared, besides its nodes.
_ALONG_EDGE = np.array([0.043, 0.137, 0.263, 0.389, 0.611, 0.737, 0.863, 0.957])
# The rounding error of g, as a share of |g| + |∇g| |x|.
_ROUNDING = 1e-14
# A smaller share of the range of g is no jump.
_LEAST_JUMP = 1e-9
_JUMP = (
    "The boundary pressure jumps at {}, so the true flux has infinite energy and its error has no bound; "
    "make the pressure continuous, or put a wall between the two parts."
)


@dataclass(frozen=True, eq=False)
class DirichletData:
    """The trace that every potential must have. Complete on the vertices and edges of owned simplices.

    Attributes:
        at_vertices: g at each local vertex; NaN off the Dirichlet boundary.
        submesh: The simplices.
        edges: Shape (2, n): for each edge of each side with a pressure, the side's simplex and the edge's place in it.
        edge_values: g at those edges' midpoints.
        edge_sides: Where g is not affine on one, the row in the boundary data of a side that holds it; or -1.
        curved: For each boundary side, whether g is not affine on it.
        noise: The rounding error of g.
        programs: For each condition, g and its gradient; None for a flux.
        unproven_reasons: Why no bound is proven with this pressure, if so.
    """

    at_vertices: FloatArray
    submesh: Submesh
    edges: IntArray
    edge_values: FloatArray
    edge_sides: IntArray
    curved: BoolArray
    noise: float
    programs: tuple[Program | None, ...]
    unproven_reasons: tuple[str, ...]

    @cached_property
    def vertices(self) -> IntArray:
        """The local vertices on the Dirichlet boundary."""
        return np.flatnonzero(~np.isnan(self.at_vertices))

    @cached_property
    def at_edges(self) -> FloatArray:
        """g at the midpoint of each local edge; NaN off the Dirichlet boundary."""
        return self._by_edge(self.edge_values, np.nan)

    @cached_property
    def edge_rows(self) -> IntArray:
        """`edge_sides` for each local edge."""
        return self._by_edge(self.edge_sides, -1)

    def _by_edge(self, values: NDArray[Any], elsewhere: float) -> NDArray[Any]:
        by_edge = np.full(self.submesh.edges.max(initial=-1) + 1, elsewhere, values.dtype)
        by_edge[self.submesh.edges[tuple(self.edges)]] = values
        return by_edge


def limit_from_inside(
    submesh: Submesh, program: Program, sides: IntArray, points: FloatArray, values: FloatArray
) -> FloatArray:
    """The program's `values` at `points` on the rims of `sides`, mended where they are not the limits from inside.

    A formula may have no value on a rim (x log x), or one that belongs to the other side of a test.
    """
    if not program.can_jump and np.isfinite(values).all():
        return values
    corners = corners_of(submesh.points, submesh.side_vertices(sides))(np.arange(len(sides)))
    inward = corners[:, :1] + (corners - corners[:, :1]).mean(axis=1, keepdims=True) - points
    # Probe at two distances inside, the nearer just above the coordinates' rounding. A value on the rim is kept if it
    # is about as close to the near probe as that is to the far one.
    step = np.maximum(1e-13, 1e-14 * np.abs(corners).max(axis=(0, 1)) / np.ptp(corners, axis=1).max(axis=0))
    near, far = (program(points + inward * share, sides // (submesh.dimension + 1)) for share in (step, step**0.5))
    with np.errstate(invalid="ignore"):
        continuous = np.abs(values[0] - near[0]) <= 10 * np.abs(near[0] - far[0]) + 1e-15 * np.abs(near[0])
    return np.where(continuous & np.isfinite(values), values, near)


def sample_dirichlet_data(submesh: Submesh, boundary: BoundaryData, step: float) -> DirichletData:
    """Evaluate g at the nodes of P2, and look for jumps. `step` is that of `gradient`. Collective."""
    comm = submesh.comm
    d = submesh.dimension
    programs = tuple(
        Program([condition.expression, *gradient(condition.expression, d, step)]) if condition.is_dirichlet else None
        for condition in boundary.conditions
    )
    rows = np.flatnonzero(boundary.is_dirichlet)
    simplices, local = np.divmod(boundary.sides[rows], d + 1)
    # The nodes of each side, and the ends of its edges, as the side's simplex numbers them.
    nodes = np.array([np.flatnonzero(column == 0) for column in quadratic_nodes(d).T])[local]
    vertices = submesh.simplices[simplices[:, None], nodes[:, :d]]
    places = np.stack(np.broadcast_arrays(simplices[:, None], nodes[:, d:] - d - 1))
    pairs = submesh.simplices[places[0, :, :, None], EDGE_VERTICES[d][places[1]]]
    edges, first = number_rows(pairs.reshape(-1, 2))
    edges = edges.reshape(pairs.shape[:2])
    edge_count = len(first)
    ends = submesh.points[pairs]
    shares = np.append(0.5, _ALONG_EDGE if d == 3 else [])
    along = ends[:, :, :1] + shares[:, None] * (ends[:, :, 1:] - ends[:, :, :1])
    points = np.concatenate([submesh.points[vertices], along.reshape(len(rows), edges.shape[1] * len(shares), d)], 1).T

    # Each side evaluates its own condition at those points.
    values = np.zeros(points.shape[1:])
    slopes = np.zeros(len(rows))
    with failing_together(comm):
        for index, (condition, program) in enumerate(zip(boundary.conditions, programs, strict=True)):
            if program is not None and len(own := np.flatnonzero(boundary.chosen[rows] == index)):
                at = points[:, :, own]
                found = limit_from_inside(submesh, program, boundary.sides[rows[own]], at, program(at, simplices[own]))
                if not np.isfinite(found[0]).all():
                    point = at[:, ~np.isfinite(found[0])][:, 0]
                    raise InputError(f"{condition.subject} is not a finite number at {show_point(point)}")
                values[:, own], slopes[own] = found[0], np.fmin.reduce(np.linalg.norm(found[1:], axis=0))
    reach = np.abs(points).max(axis=(0, 1), initial=0.0)
    noise = _ROUNDING * max(largest(comm, np.abs(values) + np.nan_to_num(slopes) * reach), 0.0)
    spread = largest(comm, values) + largest(comm, -values) + largest(comm, boundary.deviations[rows])
    least_jump = _LEAST_JUMP * max(spread, 0.0) + 10 * noise

    # A jump shows where two sides disagree at a point that they share, or else within one side.
    at_vertices, vertex_gaps = _agreed(vertices, values[:d].T[:, :, None], len(submesh.points))
    at_edges, edge_gaps = _agreed(edges, values[d:].T.reshape(*edges.shape, len(shares)), edge_count)
    gaps = np.concatenate([vertex_gaps[:, :, 0], edge_gaps.reshape(len(rows), len(values) - d)], axis=1)
    jump_points = points[:, least_jump < gaps.T]
    jump = next((found[:, 0] for found in comm.allgather(jump_points[:, :1]) if found.size), None)
    for index, condition in enumerate(boundary.conditions):
        if jump is None and condition.is_dirichlet:
            own = np.flatnonzero((boundary.chosen[rows] == index) & (simplices < submesh.owned_count))
            corners = corners_of(submesh.points, vertices[own])
            areas = boundary.areas[rows[own]]
            limits = np.full(len(own), least_jump)
            program = Program([condition.expression])
            jump = find_jump(comm, program, corners, areas, simplices[own], limits, condition.subject)

    degrees = np.array([*(condition.expression.degree for condition in boundary.conditions), 0])
    curved = boundary.is_dirichlet & (degrees[boundary.chosen] > 1) & (boundary.deviations > noise)
    edge_rows = np.full(edge_count, -1)
    np.maximum.at(edge_rows, edges, rows[:, None])
    # Along an edge of a side with an affine g, the side across it has the same affine g.
    edge_rows[edges[~curved[rows]]] = -1
    unproven_reasons = () if jump is None else (_JUMP.format(show_point(jump)),)
    return DirichletData(
        at_vertices=at_vertices[:, 0],
        submesh=submesh,
        edges=places.reshape(2, -1),
        edge_values=at_edges[edges.ravel(), 0],
        edge_sides=edge_rows[edges.ravel()],
        curved=curved,
        noise=noise,
        programs=programs,
        unproven_reasons=unproven_reasons,
    )


def _agreed(entities: IntArray, values: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
    """The largest of the values that sides give to each entity, and how far each given value is below it."""
    highest = np.full((count, values.shape[2]), np.nan)
    np.fmax.at(highest, entities, values)
    return highest, highest[entities] - values
