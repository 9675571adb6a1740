"""From leaks, Robin conditions and barriers as users state them to `Exchange`s on a mesh."""

from dataclasses import fields
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..kernels.ragged import sum_by
from ..kernels.types import BoolArray, FloatArray, IntArray
from ..mesh.mesh import Mesh
from ..mesh.stack import stack_of, twins_below
from ..parallel.exchange import anywhere, total
from ..parallel.failure import failing_together
from .boundary import BoundaryData
from .exchanges import Conductance, Exchange, Kind, Sites, Twins, subject_of
from .fields import indicator, scalar_field
from .formulas.expression import Expression, apply, constant
from .formulas.program import Program
from .inner_faces import fitted_surface, inner_sides, surface_of_leak
from .moments import quadratic_basis, quadratic_mass, quadratic_nodes, quadratic_projection
from .problem import ByLayer, Darcy, FaceArray, Field, named
from .quadrature import UNCONTROLLED, Accuracy, Enclosed, Pieces, at_samples, corners_of, integrate_enclosed
from .refusal import refuse_simplices
from .stack_selection import barrier_sides, sides_in_layer

_OF_CONDUCTANCE = Accuracy(tolerance=1e-5, budget=30_000)
_OF_MISFIT = Accuracy(tolerance=1e-3, budget=5_000)
# An outer pressure is interpolated at nodes that are drawn so far towards the site's middle, so that a jump along a
# side does not count.
_INWARD = 0.1
# Two simplices agree on the side between them if their values differ by less than this share, which covers rounding.
_AGREEMENT = 1e-9

_TOO_SHARP = "The conductance or the pressure of {} varies too sharply to be integrated on this mesh."


class Statement(NamedTuple):
    """An exchange before it is integrated: its sites, ghosts included, and its `Exchange.formulas`."""

    name: str
    kind: Kind
    sites: Sites
    formulas: tuple[Expression, ...]


