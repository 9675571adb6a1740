"""From a UFL expression to expression graphs, one for each of its components."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.traversal import unique_post_traversal

from ...errors import InputError
from .calculus import derivative
from .expression import Expression, apply, constant, coordinate, summed
from .vocabulary import FUNCTIONS, OPERATORS

type Component = tuple[int, ...]
# The values of the free indices, by their counts.
type Binding = dict[int, int]

# What acts on each component by itself, by the name of its class in UFL.
_ELEMENTWISE: dict[str, Callable[..., Expression]] = {
    **{name: FUNCTIONS[name.lower()] for name in ("Abs", "Sqrt", "Exp", "Ln", "Erf", "Atan2", "Sin", "Cos", "Tan")},
    **{name: FUNCTIONS[name.lower()] for name in ("Asin", "Acos", "Atan", "Sinh", "Cosh", "Tanh")},
    **dict.fromkeys(("Variable", "Conj", "Real"), OPERATORS["positive"]),
    "Sum": OPERATORS["add"],
    "Product": OPERATORS["multiply"],
    "Division": OPERATORS["divide"],
    "Power": OPERATORS["power"],
    "MinValue": FUNCTIONS["min"],
    "MaxValue": FUNCTIONS["max"],
    "Conditional": FUNCTIONS["where"],
    "LT": OPERATORS["less"],
    "LE": OPERATORS["less_equal"],
    "GT": OPERATORS["greater"],
    "GE": OPERATORS["greater_equal"],
    "EQ": OPERATORS["equal"],
    "NE": OPERATORS["not_equal"],
    "AndCondition": OPERATORS["logical_and"],
    "OrCondition": OPERATORS["logical_or"],
    "NotCondition": OPERATORS["logical_not"],
}


def translate(root: Any, on_mesh: Callable[[Any], list[Expression]]) -> NDArray[np.object_]:
    """An array of expressions in the shape of `root`.

    Args:
        root: A UFL expression. Its `Constant`s are read now.
        on_mesh: From a terminal that only a mesh can give values to, to its components in a flat list.
    """
    if root.ufl_free_indices:
        raise InputError("the UFL expression has a free index")
    root = apply_algebra_lowering(root)
    if any(isinstance(node, classes.VariableDerivative) for node in unique_post_traversal(root)):
        root = apply_derivatives(root)
    known = _Components()
    for node in unique_post_traversal(root):
        if not isinstance(node, classes.MultiIndex | classes.Label):
            known.add(node, on_mesh)
    return np.array([known.of(root, component, {}) for component in np.ndindex(root.ufl_shape)]).reshape(root.ufl_shape)


class _Components:
    """The expressions of the nodes so far, by component and then by the values of their free indices."""

    def __init__(self) -> None:
        self._known: dict[Any, dict[Component, Expression]] = {}

    def of(self, node: Any, component: Component, binding: Binding) -> Expression:
        """A scalar node stands for all components."""
        shape, free = _layout(node)
        return self._known[node][(*component[: len(shape)], *(binding[count] for count in free))]

    def add(self, node: Any, on_mesh: Callable[[Any], list[Expression]]) -> None:
        """Translate a node whose operands are known."""
        shape, free = _layout(node)
        keys = list(itertools.product(*map(range, (*shape, *free.values()))))
        if isinstance(node, classes.Zero):
            values = [constant(0.0)] * len(keys)
        elif isinstance(node, classes.Terminal):
            values = _terminal(node, keys) or on_mesh(node)
        else:
            split = len(shape)
            values = [self._operator(node, key[:split], dict(zip(free, key[split:], strict=True))) for key in keys]
        self._known[node] = dict(zip(keys, values, strict=True))

    def _operator(self, node: Any, component: Component, binding: Binding) -> Expression:
        first, *others = node.ufl_operands
        match node:
            case classes.Indexed():
                places = (int(i) if isinstance(i, classes.FixedIndex) else binding[i.count()] for i in others[0])
                return self.of(first, tuple(places), binding)
            case classes.ComponentTensor():
                return self.of(first, (), binding | {i.count(): k for i, k in zip(others[0], component, strict=True)})
            case classes.ListTensor():
                return self.of(node.ufl_operands[component[0]], component[1:], binding)
            case classes.Grad():
                return derivative(self.of(first, component[:-1], binding), component[-1], step=0.0)
            case classes.IndexSum():
                count = node.index().count()
                whole = summed(self.of(first, component, binding | {count: k}) for k in range(node.dimension()))
                if isinstance(first, classes.Indexed) and isinstance(jacobian := first.ufl_operands[0], classes.Grad):
                    # A divergence, whose terms may cancel to rounding; see `calculus.divergence`.
                    return apply("denoise", whole, summed(apply("abs", e) for e in self._known[jacobian].values()))
                return whole
        if type(node).__name__ not in _ELEMENTWISE:
            raise InputError(f"UFL's {type(node).__name__} is not supported in data")
        operands = (operand for operand in node.ufl_operands if not isinstance(operand, classes.Label))
        return _ELEMENTWISE[type(node).__name__](*(self.of(operand, component, binding) for operand in operands))


def _layout(node: Any) -> tuple[Component, dict[int, int]]:
    """The node's shape, and the ranges of its free indices. A condition has neither."""
    if isinstance(node, classes.Condition):
        return (), {}
    return node.ufl_shape, dict(zip(node.ufl_free_indices, node.ufl_index_dimensions, strict=True))


def _terminal(node: Any, components: list[Component]) -> list[Expression] | None:
    values: Any
    if isinstance(node, ufl.SpatialCoordinate):
        return [coordinate(axis) for (axis,) in components]
    if isinstance(node, classes.ScalarValue):
        values = [node.value()]
    elif isinstance(node, ufl.Identity):
        values = [i == j for i, j in components]
    elif isinstance(node, ufl.Constant) and hasattr(node, "value"):
        values = np.ravel(node.value)
    else:
        return None
    if np.iscomplexobj(values):
        raise InputError("the UFL expression is complex")
    return [constant(float(value)) for value in values]
