"""Cut the submesh along a sheet and along the rim of its clip, and find the facets that then make it up."""

from dataclasses import dataclass

import numpy as np

from ...kernels.numbering import number_rows
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...mesh.fragment import UNLABELLED, used_points
from ...mesh.inner_surfaces import is_inner
from ...mesh.mesh import Mesh
from ...mesh.splitting import Splits, split_edges
from ...mesh.submesh import EDGE_VERTICES, SIDE_VERTICES
from ...parallel.exchange import anywhere, largest
from ...parallel.failure import failing_together
from ...parallel.gathering import allgather_rows
from ..formulas.expression import Expression, apply, table
from ..formulas.program import Program
from .cutting import Patch, cut
from .predicate import COMPARISONS, Predicate, diameters, measures, rewritten, values_at
from .sheets import Sheet
from .tolerances import PARALLEL, precision_of

# Barycentric coordinates of a point near each corner of a facet, which no round number or symmetry hits.
_NEAR_CORNERS = {
    len(weights): np.array([np.roll(weights, turn) for turn in range(len(weights))])
    for weights in ([0.8713, 0.1287], [0.8713, 0.0791, 0.0496])
}


@dataclass(frozen=True, eq=False)
class Levels:
    """A level at some points.

    Attributes:
        values: Of the level.
        noise: By how much it changes within the precision of the coordinates. Smaller values count as zero.
        slopes: The length of its gradient.
    """

    values: FloatArray
    noise: FloatArray
    slopes: FloatArray

    @property
    def signs(self) -> FloatArray:
        """-1, 0 or 1; NaN where the level has no value."""
        return np.where(np.abs(self.values) <= self.noise, 0.0, np.sign(self.values))


@np.errstate(all="ignore")
def levels_at(level: Expression, points: FloatArray, precision: FloatArray, rows: IntArray | None = None) -> Levels:
    """At points of shape (n, samples, d). The smaller of two one-sided differences is taken, lest one span a jump."""
    program = Program([level])
    rows = np.zeros(len(points), np.int64) if rows is None else rows
    values = values_at(program, points, rows)
    changes = np.empty(points.shape)
    for axis, step in enumerate(np.diag(precision)):
        ahead, behind = (np.abs(values_at(program, points + sign * step, rows) - values) for sign in (1, -1))
        changes[:, :, axis] = np.fmin(ahead, behind)
    return Levels(values, np.linalg.norm(changes, axis=2) / 2, np.linalg.norm(changes / precision, axis=2))


def divides(mesh: Mesh, sheet: Sheet) -> bool:
    """Whether the mesh has vertices on both sides of the sheet's slab. Collective."""
    levels = levels_at(sheet.level, mesh.submesh.points[:, None], precision_of(mesh.bounds))
    margins = sheet.width + levels.noise
    return anywhere(mesh.comm, levels.values > margins) and anywhere(mesh.comm, levels.values < -margins)


def sides_along(mesh: Mesh, sheet: Sheet, sides: IntArray) -> IntArray:
    """Those of the sides that lie in the sheet's slab and run along it, whatever the clip says. Not collective."""
    corners = mesh.submesh.points[mesh.submesh.side_vertices(sides)]
    levels = levels_at(sheet.level, corners, precision_of(mesh.bounds))
    is_inside = (np.abs(levels.values) <= sheet.width + levels.noise).all(axis=1)
    is_parallel = np.ptp(levels.values, axis=1) <= PARALLEL * levels.slopes.max(axis=1) * diameters(corners)
    return sides[(levels.signs == 0).all(axis=1) | (is_inside & is_parallel)]


