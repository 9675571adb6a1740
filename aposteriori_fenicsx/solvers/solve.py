"""Solve a problem on a mesh."""

import time
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..kernels.types import FloatArray
from ..linalg.options import PetscOptions
from ..mesh.mesh import Mesh
from ..parallel.exchange import anywhere
from ..problems.cell_data import cell_data
from ..problems.data import Data, sample
from ..problems.problem import Darcy
from ..problems.selection import fit_to_problem
from ..reconstruction.operators import Operators
from ..schemes.cell_centred import CellCentredSystem
from ..schemes.cell_law import CellLaw
from ..schemes.cell_shapes import cell_shapes
from ..schemes.face_law import FaceLaw
from ..schemes.hybrid import HybridSystem
from ..schemes.leak_drives import all_wet, solve_until_wetness_settles
from ..schemes.linear_solve import LinearSolveResult, solve_system
from ..schemes.linked import with_links
from ..schemes.registry import SCHEMES, on_polytopes
from ..schemes.solution import Solution
from ..schemes.system import SchemeState, System
from .backends import check_backend
from .inexact_newton import Outcome, iterate
from .settings import Settings

_NOT_ADAPTIVE = (
    "The solvers ran to their usual tolerance: the estimators that stop them early know no one-sided leak, no "
    "leakance, and no exchange on inner faces."
)


def solve(
    mesh: Mesh,
    problem: Darcy,
    scheme: str = "hfv",
    *,
    stop: str = "residual",
    max_iterations: int | None = None,
    linear_solver: str = "auto",
    linearization: str = "newton",
    max_nonlinear_iterations: int | None = None,
    gamma_alg: float = Settings.gamma_alg,
    gamma_lin: float = Settings.gamma_lin,
    backend: str = "compiled",
    petsc: str = "",
) -> Solution:
    """Solve the problem. Its error can be bounded wherever the solvers stop. Collective.

    Where the edge of a boundary condition crosses a face, the solution's mesh has the same cells with that face split.
    A cell that a barrier or another inner surface passes through is split, and its added parts follow the last cell.

    Args:
        mesh: The polytopes.
        problem: What to solve.
        scheme: "hfv", "tpfa", "mpfa", "mimetic", "vem", "hho" or "mixed".
        stop: "residual" solves closely. "adaptive" stops once the solvers' errors are small against the mesh's.
        max_iterations: Of each linear solve.
        linear_solver: "multigrid", "direct", or "auto": multigrid, and the direct solver if that is slow.
        linearization: Of a nonlinear law: "newton" or "fixed-point".
        max_nonlinear_iterations: By default 100 for Newton's method and 500 for the fixed point.
        gamma_alg: With adaptive stopping, the share of the spatial estimator that the algebraic one may have.
        gamma_lin: Likewise for the linearization estimator.
        backend: With "dolfinx", the mixed scheme is assembled in DOLFINx and solved by PETSc. No other scheme changes.
        petsc: PETSc's options for this call, such as "-ksp_type cg -pc_type gamg".

    Raises:
        InputError: If the problem is not well posed on this mesh.

    Examples:
        A consistent scheme gives a linear pressure exactly, at the cells' centroids.

        >>> import aposteriori_fenicsx as ap
        >>> mesh = ap.generate_mesh("cartesian", [4, 1])
        >>> solution = ap.solve(mesh, ap.Darcy(exact="1 - x"))
        >>> mesh.gather(solution.pressure).round(6).tolist()
        [0.875, 0.625, 0.375, 0.125]
    """
    settings = Settings(
        scheme=scheme,
        stop=stop,
        max_iterations=max_iterations,
        linear_solver=linear_solver,
        linearization=linearization,
        max_nonlinear_iterations=max_nonlinear_iterations,
        gamma_alg=gamma_alg,
        gamma_lin=gamma_lin,
        backend=backend,
    )
    options = PetscOptions(petsc)
    with options.applied(settings.prefix):
        solution = solve_from(None, mesh, problem, settings)
    return options.with_warnings(solution)


def solve_from(guess: FloatArray | None, mesh: Mesh, problem: Darcy, settings: Settings) -> Solution:
    """As `solve`. The guess has for each local simplex a head at its centroid, and then a gradient."""
    started = time.perf_counter()
    chosen = SCHEMES[settings.scheme]
    mesh, guess = _fitted(mesh, problem, guess)
    data = sample(mesh, problem)
    cells = mesh.as_simplices() if chosen.on_simplices else mesh
    check_backend(settings.backend, data)
    if settings.in_dolfinx:
        from ..reference.mixed_problem import solve_mixed

        return _finished(mesh, solve_mixed(cells, data), started)
    operators = Operators(cells, data)
    given = cell_data(cells, data, all_wet(cells, data)) if data.exchanges else operators.cell_data
    system = with_links(chosen.discretise(cells, data, given))
    start = None
    if guess is not None:
        means = cells.cell_means(guess)
        start = system.start() + system.response(
            system.unknowns_of(means[:, 0] - given.reference_pressure, means[:, 1:])
        )
    return _finished(mesh, _solved(operators, system, start, settings), started)


