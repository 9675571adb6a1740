"""The typ2 format of the FVCA5 benchmark: vertices, then polygons that count them from 1."""

import re
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...kernels.ragged import Ragged
from ...mesh.element_lists import Elements, Shape
from ...mesh.polytopes import Polytopes
from ...mesh.standard_cells import from_elements
from ..parsing.numbers import Stream, as_integers, counted_rows, titled_sections, without_comments
from ..parsing.text import with_line_feeds

_CELLS = re.compile(r"cells?|controlvolumes?")


def read(path: Path, data: bytes) -> Polytopes:
    """The mesh. Cell centres and edges, which may follow, are not needed."""
    sections = titled_sections(without_comments(with_line_feeds(data)))
    cell_title = next(filter(_CELLS.fullmatch, sections), None)
    if "vertices" not in sections or not cell_title:
        raise InputError("a typ2 file needs the sections 'Vertices' and 'cells'")
    stream = Stream(sections["vertices"]())
    points = stream.rest(2 * stream.count("vertices"), "vertices").reshape(-1, 2)
    stream = Stream(sections[cell_title]())
    count = stream.count("cells")
    cells = counted_rows(as_integers(stream.take(stream.left(), "cells"), "cells"), count, "cells")
    return from_elements(Elements(points, np.full(count, Shape.POLYGON), Ragged(cells.values - 1, cells.offsets)))
