"""VTK's XML files: unstructured grids above all, also polygonal data and structured grids, whole or in pieces."""

import math
import os
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ...errors import InputError
from ...kernels.ragged import Ragged, offsets_of
from ...kernels.types import FloatArray, IntArray
from ...mesh.element_lists import Elements, joined
from ...mesh.fragment import Fragment
from ...mesh.polytopes import Polytopes
from ...mesh.standard_cells import from_elements
from ..parsing.limits import GRID_CELLS, checked_count
from ..parsing.numbers import as_integers, as_reals, checked_rows, counted_groups, parse_count, parse_numbers
from ..parsing.text import naming, narrowed, read_bytes, shown
from .stored_submesh import PREFIX, STALE, restore, stored_assumptions
from .vtk_arrays import KINDS, Document
from .vtk_cells import GHOSTS, POLYDATA_TYPES, POLYHEDRON, grid_cells, grid_points, image_points, vtk_elements

_DATASETS = ("UnstructuredGrid", "PolyData", "StructuredGrid", "RectilinearGrid", "ImageData")
# The arrays in which parallel programs put the number of each point in the whole mesh.
_POINT_IDS = ("vtkOriginalPointIds", "GlobalPointIds", "GlobalNodeIds", "GlobalNodeId")


def read(path: Path, data: bytes) -> Polytopes | Fragment:
    """The mesh with its cell arrays, or the submesh that `write_mesh` stored with it."""
    document = Document(data)
    index = next((child for child in document.root if child.tag[1:] in _DATASETS), None)
    pieces = _pieces(document) if index is None else _listed_pieces(path, index)
    if not pieces:
        raise InputError("it has no cells")
    elements = joined(pieces)
    if len(pieces) > 1:
        elements = replace(elements, assumes=tuple(sentence for sentence in elements.assumes if sentence != GHOSTS))
    fields = document.root.iterfind("UnstructuredGrid/FieldData/*")
    stored = {name: document.array(array) for array in fields if (name := array.get("Name", "")).startswith(PREFIX)}
    if not stored:
        return replace(from_elements(elements), has_seams=document.root.find("StructuredGrid") is not None)
    elements = replace(elements, assumes=(*elements.assumes, *stored_assumptions(stored)))
    return restore(stored, elements) or from_elements(replace(elements, warnings=(*elements.warnings, STALE)))


def _listed_pieces(path: Path, index: Element) -> list[Elements]:
    pieces = []
    seen = set()
    for piece in index.iterfind("Piece"):
        if "Source" not in piece.attrib:
            raise InputError("one of its pieces has no Source, so a part of the mesh is missing")
        source = path.parent / piece.attrib["Source"].replace("\\", "/")
        with naming(source):
            if os.path.realpath(source) in seen:
                raise InputError("is listed twice")
            seen.add(os.path.realpath(source))
            pieces += _pieces(Document(narrowed(read_bytes(source))))
        checked_count(sum(len(elements.shapes) for elements in pieces), "cells")
    return pieces


def _pieces(document: Document) -> list[Elements]:
    datasets = [child for child in document.root if child.tag in _DATASETS]
    if not datasets:
        raise InputError(f"the VTK type {shown(document.root.get('type', ''))} is not read; save the mesh as .vtu")
    if len(datasets) > 1:
        raise InputError(f"it has {len(datasets)} data sets; save the mesh as one")
    dataset = datasets[0]
    pieces = []
    implied = 0
    for piece in dataset.iterfind("Piece"):
        if dataset.tag in _DATASETS[2:]:
            pieces.append(_grid(document, dataset, piece))
            implied = checked_count(implied + len(pieces[-1].shapes), "cells of a structured grid", GRID_CELLS)
        elif dataset.tag == "PolyData":
            pieces.append(_polydata(document, piece))
        elif count := parse_count(piece.get("NumberOfCells"), "cells"):
            pieces.append(_unstructured(document, piece, count))
    return [piece for piece in pieces if len(piece.shapes)]


def _named(piece: Element, part: str, name: str) -> Element:
    for array in piece.iterfind(f"{part}/*"):
        if array.get("Name", "").lower() == name:
            return array
    raise InputError(f"its {part} have no array {name!r}")


def _points(document: Document, piece: Element, count: int) -> FloatArray:
    array = piece.find("Points/*")
    if array is None:
        raise InputError("it has no Points")
    width = 2 if array.get("NumberOfComponents") == "2" else 3
    points = as_reals(document.array(array, count * width)).reshape(count, width)
    return points if width == 3 else np.column_stack([points, np.zeros(count)])


def _rows(document: Document, piece: Element, part: str, names: tuple[str, str], count: int | None) -> Ragged:
    """Rows from an array of values and one of the rows' ends."""
    ends = as_integers(document.array(_named(piece, part, names[1]), count), names[1])
    values = as_integers(document.array(_named(piece, part, names[0])), names[0])
    return checked_rows(values, np.concatenate([[0], ends]), names[0])


