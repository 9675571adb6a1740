"""OFF: points, then polygons that count them from 0. Colours and normals after a record are passed over."""

import re
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...kernels.ragged import Ragged, offsets_of, ranges
from ...mesh.element_lists import Elements, Shape
from ...mesh.polytopes import Polytopes
from ...mesh.standard_cells import from_elements
from ..parsing.limits import checked_count
from ..parsing.numbers import as_integers, parse_lines, without_comments
from ..parsing.text import with_line_feeds

_KEYWORD = re.compile(rb"\s*+(?:ST)?C?N?OFF(\s++BINARY)?", re.IGNORECASE)


def read(path: Path, data: bytes) -> Polytopes:
    """The mesh, which must be plane."""
    text = without_comments(with_line_feeds(data))
    keyword = _KEYWORD.match(text)
    if keyword and keyword[1]:
        raise InputError("binary OFF is not read; save it as text")
    lines = parse_lines(text, keyword.end() if keyword else 0)
    if len(lines) == 0 or lines.sizes[0] < 2:
        raise InputError("an OFF file starts with its numbers of vertices and faces")
    vertices = checked_count(lines.values[0], "vertices")
    count = checked_count(lines.values[1], "faces")
    if len(lines) != 1 + vertices + count:
        raise InputError(
            f"it is cut off or miscounted: {vertices:,} vertices and {count:,} faces, but {len(lines) - 1:,} lines"
        )
    starts = lines.offsets[1:-1]
    sizes = lines.sizes[1:]
    width = min(int(sizes[:1].max(initial=2)), 3)
    short = np.flatnonzero(sizes[:vertices] < max(width, 2))
    if len(short):
        raise InputError(f"vertex {short[0]} has too few coordinates (vertices count from 0)")
    points = lines.values[starts[:vertices, None] + np.arange(width)]
    corners = as_integers(lines.values[starts[vertices:]], "sizes of the faces")
    short = np.flatnonzero((corners < 1) | (corners >= sizes[vertices:]))
    if len(short):
        raise InputError(f"cell {short[0]} does not list {corners[short[0]]} vertices (cells count from 0)")
    polygons = Ragged(as_integers(lines.values[ranges(starts[vertices:] + 1, corners)], "faces"), offsets_of(corners))
    return from_elements(Elements(points, np.minimum(corners - 1, Shape.POLYGON), polygons))
