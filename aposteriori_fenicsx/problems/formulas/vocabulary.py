"""The functions and comparisons that users may write, in terms of the few operations."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

from .expression import Expression, apply


def is_truth_value(a: Expression) -> bool:
    """Whether it is made of tests, and so is 0 or 1."""
    pending = [a]
    while pending:
        node = pending.pop()
        if node.operation in ("min", "max"):
            pending.extend(node.operands)
        elif not (node.operation in ("less", "less_equal") or node.equals(0) or node.equals(1)):
            return False
    return True


def truth(a: Expression) -> Expression:
    """1 where `a` is not zero, else 0."""
    return a if is_truth_value(a) else apply("less", 0.0, apply("abs", a))


def _equal(a: Expression, b: Expression) -> Expression:
    """Equal up to rounding, since a centroid on the plane x = 0.1 need not have x = 0.1 to the last bit."""
    return apply("less_equal", apply("abs", a - b), 1e-13 * (apply("abs", a) + apply("abs", b)))


def truncated(a: Expression) -> Expression:
    """Rounded towards zero."""
    return apply("where", apply("less", a, 0.0), -apply("floor", -a), apply("floor", a))


def piecewise(a: Expression, edges: Any, pieces: Sequence[Expression], test: str = "less") -> Expression:
    """Piece i where `a` is between the increasing edges i - 1 and i; under "less", an edge belongs to the upper piece.

    The tests form a balanced tree, whose enclosure takes in only the pieces that the range of `a` meets.
    """
    if len(pieces) == 1:
        return pieces[0]
    half = len(pieces) // 2
    below = piecewise(a, edges[: half - 1], pieces[:half], test)
    above = piecewise(a, edges[half:], pieces[half:], test)
    return apply("where", apply(test, a, edges[half - 1]), below, above)


def _log1p(a: Expression) -> Expression:
    """Below 10⁻⁴ the series is exact to rounding, where 1 + a would lose the digits of a."""
    series = a * (1 - a * (1 / 2 - a * (1 / 3 - a / 4)))
    return apply("where", apply("less", apply("abs", a), 1e-4), series, apply("log", 1 + a))


def _heaviside(a: Expression, at_zero: Expression) -> Expression:
    return apply("where", apply("less", a, 0.0), 0.0, apply("where", apply("less", 0.0, a), 1.0, at_zero))


def _folded(operation: str) -> Callable[..., Expression]:
    return lambda a, b, *more: reduce(partial(apply, operation), (b, *more), a)


def _unary(operation: str) -> Callable[..., Expression]:
    return lambda a: apply(operation, a)


_UNARY = ("abs", "sign", "floor", "sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan")

FUNCTIONS: dict[str, Callable[..., Expression]] = {
    **{name: _unary(name) for name in (*_UNARY, "sinh", "cosh", "tanh", "erf")},
    "atan2": lambda y, x: apply("atan2", y, x),
    "min": _folded("min"),
    "max": _folded("max"),
    "where": lambda test, a, b: apply("where", truth(test), a, b),
    "pow": lambda a, b: a**b,
    "mod": lambda a, b: a - b * apply("floor", a / b),
    "ceil": lambda a: -apply("floor", -a),
    "log10": lambda a: apply("log", a) / math.log(10),
    "log2": lambda a: apply("log", a) / math.log(2),
    "erfc": lambda a: 1 - apply("erf", a),
    "cbrt": lambda a: apply("sign", a) * apply("abs", a) ** (1 / 3),
    "hypot": lambda a, b, *more: apply("sqrt", sum((c * c for c in more), a * a + b * b)),
    "asinh": lambda a: apply("log", a + apply("sqrt", a * a + 1)),
    "acosh": lambda a: apply("log", a + apply("sqrt", a * a - 1)),
    "atanh": lambda a: apply("log", (1 + a) / (1 - a)) / 2,
}
_OTHER_NAMES = {"ln": "log", "minimum": "min", "maximum": "max", "absolute": "abs", "fabs": "abs", "power": "pow"}
FUNCTIONS |= {other: FUNCTIONS[name] for other, name in _OTHER_NAMES.items()}
FUNCTIONS |= {f"arc{name}": FUNCTIONS[f"a{name}"] for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")}

# Keyed by NumPy's names for them.
OPERATORS: dict[str, Callable[..., Expression]] = {
    **{name: partial(apply, name) for name in ("add", "subtract", "multiply", "divide", "power", "square")},
    "remainder": FUNCTIONS["mod"],
    "negative": lambda a: -a,
    "positive": lambda a: a,
    "less": partial(apply, "less"),
    "less_equal": partial(apply, "less_equal"),
    "greater": lambda a, b: apply("less", b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "equal": _equal,
    "not_equal": lambda a, b: apply("less", _equal(a, b), 0.5),
    "logical_and": lambda a, b: apply("min", truth(a), truth(b)),
    "logical_or": lambda a, b: apply("max", truth(a), truth(b)),
    "logical_not": lambda a: apply("less", truth(a), 0.5),
}

# The ufuncs of NumPy and of scipy.special that are traced.
UFUNCS: dict[str, Callable[..., Expression]] = {
    **FUNCTIONS,
    **OPERATORS,
    "logical_xor": lambda a, b: apply("where", truth(a), OPERATORS["logical_not"](b), truth(b)),
    "fmin": FUNCTIONS["min"],
    "fmax": FUNCTIONS["max"],
    "clip": lambda a, low, high: apply("min", apply("max", a, low), high),
    "heaviside": _heaviside,
    "floor_divide": lambda a, b: apply("floor", a / b),
    "fmod": lambda a, b: a - b * truncated(a / b),
    "trunc": truncated,
    "rint": lambda a: apply("floor", a + 0.5),
    "reciprocal": lambda a: 1 / a,
    "float_power": FUNCTIONS["pow"],
    "exp2": lambda a: apply("power", 2.0, a),
    "log1p": _log1p,
    "expm1": lambda a: apply("tanh", a / 2) * (apply("exp", a) + 1),
    "expit": lambda a: 1 / (1 + apply("exp", -a)),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
}
# What a ufunc means where its result is a truth value.
ON_BOOLEANS = {
    "add": "logical_or",
    "multiply": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_and": "logical_and",
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}
