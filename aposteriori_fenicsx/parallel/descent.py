"""Conjugate gradients as a way to lower a quadratic, when every iterate is of use and none need be exact."""

from typing import Any

_MOST_STEPS = 200


def descend(solver: Any, downhill: Any, share: float, start: float) -> tuple[Any, float]:
    """Raise the gain 2 bᵀx - xᵀA x from x = 0, until further steps stop paying. Collective.

    Args:
        solver: A PETSc solver that holds A, and a symmetric preconditioner.
        downhill: b, which is overwritten.
        share: Steps stop paying when they promise less than this share of |start - the gain|.
        start: The value that the gain is taken from.

    Returns:
        x, and its gain.
    """
    matrix, preconditioner = solver.getOperators()[0], solver.getPC()
    x, direction, image, preconditioned = (downhill.duplicate() for _ in range(4))
    gains: list[float] = []
    previous = 1.0
    while len(gains) < _MOST_STEPS:
        preconditioner.apply(downhill, preconditioned)
        product = downhill.dot(preconditioned)
        direction.aypx(product / previous, preconditioned)
        matrix.mult(direction, image)
        curvature, previous = direction.dot(image), product
        if not (product > 0 and curvature > 0):
            break
        x.axpy(product / curvature, direction)
        downhill.axpy(-product / curvature, image)
        gains.append(product / curvature * product)
        # The later half of the steps stands for all that are to come, which is cautious when convergence is slow.
        worthwhile = max(share * abs(start - sum(gains)), 1e-12 * sum(gains))
        if len(gains) > 1 and sum(gains[(len(gains) + 1) // 2 :]) <= worthwhile:
            break
    return x, sum(gains)
