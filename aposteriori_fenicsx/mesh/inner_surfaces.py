"""Surfaces inside a mesh, such as barriers: how they are labelled, and how they become faces between cells.

A surface is kept as a set of zones of face labels, as a group is. Refinement and distribution hand labels down, so a
surface that was found once is known on every mesh that follows.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from ..kernels.graphs import components
from ..kernels.numbering import number_rows, pair_up
from ..kernels.ragged import sum_by
from ..kernels.types import BoolArray, IntArray
from ..parallel.exchange import anywhere
from ..parallel.gathering import allgather_rows
from .coning import with_cones
from .distribution import with_ghosts
from .fragment import UNLABELLED, Catalogue, FaceLabels
from .mesh import Mesh
from .refinement.children import INSIDE
from .subdivision.facets import FLATNESS
from .submesh import SIDE_VERTICES


@dataclass(frozen=True, eq=False)
class InnerSurface:
    """The facets that a group and a test have selected.

    Attributes:
        group: As the user gave it, or None.
        where: Likewise. With the group, it tells which statement the surface belongs to.
        zones: Of its labels.
        is_open: Whether the mesh has been opened along it, so that its sides are on the boundary.
        is_wall: Whether it was opened as a barrier.
    """

    group: str | None
    where: Any
    zones: IntArray
    is_open: bool = False
    is_wall: bool = False

    def is_stated_by(self, group: str | None, where: Any) -> bool:
        """Formulas are compared by their text, and all other tests by identity."""
        are_formulas = isinstance(where, str) and isinstance(self.where, str)
        return group == self.group and (where == self.where if are_formulas else where is self.where)


@dataclass(frozen=True, eq=False)
class FittedCatalogue(Catalogue):
    """The catalogue of a mesh that has been fitted to the inner surfaces of a problem."""

    surfaces: tuple[InnerSurface, ...] = ()


def surfaces_of(mesh: Mesh) -> tuple[InnerSurface, ...]:
    """All that have been found on the mesh."""
    catalogue = mesh.fragment.catalogue
    return catalogue.surfaces if isinstance(catalogue, FittedCatalogue) else ()


def known_surface(mesh: Mesh, group: str | None, where: Any) -> InnerSurface | None:
    """The surface of this group and test, if it has been found on the mesh."""
    return next((surface for surface in surfaces_of(mesh) if surface.is_stated_by(group, where)), None)


def with_surface(mesh: Mesh, surface: InnerSurface, **changes: Any) -> Mesh:
    """The mesh with this surface, in the place of any of its group and test, and with these changes of catalogue."""
    others = [other for other in surfaces_of(mesh) if not other.is_stated_by(surface.group, surface.where)]
    entries = {field.name: getattr(mesh.fragment.catalogue, field.name) for field in fields(Catalogue)}
    catalogue = FittedCatalogue(**entries | changes, surfaces=(*others, surface))
    return replace(mesh, fragment=replace(mesh.fragment, catalogue=catalogue))


def in_zones(mesh: Mesh, *zones: IntArray) -> BoolArray:
    """For each local side, by its flat index, whether its label is in any of these sets of zones."""
    labels = mesh.fragment.labels
    ids = labels.ids[np.isin(labels.zones, np.concatenate([np.arange(0), *zones]))]
    return np.isin(mesh.fragment.side_labels, ids).ravel()


def is_opened(mesh: Mesh) -> BoolArray:
    """For each local side, whether it is on the boundary only because the mesh was opened there."""
    return in_zones(mesh, *(surface.zones for surface in surfaces_of(mesh) if surface.is_open))


def is_inner(mesh: Mesh) -> BoolArray:
    """For each side of an owned simplex, whether it lies inside the domain as the user gave it."""
    facing = mesh.submesh.neighbours[: mesh.submesh.owned_count].ravel()
    return (facing >= 0) | is_opened(mesh)[: len(facing)]


def with_facets(mesh: Mesh, surface: InnerSurface, facets: IntArray) -> Mesh:
    """Add facets to a surface. A face that has only some of them is split. Collective.

    Args:
        mesh: The mesh, whose cells and submesh stay.
        surface: As it is on that mesh; its zones are empty if it is new.
        facets: Shape (facets, d): the ids of their vertices, the same on all ranks.
    """
    fragment = mesh.fragment
    submesh = mesh.submesh
    sides = np.flatnonzero(_places_among(mesh, facets) >= 0)
    touched = allgather_rows(mesh.comm, np.unique(fragment.side_labels.ravel()[sides]))
    is_chosen = np.zeros(submesh.simplices.size, bool)
    is_chosen[sides] = True
    affected = is_chosen | np.isin(fragment.side_labels, touched[touched != UNLABELLED]).ravel()

    # Each zone that the facets are in gets a twin, which is in the same groups and surfaces, and in this one.
    catalogue = fragment.catalogue
    zone_sets = [fragment.labels.zones, *catalogue.face_groups.values(), *(s.zones for s in surfaces_of(mesh))]
    unused = mesh.comm.allreduce(int(np.concatenate(zone_sets).max(initial=0)) + 1, MPI.MAX)
    zones = _of_labels(mesh, fragment.labels.zones, np.arange(len(is_chosen)))
    twinned = np.unique(allgather_rows(mesh.comm, np.unique(zones[sides])))
    twins = unused + np.arange(len(twinned))
    zones[sides] = twins[np.searchsorted(twinned, zones[sides])]

    def with_twins(members: IntArray) -> IntArray:
        return np.append(members, twins[np.isin(twinned, members)])

    mesh = _relabelled(mesh, np.flatnonzero(affected), zones[affected])
    for other in surfaces_of(mesh):
        mesh = with_surface(mesh, replace(other, zones=with_twins(other.zones)))
    groups = {name: with_twins(members) for name, members in catalogue.face_groups.items()}
    return with_surface(mesh, replace(surface, zones=np.append(surface.zones, twins)), face_groups=groups)


def with_cells_apart(mesh: Mesh, is_on_surface: BoolArray) -> Mesh:
    """Split each cell that has a flagged side inside it, so that all those sides are on faces. Collective.

    A cell falls into the parts that the surface leaves. Where the surface ends inside one, the plane of one of its
    facets goes on to divide it. The largest part keeps the cell's id, and the others follow the mesh's last cell. All
    keep its origin, zone and data. The mesh is the same object if there is no such cell.
    """
    submesh = mesh.submesh
    corner_count = mesh.dimension + 1
    cells = mesh.simplex_cells[: submesh.owned_count]
    facing = submesh.neighbours[: submesh.owned_count].ravel()
    sides = np.flatnonzero(facing > np.arange(len(facing)))
    sides = sides[mesh.simplex_cells[facing[sides] // corner_count] == cells[sides // corner_count]]
    crossed_cells = cells[sides[is_on_surface[sides]] // corner_count]
    if not anywhere(mesh.comm, len(crossed_cells)):
        return mesh
    simplices = np.flatnonzero(np.isin(cells, crossed_cells))
    sides = sides[np.isin(sides // corner_count, simplices)]
    links = np.searchsorted(simplices, np.column_stack([sides, facing[sides]]) // corner_count)
    is_cut = is_on_surface[sides]
    parts = components(links[~is_cut], len(simplices))
    while len(unresolved := np.flatnonzero(is_on_surface[sides] & (parts[links[:, 0]] == parts[links[:, 1]]))):
        divided, first = np.unique(parts[links[unresolved, 0]], return_index=True)
        normals, bases = np.zeros((2, parts.max() + 1, mesh.dimension))
        normals[divided] = submesh.side_normals(sides[unresolved[first]])
        bases[divided] = submesh.points[submesh.side_vertices(sides[unresolved[first]])[:, 0]]
        beyond = np.einsum("ni,ni->n", submesh.centroids[simplices] - bases[parts], normals[parts]) > 0
        # The two simplices of that facet are parted even if one is so flat that rounding hides its side.
        beyond[links[unresolved[first]]] = [False, True]
        is_cut = is_cut | (beyond[links[:, 0]] != beyond[links[:, 1]])
        parts = components(links[~is_cut], len(simplices))

    fragment = mesh.owned_fragment()
    cell_ids = fragment.cell_ids.copy()
    cell_ids[simplices] = _part_ids(mesh, simplices, parts)[parts]
    between = sides[parts[links[:, 0]] != parts[links[:, 1]]]
    between = between[fragment.side_labels.ravel()[between] == UNLABELLED]
    facets = allgather_rows(mesh.comm, mesh.fragment.vertex_ids[submesh.side_vertices(between)])
    mesh = with_ghosts(mesh.comm, replace(fragment, cell_ids=cell_ids))
    sides = np.flatnonzero(_places_among(mesh, facets) >= 0)
    mesh = _relabelled(mesh, sides, np.full(len(sides), INSIDE))
    return with_cones(mesh, np.isin(mesh.cell_ids[: mesh.owned_count], cell_ids[simplices]))


def _part_ids(mesh: Mesh, simplices: IntArray, parts: IntArray) -> IntArray:
    """The cell id of each part. New ones are in the order of the cells that they come from. Collective."""
    first = np.unique(parts, return_index=True)[1]
    ids = mesh.fragment.cell_ids[simplices[first]]
    by_size = np.argsort(-sum_by(parts, mesh.submesh.volumes[simplices], len(first)), kind="stable")
    added = np.delete(by_size, np.unique(ids[by_size], return_index=True)[1])
    added = added[np.argsort(ids[added], kind="stable")]
    parents = ids[added]
    all_parents = np.sort(allgather_rows(mesh.comm, parents))
    among_siblings = np.arange(len(added)) - np.searchsorted(parents, parents)
    ids[added] = mesh.cell_count + np.searchsorted(all_parents, parents) + among_siblings
    return ids


def _places_among(mesh: Mesh, facets: IntArray) -> IntArray:
    """For each local side, the first of the rows of vertex ids that it equals, or -1."""
    submesh = mesh.submesh
    vertex_ids = mesh.fragment.vertex_ids
    d = mesh.dimension
    is_listed = np.isin(vertex_ids, facets)[submesh.simplices]
    sides = np.flatnonzero(is_listed.sum(axis=1, keepdims=True) - is_listed == d)
    numbers, first = number_rows(np.concatenate([np.sort(facets, axis=1), vertex_ids[submesh.side_vertices(sides)]]))
    rows = first[numbers[len(facets) :]]
    places = np.full(submesh.simplices.size, -1)
    places[sides] = np.where(rows < len(facets), rows, -1)
    return places


def _of_labels(mesh: Mesh, values: IntArray, sides: IntArray) -> IntArray:
    """The entry of each side's label; `INSIDE` for a side with none."""
    side_labels = mesh.fragment.side_labels.ravel()[sides]
    rows = np.where(side_labels == UNLABELLED, -1, np.searchsorted(mesh.fragment.labels.ids, side_labels))
    return np.append(values, INSIDE)[rows]


