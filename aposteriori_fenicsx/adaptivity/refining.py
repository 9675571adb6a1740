"""Solve, estimate, mark and refine, until a tolerance is proven."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import ComputationError, InputError, one_of
from ..estimators.bound import Bound, BoundaryFlux, ProbePressure
from ..estimators.estimation import DEFAULT_METHODS, estimate_with, names
from ..estimators.nonconformity import METHODS
from ..kernels.types import FloatArray
from ..linalg.options import PetscOptions
from ..mesh.mesh import Mesh
from ..mesh.refinement import refine
from ..parallel.exchange import largest
from ..problems.problem import Darcy, named
from ..reconstruction.quadratic_potential import CG_STOPPING_GAIN
from ..solvers.backends import estimating_backend
from ..solvers.settings import Settings
from ..solvers.solve import solve_from
from .marking import MARKINGS, mark
from .stalling import StallWatch

# CG goes on to this where its potential decides the marking, so that the preconditioner, and the ranks, do not.
_CONVERGED = 1e-12
# The name of a cell array of a file cannot hold this character.
_GUESS = "\0guess"


def relative_bound(bound: Bound, goal: str | None = None) -> float | None:
    """What `adapt` holds against its tolerance: upper ÷ flux_norm, or the width of a goal's bracket ÷ its least size.

    The level of a pressure is arbitrary. So the size of a probe's is taken to be at most the range of the solution's
    pressures, and at least a hundredth of that. None where there is no proven bound. Collective for a probe.
    """
    if goal is None:
        size = bound.upper
        scale = bound.flux_norm
    else:
        goals: dict[str, BoundaryFlux | ProbePressure] = {**bound.boundary_flux, **bound.probes}
        bracket = goals[one_of(goal, goals, "boundary")]
        if bracket.lower is None or bracket.upper is None:
            return None
        size = bracket.upper - bracket.lower
        scale = max(bracket.lower, -bracket.upper, 0.0)
        if goal in bound.probes:
            comm = bound.solution.mesh.comm
            pressure = bound.solution.pressure
            spread = largest(comm, pressure) + largest(comm, -pressure)
            scale = float(np.clip(scale, spread / 100, spread)) if spread > 0 else scale
    return None if size is None else size / scale if scale else np.inf if size else 0.0


def adapt(
    mesh: Mesh,
    problem: Darcy,
    tolerance: float,
    *,
    goal: str | None = None,
    marking: str = "bulk",
    fraction: float | None = None,
    driver: str | None = None,
    max_cells: int = 1_000_000,
    levels: int | None = None,
    methods: Sequence[str] = DEFAULT_METHODS,
    point_values: str = "corrected",
    lower: bool = False,
    flow_rate: Sequence[str] = (),
    backend: str = "compiled",
    petsc: str = "",
    **solver: Any,
) -> Iterator[Bound]:
    """Yield the bound on each mesh, until `relative_bound` is at most the tolerance. Collective.

    It also ends where the next mesh would be past a limit or too fine for its coordinates, where a solver fails, and
    where the data allow no proven bound; so check the last one. Where refining cannot remove what keeps the bound above
    the tolerance, it ends early, and the last bound says why in `stalled` and among its warnings.

    Args:
        mesh: The first mesh.
        problem: Data given by cell are for that mesh, and children inherit them.
        tolerance: Relative; with 0, only the limits end the run.
        goal: The name of a boundary, a leak or a probe, if the tolerance is for its bracket. That then drives the
            marking.
        marking: "bulk", "maximum" or "uniform".
        fraction: Of the squared estimate that bulk marking takes (0.6), or of the largest that is marked (0.7).
        driver: The estimate that marks; by default the first of the methods.
        max_cells: No mesh with more is solved, but for the first.
        levels: The most meshes.
        methods: As for `estimate`.
        point_values: As for `estimate`.
        lower: As for `estimate`.
        flow_rate: As for `estimate`.
        backend: As for `solve` and `estimate`.
        petsc: As for `solve` and `estimate`.
        solver: The keywords of `solve`, `scheme` among them.

    Examples:
        Refine the L-shape until the error is proven to be at most a fifth of the flux.

        >>> import aposteriori_fenicsx as ap
        >>> mesh = ap.generate_mesh("cartesian", 12, "l-shape")
        >>> first, *_, last = ap.adapt(mesh, ap.Darcy(source=1), tolerance=0.2)
        >>> ap.relative_bound(first) > 0.2 >= ap.relative_bound(last)
        True
    """
    settings = Settings(**solver, backend=backend)
    boundaries = problem.flow_names
    methods = names(methods, list(METHODS), "method")
    flow_rate = names(flow_rate, boundaries, "boundary")
    driver = one_of(driver or (methods or DEFAULT_METHODS)[0], METHODS, "method")
    methods.append(driver)
    if goal in named(problem.wells, "well"):
        raise InputError(
            f"the goal {goal!r} is a well, whose rate is given; for the pressure there, name a probe on it"
        )
    if goal is not None and one_of(goal, [*boundaries, *named(problem.probes, "probe")], "boundary") in boundaries:
        flow_rate.append(goal)
    one_of(marking, MARKINGS, "marking")
    if not tolerance >= 0:
        raise InputError(f"the tolerance cannot be negative, but is {tolerance}")
    if fraction is not None and not 0 < fraction <= 1:
        raise InputError(f"the fraction to mark must be above 0 and at most 1, but is {fraction}")
    gain = _CONVERGED if marking != "uniform" and (goal or driver == "sharp") else CG_STOPPING_GAIN
    petsc_options = PetscOptions(petsc)

    def bounds(mesh: Mesh) -> Iterator[Bound]:
        guess = None
        count = 0
        refine_seconds = 0.0
        # A bracket does not depend on the solution's fluxes, and with no tolerance there is nothing to fall short of.
        watch = StallWatch(tolerance) if goal is None and tolerance > 0 else None
        while True:
            with petsc_options.applied(settings.prefix):
                solution = solve_from(guess, mesh, problem, settings)
                chosen = estimating_backend(backend, solution.data)
                bound = estimate_with(gain, solution, methods, point_values, lower, flow_rate, backend=chosen)
            bound = petsc_options.with_warnings(bound)
            bound = replace(bound, stage_seconds={**bound.stage_seconds, "refine": refine_seconds})
            if watch and (reason := watch.reason(bound)):
                yield replace(bound, stalled=reason, warnings=(*bound.warnings, reason))
                return
            yield bound
            count = count + 1
            reached = relative_bound(bound, goal)
            if reached is None and goal is None and not bound.solution.data.unproven_reasons:
                reached = bound.estimates[bound.method] / (bound.flux_norm or 1.0)
            if reached is None or reached <= tolerance or solution.failed or count >= (levels or np.inf):
                return
            started = time.perf_counter()
            cells = bound.estimate_cells[driver] if goal is None else bound.flow_rate_cells[goal]
            marked = mark(mesh.comm, cells.array_r, marking, fraction)
            if mesh.cell_count + mesh.comm.allreduce(int(marked.sum())) > max_cells:
                return
            try:
                mesh, guess = _refined(bound, marked)
            except ComputationError:
                return
            if mesh.cell_count > max_cells:
                return
            del solution, bound
            refine_seconds = time.perf_counter() - started

    return bounds(mesh)


def _refined(bound: Bound, marked: Any) -> tuple[Mesh, FloatArray]:
    """The next mesh, and on its simplices the affine pressure of their parent cell, as `solve_from` takes it."""
    solution = bound.solution
    mesh = bound.solution.mesh
    d = bound.solution.mesh.dimension
    permeability = solution.data.permeability
    velocity = mesh.layout.spread(bound.velocity)
    inverses = mesh.cell_means(permeability.mean_inverse.reshape(-1, d * d)[permeability.rows]).reshape(-1, d, d)
    gradients = -np.einsum("nij,nj->ni", inverses, velocity)
    if law := solution.data.law:
        gradients *= law.coefficients(np.sqrt(np.abs(np.einsum("ni,ni->n", gradients, velocity))))[0][:, None]
    carried = np.column_stack([solution.head, gradients, mesh.centroids])[mesh.simplex_cells]
    fine, _ = refine(
        replace(mesh, fragment=replace(mesh.fragment, data={**mesh.fragment.data, _GUESS: carried})), marked
    )
    guess, centroids = np.split(fine.fragment.data.pop(_GUESS), [d + 1], axis=1)
    guess[:, 0] += np.einsum("ni,ni->n", guess[:, 1:], fine.submesh.centroids - centroids)
    return fine, guess
