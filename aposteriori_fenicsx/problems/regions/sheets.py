"""Read a `where` as a set of surfaces with no thickness. Nothing here is collective.

`x == 0.5 and y > 0.4` is the zero set of the *level* x - 0.5, of which the *clip* y > 0.4 keeps a part. A level is
stated by `==`, `isclose`, `abs(level) < width` or `a < level < b`, and these are joined by `and` and `or`.
"""

import itertools
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from ...kernels.types import FloatArray
from ..formulas.expression import Expression, apply, constant, in_order
from ..formulas.program import Program
from ..formulas.vocabulary import is_truth_value, truth
from .predicate import COMPARISONS, values_at

# Functions are compared on a lattice of so many points along each axis of the bounding box.
_LATTICE = 9
# Two levels are taken to be opposite if their sum varies by less than this share of their ranges.
_OPPOSITE = 1e-9
# A level with more smooth branches than this is followed like a curved one.
_MOST_BRANCHES = 256

ALWAYS = constant(1.0)


@dataclass(frozen=True, eq=False)
class Sheet:
    """The points at which a level is zero and a clip holds.

    Attributes:
        level: A function of position.
        width: The test holds where the level is this far from zero, on either side.
        share: That width over the level's range in the bounding box.
        clip: A test.
    """

    level: Expression
    width: float
    share: float
    clip: Expression

    @property
    def is_plane(self) -> bool:
        """Whether the level is affine."""
        return self.level.degree == 1


def sheets_of(where: Expression, bounds: FloatArray) -> list[Sheet] | None:
    """The surfaces in the middle of the slabs that make up the test; None if it is not made of slabs, however wide.

    Args:
        where: A function of position alone.
        bounds: The lowest and the highest corner of the mesh's bounding box.
    """
    axes = np.meshgrid(*np.linspace(bounds[0], bounds[1], _LATTICE).T)
    return _sheets(truth(where), np.stack(axes, axis=-1).reshape(1, -1, bounds.shape[1]))


def all_of(*tests: Expression) -> Expression:
    """The test that holds where all these do."""
    return reduce(partial(apply, "min"), [test for test in tests if not test.equals(1)] or [ALWAYS])


def _on(lattice: FloatArray, function: Expression) -> FloatArray:
    """The finite values of a function on the lattice; zero if there is none."""
    values = values_at(Program([function]), lattice, np.zeros(1, np.int64))[0]
    return values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)


def _normal_form(test: Expression) -> Expression:
    """The same test, with `and` or `or` on top if it is a product or a sum of tests, or compares an extreme."""
    if test.operation not in COMPARISONS:
        return test
    left, right = test.operands
    if left.operation in ("min", "max") and right.operation == "constant":
        joint = "max" if left.operation == "min" else "min"
        return apply(joint, *(apply(test.operation, operand, right) for operand in left.operands))
    if test.operation == "less" and left.equals(0):
        inner = right.operands[0] if right.operation == "abs" else right
        if inner.operation == "where" and inner.operands[1].equals(1) and inner.operands[2].equals(0):
            return _normal_form(truth(inner.operands[0]))
        if inner.operation in ("multiply", "add") and all(map(_is_made_of_tests, inner.operands)):
            return apply("min" if inner.operation == "multiply" else "max", *map(truth, inner.operands))
    return test


def _is_made_of_tests(node: Expression) -> bool:
    return is_truth_value(node) or (
        node.operation in ("multiply", "add") and all(map(_is_made_of_tests, node.operands))
    )


def _operands(test: Expression, joint: str) -> list[Expression]:
    """The tests that a chain of one joint is made of. Not recursive, since a polyline may be long."""
    found = []
    pending = [test]
    while pending:
        node = _normal_form(pending.pop())
        if node.operation == joint:
            pending.extend(node.operands[::-1])
        else:
            found.append(node)
    return found


