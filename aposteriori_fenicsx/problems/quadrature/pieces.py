"""Pieces of simplices, and the points at which an integrand samples them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ...kernels.types import FloatArray, IntArray
from ..formulas.enclosure import Enclosure
from ..formulas.program import Program
from .feature_search import FeatureSearch

# Each child's corners, as pairs of the parent's corners whose midpoints they are. In 3D this is Bey's order, under
# which the pieces do not degenerate.
_CHILDREN = {
    1: ["00 01", "01 11"],
    2: ["00 01 02", "01 11 12", "02 12 22", "12 02 01"],
    3: [
        *("00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"),
        *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
    ],
}


@cache
def children_corners(k: int) -> FloatArray:
    """Shape (children, k + 1, k + 1): the barycentric coordinates of each child's corners."""
    pairs = np.array([[list(map(int, pair)) for pair in child.split()] for child in _CHILDREN[k]])
    return np.eye(k + 1)[pairs].mean(axis=2)


def at_samples(corners: FloatArray, barycentric: FloatArray) -> FloatArray:
    """From corners (m, k + 1, n) and coordinates (samples, k + 1) to points (m, samples, n).

    A coordinate that all the corners share is kept to the last bit, so samples of a boundary stay on it.
    """
    return corners[:, :1] + barycentric[:, 1:] @ (corners[:, 1:] - corners[:, :1])


@dataclass(frozen=True, eq=False)
class Pieces:
    """Some simplices within the domains of an integral, as its integrand sees them.

    Attributes:
        parents: Shape (n,): the domain that each is a piece of.
        corners: Shape (d, k + 1, n).
        local_corners: Shape (k + 1, k + 1, n): by coordinate and corner, the barycentric coordinates in the parent.
        is_whole: Whether each is its parent.
        rule: Shape (samples, k + 1): the samples' barycentric coordinates in the piece.
        search: What is told of each evaluation, if narrow features are still sought; and the pieces' places in it.
        enclosure: Of the integrand's one program on these pieces, if that has been computed already.
        constants: Shape (expressions, n): values that stand in for those of the integrand's one program, if any.
    """

    parents: IntArray
    corners: FloatArray
    local_corners: FloatArray
    is_whole: bool
    rule: FloatArray
    search: tuple[FeatureSearch, IntArray] | None = None
    enclosure: Enclosure | None = None
    constants: FloatArray | None = None

    @cached_property
    def points(self) -> FloatArray:
        """Shape (d, samples, n)."""
        return at_samples(self.corners, self.rule)

    @cached_property
    def barycentric(self) -> FloatArray:
        """Shape (k + 1, samples, n), or with 1 for n: the samples' coordinates in the parent."""
        return self.rule.T[:, :, None] if self.is_whole else self.rule @ self.local_corners

    def take(self, columns: IntArray) -> "Pieces":
        """Some of the pieces."""
        return Pieces(
            parents=self.parents[columns],
            corners=self.corners[:, :, columns],
            local_corners=self.local_corners[:, :, columns],
            is_whole=self.is_whole,
            rule=self.rule,
            search=self.search and (self.search[0], self.search[1][columns]),
            constants=None if self.constants is None else self.constants[:, columns],
        )

    def evaluate(self, program: Program, simplices: IntArray) -> FloatArray:
        """The program's values (expressions, samples, n). The search for what lies between them is told of them."""
        if self.constants is not None:
            return self.constants[:, None].repeat(len(self.rule), axis=1)
        return self.evaluate_on(program, simplices, self.corners, np.arange(len(self.parents)))

    def evaluate_on(self, program: Program, simplices: IntArray, corners: FloatArray, columns: IntArray) -> FloatArray:
        """As `evaluate`, on affine images, with the given corners, of the pieces `columns`."""
        points = self.points if corners is self.corners else at_samples(corners, self.rule)
        values = program.run(points, simplices)
        if self.search and self.search[0].watches(program) and len(columns):
            enclosure = self.enclosure or program.enclosure(corners, simplices)
            # Many pieces can have one image, so their own corners tell them apart.
            own = corners if corners is self.corners else self.corners[:, :, columns]
            self.search[0].compare(program, values, enclosure, own, self.search[1][columns])
        return program.results(values, points.shape[1:])


def show_point(point: FloatArray) -> str:
    """A point as messages give it."""
    return "(" + ", ".join(f"{value:.9g}" for value in point) + ")"


def corners_of(points: FloatArray, vertices: IntArray) -> Callable[[IntArray], FloatArray]:
    """The `corners` argument of `integrate`, for the simplices with these vertices."""
    return lambda rows: np.ascontiguousarray(points[vertices[rows]].T)
