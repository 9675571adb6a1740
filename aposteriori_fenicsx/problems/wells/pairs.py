"""The simplices near each well, in its frame."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...kernels.compiled import njit_cached
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...mesh.submesh import Submesh
from .cylinders import Cylinders

# The search passes over so many consecutive simplices at once if a ball around them is far from the well.
_BLOCK = 64


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of a well and a local simplex, sorted by the well and then by the simplex.

    Attributes:
        submesh: The simplices.
        cylinders: The wells.
        wells: Of each pair.
        simplices: Of each pair.
        corners: Shape (pairs, d + 1, 3): the simplex's vertices in the well's frame.
        distances: From the axis to the simplex, in radii, after the squeeze of `pairs_within`.
        widths: The simplex's diameter as seen along the axis, likewise.
    """

    submesh: Submesh
    cylinders: Cylinders
    wells: IntArray
    simplices: IntArray
    corners: FloatArray
    distances: FloatArray
    widths: FloatArray

    def __len__(self) -> int:
        return len(self.wells)

    def take(self, rows: BoolArray | IntArray) -> "Pairs":
        """Some of the pairs."""
        return replace(
            self,
            wells=self.wells[rows],
            simplices=self.simplices[rows],
            corners=self.corners[rows],
            distances=self.distances[rows],
            widths=self.widths[rows],
        )

    @cached_property
    def keys(self) -> IntArray:
        """An increasing number for each pair."""
        return self.wells * len(self.submesh.simplices) + self.simplices

    @cached_property
    def is_owned(self) -> BoolArray:
        """Whether this rank owns each pair's simplex."""
        return self.simplices < self.submesh.owned_count

    @cached_property
    def units(self) -> FloatArray:
        """The volume in the mesh of a unit volume in each pair's frame."""
        return self.cylinders.radii[self.wells] ** self.submesh.dimension

    @cached_property
    def volumes(self) -> FloatArray:
        """Of the simplices, in the frames."""
        return self.submesh.volumes[self.simplices] / self.units

    @cached_property
    def planes(self) -> FloatArray:
        """Shape (pairs, d + 1, 4): each barycentric coordinate's gradient in the frame, and its value at the origin."""
        d = self.submesh.dimension
        planes = np.zeros((len(self), d + 1, 4))
        planes[:, 1:, :d] = np.linalg.inv(self.corners[:, 1:, :d] - self.corners[:, :1, :d]).transpose(0, 2, 1)
        planes[:, 0] = -planes.sum(axis=1)
        planes[:, :, 3] = -np.einsum("nik,nik->ni", planes[:, :, :3], np.roll(self.corners, 1, axis=1))
        return planes


def pairs_within(
    submesh: Submesh, cylinders: Cylinders, reaches: FloatArray, squeezes: FloatArray | None = None
) -> Pairs:
    """The local simplices that reach between a well's end planes, and lie close to its tube. Not collective.

    Close is within the well's `reaches`, in radii, and within the simplex's own width. A well with a negative reach has
    no pairs. Lengths across the axis are measured after the `squeezes`, of shape (wells, 2, 2), which lengthen no
    vector. The ranks that hold a simplex find the same numbers for it, to the last bit.
    """
    squeezed = cylinders.frames.copy()
    if squeezes is not None:
        squeezed[:, :2] = np.einsum("wij,wjk->wik", squeezes, squeezed[:, :2])
    wells, simplices = _candidates(
        points=submesh.points,
        simplices=submesh.simplices,
        balls=_block_balls(submesh.points, submesh.simplices),
        origins=cylinders.origins,
        frames=squeezed,
        stretches=np.linalg.norm(squeezed, 2, axis=(1, 2)),
        lengths=cylinders.lengths,
        reaches=reaches,
    )
    if cylinders.layers is not None:
        is_in_layer = cylinders.layers[0][wells] == cylinders.layers[1][simplices]
        wells = wells[is_in_layer]
        simplices = simplices[is_in_layer]
    corners = np.zeros((len(wells), submesh.dimension + 1, 3))
    distances = np.empty(len(wells))
    widths = np.empty(len(wells))
    _measure(
        points=submesh.points,
        simplices=submesh.simplices[simplices],
        wells=wells,
        origins=cylinders.origins,
        frames=cylinders.frames,
        squeezed=squeezed,
        corners=corners,
        distances=distances,
        widths=widths,
    )
    return Pairs(submesh, cylinders, wells, simplices, corners, distances, widths)