def _sheets(test: Expression, lattice: FloatArray) -> list[Sheet] | None:
    test = _normal_form(test)
    if test.operation == "max":
        parts = [_sheets(operand, lattice) for operand in _operands(test, "max")]
        return None if None in parts else [sheet for part in parts for sheet in part or ()]
    if test.operation == "min":
        return _narrowest(_operands(test, "min"), lattice)
    if test.operation not in COMPARISONS:
        return [] if test.equals(0) else None
    left, right = test.operands
    if left.operation not in ("abs", "square"):
        return None
    widths = _on(lattice, right)
    # The tolerances of `==` and of `isclose` vary. A width that varies as much as the level does is no tolerance.
    if widths.min() < 0 or np.ptp(widths) > 0.1 * np.ptp(_on(lattice, left)):
        return None
    return _slab(left.operands[0], widths.max() ** (1 if left.operation == "abs" else 0.5), lattice)


def _narrowest(factors: list[Expression], lattice: FloatArray) -> list[Sheet] | None:
    """Of tests that must all hold, the narrowest one or pair states the surfaces, and the others clip them."""
    readings = [(_sheets(factor, lattice), [factor]) for factor in factors]
    comparisons = [factor for factor in factors if factor.operation in COMPARISONS]
    readings += [(_between(*pair, lattice), list(pair)) for pair in itertools.combinations(comparisons, 2)]
    slabs = [(sheets, used) for sheets, used in readings if sheets is not None]
    if not slabs:
        return None
    sheets, used = min(slabs, key=lambda slab: max((sheet.share for sheet in slab[0]), default=0.0))
    clips = [factor for factor in factors if factor not in used]
    return [replace(sheet, clip=all_of(sheet.clip, *clips)) for sheet in sheets]


def _between(one: Expression, other: Expression, lattice: FloatArray) -> list[Sheet] | None:
    """The slab of two comparisons that bound one function from both sides, as in `0.499 < x < 0.501`."""
    levels = [comparison.operands[0] - comparison.operands[1] for comparison in (one, other)]
    ranges = [np.ptp(_on(lattice, level)) for level in levels]
    if not min(ranges) > 0:
        return None
    first = levels[0]
    second = levels[1] * (ranges[0] / ranges[1])
    sums = _on(lattice, first + second)
    if np.ptp(sums) > _OPPOSITE * ranges[0]:
        return None
    width = -float(np.median(sums)) / 2
    return _slab(first + width, max(width, 0.0), lattice) if width > -_OPPOSITE * ranges[0] else []


def _slab(level: Expression, width: float, lattice: FloatArray) -> list[Sheet] | None:
    """A sheet for each smooth branch of the level; None if the level is in steps, or is small on a whole volume."""
    if any(node.operation in ("floor", "sign") for node in in_order([level])) or is_truth_value(level):
        return None
    sheets = []
    for branch, is_active in _branches(level):
        values = _on(lattice, branch)
        if np.ptp(values) > 0:
            sheets.append(Sheet(branch, width, width / np.ptp(values), is_active))
        elif abs(values[0]) <= width:
            return None
    return sheets


def _branches(node: Expression) -> list[tuple[Expression, Expression]]:
    """Functions with no kink, each with the test for where the node equals it."""
    name = node.operation
    whole = [(node, ALWAYS)]
    if node.degree <= 1 or name not in ("abs", "min", "max", "where", "add", "subtract", "multiply", "divide"):
        return whole
    if name == "where":
        tests = truth(node.operands[0]), apply("less", truth(node.operands[0]), 0.5)
        choices = zip(node.operands[1:], tests, strict=True)
        found = [(a, all_of(active, test)) for choice, test in choices for a, active in _branches(choice)]
    elif name == "abs":
        signed = [(sign * a, active) for a, active in _branches(node.operands[0]) for sign in (1.0, -1.0)]
        found = [(a, all_of(active, apply("less_equal", 0.0, a))) for a, active in signed]
    else:
        found = []
        for (a, first), (b, second) in itertools.product(*map(_branches, node.operands)):
            if name in ("min", "max"):
                lower, upper = (a, b) if name == "min" else (b, a)
                found.append((a, all_of(first, second, apply("less_equal", lower, upper))))
                found.append((b, all_of(first, second, apply("less_equal", upper, lower))))
            else:
                found.append((apply(name, a, b), all_of(first, second)))
    return found if len(found) <= _MOST_BRANCHES else whole
