"""The functions and comparisons that users may write, in terms of the few operations."""

import math
from collections.abc import Callable
from functools import partial, reduce

from .expression import Expression, apply


def truth(a: Expression) -> Expression:
    """1 where `a` is not zero, else 0."""
    pending = [a]
    while pending:
        node = pending.pop()
        if node.operation in ("min", "max"):
            pending.extend(node.operands)
        elif node.operation not in ("less", "less_equal"):
            return apply("less", 0.0, apply("abs", a))
    return a


def _equal(a: Expression, b: Expression) -> Expression:
    """Equal up to rounding, since a centroid on the plane x = 0.1 need not have x = 0.1 to the last bit."""
    return apply("less_equal", apply("abs", a - b), 1e-13 * (apply("abs", a) + apply("abs", b)))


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
