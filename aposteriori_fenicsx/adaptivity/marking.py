"""Choose the cells to refine. The choice depends neither on the number of ranks nor on how ties are rounded."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..kernels.ragged import sum_by
from ..kernels.types import BoolArray, FloatArray
from ..parallel.exchange import largest, reduced

# Bulk marking sorts the cells into so many classes by the logarithm of their estimator, and sums a histogram over the
# ranks, in place of a parallel sort. The last class holds all below about 10⁻¹⁸ of the largest.
_CLASSES = 2048
# Classes for each factor of e, which makes each 2 % wide, and the place of the largest estimator in the first.
# Irrational numbers keep simple ratios off the classes' borders.
_CLASSES_PER_E = 16 * np.pi
_FIRST_BORDER = np.sqrt(0.3)
# A threshold is lowered by this share, so that a value that meets it but for the solver's error does meet it.
_TIE = 1e-5


def _bulk(comm: MPI.Comm, shares: FloatArray, fraction: float) -> BoolArray:
    """Dörfler's bulk criterion: the largest estimators whose squares make up this fraction of the sum. Collective.

    Cells are taken in classes about 2 % wide, so that symmetric cells, equal but for rounding, are marked together.
    """
    logarithms = np.log(np.maximum(shares, np.finfo(float).tiny))
    classes = np.minimum(_FIRST_BORDER - _CLASSES_PER_E * logarithms, _CLASSES - 1).astype(np.int64)
    cumulative = np.cumsum(reduced(comm, sum_by(classes, shares**2, _CLASSES)))
    return classes <= np.argmax(cumulative >= fraction * (1 - _TIE) * cumulative[-1])


def _maximum(comm: MPI.Comm, shares: FloatArray, fraction: float) -> BoolArray:
    """The maximum criterion: the estimators of at least this fraction of the largest."""
    return shares >= fraction * (1 - _TIE)


def _uniform(comm: MPI.Comm, shares: FloatArray, fraction: float) -> BoolArray:
    """Every cell."""
    return np.ones(len(shares), bool)


class Marking(NamedTuple):
    """A rule, which takes each owned cell's estimator over the largest of all, and its default fraction."""

    rule: Callable[[MPI.Comm, FloatArray, float], BoolArray]
    fraction: float


MARKINGS = {
    "bulk": Marking(_bulk, 0.6),
    "maximum": Marking(_maximum, 0.7),
    "uniform": Marking(_uniform, 1.0),
}


def mark(comm: MPI.Comm, estimators: FloatArray, marking: str, fraction: float | None = None) -> BoolArray:
    """Whether to refine each owned cell. Collective.

    Args:
        estimators: Shape (owned cells,): the local estimators η_K, not squared.
        marking: A name in `MARKINGS`.
        fraction: The rule's parameter; by default its own.
    """
    rule, default = MARKINGS[marking]
    return rule(comm, estimators / (largest(comm, estimators) or 1.0), default if fraction is None else fraction)