def cut_along(mesh: Mesh, sheet: Sheet) -> tuple[Mesh, IntArray]:
    """Split the edges that cross the sheet, in the cells that it may pass through. Collective.

    The cells stay. A curved sheet becomes the facets between the points at which it crosses those edges.

    Returns:
        The mesh, and its owned inner sides that part the level's positive values from its negative ones.
    """
    submesh = mesh.submesh
    d = mesh.dimension
    signs = _vertex_signs(mesh, sheet)
    at_corners = signs[submesh.simplices[: submesh.owned_count]]
    crossed = np.flatnonzero((at_corners > 0).any(axis=1) & (at_corners < 0).any(axis=1))
    corners = submesh.points[submesh.simplices[crossed]]
    clip = Program([sheet.clip])
    may_hold = np.broadcast_to(~(clip.enclose(corners.T, crossed)[clip.outputs[0]][1] <= 0), len(crossed))
    cells = mesh.simplex_cells[crossed]
    edges = submesh.simplices[crossed[np.isin(cells, cells[may_hold])]][:, EDGE_VERTICES[d]].reshape(-1, 2)
    edges = np.unique(edges[signs[edges].prod(axis=1) < 0], axis=0)
    splits = Splits.of_edges(mesh, edges, _roots(sheet, submesh.points[edges]))

    # The new vertices are on the sheet, and the old ones keep their signs.
    finer = split_edges(mesh, splits)
    ids = finer.fragment.vertex_ids
    finer_signs = np.zeros(len(ids))
    is_old = ids < splits.first_id
    finer_signs[is_old] = signs[np.searchsorted(mesh.fragment.vertex_ids, ids[is_old])]
    return finer, _parting_sides(finer, sheet, finer_signs)


def clipped(mesh: Mesh, sides: IntArray, clip: Expression) -> tuple[Mesh, Patch]:
    """Split these owned sides where the clip ends. Collective, also in failure.

    Returns:
        The mesh, and the facets of all ranks on which the clip holds.
    """
    comm = mesh.comm
    vertices = mesh.submesh.side_vertices(sides)
    ids, first = np.unique(allgather_rows(comm, mesh.fragment.vertex_ids[vertices]), axis=0, return_index=True)
    patch = Patch(ids, allgather_rows(comm, mesh.submesh.points[vertices])[first], np.arange(len(ids)))
    if clip.equals(1) or not len(ids):
        return mesh, patch
    precision = precision_of(mesh.bounds)
    splits = Splits.none(mesh)
    with failing_together(comm):
        test = Predicate(_settled(clip, patch, precision), precision)
        splits = cut(test, patch, splits, extent=np.sqrt(measures(patch.corners).sum()))
        patch = patch.split(splits)
        patch = patch.take(test.holds_inside(patch.corners, patch.rows))
    return split_edges(mesh, splits) if len(patch.rows) else mesh, patch


