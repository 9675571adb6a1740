"""Groups from elsewhere than the mesh's own lists: a second file of tagged faces, and cell arrays of whole numbers."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from ...errors import InputError, one_of
from ...kernels.numbering import number_rows
from ...kernels.ragged import Ragged
from ...kernels.types import FloatArray, IntArray
from ...mesh.element_lists import MOST_GROUPS, Shape, groups_by_number
from ...mesh.fragment import Fragment
from ...mesh.polytopes import Polytopes
from ...mesh.standard_cells import checked_points, faces_of_groups
from ..parsing.text import FilePath, naming, narrowed, read_bytes, shown
from .through_meshio import read_elements


def with_face_tags(polytopes: Polytopes, mesh_file: Path, facets: FilePath | None) -> Polytopes:
    """The mesh with the face groups of an XDMF file: `facets`, or else X_boundaries.xdmf beside X_domains.xdmf."""
    if facets is not None:
        with naming(Path(facets)):
            return _tagged(polytopes, Path(facets))
    if mesh_file.name.endswith("domains.xdmf"):
        beside = mesh_file.with_name(mesh_file.name.removesuffix("domains.xdmf") + "boundaries.xdmf")
        # Nobody asked for this file, so the mesh is read without it if it belongs to another.
        with suppress(InputError):
            return _tagged(polytopes, beside) if os.path.isfile(beside) else polytopes
    return polytopes


def _tagged(polytopes: Polytopes, path: Path) -> Polytopes:
    tags = read_elements("xdmf", path, narrowed(read_bytes(path)))
    faces = np.flatnonzero(tags.shapes == (Shape.LINE if polytopes.points.shape[1] == 2 else Shape.POLYGON))
    arrays = {name: groups for name, values in tags.data.items() if (groups := groups_by_number(values[faces]))}
    if not arrays:
        raise InputError("it has no faces with an array of whole numbers")
    sides = {
        f"{name}:{number}" if len(arrays) > 1 else number: rows
        for name, groups in arrays.items()
        for number, rows in groups.items()
    }
    corners = tags.corners.take(faces)
    vertices = _vertices_at(polytopes.points, checked_points(tags.points, corners, "face"), corners.values)
    groups, strays = faces_of_groups(polytopes, Ragged(vertices, corners.offsets), sides)
    if strays:
        raise InputError("some of its faces are not faces of the mesh")
    return replace(polytopes, face_groups=polytopes.face_groups | groups)


def _vertices_at(mesh_points: FloatArray, points: FloatArray, wanted: IntArray) -> IntArray:
    """The mesh's vertex at each wanted point. A plane mesh has lost one of the points' three coordinates."""
    for axes in combinations(range(points.shape[1]), mesh_points.shape[1]):
        if np.array_equal(points[:, axes], mesh_points):
            return wanted
        numbers, first = number_rows((np.concatenate([mesh_points, points[wanted][:, axes]]) + 0.0).view(np.int64))
        vertices = first[numbers[len(mesh_points) :]]
        if vertices.max() < len(mesh_points):
            return vertices
    raise InputError("its points are not those of the mesh")


def with_groups_from_arrays(fragment: Fragment, names: Sequence[str]) -> Fragment:
    """A whole mesh with a cell group for each value of these cell arrays, in place of any group of the same name."""
    for name in names:
        if not fragment.data:
            raise InputError(f"it has no cell arrays, so none called {shown(name)} to make groups of")
        values = fragment.data[one_of(name, fragment.data, "cell array")]
        groups = groups_by_number(values)
        if not groups:
            raise InputError(f"the cell array {shown(name)} must hold whole numbers, at most {MOST_GROUPS:,} different")
        labels = np.where(np.abs(values) < 2**31, values, 2**31).astype(np.int64)
        zones, first = number_rows(np.column_stack([fragment.zones, labels]))
        former = fragment.zones[first]
        cell_groups = {
            group: np.flatnonzero(np.isin(former, old)) for group, old in fragment.catalogue.cell_groups.items()
        }
        for number, rows in groups.items():
            cell_groups[f"{name}:{number}" if len(names) > 1 else number] = np.unique(zones[rows])
        fragment = replace(fragment, zones=zones, catalogue=replace(fragment.catalogue, cell_groups=cell_groups))
    return fragment
