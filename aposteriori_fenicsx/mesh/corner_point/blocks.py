"""Block-centred grids, which give each cell's size and depth but no corners."""

from dataclasses import dataclass

import numpy as np

from ...kernels.types import FloatArray
from .grid import CornerPointGrid, upright

# Sizes that agree to this share are equal but for the digits that a deck prints.
_ALIKE = 1e-6


@dataclass(frozen=True, eq=False)
class GridBlocks:
    """Boxes in natural order.

    Attributes:
        sizes: Shape (3, nz, ny, nx): along i, j and k.
        tops: Shape (nz, ny, nx).
    """

    sizes: FloatArray
    tops: FloatArray

    @property
    def in_columns(self) -> bool:
        """Whether the length along i depends on i alone, and that along j on j."""
        dx, dy, _ = self.sizes
        return np.allclose(dx, dx[:1, :1], _ALIKE, 0) and np.allclose(dy, dy[:1, :, :1], _ALIKE, 0)

    @property
    def in_flat_layers(self) -> bool:
        """Whether the boxes also meet side to side, with no step or gap."""
        dz = self.sizes[2]
        stacked = self.tops[0, 0, 0] + np.cumsum(dz[:, :1, :1], axis=0)
        near = _ALIKE * dz.max()
        level = np.allclose(dz, dz[:, :1, :1], 0, near) and np.allclose(self.tops + dz, stacked, 0, near)
        return self.in_columns and level


def as_boxes(blocks: GridBlocks) -> CornerPointGrid:
    """Each block as the box that it is, so that a step between two columns is a fault."""
    levels = np.stack([blocks.tops, blocks.tops + blocks.sizes[2]], axis=-1)
    return _on_lattice(blocks, np.broadcast_to(levels[..., None, None], (*levels.shape, 2, 2)))


def as_layers(blocks: GridBlocks) -> CornerPointGrid:
    """Unbroken layers that slope through the blocks, so that each cell meets its six neighbours and no other."""

    def at_pillars(padded: FloatArray) -> FloatArray:
        return (padded[:, :-1, :-1] + padded[:, 1:, :-1] + padded[:, :-1, 1:] + padded[:, 1:, 1:]) / 4

    rim = [(0, 0), (1, 1), (1, 1)]
    top = at_pillars(np.pad(blocks.tops[:1], rim, "reflect", reflect_type="odd"))
    levels = np.cumsum(np.concatenate([top, at_pillars(np.pad(blocks.sizes[2], rim, "edge"))]), axis=0)
    return _on_lattice(blocks, np.lib.stride_tricks.sliding_window_view(levels, (2, 2, 2)))


def _on_lattice(blocks: GridBlocks, depths: FloatArray) -> CornerPointGrid:
    """The grid with these corner depths, on vertical pillars spaced by the blocks' median lengths."""
    dx, dy, _ = blocks.sizes
    x, y = (np.append(0.0, np.cumsum(size)) for size in (np.median(dx, axis=(0, 1)), np.median(dy, axis=(0, 2))))
    return upright(x, y, depths)
