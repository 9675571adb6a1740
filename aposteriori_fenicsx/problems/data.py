"""A problem on a submesh: everything that schemes and estimators need to know of it."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..kernels.types import FloatArray, IntArray
from ..mesh.broken_submesh import broken_along
from ..mesh.mesh import Mesh
from ..mesh.submesh import Submesh
from ..parallel.exchange import total
from .assumptions import data_assumptions
from .boundary import BoundaryData, sample_boundary
from .dirichlet import DirichletData, sample_dirichlet_data
from .exact import ExactCheck, check_exact
from .exchange_data import Statement, sample_exchange, state_exchanges
from .exchanges import Exchange
from .fields import Matrix, scalar_field, tensor_field
from .floating import Floating, balanced_integrals, find_floating, unresolved_total
from .formulas.calculus import divergence, gradient
from .formulas.expression import Expression, apply, constant, coordinate, summed
from .formulas.program import Program
from .laws import FlowLaw, Forchheimer
from .leakance import check_leakance
from .permeability import Permeability
from .probes import sample_probe
from .problem import Darcy, named
from .source import Source, sample_source, with_wells
from .varying_permeability import sample_permeability
from .wells import Obstacles, UnitWells, sample_wells, steady_rates

# A source that is derived from `exact` may be zero, with terms that only cancel. Its enclosures are then wide against
# its own size, and are narrowed to this share of the flow instead.
_NEGLIGIBLE_SOURCE = 1e-6
# The step of difference quotients of a function that cannot be traced, over the domain's least width.
DIFFERENCE_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Data:
    """The data by simplex and by side. They serve every mesh of polytopes that has this submesh.

    Attributes:
        problem: As given.
        law: None for a linear one, whose constant k is then part of the permeability.
        permeability: K.
        source: f, with the wells.
        source_integrals: Of f over each local simplex, balanced to rounding in each floating piece.
        boundary: The conditions.
        dirichlet: g at the nodes.
        floating: The pieces with no pressure condition.
        exact: The true head, where the pressure is known.
        exact_flux: The components of the true flux, where the pressure is known and is in H¹.
        exact_check: What is wrong with that pressure, if anything.
        potential_submesh: The simplices as potentials see them: cut along the barriers that have a resistance.
        gravity: G. Every pressure in these data is a head p - G·x.
        flow_names: `Darcy.flow_names`.
        exchanges: The Robin conditions, the leaks, and those barriers.
        exchange_reasons: Why no bound is proven with the exchanges, if so.
        probes: By name, the function that is 1 on each.
        unit_wells: The wells' terms, from which `with_wells` makes the source at any rates. None without wells.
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
    exact: Expression | None
    exact_flux: list[Expression] | None
    exact_check: ExactCheck
    potential_submesh: Submesh
    gravity: FloatArray
    flow_names: tuple[str, ...]
    exchanges: tuple[Exchange, ...]
    exchange_reasons: tuple[str, ...]
    probes: dict[str, Source]
    unit_wells: UnitWells | None = None
    unresolved_source: FloatArray | None = None
    assumes: tuple[str, ...] = ()

    @property
    def has_one_sided_leak(self) -> bool:
        """Whether some leak has a floor, so that the problem is monotone and not linear. The same on all ranks."""
        return any(exchange.floor is not None for exchange in self.exchanges)

    @property
    def has_inner_exchanges(self) -> bool:
        """Whether one flux a face and one potential a vertex, which the polytopes' matrices know, are too few."""
        is_broken = any(own.sites.submesh is not self.potential_submesh for own in self.exchanges)
        return is_broken or any(own.kind in ("line", "barrier", "leakance") for own in self.exchanges)

    @property
    def unproven_reasons(self) -> tuple[str, ...]:
        """The reasons, if any, why no bound can be proven with these data."""
        parts = (self.exact_check, self.permeability, self.source, self.boundary, self.dirichlet)
        return (*(reason for part in parts for reason in part.unproven_reasons), *self.exchange_reasons)


