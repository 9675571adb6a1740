"""Choose the cells to refine. The choice depends neither on the number of ranks nor on how ties are rounded."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ..kernels.ragged import sum_by
from ..kernels.types import BoolArray, FloatArray
from ..parallel.exchange import largest, reduced

_CLASSES = 2048


def _bulk(comm: MPI.Comm, shares: FloatArray, fraction: float) -> BoolArray:
    """The largest estimators whose squares hold this fraction of the sum.

    Cells are taken in classes about 2 % wide, so that symmetric cells, equal but for rounding, are marked together.
    """
    # The irrational numbers keep simple ratios off the classes' borders.
    classes = np.minimum(np.sqrt(0.3) - 16 * np.pi * np.log(np.maximum(shares, 1e-300)), _CLASSES - 1).astype(np.int64)
    held = np.cumsum(reduced(comm, sum_by(classes, shares**2, _CLASSES)))
    return classes <= np.argmax(held >= fraction * (1 - 1e-5) * held[-1])


def _maximum(comm: MPI.Comm, shares: FloatArray, fraction: float) -> BoolArray:
    """Those of at least this fraction of the largest."""
    return shares >= fraction * (1 - 1e-5)


def _uniform(comm: MPI.Comm, shares: FloatArray, fraction: float) -> BoolArray:
    return np.ones(len(shares), bool)


# Each rule, and its default fraction.
MARKINGS: dict[str, tuple[Callable[[MPI.Comm, FloatArray, float], BoolArray], float]] = {
    "bulk": (_bulk, 0.6),
    "maximum": (_maximum, 0.7),
    "uniform": (_uniform, 1.0),
}


def mark(comm: MPI.Comm, estimators: FloatArray, marking: str, fraction: float | None = None) -> BoolArray:
    """A flag for each owned cell. Collective."""
    rule, default = MARKINGS[marking]
    return rule(comm, estimators / (largest(comm, estimators) or 1.0), default if fraction is None else fraction)
