"""Formats of standard cells that meshio reads.

On a damaged file meshio may loop for ever, exit or ask for any amount of memory, so it runs in a process of its own.
"""

import json
import os
import re
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import tostring

import numpy as np

from ...errors import InputError
from ...kernels.ragged import Ragged, offsets_of
from ...kernels.types import FloatArray, IntArray
from ...mesh.curved import by_corners, first_of_rows
from ...mesh.element_lists import Elements, Shape, groups_by_number, without_duplicates
from ...mesh.polytopes import Polytopes
from ...mesh.standard_cells import from_elements
from ..parsing.child_process import run_parser
from ..parsing.limits import checked_count
from ..parsing.numbers import as_integers
from ..parsing.text import decode_name, shown, with_line_feeds
from .meshio_guards import TEXT_GUARDS, XML_GUARDS, refuse_skipped
from .safe_xml import parse_xml

# Each shape and its number of corners (0: all its nodes).
_SHAPES = {
    "vertex": (Shape.POINT, 1),
    "line": (Shape.LINE, 2),
    "triangle": (Shape.POLYGON, 3),
    "quad": (Shape.POLYGON, 4),
    "polygon": (Shape.POLYGON, 0),
    "tetra": (Shape.TETRAHEDRON, 4),
    "pyramid": (Shape.PYRAMID, 5),
    "wedge": (Shape.PRISM, 6),
    "hexahedron": (Shape.HEXAHEDRON, 8),
}
_GROUP_ARRAYS = re.compile(
    r"gmsh:physical|(medit|nastran):ref|netgen:index|su2:tag|avsucd:material|cell_tags|name_to_read"
)
_REGROUPED = "The cells are numbered type by type, not in the order of the file."


def reader(name: str) -> Callable[[Path, bytes], Polytopes]:
    """The reader for the format of this module of meshio."""

    def read(path: Path, data: bytes) -> Polytopes:
        return from_elements(read_elements(name, path, data))

    return read


def read_elements(name: str, path: Path, data: bytes) -> Elements:
    """All the elements of a file in this format, unless it has something that meshio would pass over."""
    size = len(data)
    if name in XML_GUARDS:
        root = parse_xml(data)
        XML_GUARDS[name](root)
        heavy = {(item.text or "").strip().split(":")[0] for item in root.iterfind(".//DataItem[@Format]")}
        size += sum(map(os.path.getsize, filter(os.path.isfile, (path.parent / file for file in heavy))))
        data = tostring(root)
    else:
        if b"\0" not in data:
            data = decode_name(with_line_feeds(data)).encode()
        if name in TEXT_GUARDS:
            data = TEXT_GUARDS[name](data)
    elements = _elements(_converted(name, path, data, size), name)
    return without_duplicates(elements) if name == "xdmf" else elements


def _converted(name: str, path: Path, data: bytes, size: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh" + Path(path.name.lower().removesuffix(".gz")).suffix)
        output = Path(folder, "out.npz")
        copy.write_bytes(data)
        script = Path(__file__).with_name("meshio_process.py")
        arguments = (name, copy, path.resolve(), output)
        try:
            printed = run_parser(script, arguments, library="meshio", size=size, folder=path.parent)
        except InputError as error:
            raise InputError(str(error).replace(str(copy), path.name)) from None
        refuse_skipped(printed)
        with np.load(output) as arrays:
            return dict(arrays)


def _elements(arrays: Mapping[str, Any], name: str) -> Elements:
    index = json.loads(arrays["index"].item())
    points = arrays["points"]
    blocks = [block for block in index["blocks"] if arrays[block["nodes"]].size]
    if not blocks or points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError("it has no cells of two or three dimensions")
    shapes = []
    listed = []
    corner_counts = []
    for block in blocks:
        kind = block["type"].rstrip("0123456789")
        nodes = as_integers(arrays[block["nodes"]], "cells")
        if kind not in _SHAPES or nodes.ndim != 2 or nodes.shape[1] < _SHAPES[kind][1]:
            raise InputError(f"its cells of type {shown(block['type'])} are not read, or have too few nodes")
        shape, count = _SHAPES[kind]
        shapes.append(np.full(len(nodes), shape))
        listed.append(Ragged.of_table(nodes))
        corner_counts.append(np.full(len(nodes), count or nodes.shape[1]))
    starts = offsets_of([len(part) for part in shapes])
    checked_count(starts[-1], "cells")
    dimensions = [min(part[0], 3) for part in shapes]
    all_nodes = Ragged.joined(listed)
    all_shapes = np.concatenate(shapes)
    counts = np.concatenate(corner_counts)
    warnings, assumes = by_corners(points, all_nodes, counts, all_shapes)
    if name == "su2" and dimensions.count(max(dimensions)) > 1:
        warnings += (_REGROUPED,)

    data: dict[str, FloatArray] = {}
    groups: dict[str, list[IntArray]] = {}
    for block, start, end, dimension in zip(blocks, starts[:-1], starts[1:], dimensions, strict=True):
        for array, key in block["data"].items():
            if arrays[key].shape[:1] != (end - start,):
                raise InputError(f"the cell array {shown(array)} does not have a row for each cell")
            values = arrays[key].reshape(end - start, -1)
            values = values[:, 0] if values.shape[1] == 1 else values
            column = data.setdefault(array, np.full((starts[-1], *values.shape[1:]), np.nan))
            if column.shape[1:] == values.shape[1:]:
                column[start:end] = values
            if block["grid"] or _GROUP_ARRAYS.fullmatch(array):
                rivals = {other["grid"] for other, d in zip(blocks, dimensions, strict=True) if d == dimension} - {0}
                prefix = f"{array}:" * (len(rivals) > 1)
                for number, rows in groups_by_number(values).items():
                    for group in index["names"].get(number) or [prefix + number]:
                        groups.setdefault(group, []).append(start + rows)
    members = {group: np.concatenate(parts) for group, parts in groups.items()}
    return Elements(
        points=points,
        shapes=all_shapes,
        corners=first_of_rows(all_nodes, counts),
        groups=members,
        data=data,
        warnings=warnings,
        assumes=assumes,
    )
