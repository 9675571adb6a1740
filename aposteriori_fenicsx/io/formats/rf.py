"""RF (REGN_FACE): a .node file of points and an .ele file in which each cell lists its faces.

The files of TetGen and Triangle, which have these suffixes too, list corners instead. They are read as well.
"""

import os
from pathlib import Path

import numpy as np

from ...arrays.ragged import Ragged
from ...arrays.types import FloatArray, IntArray
from ...errors import InputError
from ...mesh.element_lists import CURVED, Elements, Shape, groups_by_number
from ...mesh.polytopes import Polytopes
from ...mesh.standard_cells import from_elements, from_polyhedra
from ..limits import checked_count
from ..numbers import Stream, as_integers, counted_groups, parse_lines, without_comments
from ..text import naming, narrowed, read_bytes, with_line_feeds

_SIMPLEX_NODES = {2: (3, 6), 3: (4, 10)}


def read(path: Path, data: bytes) -> Polytopes:
    """The mesh, given either file of the pair."""
    with naming(node_file := _sibling(path, ".node")):
        header, stream = _opened(data if node_file == path else narrowed(read_bytes(node_file)))
        count, dimension = checked_count(header[0], "points"), int(header[1]) if len(header) > 1 else 3
        if dimension not in _SIMPLEX_NODES:
            raise InputError(f"the dimension is given as {dimension}")
        width = 1 + dimension + sum(checked_count(extra, "attributes", 1000) for extra in header[2:4])
        table = stream.rest(count * width, "points").reshape(count, width)
        labels, points = as_integers(table[:, 0], "numbers of the points"), table[:, 1 : 1 + dimension]
        if count == 0 or np.any(np.diff(labels) != 1):
            raise InputError("the points are not numbered one after another")
    with naming(cell_file := _sibling(path, ".ele")):
        header, stream = _opened(data if cell_file == path else narrowed(read_bytes(cell_file)))
        count = checked_count(header[0], "cells")
        if len(header) > 1 and header[1] in _SIMPLEX_NODES[dimension]:
            return _simplices(points, int(labels[0]), header, stream)
        faces, cells = counted_groups(stream.integers(stream.left(), "cells"), count, "cells", labels=1)
        return from_polyhedra(points, Ragged(faces.values - labels[0], faces.offsets), cells, count)


def _sibling(path: Path, suffix: str) -> Path:
    packed = ".gz" * (path.suffix == ".gz")
    plain = path.with_suffix("") if packed else path
    if plain.suffix.lower() == suffix:
        return path
    lower, upper = (plain.with_suffix(ending + packed) for ending in (suffix, suffix.upper()))
    return upper if os.path.isfile(upper) else lower


def _opened(data: bytes) -> tuple[IntArray, Stream]:
    lines = parse_lines(without_comments(with_line_feeds(data)))
    if len(lines) == 0:
        raise InputError("is empty")
    return as_integers(lines.values[: lines.offsets[1]], "first line"), Stream(lines.values[lines.offsets[1] :])


def _simplices(points: FloatArray, first: int, header: IntArray, stream: Stream) -> Polytopes:
    count, nodes, corners = int(header[0]), int(header[1]), points.shape[1] + 1
    attributes = checked_count(header[2], "attributes", 1000) if len(header) > 2 else 0
    table = stream.rest(count * (1 + nodes + attributes), "cells").reshape(count, 1 + nodes + attributes)
    cells = Ragged.of_table(as_integers(table[:, 1 : 1 + corners], "cells") - first)
    shapes = np.full(count, Shape.POLYGON if corners == 3 else Shape.TETRAHEDRON)
    data = {f"attribute {k + 1}": table[:, 1 + nodes + k] for k in range(attributes)}
    groups = groups_by_number(table[:, -1]) if attributes else {}
    return from_elements(Elements(points, shapes, cells, groups, data, warnings=(CURVED,) * (nodes > corners)))
