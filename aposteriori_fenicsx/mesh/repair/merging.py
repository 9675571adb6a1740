"""Merge the vertices that a file stores more than once."""

import numpy as np

from ...kernels.graphs import components
from ...kernels.numbering import number_rows, number_sets, pair_up
from ...kernels.ragged import Ragged
from ...kernels.types import IntArray
from ..boxes import boxes_around, meeting_boxes
from ..polytopes import Polytopes
from .rim import ROUNDING, Rim, boundary_faces, distinct, place, rejoined, slit_faces, slit_vertices

# Points merge only within this share of their shortest edge. It is below a half, so that no edge collapses.
_SHARE_OF_AN_EDGE = 0.3


def merge_equal_points(polytopes: Polytopes) -> Polytopes:
    """Merge the points on the boundary that have the same coordinates."""
    vertices = distinct(polytopes.faces.take(boundary_faces(polytopes)).values)
    numbers, first = number_rows((polytopes.points[vertices] + 0.0).view(np.int64))
    targets = np.arange(len(polytopes.points))
    targets[vertices] = vertices[first[numbers]]
    return _merged(polytopes, targets, "repeat others")


def merge_close_points(rim: Rim) -> Polytopes:
    """Merge the points on the boundary that touch, unless a cell tells them apart."""
    return _merged(rim.polytopes, close_points(rim), "repeat others up to rounding")


def close_points(rim: Rim) -> IntArray:
    """For each point, the first of those on the boundary that it touches, unless a cell tells them apart."""
    polytopes = rim.polytopes
    targets = np.arange(len(polytopes.points))
    vertices = distinct(polytopes.faces.take(rim.rows).values)
    points = polytopes.points[vertices]
    radii = np.minimum(rim.point_tolerances, _SHARE_OF_AN_EDGE * rim.shortest)[vertices]
    links = []
    for a, b in meeting_boxes(boxes_around(points[:, None]), boxes_around(points[:, None], radii)):
        close = (a < b) & (np.linalg.norm(points[a] - points[b], axis=1) <= np.minimum(radii[a], radii[b]))
        links.append(np.stack([a[close], b[close]], axis=1))
    if not any(map(len, links)):
        return targets
    # Not every copy of a vertex has its shortest edge, so each takes the least radius of those near it.
    pairs = np.concatenate(links)
    np.minimum.at(radii, pairs.ravel(), radii[pairs[:, ::-1]].ravel())
    close = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1) <= radii[pairs].min(axis=1)
    clusters = components(pairs[close], len(vertices))
    targets[vertices] = vertices[np.unique(clusters, return_index=True)[1][clusters]]

    cells, members = np.divmod(rim.members, len(polytopes.points))
    numbers, first = number_rows(np.stack([cells, targets[members]], axis=1))
    gaps = np.linalg.norm(polytopes.points[members] - polytopes.points[members[first[numbers]]], axis=1)
    apart = np.isin(targets, targets[members[gaps > ROUNDING * np.abs(points).max()]])
    return np.where(apart, np.arange(len(targets)), targets)


def _merged(polytopes: Polytopes, targets: IntArray, cause: str) -> Polytopes:
    """The mesh with each point replaced by its target, and a warning that gives the cause."""
    if len(slit_faces(polytopes)):
        targets = _sparing_slits(polytopes, targets)
    moved = targets != np.arange(len(targets))
    if not moved.any():
        return polytopes
    warning = (
        f"{np.count_nonzero(moved):,} vertices {cause}, the first at {place(polytopes.points[targets[moved][0]])}. "
        "They were merged, so that flow passes between their cells."
    )
    faces = Ragged(targets[polytopes.faces.values], polytopes.faces.offsets)
    return rejoined(polytopes, faces, np.arange(len(faces)), warning)


def _sparing_slits(polytopes: Polytopes, targets: IntArray) -> IntArray:
    """The targets, but on a slit only as far as other faces, which coincide and are to be joined, need them."""
    loops = polytopes.faces.take(np.setdiff1d(boundary_faces(polytopes), slit_faces(polytopes)))
    # With their vertices in the order of their targets, two faces that coincide match vertex by vertex.
    loops = Ragged(loops.values[np.lexsort([targets[loops.values], loops.rows])], loops.offsets)
    pairs = pair_up(*number_sets(Ragged(targets[loops.values], loops.offsets)))
    pairs = pairs[pairs[:, 1] >= 0]
    links = np.column_stack([loops.take(pairs[:, 0]).values, loops.take(pairs[:, 1]).values])
    clusters = components(links, len(targets))
    needed = np.unique(clusters, return_index=True)[1][clusters]
    return np.where(np.isin(targets, targets[slit_vertices(polytopes)]), needed, targets)
