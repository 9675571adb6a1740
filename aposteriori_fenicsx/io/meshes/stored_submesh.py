"""The submesh and groups as field data of a VTU file.

An agglomerate cannot always be cut into simplices again from its faces, so `write_mesh` keeps the simplices. Other
programs may change the cells and pass the field data on, so it is used only if it is a valid submesh of those cells.
"""

import json
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ...errors import InputError
from ...kernels.graphs import components
from ...kernels.numbering import number_rows
from ...kernels.ragged import Ragged, sum_by
from ...kernels.types import FloatArray, IntArray
from ...mesh.element_lists import Elements
from ...mesh.fragment import UNLABELLED, Catalogue, FaceLabels, Fragment
from ...mesh.mesh import Mesh
from ...mesh.polytopes import OUTSIDE, Polytopes
from ...mesh.repair import is_about_slits, repair
from ...mesh.standard_cells import checked_points
from ...mesh.submesh import Submesh, vertex_averages
from ...parallel.global_order import GlobalOrder
from ...parallel.layout import Layout
from ..parsing.numbers import as_integers

PREFIX = "aposteriori:"
STALE = "The submesh and groups stored in the file do not fit its cells any more, and are left out."
_VERSION = 1
_PLANAR = 1e-6
_DAMAGE = (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError)


def stored_arrays(mesh: Mesh, cells: GlobalOrder, point_numbers: IntArray) -> dict[str, NDArray[Any]]:
    """This rank's stretch of each array, given the owned cells' blocks and the vertices' numbers. Collective.

    A row of `simplices` has the vertices, the sides' labels, the cell and the zone; one of `labels`, origin and zone.
    """
    fragment = mesh.fragment.take(np.arange(mesh.submesh.owned_count))
    labelled = fragment.side_labels != UNLABELLED
    ids, places = np.unique(fragment.side_labels[labelled], return_inverse=True)
    labels = fragment.labels.take(np.searchsorted(fragment.labels.ids, ids))
    blocks = GlobalOrder(mesh.comm, ids)
    side_labels = np.full(labelled.shape, UNLABELLED)
    side_labels[labelled] = blocks.places[places]
    table = np.column_stack([point_numbers[fragment.simplices], side_labels, fragment.cell_ids, fragment.zones])
    catalogue = {
        "version": _VERSION,
        "dimension": mesh.dimension,
        "cell_groups": {name: zones.tolist() for name, zones in fragment.catalogue.cell_groups.items()},
        "face_groups": {name: zones.tolist() for name, zones in fragment.catalogue.face_groups.items()},
        "assumes": list(fragment.catalogue.assumes),
    }
    index = np.int32 if (mesh.dimension + 1) * mesh.simplex_count < 2**31 else np.int64
    # A label that refinement made has the origin -1.
    origins = labels.origins.copy()
    origins[origins >= 0] = GlobalOrder(mesh.comm, origins[origins >= 0]).places
    return {
        PREFIX + "catalogue": np.frombuffer(json.dumps(catalogue).encode() * (mesh.comm.rank == 0), np.uint8),
        PREFIX + "simplices": cells.ragged(
            Ragged(table.astype(index), mesh.simplex_offsets[: mesh.owned_count + 1])
        ).values,
        PREFIX + "labels": blocks.rows(np.stack([origins, labels.zones], axis=1).astype(index)),
    }


def stored_assumptions(stored: dict[str, NDArray[Any]]) -> tuple[str, ...]:
    """What was assumed of the domain when it was first read. That holds even if the submesh is stale."""
    try:
        return tuple(map(str, _catalogue(stored).get("assumes", ())))
    except _DAMAGE:
        return ()


def _catalogue(stored: dict[str, NDArray[Any]]) -> Any:
    return json.loads(as_integers(stored[PREFIX + "catalogue"], "catalogue").astype(np.uint8).tobytes())


def restore(stored: dict[str, NDArray[Any]], elements: Elements) -> Fragment | None:
    """The stored submesh with the elements' cell arrays, or None unless it is a valid one of these elements."""
    try:
        catalogue = _catalogue(stored)
        corners = {2: 3, 3: 4}[catalogue["dimension"]]
        _require(catalogue["version"] == _VERSION)
        cell_groups, face_groups = (
            {name: np.array(zones, np.int64).ravel() for name, zones in catalogue[kind].items()}
            for kind in ("cell_groups", "face_groups")
        )
        table = as_integers(stored[PREFIX + "simplices"], "simplices").reshape(-1, 2 * corners + 2)
        labels = as_integers(stored[PREFIX + "labels"], "labels").reshape(-1, 2)
    except _DAMAGE:
        return None
    try:
        return _fragment(elements, table, labels, Catalogue(len(elements.shapes), cell_groups, face_groups))
    except InputError:
        return None


def _require(condition: Any) -> None:
    if not np.all(condition):
        raise InputError(STALE)