def sample(mesh: Mesh, problem: Darcy, *, has_storage: bool = False, like: Data | None = None) -> Data:
    """Check the problem against the mesh, and integrate its data. Collective, also in failure.

    Args:
        mesh: The polytopes.
        problem: A steady one.
        has_storage: Whether these are data of a transient run, in which a floating piece need not balance. A
            piece whose only outlets are one-sided leaks then counts as floating.
        like: Data of the same medium, whose permeability and wells are taken over.
    """
    if problem.storage is not None or problem.initial is not None:
        raise InputError(
            "this takes a steady problem, and one with a storage or an initial pressure is transient; "
            "run it by `aposteriori solve`, or by `evolve` in Python"
        )
    step = DIFFERENCE_STEP * float(np.ptp(mesh.bounds, axis=0).min())
    names = problem.flow_names
    check_leakance(problem)
    law = problem.law
    matrix = like.permeability.expressions if like else tensor_field(mesh, problem.permeability, "the permeability")
    if law is not None and law.expression.operation == "constant":
        matrix = [[entry / law.expression for entry in row] for row in matrix]
        law = None
    permeability = like.permeability if like else sample_permeability(mesh, matrix)
    gravity = gravity_of(mesh, problem)
    elevation = summed(component * coordinate(axis) for axis, component in enumerate(gravity))
    is_cubic = isinstance(law, Forchheimer)
    boundary = sample_boundary(mesh, problem.conditions, permeability, elevation, cubic=is_cubic)

    statements = state_exchanges(mesh, problem, boundary, elevation)
    sampled = [sample_exchange(mesh, statement, statement.formulas[0].equals(0)) for statement in statements]
    exchanges = tuple(exchange for exchange, _ in sampled)
    potential_submesh = mesh.submesh
    # Active cells of a layer may touch at a corner alone, where their pressures differ.
    has_gaps = mesh.stack is not None and mesh.cell_count < mesh.stack.count * mesh.stack.plan.cell_count
    if any(exchange.kind == "barrier" or has_gaps for exchange in exchanges):
        potential_submesh = broken_along(mesh.submesh, _sides_of(statements, ("barrier",)))

    exact = exact_flux = None
    exact_check = ExactCheck()
    if problem.exact is not None:
        exact = scalar_field(mesh, problem.exact, "the exact pressure") - elevation
        exact_flux = _flux_of(exact, matrix, law, step)
        exempt = _sides_of(statements, ("barrier", "line"))
        exact_check = check_exact(mesh, exact, exact_flux, problem.source is None, exempt)

    obstacles = Obstacles(boundary.sides[boundary.is_dirichlet], _sides_of(statements, ("barrier",)))
    wells = named(problem.wells, "well")
    rates = steady_rates(mesh, wells)
    unit_wells = like.unit_wells if like else None
    if wells and unit_wells is None:
        unit_wells = sample_wells(mesh, wells, permeability, obstacles, cubic=is_cubic)

    expression = constant(0.0)
    negligible = 0.0
    if problem.source is not None:
        expression = scalar_field(mesh, problem.source, "the source")
    elif exact is not None and exact_flux is not None:
        expression = divergence(exact_flux, 10 * step, float(np.ptp(mesh.bounds, axis=0).max()))
        expression += summed(_leak_flow(leak, exact) for leak in exchanges if leak.kind == "cells")
        if unit_wells is not None:
            # What `exact` gives is the whole source, so f is what the wells leave of it.
            expression -= unit_wells.expression(rates)
        if Program([expression]).can_be_unresolved:
            negligible = _NEGLIGIBLE_SOURCE * _typical_flow(mesh, exact_flux)
    source = sample_source(mesh, expression, permeability, cubic=is_cubic, negligible=negligible)
    if unit_wells is not None and (rates.any() or not has_storage):
        source = with_wells(source, unit_wells, rates)
    floating = find_floating(mesh, boundary, permeability, exchanges)
    if has_storage:
        floating = floating.without_drains()
    integrals = source.integrals if has_storage else balanced_integrals(mesh, floating, source, boundary)
    unresolved = None
    if unresolved_total(mesh, source, boundary):
        # Balancing a floating piece has moved the integrals too.
        unresolved = np.abs(integrals - source.integrals)
        if source.unresolved is not None:
            unresolved += mesh.submesh.layout.spread(source.unresolved)

    probes = {
        name: sample_probe(mesh, name, probe, permeability, obstacles, cubic=is_cubic)
        for name, probe in named(problem.probes, "probe").items()
    }
    return Data(
        problem=problem,
        law=law,
        permeability=permeability,
        source=source,
        source_integrals=integrals,
        boundary=boundary,
        dirichlet=sample_dirichlet_data(potential_submesh, boundary, step),
        floating=floating,
        exact=exact,
        exact_flux=exact_flux if exact_check.in_h1 else None,
        exact_check=exact_check,
        potential_submesh=potential_submesh,
        gravity=gravity,
        flow_names=tuple(names),
        exchanges=exchanges,
        exchange_reasons=tuple(reason for _, reasons in sampled for reason in reasons),
        probes=probes,
        unit_wells=unit_wells,
        unresolved_source=unresolved,
        assumes=data_assumptions(mesh, law, permeability, source, boundary, exchanges, probes),
    )


def gravity_of(mesh: Mesh, problem: Darcy) -> FloatArray:
    """G, checked; zero if there is none."""
    if problem.gravity is None:
        return np.zeros(mesh.dimension)
    try:
        gravity = np.array(problem.gravity, np.float64)
    except (TypeError, ValueError):
        gravity = np.empty(0)
    if mesh.dimension == 2 and gravity.shape == (3,) and gravity[2] == 0:
        gravity = gravity[:2]
    if gravity.shape != (mesh.dimension,) or not np.isfinite(gravity).all():
        raise InputError(f"gravity must be {mesh.dimension} finite numbers on this {mesh.dimension}D mesh")
    return gravity


def _sides_of(statements: list[Statement], kinds: tuple[str, ...]) -> IntArray:
    chosen = [own.sites.sides for own in statements if own.kind in kinds and own.sites.sides is not None]
    return np.concatenate([np.arange(0), *chosen])


def _flux_of(head: Expression, matrix: Matrix, law: FlowLaw | None, step: float) -> list[Expression]:
    """The components of the flux that the law gives for a head."""
    slopes = gradient(head, len(matrix), step)
    darcy = [summed(k * slope for k, slope in zip(row, slopes, strict=True)) for row in matrix]
    factor = -1.0 if law is None else -law.compliance(summed(a * b for a, b in zip(darcy, slopes, strict=True)))
    return [component * factor for component in darcy]


def _leak_flow(leak: Exchange, head: Expression) -> Expression:
    conductance, outer, *floor = leak.formulas
    return conductance * ((apply("max", head, *floor) if floor else head) - outer)


def _typical_flow(mesh: Mesh, flux: list[Expression]) -> float:
    """The integral of a flux's size over the domain's length, roughly. Collective."""
    submesh = mesh.submesh
    owned = mesh.submesh.layout.owned
    sizes = np.abs(Program(flux)(submesh.centroids[owned].T[:, None], owned)[:, 0]).sum(axis=0)
    return (
        total(mesh.comm, np.nan_to_num(sizes, posinf=0.0) * submesh.volumes[owned]) / np.ptp(mesh.bounds, axis=0).max()
    )
