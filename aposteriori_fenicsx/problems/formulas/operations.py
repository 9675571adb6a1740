"""What each operation of a formula computes, on values and on intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

type Interval = tuple[Any, Any]

# Where the argument of exp, tanh or the like changes by no more than this, samples show all that the function does.
_GENTLE_CHANGE = 4.0
# Beyond this argument, those functions are within 10⁻¹⁹ of their limits, or their reciprocals are.
_SATURATED = 45.0
# Where a denominator changes by no more than this factor, so do samples show all of a quotient.
_GENTLE_RATIO = 64.0
# A term below this is there to prevent a division by zero.
GUARD = 1e-60


@dataclass(frozen=True)
class Operation:
    """One row of `OPERATIONS`. Truth values are the numbers 0 and 1.

    Attributes:
        value: The function on arrays.
        enclosure: From intervals that hold the operands to one that holds the result.
        branch: For a function that can jump, a label that is constant wherever it is continuous.
        front: Whether it can be flat on either side of a sharp rise.
        hides: Whether it can make another feature that samples nearby give no sign of.
        peaks: Whether it can make a narrow feature with wide tails.
        steep: From intervals that hold the operands to whether, although smooth, it may change too fast for samples.
    """

    value: Callable[..., Any]
    enclosure: Callable[..., Interval]
    branch: Callable[..., Any] | None = None
    front: bool = False
    hides: bool = False
    peaks: bool = False
    steep: Callable[..., Any] | None = None


def _hull(*values: Any) -> Interval:
    return reduce(np.fmin, values), reduce(np.fmax, values)


def monotone(function: Callable[..., Any], start: float = -np.inf, end: float = np.inf, **kind: Any) -> Operation:
    """A function of one operand that only rises, or only falls, from `start` to `end`."""
    return Operation(function, lambda a: _hull(*(function(np.clip(v, start, end)) for v in a)), **kind)


def _product(a: Interval, b: Interval) -> Interval:
    low, high = _hull(*(x * y for x in a for y in b))
    if np.isnan(low).any():
        # Zero times an unbounded factor is zero. As NaN, it would fail every comparison.
        is_zero = ((a[0] == 0) & (a[1] == 0)) | ((b[0] == 0) & (b[1] == 0))
        return np.where(is_zero, 0.0, low), np.where(is_zero, 0.0, high)
    return low, high


def _unbounded_where(flags: Any, interval: Interval) -> Interval:
    return np.where(flags, -np.inf, interval[0]), np.where(flags, np.inf, interval[1])


def _quotient(a: Interval, b: Interval) -> Interval:
    is_singular = _may_be_singular(a, b)
    if not np.any(is_singular):
        return _product(a, (1 / b[1], 1 / b[0]))
    # A denominator of one sign leaves the quotient bounded on one side, which is all that exp(-1/b) needs.
    low = np.where(is_singular & np.logical_not((b[0] >= 0) & (b[1] > 0)), -np.inf, 1 / b[1])
    high = np.where(is_singular & np.logical_not((b[1] <= 0) & (b[0] < 0)), np.inf, 1 / b[0])
    return _product(a, (low, high))


def _may_be_singular(a: Interval, b: Interval) -> Any:
    """Of a/b. Also where only a guard against division by zero, such as 10⁻²⁸⁰, keeps b from vanishing."""
    least, greatest = magnitude(b)
    return (least == 0) | ((least < GUARD) & (least < 1e-30 * np.fmin(greatest, magnitude(a)[1])))


def magnitude(a: Interval) -> Interval:
    """The least and the greatest absolute value in the interval."""
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _power(a: Interval, b: Interval) -> Interval:
    if np.ndim(b[0]) == 0 and b[0] == b[1] and b[0] % 2 == 1:
        return _unbounded_where((b[0] < 0) & (a[0] <= 0) & (a[1] >= 0), _hull(a[0] ** b[0], a[1] ** b[0]))
    low, high = _hull(*(x**y for x in magnitude(a) for y in b))
    # A negative base has powers of either sign, as in (-1)^floor(x), unless the exponent is one whole number.
    may_be_odd = (a[0] < 0) & (np.floor((b[1] - 1) / 2) >= np.ceil((b[0] - 1) / 2))
    is_negative = may_be_odd & (a[1] < 0) & (b[0] == b[1])
    return np.where(may_be_odd, -high, low), np.where(is_negative, -low, high)


def _sine(a: Interval) -> Interval:
    def reaches(angle: float) -> Any:
        return np.floor((a[1] - angle) / (2 * np.pi)) >= np.ceil((a[0] - angle) / (2 * np.pi))

    low, high = _hull(np.sin(a[0]), np.sin(a[1]))
    return np.where(reaches(-np.pi / 2), -1.0, low), np.where(reaches(np.pi / 2), 1.0, high)


def _tangent_branch(a: Any) -> Any:
    return np.floor(a / np.pi + 0.5)


def _tangent(a: Interval) -> Interval:
    return _unbounded_where(_tangent_branch(a[0]) != _tangent_branch(a[1]), (np.tan(a[0]), np.tan(a[1])))


def _angle(y: Interval, x: Interval) -> Interval:
    low, high = _hull(*(np.arctan2(b, a) for b in y for a in x))
    on_cut = (x[0] <= 0) & (y[0] < 0) & (y[1] >= 0)
    return np.where(on_cut, -np.pi, low), np.where(on_cut, np.pi, high)


def _choice(test: Interval, a: Interval, b: Interval) -> Interval:
    low, high = _hull(*a, *b)
    return (
        np.where(test[0] > 0, a[0], np.where(test[1] > 0, low, b[0])),
        np.where(test[0] > 0, a[1], np.where(test[1] > 0, high, b[1])),
    )


def _comparison(holds: Callable[..., Any]) -> Operation:
    def value(a: Any, b: Any) -> Any:
        return holds(a, b) * 1.0

    return Operation(value, lambda a, b: (value(a[1], b[0]), value(a[0], b[1])), branch=value, front=True)


def _increasing_in_both(function: Callable[..., Any], **kind: Any) -> Operation:
    return Operation(function, lambda a, b: (function(a[0], b[0]), function(a[1], b[1])), **kind)


def _error_function(a: Any) -> Any:
    from scipy.special import erf

    return erf(a)


def _without_noise(value: Any, size: Any) -> Any:
    return np.where(np.abs(value) <= 1e-12 * size, 0.0, value)


def _steep_exponential(a: Interval) -> Any:
    return (a[1] - a[0] > _GENTLE_CHANGE) & (magnitude(a)[0] < _SATURATED)


def _steep_wave(a: Interval) -> Any:
    return a[1] - a[0] > 2 * np.pi


def _steep_arctangent(a: Interval) -> Any:
    return a[1] - a[0] > _GENTLE_RATIO * (1 + magnitude(a)[0])


def _steep_quotient(a: Interval, b: Interval) -> Any:
    """A denominator that reaches zero makes a singularity, which adaptive quadrature follows by itself."""
    least, greatest = magnitude(b)
    return (greatest > _GENTLE_RATIO * least) & ~_may_be_singular(a, b) & (least < np.exp(_SATURATED))


def _steep_power(a: Interval, b: Interval) -> Any:
    """A high power is an exponential. A low one is as harmless as a polynomial."""
    least, greatest = magnitude(a)
    exponent = _product(b, (np.log(least), np.log(greatest)))
    return (magnitude(b)[1] > 3 * _GENTLE_CHANGE) & _steep_exponential(exponent)


OPERATIONS: dict[str, Operation] = {
    "add": _increasing_in_both(np.add),
    "subtract": Operation(np.subtract, lambda a, b: (a[0] - b[1], a[1] - b[0])),
    "multiply": Operation(np.multiply, _product),
    "divide": Operation(np.divide, _quotient, branch=lambda _, b: b < 0, peaks=True, steep=_steep_quotient),
    "square": Operation(np.square, lambda a: _hull(*map(np.square, magnitude(a)))),
    "power": Operation(np.power, _power, hides=True, steep=_steep_power),
    "less": _comparison(np.less),
    "less_equal": _comparison(np.less_equal),
    "where": Operation(lambda test, a, b: np.where(test > 0, a, b), _choice),
    "min": _increasing_in_both(np.minimum, front=True),
    "max": _increasing_in_both(np.maximum, front=True),
    "abs": Operation(np.abs, magnitude),
    "sign": monotone(np.sign, branch=np.sign, front=True),
    "floor": monotone(np.floor, branch=np.floor, front=True),
    "sqrt": monotone(np.sqrt, 0.0),
    "exp": monotone(np.exp, hides=True, steep=_steep_exponential),
    "log": monotone(np.log, 0.0, peaks=True),
    "sin": Operation(np.sin, _sine, hides=True, steep=_steep_wave),
    "cos": Operation(np.cos, lambda a: _sine((a[0] + np.pi / 2, a[1] + np.pi / 2)), hides=True, steep=_steep_wave),
    "tan": Operation(np.tan, _tangent, branch=_tangent_branch, peaks=True),
    "asin": monotone(np.arcsin, -1.0, 1.0),
    "acos": monotone(np.arccos, -1.0, 1.0),
    "atan": monotone(np.arctan, peaks=True, steep=_steep_arctangent),
    "atan2": Operation(np.arctan2, _angle, branch=lambda y, _: y < 0),
    "sinh": monotone(np.sinh, steep=_steep_exponential),
    "cosh": Operation(np.cosh, lambda a: _hull(*map(np.cosh, magnitude(a))), steep=_steep_exponential),
    "tanh": monotone(np.tanh, front=True, steep=_steep_exponential),
    "erf": monotone(_error_function, front=True, steep=_steep_exponential),
    # A sum of terms of the given magnitude, taken as zero where nothing but their rounding is left.
    "denoise": Operation(_without_noise, lambda a, _: _hull(*a, 0.0)),
}
