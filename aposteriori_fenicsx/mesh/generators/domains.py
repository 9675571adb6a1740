"""The domains that meshes are generated on."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...kernels.types import BoolArray, FloatArray, IntArray

# A side shorter than the longest, or than its own coordinates, by more than this leaves too few digits for its cells.
_LARGEST_ASPECT = 1e9
# With lengths between these two, products of six of them neither overflow nor underflow.
_LARGEST_LENGTH = 1e30
_LEAST_LENGTH = 1e-30


@dataclass(frozen=True, eq=False)
class Domain:
    """The box from the corner `low` to `high`.

    A notched one is (−1, 1)^d without the part where no coordinate is positive: the L-shape, or Fichera's corner.
    """

    low: FloatArray
    high: FloatArray
    notched: bool = False

    @property
    def dimension(self) -> int:
        """2 or 3."""
        return len(self.low)

    @property
    def lengths(self) -> FloatArray:
        """Shape (d,): the lengths of the box's sides."""
        return self.high - self.low

    @property
    def volume(self) -> float:
        """The volume of the box, less that of the notch."""
        return float(self.lengths.prod()) - self.notched

    def has_on_boundary(self, corners: FloatArray) -> BoolArray:
        """Whether each facet lies exactly in one side of the domain. Their corners have the shape (facets, d, d)."""
        flat = (corners == self.low).all(axis=1) | (corners == self.high).all(axis=1)
        inner = (corners == 0).all(axis=1).any(axis=1) & (corners <= 0).all(axis=(1, 2))
        return flat.any(axis=1) | (self.notched & inner)

    def place(self, fractions: FloatArray) -> FloatArray:
        """Map points of the unit box to this one, and its sides exactly onto this one's."""
        return np.where(fractions == 1, self.high, self.low + fractions * self.lengths)


NAMED_DOMAINS = {
    "unit-square": Domain(np.zeros(2), np.ones(2)),
    "unit-cube": Domain(np.zeros(3), np.ones(3)),
    "l-shape": Domain(-np.ones(2), np.ones(2), notched=True),
    "fichera": Domain(-np.ones(3), np.ones(3), notched=True),
}


def parse_domain(domain: str | ArrayLike) -> Domain:
    """The domain with this name, or the box with these two corners."""
    expected = f"domain must be {', '.join(NAMED_DOMAINS)} or two corners such as [[0, 0], [2, 1]], not {domain!r:.80}"
    if isinstance(domain, str):
        if domain not in NAMED_DOMAINS:
            raise InputError(expected)
        return NAMED_DOMAINS[domain]
    try:
        corners = np.asarray(domain)
    except ValueError:
        raise InputError(expected) from None
    if corners.dtype.kind not in "iuf" or corners.shape not in ((2, 2), (2, 3)):
        raise InputError(expected)
    low, high = corners.astype(np.float64)
    if not (np.all(np.abs(corners) <= _LARGEST_LENGTH) and np.all(high - low >= _LEAST_LENGTH)):
        raise InputError(
            f"domain {corners.tolist()}: each coordinate must be finite (at most 1e30), "
            "and larger in the second corner than in the first"
        )
    if np.any(_LARGEST_ASPECT * (high - low) < np.maximum(np.max(high - low), np.abs(low))):
        raise InputError(f"domain {corners.tolist()}: a side is under 1e-9 of the longest, or of its own coordinates")
    return Domain(low, high)


def grid_shape(lengths: FloatArray, cells: float) -> IntArray:
    """How many nearly cubic cells to put along each side of a box, so that there are about so many in all."""
    shape = np.ones(len(lengths), np.int64)
    axes = np.argsort(lengths[::-1], kind="stable")
    axes = len(lengths) - 1 - axes
    for done, axis in enumerate(axes):
        left = axes[done:]
        shape[axis] = max(1, round((cells / shape.prod() * np.prod(lengths[axis] / lengths[left])) ** (1 / len(left))))
    return shape
