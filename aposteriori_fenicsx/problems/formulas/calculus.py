"""Derivatives of expressions. Across a jump they are those of either side."""

import math
from collections.abc import Callable

import numpy as np

from ...kernels.types import FloatArray
from .black_boxes import Sampled
from .expression import Expression, apply, black_box, constant, in_order, substituted, summed

_ZERO = constant(0.0)

# From a node of one operand, and that operand, to the node's derivative with respect to it.
_SLOPES: dict[str, Callable[[Expression, Expression], Expression]] = {
    "inverse": lambda node, _: 1 / substituted(node.leaf[1], node),
    "square": lambda _, a: 2 * a,
    "abs": lambda _, a: apply("sign", a),
    "sqrt": lambda node, _: 0.5 / node,
    "exp": lambda node, _: node,
    "log": lambda _, a: 1 / a,
    "sin": lambda _, a: apply("cos", a),
    "cos": lambda _, a: -apply("sin", a),
    "tan": lambda node, _: 1 + node * node,
    "asin": lambda _, a: 1 / apply("sqrt", 1 - a * a),
    "acos": lambda _, a: -1 / apply("sqrt", 1 - a * a),
    "atan": lambda _, a: 1 / (1 + a * a),
    "sinh": lambda _, a: apply("cosh", a),
    "cosh": lambda _, a: apply("sinh", a),
    "tanh": lambda node, _: 1 - node * node,
    "erf": lambda _, a: 2 / math.sqrt(math.pi) * apply("exp", -(a * a)),
}


def derivative(
    expression: Expression, axis: int, step: float, of_black_box: Callable[[Expression], Expression] | None = None
) -> Expression:
    """The derivative along an axis: exact, but for central differences of the given step on a black box.

    `of_black_box` gives another derivative for those.
    """
    known: dict[Expression, Expression] = {}
    for node in in_order([expression]):
        if node.operation == "coordinate":
            known[node] = constant(float(node.leaf == axis))
        elif node.operation == "black box" and of_black_box:
            known[node] = of_black_box(node)
        elif node.operation == "black box":
            known[node] = black_box(_difference_quotient(node.leaf, axis, step))
        else:
            known[node] = _chain_rule(node, [known[operand] for operand in node.operands])
    return known[expression]


def gradient(expression: Expression, dimension: int, step: float) -> list[Expression]:
    """The derivatives along all the axes."""
    return [derivative(expression, axis, step) for axis in range(dimension)]


def divergence(field: list[Expression], step: float, length: float) -> Expression:
    """The divergence of a vector field; exactly zero where its terms cancel to rounding.

    Near a singularity the rounding of those terms is large and not integrable, although the divergence vanishes.
    The terms of a constant field are themselves rounding, of the field's size over the domain's `length`.
    """
    jacobian = [gradient(component, len(field), step) for component in field]
    magnitude = summed(apply("abs", entry) for row in jacobian for entry in row)
    magnitude += summed(apply("abs", component) for component in field) * (10 / length)
    return apply("denoise", summed(row[axis] for axis, row in enumerate(jacobian)), magnitude)


def _chain_rule(node: Expression, slopes: list[Expression]) -> Expression:
    if all(slope.equals(0) for slope in slopes) or node.operation in ("less", "less_equal", "sign", "floor"):
        return _ZERO
    if node.operation in _SLOPES:
        return _SLOPES[node.operation](node, node.operands[0]) * slopes[0]
    a, b, *_ = node.operands
    da, db, *_ = slopes
    match node.operation:
        case "add" | "subtract":
            return apply(node.operation, da, db)
        case "multiply":
            return da * b + a * db
        case "divide":
            return (da - node * db) / b
        case "power":
            return b * a ** (b - 1) * da + node * apply("log", a) * db
        case "atan2":
            return (b * da - a * db) / (a * a + b * b)
        case "min":
            return apply("where", apply("less_equal", a, b), da, db)
        case "max":
            return apply("where", apply("less_equal", b, a), da, db)
        case "where":
            return apply("where", a, db, slopes[2])
    return da  # "denoise" leaves its first operand as it is


def _difference_quotient(function: Sampled, axis: int, step: float) -> Sampled:
    shift = step * np.eye(3)[:, axis, None]

    def quotient(x: FloatArray) -> FloatArray:
        return (np.asarray(function(x + shift), float) - np.asarray(function(x - shift), float)) / (2 * step)

    return Sampled(quotient, function.reason)
