"""Read a `where` as it is meant: a comparison whose surface runs along the boundary is there to pick those faces.

`x < 0.001` picks the side x = 0 of a square, and not also a thousandth of the two sides next to it. `isclose(r, 1)`
picks the chords of a circle, though it holds only at their ends. Each comparison a < b of a test is read by itself, by
its level a - b at the corners of the input's faces, so that neither cutting nor refining changes the reading.
"""

from functools import partial

import numpy as np

from ...kernels.types import BoolArray, FloatArray
from ...parallel.exchange import anywhere, largest
from ...parallel.failure import failing_together
from ..formulas.expression import Expression, apply, in_order, table
from ..formulas.program import Program
from .predicate import COMPARISONS, Predicate, rewritten, values_at
from .surface import Surface

# How far inside the boundary a surface may run, over the domain's width: a little more than the round numbers that
# users write. A curved one is allowed more, since it has to clear the middles of the chords.
PLANE_TOLERANCE = 1.001e-3
CURVED_TOLERANCE = 1.001e-2
# In a thin shell that is no small distance, so it is also held to this share of the level's range on the boundary.
_CURVED_SHARE = 0.051
# The largest slope at which a surface still runs along a face. It allows for single precision on small faces.
PARALLEL = 1e-3
# Relative errors of coordinates in double and in single precision, with room for a few operations.
_DOUBLE = 1e-14
_SINGLE = 2e-7
# Far from the origin, single precision would blur real features; the precision is at most this share of the domain.
_COARSEST = 1e-6
_KINKS = ("add", "subtract", "abs", "min", "max", "where", "floor", "sign")


def read_test(surface: Surface, test: Expression, *, literally: bool = False) -> Predicate:
    """The test on these sides. Collective, also in failure.

    Args:
        surface: The sides.
        test: With the values 0 and 1, and tables by side.
        literally: Whether the margin of a tolerance is to be selected too, where it lies on other faces.
    """
    precision = precision_of(surface.bounds)
    if Program([test]).has_black_box:
        return _read_black_box(surface, Predicate(test, precision), literally)
    read = partial(_read_comparison, surface, literally)
    return Predicate(rewritten(test, lambda node: read(node) if node.operation in COMPARISONS else node), precision)


def precision_of(bounds: FloatArray) -> FloatArray:
    """Along each axis, the distance within which a test's edge is not told from a vertex, in this bounding box."""
    magnitudes = np.abs(bounds).max(axis=0)
    return np.minimum(_SINGLE * magnitudes, _COARSEST * np.ptp(bounds, axis=0)) + _DOUBLE * magnitudes


def sharpened(surface: Surface, test: Predicate) -> Predicate:
    """The test with a precision for narrow parts: a thousand times finer, as far as double precision allows."""
    return Predicate(test.expression, 1e-3 * test.precision + _DOUBLE * np.abs(surface.bounds).max(axis=0))


def is_piecewise_affine(expression: Expression) -> bool:
    """Whether the expression's level sets are made of planes, as far as its form shows."""
    return all(
        node.degree <= 1
        or node.operation in (*_KINKS, *COMPARISONS)
        or (node.operation == "multiply" and min(operand.degree for operand in node.operands) == 0)
        or (node.operation == "divide" and node.operands[1].degree == 0)
        for node in in_order([expression])
    )


def _depths(surface: Surface, tolerance: float) -> FloatArray:
    """This share of the domain's width along each side's normal."""
    return tolerance * np.abs(surface.normals) @ np.ptp(surface.bounds, axis=0)


def _forced(sides: BoolArray, values: BoolArray, test: Expression) -> Expression:
    return apply("where", table(sides.astype(float)), table(values.astype(float)), test)


