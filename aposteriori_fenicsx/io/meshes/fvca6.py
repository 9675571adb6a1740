"""The .msh format of the FVCA6 benchmark, in which cells list faces and faces list vertices, all from 1."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...kernels.ragged import Ragged
from ...kernels.types import FloatArray
from ...mesh.element_lists import groups_by_number
from ...mesh.polytopes import Polytopes
from ...mesh.standard_cells import from_polyhedra
from ..parsing.numbers import Stream, as_integers, counted_rows, titled_sections
from ..parsing.text import with_line_feeds


def read(path: Path, data: bytes) -> Polytopes:
    """The mesh, with its material numbers as cell groups. Cells are built from their faces alone."""
    sections = {title.rstrip("s"): numbers for title, numbers in titled_sections(with_line_feeds(data)).items()}
    if not {"vertice", "volumes->face", "faces->vertice"} <= sections.keys():
        raise InputError("an FVCA6 file needs the sections 'Vertices', 'Volumes->faces' and 'Faces->Vertices'")
    stream = Stream(sections["vertice"]())
    points = stream.rest(3 * stream.count("vertices"), "vertices").reshape(-1, 3)
    cells = _lists(sections["volumes->face"], "cells")
    faces = _lists(sections["faces->vertice"], "faces")
    unknown = (cells.values < 0) | (cells.values >= len(faces))
    if unknown.any():
        raise InputError(f"cell {cells.rows[unknown][0]} has a face that is not in the file (cells count from 0)")
    if np.any(np.bincount(cells.values) > 2):
        raise InputError(f"face {np.argmax(np.bincount(cells.values)) + 1} is in more than two cells")
    polytopes = from_polyhedra(points, faces.take(cells.values), cells.rows, len(cells))

    records = sections["materialnumber"]()[1:] if "materialnumber" in sections else np.empty(0)
    if len(records) < 2 * len(cells) or len(records) % len(cells):
        return polytopes
    materials = as_integers(records.reshape(len(cells), -1)[:, 1], "material numbers")
    return replace(polytopes, cell_groups=groups_by_number(materials))


def _lists(section: Callable[[], FloatArray], what: str) -> Ragged:
    stream = Stream(section())
    count = stream.count(what)
    rows = counted_rows(stream.integers(stream.left(), what), count, what)
    return Ragged(rows.values - 1, rows.offsets)
