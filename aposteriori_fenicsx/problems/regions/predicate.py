"""A test of points on sides: its values, and where it is the same on a whole side.

Points have the shape (n, samples, d), and `rows` of shape (n,) says for which side the test is asked. A side, or a
piece of one, is given by its corners: a segment or a triangle.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...kernels.ragged import sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ..formulas.expression import Expression, in_order, table
from ..formulas.program import Program

COMPARISONS = ("less", "less_equal")

# Barycentric coordinates of a point near the centroid that no round number hits, by the number of corners.
_INSIDE = {2: np.array([0.4871, 0.5129]), 3: np.array([0.3217, 0.3319, 0.3464])}
# The corners of the halves of a segment and the quarters of a triangle, each the middle of two corners of the whole.
_CHILDREN = {
    2: np.array([[(0, 0), (0, 1)], [(0, 1), (1, 1)]]),
    3: np.array(
        [[(0, 0), (0, 1), (0, 2)], [(0, 1), (1, 1), (1, 2)], [(0, 2), (1, 2), (2, 2)], [(1, 2), (0, 2), (0, 1)]]
    ),
}
# How often pieces are divided. A black box has no enclosures to guide that, and is sampled on 256 pieces a side.
_DEPTH = 40
_SAMPLED_DEPTH = {2: 8, 3: 4}
# Division ends when more pieces than this are left, and than so many for each side. It bounds time and memory.
_MOST_PIECES = 20_000
_MOST_PIECES_A_SIDE = 64
# Halving a segment so often leaves no digit of a root unknown.
_BISECTIONS = 54


@dataclass(frozen=True, eq=False)
class Survey:
    """The measure, in each side, of three sets.

    Attributes:
        inside: Where the test holds.
        outside: Where it does not.
        sampled: The pieces of both that were judged by one point, and not by an enclosure.
    """

    inside: FloatArray
    outside: FloatArray
    sampled: FloatArray


@dataclass(frozen=True, eq=False)
class Predicate:
    """A test, and the distance within which its edge is not told from the rim of a side.

    Attributes:
        expression: 1 where the test holds, else 0. Its tables have a row for each side.
        precision: That distance, along each axis.
    """

    expression: Expression
    precision: FloatArray

    @cached_property
    def program(self) -> Program:
        """Of the expression."""
        return Program([self.expression])

    def holds(self, points: FloatArray, rows: IntArray) -> BoolArray:
        """Shape (n, samples)."""
        return values_at(self.program, points, rows) > 0

    def holds_inside(self, corners: FloatArray, rows: IntArray) -> BoolArray:
        """The test at one point inside each piece."""
        return self.holds(corners[:, :1] + _INSIDE[corners.shape[1]][None] @ (corners - corners[:, :1]), rows)[:, 0]

    def may_change(self, corners: FloatArray, rows: IntArray) -> BoolArray:
        """False for the pieces on which interval arithmetic proves the test to be constant."""
        low, high = self.program.enclose(corners.T, rows)[self.program.outputs[0]]
        return np.broadcast_to(~((low > 0) | (high <= 0)), len(rows))

    def cores(self, corners: FloatArray) -> FloatArray:
        """The sides without the rim that is as wide as the precision."""
        return shrunk(corners, 1.0, self.precision)

    def survey(self, corners: FloatArray, rows: IntArray, smallest: FloatArray | float = 0.0) -> Survey:
        """Divide the sides until the test is constant on each piece, or the piece is `smallest` across."""
        count = len(rows)
        children = _CHILDREN[corners.shape[1]]
        depth = _SAMPLED_DEPTH[corners.shape[1]] if self.program.has_black_box else _DEPTH
        sides = np.arange(count)
        sizes = measures(corners)
        widths = diameters(corners)
        inside, outside, sampled = np.zeros((3, count))
        for level in range(depth + 1):
            changing = self.may_change(corners, rows[sides])
            holds = self.holds_inside(corners, rows[sides])
            divided = changing & (widths > smallest)[sides]
            if level == depth or divided.sum() > _MOST_PIECES + _MOST_PIECES_A_SIDE * count:
                divided[:] = False
            inside += sizes * sum_by(sides, ~divided & holds, count)
            outside += sizes * sum_by(sides, ~divided & ~holds, count)
            sampled += sizes * sum_by(sides, ~divided & changing, count)
            if not divided.any():
                break
            corners = corners[divided][:, children].mean(axis=3).reshape(-1, *corners.shape[1:])
            sides = sides[divided].repeat(len(children))
            sizes = sizes / len(children)
            widths = widths / 2
        return Survey(inside, outside, sampled)

    def changes(self, segments: FloatArray, rows: IntArray) -> FloatArray:
        """Shape (n, d): a point of each segment at which the test changes; NaN where none is found."""
        found = np.full(segments.shape, np.nan)
        owners = np.arange(len(rows))
        for _ in range(1 + (_SAMPLED_DEPTH[2] if self.program.has_black_box else _DEPTH)):
            ends = self.holds(segments, rows[owners])
            differ = ends[:, 0] != ends[:, 1]
            found[owners[differ]] = segments[differ]
            divided = np.isnan(found[owners, 0, 0]) & self.may_change(segments, rows[owners])
            if not 0 < divided.sum() <= _MOST_PIECES + 4 * _MOST_PIECES_A_SIDE * len(rows):
                break
            segments = segments[divided][:, _CHILDREN[2]].mean(axis=3).reshape(-1, *segments.shape[1:])
            owners = owners[divided].repeat(2)
        crossed = np.flatnonzero(~np.isnan(found[:, 0, 0]))
        found[crossed, 0] = self.bisected(found[crossed], rows[crossed])
        return found[:, 0]

    def bisected(self, segments: FloatArray, rows: IntArray) -> FloatArray:
        """Shape (n, d): where the test changes, on segments at whose ends it differs."""
        near = segments[:, :1]
        far = segments[:, 1:]
        start = self.holds(near, rows)
        for _ in range(_BISECTIONS if len(rows) else 0):
            middle = (near + far) / 2
            same = (self.holds(middle, rows) == start)[:, :, None]
            near = np.where(same, middle, near)
            far = np.where(same, far, middle)
        return far[:, 0]


def values_at(program: Program, points: FloatArray, rows: IntArray) -> FloatArray:
    """Shape (n, samples): the values of a program's one expression. A user's function is never called for no points."""
    return program(points.T, rows)[0].T if len(rows) else np.empty(points.shape[:2])


def rewritten(expression: Expression, rule: Callable[[Expression], Expression]) -> Expression:
    """The expression with `rule(node)` in the place of each node, from the leaves up."""
    known: dict[Expression, Expression] = {}
    for node in in_order([expression]):
        operands = tuple(known[operand] for operand in node.operands)
        known[node] = rule(replace(node, operands=operands) if operands else node)
    return known[expression]


def with_tables(expression: Expression, rows_of: Callable[[FloatArray], FloatArray]) -> Expression:
    """The expression in which each table has the rows that this function makes of its own."""
    return rewritten(expression, lambda node: table(rows_of(node.leaf)) if node.operation == "table" else node)


def measures(corners: FloatArray) -> FloatArray:
    """The lengths of segments, or the areas of triangles in space."""
    arms = corners[:, 1:] - corners[:, :1]
    return np.linalg.norm(arms[:, 0] if arms.shape[1] == 1 else np.cross(arms[:, 0], arms[:, 1]) / 2, axis=1)


def diameters(corners: FloatArray) -> FloatArray:
    """The longest edge of each segment or triangle."""
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)


def shrunk(corners: FloatArray, margins: FloatArray | float, units: FloatArray | float = 1.0) -> FloatArray:
    """Segments or triangles without a rim of these widths, in these units of each axis. A point is left at least."""
    arms = corners - corners[:, :1]
    scaled = arms / units
    if corners.shape[1] == 2:
        weights = np.ones(corners.shape[:2])
    else:
        weights = np.linalg.norm(np.roll(scaled, 1, axis=1) - np.roll(scaled, 2, axis=1), axis=2)
    # The centre and the radius of the inscribed circle.
    perimeters = weights.sum(axis=1)
    centres = (weights / perimeters[:, None])[:, None] @ arms
    radii = (corners.shape[1] - 1) * measures(scaled) / perimeters
    shares = margins / np.maximum(radii, margins)
    return corners + shares[:, None, None] * (centres - arms)
