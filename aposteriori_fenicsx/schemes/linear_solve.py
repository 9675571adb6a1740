"""Solve a scheme's system, until its fluxes balance."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..linalg import krylov
from ..linalg.distributed_csr import DistributedCSR
from ..linalg.options import ESTIMATOR, options_under
from ..linalg.petsc import PETSc
from ..linalg.petsc_arrays import to_vector
from ..parallel.exchange import total
from .system import SchemeState, System

LINEAR_SOLVERS = ("auto", "multigrid", "direct")
DEFAULT_ITERATIONS = 1000

# With "auto", multigrid gets so many iterations, and then the direct solver so many rounds of refinement.
_MULTIGRID_ITERATIONS = 100
_DIRECT_ITERATIONS = 50
# By dimension, the most unknowns for which "auto" takes the memory of a factorisation.
_LARGEST_DIRECT = {2: 3_000_000, 3: 500_000}
# A Krylov solve aims at this share of the error that is wanted, and lowers its residual at least by the second factor.
_MARGIN = 0.3
_LEAST_REDUCTION = 0.01
# Where rounding keeps the residual above the tolerance, this much still counts as solved.
_ROUNDING_FLOOR = 1e-7


@dataclass(frozen=True, eq=False)
class LinearSolveResult:
    """Where the solver stopped, and after how many iterations; a direct solve counts as one."""

    system: System
    state: SchemeState
    iterations: int
    converged: bool

    @property
    def face_flux(self) -> FloatArray:
        """See `single_flux`."""
        return single_flux(self.system, self.system.face_flux(self.state))

    @property
    def line_flow(self) -> FloatArray | None:
        """The owners' flows into the leaks on all local faces, if there are such leaks. Collective."""
        flows = self.system.line_flow(self.state)
        return None if flows is None else self.system.mesh.faces.layout.update(flows)

    @property
    def vertical_flow(self) -> FloatArray | None:
        """The owners' flows down out of all local cells, if there is a leakance. Collective."""
        if self.system.cell_data.links is None:
            return None
        return self.system.mesh.layout.update(np.array(self.state.vertical_flow))

    @property
    def pressure(self) -> FloatArray:
        """By local cell."""
        return self.state.pressure + self.system.cell_data.reference_pressure


def single_flux(system: System, face_flux: FloatArray) -> FloatArray:
    """The owners' fluxes on all local faces, with the given values on the Neumann boundary. Collective."""
    return system.mesh.faces.layout.update(
        np.where(system.cell_data.is_neumann, system.cell_data.neumann_flux, face_flux)
    )


class Stage(NamedTuple):
    """A solver to try.

    Attributes:
        build: Makes its KSP from the matrix, and from whether that is symmetric. Collective.
        limit: The total of iterations, with those of earlier stages, at which it is given up.
    """

    build: Callable[[DistributedCSR, bool], Any]
    limit: int


def stages(system: System, limit: int, linear_solver: str, prefix: str) -> list[Stage]:
    """The solvers to try in turn. A preconditioner or a limit that PETSc's options set is never replaced."""
    chosen = options_under(prefix)
    multigrid = partial(krylov.with_multigrid, prefix=prefix)
    direct = partial(krylov.with_factors, prefix=prefix)
    if "ksp_max_it" in chosen:
        limit = PETSc.Options(prefix).getInt("ksp_max_it", limit)
    if linear_solver == "direct" and "pc_type" not in chosen:
        return [Stage(direct, limit)]
    may_switch = linear_solver == "auto" and chosen.keys().isdisjoint(["pc_type", "ksp_max_it"])
    if may_switch and limit > _MULTIGRID_ITERATIONS and system.layout.size <= _LARGEST_DIRECT[system.mesh.dimension]:
        total_limit = min(limit, _MULTIGRID_ITERATIONS + _DIRECT_ITERATIONS)
        return [Stage(multigrid, _MULTIGRID_ITERATIONS), Stage(direct, total_limit)]
    return [Stage(multigrid, limit)]


