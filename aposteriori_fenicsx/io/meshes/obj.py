"""Wavefront OBJ: `v` lines are points, `f` lines are polygons, and `g` lines name groups."""

import re
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...kernels.ragged import Ragged, ranges
from ...kernels.types import IntArray
from ...mesh.element_lists import Elements, Shape
from ...mesh.polytopes import Polytopes
from ...mesh.standard_cells import from_elements
from ..parsing.numbers import as_integers, parse_lines, without_comments
from ..parsing.text import decode_name, shown, with_line_feeds

_GROUP = re.compile(rb"\n[ \t]*+g(?=\s)([^\n]*+)")
_OTHER = re.compile(rb"\n(?![ \t]*+[vfg]\s)[^\n]++")
# Free-form surfaces, other files and the old name for a face would all add to the mesh.
_UNREAD = re.compile(rb"\n[ \t]*+(surf|call|fo|bsp|bzp|cdp|[VF])\s")
_KEYWORD = {b"v": b"0", b"f": b"1"}


def read(path: Path, data: bytes) -> Polytopes:
    """The mesh, which must be plane."""
    text = b"\n" + re.sub(rb"\\[ \t]*+\n", b" ", without_comments(with_line_feeds(data))) + b"\n"
    if unread := _UNREAD.search(text):
        raise InputError(f"its statement {shown(unread[1])} is not read; save the mesh as polygons")
    text = _OTHER.sub(b"\n", text)
    names = [decode_name(line).split() for line in _GROUP.findall(text)]
    # Each keyword becomes a number, so that the whole file is parsed at once and lines keep their numbers.
    text = re.sub(rb"/\S*+", b"", _GROUP.sub(b"\n2", text))
    for keyword, number in _KEYWORD.items():
        text = re.sub(rb"\n[ \t]*+" + keyword, b"\n" + number, text)
    lines = parse_lines(text[1:])
    kinds = lines.values[lines.offsets[:-1]]
    vertices, faces = np.flatnonzero(kinds == 0), np.flatnonzero(kinds == 1)
    width = 2 if np.all(lines.sizes[vertices] == 3) else 3
    short = np.flatnonzero(lines.sizes[vertices] <= width)
    if len(short):
        raise InputError(f"vertex {short[0] + 1} has too few coordinates")
    points = lines.values[lines.offsets[vertices, None] + 1 + np.arange(width)]
    rows = lines.take(faces)
    rows = Ragged(np.delete(rows.values, rows.offsets[:-1]), rows.offsets - np.arange(len(faces) + 1))
    corners = as_integers(rows.values, "faces")
    # A negative number counts back from the last vertex so far.
    corners = np.where(corners < 0, corners + np.searchsorted(vertices, faces)[rows.rows], corners - 1)
    groups = _groups(names, np.append(np.searchsorted(faces, np.flatnonzero(kinds == 2)), len(faces)))
    return from_elements(Elements(points, np.full(len(faces), Shape.POLYGON), Ragged(corners, rows.offsets), groups))


def _groups(names: list[list[str]], starts: IntArray) -> dict[str, IntArray]:
    runs: dict[str, list[int]] = {}
    for run, line in enumerate(names):
        for name in line[:16]:
            runs.setdefault(name, []).append(run)
    sizes = np.diff(starts)
    return {name: ranges(starts[rows], sizes[rows]) for name, rows in runs.items()}
