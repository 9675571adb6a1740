"""When to stop the linear and the nonlinear solver: once their errors are small against that of the mesh.

These are the criteria of the paper's algorithm "Adaptive stopping criteria and adaptive time and space mesh refinement"
(Section 7), which Section 6.8 uses for the steady problem:

    η_alg ≤ γ_alg η_sp,    η_lin ≤ γ_lin η_sp.

`estimators.components` evaluates the estimators. The bound of the error holds wherever the solvers stop.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from ..linalg.options import options_under
from ..linalg.petsc import PETSc

# The extra iterations after an iterate end when they have cut the residual to this share of that iterate's.
_EXTRA_REDUCTION = 0.3
# The preconditioners that solve a system outright, and so leave no iteration to stop.
_DIRECT = ("lu", "cholesky", "qr", "svd", "redundant")


@dataclass(frozen=True)
class Criteria:
    """γ_alg and γ_lin: the shares of the spatial estimator η_sp that the solvers' estimators may have."""

    gamma_alg: float = 0.1
    gamma_lin: float = 0.1

    def __post_init__(self) -> None:
        for name, share in (("gamma_alg", self.gamma_alg), ("gamma_lin", self.gamma_lin)):
            if not 0 < share <= 1:
                raise InputError(f"{name} must be above 0 and at most 1, but is {share}")

    def linear_done(self, algebraic: float, spatial: float, linearization: float = 0.0) -> bool:
        """Whether η_alg ≤ γ_alg η_sp, which stops the linear solver.

        While Newton's method has to go on, the larger of η_sp and η_lin stands for η_sp. A step that it will correct
        anyway need not be more exact than that.
        """
        reference = spatial if self.newton_done(linearization, spatial) else max(spatial, linearization)
        return algebraic <= self.gamma_alg * reference

    def newton_done(self, linearization: float, spatial: float) -> bool:
        """Whether η_lin ≤ γ_lin η_sp, which stops the nonlinear solver."""
        return linearization <= self.gamma_lin * spatial


def solve_until(
    solver: Any, right: Any, x: Any, enough: Callable[[Any, Any], bool], limit: int, tolerance: float = 1e-11
) -> bool:
    """Run a PETSc Krylov solver from zero into x, and stop it from inside by the estimators. Collective.

    The algebraic error of iterate i is estimated by its distance to iterate i + j (the paper's Section 6.5), with j
    just large enough that the residual has fallen well below that of i. `enough(iterate i, iterate i + j)` then
    decides. The solver goes on from, or ends at, iterate i + j, so no iteration is thrown away.
    `solver.getIterationNumber()` counts them all.

    The user's options -ksp_rtol and -ksp_max_it replace `tolerance` and `limit`, and -ksp_atol stops it too.

    Returns:
        Whether `enough` said so, or the residual fell by the factor `tolerance`, within `limit` iterations.

    Raises:
        InputError: If the user's options make a solver that does not measure its residual.
    """
    least_norm = 0.0
    prefix = solver.getOptionsPrefix()
    if options_under(prefix):
        _require_residual_norms(solver)
        options = PETSc.Options(prefix)
        tolerance = options.getReal("ksp_rtol", tolerance)
        least_norm = options.getReal("ksp_atol", least_norm)
        limit = options.getInt("ksp_max_it", limit)
    reasons = PETSc.KSP.ConvergedReason
    earlier = x.duplicate()
    current = x.duplicate()
    norms: list[float] = []

    def test(ksp: Any, iteration: int, norm: float) -> int:
        if not norm < float("inf"):
            return reasons.DIVERGED_NANORINF
        if iteration == 0:
            norms[:] = [norm]
        if norm <= max(tolerance * norms[0], least_norm):
            return reasons.CONVERGED_RTOL
        if norm <= _EXTRA_REDUCTION * norms[-1]:
            ksp.buildSolution(current)
            if enough(earlier, current):
                return reasons.CONVERGED_RTOL
            current.copy(earlier)
            norms.append(norm)
        return reasons.DIVERGED_MAX_IT if iteration >= limit else reasons.ITERATING

    solver.setTolerances(max_it=limit + 1)
    solver.setConvergenceTest(test)
    try:
        solver.solve(right, x)
    finally:
        solver.setConvergenceTest(None)
    return bool(solver.getConvergedReason() > 0)


def _require_residual_norms(solver: Any) -> None:
    solver.setUp()
    is_direct = solver.getType() == "preonly" and solver.getPC().getType() in _DIRECT
    if solver.getNormType() == PETSc.KSP.NormType.NONE and not is_direct:
        raise InputError(
            f"the estimators cannot stop PETSc's solver {solver.getType()}, since with these options it measures no "
            "residual; choose another -ksp_type or -ksp_norm_type, or a direct solver such as -pc_type lu"
        )
