"""A problem on a submesh: everything that schemes and estimators need to know of it."""

from dataclasses import dataclass

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import BoolArray, FloatArray
from ..mesh.mesh import Mesh
from ..parallel.exchange import largest, total
from .assumptions import data_assumptions
from .boundary import BoundaryData, sample_boundary
from .dirichlet import DirichletData, sample_dirichlet_data
from .exact import ExactCheck, check_exact
from .fields import scalar_field, tensor_field
from .floating import Floating, balanced_integrals, find_floating, unresolved_total
from .formulas.calculus import divergence, gradient
from .formulas.expression import Expression, constant, summed
from .formulas.program import Program
from .laws import FlowLaw, Forchheimer
from .permeability import Permeability
from .problem import Darcy
from .source import Source, sample_source
from .varying_permeability import sample_permeability

# A source that is derived from `exact` may be zero, with terms that only cancel. Its enclosures are then wide against
# its own size, and are narrowed to this share of the flow instead.
_NEGLIGIBLE_SOURCE = 1e-6


@dataclass(frozen=True, eq=False)
class Data:
    """The data by simplex and by side. They serve every mesh of polytopes that has this submesh.

    Attributes:
        problem: As given.
        law: None for a linear one, whose constant k is then part of the permeability.
        permeability: K.
        source: f.
        source_integrals: Of f over each local simplex, balanced to rounding in each floating piece.
        boundary: The conditions.
        dirichlet: g at the nodes.
        floating: The pieces with no pressure condition.
        exact_flux: The components of the true flux, where the pressure is known and is in H¹.
        exact_check: What is wrong with that pressure, if anything.
        unresolved_source: For each local simplex, the most by which the true integral of f differs from
            `source_integrals` for lack of resolution. None if all of f and g_N is resolved, on all ranks.
        assumes: Sentences that say on what any bound with these data is conditional.
    """

    problem: Darcy
    law: FlowLaw | None
    permeability: Permeability
    source: Source
    source_integrals: FloatArray
    boundary: BoundaryData
    dirichlet: DirichletData
    floating: Floating
    exact_flux: list[Expression] | None
    exact_check: ExactCheck
    unresolved_source: FloatArray | None = None
    assumes: tuple[str, ...] = ()

    @property
    def unproven_reasons(self) -> tuple[str, ...]:
        """The reasons, if any, why no bound can be proven with these data."""
        parts = (self.exact_check, self.permeability, self.source, self.boundary, self.dirichlet)
        return tuple(doubt for part in parts for doubt in part.unproven_reasons)


@dataclass(frozen=True, eq=False)
class CellData:
    """The data as a finite volume scheme sees them, on the local cells and faces.

    Attributes:
        source: The integral of f over each cell.
        has_pressure: Whether each face has a pressure condition.
        has_flux: Whether each face has a flux condition or is a wall.
        pressure_is_fixed: Whether solvers hold each face's pressure: at a pressure condition, and at a floating piece's
            anchor.
        reference_pressure: The middle of the given pressures. Solvers work with differences from it, to keep their
            digits.
        dirichlet_pressure: The mean of g on each face, less the reference; zero where none is given.
        neumann_flux: The given flow out through each face; zero where none is given.
    """

    source: FloatArray
    is_dirichlet: BoolArray
    is_neumann: BoolArray
    pressure_is_fixed: BoolArray
    reference_pressure: float
    dirichlet_pressure: FloatArray
    neumann_flux: FloatArray