def _solved(operators: Operators, system: System, start: SchemeState | None, settings: Settings) -> Solution:
    """Run the linear solver; within Newton's method for a nonlinear law; within the search for wet leaks."""
    mesh = operators.mesh
    data = operators.data
    warnings = list(system.warnings)
    if settings.stop == "adaptive" and any(
        own.kind in ("line", "barrier", "leakance") or own.floor is not None for own in data.exchanges
    ):
        settings = replace(settings, stop="residual")
        warnings.append(_NOT_ADAPTIVE)
    outcomes: list[Outcome] = []

    def solve_linearised(system: System, start: SchemeState | None) -> LinearSolveResult:
        if data.law is None and settings.stop == "residual":
            return solve_system(
                system, start, limit=settings.linear_limit, linear_solver=settings.linear_solver, prefix=settings.prefix
            )
        outcomes.append(iterate(operators, system, _with_law(system, data, settings.scheme), start, settings))
        return replace(outcomes[-1].last, iterations=outcomes[-1].iterations)

    result, has_settled = solve_until_wetness_settles(system, data, start, solve_linearised)
    outcome = outcomes[-1] if outcomes else None
    pressure = result.pressure + mesh.centroids @ data.gravity if data.gravity.any() else result.pressure
    steps = tuple(step for earlier in outcomes for step in earlier.steps)
    last = steps[-1].iterations if steps else result.iterations
    newton_converged = outcome is None or outcome.newton_converged
    if not result.converged:
        warnings.append(f"The linear solver stopped after {last} iteration(s), short of its tolerance.")
    if not newton_converged:
        warnings.append(f"The nonlinear solver did not converge in {len(steps)} step(s).")
    # Under a limit on the linear iterations, the wetness is not expected to settle.
    was_limited = settings.max_iterations is not None and last >= settings.max_iterations
    if not has_settled:
        warnings.append("The wet part of a one-sided leak had not settled when the solver stopped.")
    return Solution(
        mesh=mesh,
        data=data,
        scheme=settings.scheme,
        face_flux=result.face_flux if outcome is None else outcome.face_flux,
        pressure=pressure - data.floating.means(mesh, pressure),
        conductance=system.conductance,
        parts=None if outcome is None else outcome.parts,
        steps=steps,
        iterations=result.iterations,
        failed=not newton_converged or not ((result.converged and has_settled) or was_limited),
        warnings=tuple(warnings),
        line_flow=result.line_flow,
        vertical_flow=result.vertical_flow,
        operator_cache={(mesh, data): operators},
    )


def _finished(mesh: Mesh, solution: Solution, started: float) -> Solution:
    """The solution on the polytopes, if it is on their simplices, with the time since the start."""
    return replace(
        solution if solution.mesh is mesh else on_polytopes(mesh, solution),
        iterations=solution.iterations,
        steps=solution.steps,
        failed=solution.failed,
        warnings=solution.warnings,
        seconds=time.perf_counter() - started,
    )


def _fitted(mesh: Mesh, problem: Darcy, guess: FloatArray | None) -> tuple[Mesh, FloatArray | None]:
    """The mesh cut along the edges of the conditions, and the guess on its simplices."""
    fitted = fit_to_problem(mesh, problem)
    if guess is None or fitted is mesh:
        return fitted, guess
    if anywhere(mesh.comm, not np.array_equal(fitted.cell_ids, mesh.cell_ids)):
        return fitted, None
    # The local cells are the same, and each hands its mean affine pressure to its new simplices.
    cells = fitted.simplex_cells
    guess = mesh.cell_means(guess)[cells]
    guess[:, 0] += np.einsum("ni,ni->n", guess[:, 1:], fitted.submesh.centroids - mesh.centroids[cells])
    return fitted, guess


def _with_law(system: System, data: Data, scheme: str) -> CellLaw | FaceLaw | None:
    if data.law is None:
        return None
    if isinstance(system, HybridSystem):
        return CellLaw(system, data.law)
    if isinstance(system, CellCentredSystem) and system.conductance is not None:
        return FaceLaw(system, data.law, cell_shapes(system.mesh, data.permeability))
    raise InputError(f"the scheme {scheme} has no element matrices to apply a nonlinear law with; use hfv or tpfa")