@njit_cached
def _block_balls(points: FloatArray, simplices: IntArray) -> FloatArray:
    """Shape (blocks, 4): the centre and the radius of a ball around each `_BLOCK` consecutive simplices."""
    balls = np.zeros(((len(simplices) + _BLOCK - 1) // _BLOCK, 4))
    for block in range(len(balls)):
        for k in range(points.shape[1]):
            low = np.inf
            high = -np.inf
            for s in range(block * _BLOCK, min((block + 1) * _BLOCK, len(simplices))):
                for i in range(simplices.shape[1]):
                    low = min(low, points[simplices[s, i], k])
                    high = max(high, points[simplices[s, i], k])
            balls[block, k] = (low + high) / 2
            balls[block, 3] = math.hypot(balls[block, 3], 0.51 * (high - low))
    return balls


@njit_cached
def _in_frame(points: FloatArray, row: int, d: int, origin: FloatArray, frame: FloatArray, image: FloatArray) -> None:
    for j in range(3):
        image[j] = 0.0
        for k in range(d):
            image[j] += frame[j, k] * (points[row, k] - origin[k])


@njit_cached
def _distance_and_width(corners: FloatArray) -> tuple[float, float]:
    """Of the convex hull of the corners' first two coordinates: its distance from the origin, and its diameter."""
    distance = np.inf
    width = 0.0
    has_free_side = False
    for i in range(len(corners)):
        ax, ay = corners[i, 0], corners[i, 1]
        is_first = ax != 0 or ay != 0
        for j in range(len(corners)):
            dx = corners[j, 0] - ax
            dy = corners[j, 1] - ay
            square = dx * dx + dy * dy
            t = min(max(-(ax * dx + ay * dy) / square, 0.0), 1.0) if square > 0 else 0.0
            distance = min(distance, math.hypot(ax + t * dx, ay + t * dy))
            width = max(width, square)
            is_first = is_first and ax * dy - ay * dx >= 0
        # The origin is outside only if, seen from it, all the corners are to the left of one.
        has_free_side = has_free_side or is_first
    return distance if has_free_side else 0.0, math.sqrt(width)


@njit_cached
def _candidates(
    points: FloatArray,
    simplices: IntArray,
    balls: FloatArray,
    origins: FloatArray,
    frames: FloatArray,
    stretches: FloatArray,
    lengths: FloatArray,
    reaches: FloatArray,
) -> tuple[IntArray, IntArray]:
    """The wells and the simplices of `pairs_within`. `stretches` are the frames' spectral norms."""
    d = points.shape[1]
    corners = np.zeros((d + 1, 3))
    centre = np.zeros(3)
    keys = [0 for _ in range(0)]
    for well in range(len(origins)):
        origin = origins[well]
        frame = frames[well]
        for block in range(len(balls) if reaches[well] >= 0 else 0):
            _in_frame(balls, block, d, origin, frame, centre)
            radius = balls[block, 3] * stretches[well]
            if math.hypot(centre[0], centre[1]) > 1 + reaches[well] + radius:
                continue
            if centre[2] < -radius or centre[2] > lengths[well] + radius:
                continue
            for s in range(block * _BLOCK, min((block + 1) * _BLOCK, len(simplices))):
                low = np.inf
                high = -np.inf
                for i in range(d + 1):
                    _in_frame(points, simplices[s, i], d, origin, frame, corners[i])
                    low = min(low, corners[i, 2])
                    high = max(high, corners[i, 2])
                if d == 2 or (high > 0 and low < lengths[well]):
                    distance, width = _distance_and_width(corners)
                    if distance < 1 + min(width, reaches[well]):
                        keys.append(well * len(simplices) + s)
    wells = np.empty(len(keys), np.int64)
    found = np.empty(len(keys), np.int64)
    for row in range(len(keys)):
        wells[row], found[row] = divmod(keys[row], len(simplices))
    return wells, found


@njit_cached
def _measure(
    points: FloatArray,
    simplices: IntArray,
    wells: IntArray,
    origins: FloatArray,
    frames: FloatArray,
    squeezed: FloatArray,
    corners: FloatArray,
    distances: FloatArray,
    widths: FloatArray,
) -> None:
    """Fill the last three arguments, as `Pairs` has them."""
    images = np.empty(corners.shape[1:])
    for row, well in enumerate(wells):
        for i in range(simplices.shape[1]):
            _in_frame(points, simplices[row, i], points.shape[1], origins[well], frames[well], corners[row, i])
            _in_frame(points, simplices[row, i], points.shape[1], origins[well], squeezed[well], images[i])
        distances[row], widths[row] = _distance_and_width(images)
