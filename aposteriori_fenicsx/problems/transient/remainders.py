"""How data that are no sum of products a(t) F(x) differ, over one step, from the straight line between its ends.

On a simplex times a step of length τ, that remainder of a function E is at most each of

    the width of the range of E,    τ/4 times the width of that of ∂E/∂t,    τ²/8 times the greatest |∂²E/∂t²|.

The second needs E to be continuous in t, and the third needs ∂E/∂t to be. Nothing here is collective.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...kernels.types import BoolArray, FloatArray, IntArray
from ...mesh.submesh import Submesh
from ..formulas.changes import FIRST_INSTANT
from ..formulas.expression import Expression, in_order
from ..formulas.in_time import KINKS, TIME_AXIS, Ranges, at_time, dependence, partial_derivative
from ..formulas.program import Program
from ..moments import barycentric_rule
from ..quadrature import at_samples, corners_of

# Interval arithmetic holds two numbers for each operation and each of so many simplices at once.
_SIMPLICES_AT_ONCE = 8192
# Where no finite range is proven, the remainder is sampled at so many times in a step.
_SAMPLED_TIMES = 8
# Ranges are taken on so many equal parts of a step, and on so many more in the first, which reach `FIRST_INSTANT`.
_PARTS = 4
_GRADED_PARTS = 23


class Remainder(NamedTuple):
    """On each of some simplices.

    Attributes:
        size: A bound of the remainder's absolute value.
        rate: A bound of that of its time derivative.
        size_is_sampled: Where the first has no proof, and is the greatest of some samples.
        rate_is_sampled: Likewise for the second.
        may_jump: Where E may not be continuous, in space or in time.
    """

    size: FloatArray
    rate: FloatArray
    size_is_sampled: BoolArray
    rate_is_sampled: BoolArray
    may_jump: BoolArray


def remainder_of(expression: Expression, submesh: Submesh, simplices: IntArray, span: tuple[float, float]) -> Remainder:
    """The remainder over the step `span`, on some local simplices."""
    start = max(span[0], FIRST_INSTANT * span[1])
    end = span[1]
    rate = partial_derivative(expression, TIME_AXIS, 1.0)
    curvature = partial_derivative(rate, TIME_AXIS, 1.0)
    temporal = dependence([expression])[0]
    size, rate_size = np.zeros((2, len(simplices)))
    may_jump = np.zeros(len(simplices), bool)
    for first in range(0, len(simplices), _SIMPLICES_AT_ONCE):
        rows = slice(first, first + _SIMPLICES_AT_ONCE)
        corners = submesh.points[submesh.simplices[simplices[rows]]].T
        box = np.stack([corners.min(axis=1), corners.max(axis=1)])
        # The ranges of E and of its two derivatives, each the hull of those on the parts of the step.
        lows = np.full((3, box.shape[2]), np.inf)
        highs = np.full((3, box.shape[2]), -np.inf)
        jumps, kinks = np.zeros((2, box.shape[2]), bool)
        for times in _parts(*span):
            ranges = Ranges([expression, rate, curvature], times, box, simplices[rows])
            low, high = np.stack([ranges[node] for node in (expression, rate, curvature)], axis=1)
            lows = np.minimum(lows, low)
            highs = np.maximum(highs, high)
            for node in in_order([expression]):
                switches = ranges.may_switch(node)
                may_jump[rows] |= (switches & (node.operation not in KINKS)) | (node.operation == "table")
                if node in temporal and node.operation in KINKS:
                    kinks |= switches
                elif node in temporal:
                    jumps |= switches
        widths = highs - lows
        jumps |= ~np.isfinite(widths[0])
        curvatures = np.where(jumps | kinks, np.inf, np.maximum(highs[2], -lows[2])) * (end - start)
        rate_widths = np.where(jumps, np.inf, widths[1])
        rate_size[rows] = np.fmin(rate_widths, curvatures / 2)
        size[rows] = np.fmin(widths[0], np.fmin(rate_widths / 4, curvatures / 8) * (end - start))

    found = Remainder(size, rate_size, ~np.isfinite(size), ~np.isfinite(rate_size), may_jump)
    if len(rows_left := np.flatnonzero(found.size_is_sampled | found.rate_is_sampled)):
        sampled_size, sampled_rate = _sampled(expression, submesh, simplices[rows_left], (start, end))
        size[rows_left] = np.where(found.size_is_sampled[rows_left], sampled_size, size[rows_left])
        rate_size[rows_left] = np.where(found.rate_is_sampled[rows_left], sampled_rate, rate_size[rows_left])
    return found


def _parts(start: float, end: float) -> list[tuple[float, float]]:
    """Spans of time that cover a step. They overlap by rounding, so that no kink lies just between two.

    Towards t = 0 they shrink ever faster, which keeps the range of a formula such as exp(-1/t)/t small.
    """
    cuts = np.linspace(start, end, _PARTS + 1)
    if start == 0:
        shares = 2.0 ** -(3 * 1.25 ** np.arange(_GRADED_PARTS))
        cuts = np.union1d(cuts[1:], end * np.maximum(shares, FIRST_INSTANT))
    return [(low, min(high * (1 + 4 * np.finfo(float).eps), end)) for low, high in pairwise(cuts)]


def _sampled(
    expression: Expression, submesh: Submesh, simplices: IntArray, span: tuple[float, float]
) -> tuple[FloatArray, FloatArray]:
    """The greatest sampled remainder on each simplex, and its greatest difference quotient in time."""
    rule = barycentric_rule(submesh.dimension, 3)[0]
    points = at_samples(corners_of(submesh.points, submesh.simplices)(simplices), rule)

    def values(share: float) -> FloatArray:
        return Program([at_time(expression, span[0] + share * (span[1] - span[0]))])(points, simplices)[0]

    first = values(0.0)
    last = values(1.0)
    size, change, previous = np.zeros((3, *first.shape))
    for share in np.linspace(0, 1, _SAMPLED_TIMES + 1)[1:]:
        remainder = values(share) - first - share * (last - first)
        size = np.fmax(size, np.abs(remainder))
        change = np.fmax(change, np.abs(remainder - previous))
        previous = remainder
    return size.max(axis=0), change.max(axis=0) * _SAMPLED_TIMES / (span[1] - span[0])
