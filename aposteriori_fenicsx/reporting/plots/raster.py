"""Which cell each pixel shows. Every rank draws its own simplices, and only images pass between ranks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from ...errors import InputError
from ...kernels.compiled import njit_cached
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...mesh.mesh import Mesh
from ...parallel.exchange import reduced
from .layers import layer_offsets, side_by_side

# A thinner domain is stretched to this ratio of its sides, so that its cells can be seen.
_LARGEST_ASPECT = 5.0
# Rows: the picture's right, its down, and the line of sight, which runs against all three axes.
_SIGHT = -np.array([0.72, 0.52, 0.46]) / np.linalg.norm([0.72, 0.52, 0.46])
_RIGHT = np.cross(_SIGHT, [0.0, 0.0, 1.0]) / np.hypot(*_SIGHT[:2])
_CAMERAS = {2: np.array([[1.0, 0.0], [0.0, -1.0], [0.0, 0.0]]), 3: np.array([_RIGHT, np.cross(_SIGHT, _RIGHT), _SIGHT])}
# The direction towards the light. Its components differ, so that the three planes of the cut take three shades.
_LIGHT = np.array([0.5, 0.15, 0.85])
# The cut stops this share of the domain short of its point, so that along the faces of a grid it passes through cells.
_CUT_OFFSET = 1e-7
# In pixels. Each simplex is widened by this, which leaves no pixel between two neighbours to rounding.
_OVERLAP = 1e-9


@dataclass(frozen=True, eq=False)
class View:
    """A mesh as seen in an image. In 3D it is seen from outside, with the nearest corner cut away.

    Attributes:
        mesh: What is seen.
        projection: Shape (3, d): from a point less the mesh's lowest corner, to its column, row and depth less `shift`.
        shift: Shape (3,).
        stretched: Whether the axes differ in scale, because the domain is thin.
        ids: Shape (rows, columns): the id of the cell in each pixel, or -1.
        light: The same shape: how well that surface is lit, from 0 to 1.
        drawn: The same shape: whether the cell is this rank's.
        cells: The local cell of each drawn pixel.
        offsets: Shape (layers, 2): where the layers of a stack have been moved in `mesh`. None if there is only one.
    """

    mesh: Mesh
    projection: FloatArray
    shift: FloatArray
    stretched: bool
    ids: IntArray
    light: FloatArray
    drawn: BoolArray
    cells: IntArray
    offsets: FloatArray | None = None

    def image(self, values: NDArray[Any]) -> NDArray[Any]:
        """Values given by owned cell, in each pixel; zero outside the mesh. Collective."""
        pixels = np.zeros(self.ids.shape, values.dtype)
        pixels[self.drawn] = values[self.cells]
        return reduced(self.mesh.comm, pixels)

    def pixels(self, points: ArrayLike, layer: int | None = None) -> FloatArray:
        """The column and the row of each point of `mesh`, or of the plan in one layer."""
        if layer is not None and self.offsets is not None:
            points = np.asarray(points) + self.offsets[layer]
        return ((np.asarray(points) - self.mesh.bounds[0]) @ self.projection.T + self.shift)[..., :2]


def view_of(mesh: Mesh, cut: ArrayLike | None = None, size: int = 800) -> View:
    """Look at the mesh through an image whose longer side has so many pixels. Collective.

    Args:
        cut: In 3D, what lies beyond this point along all three axes is cut away. By default it is the middle.
    """
    offsets = None
    if mesh.stack is not None and mesh.stack.count > 1:
        offsets = layer_offsets(mesh.stack)
        mesh = side_by_side(mesh, mesh.stack, offsets)
    comm = mesh.comm
    submesh = mesh.submesh
    d = mesh.dimension
    low = mesh.bounds[0]
    lengths = np.ptp(mesh.bounds, axis=0)
    stretch = np.maximum(lengths.max() / (_LARGEST_ASPECT * lengths), 1.0)
    projection = _CAMERAS[d] * stretch
    spans = np.abs(projection[:2]) @ lengths
    projection *= size / spans.max()
    shift = -np.minimum(projection, 0.0) @ lengths
    columns, rows = np.maximum(np.round(spans * size / spans.max()).astype(int), 1)

    nearest = np.zeros((rows, columns))
    chosen = np.arange(submesh.owned_count)
    light = np.ones((rows, columns))
    if d == 3:
        corner = (lengths / 2 if cut is None else _point(cut) - low) - _CUT_OFFSET * lengths
        chosen = _exposed(mesh, low + corner)
        nearest, light = _cut_surface(projection, shift, corner, rows, columns)
    points = (submesh.points - low) @ projection.T + shift
    seen, depth, normals = _draw(points, submesh.simplices, chosen, nearest)
    light = np.where(depth > nearest, np.abs(normals @ _CAMERAS[3] @ _LIGHT), light) if d == 3 else light

    front = (seen >= 0) & (d == 2 or depth <= reduced(comm, depth, MPI.MIN))
    own = np.full(seen.shape, -1)
    own[front] = mesh.fragment.cell_ids[seen[front]]
    ids = reduced(comm, own, MPI.MAX)
    drawn = front & (own == ids)
    light = reduced(comm, np.where(drawn, light, 0.0)) if d == 3 else np.where(ids < 0, 0.0, light)
    return View(
        mesh=mesh,
        projection=projection,
        shift=shift,
        stretched=bool(stretch.max() > 1),
        ids=ids,
        light=light,
        drawn=drawn,
        cells=mesh.simplex_cells[seen[drawn]],
        offsets=offsets,
    )


def _point(cut: ArrayLike) -> FloatArray:
    """The user's `cut` as a finite point, or an error that says what it must be."""
    point = np.asarray(cut)
    if point.shape != (3,) or point.dtype.kind not in "iuf" or np.isnan(point).any():
        raise InputError(f"the cut must be a point [x, y, z], not {cut!r:.80}")
    return np.clip(point, -1e100, 1e100)


