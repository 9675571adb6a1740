"""The repairs in their order, and which contacts between cells are left as slits."""

from dataclasses import replace

import numpy as np

from ...kernels.types import IntArray
from ..polytopes import OUTSIDE, Polytopes
from ..subdivision.checks import checked
from .contacts import check_contacts, split_tiled_faces
from .hanging import close_cells, hanging_nodes, open_cells, with_listed
from .merging import close_points, merge_close_points, merge_equal_points
from .rim import Rim, boundary_faces, rejoined, rim_of, slit_faces
from .slits import (
    faces_listed_twice,
    touching_faces,
    with_doubled_vertex,
    with_own_vertices,
    with_slits,
    with_slits_reported,
    within_one_piece,
)
from .surface import surface_of

SLITS = ("keep", "close")
_JOINED = (
    "Parts of the mesh that touch without sharing their faces are taken as joined, with no wall between them; "
    'slits = "close" confirms that, and slits = "keep" leaves the wall.'
)


def repair(polytopes: Polytopes, slits: str | None = None) -> Polytopes:
    """The same cells in the same order, with repeated vertices merged and hanging nodes listed. Not collective.

    Each repair adds a warning, and may renumber the faces. With nothing to report, the argument itself is returned.
    Apart from a test that cells are closed, a sound mesh is only looked at on its boundary.

    Args:
        slits: What becomes of faces that lie against each other with vertices of their own: "keep" leaves a wall
            between them, and "close" joins them. By default they are kept where the mesh is otherwise connected.
            Elsewhere they are joined, and `assumes` says so.

    Raises:
        InputError: If cells overlap, or lie against each other with faces that do not match.
    """
    valid = checked(polytopes)
    # If no two of several cells share a face, the file says nothing of connections, and there is nothing to guess.
    unconnected = valid.cell_count > 2 and not np.any(np.minimum(*valid.face_cells.T) != OUTSIDE)
    guessing = slits is None and not unconnected
    may_keep = slits == "keep" or (guessing and not valid.has_seams)

    parted = _with_baffles_parted(valid, everywhere=slits == "keep") if may_keep else valid
    joined = _with_equal_faces_joined(parted)
    guessed = joined is not parted
    rim = rim_of(joined)
    targets = close_points(rim) if may_keep else None
    repeats = targets is None or bool(np.any(targets != np.arange(len(targets))))
    if targets is not None and (repeats or slits == "keep"):
        rim = _with_slits_set_aside(rim, targets, everywhere=slits == "keep")
    boundary_count = len(rim.rows)
    if repeats:
        before = rim
        rim = _updated(rim, merge_equal_points(rim.polytopes))
        rim = _updated(rim, merge_close_points(rim))
        guessed |= rim is not before
    rim = _updated(rim, close_cells(rim))
    hanging = hanging_nodes(rim)
    guessed |= not hanging.nested.all()
    repaired = _checked_contacts(_updated(rim, with_listed(rim.polytopes, hanging)))

    if (
        guessing
        and guessed
        and (joined is not parted or len(boundary_faces(repaired)) != boundary_count or len(hanging.nodes))
    ):
        repaired = replace(repaired, assumes=(*repaired.assumes, _JOINED))
    return polytopes if repaired is valid else with_slits_reported(repaired)


def _updated(rim: Rim, polytopes: Polytopes) -> Rim:
    """The rim of the mesh after a repair, which is measured again only if the repair changed something."""
    return rim if polytopes is rim.polytopes else rim_of(polytopes)


def _with_baffles_parted(polytopes: Polytopes, everywhere: bool) -> Polytopes:
    """Give faces that are listed twice their own vertices: all of them, or those within one piece of the mesh."""
    pairs = faces_listed_twice(polytopes)
    if len(pairs) and not everywhere:
        pairs = within_one_piece(polytopes, pairs)
    return with_own_vertices(polytopes, pairs) if len(pairs) else polytopes


def _with_equal_faces_joined(polytopes: Polytopes) -> Polytopes:
    """Make one inner face of each pair of boundary faces with the same vertices."""
    count = len(faces_listed_twice(polytopes))
    if count == 0:
        return polytopes
    warning = f"{count:,} faces are listed twice, once for each of their cells. They were joined, so that flow passes."
    return rejoined(polytopes, polytopes.faces, np.arange(len(polytopes.faces)), warning)


def _with_slits_set_aside(rim: Rim, targets: IntArray, everywhere: bool) -> Rim:
    """Join the small faces that tile a large one, which are no slit. What still touches then may be one."""
    rim = _updated(rim, close_cells(rim))
    hanging = hanging_nodes(rim)
    rim = _updated(rim, with_listed(rim.polytopes, hanging.take(hanging.nested)))
    if len(rim.rows) == 0:
        return rim
    surface = surface_of(rim)
    rim = _updated(rim, split_tiled_faces(surface))
    pairs = touching_faces(surface if rim is surface.rim else surface_of(rim))
    if not everywhere:
        pairs = with_doubled_vertex(rim.polytopes, within_one_piece(rim.polytopes, pairs), targets)
    return replace(rim, polytopes=with_slits(rim.polytopes, pairs))


def _checked_contacts(rim: Rim) -> Polytopes:
    """The mesh with its tiled faces split, once no other faces but those of slits are seen to touch."""
    # An open cell has no inside to test, and `subdivide` names it.
    if len(rim.rows) == 0 or len(open_cells(rim.polytopes)):
        return rim.polytopes
    surface = surface_of(rim)
    repaired = split_tiled_faces(surface)
    if repaired is not rim.polytopes:
        surface = surface_of(rim_of(repaired))
    warnings = check_contacts(surface, np.isin(surface.faces, slit_faces(repaired)))
    return replace(repaired, warnings=repaired.warnings + warnings) if warnings else repaired
