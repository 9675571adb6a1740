"""The grid of a time step: the model's cells, some of them merged."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..arrays.blocks import Blocks
from ..arrays.ragged import Ragged, sum_by
from ..arrays.types import FloatArray, IntArray
from .cells import Cells
from .network import Network


@dataclass(frozen=True, eq=False)
class Level:
    """One way to merge all owned cells into blocks. Each block is a union of blocks of the level below.

    Attributes:
        blocks: That of each owned cell. Blocks are numbered in the order of their first cells.
        members: The cells of each block.
        inverses: Of each block's matrix of two-point flows, for a pressure with zero mean.
    """

    blocks: IntArray
    members: Ragged
    inverses: Blocks

    @cached_property
    def largest(self) -> int:
        """The most cells of a block."""
        return int(self.members.sizes.max(initial=0))


@dataclass(frozen=True, eq=False)
class Merging:
    """Arrays by cell and by connection are by the model's own.

    Attributes:
        network: The merged cells.
        fine: The model's own.
        hierarchy: The levels from 1 up.
        levels: That at which each owned cell is merged; 0 where it is not.
        parents: The merged cell that each local cell is part of.
        shares: Its share of that cell's pore volume.
        drops: How much deeper it lies.
        links: The connection of merged cells that each connection is part of, or -1 inside a merged cell.
        link_shares: Its share of that connection's flow, with the sign of its direction.
    """

    network: Network
    fine: Network
    hierarchy: tuple[Level, ...]
    levels: IntArray
    parents: IntArray
    shares: FloatArray
    drops: FloatArray
    links: IntArray
    link_shares: FloatArray

    @classmethod
    def none(cls, cells: Cells) -> Self:
        """No cell is merged."""
        fine, count, links = cells.network, len(cells.ids), len(cells.network.pairs)
        levels = np.zeros(fine.owned_count, np.int64)
        return cls(
            fine, fine, (), levels, np.arange(count), np.ones(count), np.zeros(count), np.arange(links), np.ones(links)
        )

    @cached_property
    def sizes(self) -> IntArray:
        """The number of the model's cells in each owned merged cell."""
        return np.bincount(self.parents[: len(self.levels)], minlength=self.network.owned_count)

    def copied(self, values: np.ndarray) -> np.ndarray:
        """For each owned cell, the row of its merged cell."""
        return values.take(self.parents[: len(self.levels)], axis=0)

    def shared(self, amounts: FloatArray) -> FloatArray:
        """For each owned cell, its share by pore volume of the row of its merged cell."""
        return self.copied(amounts) * self.shares[: len(self.levels), None]

    def summed(self, values: FloatArray) -> FloatArray:
        """For each local merged cell, the sum of the rows of its cells, which are given for the owned. Collective."""
        return self.network.layout.update(sum_by(self.parents[: len(self.levels)], values, len(self.network.depths)))
