"""Rewrite an expression as a tree of cases, so that its enclosure holds only values that it can take.

Interval arithmetic takes the tests in `10*(y < 0.5) + (y >= 0.5)` to be independent, and finds the range [0, 11] on a
piece that the interface cuts. Nothing bounds the inverse of such a permeability. As `where(y < 0.5, 10, 1)` it has the
range [1, 10]. An array of zeros that is filled mask by mask is the same case.
"""

import numpy as np

from ...kernels.types import FloatArray
from .boxes import box_of, enclose_on_boxes, pruned
from .expression import Expression, apply, constant, in_order
from .vocabulary import is_truth_value

_TESTS = ("less", "less_equal")
# Independent tests double the number of cases each, so the rewriting is given up beyond this.
_MOST_CASES = 128
# The operations that are not a number outside a range of their first operand.
_DOMAINS = {**dict.fromkeys(("sqrt", "log", "power"), (0, np.inf)), **dict.fromkeys(("asin", "acos"), (-1, 1))}


def has_tests(expression: Expression) -> bool:
    """Whether it depends on nothing but the coordinates, and compares something."""
    nodes = in_order([expression])
    plain = all(node.operands or node.operation in ("constant", "coordinate") for node in nodes)
    return plain and any(node.operation in _TESTS for node in nodes)


def positive_by_cases(expression: Expression, bounds: FloatArray) -> Expression:
    """The same function within the bounds, of shape (2, d): by cases, unless it is enclosed above zero already."""
    box = box_of(bounds)
    nodes = in_order([expression])
    intervals = enclose_on_boxes(nodes, *box)
    if intervals[expression][0] > 0:
        return expression
    # If an operand is not a number, a test and its opposite both fail.
    for node in in_order(node for node in nodes if node.operation in _TESTS):
        if node.operation in _DOMAINS:
            low, high = intervals[node.operands[0]]
            start, end = _DOMAINS[node.operation]
            if not start <= low <= high <= end:
                return expression
    found = _by_cases(pruned(expression, box), _MOST_CASES)
    return expression if found is None else found[0]


def _by_cases(expression: Expression, most: int) -> tuple[Expression, int] | None:
    """The tree and its number of cases, or None if there would be more than `most`."""
    nodes = in_order([expression])
    # The first test has none within its operands.
    test = next((node for node in nodes if node.operation in _TESTS), None)
    if test is None:
        return expression, 1
    holding = _by_cases(_given(nodes, test, True), most - 1) if most > 1 else None
    failing = holding and _by_cases(_given(nodes, test, False), most - holding[1])
    if holding is None or failing is None:
        return None
    return apply("where", test, holding[0], failing[0]), holding[1] + failing[1]


def _given(nodes: list[Expression], test: Expression, holds: bool) -> Expression:
    """The last of the nodes, with the outcome of the test and of all those that follow from it filled in."""
    known: dict[Expression, Expression] = {}
    for node in nodes:
        operands = tuple(known[operand] for operand in node.operands)
        if node.operation in _TESTS and _implies(test, holds, node, True):
            known[node] = constant(1.0)
        elif node.operation in _TESTS and _implies(test, holds, node, False):
            known[node] = constant(0.0)
        else:
            known[node] = node if operands == node.operands else _rebuilt(node.operation, operands)
    return known[nodes[-1]]


def _rebuilt(operation: str, operands: tuple[Expression, ...]) -> Expression:
    """As `apply`, but a conjunction with a failed test is false, and a disjunction with a true one is true."""
    if operation in ("min", "max"):
        for settled, other in (operands, operands[::-1]):
            if settled.equals(float(operation == "max")) and is_truth_value(other):
                return settled
    return apply(operation, *operands)


def _implies(test: Expression, holds: bool, other: Expression, other_holds: bool) -> bool:
    """Whether a < b gives c < d, since c ≤ a and b ≤ d as constants or as the same node; likewise with ≤."""
    a, b, strict = _inequality(test, holds)
    c, d, other_strict = _inequality(other, other_holds)
    gaps = _gap(c, a), _gap(b, d)
    return all(gap >= 0 for gap in gaps) and (strict or not other_strict or max(gaps) > 0)


def _inequality(test: Expression, holds: bool) -> tuple[Expression, Expression, bool]:
    """The lesser side, the greater side, and whether they differ."""
    a, b = test.operands
    return (a, b, test.operation == "less") if holds else (b, a, test.operation != "less")


def _gap(a: Expression, b: Expression) -> float:
    """b - a, or NaN if that is not known."""
    if a is b:
        return 0.0
    return float(b.leaf - a.leaf) if a.operation == b.operation == "constant" else np.nan
