"""Quadrature rules in the angle about a well's axis, for integrals over a simplex. All is in the well's frame.

The half-plane at the angle θ cuts a polygon from the simplex. Its integrals are analytic in θ but where the half-plane
passes a vertex, or the point at which an edge enters the well. The rule's intervals end at those angles. The integrals
have poles where the half-plane is parallel to an edge that it cuts, so no interval is longer than its distance from
such a pole. Gauss's rule with n points then converges as 5.8^(-2n), wherever the simplex lies.
"""

import math

import numpy as np

from ...kernels.compiled import njit_cached
from ...kernels.types import FloatArray

# The integrands are also trigonometric polynomials of low degree, which need no shorter intervals than this.
_LONGEST_INTERVAL = 0.8
# An angle that rounding cannot tell from zero.
_LEAST_ANGLE = 1e-13
# Six edges, and in each end plane the lines between four points.
_MOST_EDGES = 18
# Between two breaks: doublings from the least angle, at both ends, and the longest intervals around the circle.
_MOST_STEPS = 100


@njit_cached
def interval_space(sectors: int) -> FloatArray:
    """An array that is large enough for `fill_intervals`."""
    return np.empty(((4 * _MOST_EDGES + sectors + 1) * _MOST_STEPS, 2))


@njit_cached
def fill_intervals(corners: FloatArray, length: float, sectors: int, intervals: FloatArray) -> int:
    """Write the intervals of θ, within (-π, π), in which the half-plane meets the simplex, and return their number.

    Args:
        corners: Shape (d + 1, 3).
        length: Of the well.
        sectors: The circle is divided into so many equal parts, and no interval lies in two.
        intervals: Shape (enough, 2): takes the middle and the half-width of each.
    """
    edges = np.empty((_MOST_EDGES, 4))
    edge_count = _fill_edges(corners, length, edges)
    breaks = np.empty(4 * edge_count + sectors + 1)
    break_count = 0
    for k in range(sectors + 1):
        break_count = _insert(breaks, break_count, math.pi * (2 * k / sectors - 1))
    for e in range(edge_count):
        break_count = _add_breaks(edges[e], breaks, break_count)

    count = 0
    for b in range(break_count - 1):
        width = breaks[b + 1] - breaks[b]
        if width < _LEAST_ANGLE:
            continue
        behind, ahead = _distances_to_poles(edges, edge_count, breaks[b] + width / 2, width / 2)
        done = 0.0
        while done < width and behind < np.inf:
            step = max(min(behind + done, (ahead + width - done) / 2, _LONGEST_INTERVAL), _LEAST_ANGLE)
            end = min(done + step, width)
            intervals[count, 0] = breaks[b] + (done + end) / 2
            intervals[count, 1] = (end - done) / 2
            count += 1
            done = end
    return count


@njit_cached
def _fill_edges(corners: FloatArray, length: float, edges: FloatArray) -> int:
    """The edges of the simplex and of its sections by the end planes, seen along the axis, as rows (a, b - a)."""
    count = 0
    for i in range(len(corners)):
        for j in range(i):
            count = _add_edge(corners[i], corners[j], edges, count)
    crossings = np.empty((4, 3))
    for level in (0.0, length):
        found = 0
        for i in range(len(corners)):
            for j in range(i):
                if (corners[i, 2] < level) != (corners[j, 2] < level):
                    t = (level - corners[i, 2]) / (corners[j, 2] - corners[i, 2])
                    for k in range(2):
                        crossings[found, k] = corners[i, k] + t * (corners[j, k] - corners[i, k])
                    for earlier in range(found):
                        count = _add_edge(crossings[found], crossings[earlier], edges, count)
                    found += 1
    return count


@njit_cached
def _add_edge(a: FloatArray, b: FloatArray, edges: FloatArray, count: int) -> int:
    for k in range(2):
        edges[count, k] = a[k]
        edges[count, 2 + k] = b[k] - a[k]
    return count + 1


@njit_cached
def _insert(values: FloatArray, count: int, value: float) -> int:
    """Add a value to the first `count`, which are in increasing order."""
    place = count
    while place > 0 and values[place - 1] > value:
        values[place] = values[place - 1]
        place -= 1
    values[place] = value
    return count + 1


@njit_cached
def _add_breaks(edge: FloatArray, breaks: FloatArray, count: int) -> int:
    """The angles of an edge's ends, and of its points on the unit circle."""
    ax, ay, dx, dy = edge[0], edge[1], edge[2], edge[3]
    count = _insert(breaks, count, math.atan2(ay, ax))
    count = _insert(breaks, count, math.atan2(ay + dy, ax + dx))
    size = math.hypot(dx, dy)
    offset = (ax * dy - ay * dx) / size
    if abs(offset) < 1:
        start = (ax * dx + ay * dy) / size
        for sign in (-1.0, 1.0):
            along = sign * math.sqrt((1 - offset) * (1 + offset))
            if start < along < start + size:
                count = _insert(breaks, count, math.atan2(along * dy - offset * dx, along * dx + offset * dy))
    return count


@njit_cached
def _distances_to_poles(edges: FloatArray, count: int, middle: float, half: float) -> tuple[float, float]:
    """From an interval's ends to the nearest poles behind and ahead. Both are infinite if it misses the simplex."""
    cosine = math.cos(middle)
    sine = math.sin(middle)
    behind = np.inf
    ahead = np.inf
    for e in range(count):
        ax, ay, dx, dy = edges[e, 0], edges[e, 1], edges[e, 2], edges[e, 3]
        height = cosine * ay - sine * ax
        rise = cosine * dy - sine * dx
        moment = ax * dy - ay * dx
        # An edge that passes through the axis is cut at s = 0, and has no pole.
        is_radial = abs(moment) <= _LEAST_ANGLE * (dx * dx + dy * dy)
        if (height < 0) != (height + rise < 0) and moment * rise > 0 and not is_radial:
            past = (middle - math.atan2(dy, dx)) % math.pi
            behind = min(behind, max(past - half, 0.0))
            ahead = min(ahead, max(math.pi - past - half, 0.0))
    return behind, ahead
