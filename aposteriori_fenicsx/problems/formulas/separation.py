"""Write an expression of position and time as Σ aₖ(t) Fₖ(x), where its form allows that. Nothing here is collective.

Each Fₖ then needs to be integrated only once in a run, and each aₖ is enclosed in one dimension.
"""

from collections.abc import Hashable
from functools import reduce
from operator import mul

import numpy as np

from .expression import Expression, apply, constant, in_order
from .in_time import Ranges, dependence

# A product of functions of time, each by its number in a `Separator`, in increasing order. The empty product is 1.
type Product = tuple[int, ...]
type Terms = dict[Product, Expression]

# Each term costs a run the memory of a steady problem's data.
MOST_TERMS = 8
# exp(a(t) + F(x)) is split only while |a| is below this, so that neither factor overflows where the whole does not.
_LARGEST_EXPONENT = 100.0
_ONE = constant(1.0)


class Separator:
    """Separates the expressions of one span of time, and gives equal functions of time equal numbers.

    A sum such as 1 - exp(-t) stays one function, since the bounds of its parts would not cancel as the parts do. One
    that `splits_sums` finds more functions to be equal instead, such as those in y + t y and in (1 + t) y.
    """

    def __init__(self, start: float, end: float, splits_sums: bool = False) -> None:
        self._split = ("multiply", "add", "subtract", "square") if splits_sums else ("multiply",)
        self._span = np.array(start), np.array(end)
        self._numbers: dict[Hashable, int] = {}
        self._functions: dict[int, Expression] = {}

    def factor(self, product: Product) -> Expression:
        """The function a(t) of a term."""
        return reduce(mul, (self._functions[number] for number in product), _ONE)

    def number(self, expression: Expression) -> int:
        """The same for two expressions if they are written alike."""
        known: dict[Expression, int] = {}
        for node in in_order([expression]):
            key = node.key(tuple(known[operand] for operand in node.operands))
            known[node] = self._numbers.setdefault(key, len(self._numbers))
            self._functions.setdefault(known[node], node)
        return known[expression]

    def terms(self, expression: Expression) -> Terms | None:
        """The Fₖ by their aₖ; or None if there is no such sum of at most `MOST_TERMS`."""
        temporal, spatial = dependence([expression])
        known: dict[Expression, Terms] = {}
        for node in in_order([expression]):
            operands = [known[operand] for operand in node.operands]
            if node not in temporal:
                found: Terms | None = {(): node}
            elif node in spatial or node.operation in self._split:
                found = self._combined(node, operands)
            else:
                found = self._of_time(node)
            if found is None or len(found) > MOST_TERMS:
                return None
            known[node] = found
        return known[expression]

    def _of_time(self, function: Expression) -> Terms:
        return {(): function} if function.operation == "constant" else {(self.number(function),): _ONE}

    def _combined(self, node: Expression, operands: list[Terms]) -> Terms | None:
        if not operands:
            return None
        a, b = operands[0], operands[-1]
        match node.operation:
            case "add":
                return _sum(a, b)
            case "subtract":
                return _sum(a, _product({(): -_ONE}, b))
            case "multiply" | "square":
                return _product(a, b)
            case "denoise":
                return a
            case "divide" if len(b) == 1:
                [(product, place)] = b.items()
                return _product({key: term / place for key, term in a.items()}, self._of_time(1 / self.factor(product)))
            case "where" if set(a) == {()}:
                chosen = operands[1]
                return {key: apply("where", a[()], chosen.get(key, 0.0), b.get(key, 0.0)) for key in chosen | b}
            case "exp" | "sin" | "cos":
                return self._of_sum(node.operation, a)
        return None

    def _of_sum(self, function: str, argument: Terms) -> Terms | None:
        """By the addition theorems, if the argument is a(t) + F(x)."""
        varying = {product: place for product, place in argument.items() if product}
        if any(place.operation != "constant" for place in varying.values()):
            return None
        phase = sum((place * self.factor(product) for product, place in varying.items()), constant(0.0))
        place = argument.get((), constant(0.0))

        def term(of_time: str, of_place: Expression) -> Terms:
            return _product(self._of_time(apply(of_time, phase)), {(): of_place})

        if function == "exp":
            is_modest = Ranges([phase], self._span).size(phase) < _LARGEST_EXPONENT
            return term("exp", apply("exp", place)) if is_modest else None
        if function == "sin":
            return _sum(term("cos", apply("sin", place)), term("sin", apply("cos", place)))
        return _sum(term("cos", apply("cos", place)), term("sin", -apply("sin", place)))


def _sum(a: Terms, b: Terms) -> Terms:
    return a | {product: a[product] + place if product in a else place for product, place in b.items()}


def _product(a: Terms, b: Terms) -> Terms:
    products = ({tuple(sorted(i + j)): f * g} for i, f in a.items() for j, g in b.items())
    return reduce(_sum, products, {})