def solve_system(
    system: System,
    start: SchemeState | None = None,
    *,
    tolerance: float = 1e-10,
    reduction: float = 0.0,
    limit: int = DEFAULT_ITERATIONS,
    linear_solver: str = "auto",
    prefix: str = ESTIMATOR,
    solvers: dict[int, Any] | None = None,
) -> LinearSolveResult:
    """Iterate until the fluxes' estimated error is below `tolerance` times their norm, or `reduction` times the first.

    The residual is taken from the fluxes, not from the matrix, and the Krylov solver is started again on it if need
    be. At high contrast that recovers the digits which the matrix has lost. Collective.

    PETSc's options with the `prefix` change the solver. If they set a tolerance, it runs once, to that tolerance.

    `solvers` keeps each stage's solver for later calls with the same matrix, which start at the last stage that is
    there.
    """
    solvers = {} if solvers is None else solvers
    matrix = None
    result = LinearSolveResult(system, start or system.start(), 0, False)
    for number, stage in list(enumerate(stages(system, limit, linear_solver, prefix)))[max(solvers, default=0) :]:
        if number not in solvers:
            matrix = system.matrix() if matrix is None else matrix
            solvers.clear()
            solvers[number] = stage.build(matrix, system.symmetric)
        solver = solvers[number]
        if krylov.has_chosen_tolerance(prefix):
            krylov.set_tolerances(solver, rtol=0.0, max_it=stage.limit - result.iterations)
            residual = to_vector(system.layout, system.residual(result.state))
            corrected = _corrected(solver, result, residual)
            result = replace(corrected, converged=solver.getConvergedReason() > 0)
        else:
            result = _refine(solver, result, tolerance=tolerance, reduction=reduction, limit=stage.limit)
        if result.converged:
            break
    return result


def _refine(
    solver: Any, result: LinearSolveResult, *, tolerance: float, reduction: float, limit: int
) -> LinearSolveResult:
    """Iterative refinement: solve for the fluxes' residual, until the error is small enough or no longer halves."""
    system = result.system
    owned = slice(system.mesh.faces.of_cells.offsets[system.mesh.owned_count])
    errors = [math.inf]
    while True:
        state = result.state
        residual = to_vector(system.layout, system.residual(state))
        error = _energy_error(solver, residual)
        stalled = not error <= errors[-1] / 2
        errors.append(error)
        norm = math.sqrt(total(system.mesh.comm, state.outflow[owned] ** 2 / system.transmissibilities[owned]))
        if leaks := system.cell_data.cell_leaks:
            coupling = leaks.conductance + sum_by(
                system.mesh.faces.of_cells.rows, system.transmissibilities, len(leaks.offset)
            )
            squares = (leaks.flow(state.pressure) ** 2 / coupling)[: system.mesh.owned_count]
            norm = math.hypot(norm, math.sqrt(total(system.mesh.comm, squares)))
        if links := system.cell_data.links:
            squares = np.asarray(state.vertical_flow)[links.upper] ** 2 / links.conductance
            norm = math.hypot(norm, math.sqrt(total(system.mesh.comm, squares[links.upper < system.mesh.owned_count])))
        # The first error may be far above the norm, which at high contrast is no reason to accept a large one.
        goal = max(tolerance * norm, reduction * min(errors[1], norm))
        if not error > goal or stalled or result.iterations >= limit:
            converged = error <= goal or (result.iterations < limit and error <= _ROUNDING_FLOOR * norm)
            return replace(result, converged=converged)
        rtol = min(max(_MARGIN * max(goal / error, tolerance), reduction), _LEAST_REDUCTION)
        solver.setTolerances(rtol=rtol, atol=0.0, max_it=limit - result.iterations)
        result = _corrected(solver, result, residual)
        if result.state is state:
            return result


def _corrected(solver: Any, result: LinearSolveResult, residual: Any) -> LinearSolveResult:
    """After one Krylov solve for this residual. If that breaks down, the state is the same object as before."""
    system = result.system
    state = result.state
    correction = residual.duplicate()
    solver.solve(residual, correction)
    if math.isfinite(correction.norm()):
        state = state + system.response(system.layout.spread(correction.array))
    return LinearSolveResult(system, state, result.iterations + max(solver.getIterationNumber(), 1), False)


def _energy_error(solver: Any, residual: Any) -> float:
    """An estimate of the energy norm of the error, (rᵀB r)^½, where B stands for the inverse of the matrix.

    B is our preconditioner. The user's may be anything, even the identity, which has other units; then B is Jacobi's.
    """
    preconditioned = residual.duplicate()
    if "pc_type" in options_under(solver.getOptionsPrefix()):
        diagonal = np.abs(solver.getOperators()[0].getDiagonal().array_r)
        preconditioned.array_w[:] = residual.array_r / np.where(diagonal > 0, diagonal, np.inf)
    else:
        solver.getPC().apply(residual, preconditioned)
    return math.sqrt(abs(residual.dot(preconditioned)))