@np.errstate(all="ignore")
def _read_comparison(surface: Surface, literally: bool, comparison: Expression) -> Expression:
    comm = surface.comm
    rows = np.arange(len(surface.origins))
    left, right = comparison.operands
    strict = comparison.operation == "less"
    holds = partial(np.greater if strict else np.greater_equal, 0.0)
    plane = is_piecewise_affine(comparison)
    program = Program([left - right])
    depths = _depths(surface, PLANE_TOLERANCE if plane else CURVED_TOLERANCE)
    levels = values_at(program, surface.corners, rows)
    inner = values_at(program, surface.corners - (depths[:, None] * surface.normals)[:, None], rows)
    central = values_at(program, surface.anchors[:, None], rows)[:, 0]

    # All that follows is the same for the sides of one input face.
    high = surface.largest_at_corners(levels)
    low = -surface.largest_at_corners(-levels)
    slopes = -surface.largest_at_corners(-np.abs(inner - levels) / depths[:, None])
    radii = surface.largest_at_corners(np.linalg.norm(surface.corners - surface.anchors[:, None], axis=2))
    # A sphere may pass through the corners of a face in a flat side. Only on a bent boundary is such a face its chord.
    bent = surface.at_all_corners(surface.is_bent)
    spreads = np.where(bent, high - low, np.maximum(high, central) - np.minimum(low, central))
    parallel = (slopes > 0) & (spreads <= PARALLEL * slopes * radii)
    # Where a face lies in the surface, rounding would decide from point to point.
    within = parallel & (np.maximum(high, -low) <= _DOUBLE * np.abs(surface.bounds).max() * slopes)
    crossed = parallel & ~within & (holds(high) != holds(low))
    hugged = parallel & ~within & ~crossed & surface.at_all_corners(holds(levels) != holds(inner))
    verdicts = holds(high) | (within & (not strict))

    forced = within
    if not plane:
        forced = (hugged | (within & (not strict))) & bent
    inside = anywhere(comm, hugged & verdicts)
    outside = anywhere(comm, hugged & ~verdicts)
    if inside != outside and not literally and not anywhere(comm, crossed):
        # For the other faces, the surface moves out to just beyond those that it runs along.
        margin = (1 + 1e-9) * (largest(comm, -low[hugged]) if inside else -largest(comm, high[hugged]))
        shifts = np.where(hugged, 0.0, margin)
        span = largest(comm, levels) + largest(comm, -levels)
        narrow = abs(margin) <= (PLANE_TOLERANCE if plane else _CURVED_SHARE) * span
        if narrow and not anywhere(comm, holds(central + shifts) != holds(central)):
            comparison = apply(comparison.operation, left + table(shifts), right)
    return _forced(forced, verdicts, comparison) if anywhere(comm, forced) else comparison


def _read_black_box(surface: Surface, test: Predicate, literally: bool) -> Predicate:
    """Its comparisons cannot be seen. The precision is widened to any tolerance that samples of the whole show."""
    comm = surface.comm
    rows = np.arange(len(surface.origins))
    corners = surface.corners
    inner = corners - (_depths(surface, PLANE_TOLERANCE)[:, None] * surface.normals)[:, None]
    with failing_together(comm):
        at_corners = test.holds(corners, rows)
        flips = at_corners != test.holds(inner, rows)
        # A chord that is picked by its ends has the other value at its middle, and halfway to that.
        at_anchors = test.holds(surface.anchors[:, None], rows)
        sags = (at_corners != at_anchors) & (at_corners != test.holds((corners + surface.anchors[:, None]) / 2, rows))
    hugged = surface.at_all_corners(flips)
    chords = hugged & surface.at_all_corners(sags) & surface.at_all_corners(surface.is_bent)

    sides, vertices = np.nonzero(hugged[:, None] & surface.is_input_corner & (not literally))
    starts = corners[sides, vertices]
    with failing_together(comm):
        reaches = np.abs(test.bisected(np.stack([starts, inner[sides, vertices]], axis=1), sides) - starts)
    precision = np.maximum(test.precision, [1.5 * largest(comm, reach) for reach in reaches.T])
    return Predicate(_forced(chords, ~at_anchors[:, 0], test.expression), precision)
