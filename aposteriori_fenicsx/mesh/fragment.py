"""Whole polytopes as bare arrays: the form in which a mesh is built, merged, refined and sent between ranks."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.compiled import njit_cached
from ..kernels.numbering import place_of
from ..kernels.types import BoolArray, FloatArray, IntArray

# The label of a side that lies on no named surface, such as one inside a polytope.
UNLABELLED = -1


@dataclass(frozen=True, eq=False)
class Catalogue:
    """What every rank knows of the whole mesh.

    A zone is one combination of groups, so that one integer gives all the groups of a simplex or a face.

    Attributes:
        origin_count: The number of cells before any refinement.
        cell_groups: Name → the zones of its simplices.
        face_groups: Name → the zones of its face labels.
        warnings: Sentences about what was repaired or left out.
        assumes: Sentences about how the domain differs from the one that the user gave. Bounds are conditional on them.
        cut_simplices: If the cells were simplices when their edges were last split, their number then; else 0.
    """

    origin_count: int
    cell_groups: dict[str, IntArray] = field(default_factory=dict)
    face_groups: dict[str, IntArray] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    assumes: tuple[str, ...] = ()
    cut_simplices: int = 0


@dataclass(frozen=True, eq=False)
class FaceLabels:
    """The planar surfaces that sides of simplices lie on. Refinement hands a label down unchanged.

    Attributes:
        ids: Global and increasing.
        origins: The face of the input that the label comes from. The triangles of a warped face share it.
        zones: See `Catalogue`.
        anchors: Shape (labels, d): the centroid of that input face.
    """

    ids: IntArray
    origins: IntArray
    zones: IntArray
    anchors: FloatArray

    def take(self, rows: IntArray) -> "FaceLabels":
        """The given rows."""
        return FaceLabels(self.ids[rows], self.origins[rows], self.zones[rows], self.anchors.take(rows, axis=0))


@dataclass(frozen=True, eq=False)
class Fragment:
    """Some whole polytopes of a mesh, each a set of simplices of one conforming submesh.

    Side i of a simplex lies opposite its vertex i. The sides between two cells (or a cell and the outside) that
    carry one label form one face; an unlabelled one is a face by itself. Every side on the boundary has a label.

    Attributes:
        points: Shape (vertices, d).
        vertex_ids: Global and increasing; they may have gaps.
        simplices: Shape (simplices, d + 1): rows of `points`, in any order.
        cell_ids: The polytope of each simplex: its place, from 0 and with no gaps, in the order of the whole mesh.
        side_labels: Shape (simplices, d + 1): one of `labels.ids`, the same from both sides, or `UNLABELLED`.
        labels: At least the labels in use.
        origins: For each simplex, its cell before any refinement.
        zones: For each simplex; see `Catalogue`.
        data: Name → array with one row a simplex: the cell arrays of the mesh's file.
        catalogue: The same on all ranks.
    """

    points: FloatArray
    vertex_ids: IntArray
    simplices: IntArray
    cell_ids: IntArray
    side_labels: IntArray
    labels: FaceLabels
    origins: IntArray
    zones: IntArray
    data: dict[str, NDArray[Any]]
    catalogue: Catalogue

    @classmethod
    def empty(cls, dimension: int, catalogue: Catalogue) -> "Fragment":
        """The share of a rank that has no cell, in a mesh with no cell arrays."""
        none = np.arange(0)
        table = np.empty((0, dimension + 1), np.int64)
        points = np.empty((0, dimension))
        return cls(
            points=points,
            vertex_ids=none,
            simplices=table,
            cell_ids=none,
            side_labels=table,
            labels=FaceLabels(ids=none, origins=none, zones=none, anchors=points),
            origins=none,
            zones=none,
            data={},
            catalogue=catalogue,
        )

    def take(self, rows: IntArray) -> "Fragment":
        """The given simplices, with all the vertices and labels."""
        return replace(
            self,
            simplices=self.simplices.take(rows, axis=0),
            cell_ids=self.cell_ids[rows],
            side_labels=self.side_labels.take(rows, axis=0),
            origins=self.origins[rows],
            zones=self.zones[rows],
            data={name: values.take(rows, axis=0) for name, values in self.data.items()},
        )

    def trimmed(self) -> "Fragment":
        """The same simplices, without the vertices and labels that they do not use."""
        used = _used_labels(np.ascontiguousarray(self.side_labels).ravel(), np.ascontiguousarray(self.labels.ids))
        labels = self.labels if used.all() else self.labels.take(np.flatnonzero(used))
        return replace(self.without_unused_points(), labels=labels)

    def without_unused_points(self) -> "Fragment":
        """As `trimmed`, but with all the labels."""
        used = used_points(self.simplices, len(self.points))
        if used.all():
            return self
        simplices = (np.cumsum(used) - 1).take(self.simplices)
        return replace(self, points=self.points[used], vertex_ids=self.vertex_ids[used], simplices=simplices)


def used_points(vertices: IntArray, count: int) -> BoolArray:
    """Whether each of so many points is among these vertices."""
    return _marked(vertices.ravel(), count)


@njit_cached
def _marked(indices: IntArray, count: int) -> BoolArray:
    """The loop of `used_points`."""
    marked = np.zeros(count, np.bool_)
    for index in indices:
        marked[index] = True
    return marked


@njit_cached
def _used_labels(side_labels: IntArray, ids: IntArray) -> BoolArray:
    """Whether some side carries each of the labels with these increasing ids."""
    used = np.zeros(len(ids), np.bool_)
    last = UNLABELLED
    for label in side_labels:
        if label != UNLABELLED and label != last:
            used[place_of(ids, label)] = True
            last = label
    return used
