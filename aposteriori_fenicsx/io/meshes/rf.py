"""RF (REGN_FACE): a .node file of points and an .ele file in which each cell lists its faces.

The files of TetGen and Triangle, which have these suffixes too, list corners instead. They are read as well,
with the boundary markers of the .face, .edge or .poly file beside them.
"""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...kernels.ragged import Ragged
from ...kernels.types import FloatArray, IntArray
from ...mesh.curved import by_corners
from ...mesh.element_lists import Elements, Shape, groups_by_number
from ...mesh.polytopes import Polytopes
from ...mesh.standard_cells import faces_of_groups, from_elements, from_polyhedra
from ..parsing.limits import checked_count
from ..parsing.numbers import Stream, as_integers, counted_groups, parse_lines, without_comments
from ..parsing.text import naming, narrowed, read_bytes, with_line_feeds

_SIMPLEX_NODES = {2: (3, 6), 3: (4, 10)}
_MARKER_FILES = {2: (".edge", ".poly"), 3: (".face",)}


def read(path: Path, data: bytes) -> Polytopes:
    """The mesh, given either file of the pair."""
    with naming(node_file := _sibling(path, ".node")):
        header, stream = _opened(data if node_file == path else narrowed(read_bytes(node_file)))
        count = checked_count(header[0], "points")
        dimension = int(header[1]) if len(header) > 1 else 3
        if dimension not in _SIMPLEX_NODES:
            raise InputError(f"the dimension is given as {dimension}")
        width = 1 + dimension + sum(checked_count(extra, "attributes", 1000) for extra in header[2:4])
        table = stream.rest(count * width, "points").reshape(count, width)
        labels = as_integers(table[:, 0], "numbers of the points")
        points = table[:, 1 : 1 + dimension]
        if count == 0 or np.any(np.diff(labels) != 1):
            raise InputError("the points are not numbered one after another")
    with naming(cell_file := _sibling(path, ".ele")):
        header, stream = _opened(data if cell_file == path else narrowed(read_bytes(cell_file)))
        count = checked_count(header[0], "cells")
        if len(header) < 2 or header[1] not in _SIMPLEX_NODES[dimension]:
            faces, cells = counted_groups(stream.integers(stream.left(), "cells"), count, "cells", labels=1)
            return from_polyhedra(points, Ragged(faces.values - labels[0], faces.offsets), cells, count)
        polytopes = _simplices(points, int(labels[0]), header, stream)
    for suffix in _MARKER_FILES[dimension]:
        if os.path.isfile(marker_file := _sibling(path, suffix)):
            with naming(marker_file):
                lines = _lines(narrowed(read_bytes(marker_file)))
                # TetGen lists a face's mid-edge nodes before its marker.
                nodes = 6 if header[1] == 10 else dimension
                return _with_markers(polytopes, _segments(lines) if suffix == ".poly" else lines, int(labels[0]), nodes)
    return polytopes


def _sibling(path: Path, suffix: str) -> Path:
    packed = ".gz" * (path.suffix == ".gz")
    plain = path.with_suffix("") if packed else path
    if plain.suffix.lower() == suffix:
        return path
    lower, upper = (plain.with_suffix(ending + packed) for ending in (suffix, suffix.upper()))
    return upper if os.path.isfile(upper) else lower


def _lines(data: bytes) -> Ragged:
    lines = parse_lines(without_comments(with_line_feeds(data)))
    if len(lines) == 0:
        raise InputError("is empty")
    return lines


def _opened(data: bytes) -> tuple[IntArray, Stream]:
    lines = _lines(data)
    return as_integers(lines.values[: lines.offsets[1]], "first line"), Stream(lines.values[lines.offsets[1] :])


def _simplices(points: FloatArray, first: int, header: IntArray, stream: Stream) -> Polytopes:
    count = int(header[0])
    nodes = int(header[1])
    corners = points.shape[1] + 1
    attributes = checked_count(header[2], "attributes", 1000) if len(header) > 2 else 0
    table = stream.rest(count * (1 + nodes + attributes), "cells").reshape(count, 1 + nodes + attributes)
    listed = as_integers(table[:, 1 : 1 + nodes], "cells") - first
    cells = Ragged.of_table(listed[:, :corners])
    shapes = np.full(count, Shape.POLYGON if corners == 3 else Shape.TETRAHEDRON)
    data = {f"attribute {k + 1}": table[:, 1 + nodes + k] for k in range(attributes)}
    groups = groups_by_number(table[:, -1]) if attributes else {}
    warnings, assumes = by_corners(points, Ragged.of_table(listed), cells.sizes, shapes)
    return from_elements(Elements(points, shapes, cells, groups, data, warnings=warnings, assumes=assumes))


def _segments(lines: Ragged) -> Ragged:
    """The lines of a .poly file from the header of its segments on. With points of its own it is Triangle's input."""
    if lines.values[0] != 0 or len(lines) < 2:
        return Ragged.of_table(np.zeros((1, 2)))
    return lines.take(np.arange(1, len(lines)))


def _with_markers(polytopes: Polytopes, lines: Ragged, first: int, nodes: int) -> Polytopes:
    """The mesh with a face group for each marker but 0, from a header and lines of a number, `nodes` and a marker."""
    count = checked_count(lines.values[0], "faces")
    if lines.sizes[0] < 2 or lines.values[1] == 0:
        return polytopes
    if len(lines) <= count or np.any(lines.sizes[1 : 1 + count] < nodes + 2):
        raise InputError(f"it is cut off or miscounted: it does not have {count:,} faces with a marker each")
    table = as_integers(lines.values[lines.offsets[1 : 1 + count, None] + np.arange(nodes + 2)], "faces")
    corners = Ragged.of_table(table[:, 1 : 1 + polytopes.points.shape[1]] - first)
    marked = {name: rows for name, rows in groups_by_number(table[:, -1]).items() if name != "0"}
    groups, warnings = faces_of_groups(polytopes, corners, marked)
    return replace(polytopes, face_groups=groups, warnings=polytopes.warnings + warnings)