def _fragment(elements: Elements, table: IntArray, labels: IntArray, catalogue: Catalogue) -> Fragment:
    simplices, side_labels = map(np.ascontiguousarray, np.split(table[:, :-2], 2, axis=1))
    cells = table[:, -2].copy()
    zones = table[:, -1].copy()
    dimension = simplices.shape[1] - 1
    _require(len(table) and len(labels) and cells[0] == 0 and cells[-1] == catalogue.origin_count - 1)
    _require(np.isin(np.diff(cells), (0, 1)))
    _require(np.diff(simplices, axis=1) > 0)
    _require((side_labels >= UNLABELLED) & (side_labels < len(labels)))
    _require(zones.min() >= 0 and labels.min() >= -1 and labels[:, 0].max() < len(labels))
    _require(np.minimum(elements.shapes, 3) == dimension)
    points = checked_points(elements.points, Ragged.of_table(simplices), "simplex")
    _require(points[:, dimension:] == points[:1, dimension:])
    known = np.stack([np.repeat(cells, dimension + 1), simplices.ravel()], axis=1)
    listed = np.stack([elements.corners.rows, elements.corners.values], axis=1)
    _require(number_rows(np.concatenate([known, listed]))[1][-1] < len(known))

    layout = Layout.of_owned(MPI.COMM_SELF, len(table))
    submesh = Submesh(np.ascontiguousarray(points[:, :dimension]), simplices, layout)
    _check_conformity(submesh, cells, side_labels.ravel())
    warnings = _slit_warnings(submesh)
    anchors = _anchors(submesh, side_labels.ravel(), labels[:, 0])
    return Fragment(
        points=submesh.points,
        vertex_ids=np.arange(len(points)),
        simplices=simplices,
        cell_ids=cells,
        side_labels=side_labels,
        labels=FaceLabels(np.arange(len(labels)), labels[:, 0].copy(), labels[:, 1].copy(), anchors),
        origins=cells,
        zones=zones,
        data={name: values[cells] for name, values in elements.data.items()},
        catalogue=replace(catalogue, warnings=warnings, assumes=elements.assumes),
    )


def _check_conformity(submesh: Submesh, cells: IntArray, side_labels: IntArray) -> None:
    corners = submesh.dimension + 1
    sides = submesh.facet_sides
    _require(submesh.volumes > 0)
    _require(number_rows(submesh.side_vertices(sides[:, 0]))[0] == np.arange(len(sides)))
    inner = sides[sides[:, 1] >= 0]
    outer = sides[sides[:, 1] < 0, 0]
    turns = (submesh.signed_volumes[inner // corners] > 0) ^ (inner % corners % 2 == 1)
    _require(turns[:, 0] != turns[:, 1])
    _require(side_labels[inner[:, 0]] == side_labels[inner[:, 1]])
    _require(side_labels[outer] != UNLABELLED)
    links = inner // corners
    _require(components(links[cells[links[:, 0]] == cells[links[:, 1]]], len(cells)).max() == cells[-1])


def _slit_warnings(submesh: Submesh) -> tuple[str, ...]:
    """The warning about the submesh's slits, if it has any, once it is seen to need no repair."""
    corners = submesh.dimension + 1
    sides = submesh.facet_sides
    faces = Ragged.of_table(submesh.side_vertices(sides[:, 0]))
    simplicial = Polytopes(submesh.points, faces, np.where(sides < 0, OUTSIDE, sides // corners))
    repaired = repair(simplicial, "keep")
    _require(len(repaired.faces) == len(faces))
    return tuple(filter(is_about_slits, repaired.warnings))


def _anchors(submesh: Submesh, side_labels: IntArray, origins: IntArray) -> FloatArray:
    """The centroid of each label's face of origin, once each label is seen to be planar."""
    sides = submesh.facet_sides[:, 0]
    sides = sides[side_labels[sides] != UNLABELLED]
    labels = side_labels[sides]
    normals = submesh.side_normals(sides)
    areas = np.linalg.norm(normals, axis=1)
    # The sides of a label may be turned either way, so the test is on n nᵀ, which has rank 1 on a plane.
    spread = sum_by(labels, normals[:, :, None] * (normals / areas[:, None])[:, None, :], len(origins))
    _require(np.linalg.norm(spread, axis=(1, 2)) >= (1 - _PLANAR) * sum_by(labels, areas, len(origins)))
    origins = np.unique(np.where(origins < 0, -1 - np.arange(len(origins)), origins), return_inverse=True)[1]
    weights = areas / sum_by(origins[labels], areas, len(origins))[origins[labels]]
    centres = vertex_averages(submesh.points, submesh.side_vertices(sides))
    base = np.zeros((len(origins), submesh.dimension))
    base[origins[labels]] = centres
    return (base + sum_by(origins[labels], weights[:, None] * (centres - base[origins[labels]]), len(origins)))[origins]
