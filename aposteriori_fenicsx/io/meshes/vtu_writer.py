"""Write the true polygons or polyhedra as one VTU file, without gathering them on one rank."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ...errors import InputError
from ...kernels.numbering import distinct_in_rows
from ...kernels.ragged import Ragged
from ...kernels.types import IntArray
from ...mesh.fragment import used_points
from ...mesh.mesh import Mesh
from ...mesh.outline import face_loops, polygon_loops
from ...mesh.stack import cell_layers, refuse_stack
from ...parallel.exchange import anywhere, rank_offsets
from ...parallel.failure import failing_together
from ...parallel.global_order import GlobalOrder
from ..atomic import write_together
from ..parsing.text import FilePath
from .stored_submesh import stored_arrays
from .vtk_cells import POLYGON, POLYHEDRON, TETRAHEDRON, TRIANGLE
from .vtu_markup import data_array, markup

type _Arrays = Mapping[str, NDArray[Any]]


def write_vtu(path: FilePath, mesh: Mesh, cell_data: _Arrays) -> None:
    """Write the cells in the order of their ids; the file is the same on any number of ranks. Collective.

    Args:
        cell_data: Name → array with a row for each owned (or local) cell. Plane vectors and tensors get a zero z.
    """
    if mesh.stack is not None:
        cell_data = {"layer": cell_layers(mesh), **cell_data}
    with failing_together(mesh.comm):
        arrays = {name: _in_space(name, np.asarray(values), mesh) for name, values in cell_data.items()}
    _write(path, mesh, arrays, with_submesh=False)


def write_mesh(path: FilePath, mesh: Mesh) -> None:
    """Write a VTU file from which `read_mesh` gets the same cells, submesh and groups. Collective.

    A cell array that varies within an agglomerate is written as its mean there.
    """
    if Path(path).suffix.lower() != ".vtu":
        raise InputError(f"{path}: meshes are written as VTU, so the name must end in .vtu")
    refuse_stack(mesh, "write_mesh")
    arrays = {}
    for name, values in mesh.fragment.data.items():
        with np.errstate(invalid="ignore", over="ignore"):
            arrays[name] = mesh.cell_means(_flat(values.astype(np.float64, copy=False)))[: mesh.owned_count]
    _write(path, mesh, arrays, with_submesh=True)


def _flat(values: NDArray[Any]) -> NDArray[Any]:
    return values.reshape(len(values), math.prod(values.shape[1:])) if values.ndim > 2 else values


def _in_space(name: str, values: NDArray[Any], mesh: Mesh) -> NDArray[Any]:
    if values.ndim == 0 or len(values) not in (mesh.owned_count, mesh.local_count) or values.dtype.kind not in "biuf":
        raise InputError(f"the array {name!r} must have a row of numbers for each of the {mesh.owned_count} cells")
    if values.shape[1:] in ((2,), (2, 2)):
        values = np.pad(values, [(0, 0)] + [(0, 1)] * (values.ndim - 1))
    return _flat(values[: mesh.owned_count])


def _write(path: FilePath, mesh: Mesh, cell_data: _Arrays, with_submesh: bool) -> None:
    comm = mesh.comm
    submesh = mesh.submesh
    types, corners, faces = _outlines(mesh)
    used = used_points(
        submesh.simplices[: submesh.owned_count] if with_submesh else corners.values, len(submesh.points)
    )
    vertices = GlobalOrder(comm, mesh.fragment.vertex_ids[used])
    cells = GlobalOrder(comm, mesh.cell_ids[: mesh.owned_count])
    numbers = np.full(len(used), -1)
    numbers[used] = vertices.places
    points = np.pad(vertices.rows(submesh.points[used]), [(0, 0), (0, 3 - mesh.dimension)])

    corners = cells.ragged(Ragged(numbers[corners.values], corners.offsets))
    topology = {"connectivity": corners.values, "offsets": _ends(comm, corners), "types": cells.rows(types)}
    if faces is not None:
        streams = cells.ragged(_face_streams(Ragged(numbers[faces.values], faces.offsets), mesh))
        topology |= {"faces": streams.values, "faceoffsets": _ends(comm, streams)}
    columns = {}
    for name, values in cell_data.items():
        real = anywhere(comm, values.dtype.kind == "f" and len(values) > 0)
        columns[name] = cells.rows(values.astype(np.float64 if real else np.int64, copy=False))

    def part(tag: str, arrays: _Arrays) -> list[bytes]:
        inner = [piece for name, rows in arrays.items() for piece in data_array(comm, name, rows)]
        return [*markup(comm, f"<{tag}>"), *inner, *markup(comm, f"</{tag}>")]

    pieces = [
        *markup(comm, '<?xml version="1.0" encoding="UTF-8"?>'),
        *markup(comm, '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">'),
        *markup(comm, "<UnstructuredGrid>"),
        *(part("FieldData", stored_arrays(mesh, cells, numbers)) if with_submesh else []),
        *markup(comm, f'<Piece NumberOfPoints="{comm.allreduce(len(points))}" NumberOfCells="{mesh.cell_count}">'),
        *part("Points", {"Points": points}),
        *part("Cells", topology),
        *part("CellData", columns),
        *markup(comm, "</Piece>\n</UnstructuredGrid>\n</VTKFile>"),
    ]
    write_together(comm, path, pieces)


def _outlines(mesh: Mesh) -> tuple[NDArray[np.uint8], Ragged, Ragged | None]:
    """Each owned cell's VTK type and vertices, and the faces of polyhedra by slot."""
    count = mesh.owned_count
    submesh = mesh.submesh
    if mesh.dimension == 2:
        loops = polygon_loops(mesh)
        return np.where(loops.sizes == 3, TRIANGLE, POLYGON).astype(np.uint8), loops, None
    # Tetrahedra keep their type only where there is nothing else, because meshio cannot mix them with polyhedra.
    if mesh.simplex_count == mesh.cell_count:
        simplices = submesh.simplices[:count]
        simplices = np.where(submesh.signed_volumes[:count, None] < 0, simplices[:, [1, 0, 2, 3]], simplices)
        return np.full(count, TETRAHEDRON, np.uint8), Ragged.of_table(simplices), None
    faces = face_loops(mesh)
    starts = faces.offsets[mesh.faces.of_cells.offsets[: count + 1]]
    corners = distinct_in_rows(Ragged(faces.values, starts), len(submesh.points), np.empty(len(faces.values), np.int32))
    return np.full(count, POLYHEDRON, np.uint8), corners, faces


def _face_streams(faces: Ragged, mesh: Mesh) -> Ragged:
    """For each owned cell: its number of faces, then each face's size and points."""
    slots = mesh.faces.of_cells.offsets[: mesh.owned_count + 1]
    counted = np.insert(faces.values, faces.offsets[:-1], faces.sizes)
    starts = faces.offsets[slots] + slots
    return Ragged(np.insert(counted, starts[:-1], np.diff(slots)), starts + np.arange(len(starts)))


def _ends(comm: MPI.Comm, lists: Ragged) -> IntArray:
    return lists.offsets[1:] + rank_offsets(comm, len(lists.values))[comm.rank]
