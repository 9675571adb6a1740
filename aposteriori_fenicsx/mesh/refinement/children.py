"""Share a cell's simplices among its children, and label the faces between these."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ...kernels.graphs import components
from ...kernels.numbering import number_rows, pair_up
from ...kernels.ragged import offsets_of, ranges
from ...kernels.types import BoolArray, IntArray
from ...parallel.layout import Layout
from ..clustering import cluster
from ..fragment import UNLABELLED, FaceLabels, Fragment
from ..subdivision.apexes import ROUNDING
from ..subdivision.facets import FLATNESS
from ..submesh import SIDE_VERTICES, Submesh, vertex_averages

# The origin and the zone of a label that lies on no face of the input.
INSIDE = -1


def split_cells(
    fragment: Fragment, offsets: IntArray, counts: IntArray, by_volume: BoolArray, label_ids: IntArray
) -> tuple[Fragment, IntArray]:
    """Split cells into connected, compact children. Not collective.

    Args:
        fragment: Whose simplices have increasing vertices.
        offsets: Cell c has the simplices from `offsets[c]` to `offsets[c + 1]`.
        counts: How many children each cell is to have.
        by_volume: Whether each cell's children are to have equal volumes, or else equally many simplices.
        label_ids: For each simplex, the first of d + 1 unused ids.

    Returns:
        The fragment with labels on the new faces, and for each simplex which of its cell's children it is in.
    """
    split = np.flatnonzero(counts > 1)
    sizes = np.diff(offsets)[split]
    rows = ranges(offsets[split], sizes)
    corners = fragment.simplices.shape[1]
    layout = Layout.of_owned(MPI.COMM_SELF, len(rows))
    submesh = Submesh(fragment.points, fragment.simplices.take(rows, axis=0), layout)
    cells = np.repeat(split, sizes)
    sides = submesh.facet_sides[submesh.facet_sides[:, 1] >= 0]
    sides = sides[cells[sides[:, 0] // corners] == cells[sides[:, 1] // corners]]
    links = sides // corners
    areas = np.linalg.norm(submesh.side_normals(sides[:, 0]), axis=1)
    weights = np.where(by_volume[cells], submesh.volumes, 1.0)
    parts = cluster(
        centres=submesh.centroids,
        weights=weights,
        links=links,
        areas=areas,
        offsets=offsets_of(sizes),
        counts=counts[split],
    )
    children = np.zeros(len(fragment.simplices), np.int64)
    children[rows] = parts - np.repeat(offsets_of(counts[split])[:-1], sizes)

    bare = fragment.side_labels[rows[links[:, 0]], sides[:, 0] % corners] == UNLABELLED
    sides = sides[bare & (parts[links[:, 0]] != parts[links[:, 1]])]
    sides = np.where((parts[sides[:, 0] // corners] < parts[sides[:, 1] // corners])[:, None], sides, sides[:, ::-1])
    planes = _planar_sets(submesh, sides[:, 0], parts[sides // corners])
    leaders = sides[np.unique(planes, return_index=True)[1], 0]
    ids = label_ids[rows[leaders // corners]] + leaders % corners
    side_labels = fragment.side_labels.copy()
    side_labels[rows[sides // corners], sides % corners] = ids[planes, None]

    old = fragment.labels
    order = np.argsort(ids)
    inside = np.full(len(ids), INSIDE)
    labels = FaceLabels(
        np.concatenate([old.ids, ids[order]]),
        np.concatenate([old.origins, inside]),
        np.concatenate([old.zones, inside]),
        np.concatenate([old.anchors, vertex_averages(fragment.points, submesh.side_vertices(leaders[order]))]),
    )
    return replace(fragment, side_labels=side_labels, labels=labels), children


def _planar_sets(submesh: Submesh, sides: IntArray, between: IntArray) -> IntArray:
    """Number the connected, planar sets of the sides that lie between the same two children."""
    dimension = submesh.dimension
    vertices = submesh.side_vertices(sides)
    normals = submesh.side_normals(sides)
    ridges = vertices[:, SIDE_VERTICES[2]] if dimension == 3 else vertices
    keys = np.column_stack([np.repeat(between, dimension, axis=0), ridges.reshape(-1, dimension - 1)])
    pairs = pair_up(*number_rows(keys))
    pairs = pairs[pairs[:, 1] >= 0] // dimension
    areas = np.linalg.norm(normals, axis=1)
    units = normals / areas[:, None]
    noise = 4 * ROUNDING * np.abs(submesh.points[vertices[:, 0]] * units).sum(axis=1) / areas ** (1 / (dimension - 1))
    bends = np.linalg.norm(units[pairs[:, 0]] - units[pairs[:, 1]], axis=1)
    return components(pairs[bends <= FLATNESS + noise[pairs].sum(axis=1)], len(sides))
