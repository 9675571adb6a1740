"""Hanging nodes: list each vertex that lies inside an edge in all the faces that have that edge."""

from typing import NamedTuple

import numpy as np

from ...kernels.compiled import njit_cached
from ...kernels.graphs import components
from ...kernels.numbering import number_rows
from ...kernels.ragged import Ragged, offsets_of
from ...kernels.types import BoolArray, FloatArray, IntArray
from ..boxes import boxes_around, meeting_boxes
from ..loops import next_in_loop
from ..polytopes import OUTSIDE, Polytopes
from .rim import Rim, distinct, rejoined, rim_of, slit_faces, slit_vertices

# A vertex at the end of a very short edge is near the next edge too, but not in line with it.
_LARGEST_KINK = 0.1


class HangingNodes(NamedTuple):
    """Vertices that lie inside edges of other cells, with one row for each vertex, edge and cell.

    Attributes:
        edges: Shape (rows, 2), lower point first.
        nodes: The vertex inside each.
        cells: The cell that has the edge.
        nested: Whether shorter edges lead through the node from one end of the edge to the other, as in a quadtree.
    """

    edges: IntArray
    nodes: IntArray
    cells: IntArray
    nested: BoolArray

    def take(self, chosen: BoolArray) -> "HangingNodes":
        """The chosen rows."""
        return HangingNodes(self.edges[chosen], self.nodes[chosen], self.cells[chosen], self.nested[chosen])


def open_cells(polytopes: Polytopes) -> IntArray:
    """The polyhedra with an edge that an odd number of their faces have."""
    if polytopes.points.shape[1] == 2:
        return np.arange(0)
    faces = polytopes.faces
    face_cells = np.ascontiguousarray(polytopes.face_cells)
    values = np.ascontiguousarray(faces.values)
    offsets = np.ascontiguousarray(faces.offsets)
    return np.flatnonzero(_edge_digests(values, offsets, face_cells, polytopes.cell_count))