def cut_across_rim(mesh: Mesh, is_on_surface: BoolArray, plane: Expression) -> tuple[Mesh, IntArray]:
    """Cut along a plane of a clip, in the cells inside which the flagged sides end on that plane. Collective.

    Were such a cell split along the surface alone, a thin part would have one face beside both the surface and its
    continuation, and so one flux for both. A scheme would then see the surface end at a vertex of the cell.

    Returns:
        The mesh, and its owned sides on the plane inside those cells.
    """
    corner_count = mesh.dimension + 1

    def inside_cells(mesh: Mesh, sides: IntArray) -> IntArray:
        facing = mesh.submesh.neighbours.ravel()[sides]
        cells = mesh.simplex_cells
        return sides[(facing >= 0) & (cells[facing // corner_count] == cells[sides // corner_count])]

    # A ridge of the rim belongs to the two sides of one facet, and to no other.
    d = mesh.dimension
    sides = np.flatnonzero(is_on_surface)
    vertices = mesh.submesh.side_vertices(sides)
    ridges = (vertices[:, SIDE_VERTICES[2]] if d == 3 else vertices).reshape(-1, d - 1)
    numbers = number_rows(ridges)[0]
    is_on_plane = (levels_at(plane, mesh.submesh.points[ridges], precision_of(mesh.bounds)).signs == 0).all(axis=1)
    sides = sides.repeat(d)[is_on_plane & (np.bincount(numbers)[numbers] == 2)]
    sides = inside_cells(mesh, sides[sides // corner_count < mesh.submesh.owned_count])
    cell_ids = mesh.fragment.cell_ids[sides // corner_count]
    if not anywhere(mesh.comm, len(cell_ids)):
        return mesh, sides
    in_those_cells = table(np.isin(mesh.fragment.cell_ids, cell_ids).astype(float))
    finer, sides = cut_along(mesh, Sheet(plane, width=0.0, share=0.0, clip=in_those_cells))
    return finer, inside_cells(finer, sides[np.isin(finer.fragment.cell_ids[sides // corner_count], cell_ids)])


def distance_from(mesh: Mesh, sheet: Sheet, patch: Patch) -> float:
    """About how far the facets are from the sheet at most, judged at their centroids. Collective."""
    levels = levels_at(sheet.level, patch.corners.mean(axis=1, keepdims=True), precision_of(mesh.bounds))
    return largest(mesh.comm, np.abs(levels.values[levels.slopes > 0]) / levels.slopes[levels.slopes > 0])


def _vertex_signs(mesh: Mesh, sheet: Sheet) -> FloatArray:
    """The level's sign at each local vertex. It is zero on faces that run along the sheet within its tolerance.

    If the slab holds a whole simplex, it may hold several layers of faces, and then its middle is meant.
    """
    submesh = mesh.submesh
    d = mesh.dimension
    levels = levels_at(sheet.level, submesh.points[:, None], precision_of(mesh.bounds))
    signs = levels.signs[:, 0]
    in_slab = (np.abs(levels.values) <= sheet.width + levels.noise)[:, 0][submesh.simplices]
    if not anywhere(mesh.comm, in_slab.all(axis=1)):
        is_candidate = (in_slab.sum(axis=1, keepdims=True) - in_slab == d) & (mesh.fragment.side_labels != UNLABELLED)
        vertices = submesh.side_vertices(sides_along(mesh, sheet, np.flatnonzero(is_candidate)))
        ids = allgather_rows(mesh.comm, mesh.fragment.vertex_ids[used_points(vertices, len(signs))])
        signs[np.isin(mesh.fragment.vertex_ids, ids)] = 0.0
    return signs


def _roots(sheet: Sheet, segments: FloatArray) -> FloatArray:
    """Shape (n, d): a zero of the level on each segment, at whose ends it has opposite signs."""
    rows = np.zeros(len(segments), np.int64)
    if not sheet.is_plane:
        return Predicate(apply("less", sheet.level, 0.0), np.zeros(segments.shape[2])).bisected(segments, rows)
    tails, heads = values_at(Program([sheet.level]), segments, rows).T
    return segments[:, 0] + (tails / (tails - heads))[:, None] * (segments[:, 1] - segments[:, 0])


def _parting_sides(mesh: Mesh, sheet: Sheet, signs: FloatArray) -> IntArray:
    """The owned sides with the sign zero at all their vertices, and a simplex of each sign at them."""
    submesh = mesh.submesh
    corner_count = mesh.dimension + 1
    is_zero = (signs == 0)[submesh.simplices[: submesh.owned_count]]
    sides = np.flatnonzero((is_zero.sum(axis=1, keepdims=True) - is_zero == mesh.dimension).ravel() & is_inner(mesh))

    def is_positive(flat_sides: IntArray) -> BoolArray:
        """By the vertex opposite each side, or by the centroid of a simplex whose vertices are all on the sheet."""
        opposite = signs[submesh.simplices.ravel()[flat_sides]]
        centroids = submesh.points[submesh.simplices[flat_sides // corner_count]].mean(axis=1, keepdims=True)
        central = values_at(Program([sheet.level]), centroids, np.zeros(len(flat_sides), np.int64))[:, 0]
        return np.where(opposite == 0, central, opposite) > 0

    facing = submesh.neighbours.ravel()[sides]
    return sides[(facing < 0) | (is_positive(sides) != is_positive(facing))]


def _settled(clip: Expression, patch: Patch, precision: FloatArray) -> Expression:
    """The clip, in which rounding does not decide a comparison on a facet that lies in its edge.

    There its two sides count as equal: `x <= 0.25` holds on the sheet x = 0.25, and `x < 0.25` does not.
    """
    samples = _NEAR_CORNERS[patch.corners.shape[1]] @ patch.corners

    def settle(node: Expression) -> Expression:
        if node.operation not in COMPARISONS:
            return node
        left, right = node.operands
        levels = levels_at(left - right, samples, precision, patch.rows)
        margins = np.where(levels.signs == 0, 2 * levels.noise, 0.0).max(axis=1)
        if not margins.any():
            return node
        return apply(node.operation, left + table(margins if node.operation == "less" else -margins), right)

    return rewritten(clip, settle)
