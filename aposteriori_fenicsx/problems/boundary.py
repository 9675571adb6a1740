"""The Dirichlet data g and the Neumann data g_N on each boundary side of the submesh: means, and their oscillation."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import BoolArray, FloatArray, IntArray
from ..mesh.mesh import Mesh
from ..mesh.stack import stack_of
from ..mesh.submesh import SIDE_VERTICES
from ..parallel.exchange import anywhere, total
from ..parallel.failure import failing_together
from . import inequalities
from .fields import scalar_field
from .formulas.expression import Expression, apply, constant
from .formulas.program import Program
from .moments import quadratic_basis, quadratic_means
from .permeability import Permeability
from .problem import Boundary
from .quadrature import UNCONTROLLED, Accuracy, Enclosed, Pieces, corners_of, integrate_enclosed
from .refusal import refuse_large
from .regions.surface import boundary_sides
from .selection import select_conditions
from .stack_selection import select_in_stack

# Quadrature's relative tolerances for the means of g and g_N, and for the mean square that bounds g_N's oscillation.
_DIRICHLET_TOLERANCE = 1e-6
_NEUMANN_TOLERANCE = 1e-7
_SQUARE_TOLERANCE = 1e-4
# Below these shares of the integrals of |c| and c², those of g - c and (g - c)² need not be resolved.
_MEAN_FLOOR = 1e-12
_SQUARE_FLOOR = 1e-20
# How closely the data are enclosed around a jump or a narrow feature.
_ACCURACY = Accuracy(tolerance=1e-5, budget=20_000)
# The cubes of g_N less its mean enter only the oscillation, with their error. Below a share of g_N they are rounding.
_CUBES_TOLERANCE = 1e-2
_CUBES_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Condition:
    """A named pressure g, or a named flux g_N."""

    name: str
    is_dirichlet: bool
    expression: Expression

    @property
    def subject(self) -> str:
        """What messages call it."""
        return f"the {'pressure' if self.is_dirichlet else 'flux'} on the boundary {self.name!r}"


@dataclass(frozen=True, eq=False)
class BoundaryData:
    """The conditions on the local sides that lie on the boundary, those of ghosts included.

    Attributes:
        conditions: In the problem's order.
        sides: Flat indices into the submesh.
        chosen: Each side's index into `conditions`, or `WALL`.
        areas: Of each side.
        means: The mean of g or g_N on each side.
        deviations: A bound of the root mean square of g or g_N less its mean.
        unresolved: On each side, the most by which the true integral of g_N differs from the given one because only a
            range of it is known in places. `loads` are off by those of a function of no greater integral.
        loads: Shape (sides, nodes): on each owned side, g_N times the quadratic basis of its simplex, integrated.
        oscillation: For each owned simplex, a C with ∫ (g_N - its means) φ ≤ C ‖K^½∇φ‖, over its sides, for all φ.
        inflow_size: The integral of |g_N| over the whole boundary.
        uncertainty: The estimated quadrature error of the integrals of g_N, summed over the whole boundary.
        unbounded_at: A place near which some data have no finite enclosure, and were only sampled; or None.
        unproven_reasons: Why no bound is proven with these conditions, if so.
        assumes: How the chosen sides differ from the stated parts of the boundary, if they do.
    """

    conditions: tuple[Condition, ...]
    sides: IntArray
    chosen: IntArray
    areas: FloatArray
    means: FloatArray
    deviations: FloatArray
    unresolved: FloatArray
    loads: FloatArray
    oscillation: FloatArray
    inflow_size: float
    uncertainty: float
    unbounded_at: str | None
    unproven_reasons: tuple[str, ...]
    assumes: tuple[str, ...]

    @cached_property
    def is_dirichlet(self) -> BoolArray:
        """Whether each side has a pressure condition."""
        return np.array([*(condition.is_dirichlet for condition in self.conditions), False])[self.chosen]

    @cached_property
    def flux(self) -> FloatArray:
        """The given flow out through each side; zero where the pressure is given."""
        return np.where(self.is_dirichlet, 0.0, self.means * self.areas)


def sample_boundary(
    mesh: Mesh, boundaries: dict[str, Boundary], permeability: Permeability, elevation: Expression, cubic: bool = False
) -> BoundaryData:
    """Select the faces of each condition, and integrate its data. Collective.

    A pressure becomes a head, less the elevation G·x. A Robin condition is a wall here, and an `Exchange` on it.
    `cubic` is as for `sample_source`.
    """
    submesh = mesh.submesh
    corners = mesh.dimension + 1
    sides = boundary_sides(mesh)
    if mesh.stack is None:
        for name, boundary in boundaries.items():
            if boundary.layer is not None:
                stack_of(mesh, f"`layer` of the boundary {name!r}")
        selection = select_conditions(mesh, boundaries, sides)
    else:
        selection = select_in_stack(mesh, mesh.stack, boundaries, sides)
    chosen = selection.chosen
    areas = np.linalg.norm(submesh.side_normals(sides), axis=1)
    owned = sides // corners < submesh.owned_count

    conditions = []
    unproven_reasons = []
    # The means, the deviations, and what is unresolved.
    moments = np.zeros((len(sides), 3))
    loads = np.zeros((len(sides), len(quadratic_means(mesh.dimension))))
    cubic_deviations = np.zeros(len(sides))
    inflow_size = uncertainty = 0.0
    unbounded_at = None
    for index, (name, boundary) in enumerate(boundaries.items()):
        given = boundary.pressure if boundary.flux is None else boundary.flux
        assert given is not None
        expression = scalar_field(mesh, given, f"the boundary {name!r}")
        if index in selection.masks:
            expression = apply("where", selection.masks[index], expression, 0.0)
        if boundary.conductance is not None:
            condition = Condition(name, False, constant(0.0))
        elif boundary.flux is None:
            condition = Condition(name, True, expression - elevation)
        else:
            condition = Condition(name, False, expression)
        rows = np.flatnonzero((chosen == index) & owned)
        integrals = _integrate_sides(mesh, condition, sides[rows], areas[rows])
        moments[rows, 0] = integrals.means
        moments[rows, 1] = integrals.deviations
        unbounded_at = unbounded_at or integrals.unbounded_at
        conditions.append(condition)
        if integrals.failed:
            unproven_reasons.append(
                f"There is a singularity, or a feature too narrow to integrate, in {condition.subject}."
            )
        if not condition.is_dirichlet:
            inflow_size += total(mesh.comm, np.abs(moments[rows, 0]) * areas[rows] + moments[rows, 1] * areas[rows])
            uncertainty += total(mesh.comm, integrals.errors)
            moments[rows, 2] = integrals.unresolved
            loads[rows] = integrals.loads
            if cubic and anywhere(mesh.comm, integrals.deviations):
                cubic_deviations[rows] = _cubic_deviations(mesh, condition, sides[rows], areas[rows], integrals)
    if mesh.comm.size > 1:
        by_side = np.zeros((submesh.simplices.size, 3))
        by_side[sides] = moments
        moments = submesh.layout.update(by_side.reshape(-1, corners, 3)).reshape(-1, 3)[sides]

    # The oscillation of g_N, by the trace inequality: C h ‖g_N - its mean‖ on each Neumann side.
    is_neumann = np.array([*(not condition.is_dirichlet for condition in conditions), False])
    rows = np.flatnonzero(is_neumann[chosen] & owned)
    simplices = sides[rows] // corners
    shapes = (mesh.dimension, areas[rows], submesh.volumes[simplices])
    terms = inequalities.trace(*shapes, 1.5 if cubic else 2) * moments[rows, 1]
    if cubic:
        terms = np.minimum(terms, inequalities.cubic_trace(*shapes) * cubic_deviations[rows])
    terms *= permeability.diameters(submesh, simplices) * np.sqrt(areas[rows])
    return BoundaryData(
        conditions=tuple(conditions),
        sides=sides,
        chosen=chosen,
        areas=areas,
        means=moments[:, 0],
        deviations=moments[:, 1],
        unresolved=moments[:, 2],
        loads=loads,
        oscillation=sum_by(simplices, terms, submesh.owned_count),
        inflow_size=inflow_size,
        uncertainty=uncertainty,
        unbounded_at=unbounded_at,
        unproven_reasons=tuple(unproven_reasons),
        assumes=selection.assumes,
    )


class _SideIntegrals(NamedTuple):
    """One condition's rows of `BoundaryData`; the estimated errors of its integrals; and whether those failed."""

    means: FloatArray
    deviations: FloatArray
    unresolved: FloatArray
    loads: FloatArray
    errors: FloatArray
    unbounded_at: str | None
    failed: bool


