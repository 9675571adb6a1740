"""Where expressions may fail to be smooth: the functions that vanish there, and points on their zero sets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.types import BoolArray, FloatArray, IntArray
from ..mesh.mesh import Mesh
from .formulas.expression import Expression, apply, in_order
from .formulas.program import Program
from .quadrature import children_corners, corners_of

# A small mesh is split into this many pieces, so that a surface is met at many points.
_LEAST_PIECES = 1_000
# How many pieces are followed down, on all ranks together; but so many for each simplex that may hold a zero.
_MOST_PIECES = 1_000
_PIECES_OF_A_SIMPLEX = 8
# Pieces grow by this share, more than enclosures leave out, so that a zero on a side or at a vertex is seen.
_OVERLAP = 1e-4
# The size of the smallest pieces, and the rounding of their corners, over the largest coordinate.
_SMALLEST = 1e-14
_ROUNDING = 2e-15
# One more than a double has bits, so that a segment shrinks to rounding.
_BISECTIONS = 54


@dataclass(frozen=True, eq=False)
class Zeros:
    """Points of a zero set, to rounding.

    Attributes:
        points: Shape (d, n).
        simplices: The owned simplex that each is in, or just beside.
        touched: The owned simplices on whose closure the function may vanish.
    """

    points: FloatArray
    simplices: IntArray
    touched: IntArray


def level_functions(expressions: Sequence[Expression]) -> list[Expression]:
    """Distinct functions outside whose zero sets the expressions are smooth within each simplex."""
    levels: list[Expression] = []
    # For a truth value, a function that is positive where it holds. That of a conjunction finds a small box's sides.
    signed: dict[Expression, Expression] = {}
    for node in in_order(expressions):
        match node.operation, node.operands:
            case (("less" | "less_equal"), (a, b)):
                signed[node] = b - a
                levels.append(signed[node])
            case (("min" | "multiply" | "max"), (a, b)) if a in signed and b in signed:
                signed[node] = apply("max" if node.operation == "max" else "min", signed[a], signed[b])
                levels.append(signed[node])
            case (("min" | "max"), (a, b)):
                levels.append(a - b)
            case (("abs" | "sign" | "log"), (a,)) | ("atan2", (a, _)) | ("divide", (_, a)):
                levels.extend(_factors(a))
            case "floor", (a,):
                levels.append(apply("sin", math.pi * a))
            case "tan", (a,):
                levels.append(apply("cos", a))
    levels = [level for level in levels if level.degree]
    distinct = dict(zip(Program(levels).outputs, levels, strict=True))
    return [level for level in distinct.values() if not Program([level]).has_black_box]


def _factors(expression: Expression) -> list[Expression]:
    """Simpler functions, one of which vanishes wherever the expression does."""
    factors = []
    pending = [expression]
    while pending:
        node = pending.pop()
        if node.operation == "multiply":
            pending.extend(node.operands)
        elif node.operation in ("sqrt", "square", "abs", "power", "divide"):
            pending.append(node.operands[0])
        else:
            factors.append(node)
    return factors


def find_zeros(mesh: Mesh, level: Expression) -> Zeros:
    """Sample the function's zero set in the closed domain, however small it is. Collective.

    Simplices are halved where the enclosure holds zero. A piece in which the sign changes gives points by bisection.
    The others, about a zero that the function only touches, are followed down to rounding.
    """
    submesh = mesh.submesh
    d = mesh.dimension
    program = Program([level])
    scale = float(np.abs(mesh.bounds).max())
    least_depth = max(math.ceil(math.log(_LEAST_PIECES / mesh.simplex_count, 2**d)), 1)
    parents = submesh.layout.owned
    corners = corners_of(submesh.points, submesh.simplices)(parents)
    touched = parents[_may_vanish(program, _grown(corners, scale), parents)]
    most = max(_MOST_PIECES // max(mesh.comm.allreduce(len(touched)), 1), _PIECES_OF_A_SIMPLEX)

    corners = corners[:, :, touched]
    parents = touched
    depth = 0
    points = [np.zeros((d, 0))]
    simplices = [touched[:0]]
    # An uneven mean of the corners is unlikely to be a zero itself.
    weights = np.sqrt(np.arange(2.0, d + 3))
    while len(parents):
        corners = np.einsum("cij,kjn->kicn", children_corners(d), corners).reshape(d, d + 1, -1)
        parents = np.tile(parents, 2**d)
        depth = depth + 1
        kept = _may_vanish(program, _grown(corners, scale), parents)
        corners = corners[:, :, kept]
        parents = parents[kept]
        if depth < least_depth:
            continue
        grown = _grown(corners, scale)
        centres = weights @ corners / weights.sum()
        central = program(centres[:, None], parents)[0, 0]
        crossed = (program(grown, parents)[0] > 0) != (central > 0)
        if crossed.any():
            corner, piece = np.nonzero(crossed)
            points.append(_bisected(program, centres[:, piece], grown[:, corner, piece], parents[piece]))
            simplices.append(parents[piece])
        rest = np.flatnonzero(~crossed.any(axis=0))
        rest = rest[_least_of_each(parents[rest], np.abs(central[rest]), most)]
        smallest = np.ptp(corners[:, :, rest], axis=1).max(axis=0) < _SMALLEST * scale
        points.append(centres[:, rest[smallest]])
        simplices.append(parents[rest[smallest]])
        corners = corners[:, :, rest[~smallest]]
        parents = parents[rest[~smallest]]
    return Zeros(np.concatenate(points, axis=1), np.concatenate(simplices), touched)


def _grown(corners: FloatArray, scale: float) -> FloatArray:
    share = _OVERLAP + _ROUNDING * scale / np.ptp(corners, axis=1).max(axis=0)
    return corners + share * (corners - corners.mean(axis=1, keepdims=True))


def _may_vanish(program: Program, corners: FloatArray, simplices: IntArray) -> BoolArray:
    low, high = program.enclose(corners, simplices)[program.outputs[0]]
    return np.broadcast_to((low <= 0) & (high >= 0) & (low < high), simplices.shape)


def _least_of_each(groups: IntArray, values: FloatArray, most: int) -> IntArray:
    """The indices of the `most` least values of each group."""
    order = np.lexsort((values, groups))
    return order[np.arange(len(order)) - np.searchsorted(groups[order], groups[order]) < most]


def _bisected(program: Program, start: FloatArray, end: FloatArray, simplices: IntArray) -> FloatArray:
    """Where the sign changes on each of the segments, whose ends have shape (d, n)."""
    positive = program(start[:, None], simplices)[0, 0] > 0
    for _ in range(_BISECTIONS):
        middle = (start + end) / 2
        as_start = (program(middle[:, None], simplices)[0, 0] > 0) == positive
        start = np.where(as_start, middle, start)
        end = np.where(as_start, end, middle)
    return start
