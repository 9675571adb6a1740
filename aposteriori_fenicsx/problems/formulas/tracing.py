"""From a NumPy function of position to its expression, by calling it on symbols."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ...arrays.types import FloatArray
from .expression import Expression, black_box, constant, coordinate
from .vocabulary import FUNCTIONS, OPERATORS

_BITWISE = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "invert": "logical_not"}


class _Symbol(NDArrayOperatorsMixin):
    """Stands in for an array of values, and records what NumPy is asked to do with it."""

    def __init__(self, expression: Expression) -> None:
        self.expression = expression

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        function = (FUNCTIONS | OPERATORS).get(_BITWISE.get(ufunc.__name__, ufunc.__name__))
        if function is None or method != "__call__" or options:
            return NotImplemented
        return _Symbol(function(*map(_expression, inputs)))

    def __array_function__(self, function: Callable[..., Any], types: Any, arguments: Any, options: Any) -> Any:
        if function is np.where:
            return _Symbol(FUNCTIONS["where"](*map(_expression, arguments)))
        if function is np.isclose and not options:
            a, b = arguments
            return abs(a - b) <= 1e-8 + 1e-5 * abs(b)
        return NotImplemented

    def __bool__(self) -> bool:
        raise TypeError("a symbol has no truth value")


def _expression(value: Any) -> Expression:
    if isinstance(value, _Symbol):
        return value.expression
    if isinstance(value, Real):
        return constant(float(value))
    raise TypeError(f"{type(value).__name__} is not a scalar")


def trace(function: Callable[[FloatArray], Any]) -> Expression:
    """The expression of a function of points of shape (3, n), as DOLFINx interpolates them.

    A function that does more than elementwise arithmetic on `x[0]`, `x[1]` and `x[2]` becomes a black box.
    """
    symbols: Any = tuple(_Symbol(coordinate(axis)) for axis in range(3))
    try:
        return _expression(function(symbols))
    except Exception:
        return black_box(function)