def _integrate_sides(mesh: Mesh, condition: Condition, sides: IntArray, areas: FloatArray) -> _SideIntegrals:
    """Integrate g - c and (g - c)² over each side, and for Neumann data g_N times each P2 basis function. Collective.

    The constant c is a value of the data on that side.
    """
    d = mesh.dimension
    program = Program([condition.expression])
    simplices, local_sides = np.divmod(sides, d + 1)
    corners = corners_of(mesh.submesh.points, mesh.submesh.side_vertices(sides))
    # From barycentric coordinates in each side to those in its simplex.
    embeddings = np.eye(d + 1)[SIDE_VERTICES[d][local_sides]]
    with failing_together(mesh.comm):
        whole = corners(np.arange(len(sides)))
        inside = whole[:, :1] + np.array([0.21, 0.37])[:, None] * (whole - whole[:, :1]).sum(axis=1, keepdims=True)
        a, b = program(inside, simplices)[0]
    # Any constant will do, and one near the mean avoids cancellation. The smaller of two is not on a singularity.
    central = np.nan_to_num(np.where(np.abs(a) <= np.abs(b), a, b), posinf=0.0, neginf=0.0)
    refuse_large(mesh.comm, central, condition.subject)
    nodes = 0 if condition.is_dirichlet else len(quadratic_means(d))

    def integrand(pieces: Pieces) -> FloatArray:
        values = pieces.evaluate(program, simplices[pieces.parents])
        rest = values - central[pieces.parents]
        if condition.is_dirichlet:
            return np.concatenate([rest, rest * rest])
        coordinates = np.einsum("nki,ksn->isn", embeddings[pieces.parents], pieces.rule @ pieces.local_corners)
        return np.concatenate([rest, rest * rest, values * quadratic_basis(coordinates)])

    floors = np.zeros(2 + nodes)
    floors[0] = _MEAN_FLOOR * total(mesh.comm, areas * np.abs(central))
    floors[1] = _SQUARE_FLOOR * total(mesh.comm, areas * central**2)
    if condition.is_dirichlet:
        tolerances = [_DIRICHLET_TOLERANCE, UNCONTROLLED]
    else:
        tolerances = [_NEUMANN_TOLERANCE, _SQUARE_TOLERANCE] + [UNCONTROLLED] * nodes
    quadrature, slivers = integrate_enclosed(
        mesh.comm,
        corners,
        areas,
        integrand,
        tolerances,
        enclosed=Enclosed(program, simplices, _ACCURACY),
        subject=condition.subject,
        floors=floors,
    )
    means = quadrature.values[:, 0] / areas
    deviations = np.sqrt(np.maximum((quadrature.values[:, 1] + quadrature.errors[:, 1]) / areas - means**2, 0.0))
    if slivers is not None:
        deviations += np.sqrt(slivers.deviation(2, len(sides)) / areas)
    return _SideIntegrals(
        means=central + means,
        deviations=deviations,
        unresolved=np.zeros(len(sides)) if slivers is None else slivers.deviation(1, len(sides)),
        loads=quadrature.values[:, 2:],
        errors=quadrature.errors[:, 0],
        unbounded_at=None if slivers is None else slivers.unbounded_at,
        failed=quadrature.failed,
    )