def close_cells(rim: Rim) -> Polytopes:
    """Close the polyhedra whose own faces meet in T-junctions."""
    polytopes = rim.polytopes
    unclosed = open_cells(polytopes)
    if len(unclosed) == 0:
        return polytopes
    slots = np.flatnonzero(np.isin(polytopes.face_cells, unclosed))
    rim = rim_of(polytopes, slots // 2)
    edges, cells = edges_of(polytopes.faces.take(rim.rows), polytopes.face_cells.ravel()[slots])
    numbers, first = number_rows(np.column_stack([cells, edges]))
    unmatched = first[np.bincount(numbers) % 2 == 1]
    edges = edges[unmatched]
    cells = cells[unmatched]
    rows, nodes = _nodes_on(rim, edges, cells)
    own = rim.has_vertex(cells[rows], nodes)
    return _listed(
        polytopes=polytopes,
        edges=edges[rows[own]],
        nodes=nodes[own],
        cells=cells[rows[own]],
        where="some faces of their own cell",
    )


def hanging_nodes(rim: Rim) -> HangingNodes:
    """The vertices of other cells that lie on edges of the boundary, but not those across a slit."""
    polytopes = rim.polytopes
    faces = np.setdiff1d(rim.rows, slit_faces(polytopes), assume_unique=True)
    edges, cells = edges_of(polytopes.faces.take(faces), polytopes.face_cells[faces].max(axis=1))
    rows, nodes = _nodes_on(rim, edges, cells) if len(faces) else (faces, faces)
    if len(rows) == 0:
        return HangingNodes(edges[rows], nodes, cells[rows], np.zeros(0, bool))
    numbers, first = number_rows(np.column_stack([edges[rows], nodes]))
    nested = _nested(edges[rows[first]], nodes[first], edges, len(polytopes.points))[numbers]
    # A cell that has both the edge and the vertex is merely thin there.
    foreign = ~np.isin(numbers, numbers[rim.has_vertex(cells[rows], nodes)])
    on_slit = slit_vertices(polytopes)
    across = ~nested & on_slit[nodes] & on_slit[edges[rows]].any(axis=1)
    return HangingNodes(edges[rows], nodes, cells[rows], nested).take(foreign & ~across)


def with_listed(polytopes: Polytopes, hanging: HangingNodes) -> Polytopes:
    """The mesh with its edges split at these nodes."""
    return _listed(polytopes, hanging.edges, hanging.nodes, hanging.cells, "the coarse cell")


def _nested(edges: IntArray, nodes: IntArray, all_edges: IntArray, point_count: int) -> BoolArray:
    """Whether each node is on a chain of edges that runs within its edge, from one end to the other."""
    all_edges = all_edges[number_rows(all_edges)[1]]
    neighbours = Ragged.grouped(all_edges.ravel(), all_edges[:, ::-1].ravel(), point_count).take(nodes)
    rows = neighbours.rows
    others = neighbours.values
    known = np.column_stack([edges, nodes])
    other_rows = number_rows(np.concatenate([known, np.column_stack([edges[rows], others])]))[0][len(nodes) :]
    chains = components(np.column_stack([rows, other_rows])[other_rows < len(nodes)], len(nodes))
    from_tail = np.isin(chains, chains[rows[others == edges[rows, 0]]])
    return from_tail & np.isin(chains, chains[rows[others == edges[rows, 1]]])


def edges_of(loops: Ragged, labels: IntArray) -> tuple[IntArray, IntArray]:
    """Each edge of each loop, lower point first, and its loop's label. A loop of two points gives its edge twice."""
    tails = loops.values
    heads = loops.values[next_in_loop(loops)]
    return np.stack([np.minimum(tails, heads), np.maximum(tails, heads)], axis=1), labels[loops.rows]


def _nodes_on(rim: Rim, edges: IntArray, cells: IntArray) -> tuple[IntArray, IntArray]:
    """The pairs of a row of `edges` and an end of another edge that lies inside it."""
    points = rim.polytopes.points
    vertices = distinct(edges.ravel())
    numbers, first = number_rows(edges)
    edges = edges[first]
    tolerances = np.full(len(first), np.inf)
    np.minimum.at(tolerances, numbers, rim.tolerances[cells])
    batches = []
    for rows, places in meeting_boxes(boxes_around(points[edges], tolerances), boxes_around(points[vertices, None])):
        nodes = vertices[places]
        other = (nodes != edges[rows, 0]) & (nodes != edges[rows, 1])
        rows = rows[other]
        nodes = nodes[other]
        along, length, off = _located(points, edges[rows], nodes)
        allowed = np.minimum(tolerances[rows], rim.point_tolerances[nodes])
        inside = (off <= allowed) & (off < _LARGEST_KINK * np.minimum(along, length - along))
        batches.append(np.stack([rows[inside], nodes[inside]]))
    rows, nodes = np.concatenate(batches, axis=1)
    holders = Ragged.grouped(numbers, np.arange(len(numbers)), len(first)).take(rows)
    return holders.values, nodes[holders.rows]


def _located(points: FloatArray, edges: IntArray, nodes: IntArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """How far along its edge each node is, the edge's length, and the node's distance from its line."""
    spans = points[edges[:, 1]] - points[edges[:, 0]]
    arms = points[nodes] - points[edges[:, 0]]
    lengths = np.linalg.norm(spans, axis=1)
    directions = spans / np.maximum(lengths, np.finfo(float).tiny)[:, None]
    along = np.einsum("ij,ij->i", arms, directions)
    return along, lengths, np.linalg.norm(arms - along[:, None] * directions, axis=1)


def _listed(polytopes: Polytopes, edges: IntArray, nodes: IntArray, cells: IntArray, where: str) -> Polytopes:
    """The mesh with each node put into its edge, wherever that occurs."""
    if len(nodes) == 0:
        return polytopes
    warning = (
        f"{len(distinct(nodes)):,} hanging nodes were not listed in {where}, the first in cell {cells.min()}. "
        "They were added (cells count from 0)."
    )
    faces = polytopes.faces
    count = len(polytopes.points)
    once = number_rows(np.column_stack([edges, nodes]))[1]
    edges = edges[once]
    nodes = nodes[once]
    along = _located(polytopes.points, edges, nodes)[0]
    keys, numbers = np.unique(edges @ [count, 1], return_inverse=True)
    inserts = Ragged.grouped(numbers, np.arange(len(nodes)), len(keys))

    heads = faces.values[next_in_loop(faces)]
    wanted = np.minimum(faces.values, heads) * count + np.maximum(faces.values, heads)
    split: BoolArray = np.isin(wanted, keys)
    if polytopes.points.shape[1] == 2:
        split[1::2] = False
    places = np.flatnonzero(split)
    added = inserts.take(np.searchsorted(keys, wanted[places]))
    after = places[added.rows]
    order = np.lexsort([np.where(faces.values[after] < heads[after], 1, -1) * along[added.values], after])
    sizes = faces.sizes + np.bincount(faces.rows[after], minlength=len(faces))
    longer = Ragged(np.insert(faces.values, after + 1, nodes[added.values[order]]), offsets_of(sizes))
    if polytopes.points.shape[1] == 3:
        return rejoined(polytopes, longer, np.arange(len(faces)), warning)
    tails = np.flatnonzero(longer.rows[:-1] == longer.rows[1:])
    return rejoined(
        polytopes, Ragged.of_table(longer.values[np.column_stack([tails, tails + 1])]), longer.rows[tails], warning
    )


@njit_cached
def _edge_digests(loops: IntArray, offsets: IntArray, face_cells: IntArray, count: int) -> IntArray:
    """For each cell, the exclusive or of a hash of each edge of each face, in which pairs cancel."""
    digests = np.zeros(count, np.int64)
    for face in range(len(face_cells)):
        digest = 0
        start = offsets[face]
        end = offsets[face + 1]
        for i in range(start, end):
            a = loops[i]
            b = loops[i + 1 if i + 1 < end else start]
            key = (((min(a, b) + 1) << 32) + max(a, b)) * 0x1E3779B97F4A7C15
            key = (key ^ (key >> 31)) * 0x3F58476D1CE4E5B9
            digest ^= key ^ (key >> 29)
        for side in range(2):
            if face_cells[face, side] != OUTSIDE:
                digests[face_cells[face, side]] ^= digest
    return digests
