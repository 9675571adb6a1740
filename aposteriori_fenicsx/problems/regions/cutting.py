"""Which edges to split, and where, so that a test is constant on each side.

Only the few sides that the test's edge may cross take part. Every rank has them all and does the same work, so nothing
here is collective, and nothing depends on the partition.
"""

from dataclasses import dataclass

import numpy as np

from ...kernels.numbering import number_rows
from ...kernels.ragged import sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...mesh.splitting import Splits, split_simplices
from ..formulas.expression import Expression
from ..formulas.program import Program
from .planes import planes_of
from .predicate import Predicate, Survey, diameters, shrunk, values_at

_EDGES = {2: np.array([[0, 1]]), 3: np.array([[0, 1], [0, 2], [1, 2]])}
# A triangle follows a curve if that stays within this share of its diameter from its rim. So the polygon improves as
# the mesh is refined, and no cut comes so near to a vertex that it leaves a sliver.
_SAG = 0.03
# That distance is also kept between these shares of the root of the selected area. The upper one finds a small disc in
# a large face, and the lower one ends the work at a corner.
_LEAST_SAG = 1e-3
_MOST_SAG = 1e-2
# Two rounds halve a triangle's size, so these reach a millionth of a face and leave some for the curve.
_ROUNDS = 60
# A curve is not followed further once it crosses so many sides.
_MOST_SIDES = 20_000
# Edges are searched this share of the precision inside their triangle, since they may lie on the test's edge.
_NUDGE = 1e-2


@dataclass(frozen=True, eq=False)
class Patch:
    """Sides, or pieces of sides.

    Attributes:
        vertex_ids: Shape (n, d).
        corners: Shape (n, d vertices, d coordinates).
        rows: For each, the row of the test's tables: the side that it is a piece of.
    """

    vertex_ids: IntArray
    corners: FloatArray
    rows: IntArray

    def take(self, kept: BoolArray) -> "Patch":
        """The flagged ones."""
        return Patch(self.vertex_ids[kept], self.corners[kept], self.rows[kept])

    def split(self, splits: Splits) -> "Patch":
        """The pieces that these splits leave."""
        ids, _, parents = split_simplices(self.vertex_ids, np.zeros_like(self.vertex_ids), splits)
        corners = self.corners[parents]
        new = ids >= splits.first_id
        corners[new] = splits.points[ids[new] - splits.first_id]
        return Patch(ids, corners, self.rows[parents])


def survey_sides(test: Predicate, patch: Patch, splits: Splits) -> Survey:
    """Survey whole sides. A trial cut along the test's planes makes that exact for flat edges, however close."""
    pieces = _cut_along_planes(test, patch, splits)[0]
    survey = test.survey(test.cores(pieces.corners), pieces.rows)
    parts = (survey.inside, survey.outside, survey.sampled)
    return Survey(*(sum_by(pieces.rows, part, len(patch.rows)) for part in parts))


def cut(test: Predicate, patch: Patch, splits: Splits, extent: float) -> Splits:
    """The splits, followed by those that fit the patch to the test: exactly, but for curves on triangles.

    Args:
        test: The test.
        patch: The sides, before any of the splits.
        splits: Those made so far, for other tests.
        extent: The root of the selected area, or of the rest if that is smaller.
    """
    patch, splits = _cut_along_planes(test, patch.split(splits), splits)
    for _ in range(_ROUNDS):
        patch = patch.take(test.may_change(test.cores(patch.corners), patch.rows))
        if not 0 < len(patch.rows) <= _MOST_SIDES:
            break
        if patch.corners.shape[1] == 2:
            points = test.changes(test.cores(patch.corners), patch.rows)
            crossed = ~np.isnan(points[:, 0])
            patch = patch.take(crossed)
            more = _followed_by(splits, patch, points[crossed, None])
        else:
            more = _followed_by(splits, patch, _points_on_curve(test, patch, extent))
        if len(more) == len(splits):
            break
        patch = patch.split(more)
        splits = more
    return splits


def _cut_along_planes(test: Predicate, patch: Patch, splits: Splits) -> tuple[Patch, Splits]:
    """Once all edges that cross a plane are split on it, no piece crosses it."""

    def values_of(affine: Expression) -> FloatArray:
        return values_at(Program([affine]), patch.corners, patch.rows)

    changing = test.may_change(test.cores(patch.corners), patch.rows)
    edges = _EDGES[patch.corners.shape[1]]
    for plane in planes_of(test.expression, values_of):
        if not changing.any():
            break
        levels = values_of(plane)
        first = patch.corners[:, :1]
        steps = values_at(Program([plane]), first + np.diag(test.precision), patch.rows) - levels[:, :1]
        signs = np.sign(levels) * (np.abs(levels) > np.linalg.norm(steps, axis=1, keepdims=True) / 2)
        sides, crossed = np.nonzero(changing[:, None] & (signs[:, edges].prod(axis=2) < 0))
        if not len(sides):
            continue
        tails, heads = edges[crossed].T
        shares = levels[sides, tails] / (levels[sides, tails] - levels[sides, heads])
        starts = patch.corners[sides, tails]
        points = np.full((len(levels), len(edges), first.shape[2]), np.nan)
        points[sides, crossed] = starts + shares[:, None] * (patch.corners[sides, heads] - starts)
        splits = _followed_by(splits, patch, points)
        patch = patch.split(splits)
        changing = test.may_change(shrunk(patch.corners, _NUDGE, test.precision), patch.rows)
    return patch, splits


def _points_on_curve(test: Predicate, patch: Patch, extent: float) -> FloatArray:
    """Shape (triangles, 3, 3): where to split each edge of the triangles that do not follow the curve, or NaN.

    That is where the curve crosses. A triangle that has no such edge has its longest one halved.
    """
    sags = np.clip(_SAG * diameters(patch.corners), _LEAST_SAG * extent, _MOST_SAG * extent)
    sags = np.maximum(sags, test.precision.min())
    survey = test.survey(shrunk(patch.corners, sags), patch.rows, sags / 2)
    rough = np.flatnonzero((survey.inside > 0) & (survey.outside > 0))

    ends = patch.corners[rough][:, _EDGES[3]]
    searched = shrunk(patch.corners[rough], _NUDGE, test.precision)[:, _EDGES[3]].reshape(-1, 2, 3)
    found = test.changes(shrunk(searched, sags[rough].repeat(3)), patch.rows[rough].repeat(3)).reshape(-1, 3, 3)
    starts = ends[:, :, 0]
    arms = ends[:, :, 1] - ends[:, :, 0]
    squares = np.einsum("nek,nek->ne", arms, arms)
    shares = np.einsum("nek,nek->ne", found - starts, arms) / squares
    uncrossed = np.flatnonzero(np.isnan(shares).all(axis=1))
    shares[uncrossed, squares[uncrossed].argmax(axis=1)] = 0.5
    points = np.full(patch.corners.shape, np.nan)
    points[rough] = starts + shares[:, :, None] * arms
    return points


def _followed_by(splits: Splits, patch: Patch, points: FloatArray) -> Splits:
    """With the splits at these points, of shape (n, edges, d), that are not NaN. Long edges first: that is compact."""
    sides, local = np.nonzero(~np.isnan(points[:, :, 0]))
    ends = _EDGES[patch.corners.shape[1]][local]
    edges = np.sort(patch.vertex_ids[sides[:, None], ends], axis=1)
    first = number_rows(edges)[1]
    first = first[np.argsort(-diameters(patch.corners[sides[first, None], ends[first]]), kind="stable")]
    return splits.then(edges[first], points[sides[first], local[first]])
