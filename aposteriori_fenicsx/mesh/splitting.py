"""Split edges of the submesh at given points, and faces into given parts. The polytopes stay as they are."""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from ..kernels.graphs import components
from ..kernels.numbering import number_rows, pair_up
from ..kernels.types import FloatArray, IntArray
from ..parallel.exchange import anywhere, rank_offsets
from ..parallel.gathering import allgather_rows
from .distribution import with_ghosts
from .fragment import UNLABELLED, FaceLabels
from .mesh import Mesh
from .submesh import SIDE_VERTICES


@dataclass(frozen=True, eq=False)
class Splits:
    """Edges to be split one after another, the same on all ranks.

    Splitting an edge halves every simplex that has it, so a conforming mesh stays conforming.

    Attributes:
        first_id: Split i makes the vertex with the id `first_id + i`.
        edges: Shape (splits, 2): the ids of each edge's ends, which earlier splits may have made. No edge occurs twice.
        points: Shape (splits, d): a point inside each edge.
    """

    first_id: int
    edges: IntArray
    points: FloatArray

    @classmethod
    def none(cls, mesh: Mesh) -> "Splits":
        """The empty list for this mesh. Collective."""
        first_id = mesh.comm.allreduce(int(mesh.fragment.vertex_ids.max(initial=-1)) + 1, MPI.MAX)
        return cls(first_id, np.empty((0, 2), np.int64), np.empty((0, mesh.dimension)))

    @classmethod
    def of_edges(cls, mesh: Mesh, edges: IntArray, points: FloatArray) -> "Splits":
        """All ranks' edges, given by increasing local vertices, each once. Long ones go first: that is compact.

        Collective. The order does not depend on the partition.
        """
        comm = mesh.comm
        ends = mesh.submesh.points[edges]
        ids, first = np.unique(allgather_rows(comm, mesh.fragment.vertex_ids[edges]), axis=0, return_index=True)
        lengths = allgather_rows(comm, np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1))[first]
        order = np.argsort(-lengths, kind="stable")
        return cls.none(mesh).then(ids[order], allgather_rows(comm, points)[first[order]])

    def __len__(self) -> int:
        return len(self.edges)

    def then(self, edges: IntArray, points: FloatArray) -> "Splits":
        """These splits, followed by more."""
        return Splits(self.first_id, np.concatenate([self.edges, edges]), np.concatenate([self.points, points]))


def is_simplicial(mesh: Mesh) -> bool:
    """Whether every cell is a simplex, though perhaps one that `split_edges` has cut into several."""
    return mesh.cell_count in (mesh.simplex_count, mesh.fragment.catalogue.cut_simplices)


def split_simplices(simplices: IntArray, labels: IntArray, splits: Splits) -> tuple[IntArray, IntArray, IntArray]:
    """Apply the splits to simplices of any dimension. Not collective.

    Args:
        simplices: Rows of vertex ids.
        labels: In the same shape, of the side opposite each vertex.
        splits: Those of edges that no simplex has are passed over.

    Returns:
        The pieces, their sides' labels, and the increasing row of `simplices` that each lies in. A piece has the
        orientation of that simplex, and the vertices that it keeps are in their old columns.
    """
    simplices = simplices.copy()
    labels = labels.copy()
    parents = np.arange(len(simplices))
    pairs = np.column_stack(np.triu_indices(simplices.shape[1], 1))
    active = np.flatnonzero(np.isin(simplices, splits.edges).sum(axis=1) >= 2)
    while len(active):
        # Rows are numbered by their first appearance, so an edge that is to be split gets its place in the list.
        edges = np.concatenate([splits.edges, simplices[active][:, pairs].reshape(-1, 2)])
        turns = number_rows(np.sort(edges, axis=1))[0][len(splits) :].reshape(len(active), -1)
        due = turns.min(axis=1) < len(splits)
        active = active[due]
        turns = turns[due]
        vertices = splits.first_id + turns.min(axis=1)
        tails, heads = pairs[turns.argmin(axis=1)].T

        added = len(simplices) + np.arange(len(active))
        simplices, labels, parents = (np.concatenate([rows, rows[active]]) for rows in (simplices, labels, parents))
        simplices[active, tails] = simplices[added, heads] = vertices
        labels[active, heads] = labels[added, tails] = UNLABELLED
        active = np.append(active, added)
    order = np.argsort(parents, kind="stable")
    return simplices[order], labels[order], parents[order]


def split_edges(mesh: Mesh, splits: Splits) -> Mesh:
    """The same cells, on the same ranks, over a submesh with these splits. Collective.

    The pieces of a simplex inherit its origin, zone, data and side labels, so the faces stay too.
    """
    if not len(splits):
        return mesh
    fragment = mesh.owned_fragment()
    simplices, labels, parents = split_simplices(fragment.vertex_ids[fragment.simplices], fragment.side_labels, splits)
    ids = np.append(fragment.vertex_ids, splits.first_id + np.arange(len(splits)))
    finer = replace(
        fragment.take(parents),
        points=np.concatenate([fragment.points, splits.points]),
        vertex_ids=ids,
        simplices=np.searchsorted(ids, simplices),
        side_labels=labels,
        catalogue=replace(fragment.catalogue, cut_simplices=mesh.cell_count if is_simplicial(mesh) else 0),
    )
    return with_ghosts(mesh.comm, finer.without_unused_points())


def split_boundary_faces(mesh: Mesh, sides: IntArray, kinds: IntArray) -> Mesh:
    """The mesh in which no face has sides of two kinds; the same object if none has. Collective.

    Each connected part of such a face gets a label of its own, with the origin, zone and anchor of the whole.

    Args:
        mesh: The mesh.
        sides: All the owned sides on the boundary, as flat indices.
        kinds: An integer for each.
    """
    comm = mesh.comm
    d = mesh.dimension
    faces = mesh.faces.of_sides(sides)
    first = number_rows(np.column_stack([faces, kinds]))[1]
    mixed = np.bincount(faces[first])[faces] > 1
    if not anywhere(comm, mixed):
        return mesh
    sides = sides[mixed]
    faces = faces[mixed]
    kinds = kinds[mixed]
    vertices = mesh.submesh.side_vertices(sides)
    ridges = (vertices[:, SIDE_VERTICES[2]] if d == 3 else vertices).reshape(-1, d - 1)
    links = pair_up(*number_rows(np.column_stack([faces.repeat(d), kinds.repeat(d), ridges])))
    parts, leaders = number_rows(components(links[links[:, 1] >= 0] // d, len(sides))[:, None])

    old = mesh.fragment.labels
    unused = comm.allreduce(int(old.ids.max(initial=-1)) + 1, MPI.MAX)
    ids = unused + rank_offsets(comm, len(leaders))[comm.rank] + np.arange(len(leaders))
    copied = old.take(np.append(np.arange(len(old.ids)), mesh.faces.label_rows[faces[leaders]]))
    side_labels = mesh.fragment.side_labels.copy()
    side_labels.flat[sides] = ids[parts]
    labels = FaceLabels(np.append(old.ids, ids), copied.origins, copied.zones, copied.anchors)
    fragment = replace(mesh.fragment, side_labels=side_labels, labels=labels)
    return with_ghosts(comm, fragment.take(mesh.submesh.layout.owned).trimmed())
