"""The distinct corners of the active cells, numbered down each pillar."""

from dataclasses import dataclass

import numpy as np

from ...kernels.types import BoolArray, FloatArray, IntArray
from .grid import CornerPointGrid

# Corners closer than this share of their cells' thickness differ only by the rounding of a file.
_SAME_CORNER = 1e-3


@dataclass(frozen=True, eq=False)
class Nodes:
    """Along a pillar the numbers grow with k and have no gaps, so that comparing depths is comparing integers.

    Attributes:
        grid: With all cells.
        cells: The natural index of each active cell.
        corners: Shape (active cells, 2, 2, 2): the node at each step along k, j and i.
        pillars: Of each node. Pillars that coincide count as one.
        points: Shape (nodes, 3).
    """

    grid: CornerPointGrid
    cells: IntArray
    corners: IntArray
    pillars: IntArray
    points: FloatArray

    @property
    def indices(self) -> IntArray:
        """Shape (active cells, 3): i, j and k."""
        return np.stack(np.unravel_index(self.cells, self.grid.shape)[::-1], axis=1)


def find_nodes(grid: CornerPointGrid, active: BoolArray) -> Nodes:
    """The nodes of an untangled grid whose active cells all have a thickness."""
    cells = np.flatnonzero(active)
    columns = grid.shape[1] * grid.shape[2]
    _, first, numbers = np.unique(grid.pillars.reshape(-1, 6), axis=0, return_index=True, return_inverse=True)
    pillars = np.tile(first[numbers.ravel()][grid.corner_pillars].reshape(-1, 4), 2)[cells % columns].ravel()
    depths = grid.depths.reshape(-1, 8)[cells].ravel()
    order = np.lexsort((grid.sense(active) * depths, pillars))
    reach = _SAME_CORNER * grid.sizes[2, cells][order // 8]
    apart = np.abs(np.diff(depths[order])) > np.minimum(reach[1:], reach[:-1])
    new = np.append(True, apart | (np.diff(pillars[order]) != 0))
    corners = np.empty_like(order)
    corners[order] = np.cumsum(new) - 1
    kept = order[new]
    return Nodes(
        grid=grid,
        cells=cells,
        corners=corners.reshape(-1, 2, 2, 2),
        pillars=pillars[kept],
        points=grid.on_pillars(pillars[kept], depths[kept]),
    )
