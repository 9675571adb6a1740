"""Boundary faces that lie against each other, cross, or are inside another part of the mesh."""

import numpy as np

from ...errors import InputError
from ...kernels.numbering import number_rows
from ...kernels.ragged import Ragged, sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ..boxes import boxes_around, meeting_boxes
from ..polytopes import Polytopes
from .hanging import edges_of
from .rim import distinct, pieces_of, place, rejoined
from .surface import FACING, Surface

# Rays leave nearly along an axis, so that their boxes are thin, but in no plane of an ordinary mesh.
_RAY = np.array([1.001, 1.4142135e-4, 1.7320508e-4])
_ADVICE = "make the mesh conforming (in Gmsh: Coherence or BooleanFragments; cells count from 0)"


def split_tiled_faces(surface: Surface) -> Polytopes:
    """Replace each boundary face by the smaller ones of other cells that lie on it and have its outline."""
    polytopes = surface.rim.polytopes
    faces = polytopes.faces
    near, far, _ = surface.facing
    if polytopes.points.shape[1] == 2 or len(near) == 0:
        return polytopes
    areas = sum_by(surface.faces, surface.areas, len(faces))
    pairs = np.stack([surface.faces[near], surface.faces[far]], axis=1)
    pairs = pairs[areas[pairs[:, 0]] < areas[pairs[:, 1]]]
    small, large = pairs[number_rows(pairs)[1]].T
    covered = distinct(large)
    edges, owners = edges_of(faces.take(np.concatenate([small, covered])), np.concatenate([large, covered]))
    numbers, first = number_rows(np.column_stack([owners, edges]))
    tiles = ~np.isin(large, owners[first[np.bincount(numbers) % 2 == 1]])
    if not tiles.any():
        return polytopes
    small = small[tiles]
    large = large[tiles]
    others = np.delete(np.arange(len(faces)), large)
    warning = (
        f"{len(distinct(large)):,} faces, the first in cell {polytopes.face_cells[large].max(axis=1).min()}, were "
        "covered by smaller faces of other cells. They were split to match (cells count from 0)."
    )
    return rejoined(polytopes, faces.take(np.concatenate([others, small])), np.concatenate([others, large]), warning)


def check_contacts(surface: Surface, on_slit: BoolArray) -> tuple[str, ...]:
    """Refuse cells that overlap or touch without a common face. Returns a warning where they nearly touch.

    Args:
        on_slit: Whether each facet is part of a slit, where cells may touch.
    """
    rim = surface.rim
    near, far, gaps = surface.facing
    kept = ~(on_slit[near] & on_slit[far])
    near = near[kept]
    far = far[kept]
    gaps = gaps[kept]
    pairs = np.stack([surface.cells[near], surface.cells[far]], axis=1)
    touching = gaps <= rim.tolerances[pairs].min(axis=1)
    _refuse(pairs[touching], "lie against each other with faces that do not match", surface.probes[near[touching]])
    _check_crossings(surface, on_slit)
    _check_nesting(surface, np.flatnonzero(~on_slit))
    narrow = np.flatnonzero(gaps <= rim.thickness[pairs].min(axis=1) * FACING)
    if len(narrow) == 0:
        return ()
    first = narrow[0]
    return (
        f"{len(distinct(surface.faces[near[narrow]])):,} boundary faces nearly touch others: those of cells "
        f"{pairs[first, 0]} and {pairs[first, 1]} are {gaps[first]:.2g} apart at {place(surface.probes[near[first]])}."
        f" They are taken as boundary. If flow should pass there, {_ADVICE}.",
    )


def _refuse(pairs: IntArray, fault: str, places: FloatArray) -> None:
    """If there are any such pairs of cells, raise an error that names the first and its place."""
    if len(pairs):
        first, second = sorted(pairs[0])
        raise InputError(f"cell {first} and cell {second} {fault} near {place(places[0])}; {_ADVICE}")


def _check_crossings(surface: Surface, on_slit: BoolArray) -> None:
    """Refuse a mesh in which an edge on the boundary passes through a boundary facet of another cell."""
    edges, cells = edges_of(Ragged.of_table(surface.vertices[~on_slit]), surface.cells[~on_slit])
    if len(edges) == 0:
        return
    once = number_rows(np.column_stack([edges, cells]))[1]
    segments = surface.points[edges[once]]
    cells = cells[once]
    tolerances = surface.rim.tolerances
    for rows, facets in meeting_boxes(boxes_around(segments), surface.boxes(tolerances[surface.cells])):
        other = (cells[rows] != surface.cells[facets]) & ~on_slit[facets]
        rows = rows[other]
        facets = facets[other]
        margins = np.minimum(tolerances[cells[rows]], tolerances[surface.cells[facets]])
        hit = surface.pierced(segments, rows, facets, margins)
        pairs = np.stack([cells[rows[hit]], surface.cells[facets[hit]]], axis=1)
        _refuse(pairs, "overlap, or meet with faces that do not match,", surface.probes[facets[hit]])


def _check_nesting(surface: Surface, inside: IntArray) -> None:
    """Refuse a mesh in which one connected piece lies inside another.

    A ray from one of the facets `inside` crosses a piece that encloses it an odd number of times. A second ray rules
    out grazing.
    """
    pieces = pieces_of(surface.rim.polytopes)
    if pieces.max() == 0:
        return
    for axis in range(2):
        inside, around = _enclosed(surface, pieces[surface.cells], inside, axis)
    if len(inside):
        raise InputError(
            f"cell {surface.cells[inside[0]]} overlaps the part of the mesh that has cell {surface.cells[around[0]]}, "
            f"near {place(surface.probes[inside[0]])}; {_ADVICE}"
        )


def _enclosed(surface: Surface, pieces: IntArray, facets: IntArray, axis: int) -> tuple[IntArray, IntArray]:
    """Those of the facets whose ray meets another piece oddly often, and a facet of that piece for each."""
    boxes = surface.boxes(0.0)
    starts = surface.probes[facets]
    extents = np.ptp(boxes, axis=(0, 1))
    rays = np.stack([starts, starts + extents * np.roll(_RAY[: len(extents)], axis)], axis=1)
    batches = []
    for rows, others in meeting_boxes(boxes_around(rays), boxes):
        foreign = pieces[facets[rows]] != pieces[others]
        rows = rows[foreign]
        others = others[foreign]
        hit = surface.pierced(rays, rows, others, np.zeros(len(rows)))
        rows = rows[hit]
        others = others[hit]
        numbers, first = number_rows(np.stack([rows, pieces[others]], axis=1))
        odd = first[np.bincount(numbers) % 2 == 1]
        batches.append(np.stack([facets[rows[odd]], others[odd]]))
    enclosed, around = np.concatenate(batches, axis=1)
    return enclosed, around
