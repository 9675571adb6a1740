"""Expressions of position and time. Nothing here is collective.

The time is a fourth coordinate. Only transient runs admit it, and they put a number in its place with `at_time` before
anything that is written for steady problems sees the expression.
"""

import inspect
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...kernels.types import FloatArray, IntArray
from .black_boxes import Sampled
from .boxes import box_of
from .calculus import derivative
from .expression import NOT_POLYNOMIAL, Expression, apply, black_box, constant, coordinate, in_order
from .numpy_proxy import with_numpy_proxy
from .operations import Interval, magnitude
from .parsing import parse
from .symbols import Symbols, Untraceable
from .tracing import call_on_symbols, check_trace, reason_for

TIME_AXIS = 3
TIME = coordinate(TIME_AXIS)
JUMPS = ("less", "less_equal", "sign", "floor")
KINKS = ("abs", "min", "max")

_VARIABLES = {"x": coordinate(0), "y": coordinate(1), "z": coordinate(2), "t": TIME}
# The shares of the run at which a trace is held against its function. They avoid the round numbers where data change.
_CHECKED_TIMES = (0.0137, 0.2719, 0.5413, 0.7877, 0.9931)
# The share of the run over which a black box is differenced.
_TIME_DIFFERENCE = 1e-5


@dataclass(frozen=True, eq=False)
class SampledInTime:
    """The leaf of a black box that depends on the time. See `Sampled`.

    Attributes:
        function: Of points of shape (3, n), and a time.
        reason: Why it has no trace.
        end: Of the run.
        has_place: Whether it reads the points.
    """

    function: Callable[[FloatArray, float], Any]
    reason: str
    end: float
    has_place: bool = True

    def at(self, time: float) -> Expression:
        """What it is at this time."""
        if self.has_place:
            return black_box(Sampled(lambda points: self.function(points, time), self.reason))
        return constant(float(np.ravel(self.function(np.zeros((3, 1)), time))[0]))

    def differenced(self, axis: int, step: float) -> "SampledInTime":
        """Its central difference quotient along an axis of space, by this step, or in time."""

        def quotient(points: FloatArray, time: float) -> FloatArray:
            shift = step * np.eye(4)[:3, axis, None]
            lag = _TIME_DIFFERENCE * self.end * (axis == TIME_AXIS)
            time = max(time, lag)
            after = np.asarray(self.function(points + shift, time + lag), float)
            return (after - np.asarray(self.function(points - shift, time - lag), float)) / (2 * (lag or step))

        return replace(self, function=quotient)


def parse_in_time(text: str) -> Expression:
    """The expression of a formula in x, y, z and t."""
    return parse(text, _VARIABLES)


def is_time(node: Expression) -> bool:
    """Whether this is the leaf t."""
    return node.operation == "coordinate" and node.leaf == TIME_AXIS


def has_time(expression: Expression) -> bool:
    """Whether it depends on t."""
    return expression in dependence([expression])[0]


def dependence(roots: Sequence[Expression]) -> tuple[set[Expression], set[Expression]]:
    """Of all the nodes under the roots, those that depend on the time, and those that depend on position."""
    temporal: set[Expression] = set()
    spatial: set[Expression] = set()
    for node in in_order(roots):
        if is_time(node) or isinstance(node.leaf, SampledInTime) or not temporal.isdisjoint(node.operands):
            temporal.add(node)
        is_place = node.operation in ("coordinate", "table", "black box") and not is_time(node)
        if getattr(node.leaf, "has_place", is_place) or not spatial.isdisjoint(node.operands):
            spatial.add(node)
    return temporal, spatial


def at_time(expression: Expression, time: float) -> Expression:
    """The expression of position that it is at this time."""
    known: dict[Expression, Expression] = {}
    for node in in_order([expression]):
        if is_time(node):
            known[node] = constant(time)
        elif isinstance(node.leaf, SampledInTime):
            known[node] = node.leaf.at(time)
        else:
            known[node] = with_operands(node, [known[operand] for operand in node.operands])
    return known[expression]


def with_operands(node: Expression, operands: Sequence[Expression]) -> Expression:
    """The node's operation on other operands; the node itself if they are its own."""
    if all(new is old for new, old in zip(operands, node.operands, strict=True)):
        return node
    return apply(node.operation, *operands)


def partial_derivative(expression: Expression, axis: int, step: float) -> Expression:
    """As `derivative`, also along `TIME_AXIS`. A black box is differenced, in space by this step."""

    def of_black_box(node: Expression) -> Expression:
        if isinstance(node.leaf, SampledInTime):
            return replace(node, leaf=node.leaf.differenced(axis, step))
        return constant(0.0) if axis == TIME_AXIS else derivative(node, axis, step)

    return derivative(expression, axis, step, of_black_box)


