"""Solve a problem on a mesh."""

import time
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..kernels.types import FloatArray
from ..linalg.options import PetscOptions
from ..mesh.mesh import Mesh
from ..problems.data import Data, sample
from ..problems.problem import Darcy
from ..problems.selection import fit_to_conditions
from ..reconstruction.operators import Operators
from ..schemes.cell_centred import CellCentredSystem
from ..schemes.cell_law import CellLaw
from ..schemes.cell_shapes import cell_shapes
from ..schemes.face_law import FaceLaw
from ..schemes.hybrid import HybridSystem
from ..schemes.linear_solve import solve_system
from ..schemes.registry import SCHEMES, on_polytopes
from ..schemes.solution import Solution
from ..schemes.system import System
from .backends import check_backend
from .inexact_newton import iterate
from .settings import Settings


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
    limits = (max_iterations, linear_solver, linearization, max_nonlinear_iterations)
    settings = Settings(scheme, stop, *limits, gamma_alg, gamma_lin, backend)
    options = PetscOptions(petsc)
    with options.applied(settings.prefix):
        solution = solve_from(None, mesh, problem, settings)
    return options.with_warnings(solution)


def solve_from(guess: FloatArray | None, mesh: Mesh, problem: Darcy, settings: Settings) -> Solution:
    """As `solve`. The guess has for each local simplex a pressure at its centroid, and then a gradient."""
    started, chosen = time.perf_counter(), SCHEMES[settings.scheme]
    mesh, guess = _fitted(mesh, problem, guess)
    data, cells = sample(mesh, problem), mesh.as_simplices() if chosen.on_simplices else mesh
    check_backend(settings.backend, data)
    if settings.in_dolfinx:
        from ..reference.mixed_problem import solve_mixed

        return _finished(mesh, solve_mixed(cells, data), started)
    operators = Operators(cells, data)
    system, start = chosen.discretise(cells, data, operators.cell_data), None
    if guess is not None:
        means = cells.cell_means(guess)
        start = system.start() + system.response(
            system.unknowns_of(means[:, 0] - system.cell_data.reference_pressure, means[:, 1:])
        )

    solution = Solution(cells, data, settings.scheme, np.zeros(0), np.zeros(0), system.conductance)
    if data.law is None and settings.stop == "residual":
        found = solve_system(
            system, start, limit=settings.linear_limit, linear_solver=settings.linear_solver, prefix=settings.prefix
        )
        solution = replace(solution, face_flux=found.face_flux, pressure=found.pressure, iterations=found.iterations)
        last, linear_converged, newton_converged = found.iterations, found.converged, True
    else:
        outcome = iterate(operators, system, _with_law(system, data, settings.scheme), start, settings)
        solution = replace(solution, face_flux=outcome.face_flux, pressure=outcome.pressure, parts=outcome.parts)
        solution = replace(solution, iterations=outcome.iterations, steps=outcome.steps)
        last, linear_converged, newton_converged = (
            outcome.steps[-1].iterations,
            outcome.linear_converged,
            outcome.newton_converged,
        )
    solution = replace(solution, pressure=solution.pressure - data.floating.means(cells, solution.pressure))

    warnings = list(system.warnings)
    if not linear_converged:
        warnings.append(f"The linear solver stopped after {last} iteration(s), short of its tolerance.")
    if not newton_converged:
        warnings.append(f"The nonlinear solver did not converge in {len(solution.steps)} step(s).")
    failed = not newton_converged or (not linear_converged and last != settings.max_iterations)
    solution = replace(solution, failed=failed, warnings=tuple(warnings), operator_cache={(cells, data): operators})
    return _finished(mesh, solution, started)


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
    fitted = fit_to_conditions(mesh, problem.conditions)
    if guess is None or fitted is mesh:
        return fitted, guess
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
