"""Merge the vertices that a file stores more than once."""

import numpy as np

from ...arrays.graphs import components
from ...arrays.numbering import number_rows
from ...arrays.ragged import Ragged
from ...arrays.types import IntArray
from ..boxes import boxes_around, meeting_boxes
from ..polytopes import Polytopes
from .rim import ROUNDING, Rim, boundary_faces, distinct, rejoined

_SHARE_OF_AN_EDGE = 0.3


def merge_equal_points(polytopes: Polytopes) -> Polytopes:
    """Merge the points on the boundary that have the same coordinates."""
    vertices = distinct(polytopes.faces.take(boundary_faces(polytopes)).values)
    numbers, first = number_rows((polytopes.points[vertices] + 0.0).view(np.int64))
    return _merged(polytopes, vertices, vertices[first[numbers]], "repeat others")


def merge_close_points(rim: Rim) -> Polytopes:
    """Merge the points on the boundary that touch, unless a cell tells them apart."""
    polytopes = rim.polytopes
    vertices = distinct(polytopes.faces.take(rim.rows).values)
    points = polytopes.points[vertices]
    radii = np.minimum(rim.point_tolerances, _SHARE_OF_AN_EDGE * rim.shortest)[vertices]
    links = []
    for a, b in meeting_boxes(boxes_around(points[:, None]), boxes_around(points[:, None], radii)):
        close = (a < b) & (np.linalg.norm(points[a] - points[b], axis=1) <= np.minimum(radii[a], radii[b]))
        links.append(np.stack([a[close], b[close]], axis=1))
    if not any(map(len, links)):
        return polytopes
    # Not every copy of a vertex has its shortest edge, so each takes the least radius of those near it.
    pairs = np.concatenate(links)
    np.minimum.at(radii, pairs.ravel(), radii[pairs[:, ::-1]].ravel())
    close = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1) <= radii[pairs].min(axis=1)
    clusters = components(pairs[close], len(vertices))
    targets = np.arange(len(polytopes.points))
    targets[vertices] = vertices[np.unique(clusters, return_index=True)[1][clusters]]

    cells, members = np.divmod(rim.members, len(polytopes.points))
    numbers, first = number_rows(np.stack([cells, targets[members]], axis=1))
    gaps = np.linalg.norm(polytopes.points[members] - polytopes.points[members[first[numbers]]], axis=1)
    vertices = vertices[~np.isin(targets[vertices], targets[members[gaps > ROUNDING * np.abs(points).max()]])]
    return _merged(polytopes, vertices, targets[vertices], "repeat others up to rounding")


def _merged(polytopes: Polytopes, vertices: IntArray, targets: IntArray, cause: str) -> Polytopes:
    moved = vertices != targets
    if not moved.any():
        return polytopes
    renumbered = np.arange(len(polytopes.points))
    renumbered[vertices] = targets
    place = ", ".join(f"{x:g}" for x in polytopes.points[targets[moved][0]])
    warning = (
        f"{np.count_nonzero(moved):,} vertices {cause}, the first at ({place}). They were merged, so that flow passes "
        "between their cells; a slit or baffle of no width is closed by this."
    )
    faces = Ragged(renumbered[polytopes.faces.values], polytopes.faces.offsets)
    return rejoined(polytopes, faces, np.arange(len(faces)), warning)