def _exposed(mesh: Mesh, corner: FloatArray) -> IntArray:
    """The owned tetrahedra that lie on the boundary, or that the cut may pass through."""
    submesh = mesh.submesh
    owned = slice(submesh.owned_count)
    # Bit k is set at the points that are beyond the corner along axis k.
    beyond = np.packbits(submesh.points > corner, axis=1, bitorder="little")[:, 0]
    corners = [beyond[column] for column in submesh.simplices[owned].T]
    crossed = (np.bitwise_or.reduce(corners) == 7) & (np.bitwise_and.reduce(corners) != 7)
    crossed[np.flatnonzero(submesh.neighbours[owned].ravel() < 0) // 4] = True
    return np.flatnonzero(crossed)


def _cut_surface(
    projection: FloatArray, shift: FloatArray, corner: FloatArray, rows: int, columns: int
) -> tuple[FloatArray, FloatArray]:
    """The depth at which each pixel's ray leaves what is cut away, and the light on the plane that it leaves by."""
    inverse = np.linalg.inv(projection)
    across = np.arange(columns) + 0.5 - shift[0]
    down = np.arange(rows)[:, None] + 0.5 - shift[1]
    depths = np.array([(c - a * across - b * down) / t for c, (a, b, t) in zip(corner, inverse, strict=True)])
    return depths.min(axis=0) + shift[2], _LIGHT[depths.argmin(axis=0)]


@njit_cached
def _draw(
    points: FloatArray, simplices: IntArray, chosen: IntArray, nearest: FloatArray
) -> tuple[IntArray, FloatArray, FloatArray]:
    """The first simplex that each pixel's ray meets from the depth `nearest` on, how deep, and the normal there.

    A simplex is where n·x + c ≥ 0 for each of its sides. A triangle is taken as a prism along the line of sight.
    """
    rows, columns = nearest.shape
    seen = np.full((rows, columns), -1)
    depth = np.full((rows, columns), np.inf)
    normals = np.zeros((rows, columns, 3))
    corners = simplices.shape[1]
    planes = np.empty((4, 4))
    for s in chosen:
        left = np.inf
        right = -np.inf
        top = np.inf
        bottom = -np.inf
        for k in range(corners):
            x, y = points[simplices[s, k], 0], points[simplices[s, k], 1]
            left = min(left, x)
            right = max(right, x)
            top = min(top, y)
            bottom = max(bottom, y)
        first_row = max(int(top + 0.499), 0)
        end_row = min(int(bottom + 0.501), rows)
        first_column = max(int(left + 0.499), 0)
        end_column = min(int(right + 0.501), columns)
        if first_row >= end_row or first_column >= end_column:
            continue
        for k in range(corners):
            tip = simplices[s, k]
            a = simplices[s, (k + 1) % corners]
            b = simplices[s, (k + 2) % corners]
            c = simplices[s, (k + 3) % corners]
            u0 = points[b, 0] - points[a, 0]
            u1 = points[b, 1] - points[a, 1]
            u2 = points[b, 2] - points[a, 2]
            v0 = points[c, 0] - points[a, 0]
            v1 = points[c, 1] - points[a, 1]
            v2 = points[c, 2] - points[a, 2]
            if corners == 3:
                v0 = 0.0
                v1 = 0.0
                v2 = 1.0
            planes[k, 0] = u1 * v2 - u2 * v1
            planes[k, 1] = u2 * v0 - u0 * v2
            planes[k, 2] = u0 * v1 - u1 * v0
            length = np.sqrt(planes[k, 0] ** 2 + planes[k, 1] ** 2 + planes[k, 2] ** 2)
            height = 0.0
            for i in range(3):
                height += planes[k, i] * (points[tip, i] - points[a, i])
            planes[k, 3] = _OVERLAP
            for i in range(3):
                planes[k, i] /= length if height > 0 else -length
                planes[k, 3] -= planes[k, i] * points[a, i]
        for row in range(first_row, end_row):
            for column in range(first_column, end_column):
                enter = nearest[row, column]
                leave = np.inf
                side = 0
                for k in range(corners):
                    level = planes[k, 0] * (column + 0.5) + planes[k, 1] * (row + 0.5) + planes[k, 3]
                    if planes[k, 2] > 0:
                        if -level / planes[k, 2] > enter:
                            enter = -level / planes[k, 2]
                            side = k
                    elif planes[k, 2] < 0:
                        leave = min(leave, -level / planes[k, 2])
                    elif not level >= 0:
                        leave = -np.inf
                if enter <= leave and enter < depth[row, column]:
                    seen[row, column] = s
                    depth[row, column] = enter
                    for i in range(3):
                        normals[row, column, i] = planes[side, i]
    return seen, depth, normals
