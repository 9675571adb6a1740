"""Cut faces into facets, and label the planar surfaces that these lie on."""

from dataclasses import dataclass

import numpy as np

from ...kernels.compiled import njit_cached
from ...kernels.numbering import number_rows
from ...kernels.ragged import Ragged, offsets_of, ranges
from ...kernels.types import BoolArray, FloatArray, IntArray
from ..fragment import FaceLabels
from ..loops import next_in_loop
from ..polytopes import Polytopes
from ..submesh import vertex_averages
from ..vectors import cross, dot, minus, moved, point
from .apexes import ROUNDING, SOUND_MARGIN
from .checks import refuse
from .polygons import triangulate

# The angle by which a facet may lean out of a planar face.
FLATNESS = 1e-9


@dataclass(frozen=True, eq=False)
class Facets:
    """The edges (2D) or triangles (3D) that the faces consist of.

    Attributes:
        points: Those of the polytopes, then the centres of the fans.
        vertices: Shape (facets, d). The facets of a face turn the same way.
        offsets: Face f has the facets from `offsets[f]` to `offsets[f + 1]`.
        label_ids: The label of each facet.
        labels: Numbered from 0.
        fanned: The faces that have a centre.
    """

    points: FloatArray
    vertices: IntArray
    offsets: IntArray
    label_ids: IntArray
    labels: FaceLabels
    fanned: IntArray


def cut_faces(polytopes: Polytopes, zones: IntArray) -> Facets:
    """The facets of checked polytopes, whose faces are in these zones."""
    points = polytopes.points
    faces = polytopes.faces
    owners = np.maximum(*polytopes.face_cells.T)
    if points.shape[1] == 2:
        edges = faces.values.reshape(-1, 2)
        origins = np.flatnonzero(faces.sizes)
        same = points.take(edges[:, 0], axis=0) == points.take(edges[:, 1], axis=0)
        refuse(owners[origins[same[:, 0] & same[:, 1]]], "has an edge of no length")
        ids = np.arange(len(edges))
        labels = FaceLabels(ids, origins, zones[origins], vertex_averages(points, edges))
        return Facets(
            points=points, vertices=edges, offsets=faces.offsets // 2, label_ids=ids, labels=labels, fanned=np.arange(0)
        )

    centres, normals, fanned = _fan_centres(points, faces.values, faces.offsets)
    not_star_shaped = np.flatnonzero(~fanned & (faces.sizes > 3))
    cut = _cut_in_plane(points, faces.take(not_star_shaped), normals[not_star_shaped])
    refuse(owners[not_star_shaped[cut.sizes == 0]], "has a face that crosses itself or has no area")
    sizes = np.where(fanned, faces.sizes, faces.sizes == 3)
    sizes[not_star_shaped] = cut.sizes
    offsets = offsets_of(sizes)
    triangles = np.empty((offsets[-1], 3), np.int64)
    _write_fans(
        loops=faces.values,
        starts=faces.offsets,
        fanned=fanned,
        centre=len(points),
        offsets=offsets,
        triangles=triangles,
    )
    triangles[ranges(offsets[not_star_shaped], cut.sizes)] = cut.values
    points = np.concatenate([points, centres.compress(fanned, axis=0)])

    anchors, opens_label, flat = _measure(points, triangles, offsets, normals)
    refuse(owners[flat], "has a face with no area")
    origins = np.repeat(np.arange(len(faces)), np.diff(offsets))[opens_label]
    labels = FaceLabels(np.arange(len(origins)), origins, zones[origins], anchors.take(origins, axis=0))
    return Facets(
        points=points,
        vertices=triangles,
        offsets=offsets,
        label_ids=np.cumsum(opens_label) - 1,
        labels=labels,
        fanned=np.flatnonzero(fanned),
    )


def _cut_in_plane(points: FloatArray, loops: Ragged, normals: FloatArray) -> Ragged:
    """The triangles of each loop, as seen along its normal; none where that view crosses itself."""
    if len(loops) == 0:
        return Ragged(np.empty((0, 3), np.int64), loops.offsets)
    across = np.cross(normals, np.eye(3)[np.argmin(np.abs(normals), axis=1)])
    across /= np.maximum(np.linalg.norm(across, axis=1, keepdims=True), np.finfo(float).tiny)
    frames = np.stack([across, np.cross(normals, across)], axis=1)[loops.rows]
    corners = points[loops.values]
    seen = np.einsum("nij,nj->ni", frames, corners - corners[loops.offsets[loops.rows]])
    # A loop may pass twice through a vertex, which must then be one point.
    keys = loops.rows * len(points) + loops.values
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    edges = first[np.stack([numbers, numbers[next_in_loop(loops)]], axis=1)]
    noise = ROUNDING * np.maximum.reduceat(np.abs(corners).max(axis=1), loops.offsets[:-1])
    # What is walked there and back is a cut to a hole, or to another part of the face.
    rising = np.sort(edges, axis=1)
    walks, first = number_rows(rising)
    net = np.bincount(walks, np.sign(edges[:, 1] - edges[:, 0]))
    rim = first[net != 0]
    edges = np.where(net[net != 0, None] > 0, rising[rim], rising[rim, ::-1])
    triangles = triangulate(seen, Ragged(edges, np.searchsorted(rim, loops.offsets)), noise)
    return Ragged(loops.values[triangles.values], triangles.offsets)