def values_in_time(expression: Expression, times: FloatArray) -> FloatArray:
    """The values of an expression of t alone."""
    known: dict[Expression, Any] = {}
    with np.errstate(all="ignore"):
        for node in in_order([expression]):
            if node.operands:
                known[node] = node.rule.value(*(known[operand] for operand in node.operands))
            elif isinstance(node.leaf, SampledInTime):
                known[node] = np.reshape([node.leaf.at(time).leaf for time in np.ravel(times)], np.shape(times))
            else:
                known[node] = times if is_time(node) else node.leaf
    return np.broadcast_to(known[expression], np.shape(times)).astype(np.float64)


class Ranges:
    """Interval arithmetic on n boxes in space and time.

    Args:
        roots: The expressions.
        times: The first and the last time of each box.
        box: Shape (2, d, n): their lowest and highest corners in space. Expressions of t alone need none.
        simplices: The local simplex that each box stands for.
    """

    def __init__(
        self,
        roots: Sequence[Expression],
        times: Interval,
        box: FloatArray | None = None,
        simplices: IntArray | None = None,
    ) -> None:
        self._shape = np.shape(times[0]) if box is None else box.shape[2:]
        self._known: dict[Expression, Interval] = {}
        with np.errstate(all="ignore"):
            for node in in_order(roots):
                if node.operands:
                    self._known[node] = node.rule.enclosure(*(self._known[operand] for operand in node.operands))
                elif is_time(node):
                    self._known[node] = np.asarray(times[0]), np.asarray(times[1])
                else:
                    self._known[node] = _leaf_range(node, box, simplices)

    def __getitem__(self, node: Expression) -> Interval:
        """The least and the greatest value that a node may have on each box; infinite where nothing is known."""
        low, high = (np.broadcast_to(end, self._shape) for end in self._known[node])
        unknown = np.isnan(low) | np.isnan(high)
        return np.where(unknown, -np.inf, low), np.where(unknown, np.inf, high)

    def size(self, node: Expression) -> FloatArray:
        """The greatest absolute value that it may have on each box."""
        return np.asarray(magnitude(self[node])[1])

    def may_switch(self, node: Expression) -> Any:
        """On which boxes this node's own operation may jump or have a kink."""
        if node.operation in JUMPS:
            return self[node][0] != self[node][1]
        if node.operation == "abs":
            low, high = self[node.operands[0]]
            return (low < 0) & (high > 0)
        if node.operation in KINKS:
            a, b = (self[operand] for operand in node.operands)
            return (a[1] > b[0]) & (b[1] > a[0])
        # Across its cut, an angle has the whole circle for its range.
        return (node.operation == "atan2") & (self[node][1] - self[node][0] >= 2 * np.pi)


def _leaf_range(node: Expression, box: FloatArray | None, simplices: IntArray | None) -> Interval:
    if node.operation == "black box":
        return np.float64(-np.inf), np.float64(np.inf)
    if node.operation == "coordinate":
        assert box is not None
        return tuple(box[:, node.leaf]) if node.leaf < box.shape[1] else (np.float64(0.0), np.float64(0.0))
    value = node.leaf[simplices] if node.operation == "table" else node.leaf
    return value, value


def time_arguments(function: Callable[..., Any]) -> int:
    """2 for a function f(x, t), 1 for a function f(t) whose argument has that name, and 0 for one of position."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 0
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    needed = [p.name for p in positional if p.default is p.empty]
    if len(needed) == 2 or (len(needed) == 1 and [p.name for p in positional[1:2]] == ["t"]):
        return 2
    return int(needed == ["t"])


def trace_in_time(function: Callable[..., Any], bounds: FloatArray, end: float) -> Expression:
    """The expression of a function f(x, t) or f(t) up to the time `end`, or else a black box.

    Args:
        function: See `time_arguments`.
        bounds: Shape (2, d): the box in which the expression is to hold.
        end: Of the run.
    """
    whole = _of_both(function)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            proxy = with_numpy_proxy(whole)
            expression, *others = call_on_symbols(lambda points: proxy(points, Symbols(np.array(TIME, object))))
            if others:
                raise Untraceable("returns several values a point")
            for time in end * np.array(_CHECKED_TIMES):
                check_trace(partial(_at, whole, time), [at_time(expression, time)], box_of(bounds))
        return expression
    except Exception as error:
        return sampled_in_time(
            function, end, reason_for(error).replace("the coordinates", "the coordinates or the time")
        )


def sampled_in_time(function: Callable[..., Any], end: float, reason: str) -> Expression:
    """The black box of a function f(x, t) or f(t)."""
    leaf = SampledInTime(_of_both(function), reason, end, has_place=time_arguments(function) == 2)
    return Expression("black box", leaf=leaf, degree=NOT_POLYNOMIAL)


def _of_both(function: Callable[..., Any]) -> Callable[[Any, Any], Any]:
    return function if time_arguments(function) == 2 else lambda _, t: function(t)


def _at(function: Callable[..., Any], time: float, points: FloatArray) -> Any:
    return function(points, time)
