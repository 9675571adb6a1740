"""Legacy VTK files up to version 5.1, ASCII and binary: unstructured grids, polygonal data and structured grids."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...kernels.ragged import Ragged
from ...kernels.types import FloatArray, IntArray
from ...mesh.polytopes import Polytopes
from ...mesh.standard_cells import from_elements
from ..parsing.limits import checked_count
from ..parsing.numbers import (
    Stream,
    as_integers,
    as_reals,
    checked_rows,
    counted_groups,
    counted_rows,
    parse_count,
    parse_numbers,
    words_end,
)
from ..parsing.text import decode_name, naming, shown, with_line_feeds
from .vtk_cells import POLYDATA_TYPES, POLYHEDRON, grid_cells, grid_points, image_points, vtk_elements

_HEADER = re.compile(
    rb"\s*+#\s*+vtk[^\r\n]*+[\r\n]++(?:[^\r\n]*+[\r\n]++)??\s*+(ASCII|BINARY)\s++DATASET\s++(\w++)", re.IGNORECASE
)
_WORD = re.compile(rb"\s*+(\S++)")
_BLANK_LINE = re.compile(rb"\n[ \t\r]*+\n|\Z")
_KINDS = {
    **{"float": "f4", "double": "f8", "vtkidtype": "i4", "signed_char": "i1", "bit": "u1"},
    **{name: f"i{size}" for name, size in (("char", 1), ("short", 2), ("int", 4), ("long", 8))},
    **{f"unsigned_{name}": f"u{size}" for name, size in (("char", 1), ("short", 2), ("int", 4), ("long", 8))},
    **{f"vtktype{sign}int{8 * size}": f"{sign or 'i'}{size}" for sign in ("", "u") for size in (1, 2, 4, 8)},
    **{"vtktypefloat32": "f4", "vtktypefloat64": "f8"},
}
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1}
_LISTS = {"VERTICES": "verts", "LINES": "lines", "POLYGONS": "polys", "TRIANGLE_STRIPS": "strips", "CELLS": "cells"}
_FRAME = {"ORIGIN": "origin", "SPACING": "spacing", "ASPECT_RATIO": "spacing", "DIRECTION": "direction"}


@dataclass
class _File:
    """The file, how far it has been read, and what it has given."""

    data: bytes
    position: int
    binary: bool
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    lists: dict[str, Ragged] = field(default_factory=dict)
    cell_data: dict[str, FloatArray] = field(default_factory=dict)
    rows: int = 0
    on_cells: bool = False

    def peek(self) -> bytes:
        word = _WORD.match(self.data, self.position)
        return word[1].upper() if word else b""

    def words(self, count: int) -> list[str]:
        words = []
        for _ in range(count):
            word = _WORD.match(self.data, self.position)
            if not word:
                raise InputError("it is cut off")
            words.append(decode_name(word[1]))
            self.position = word.end()
        return words

    def rest_of_line(self) -> bytes:
        end = self.data.find(b"\n", self.position)
        start = self.position
        self.position = end + 1 if end >= 0 else len(self.data)
        return self.data[start : self.position]

    def text_values(self, count: int) -> FloatArray:
        start = self.position
        self.position = words_end(self.data, self.position, count)
        return Stream(parse_numbers(self.data, start, self.position)).rest(count, "values")

    def values(self, count: int, kind: str, width: int = 1) -> NDArray[Any] | None:
        """The array that follows its header, or None for strings."""
        kind = kind.lower()
        values = None
        if kind in ("string", "utf8_string"):
            self._skip_strings(count)
        elif kind not in _KINDS:
            raise InputError(f"the data type {shown(kind)} is unknown")
        elif self.binary:
            self.rest_of_line()
            stream = Stream(self.data, self.position, ">")
            values = stream.take(-(-count // 8) if kind == "bit" else count, "values", _KINDS[kind])
            values = np.unpackbits(values)[:count] if kind == "bit" else values
            self.position = stream.position
        else:
            values = self.text_values(count)
        if self.peek() == b"METADATA":
            self._skip_metadata(width)
        return values

    def numbers(self, count: int, kind: str, width: int = 1) -> NDArray[Any]:
        values = self.values(count, kind, width)
        if values is None:
            raise InputError("it has strings in place of numbers")
        return values

    def _skip_metadata(self, width: int) -> None:
        """A blank line ends the block, but is also the name of a component that has none."""
        self.words(1)
        if self.peek() == b"COMPONENT_NAMES":
            self.words(1)
            for _ in range(1 + min(width, len(self.data) - self.position)):
                self.rest_of_line()
            self.position -= 1
        self.position = next(_BLANK_LINE.finditer(self.data, self.position)).end()

    def _skip_strings(self, count: int) -> None:
        self.rest_of_line()
        for _ in range(checked_count(count, "strings", len(self.data) - self.position)):
            if not self.binary:
                self.rest_of_line()
            elif self.position < len(self.data):
                # The first two bits say how many bytes give the length.
                size = 8 >> (self.data[self.position] >> 6)
                length = int.from_bytes(self.data[self.position : self.position + size]) % (1 << (8 * size - 2))
                self.position = min(self.position + size + length, len(self.data))


def read(path: Path, data: bytes) -> Polytopes:
    """The mesh with its cell arrays."""
    header = _HEADER.match(data)
    if header and header[1].upper() == b"ASCII":
        header = _HEADER.match(data := with_line_feeds(data))
    if not header:
        raise InputError("a legacy VTK file starts with '# vtk DataFile', a title, ASCII or BINARY, and DATASET")
    file = _File(data, header.end(), header[1].upper() == b"BINARY")
    while file.peek():
        keyword = file.words(1)[0].upper()
        with naming(shown(keyword).strip("'")):
            _section(file, keyword)
    points, types, nodes = _geometry(file, header[2].upper().decode())
    for name, values in file.cell_data.items():
        if len(values) != len(types):
            raise InputError(f"the cell array {shown(name)} has {len(values):,} rows for {len(types):,} cells")
    polyhedra = _polyhedra(nodes, np.flatnonzero(types == POLYHEDRON)) if len(types) == len(nodes) else None
    polytopes = from_elements(vtk_elements(points, types, nodes, file.cell_data, polyhedra))
    return replace(polytopes, has_seams=header[2].upper() == b"STRUCTURED_GRID")


def _section(file: _File, keyword: str) -> None:
    if keyword in file.arrays or _LISTS.get(keyword) in file.lists:
        raise InputError("it is given twice, and a file holds only one mesh")
    if keyword in ("POINTS", "X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
        count, kind = file.words(2)
        width = 3 if keyword == "POINTS" else 1
        file.arrays[keyword] = as_reals(file.numbers(parse_count(count, "points") * width, kind, width))
    elif keyword in _LISTS:
        file.lists[_LISTS[keyword]] = _cell_list(file)
    elif keyword == "CELL_TYPES":
        file.arrays[keyword] = as_integers(file.numbers(parse_count(file.words(1)[0], "cells"), "int"), "cell types")
    elif keyword in ("DIMENSIONS", "EXTENT", *_FRAME):
        file.arrays[keyword] = file.text_values({"EXTENT": 6, "DIRECTION": 9}.get(keyword, 3))
    elif keyword in ("POINT_DATA", "CELL_DATA"):
        file.rows = parse_count(file.words(1)[0], "values")
        file.on_cells = keyword == "CELL_DATA"
    elif keyword == "FIELD":
        for _ in range(parse_count(file.words(2)[1], "arrays")):
            name = file.words(1)[0]
            if name != "NULL_ARRAY":
                across, rows, kind = file.words(3)
                _attribute(
                    file=file,
                    name=name,
                    rows=parse_count(rows, "values"),
                    width=parse_count(across, "components"),
                    kind=kind,
                )
    elif keyword == "SCALARS":
        name, kind = file.words(2)
        components = parse_count(file.words(1)[0], "components") if _has_components(file) else 1
        if file.peek() == b"LOOKUP_TABLE":
            file.words(2)
        _attribute(file, name, file.rows, components, kind)
    elif keyword in _WIDTHS:
        name, kind = file.words(2)
        _attribute(file, name, file.rows, _WIDTHS[keyword], kind)
    elif keyword == "TEXTURE_COORDINATES":
        _, across, kind = file.words(3)
        file.values(file.rows * parse_count(across, "components"), kind)
    elif keyword in ("COLOR_SCALARS", "LOOKUP_TABLE"):
        size = parse_count(file.words(2)[1], "colours")
        file.values(size * (file.rows if keyword == "COLOR_SCALARS" else 4), "unsigned_char")
    else:
        raise InputError("this is no keyword of VTK, or the list before it is longer than its count")


def _has_components(file: _File) -> bool:
    return bool(re.compile(rb"[ \t]++\d").match(file.data, file.position))


def _attribute(file: _File, name: str, rows: int, width: int, kind: str) -> None:
    values = file.values(rows * width, kind, width)
    if file.on_cells and values is not None and width:
        file.cell_data[unquote(name)] = as_reals(values).reshape((rows, width) if width > 1 else rows)


def _cell_list(file: _File) -> Ragged:
    words = file.words(2)
    count = parse_count(words[0], "cells")
    size = parse_count(words[1], "numbers", len(file.data))
    if file.peek() != b"OFFSETS":
        return counted_rows(as_integers(file.numbers(size, "int"), "cells"), count, "cells")
    offsets = as_integers(file.numbers(count, file.words(2)[1]), "offsets")
    nodes = as_integers(file.numbers(size, file.words(2)[1]), "connectivity")
    return checked_rows(nodes, offsets if count else np.zeros(1, np.int64), "cells")


def _geometry(file: _File, dataset: str) -> tuple[FloatArray, IntArray, Ragged]:
    def needed(name: str) -> NDArray[Any]:
        if name not in file.arrays:
            raise InputError(f"it is cut off or incomplete: it has no {name}")
        return file.arrays[name]

    if dataset == "UNSTRUCTURED_GRID":
        nodes = file.lists.get("cells", Ragged.of_table(np.empty((0, 0), np.int64)))
        return needed("POINTS").reshape(-1, 3), needed("CELL_TYPES"), nodes
    if dataset == "POLYDATA":
        lists = {code: file.lists[name] for name, code in POLYDATA_TYPES.items() if name in file.lists}
        if not lists:
            raise InputError("it has no POLYGONS")
        types = np.repeat(list(lists), [len(rows) for rows in lists.values()])
        return needed("POINTS").reshape(-1, 3), types, Ragged.joined(list(lists.values()))
    if dataset not in ("STRUCTURED_POINTS", "RECTILINEAR_GRID", "STRUCTURED_GRID"):
        raise InputError(f"the DATASET {shown(dataset)} is unknown")
    if "EXTENT" in file.arrays:
        first, last = as_integers(needed("EXTENT"), "extent").reshape(3, 2).T
    else:
        first = np.zeros(3, np.int64)
        last = as_integers(needed("DIMENSIONS"), "dimensions") - 1
    sizes = (last - first + 1).tolist()
    types, nodes = grid_cells(sizes)
    if dataset == "STRUCTURED_POINTS":
        frame = {name: file.arrays[keyword] for keyword, name in _FRAME.items() if keyword in file.arrays}
        return image_points(sizes, first.tolist(), frame), types, nodes
    axes = [needed(f"{axis}_COORDINATES") for axis in "XYZ"] if dataset == "RECTILINEAR_GRID" else []
    if [len(axis) for axis in axes] != sizes if axes else len(needed("POINTS")) != 3 * np.prod(sizes):
        raise InputError("its points do not fit its DIMENSIONS")
    return grid_points(axes) if axes else needed("POINTS").reshape(-1, 3), types, nodes


def _polyhedra(nodes: Ragged, cells: IntArray) -> tuple[Ragged, IntArray] | None:
    """The nodes of a polyhedron are the number of its faces, then each face's size and points."""
    if len(cells) == 0:
        return None
    faces, owners = counted_groups(nodes.take(cells).values, len(cells), "polyhedra")
    wrong = 1 + np.bincount(owners, faces.sizes + 1, len(cells)) != nodes.sizes[cells]
    if wrong.any():
        raise InputError(f"the faces of cell {cells[wrong][0]} do not fill its list (cells count from 0)")
    return faces, cells[owners]
