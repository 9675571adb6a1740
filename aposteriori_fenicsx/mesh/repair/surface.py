"""The boundary as the facets that the submesh will have, and the segments that pass through them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...kernels.compiled import njit_cached
from ...kernels.types import BoolArray, FloatArray, IntArray
from ..boxes import boxes_around, meeting_boxes
from ..polytopes import Polytopes
from ..subdivision.facets import cut_faces
from ..vectors import cross, dot, minus, point
from .rim import ROUNDING, Rim

# As a share of a cell's thickness: faces nearer than this, and about parallel, face each other.
FACING = 0.1
# The least cosine between the normals of two such faces.
_PARALLEL = 0.8
# A point of each facet that the symmetries of a mesh do not put on an edge of another.
_PROBE_WEIGHTS = {2: np.array([0.4618034, 0.5381966]), 3: np.array([0.2913562, 0.3320508, 0.376593])}
# A segment that misses a facet by less than this share of its size hits it, so that none slips between two facets.
_GRAZING = 1e-9


class FacingPairs(NamedTuple):
    """Pairs of boundary facets of different cells that are close and about parallel.

    Attributes:
        near: The facet whose probe is just above the other.
        far: That other facet.
        gaps: The distance between them there.
    """

    near: IntArray
    far: IntArray
    gaps: FloatArray


@dataclass(frozen=True, eq=False)
class Surface:
    """The facets on the boundary.

    Attributes:
        rim: The boundary's faces.
        points: With the centres of fans.
        vertices: Shape (facets, d).
        faces: The face of the mesh that each facet is part of.
        cells: Its cell.
        normals: Of length 1, in either direction.
        areas: Up to a common factor.
        probes: A point inside each facet.
    """

    rim: Rim
    points: FloatArray
    vertices: IntArray
    faces: IntArray
    cells: IntArray
    normals: FloatArray
    areas: FloatArray
    probes: FloatArray

    def boxes(self, margins: FloatArray | float) -> FloatArray:
        """A box around each facet."""
        return boxes_around(self.points[self.vertices], margins)

    def pierced(self, segments: FloatArray, rows: IntArray, facets: IntArray, tolerances: FloatArray) -> BoolArray:
        """Whether each segment `rows[i]` passes through the facet `facets[i]`, or runs well within it."""
        ends = np.ascontiguousarray(segments).reshape(-1, self.points.shape[1])
        return _pierced(self.points, self.vertices, ends, rows, facets, tolerances)

    @cached_property
    def facing(self) -> FacingPairs:
        """The facets that face each other across a narrow gap, or none."""
        reach = FACING * self.rim.thickness[self.cells] + self.rim.tolerances[self.cells]
        batches = []
        for near, far in meeting_boxes(boxes_around(self.probes[:, None]), self.boxes(reach)):
            other = self.cells[near] != self.cells[far]
            near = near[other]
            far = far[other]
            parallel = np.abs(np.einsum("ij,ij->i", self.normals[near], self.normals[far])) > _PARALLEL
            near = near[parallel]
            far = far[parallel]
            step = reach[far, None] * self.normals[far]
            segments = np.stack([self.probes[near] - step, self.probes[near] + step], axis=1)
            hit = self.pierced(segments, np.arange(len(near)), far, np.zeros(len(near)))
            batches.append(np.stack([near[hit], far[hit]]))
        near, far = np.concatenate(batches, axis=1)
        heights = np.einsum("ij,ij->i", self.probes[near] - self.points[self.vertices[far, 0]], self.normals[far])
        return FacingPairs(near, far, np.abs(heights))


def surface_of(rim: Rim) -> Surface:
    """Cut the rim's faces into facets."""
    whole = rim.polytopes
    boundary = Polytopes(whole.points, whole.faces.take(rim.rows), whole.face_cells[rim.rows])
    facets = cut_faces(boundary, np.zeros(len(rim.rows), np.int64))
    faces = np.repeat(rim.rows, np.diff(facets.offsets))
    corners = facets.points[facets.vertices]
    arms = corners - corners[:, :1]
    dimension = whole.points.shape[1]
    normals = arms[:, 1, ::-1] * [1.0, -1.0] if dimension == 2 else np.cross(arms[:, 1], arms[:, 2])
    areas = np.linalg.norm(normals, axis=1)
    return Surface(
        rim=rim,
        points=facets.points,
        vertices=np.ascontiguousarray(facets.vertices),
        faces=faces,
        cells=whole.face_cells[faces].max(axis=1),
        normals=normals / np.maximum(areas, np.finfo(float).tiny)[:, None],
        areas=areas,
        probes=corners[:, 0] + _PROBE_WEIGHTS[dimension] @ arms,
    )


@njit_cached
def _pierced(
    points: FloatArray, vertices: IntArray, ends: FloatArray, rows: IntArray, facets: IntArray, tolerances: FloatArray
) -> BoolArray:
    """The loop of `Surface.pierced`. Segment r runs from `ends[2 r]` to `ends[2 r + 1]`.

    `first` and `last` bound the part of a segment, from 0 to 1, that may still lie in the facet.
    """
    d = points.shape[1]
    hit = np.zeros(len(rows), np.bool_)
    for pair in range(len(rows)):
        facet = facets[pair]
        tail, head = point(ends, 2 * rows[pair]), point(ends, 2 * rows[pair] + 1)
        base = point(points, vertices[facet, 0])
        span = minus(point(points, vertices[facet, 1]), base)
        other = minus(point(points, vertices[facet, d - 1]), base)
        normal = cross(span, other if d == 3 else (0.0, 0.0, 1.0))
        size = np.sqrt(dot(normal, normal))
        # Rounding tilts the normal of a needle.
        tolerance = tolerances[pair] + ROUNDING * max(dot(span, span), dot(other, other)) ** (d / 2) / size
        low = dot(normal, minus(tail, base)) / size
        high = dot(normal, minus(head, base)) / size
        if max(abs(low), abs(high)) <= tolerance:
            first = 0.0
            last = 1.0
            margin = tolerance
        elif min(low, high) < -tolerance and max(low, high) > tolerance:
            # Passing between two facets counts too.
            first = low / (low - high)
            last = first
            margin = -_GRAZING * np.sqrt(dot(span, span))
        else:
            continue
        # Cut the part of the segment that is in the facet's plane down to what lies inside each of its sides.
        for k in range(d):
            corner = point(points, vertices[facet, k])
            side = minus(point(points, vertices[facet, (k + 1) % d]), corner)
            inward = cross(normal, side) if d == 3 else side
            size = np.sqrt(dot(inward, inward))
            a = dot(inward, minus(tail, corner)) / size - margin
            b = dot(inward, minus(head, corner)) / size - margin
            if a <= 0 and b <= 0:
                first = 2.0
            elif a <= 0:
                first = max(first, a / (a - b))
            elif b <= 0:
                last = min(last, a / (a - b))
        hit[pair] = first <= last
    return hit