def state_exchanges(mesh: Mesh, problem: Darcy, boundary: BoundaryData, elevation: Expression) -> list[Statement]:
    """Select the sites of all the exchanges. Their pressures become heads, less the elevation G·x. Collective."""
    statements = []

    def on_sides(sides: IntArray) -> Sites:
        return Sites(mesh.submesh, sides // (mesh.dimension + 1), sides)

    def head(pressure: Field, subject: str) -> Expression:
        return scalar_field(mesh, pressure, subject) - elevation

    for index, (name, condition) in enumerate(problem.conditions.items()):
        if condition.conductance is not None and condition.pressure is not None:
            subject = subject_of("boundary", name)
            conductance = scalar_field(mesh, condition.conductance, f"the conductance of {subject}")
            formulas = conductance, head(condition.pressure, subject)
            statements.append(Statement(name, "boundary", on_sides(boundary.sides[boundary.chosen == index]), formulas))

    for name, leak in named(problem.leaks, "leak").items():
        subject = subject_of("cells", name)
        conductance = scalar_field(mesh, leak.conductance, f"the conductance of {subject}")
        pressures = [head(leak.pressure, f"the pressure of {subject}")]
        pressures += [] if leak.floor is None else [head(leak.floor, f"the floor of {subject}")]
        if surface := surface_of_leak(mesh, leak, subject):
            sites = on_sides(sides_in_layer(mesh, inner_sides(mesh, *surface, subject), leak.layer, subject))
            where = leak.where if surface[1] is None else None
            conductance = apply("where", indicator(mesh, None, where, subject), conductance / 2, 0.0)
            statements.append(Statement(name, "line", sites, (conductance, *pressures)))
        else:
            sites = Sites(mesh.submesh, np.arange(len(mesh.submesh.simplices)))
            conductance = apply("where", indicator(mesh, leak.group, leak.where, subject, leak.layer), conductance, 0.0)
            statements.append(Statement(name, "cells", sites, (conductance, *pressures)))

    for name, barrier in named(problem.barriers, "barrier").items():
        subject = subject_of("barrier", name)
        if not isinstance(barrier.resistance, FaceArray):
            fitted_surface(mesh, barrier.group, barrier.where, subject)
        if barrier.resistance is not None:
            sites = on_sides(barrier_sides(mesh, barrier, subject))
            resistance = scalar_field(mesh, barrier.resistance, f"the resistance of {subject}")
            if not resistance.equals(0):
                statements.append(Statement(name, "barrier", sites, (0.5 / resistance, constant(0.0))))
    _refuse_overlaps(mesh, statements)
    return statements if problem.leakance is None else statements + _state_leakance(mesh, problem.leakance)


def _state_leakance(mesh: Mesh, leakance: Field) -> list[Statement]:
    """On every simplex that has a twin below; nothing if none has."""
    stack = stack_of(mesh, "a leakance")
    if isinstance(leakance, ByLayer) and len(leakance.layers) == stack.count - 1:
        leakance = ByLayer([*leakance.layers, 0.0])
    sites = Sites(mesh.submesh, np.flatnonzero(twins_below(stack) >= 0))
    formulas = scalar_field(mesh, leakance, "the leakance"), constant(0.0)
    return [Statement("", "leakance", sites, formulas)] if anywhere(mesh.comm, len(sites)) else []


def _refuse_overlaps(mesh: Mesh, statements: list[Statement]) -> None:
    """The pressure has two values on a barrier, so nothing else can lie there."""
    for barrier in (statement for statement in statements if statement.kind == "barrier"):
        for other in (statement for statement in statements if statement is not barrier):
            own_sides = barrier.sites.sides
            other_sides = other.sites.sides
            if own_sides is None or other_sides is None:
                continue
            if anywhere(mesh.comm, np.isin(other_sides, own_sides)):
                first, second = (subject_of(statement.kind, statement.name) for statement in (barrier, other))
                raise InputError(f"{first} and {second} select the same face")


def sample_exchange(mesh: Mesh, statement: Statement, may_be_empty: bool = False) -> tuple[Exchange, tuple[str, ...]]:
    """Integrate an exchange's data; and say why no bound is proven with them, if so. Collective, also in failure."""
    subject = subject_of(statement.kind, statement.name)
    formula, *pressures = statement.formulas
    sites = statement.sites.take(statement.sites.simplices < mesh.submesh.owned_count)
    noun = "resistance" if statement.kind == "barrier" else "conductance"
    of_conductance = f"the {noun} of {subject}"
    of_pressure = f"the pressure of {subject}"
    if statement.kind == "storage":
        of_conductance = subject
        of_pressure = "the initial pressure"
    conductance, failed = _conductance(mesh, sites, formula, of_conductance)
    kept = conductance.totals > 0
    if statement.kind == "barrier":
        # Schemes and stream functions know a barrier by its sites, so they would pass freely where it has none.
        complaint = f"a barrier that passes nothing is stated without a resistance, but that of {subject} is infinite"
        refuse_simplices(mesh, _simplices_of(sites, ~kept), complaint)
    if statement.kind in ("barrier", "line"):
        _refuse_two_values(mesh, sites, formula, of_conductance)
        for pressure, noun in zip(pressures, ("pressure", "floor"), strict=False):
            _refuse_two_values(mesh, sites.take(kept), pressure, f"the {noun} of {subject}")
    may_be_empty |= statement.kind == "leakance"
    if not may_be_empty and not total(mesh.comm, np.maximum(conductance.totals - conductance.unresolved, 0.0)) > 0:
        raise InputError(f"{subject} selects nothing of the mesh, or has no conductance there")

    sites = sites.take(kept)
    columns = {field.name: getattr(conductance, field.name) for field in fields(conductance)}
    columns = {name: values[kept] for name, values in columns.items() if values is not None}
    columns["misfit"] = np.zeros(len(sites))
    for name, pressure in zip(("outer", "floor"), pressures, strict=False):
        columns[name], missed, rough = _nearest_quadratics(mesh, sites, pressure, of_pressure)
        columns["misfit"] += np.sqrt(columns["greatest"]) * missed
        failed |= rough
    sites, columns = _with_ghosts(sites, columns)
    twins = None
    if statement.kind == "leakance":
        stack = stack_of(mesh, "a leakance")
        twins = Twins(twins_below(stack)[sites.simplices], stack.layers[sites.simplices])
    exchange = Exchange(
        name=statement.name,
        kind=statement.kind,
        sites=sites,
        outer=columns.pop("outer"),
        floor=columns.pop("floor", None),
        misfit=columns.pop("misfit"),
        conductance=Conductance(masses=columns.pop("masses", None), **columns),
        formulas=statement.formulas,
        twins=twins,
    )
    return exchange, (_TOO_SHARP.format(subject),) if failed else ()


def _simplices_of(sites: Sites, flags: BoolArray) -> BoolArray:
    """Whether each local simplex has a flagged site."""
    return sum_by(sites.simplices, flags, len(sites.submesh.simplices)) > 0


def _refuse_two_values(mesh: Mesh, sites: Sites, formula: Expression, subject: str) -> None:
    """A field that is given by cell may differ on the two sides of these owned inner sides. Collective.

    The problem then has no one meaning, and the bounds rest on both sides having the same flow.
    """
    assert sites.sides is not None
    submesh = mesh.submesh
    program = Program([formula])
    nodes = quadratic_nodes(sites.dimension)
    inner = nodes + _INWARD * (1 / nodes.shape[1] - nodes)
    samples = at_samples(corners_of(submesh.points, sites.vertices)(np.arange(len(sites))), inner)
    both = sites.simplices, submesh.neighbours.ravel()[sites.sides].astype(np.int64) // (mesh.dimension + 1)
    with failing_together(mesh.comm):
        own, facing = (program(samples, simplices)[0] for simplices in both)
        # A field that vanishes on the face has the rounding of its values nearby.
        nearby = [program(submesh.centroids[simplices].T[:, None], simplices)[0] for simplices in both]
    sizes = np.abs(np.nan_to_num(np.concatenate([own, facing, *nearby]), posinf=0.0, neginf=0.0)).max(axis=0)
    with np.errstate(invalid="ignore"):
        differs = (np.abs(own - facing) > _AGREEMENT * sizes).any(axis=0)
    complaint = f"{subject} must have one value on each face, as a formula has, but differs on the two sides of one"
    refuse_simplices(mesh, _simplices_of(sites, differs), complaint)


def _conductance(mesh: Mesh, sites: Sites, formula: Expression, subject: str) -> tuple[Conductance, bool]:
    """On owned sites; and whether its quadrature failed."""
    program = Program([formula])
    measures = sites.measures
    k = sites.dimension
    corners = corners_of(mesh.submesh.points, sites.vertices)
    least, greatest = program.enclosure(corners(np.arange(len(sites))), sites.simplices).ranges[:, 0]
    varying = np.flatnonzero(least != greatest)
    totals = np.where(least == greatest, least, 0.0) * measures
    deviation, unfitted, unresolved = np.zeros((3, len(sites)))
    is_wrong = ~(totals >= 0) | np.isinf(totals)
    masses = None
    failed = False

    if anywhere(mesh.comm, len(varying)):
        nodes = len(quadratic_nodes(k))
        first, second = np.triu_indices(nodes)
        sampled_greatest = np.zeros(len(varying))

        def integrand(pieces: Pieces) -> FloatArray:
            values = pieces.evaluate(program, sites.simplices[varying[pieces.parents]])
            is_wrong[varying[pieces.parents[(values[0] < 0).any(axis=0)]]] = True
            np.fmax.at(sampled_greatest, pieces.parents, values[0].max(axis=0))
            basis = quadratic_basis(pieces.barycentric)
            return np.concatenate([values, values**2, values * (basis[first] * basis[second])])

        found, slivers = integrate_enclosed(
            mesh.comm,
            lambda rows: corners(varying[rows]),
            measures[varying],
            integrand,
            [1e-7] + [UNCONTROLLED] * (1 + len(first)),
            enclosed=Enclosed(program, sites.simplices[varying], _OF_CONDUCTANCE, _upper_limits, degree=4),
            subject=subject,
        )
        totals[varying] = found.values[:, 0]
        masses = totals[:, None, None] * quadratic_mass(k)
        masses[varying[:, None], first, second] = masses[varying[:, None], second, first] = found.values[:, 2:]
        moments = masses[varying].sum(axis=2)
        squares = found.values[:, 1] + found.errors[:, 1]
        fitted = np.einsum("ni,ni->n", quadratic_projection(moments / measures[varying, None], k), moments)
        deviation[varying] = np.sqrt(np.abs(squares - totals[varying] ** 2 / measures[varying]))
        unfitted[varying] = np.sqrt(np.abs(squares - fitted))
        unresolved[varying] = found.uncertainties[:, 0]
        if slivers is not None:
            unresolved[varying] += 2 * slivers.deviation(1, len(varying))
            missed = 2 * np.sqrt(slivers.deviation(2, len(varying)))
            deviation[varying] += missed
            unfitted[varying] += missed
        greatest[varying] = np.where(np.isfinite(greatest[varying]), greatest[varying], sampled_greatest)
        failed = found.failed or bool(slivers and slivers.unbounded_at)

    refuse_simplices(mesh, _simplices_of(sites, is_wrong), f"{subject} is negative, or gives no finite conductance,")
    return Conductance(totals, masses, np.maximum(least, 0.0), greatest, deviation, unfitted, unresolved), failed


def _upper_limits(ranges: FloatArray) -> FloatArray:
    return ranges[:, 1]


def _nearest_quadratics(
    mesh: Mesh, sites: Sites, formula: Expression, subject: str
) -> tuple[FloatArray, FloatArray, bool]:
    """A quadratic near the formula on each site, a bound of the L² norm of the rest, and whether quadrature failed."""
    program = Program([formula])
    nodes = quadratic_nodes(sites.dimension)
    corners = corners_of(mesh.submesh.points, sites.vertices)
    is_quadratic = formula.degree <= 2
    inner = nodes if is_quadratic else nodes + _INWARD * (1 / nodes.shape[1] - nodes)
    with failing_together(mesh.comm):
        values = program(at_samples(corners(np.arange(len(sites))), inner), sites.simplices)[0].T
    refuse_simplices(mesh, _simplices_of(sites, ~np.isfinite(values).all(axis=1)), f"{subject} is not a finite number")
    if is_quadratic:
        return np.ascontiguousarray(values), np.zeros(len(sites)), False

    # Taking off one value first keeps a constant exact.
    nodal = values[:, :1] + (values - values[:, :1]) @ np.linalg.inv(quadratic_basis(inner.T))

    def integrand(pieces: Pieces) -> FloatArray:
        own = nodal[pieces.parents].T[:, None]
        rest = pieces.evaluate(program, sites.simplices[pieces.parents]) - own[:1]
        return (rest - ((own - own[:1]) * quadratic_basis(pieces.barycentric)).sum(axis=0)) ** 2

    found, slivers = integrate_enclosed(
        mesh.comm,
        corners,
        sites.measures,
        integrand,
        [1e-2],
        enclosed=Enclosed(program, sites.simplices, _OF_MISFIT, degree=4),
        subject=subject,
        floors=1e-26 * total(mesh.comm, sites.measures * (values**2).max(axis=1, initial=0.0)),
    )
    missed = np.sqrt((found.values + found.errors)[:, 0])
    if slivers is not None:
        missed += np.sqrt(slivers.deviation(2, len(sites)))
    return nodal, missed, found.failed or bool(slivers and slivers.unbounded_at)


def _with_ghosts(owned: Sites, columns: dict[str, FloatArray]) -> tuple[Sites, dict[str, FloatArray]]:
    """Add the sites of the ghost simplices, with their owners' rows. Collective."""
    submesh = owned.submesh
    if submesh.comm.size == 1:
        return owned, columns
    each = 1 if owned.sides is None else submesh.dimension + 1
    rows = np.full((submesh.owned_count, each), -1)
    rows.flat[owned.simplices if owned.sides is None else owned.sides] = np.arange(len(owned))
    present = np.flatnonzero(submesh.layout.from_owners(lambda asked: rows[asked]) >= 0)

    def completed(values: FloatArray) -> FloatArray:
        padded = np.concatenate([values, np.zeros((1, *values.shape[1:]))])
        ghosts = submesh.layout.from_owners(lambda asked: padded[rows[asked]])
        return np.concatenate([values, ghosts.reshape(len(ghosts) * each, *values.shape[1:])[present]])

    ghosts = submesh.owned_count * each + present
    sides = None if owned.sides is None else np.concatenate([owned.sides, ghosts])
    sites = Sites(submesh, np.concatenate([owned.simplices, ghosts // each]), sides)
    return sites, {name: completed(values) for name, values in columns.items()}
