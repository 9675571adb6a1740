"""The times at which expressions change abruptly, and what they are between those times. Nothing here is collective.

A *switch* is a test, a rounding, an absolute value, a minimum or a maximum of the time alone. Interval arithmetic finds
all the times at which it changes its branch, however close together they are, to the last digits of t.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ...kernels.types import FloatArray
from .expression import Expression, constant, in_order
from .in_time import JUMPS, KINKS, Ranges, dependence, is_time, values_in_time, with_operands

# Times that differ by less than this share are one, since a formula's own rounding moves a change by nearly as much.
SAME_TIME = 1e-14
# This share of the run stands for t = 0 in a formula that has only a limit there.
FIRST_INSTANT = 1e-100

# Each round of the search cuts the intervals that may hold a change into so many.
_PARTS = 16
# A switch that may change in more intervals than this is not followed: it is enclosed within the steps instead.
_MOST_INTERVALS = 20_000


@dataclass(frozen=True, eq=False)
class Changes:
    """When some expressions change.

    Attributes:
        times: Increasing, and strictly inside the run.
        switches: Those that keep one branch between any two of the times.
    """

    times: FloatArray
    switches: frozenset[Expression]


def find_changes(expressions: Sequence[Expression], end: float) -> Changes:
    """The changes between the times 0 and `end`."""
    temporal, spatial = dependence(expressions)
    found: dict[Expression, FloatArray] = {}
    for node in in_order(expressions):
        is_switch = node.operation in (*JUMPS, *KINKS) and node in temporal and node not in spatial
        if is_switch and (intervals := _switching_intervals(node, end)) is not None:
            found[node] = intervals
    lows, highs = _joined(np.concatenate([np.empty((2, 0)), *found.values()], axis=1))
    inside = (lows > FIRST_INSTANT * end) & (highs < end * (1 - SAME_TIME))
    times = [_roundest(low, high) for low, high in zip(lows[inside], highs[inside], strict=True)]
    return Changes(np.array(times), frozenset(found))


def _switching_intervals(switch: Expression, end: float) -> FloatArray | None:
    """Shape (2, n): intervals of a few units of rounding, outside which it keeps its branch; None if there are none."""
    if sorted(operand.operation for operand in switch.operands) == ["constant", "coordinate"]:
        return np.full((2, 1), next(operand.leaf for operand in switch.operands if not is_time(operand)))
    pending = np.array([[0.0], [end]])
    narrow = [np.empty((2, 0))]
    while pending.size:
        cuts = np.linspace(pending[0], pending[1], _PARTS + 1, axis=1)
        parts = np.stack([cuts[:, :-1].ravel(), cuts[:, 1:].ravel()])
        # A kink just at the end of a part lies inside neither neighbour, unless they overlap.
        wider = np.nextafter(parts[0], -np.inf), np.nextafter(parts[1], np.inf)
        parts = parts[:, Ranges([switch], wider).may_switch(switch)]
        if parts.shape[1] > _MOST_INTERVALS:
            return None
        is_narrow = parts[1] - parts[0] <= np.maximum(SAME_TIME / 10 * parts[1], FIRST_INSTANT * end)
        narrow.append(parts[:, is_narrow])
        pending = parts[:, ~is_narrow]
    intervals = _joined(np.concatenate(narrow, axis=1))
    is_sharp = intervals[1] - intervals[0] <= np.maximum(10 * SAME_TIME * intervals[1], 10 * FIRST_INSTANT * end)
    return intervals if is_sharp.all() else None


def _joined(intervals: FloatArray) -> FloatArray:
    """The intervals in their order, with those that touch but for rounding made one."""
    if not intervals.size:
        return intervals
    lows, highs = intervals[:, np.argsort(intervals[0])]
    highs = np.maximum.accumulate(highs)
    is_first = np.append(True, lows[1:] - highs[:-1] > SAME_TIME * np.abs(lows[1:]))
    return np.stack([lows[is_first], highs[np.append(is_first[1:], True)]])


def _roundest(low: float, high: float) -> float:
    """The number of the fewest digits in the interval, which is the one that the user wrote."""
    candidates = (float(f"{(low + high) / 2:.{digits}e}") for digits in range(17))
    return next(candidate for candidate in candidates if low <= candidate <= high)


def settled(expression: Expression, switches: Collection[Expression], time: float) -> Expression:
    """The expression with each of the switches replaced by the branch that it takes at this time.

    Branches that are not taken are not visited, so the cost does not grow with the number of periods.
    """
    known: dict[Expression, Expression] = {}
    pending = [expression]
    while pending:
        node = pending[-1]
        needed = node.operands
        if node.operation == "where":
            test = known.get(needed[0])
            if test is None:
                needed = needed[:1]
            elif test.operation == "constant":
                needed = (needed[1 if test.leaf > 0 else 2],)
        if missing := [operand for operand in needed if operand not in known]:
            pending += missing
            continue
        operands = [known[operand] for operand in needed]
        if len(needed) < len(node.operands):
            known[node] = operands[0]
        else:
            known[node] = _branch(node, operands, time) if node in switches else with_operands(node, operands)
        pending.pop()
    return known[expression]


def _branch(switch: Expression, operands: Sequence[Expression], time: float) -> Expression:
    values = [values_in_time(operand, np.array(time)) for operand in operands]
    if switch.operation in JUMPS:
        return constant(float(switch.rule.value(*values)))
    if switch.operation == "abs":
        return operands[0] if values[0] >= 0 else -operands[0]
    return operands[0] if (values[0] <= values[1]) == (switch.operation == "min") else operands[1]
