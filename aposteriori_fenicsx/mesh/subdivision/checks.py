"""What can be checked of polytopes before any geometry, and the way in which a cell is refused."""

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...kernels.ragged import Ragged, offsets_of
from ...kernels.types import BoolArray, IntArray
from ..loops import differs_from_next
from ..polytopes import LARGEST_COORDINATE, OUTSIDE, Polytopes

# Of a face, or of a polygon with no kernel: the time to cut one grows as their square.
MOST_EDGES = 10_000


def refuse(cells: IntArray, fault: str) -> None:
    """If there are any such cells, raise an error that names the first."""
    if len(cells):
        count = len(np.unique(cells))
        others = f"; {count} cells have this fault" if count > 1 else ""
        raise InputError(f"cell {cells.min()} {fault} (cells count from 0{others})")


def checked(polytopes: Polytopes) -> Polytopes:
    """The same mesh in 64-bit arrays, with valid indices and coordinates.

    Faces keep their numbers, but those that bound nothing are left with no points and no cells: a face collapsed to
    a line or a point, and one with the same cell on both sides, like the cut that joins a hole to a polygon's rim.
    """
    points = np.ascontiguousarray(polytopes.points, dtype=np.float64)
    faces = Ragged(np.asarray(polytopes.faces.values, np.int64), np.asarray(polytopes.faces.offsets, np.int64))
    face_cells = np.ascontiguousarray(polytopes.face_cells, np.int64)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(f"points must have 2 or 3 coordinates, but their array has the shape {points.shape}")
    if len(faces) < 0 or faces.offsets[0] != 0 or faces.offsets[-1] != len(faces.values) or np.any(faces.sizes < 0):
        raise InputError("the faces' offsets must increase from 0 to the length of the list of their points")
    if face_cells.shape != (len(faces), 2):
        raise InputError(f"{len(faces)} faces need two cells each, but that array has the shape {face_cells.shape}")
    count = polytopes.cell_count
    if count == 0:
        raise InputError("the mesh has no cells")
    if face_cells.min() < OUTSIDE or count > face_cells.size:
        face = np.flatnonzero(((face_cells < OUTSIDE) | (face_cells >= face_cells.size)).any(axis=1))[0]
        raise InputError(f"face {face} lies between the cells {face_cells[face].tolist()}, which cannot both exist")

    dimension = points.shape[1]
    owners = np.maximum(face_cells[:, 0], face_cells[:, 1])
    faces = _emptied(faces, owners == OUTSIDE)
    if len(faces.values) and not 0 <= faces.values.min() <= faces.values.max() < len(points):
        unknown = (faces.values < 0) | (faces.values >= len(points))
        refuse(owners[faces.rows[unknown]], f"has a vertex that is not among the {len(points)} points")
    if not (in_range := np.abs(points) <= LARGEST_COORDINATE).all():
        out_of_range = ~in_range.all(axis=1)[faces.values]
        refuse(owners[faces.rows[out_of_range]], "has a coordinate that is not a number, or beyond 1e40")
    refuse(owners[faces.sizes > MOST_EDGES], f"has a face with more than {MOST_EDGES} edges, which is the limit")
    if dimension == 2:
        refuse(owners[(faces.sizes != 2) & (owners != OUTSIDE)], "has an edge that does not have two ends")

    faces = _kept(faces, differs_from_next(faces))
    bounding = (faces.sizes >= dimension) & (face_cells[:, 0] != face_cells[:, 1])
    if not bounding.all():
        faces = _emptied(faces, ~bounding)
        face_cells = np.where(bounding[:, None], face_cells, OUTSIDE)
    refuse(np.flatnonzero(np.bincount(face_cells.ravel() + 1, minlength=count + 1)[1:] == 0), "has no faces")
    _check_attachments(polytopes)
    return replace(polytopes, points=points, faces=faces, face_cells=face_cells)


def _kept(faces: Ragged, keep: BoolArray) -> Ragged:
    """The faces with only the points that `keep` flags, one flag for each of their values."""
    return faces if keep.all() else Ragged(faces.values[keep], offsets_of(keep)[faces.offsets])


def _emptied(faces: Ragged, chosen: BoolArray) -> Ragged:
    """The faces, where the chosen ones have no points left."""
    return _kept(faces, np.repeat(~chosen, faces.sizes)) if chosen.any() else faces


def _check_attachments(polytopes: Polytopes) -> None:
    """Refuse groups and cell arrays that do not fit the numbers of cells and faces."""
    cells = polytopes.cell_count
    kinds = ("cell", polytopes.cell_groups, cells), ("face", polytopes.face_groups, len(polytopes.faces))
    for kind, groups, count in kinds:
        for name, members in groups.items():
            if len(members) and not 0 <= np.min(members) <= np.max(members) < count:
                raise InputError(f"the group {name!r} holds a {kind} that is not among the mesh's {count}")
    for name, values in polytopes.cell_data.items():
        if len(values) != cells:
            raise InputError(f"the cell array {name!r} has {len(values)} rows for {cells} cells")
