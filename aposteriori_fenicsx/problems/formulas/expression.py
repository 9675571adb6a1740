"""Expression graphs, and the arithmetic that builds them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...kernels.types import FloatArray
from .operations import GUARD, OPERATIONS, Operation, monotone

type Operand = Expression | float

# The `Expression.degree` of whatever is no polynomial.
NOT_POLYNOMIAL = 1_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """A scalar function of position: an operation on other expressions, or a leaf.

    Attributes:
        operation: A key of `OPERATIONS`; "inverse"; or a leaf: "constant", "coordinate", "table" or "black box".
        operands: What the operation is applied to.
        leaf: The number, the axis, the array with a value for each simplex, or the Python function. For an inverse
            function, its `Operation` and the derivative of what it inverts.
        degree: Its degree as a polynomial on each simplex, or `NOT_POLYNOMIAL`.
    """

    operation: str
    operands: tuple["Expression", ...] = ()
    leaf: Any = None
    degree: int = 0

    def __add__(self, other: Operand) -> "Expression":
        return apply("add", self, other)

    def __sub__(self, other: Operand) -> "Expression":
        return apply("subtract", self, other)

    def __rsub__(self, other: float) -> "Expression":
        return apply("subtract", other, self)

    def __mul__(self, other: Operand) -> "Expression":
        return apply("multiply", self, other)

    def __truediv__(self, other: Operand) -> "Expression":
        return apply("divide", self, other)

    def __rtruediv__(self, other: float) -> "Expression":
        return apply("divide", other, self)

    def __pow__(self, other: Operand) -> "Expression":
        return apply("power", self, other)

    def __neg__(self) -> "Expression":
        return apply("multiply", -1.0, self)

    __radd__ = __add__
    __rmul__ = __mul__

    @property
    def rule(self) -> Operation:
        """How to compute a node that is not a leaf."""
        return self.leaf[0] if self.operation == "inverse" else OPERATIONS[self.operation]

    def key(self, operands: tuple[int, ...]) -> tuple[Any, ...]:
        """The same for nodes that compute the same, given such numbers for their operands."""
        return self.operation, operands, self.leaf if self.operation in ("constant", "coordinate") else id(self.leaf)

    def equals(self, number: float) -> bool:
        """Whether this is that constant."""
        return self.operation == "constant" and bool(self.leaf == number)


def constant(value: Operand) -> Expression:
    """A number as an expression. An expression is returned as it is."""
    return value if isinstance(value, Expression) else Expression("constant", leaf=np.float64(value))


def coordinate(axis: int) -> Expression:
    """x, y or z."""
    return Expression("coordinate", leaf=axis, degree=1)


def table(values: FloatArray) -> Expression:
    """The function that has one value on each local simplex."""
    return Expression("table", leaf=np.asarray(values, np.float64))


def black_box(function: Callable[[FloatArray], Any]) -> Expression:
    """A Python function of points of shape (3, n), of which only values can be had."""
    return Expression("black box", leaf=function, degree=NOT_POLYNOMIAL)


def inverse_function(solve: Callable[[Any], Any], slope: Expression, operand: Expression) -> Expression:
    """The r with φ(r) = the operand, for an increasing φ: `solve` computes it, and `slope` is φ′ with x for r."""
    if operand.operation in ("constant", "table"):
        value = solve(np.atleast_1d(operand.leaf))
        return table(value) if operand.operation == "table" else constant(value[0])
    return Expression("inverse", (operand,), (monotone(solve, 0.0), slope), NOT_POLYNOMIAL)


def substituted(expression: Expression, x: Expression) -> Expression:
    """The expression with another in the place of x."""
    known: dict[Expression, Expression] = {}
    for node in in_order([expression]):
        operands = [known[operand] for operand in node.operands]
        known[node] = x if node.operation == "coordinate" else apply(node.operation, *operands) if operands else node
    return known[expression]


def summed(terms: Iterable[Operand]) -> Expression:
    """The sum of the terms."""
    return sum(map(constant, terms), constant(0.0))


def apply(operation: str, *arguments: Operand) -> Expression:
    """The operation on these operands, with what does not depend on position worked out."""
    operands = tuple(map(constant, arguments))
    if all(operand.operation in ("constant", "table") for operand in operands):
        simpler = _simplified(operation, *operands)
        if simpler is not None:
            return simpler
        with np.errstate(all="ignore"):
            value = OPERATIONS[operation].value(*(operand.leaf for operand in operands))
        return table(value) if np.ndim(value) else constant(float(value))
    return _simplified(operation, *operands) or Expression(operation, operands, degree=_degree(operation, operands))


def _simplified(operation: str, a: Expression, *others: Expression) -> Expression | None:
    if not others:
        return apply("abs", a.operands[0]) if operation == "sqrt" and a.operation == "square" else None
    b = others[0]
    if operation == "divide" and (_is_size_of(a, b) or _is_size_of(b, a)):
        # As a quotient it would have no finite enclosure, and nothing would tell that it jumps.
        return apply("sign", b if _is_size_of(a, b) else a)
    if operation in ("add", "subtract") and b.equals(0):
        return a
    if operation == "add" and a.equals(0):
        return b
    if operation in ("multiply", "divide") and ((a.equals(0) and not b.equals(0)) or b.equals(1)):
        return a
    if operation == "multiply" and (a.equals(1) or b.equals(0)):
        return b
    if operation == "multiply" and a is b:
        return apply("square", a)
    if operation == "power" and b.operation == "constant":
        if b.leaf in (0.5, 1, 2, 3, 4):
            return {0.5: apply("sqrt", a), 1: a, 2: a * a, 3: a * a * a, 4: apply("square", a * a)}[b.leaf]
        if b.leaf < 0:
            return 1 / a ** (-b)
    if operation == "where":
        if a.operation == "constant":
            return b if a.leaf > 0 else others[1]
        if b is others[1] or (b.operation == "constant" and others[1].equals(b.leaf)):
            return b
    if operation == "denoise" and a.degree == 0:
        return a if b.degree else None
    return None


def _is_size_of(size: Expression, a: Expression) -> bool:
    """Whether `size` is |a| or √(a²), but for guards against division by zero."""
    size = _without_guard(size)
    if size.operation == "sqrt":
        size = _without_guard(size.operands[0])
        return size.operation == "square" and _are_alike(size.operands[0], a)
    return size.operation == "abs" and _are_alike(size.operands[0], a)


def _without_guard(a: Expression) -> Expression:
    if a.operation == "add":
        for term, guard in (a.operands, a.operands[::-1]):
            if guard.operation == "constant" and 0 < guard.leaf < GUARD:
                return term
    return a


def _are_alike(a: Expression, b: Expression) -> bool:
    """Whether the two are made in the same way of the same leaves."""
    numbers: dict[Expression, int] = {}
    known: dict[Any, int] = {}
    for node in in_order([a, b]):
        numbers[node] = known.setdefault(node.key(tuple(numbers[operand] for operand in node.operands)), len(known))
    return numbers[a] == numbers[b]


def _degree(operation: str, operands: tuple[Expression, ...]) -> int:
    degrees = [operand.degree for operand in operands]
    if operation in ("add", "subtract") or (operation == "where" and degrees[0] == 0):
        return max(degrees)
    if operation == "multiply" or (operation == "divide" and degrees[1] == 0):
        return min(sum(degrees), NOT_POLYNOMIAL)
    if operation == "square":
        return min(2 * degrees[0], NOT_POLYNOMIAL)
    return NOT_POLYNOMIAL


def in_order(roots: Iterable[Expression]) -> list[Expression]:
    """All the nodes under the roots, each after its operands. Not recursive, so depth does not matter."""
    ordered: dict[Expression, None] = {}
    pending = list(roots)
    while pending:
        missing = [operand for operand in pending[-1].operands if operand not in ordered]
        if missing:
            pending.extend(missing)
        else:
            ordered[pending.pop()] = None
    return list(ordered)
