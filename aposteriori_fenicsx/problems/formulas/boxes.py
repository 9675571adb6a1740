"""Expressions of the coordinates alone, enclosed on boxes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...kernels.types import FloatArray
from .expression import Expression, apply, in_order
from .operations import Interval


def box_of(bounds: FloatArray) -> FloatArray:
    """From a mesh's bounds to a box of shape (2, 3). In 2D, z is zero."""
    return np.pad(bounds, ((0, 0), (0, 3 - bounds.shape[1])))


def enclose_on_boxes(nodes: Sequence[Expression], low: Any, high: Any) -> dict[Expression, Interval]:
    """For nodes as `in_order` lists them, their ranges on the boxes with these corners, each of shape (3, ...)."""
    intervals: dict[Expression, Interval] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            if node.operation == "coordinate":
                intervals[node] = low[node.leaf], high[node.leaf]
            elif node.operation == "constant":
                intervals[node] = node.leaf, node.leaf
            else:
                intervals[node] = node.rule.enclosure(*(intervals[operand] for operand in node.operands))
    return intervals


def pruned(expression: Expression, box: FloatArray) -> Expression:
    """The same function on the box of shape (2, 3), without the branches that are never taken there.

    Equal parts become one node, so that a product of two of them is enclosed as the square that it is.
    """
    nodes = in_order([expression])
    intervals = enclose_on_boxes(nodes, *box)
    known: dict[Expression, Expression] = {}
    distinct: dict[Any, Expression] = {}
    for node in nodes:
        operands = tuple(known[operand] for operand in node.operands)
        if node.operation == "where":
            low, high = intervals[node.operands[0]]
            if low > 0 or high <= 0:
                known[node] = operands[1 if low > 0 else 2]
                continue
        key = (node.operation, operands, node.leaf)
        if key not in distinct:
            distinct[key] = apply(node.operation, *operands) if operands else node
        known[node] = distinct[key]
    return known[expression]
