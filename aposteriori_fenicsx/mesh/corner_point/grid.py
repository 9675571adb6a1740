"""A corner-point grid, and the measures of its cells as reservoir simulators take them.

Such a grid is a lattice of straight *pillars* (a deck's COORD). Each cell has its eight corners on the four pillars
around its column, at depths of its own (ZCORN), so neighbouring columns can be shifted against each other at a fault.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...kernels.types import BoolArray, FloatArray, IntArray


class _Measures(NamedTuple):
    """What the properties of `CornerPointGrid` with these names are taken from."""

    spans: FloatArray
    side_areas: FloatArray
    signed_volumes: FloatArray


@dataclass(frozen=True, eq=False)
class CornerPointGrid:
    """All cells, active or not, in natural order: i runs fastest, then j, then k.

    Attributes:
        pillars: Shape (ny + 1, nx + 1, 2, 3): two points on each.
        depths: Shape (nz, ny, nx, 2, 2, 2): the z of each cell's corners, by their steps along k, j and i.
    """

    pillars: FloatArray
    depths: FloatArray

    @property
    def shape(self) -> tuple[int, ...]:
        """nz, ny and nx."""
        return self.depths.shape[:3]

    @cached_property
    def corner_pillars(self) -> IntArray:
        """Shape (ny, nx, 1, 2, 2): the flat index of the pillar under each corner."""
        _, ny, nx = self.shape
        j, i, _, up_j, up_i = np.ogrid[:ny, :nx, :1, :2, :2]
        return (j + up_j) * (nx + 1) + i + up_i

    def on_pillars(self, pillars: IntArray, depths: FloatArray) -> FloatArray:
        """The points at these depths on these pillars. A pillar whose two points have one depth is vertical."""
        top, bottom = self.pillars.reshape(-1, 2, 3).transpose(1, 0, 2)
        run = bottom - top
        slopes = np.divide(run, run[:, 2:], out=np.zeros_like(run), where=run[:, 2:] != 0)
        points = top[pillars] + (depths - top[pillars, 2])[..., None] * slopes[pillars]
        points[..., 2] = depths
        return points

    @cached_property
    def _measures(self) -> _Measures:
        corners = self.on_pillars(self.corner_pillars, self.depths).reshape(-1, 2, 2, 2, 3)
        corners = np.ascontiguousarray(np.moveaxis(corners - corners[:, :1, :1, :1], 0, -2))
        spans = np.empty((3, *corners.shape[-2:]))
        areas = np.empty((3, 2, *corners.shape[-2:]))
        for axis, order in enumerate([(2, 1, 0), (1, 0, 2), (0, 2, 1)]):
            sides = corners.transpose(*order, 3, 4)
            spans[axis] = (sides[1] - sides[0]).mean(axis=(0, 1))
            areas[axis] = np.cross(sides[:, 1, 1] - sides[:, 0, 0], sides[:, 0, 1] - sides[:, 1, 0]) / 2
        return _Measures(spans, areas, np.einsum("and,asnd->n", spans, areas) / 6)

    @property
    def spans(self) -> FloatArray:
        """Shape (3, cells, 3): along i, j and k, the vector between the middles of a cell's opposite sides."""
        return self._measures.spans

    @property
    def side_areas(self) -> FloatArray:
        """Shape (3, 2, cells, 3): the vector area of each cell's lower and upper side along i, j and k."""
        return self._measures.side_areas

    @property
    def volumes(self) -> FloatArray:
        """Shape (cells,): the volumes of the cells, taken as trilinear images of a cube."""
        return np.abs(self._measures.signed_volumes)

    @property
    def sizes(self) -> FloatArray:
        """Shape (3, cells): the lengths along i and j as seen from above, and the mean vertical thickness."""
        return np.concatenate([np.linalg.norm(self.spans[:2, :, :2], axis=2), np.abs(self.spans[2:, :, 2])])

    @property
    def centre_depths(self) -> FloatArray:
        """The mean depth of each cell's corners."""
        return self.depths.reshape(-1, 8).mean(axis=1)

    def sense(self, active: BoolArray) -> float:
        """1 if z grows with k in the active cells, and -1 if it falls."""
        cells = self.depths.reshape(-1, 2, 4)[active]
        return -1.0 if np.sum(cells[:, 1] - cells[:, 0]) < 0 else 1.0


def untangled(grid: CornerPointGrid, active: BoolArray) -> tuple[CornerPointGrid, BoolArray]:
    """Push down each corner of an active cell that lies above an earlier one of its column.

    Returns:
        The grid, and whether each cell has moved.
    """
    nz, ny, nx = grid.shape
    sense = grid.sense(active)
    counted = active.reshape(nz, ny, nx, 1, 1, 1)
    columns = np.moveaxis(np.where(counted, sense * grid.depths, -np.inf), 3, 1).reshape(2 * nz, ny, nx, 2, 2)
    pushed = np.moveaxis(np.maximum.accumulate(columns).reshape(nz, 2, ny, nx, 2, 2), 1, 3)
    depths = np.where(counted, sense * pushed, grid.depths)
    return CornerPointGrid(grid.pillars, depths), (depths != grid.depths).reshape(-1, 8).any(axis=1)


def upright(x: FloatArray, y: FloatArray, depths: FloatArray) -> CornerPointGrid:
    """The grid with these corner depths, on vertical pillars that stand on the lines x and y."""
    pillars = np.stack(np.broadcast_arrays(x[None, :, None], y[:, None, None], np.array([0.0, 1.0])), axis=-1)
    return CornerPointGrid(pillars, np.ascontiguousarray(depths))


def straightened(grid: CornerPointGrid, active: BoolArray) -> CornerPointGrid:
    """The same depths on a regular lattice of vertical pillars, where no cell can cross itself or another."""
    _, ny, nx = grid.shape
    width, length = grid.sizes[:2, active].mean(axis=1)
    return upright(width * np.arange(nx + 1), length * np.arange(ny + 1), grid.depths)