@njit_cached
def _fan_centres(points: FloatArray, loops: IntArray, offsets: IntArray) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Each face's vertex average, its unit normal, and whether it is to be fanned about that average."""
    count = len(offsets) - 1
    centres = np.zeros((count, 3))
    normals = np.zeros((count, 3))
    fanned = np.zeros(count, np.bool_)
    for face in range(count):
        start, end = offsets[face], offsets[face + 1]
        if start == end:
            continue
        # Differences from one vertex keep a coordinate that all vertices share exact.
        base = point(points, loops[start])
        shift = (0.0, 0.0, 0.0)
        normal = (0.0, 0.0, 0.0)
        last = (0.0, 0.0, 0.0)
        for i in range(start + 1, end):
            arm = minus(point(points, loops[i]), base)
            shift = moved(shift, 1.0, arm)
            normal = moved(normal, 1.0, cross(last, arm))
            last = arm
        centre = moved(base, 1.0 / (end - start), shift)
        length = np.sqrt(dot(normal, normal))
        for k in range(3):
            centres[face, k] = centre[k]
            normals[face, k] = normal[k] / length if length > 0 else 0.0
        fanned[face] = end - start > 3
        for i in range(start, end if fanned[face] else start):
            tail = point(points, loops[i])
            outward = cross(minus(point(points, loops[i + 1 if i + 1 < end else start]), tail), point(normals, face))
            spread = 0.0
            for j in range(start, end):
                spread += dot(outward, minus(point(points, loops[j]), centre)) ** 2
            if not dot(outward, minus(tail, centre)) > SOUND_MARGIN * np.sqrt(spread / (end - start)):
                fanned[face] = False
    return centres, normals, fanned


@njit_cached
def _write_fans(
    loops: IntArray, starts: IntArray, fanned: BoolArray, centre: int, offsets: IntArray, triangles: IntArray
) -> None:
    """Write the triangles of the faces that are fanned, or are triangles themselves."""
    for face in range(len(fanned)):
        start, end = starts[face], starts[face + 1]
        if end - start == 3:
            for k in range(3):
                triangles[offsets[face], k] = loops[start + k]
        elif fanned[face]:
            for i in range(start, end):
                row = offsets[face] + i - start
                triangles[row, 0] = loops[i]
                triangles[row, 1] = loops[i + 1 if i + 1 < end else start]
                triangles[row, 2] = centre
            centre += 1


@njit_cached
def _measure(
    points: FloatArray, triangles: IntArray, offsets: IntArray, normals: FloatArray
) -> tuple[FloatArray, BoolArray, BoolArray]:
    """Each face's centroid, whether each triangle starts a new label, and whether a face has one with no area."""
    count = len(offsets) - 1
    centroids = np.zeros((count, 3))
    opens_label = np.zeros(len(triangles), np.bool_)
    flat = np.zeros(count, np.bool_)
    for face in range(count):
        start, end = offsets[face], offsets[face + 1]
        if start == end:
            continue
        base = point(points, triangles[start, 0])
        unit = point(normals, face)
        moment = (0.0, 0.0, 0.0)
        area = 0.0
        reach = 0.0
        lean = 0.0
        for t in range(start, end):
            a = minus(point(points, triangles[t, 0]), base)
            b, c = minus(point(points, triangles[t, 1]), base), minus(point(points, triangles[t, 2]), base)
            normal = cross(minus(b, a), minus(c, a))
            size = np.sqrt(dot(normal, normal))
            tilt = cross(normal, unit)
            flat[face] |= size == 0
            moment = moved(moment, size / 3, moved(moved(a, 1.0, b), 1.0, c))
            area += size
            reach = max(reach, dot(b, b), dot(c, c))
            lean = max(lean, np.sqrt(dot(tilt, tilt)) - FLATNESS * size)
        reach = np.sqrt(reach)
        noise = ROUNDING * (reach + abs(unit[0] * base[0]) + abs(unit[1] * base[1]) + abs(unit[2] * base[2]))
        for t in range(start, end):
            opens_label[t] = t == start or lean > 4 * noise * reach
        for k in range(3):
            centroids[face, k] = base[k] + moment[k] / area
    return centroids, opens_label, flat
