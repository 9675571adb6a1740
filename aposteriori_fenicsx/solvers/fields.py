"""Any flux field as a solution: the better pair is refined until it tells that field's error closely."""

import time
from typing import Any

import numpy as np

from ..errors import InputError
from ..estimators.field_estimation import FieldSolution, summed_into
from ..estimators.field_norms import Vector, rule_for, simplex_means, weighted_values
from ..estimators.hypercircle import Hypercircle, hypercircle
from ..kernels.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from ..mesh.refinement.cells import refine_submesh
from ..parallel.exchange import largest, total
from ..problems.data import sample
from ..problems.fields import is_ufl, scalar_field, vector_field
from ..problems.formulas.expression import Expression
from ..problems.formulas.program import Program
from ..problems.moments import hat_gradients, quadratic_means
from ..problems.problem import Darcy
from ..problems.refusal import refuse_simplices
from ..problems.selection import fit_to_problem
from ..schemes.raviart_thomas import SCHEME, lowest_order_solution
from ..schemes.registry import on_polytopes
from ..schemes.solution import Solution

# The pair is refined until the upper bound is at most this many times the lower one.
_CLOSE = 1.15
# The ρ/‖v - m‖ that is aimed at for that: if the upper bound is ‖v - m‖ + ρ, and if it is the closer second one.
_AIM = 0.06
_AIM_WITH_SECOND_BOUND = 0.11
# From this ratio of the bounds on, a warning says why they are no closer.
_FAR_APART = 1.5
# Below this share of the flux, the error is that of rounding and of the solvers.
_EXACT = 1e-8
# The pair has at most this many times the simplices of the flux's mesh, but it may have the first number and never
# has more than the second, by dimension. At the second it takes a few gigabytes.
_MOST_GROWTH = 32
_SIMPLEX_LIMITS = {2: (50_000, 1_000_000), 3: (30_000, 300_000)}
# At most so many finer meshes are tried.
_MOST_ROUNDS = 8
# A ρ that keeps the first share of itself on a finer mesh, and is below the second of the flux, is the solvers' noise.
# A larger one may yet fall, once a thin wall or a well is resolved.
_STALLED = 0.8
_NOISE = 1e-6
# In one round, a simplex's edges are halved about so often at most.
_MOST_LEVELS = 2
# Keeping the mesh conforming adds to the planned simplices. This share of the limit leaves room for that.
_PLANNED_SHARE = 0.6
# Where the flux may jump, it is read this share of the way from a side to the simplex's centroid.
_INWARD = 1e-8


def dolfinx_solution(mesh: Mesh, problem: Darcy, flux: Any, pressure: Any = None) -> Solution:
    """The solution that a DOLFINx program found, for `estimate`, which bounds that very flux. Collective.

    A flux in the element ("RT", 1) is bounded like that of a finite volume scheme, and any other as by
    `field_solution`.

    Args:
        mesh: What `from_dolfinx` made of the flux's mesh.
        problem: What the program solved.
        flux: u = -K∇p as a `Function`, a part of a mixed one, or a UFL expression such as `-K * grad(p_h)`. It need
            be neither balanced nor continuous.
        pressure: A `Function` or an expression. By default one is computed.
    """
    solution = lowest_order_solution(mesh, problem, flux, pressure) if is_ufl(flux) else None
    return solution or field_solution(mesh, problem, flux, pressure, scheme=SCHEME)


def field_solution(mesh: Mesh, problem: Darcy, flux: Any, pressure: Any = None, *, scheme: str = "field") -> Solution:
    """Any flux field v as a solution, of which `estimate` bounds ‖u - v‖ from both sides. Collective.

    This call does the work: it solves the problem more accurately, on finer simplices within the same cells.

    Args:
        mesh: The field's, which is no stack of layers.
        problem: Under Darcy's law.
        flux: The Darcy velocity v: an array of shape (cells, d) in the mesh's order, on every rank; a `CellArray`; a
            list of d fields; a NumPy function; or a UFL expression.
        pressure: A field. It gives the probes' values and the leaks' flows, and a closer bound if it is continuous and
            v is its flux. By default that of the better solution stands in.
        scheme: What results call the method.

    Examples:
        Against the flux (1, 0) in the unit square, the velocity (1, 0.5) has the error 0.5.

        >>> import numpy as np
        >>> import aposteriori_fenicsx as ap
        >>> mesh = ap.generate_mesh("cartesian", [2, 2])
        >>> bound = ap.estimate(ap.field_solution(mesh, ap.Darcy(exact="-x"), np.tile([1, 0.5], (4, 1))))
        >>> round(bound.lower, 6), round(bound.upper, 6)
        (0.5, 0.5)
    """
    if mesh.stack is not None:
        raise InputError("on a stack of layers only face fluxes can be bounded: a field has no flow between the layers")
    started = time.perf_counter()

    def fields_on(mesh: Mesh) -> tuple[Vector, Expression | None]:
        given = None if pressure is None else scalar_field(mesh, pressure, "the pressure")
        return vector_field(mesh, flux, "the flux"), given

    mesh = fit_to_problem(mesh, problem)
    vector, scalar = fields_on(mesh)
    data = sample(mesh, problem)
    if data.law is not None:
        raise InputError("under a nonlinear law only face fluxes, or an RT0 flux, can be bounded, and this is neither")
    circle = hypercircle(mesh, data, vector, scalar)
    coarse = _on_simplices(circle, scalar, scheme)

    least, most = _SIMPLEX_LIMITS[mesh.dimension]
    limit = min(max(_MOST_GROWTH * mesh.simplex_count, least), most)
    for _ in range(_MOST_ROUNDS):
        finer = None if _is_settled(circle, _CLOSE) else _finer_mesh(circle, problem, limit)
        if finer is None:
            break
        radius = circle.norm(circle.radii)
        vector, finer_scalar = fields_on(finer)
        closer = hypercircle(finer, sample(finer, problem), vector, finer_scalar)
        if closer.unproven_reasons:
            break
        circle = closer
        scalar = finer_scalar
        if _STALLED * radius < circle.norm(circle.radii) < _NOISE * circle.norm(circle.sizes):
            break
    finest = coarse if circle.mesh is mesh else _on_simplices(circle, scalar, scheme)

    warnings = []
    if not _is_settled(circle, _FAR_APART):
        warnings.append(
            "The bounds are far apart, because the solution that the flux is compared with is not much better than it, "
            f"on {circle.mesh.simplex_count:,} simplices (the limit is {limit:,})."
        )
    volumes = circle.mesh.submesh.volumes
    return FieldSolution(
        mesh=mesh,
        data=data,
        scheme=scheme,
        face_flux=on_polytopes(mesh, coarse).face_flux,
        pressure=summed_into(mesh, circle.mesh, finest.pressure * volumes) / mesh.volumes,
        on_simplices=coarse,
        warnings=tuple(warnings),
        seconds=time.perf_counter() - started,
        circle=circle,
        on_pair_mesh=finest,
    )