def _cell_data(document: Document, piece: Element, count: int) -> dict[str, FloatArray]:
    data = {}
    for array in piece.iterfind("CellData/*"):
        if array.get("type") in KINDS and (width := parse_count(array.get("NumberOfComponents") or "1", "components")):
            values = as_reals(document.array(array, count * width))
            data[array.get("Name", "")] = values.reshape(count, width) if width > 1 else values
    return data


def _unstructured(document: Document, piece: Element, count: int) -> Elements:
    points = _points(document, piece, parse_count(piece.get("NumberOfPoints"), "points"))
    types = as_integers(document.array(_named(piece, "Cells", "types"), count), "types")
    nodes = _rows(document=document, piece=piece, part="Cells", names=("connectivity", "offsets"), count=count)
    cells = np.flatnonzero(types == POLYHEDRON)
    polyhedra = _polyhedra(document, piece, cells, count) if len(cells) else None
    elements = vtk_elements(points, types, nodes, _cell_data(document, piece, count), polyhedra)
    return replace(elements, point_ids=_point_ids(document, piece, len(points)))


def _point_ids(document: Document, piece: Element, count: int) -> IntArray | None:
    for array in piece.iterfind("PointData/*"):
        if array.get("Name") in _POINT_IDS and array.get("NumberOfComponents", "1") == "1":
            return as_integers(document.array(array, count), "ids of the points")
    return None


def _polyhedra(document: Document, piece: Element, cells: IntArray, count: int) -> tuple[Ragged, IntArray]:
    if piece.find("Cells/*[@Name='face_connectivity']") is not None:
        faces = _rows(
            document=document, piece=piece, part="Cells", names=("face_connectivity", "face_offsets"), count=None
        )
        lists = _rows(
            document=document,
            piece=piece,
            part="Cells",
            names=("polyhedron_to_faces", "polyhedron_offsets"),
            count=count,
        ).take(cells)
        if np.any((lists.values < 0) | (lists.values >= len(faces))) or np.any(np.bincount(lists.values) > 2):
            raise InputError("'polyhedron_to_faces' has a face that does not exist, or gives one to three cells")
        return faces.take(lists.values), cells[lists.rows]
    stream = as_integers(document.array(_named(piece, "Cells", "faces")), "faces")
    ends = as_integers(document.array(_named(piece, "Cells", "faceoffsets"), count), "faceoffsets")
    faces, owners = counted_groups(stream, len(cells), "polyhedra")
    wrong = offsets_of(1 + np.bincount(owners, faces.sizes + 1, len(cells)).astype(np.int64))[1:] != ends[cells]
    if wrong.any():
        raise InputError(f"the faces of cell {cells[wrong][0]} do not end at its 'faceoffsets' (cells count from 0)")
    return faces, cells[owners]


def _polydata(document: Document, piece: Element) -> Elements:
    lists = {0: Ragged.of_table(np.empty((0, 0), np.int64))}
    for name, code in POLYDATA_TYPES.items():
        if count := parse_count(piece.get(f"NumberOf{name.title()}", "0"), name):
            lists[code] = _rows(
                document=document, piece=piece, part=name.title(), names=("connectivity", "offsets"), count=count
            )
    types = np.repeat(list(lists), [len(rows) for rows in lists.values()])
    points = _points(document, piece, parse_count(piece.get("NumberOfPoints"), "points"))
    return vtk_elements(points, types, Ragged.joined(list(lists.values())), _cell_data(document, piece, len(types)))


def _grid(document: Document, dataset: Element, piece: Element) -> Elements:
    extent = as_integers(parse_numbers(piece.get("Extent", "").encode()), "extent").tolist()
    if len(extent) != 6:
        raise InputError("the Extent of a piece is not six numbers")
    sizes = [last - first + 1 for first, last in zip(extent[::2], extent[1::2], strict=True)]
    types, nodes = grid_cells(sizes)
    if dataset.tag == "ImageData":
        names = [name for name in ("Origin", "Spacing", "Direction") if name in dataset.attrib]
        points = image_points(sizes, extent[::2], {n.lower(): parse_numbers(dataset.attrib[n].encode()) for n in names})
    elif dataset.tag == "StructuredGrid":
        points = _points(document, piece, math.prod(sizes))
    elif len(axes := piece.findall("Coordinates/*")) == 3:
        points = grid_points([as_reals(document.array(axis, size)) for axis, size in zip(axes, sizes, strict=True)])
    else:
        raise InputError("it does not have three arrays of Coordinates")
    elements = vtk_elements(points, types, nodes, _cell_data(document, piece, len(types)))
    indices = grid_points(
        [np.arange(size, dtype=float) + first for first, size in zip(extent[::2], sizes, strict=True)]
    )
    return replace(elements, point_ids=indices.astype(np.int64) @ GRID_CELLS ** np.arange(3))
