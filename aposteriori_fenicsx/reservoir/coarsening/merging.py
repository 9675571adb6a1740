"""The grid of a time step: the model's cells, some of them merged."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ...kernels.block_diagonal import BlockDiagonal
from ...kernels.ragged import Ragged, sum_by
from ...kernels.types import FloatArray, IntArray
from ..discretisation.network import Network


@dataclass(frozen=True, eq=False)
class MergeLevel:
    """One way to merge all owned cells into blocks. Each block is a union of blocks of the level below.

    Attributes:
        blocks: That of each owned cell. Blocks are numbered in the order of their first cells.
        members: The cells of each block.
        inverses: Of each block's matrix of two-point flows, for a pressure with zero mean.
    """

    blocks: IntArray
    members: Ragged
    inverses: BlockDiagonal

    @cached_property
    def largest(self) -> int:
        """The most cells of a block."""
        return int(self.members.sizes.max(initial=0))

    @cached_property
    def leaders(self) -> IntArray:
        """For each owned cell, the first cell of its block."""
        return self.members.values[self.members.offsets[self.blocks]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Merging:
    """The paper's mesh T_H^n, and how the fine grid lies in it. Arrays are by fine cell or by fine connection.

    Attributes:
        network: The merged cells, among which a cell that stands by itself counts too.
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
    hierarchy: tuple[MergeLevel, ...]
    levels: IntArray
    parents: IntArray
    shares: FloatArray
    drops: FloatArray
    links: IntArray
    link_shares: FloatArray

    @classmethod
    def none(cls, fine: Network) -> Self:
        """The grid in which no cell is merged."""
        return cls(
            network=fine,
            fine=fine,
            hierarchy=(),
            levels=np.zeros(fine.owned_count, np.int64),
            parents=np.arange(fine.local_count),
            shares=np.ones(fine.local_count),
            drops=np.zeros(fine.local_count),
            links=np.arange(len(fine.pairs)),
            link_shares=np.ones(len(fine.pairs)),
        )

    @property
    def owned_parents(self) -> IntArray:
        """The `parents` of the owned cells."""
        return self.parents[: len(self.levels)]

    @cached_property
    def sizes(self) -> IntArray:
        """The number of fine cells in each owned merged cell."""
        return np.bincount(self.owned_parents, minlength=self.network.owned_count)

    def copied(self, values: np.ndarray) -> np.ndarray:
        """For each owned fine cell, the row of its merged cell."""
        return values.take(self.owned_parents, axis=0)

    def shared(self, amounts: FloatArray) -> FloatArray:
        """For each owned fine cell, its share by pore volume of the row of its merged cell."""
        return self.copied(amounts) * self.shares[: len(self.levels), None]

    def summed(self, values: FloatArray) -> FloatArray:
        """For each local merged cell, the sum of the rows of its cells, which are given for the owned. Collective."""
        return self.network.layout.update(sum_by(self.owned_parents, values, self.network.local_count))
