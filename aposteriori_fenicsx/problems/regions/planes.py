"""The planes on which the flat parts of a test's edge lie."""

import itertools
from collections.abc import Callable

import numpy as np

from ..formulas.expression import Expression, apply, constant, in_order
from .predicate import COMPARISONS

# The most affine branches that are kept of one node. The edges that others make are found like curved ones.
_MOST_BRANCHES = 256


def planes_of(test: Expression, values_of: Callable[[Expression], np.ndarray]) -> list[Expression]:
    """Affine functions, of which one is zero wherever a piecewise affine comparison in the test changes.

    `abs(x - 1) < 0.1` gives x - 1.1 and 0.9 - x. Some may be idle.

    Args:
        test: The expression.
        values_of: For an affine function, its values at the corners of the sides that matter.
    """
    planes: list[Expression] = []
    # For each node, the affine functions that it equals somewhere.
    branches: dict[Expression, list[Expression]] = {}
    for node in in_order([test]):
        operands = [branches[operand] for operand in node.operands]
        found = []
        if node.degree <= 1:
            found = [node]
        elif node.operation in ("add", "subtract", "multiply", "divide"):
            found = [apply(node.operation, a, b) for a, b in itertools.product(*operands)]
        elif node.operation in ("min", "max", "where"):
            found = operands[-2] + operands[-1]
        elif node.operation == "abs":
            found = operands[0] + [-a for a in operands[0]]
        elif node.operation in COMPARISONS:
            planes += [a - b for a, b in itertools.product(*operands)][:_MOST_BRANCHES]
            found = [constant(0.0), constant(1.0)]
        elif node.operation == "sign":
            planes += operands[0]
            found = [constant(-1.0), constant(1.0)]
        elif node.operation == "floor" and node.operands[0].degree <= 1:
            values = np.floor(values_of(node.operands[0]))
            if values.size and np.ptp(values) < _MOST_BRANCHES:
                found = [constant(step) for step in np.arange(values.min(), values.max() + 1)]
                planes += [node.operands[0] - step for step in found]
        branches[node] = [branch for branch in found if branch.degree <= 1][:_MOST_BRANCHES]
    return [plane for plane in planes if plane.degree == 1]