def sample(mesh: Mesh, problem: Darcy) -> Data:
    """Check the problem against the mesh, and integrate its data. Collective, also in failure."""
    d, sides = mesh.dimension, np.ptp(mesh.bounds, axis=0)
    step = 1e-5 * float(sides.min())
    law, matrix = problem.law, tensor_field(mesh, problem.permeability, "the permeability")
    if law is not None and law.expression.operation == "constant":
        matrix = [[entry / law.expression for entry in row] for row in matrix]
        law = None
    permeability = sample_permeability(mesh, matrix)
    exact_flux = None
    exact_check = ExactCheck()
    if problem.exact is not None:
        exact = scalar_field(mesh, problem.exact, "the exact pressure")
        slopes = gradient(exact, d, step)
        darcy = [summed(k * slope for k, slope in zip(row, slopes, strict=True)) for row in matrix]
        factor = -1.0 if law is None else -law.compliance(summed(a * b for a, b in zip(darcy, slopes, strict=True)))
        exact_flux = [component * factor for component in darcy]
        exact_check = check_exact(mesh, exact, exact_flux, derives_source=problem.source is None)
    if problem.source is not None:
        expression = scalar_field(mesh, problem.source, "the source")
    else:
        expression = constant(0.0) if exact_flux is None else divergence(exact_flux, 10 * step, float(sides.max()))
    negligible = 0.0
    if problem.source is None and exact_flux is not None and Program([expression]).can_be_unresolved:
        negligible = _NEGLIGIBLE_SOURCE * _typical_flow(mesh, exact_flux)
    boundary = sample_boundary(mesh, problem.conditions, permeability)
    source = sample_source(mesh, expression, permeability, cubic=isinstance(law, Forchheimer), negligible=negligible)
    floating = find_floating(mesh, boundary, permeability)
    integrals = balanced_integrals(mesh, floating, source, boundary)
    pressure = sample_dirichlet_data(mesh.submesh, boundary, step)
    unresolved = None
    if unresolved_total(mesh, source, boundary):
        # Balancing a floating piece has moved the integrals too.
        unresolved = np.abs(integrals - source.integrals)
        if source.unresolved is not None:
            unresolved += mesh.submesh.layout.spread(source.unresolved)
    return Data(
        problem=problem,
        law=law,
        permeability=permeability,
        source=source,
        source_integrals=integrals,
        boundary=boundary,
        dirichlet=pressure,
        floating=floating,
        exact_flux=exact_flux if exact_check.in_h1 else None,
        exact_check=exact_check,
        unresolved_source=unresolved,
        assumes=data_assumptions(law, permeability, source, boundary),
    )


def _typical_flow(mesh: Mesh, flux: list[Expression]) -> float:
    """The integral of a flux's size over the domain's length, roughly. Collective."""
    submesh, owned = mesh.submesh, mesh.submesh.layout.owned
    sizes = np.abs(Program(flux)(submesh.centroids[owned].T[:, None], owned)[:, 0]).sum(axis=0)
    return (
        total(mesh.comm, np.nan_to_num(sizes, posinf=0.0) * submesh.volumes[owned]) / np.ptp(mesh.bounds, axis=0).max()
    )


def cell_data(mesh: Mesh, data: Data) -> CellData:
    """Sum the data over the mesh's cells and faces. Collective."""
    faces, boundary = mesh.faces, data.boundary
    of_sides = faces.of_sides(boundary.sides)
    is_dirichlet = sum_by(of_sides, boundary.is_dirichlet, len(faces)) > 0
    given = boundary.means[boundary.is_dirichlet]
    reference = 0.0 if data.floating.floats.all() else (largest(mesh.comm, given) - largest(mesh.comm, -given)) / 2
    differences = np.where(boundary.is_dirichlet, boundary.means - reference, 0.0)
    return CellData(
        source=mesh.cell_sums(data.source_integrals),
        is_dirichlet=is_dirichlet,
        is_neumann=faces.on_boundary & ~is_dirichlet,
        pressure_is_fixed=is_dirichlet | (sum_by(of_sides, data.floating.anchors, len(faces)) > 0),
        reference_pressure=reference,
        dirichlet_pressure=sum_by(of_sides, faces.side_shares.ravel()[boundary.sides] * differences, len(faces)),
        neumann_flux=sum_by(of_sides, boundary.flux, len(faces)),
    )
