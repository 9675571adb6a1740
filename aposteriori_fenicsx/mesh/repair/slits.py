"""Slits: boundary faces that lie against each other on purpose, as at a sheet pile, a baffle or a crack.

While a mesh is repaired, the faces of its slits are the face group `SLIT`, so that they follow any renumbering.
"""

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...kernels.graphs import components
from ...kernels.numbering import number_rows, number_sets, pair_up
from ...kernels.ragged import Ragged
from ...kernels.types import IntArray
from ..polytopes import OUTSIDE, Polytopes
from .rim import SLIT, boundary_faces, distinct, pieces_of, place, slit_faces
from .surface import Surface

_KEPT = 'They are kept as a slit, which is boundary on both sides; slits = "close" lets flow pass.'


def faces_listed_twice(polytopes: Polytopes) -> IntArray:
    """The pairs of boundary faces that have the same vertices, as OpenFOAM's baffles do. Shape (pairs, 2)."""
    rows = boundary_faces(polytopes)
    pairs = pair_up(*number_sets(polytopes.faces.take(rows)))
    return rows[pairs[pairs[:, 1] >= 0]]


def with_own_vertices(polytopes: Polytopes, pairs: IntArray) -> Polytopes:
    """Give the two sides of these pairs of faces their own vertices, except on a slit's rim. Faces keep their numbers.

    The cells around a vertex share a copy of it if inner faces at that vertex connect them.
    """
    faces = polytopes.faces
    slots = np.flatnonzero(np.isin(faces.values, faces.take(pairs.ravel()).values))
    vertices = faces.values[slots]
    cells = polytopes.face_cells[faces.rows[slots]]
    cells = np.where(cells == OUTSIDE, cells[:, ::-1], cells)
    corners, first = number_rows(np.column_stack([cells.ravel(), np.repeat(vertices, 2)]))
    links = corners.reshape(-1, 2)
    copies = components(links, len(first))[links[:, 0]]
    originals = vertices[np.unique(copies, return_index=True)[1]]
    values = faces.values.copy()
    values[slots] = len(polytopes.points) + copies
    points = np.concatenate([polytopes.points, polytopes.points[originals]])
    parted = replace(polytopes, points=points, faces=Ragged(values, faces.offsets))
    stuck = pairs[np.isin(pairs[:, 0], faces_listed_twice(parted)), 0]
    if len(stuck):
        raise InputError(
            f"cell {polytopes.face_cells[stuck[0]].max()} has a face on a slit whose vertices are all on the slit's "
            "rim, so that its two sides cannot be told apart; refine the mesh there (cells count from 0)"
        )
    return parted


def touching_faces(surface: Surface) -> IntArray:
    """The pairs of boundary faces that lie against each other. Shape (pairs, 2)."""
    near, far, gaps = surface.facing
    pairs = np.stack([near, far], axis=1)
    return surface.faces[pairs[gaps <= surface.rim.tolerances[surface.cells[pairs]].min(axis=1)]]


def within_one_piece(polytopes: Polytopes, pairs: IntArray) -> IntArray:
    """Those pairs of boundary faces whose cells are connected through the rest of the mesh."""
    pieces = pieces_of(polytopes)[polytopes.face_cells[pairs].max(axis=2)]
    return pairs[pieces[:, 0] == pieces[:, 1]]


def with_doubled_vertex(polytopes: Polytopes, pairs: IntArray, targets: IntArray) -> IntArray:
    """Those pairs of faces whose whole surface of contact has two vertices at one place.

    That tells a slit from cells that merely do not list each other's vertices. Vertices at one place have one target.
    """
    loops = polytopes.faces.take(pairs.ravel())
    anchors = loops.values[loops.offsets[:-1]].reshape(-1, 2)
    contacts = components(np.column_stack([loops.values, anchors[loops.rows // 2, 0]]), len(polytopes.points))
    vertices = distinct(loops.values)
    numbers, first = number_rows(np.column_stack([contacts[vertices], targets[vertices]]))
    doubled = vertices[first[np.bincount(numbers) > 1]]
    return pairs[np.isin(contacts[anchors[:, 0]], contacts[doubled])]


def with_slits(polytopes: Polytopes, pairs: IntArray) -> Polytopes:
    """The mesh with these faces set aside as slits."""
    if len(pairs) == 0:
        return polytopes
    return replace(polytopes, face_groups=polytopes.face_groups | {SLIT: distinct(pairs.ravel())})


def is_about_slits(warning: str) -> bool:
    """Whether this is the warning that a mesh has slits."""
    return warning.endswith(_KEPT)


def with_slits_reported(polytopes: Polytopes) -> Polytopes:
    """The mesh with a warning in place of the group of its slits."""
    if SLIT not in polytopes.face_groups:
        return polytopes
    rows = np.intersect1d(slit_faces(polytopes), boundary_faces(polytopes))
    warnings = polytopes.warnings
    if len(rows):
        centre = polytopes.points[polytopes.faces.take(rows[:1]).values].mean(axis=0)
        warnings += (
            f"{len(rows):,} faces, the first at {place(centre)}, lie against each other with vertices of their own. "
            + _KEPT,
        )
    groups = {name: faces for name, faces in polytopes.face_groups.items() if name != SLIT}
    return replace(polytopes, face_groups=groups, warnings=warnings)