def _is_settled(circle: Hypercircle, ratio: float) -> bool:
    """Whether the bounds are within this ratio, or no finer pair would be of use."""
    enough = max(ratio * circle.lower(), _EXACT * circle.norm(circle.sizes))
    return bool(circle.unproven_reasons) or not circle.upper() > enough


def _finer_mesh(circle: Hypercircle, problem: Darcy, limit: int) -> Mesh | None:
    """The pair's next mesh, or None if it would have more simplices than the limit."""
    mesh = circle.mesh
    distance = circle.norm(circle.most)
    has_second_bound = circle.upper() < distance + circle.norm(circle.radii) / 2
    aim = (_AIM_WITH_SECOND_BOUND if has_second_bound else _AIM) * distance
    halvings = _halvings(mesh, circle.radii, aim, _PLANNED_SHARE * limit)
    if not total(mesh.comm, halvings):
        return None
    finer = fit_to_problem(refine_submesh(mesh, halvings), problem)
    return finer if finer.simplex_count <= limit else None


def _halvings(mesh: Mesh, squares: FloatArray, aim: float, budget: float) -> IntArray:
    """How often to halve each owned simplex so that ρ falls to the aim, with at most `budget` simplices in all.

    The pair is of second order, so n children of a simplex keep n^(-4/d) of its square. The fewest are needed if all
    children have equal squares. Their level is lowered step by step.
    """
    d = mesh.dimension
    top = largest(mesh.comm, squares)
    halvings = np.zeros(len(squares), np.int64)
    if not top > 0:
        return halvings
    wanted = np.log2(np.maximum(squares / top, np.finfo(float).tiny)) * d / (d + 4)
    most = _MOST_LEVELS * d
    for level in np.arange(1, 2 * most, 0.125):
        planned = np.clip(np.floor(wanted + level), 0, most).astype(np.int64)
        if total(mesh.comm, 2.0**planned) > budget:
            break
        halvings = planned
        if total(mesh.comm, squares * 2.0 ** (-4 / d * planned)) <= aim**2:
            break
    return halvings


def _on_simplices(circle: Hypercircle, pressure: Expression | None, scheme: str) -> Solution:
    """The flux's flows and the pressure's means, with each of the pair's simplices as a cell."""
    cells = circle.higher_order.operators.mesh
    data = circle.higher_order.operators.data
    submesh = cells.submesh
    if pressure is None:
        means = circle.heads @ quadratic_means(cells.dimension) + submesh.centroids @ data.gravity
    else:
        means = simplex_means(submesh, [pressure])[:, 0]
        refuse_simplices(cells, ~np.isfinite(means), "the pressure is not a finite number")
    return Solution(cells, data, scheme, _face_flows(cells, circle.flux), means)


def _face_flows(cells: Mesh, flux: Vector) -> FloatArray:
    """The flow through each face of a mesh of simplices, as the mean of what its two sides give."""
    submesh = cells.submesh
    faces = cells.faces
    d = cells.dimension
    on_side, weights = rule_for(flux, d - 1)
    points = np.concatenate([np.insert(on_side, side, 0.0, axis=1) for side in range(d + 1)])
    if Program(flux).can_jump:
        points += _INWARD * (1 / (d + 1) - points)
    means = weighted_values(submesh, flux, points, np.kron(np.eye(d + 1), weights).astype(np.float64))
    refuse_simplices(cells, ~np.isfinite(means).all(axis=(1, 2)), "the flux is not a finite number")
    outflows = -d * submesh.volumes[:, None] * np.einsum("nik,nik->ni", means, hat_gradients(submesh, slice(None)))
    return faces.layout.update(faces.slot_sums(faces.signs * outflows.ravel()) / faces.slot_sums(faces.signs**2))
