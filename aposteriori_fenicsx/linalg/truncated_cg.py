"""Conjugate gradients as a way to lower a quadratic, when every iterate is of use and none need be exact.

The *gain* of x is 2 bᵀx - xᵀA x: by how much x lowers the quadratic xᵀA x - 2 bᵀx. The solution of A x = b has the
largest gain, and that of any other x is less by the square of its error in the energy norm.
"""

import math
from typing import Any

import numpy as np

from ..kernels.compiled import njit_inline
from ..kernels.types import FloatArray
from .distributed_csr import DistributedCSR
from .krylov import Preconditioner, has_chosen_tolerance, set_tolerances, with_preconditioner
from .options import options_under

_MOST_STEPS = 200
# A step that adds less than this share to the gain is lost in its rounding.
_ROUNDING = 1e-12


def truncated_cg(
    matrix: DistributedCSR,
    precondition: Preconditioner,
    downhill: FloatArray,
    share: float,
    start: float,
    *,
    prefix: str,
) -> tuple[FloatArray, float]:
    """Raise the gain from x = 0, until further steps stop paying. Vectors are by owned row. Collective.

    Args:
        matrix: A, symmetric and positive definite.
        precondition: A symmetric approximation of its inverse.
        downhill: b, which may be overwritten.
        share: Steps stop paying when they promise less than this share of |start - the gain|.
        start: The value that the gain is taken from.
        prefix: If PETSc has options with this prefix, a KSP takes the steps.

    Returns:
        x, and its gain, which is never negative.
    """
    if options_under(prefix):
        solver = with_preconditioner(matrix, lambda: precondition, prefix, "cg", symmetric=True)
        return _steps_by_petsc(solver, downhill, share, start)

    comm = matrix.layout.comm
    residual = downhill
    x = np.zeros(len(residual))
    direction = np.zeros(len(residual))
    step_gains: list[float] = []
    previous_square = 1.0
    while len(step_gains) < _MOST_STEPS:
        preconditioned = precondition(residual)
        residual_square = comm.allreduce(float(residual @ preconditioned))
        _combine(residual_square / previous_square, direction, 1.0, preconditioned)
        image = matrix @ direction
        curvature = comm.allreduce(float(direction @ image))
        if not (residual_square > 0 and curvature > 0):
            break
        length = residual_square / curvature
        _combine(1.0, x, length, direction)
        _combine(1.0, residual, -length, image)
        step_gains.append(length * residual_square)
        if _stopped_paying(step_gains, share, start):
            break
        previous_square = residual_square
    return x, sum(step_gains)


def _stopped_paying(step_gains: list[float], share: float, start: float) -> bool:
    """The later half of the steps stands for all that are to come, which is cautious when convergence is slow."""
    gain = sum(step_gains)
    worthwhile = max(share * abs(start - gain), _ROUNDING * gain)
    later_half = step_gains[(len(step_gains) + 1) // 2 :]
    return len(step_gains) > 1 and sum(map(abs, later_half)) <= worthwhile


def _steps_by_petsc(solver: Any, downhill: FloatArray, share: float, start: float) -> tuple[FloatArray, float]:
    """As `truncated_cg`, by any KSP. It stops by the same rule, unless the user has set a tolerance."""
    matrix = solver.getOperators()[0]
    x, right = matrix.createVecs()
    right.array_w[:] = downhill
    iterate = x.duplicate()
    image = x.duplicate()
    step_gains: list[float] = []

    def curvature_along(vector: Any) -> float:
        matrix.mult(vector, image)
        return float(vector.dot(image))

    def test(ksp: Any, iteration: int, _: float) -> bool:
        if iteration == 0:
            return bool(right.norm() == 0)
        ksp.buildSolution(iterate)
        step_gains.append(2 * right.dot(iterate) - curvature_along(iterate) - sum(step_gains))
        return _stopped_paying(step_gains, share, start)

    set_tolerances(solver, rtol=0.0, max_it=_MOST_STEPS)
    if not has_chosen_tolerance(solver.getOptionsPrefix()):
        solver.setConvergenceTest(test)
    solver.solve(right, x)

    # The best multiple of x gains something even if the solver has diverged. CG's iterate is its own best multiple.
    slope = right.dot(x)
    curvature = curvature_along(x)
    if not (0 < curvature < math.inf and math.isfinite(slope)):
        return np.zeros(len(downhill)), 0.0
    return slope / curvature * x.array_r, slope / curvature * slope


@njit_inline
def _combine(a: float, x: FloatArray, b: float, y: FloatArray) -> None:
    """Overwrite x with a x + b y."""
    for i in range(len(x)):
        x[i] = a * x[i] + b * y[i]