def _relabelled(mesh: Mesh, sides: IntArray, zones: IntArray) -> Mesh:
    """Give a new label to each connected, plane set of these local sides that has one zone and had one label.

    They are few, so every rank gathers them all and finds the same labels. Collective.
    """
    comm = mesh.comm
    fragment = mesh.fragment
    submesh = mesh.submesh
    d = mesh.dimension
    is_owned = sides // (d + 1) < submesh.owned_count
    sides = sides[is_owned]
    zones = zones[is_owned]
    vertices = submesh.side_vertices(sides)
    old_labels = fragment.side_labels.ravel()[sides]
    is_bare = old_labels == UNLABELLED
    anchors = submesh.points[vertices].mean(axis=1)
    anchors[~is_bare] = fragment.labels.anchors[np.searchsorted(fragment.labels.ids, old_labels[~is_bare])]
    pairs = np.column_stack([sides, submesh.neighbours.ravel()[sides]]) // (d + 1)
    between = np.sort(fragment.cell_ids[pairs], axis=1) * is_bare[:, None]

    facets, kept = np.unique(allgather_rows(comm, fragment.vertex_ids[vertices]), axis=0, return_index=True)
    kinds = allgather_rows(comm, np.column_stack([old_labels, zones, between]))[kept]
    normals = allgather_rows(comm, submesh.side_normals(sides))[kept]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    ridges = (facets[:, SIDE_VERTICES[2]] if d == 3 else facets).reshape(-1, d - 1)
    links = pair_up(*number_rows(np.column_stack([kinds.repeat(d, axis=0), ridges])))
    links = links[links[:, 1] >= 0] // d
    one, other = normals[links[:, 0]], normals[links[:, 1]]
    bends = np.minimum(np.linalg.norm(one - other, axis=1), np.linalg.norm(one + other, axis=1))
    planes = components(links[(kinds[links[:, 0], 0] != UNLABELLED) | (bends <= FLATNESS)], len(facets))
    leaders = np.unique(planes, return_index=True)[1]

    old = fragment.labels
    unused = comm.allreduce(int(old.ids.max(initial=-1)) + 1, MPI.MAX)
    labels = FaceLabels(
        ids=np.append(old.ids, unused + np.arange(len(leaders))),
        origins=np.append(old.origins, allgather_rows(comm, _of_labels(mesh, old.origins, sides))[kept[leaders]]),
        zones=np.append(old.zones, kinds[leaders, 1]),
        anchors=np.concatenate([old.anchors, allgather_rows(comm, anchors)[kept[leaders]]]),
    )
    places = _places_among(mesh, facets)
    side_labels = fragment.side_labels.copy()
    side_labels.ravel()[places >= 0] = unused + planes[places[places >= 0]]
    return replace(mesh, fragment=replace(fragment, side_labels=side_labels, labels=labels))
