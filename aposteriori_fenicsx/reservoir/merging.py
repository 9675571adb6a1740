"""The grid of a time step: the model's cells, some of them merged."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays.blocks import Blocks
from ..arrays.ragged import Ragged, sum_by
from ..arrays.types import FloatArray, IntArray
from .cells import Cells
from .kernels import Size, size_of, tight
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

    def copied(self, values: np.ndarray) -> np.ndarray:
        """For each owned cell, the row of its merged cell."""
        return values.take(self.parents[: len(self.levels)], axis=0)

    def shared(self, amounts: FloatArray) -> FloatArray:
        """For each owned cell, its share by pore volume of the row of its merged cell."""
        return self.copied(amounts) * self.shares[: len(self.levels), None]

    def summed(self, values: FloatArray) -> FloatArray:
        """For each local merged cell, the sum of the rows of its cells, which are given for the owned. Collective."""
        return self.network.layout.update(sum_by(self.parents[: len(self.levels)], values, len(self.network.depths)))

    def refined(self, flows: FloatArray, phases: int) -> tuple[FloatArray, FloatArray]:
        """Columns of flows between merged cells, as flows through the model's own connections. Not collective.

        Inside a merged cell they solve a two-point problem that shares its net outflow by pore volume.

        Returns:
            The flows, and the pressures of that problem by cell; those have no rows if no cell is merged.
        """
        if self.network is self.fine:
            return flows, np.empty((0, phases))
        size, (pairs, *_) = size_of(flows.shape[1]), self.fine.stencil
        found, net = np.empty((len(self.links), len(size))), np.zeros((len(self.parents), len(size)))
        _share_out(size, pairs, self.links, self.link_shares, flows, found, net)
        pressures = np.zeros_like(net)
        for number, level in enumerate(self.hierarchy, 1):
            blocks = (level.members.offsets, level.members.values, level.inverses.offsets, level.inverses.values)
            _pressures(size, number, self.levels, *blocks, net, pressures)
        _inner_flows(size, pairs, self.links, self.fine.conductances, pressures, found)
        return found, pressures


@tight
def _share_out(
    size: Size,
    pairs: np.ndarray,
    links: IntArray,
    shares: FloatArray,
    flows: FloatArray,
    found: FloatArray,
    net: FloatArray,
) -> None:
    for link in range(len(links)):
        if links[link] >= 0:
            a, b, whole = pairs[link, 0], pairs[link, 1], np.uint64(links[link])
            for k in range(len(size)):
                flow = found[link, k] = shares[link] * flows[whole, k]
                net[a, k] += flow
                net[b, k] -= flow


@tight
def _pressures(
    size: Size,
    number: int,
    levels: IntArray,
    offsets: IntArray,
    members: IntArray,
    starts: IntArray,
    inverses: FloatArray,
    net: FloatArray,
    pressures: FloatArray,
) -> None:
    for block in range(len(offsets) - 1):
        first, count = offsets[block], offsets[block + 1] - offsets[block]
        if levels[members[first]] == number:
            for j in range(count):
                source = np.uint64(members[first + j])
                for i in range(count):
                    entry, cell = (
                        inverses[np.uint64(starts[block] + j * count + i)],
                        np.uint64(members[np.uint64(first + i)]),
                    )
                    for k in range(len(size)):
                        pressures[cell, k] -= entry * net[source, k]


@tight
def _inner_flows(
    size: Size, pairs: np.ndarray, links: IntArray, conductances: FloatArray, pressures: FloatArray, found: FloatArray
) -> None:
    for link in range(len(links)):
        if links[link] < 0:
            for k in range(len(size)):
                found[link, k] = conductances[link] * (pressures[pairs[link, 0], k] - pressures[pairs[link, 1], k])
