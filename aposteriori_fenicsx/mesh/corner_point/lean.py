"""Submeshes with few simplices, for the grids that allow them. A simulator pays for each simplex at every step."""

import itertools

import numpy as np

from ...kernels.numbering import number_rows
from ...kernels.ragged import Ragged
from ..fragment import UNLABELLED, Catalogue, FaceLabels, Fragment
from ..polytopes import Polytopes, from_polygons
from ..subdivision.facets import FLATNESS
from ..submesh import signed_volumes
from .nodes import Nodes
from .panels import PanelFaces

# Corner 4 k + 2 j + i lies at those steps. Each tetrahedron follows the edges from corner 0 to 7, an axis at a time.
_ORDERS = np.array(list(itertools.permutations(range(3))))
_TETRAHEDRA = np.cumsum(np.pad(1 << _ORDERS, [(0, 0), (1, 0)]), axis=1)
_ORIENTATIONS = np.linalg.det(np.eye(3)[_ORDERS])
# The four corners of the lower and the upper side along each axis.
_SIDES = np.array([[c for c in range(8) if (c >> axis) & 1 == step] for axis in range(3) for step in (0, 1)])
# Each tetrahedron of a box has a sixth of its volume. One with less than this share is a sliver, or turned inside out.
_LEAST_VOLUME_SHARE = 0.02


def flat_layer(nodes: Nodes) -> Polytopes | None:
    """The cells as seen from above, if they are upright prisms between the same two depths."""
    top, bottom = nodes.points[nodes.corners[:, 0]], nodes.points[nodes.corners[:, 1]]
    if np.ptp(top[..., 2]) or np.ptp(bottom[..., 2]) or np.any(top[..., :2] != bottom[..., :2]):
        return None
    return from_polygons(nodes.points[:, :2], Ragged.of_table(nodes.corners[:, 0].reshape(-1, 4)[:, [0, 1, 3, 2]]))


def six_tetrahedra(nodes: Nodes, panels: PanelFaces) -> Fragment | None:
    """Six tetrahedra a cell, if all cells are convex hexahedra whose planar sides match whole."""
    points = nodes.points
    corners = nodes.corners.reshape(-1, 8)
    count = len(nodes.cells)
    if np.any(corners[:, 4:] - corners[:, :4] != 1) or np.any(panels.loops.sizes != 4):
        return None
    quads = corners[:, _SIDES].reshape(-1, 4)
    labels, first = number_rows(quads)
    if len(panels.loops) + len(np.unique(labels.reshape(-1, 6)[:, 4:])) != len(first):
        return None
    a, b, c, d = points[quads[first].T]
    halves = np.cross(b - a, d - a), np.cross(d - a, c - a)
    areas = np.linalg.norm(halves, axis=2)
    if np.any(np.linalg.norm(np.cross(*halves), axis=1) >= FLATNESS * areas[0] * areas[1]):
        return None
    simplices = corners[:, _TETRAHEDRA].reshape(-1, 4)
    volumes = signed_volumes(points, simplices).reshape(-1, 6) * _ORIENTATIONS
    if not np.all(volumes / volumes.sum(axis=1, keepdims=True) > _LEAST_VOLUME_SHARE) or np.ptp(np.sign(volumes)):
        return None

    side_labels = np.full((count, 6, 4), UNLABELLED)
    side_labels[:, :, 0] = labels.reshape(-1, 6)[:, 2 * _ORDERS[:, 0] + 1]
    side_labels[:, :, 3] = labels.reshape(-1, 6)[:, 2 * _ORDERS[:, 2]]
    share = (areas[0] / areas.sum(axis=0))[:, None]
    ids = np.arange(len(first))
    cells = np.repeat(np.arange(count), 6)
    return Fragment(
        points=points,
        vertex_ids=np.arange(len(points)),
        simplices=simplices,
        cell_ids=cells,
        side_labels=side_labels.reshape(-1, 4),
        labels=FaceLabels(ids, ids, np.zeros_like(ids), (a + d + c + share * (b - c)) / 3),
        origins=cells,
        zones=np.zeros_like(cells),
        data={},
        catalogue=Catalogue(count),
    )
