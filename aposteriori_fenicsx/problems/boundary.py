"""The boundary data on each side of the submesh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays.ragged import sum_by
from ..arrays.types import BoolArray, FloatArray, IntArray
from ..mesh.mesh import Mesh
from ..parallel.exchange import total
from ..parallel.failure import failing_together
from . import inequalities
from .fields import scalar_field
from .formulas.expression import Expression
from .formulas.program import Program
from .permeability import Permeability
from .problem import Boundary
from .quadrature import UNCONTROLLED, Integrals, Pieces, corners_of, integrate
from .regions.surface import boundary_sides
from .selection import select_conditions


@dataclass(frozen=True, eq=False)
class Condition:
    """A named pressure g, or a named flux g_N."""

    name: str
    is_pressure: bool
    expression: Expression

    @property
    def subject(self) -> str:
        """What messages call it."""
        return f"the {'pressure' if self.is_pressure else 'flux'} on the boundary {self.name!r}"


@dataclass(frozen=True, eq=False)
class BoundaryData:
    """The conditions on the local sides that lie on the boundary, those of ghosts included.

    Attributes:
        conditions: In the problem's order.
        sides: Flat indices into the submesh.
        chosen: Each side's index into `conditions`, or `WALL`.
        areas: Of each side.
        means: The mean of g or g_N on each side.
        deviations: The root mean square of g or g_N less that mean.
        oscillation: For each owned simplex, a C with ∫ (g_N - its means) φ ≤ C ‖K^½∇φ‖, over its sides, for all φ.
        inflow_size: The integral of |g_N| over the whole boundary.
        uncertainty: The estimated quadrature error of the integrals of g_N, summed over the whole boundary.
        doubts: Why no bound is proven with these conditions, if so.
        assumes: How the chosen sides differ from the stated parts of the boundary, if they do.
    """

    conditions: tuple[Condition, ...]
    sides: IntArray
    chosen: IntArray
    areas: FloatArray
    means: FloatArray
    deviations: FloatArray
    oscillation: FloatArray
    inflow_size: float
    uncertainty: float
    doubts: tuple[str, ...]
    assumes: tuple[str, ...]

    @cached_property
    def is_pressure(self) -> BoolArray:
        """Whether each side has a pressure condition."""
        return np.array([*(condition.is_pressure for condition in self.conditions), False])[self.chosen]

    @cached_property
    def flux(self) -> FloatArray:
        """The given flow out through each side; zero where the pressure is given."""
        return np.where(self.is_pressure, 0.0, self.means * self.areas)


def sample_boundary(mesh: Mesh, boundaries: dict[str, Boundary], permeability: Permeability) -> BoundaryData:
    """Select the faces of each condition, and integrate its data. Collective."""
    submesh, corners = mesh.submesh, mesh.dimension + 1
    sides = boundary_sides(mesh)
    selection = select_conditions(mesh, boundaries, sides)
    chosen = selection.chosen
    areas = np.linalg.norm(submesh.side_normals(sides), axis=1)
    owned = sides // corners < submesh.owned_count

    conditions, doubts = [], []
    moments, inflow_size, uncertainty = np.zeros((len(sides), 2)), 0.0, 0.0
    for index, (name, boundary) in enumerate(boundaries.items()):
        given = boundary.pressure if boundary.flux is None else boundary.flux
        assert given is not None
        condition = Condition(name, boundary.flux is None, scalar_field(mesh, given, f"the boundary {name!r}"))
        rows = np.flatnonzero((chosen == index) & owned)
        moments[rows], found = _mean_and_deviation(mesh, condition, sides[rows], areas[rows])
        conditions.append(condition)
        if found.failed:
            doubts.append(f"There is a singularity, or a feature too narrow to integrate, in {condition.subject}.")
        if not condition.is_pressure:
            inflow_size += total(mesh.comm, np.abs(moments[rows, 0]) * areas[rows] + moments[rows, 1] * areas[rows])
            uncertainty += total(mesh.comm, found.errors[:, 0])
    if mesh.comm.size > 1:
        by_side = np.zeros((submesh.simplices.size, 2))
        by_side[sides] = moments
        moments = submesh.layout.update(by_side.reshape(-1, corners, 2)).reshape(-1, 2)[sides]

    is_flux = np.array([*(not condition.is_pressure for condition in conditions), False])
    rows = np.flatnonzero(is_flux[chosen] & owned)
    simplices = sides[rows] // corners
    constants = inequalities.trace(mesh.dimension, areas[rows], submesh.volumes[simplices])
    terms = constants * permeability.diameters(submesh, simplices) * moments[rows, 1] * np.sqrt(areas[rows])
    return BoundaryData(
        conditions=tuple(conditions),
        sides=sides,
        chosen=chosen,
        areas=areas,
        means=moments[:, 0],
        deviations=moments[:, 1],
        oscillation=sum_by(simplices, terms, submesh.owned_count),
        inflow_size=inflow_size,
        uncertainty=uncertainty,
        doubts=tuple(doubts),
        assumes=selection.assumes,
    )


def _mean_and_deviation(
    mesh: Mesh, condition: Condition, sides: IntArray, areas: FloatArray
) -> tuple[FloatArray, Integrals]:
    """Shape (sides, 2), and the integrals that they come from."""
    program, simplices = Program([condition.expression]), sides // (mesh.dimension + 1)
    corners = corners_of(mesh.submesh.points, mesh.submesh.side_vertices(sides))
    with failing_together(mesh.comm):
        whole = corners(np.arange(len(sides)))
        inside = whole[:, :1] + np.array([0.21, 0.37])[:, None] * (whole - whole[:, :1]).sum(axis=1, keepdims=True)
        a, b = program(inside, simplices)[0]
    # Any constant will do, and one near the mean avoids cancellation. The smaller of two is not on a singularity.
    central = np.nan_to_num(np.where(np.abs(a) <= np.abs(b), a, b), posinf=0.0, neginf=0.0)

    def integrand(pieces: Pieces) -> FloatArray:
        rest = pieces.evaluate(program, simplices[pieces.parents])[0] - central[pieces.parents]
        return np.stack([rest, rest * rest])

    sizes = [total(mesh.comm, areas * np.abs(central) ** power) for power in (1, 2)]
    found = integrate(
        mesh.comm,
        corners,
        areas,
        integrand,
        [1e-6, UNCONTROLLED if condition.is_pressure else 1e-4],
        programs=[program],
        subject=condition.subject,
        floors=[1e-12 * sizes[0], 1e-20 * sizes[1]],
    )
    mean = found.values[:, 0] / areas
    variance = (found.values[:, 1] + found.errors[:, 1]) / areas - mean**2
    return np.column_stack([central + mean, np.sqrt(np.maximum(variance, 0.0))]), found