def _cubic_deviations(
    mesh: Mesh, condition: Condition, sides: IntArray, areas: FloatArray, known: _SideIntegrals
) -> FloatArray:
    """As `deviations`, for the power mean of order 3. Infinite if g_N may not be in L³. Collective."""
    program = Program([condition.expression])
    simplices = sides // (mesh.dimension + 1)

    def integrand(pieces: Pieces) -> FloatArray:
        return np.abs(pieces.evaluate(program, simplices[pieces.parents]) - known.means[pieces.parents]) ** 3

    quadrature, slivers = integrate_enclosed(
        mesh.comm,
        corners_of(mesh.submesh.points, mesh.submesh.side_vertices(sides)),
        areas,
        integrand,
        [_CUBES_TOLERANCE],
        enclosed=Enclosed(program, simplices, _ACCURACY),
        subject=condition.subject,
        floors=total(mesh.comm, areas * np.abs(_CUBES_ROUNDING * known.means) ** 3),
    )
    if quadrature.failed or (slivers is not None and slivers.unbounded_at):
        return np.full(len(sides), np.inf)
    deviations = np.cbrt((quadrature.values + quadrature.errors)[:, 0] / areas)
    if slivers is not None:
        deviations += np.cbrt(slivers.deviation(3, len(sides)) / areas)
    # The true mean may differ from the known one by so much.
    return deviations + (known.unresolved + known.errors) / areas
