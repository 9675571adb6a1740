"""Conjugate gradients as a way to lower a quadratic, when every iterate is of use and none need be exact."""

from collections.abc import Callable

import numpy as np

from ..kernels.compiled import njit_inline
from ..kernels.types import FloatArray
from .distributed_csr import DistributedCSR

_MOST_STEPS = 200


def truncated_cg(
    matrix: DistributedCSR,
    precondition: Callable[[FloatArray], FloatArray],
    downhill: FloatArray,
    share: float,
    start: float,
) -> tuple[FloatArray, float]:
    """Raise the gain 2 bᵀx - xᵀA x from x = 0, until further steps stop paying. Vectors are by owned row. Collective.

    Args:
        matrix: A.
        precondition: A symmetric approximation of its inverse.
        downhill: b, which is overwritten.
        share: Steps stop paying when they promise less than this share of |start - the gain|.
        start: The value that the gain is taken from.

    Returns:
        x, and its gain.
    """
    comm, (x, direction) = matrix.layout.comm, np.zeros((2, len(downhill)))
    gains: list[float] = []
    previous = 1.0
    while len(gains) < _MOST_STEPS:
        preconditioned = precondition(downhill)
        product = comm.allreduce(float(downhill @ preconditioned))
        _combine(product / previous, direction, 1.0, preconditioned)
        image = matrix @ direction
        curvature, previous = comm.allreduce(float(direction @ image)), product
        if not (product > 0 and curvature > 0):
            break
        _combine(1.0, x, product / curvature, direction)
        _combine(1.0, downhill, -product / curvature, image)
        gains.append(product / curvature * product)
        # The later half of the steps stands for all that are to come, which is cautious when convergence is slow.
        worthwhile = max(share * abs(start - sum(gains)), 1e-12 * sum(gains))
        if len(gains) > 1 and sum(gains[(len(gains) + 1) // 2 :]) <= worthwhile:
            break
    return x, sum(gains)


@njit_inline
def _combine(a: float, x: FloatArray, b: float, y: FloatArray) -> None:
    """Overwrite x with a x + b y."""
    for i in range(len(x)):
        x[i] = a * x[i] + b * y[i]
