"""The network of merged cells, with transmissibilities that carry the flow of one single-phase solve. Collective."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays.compiled import compiled
from ..arrays.numbering import number_rows
from ..arrays.ragged import Ragged, sum_by
from ..arrays.types import BoolArray, FloatArray, IntArray
from ..parallel.exchange import rank_offsets
from ..parallel.layout import Layout
from .cells import Cells
from .merging import Level, Merging
from .network import Network
from .single_phase import SinglePhaseFlow

# An upscaled transmissibility stays within this factor of the one that geometry gives.
_RANGE = 10.0
# A drop in pressure says little where its square is below this share of the variance within the two cells.
_DOUBT = 0.15

# The connections, the further cells and their coefficients.
type Entries = tuple[IntArray, IntArray, FloatArray]


@dataclass(frozen=True, eq=False)
class Upscaling:
    """What is known before it is decided which cells to merge.

    Attributes:
        cells: The model's.
        hierarchy: The levels from 1 up.
        centres: Of the local cells.
        flow: That which the transmissibilities carry.
    """

    cells: Cells
    hierarchy: tuple[Level, ...]
    centres: FloatArray
    flow: SinglePhaseFlow

    def following(self, sinks: FloatArray) -> "Upscaling":
        """For these flows of the wells; itself, if they are near those of its own flow."""
        flow = self.flow.following(sinks)
        return self if flow is self.flow else replace(self, flow=flow)

    def merge(self, levels: IntArray) -> Merging:
        """The grid in which each owned cell is merged at its level."""
        fine, owned = self.cells.network, len(levels)
        layout, parents, leaders = self._numbering(levels)
        columns = (fine.pore_volumes, fine.depths, fine.weights, self.flow.pressure, self.centres)
        means = layout.update(_means(parents[:owned], len(leaders), *columns))
        volumes, depths, weights = (np.ascontiguousarray(means[:, k]) for k in range(3))

        crossing, ends = _crossing(fine.pairs, parents, layout.numbers)
        numbers, first = number_rows(ends)
        pairs, links = ends[first], np.full(len(fine.pairs), -1)
        links[crossing] = numbers
        known = (fine.pairs, fine.conductances, self.cells.multipliers, self.flow.pressure, self.centres)
        local, flows, link_shares = _sums(*known, parents, means, links, pairs)
        sides, signs = self._sides(levels, leaders, pairs)
        weights_in_side = local / sum_by(sides, local, len(sides))[sides]
        conductances = local * _fitted(
            sides,
            signs,
            weights_in_side,
            local,
            flows,
            means[pairs[:, 0], 3] - means[pairs[:, 1], 3],
            means[pairs, 4].sum(axis=1),
        )
        shares = fine.pore_volumes / volumes[parents]
        transmissibilities, entries = _across_sides(sides, signs, weights_in_side, conductances, pairs)
        if len(fine.further.values) or not np.array_equal(fine.transmissibilities, fine.conductances):
            entries += [self._unmerged_points(links, link_shares, parents, shares < 1, transmissibilities)]
        rows, cells, coefficients = map(np.concatenate, zip(*entries, strict=True))
        order = Ragged.grouped(rows, np.arange(len(rows)), len(pairs))
        stencil = (transmissibilities, Ragged(cells[order.values], order.offsets), coefficients[order.values])
        network = Network(
            layout, volumes, depths, fine.medium.take(leaders), weights, pairs, stencil[0], conductances, *stencil[1:]
        )
        return Merging(
            network, fine, self.hierarchy, levels, parents, shares, fine.depths - depths[parents], links, link_shares
        )

    def _numbering(self, levels: IntArray) -> tuple[Layout, IntArray, IntArray]:
        """The layout of the merged cells, that of each local cell, and a local cell of each."""
        fine, own = self.cells.network.layout, np.arange(len(levels))
        leaders = own
        for number, level in enumerate(self.hierarchy, 1):
            leaders = np.where(
                levels == number, level.members.values[level.members.offsets[:-1]][level.blocks], leaders
            )
        leading = np.flatnonzero(leaders == own)
        parents = (np.cumsum(leaders == own) - 1)[leaders]
        offsets = rank_offsets(fine.comm, len(leading))
        start = offsets[fine.comm.rank]
        ghosts, first, places = np.unique(
            fine.spread(start + parents)[len(own) :], return_index=True, return_inverse=True
        )
        layout = Layout(fine.comm, np.concatenate([start + np.arange(len(leading)), ghosts]), offsets)
        return layout, np.concatenate([parents, len(leading) + places]), np.concatenate([leading, len(own) + first])

    def _sides(self, levels: IntArray, leaders: IntArray, pairs: IntArray) -> tuple[IntArray, FloatArray]:
        """A *side* is all the connections of a merged cell to the cells of one split block of its own level.

        Returns:
            The side of each connection, which is the first connection of it, and 1 where the merged cell comes first.
        """
        own = self.cells.network.layout.spread(levels)[leaders]
        first, second = own[pairs[:, 0]], own[pairs[:, 1]]
        hanging, sides = np.flatnonzero(first != second), np.arange(len(pairs))
        large, small = np.where((first > second)[hanging], pairs[hanging].T, pairs[hanging, ::-1].T)
        numbers, firsts = number_rows(np.column_stack([large, self._blocks[leaders[small], own[large] - 1]]))
        sides[hanging] = hanging[firsts][numbers]
        return sides, np.where(first >= second, 1.0, -1.0)

    @cached_property
    def _blocks(self) -> IntArray:
        """Shape (local cells, levels): the id of the first cell of each one's block."""
        firsts = [level.members.values[level.members.offsets[level.blocks]] for level in self.hierarchy]
        return self.cells.network.layout.spread(self.cells.ids[np.column_stack(firsts)])

    def _unmerged_points(
        self,
        links: IntArray,
        link_shares: FloatArray,
        parents: IntArray,
        merged: BoolArray,
        transmissibilities: FloatArray,
    ) -> Entries:
        """The scheme's flux of many points stays as it is where none of its cells is merged. Sets their T."""
        fine, further = self.cells.network, self.cells.network.further
        untouched = ~merged[fine.pairs].any(axis=1) & (sum_by(further.rows, merged[further.values], len(links)) == 0)
        kept = np.flatnonzero(untouched & (transmissibilities[links] == fine.conductances))
        entries = Ragged(np.arange(len(further.values)), further.offsets).take(kept)
        coefficients = fine.coefficients[entries.values]
        # Seen from its other end, the flux has the opposite sign and starts from the other cell.
        turned = (link_shares[kept] < 0) * sum_by(entries.rows, coefficients, len(kept))
        transmissibilities[links[kept]] = fine.transmissibilities[kept] - turned
        return (
            links[kept][entries.rows],
            parents[further.values[entries.values]],
            coefficients * link_shares[kept][entries.rows],
        )


def _fitted(
    sides: IntArray,
    signs: FloatArray,
    weights: FloatArray,
    local: FloatArray,
    flows: FloatArray,
    drops: FloatArray,
    spreads: FloatArray,
) -> FloatArray:
    """The factor with which each side carries its single-phase flow, as far as its drop in pressure can be trusted."""
    drop, flow, whole, doubt = (
        sum_by(sides, values, len(sides))[sides]
        for values in (signs * weights * drops, signs * flows, local, _DOUBT * weights * spreads)
    )
    # A flow against the drop tells of a good path through the two cells, not of a barrier between them.
    carried = np.abs(flow / whole * drop)
    factors = np.divide(carried + doubt, drop * drop + doubt, out=np.ones(len(sides)), where=doubt > 0)
    return np.clip(factors, 1 / _RANGE, _RANGE)


def _across_sides(
    sides: IntArray, signs: FloatArray, weights: FloatArray, conductances: FloatArray, pairs: IntArray
) -> tuple[FloatArray, list[Entries]]:
    """T and the further cells, such that each connection of a side is driven by the mean of the side's small cells.

    One small cell does not lie straight across from the large one, so its own drop holds some of that along the side.
    """
    shared = np.flatnonzero(weights < 1)
    others = Ragged.grouped(sides[shared], shared, len(sides)).take(sides[shared])
    links = shared[others.rows]
    links, others_of = links[links != others.values], others.values[links != others.values]
    cells = pairs[others_of, (signs[others_of] > 0).astype(np.int64)]
    entries = (links, cells, -signs[links] * conductances[links] * weights[others_of])
    return conductances * np.where(signs > 0, weights, 1.0), [entries]


@compiled
def _means(
    parents: IntArray,
    count: int,
    volumes: FloatArray,
    depths: FloatArray,
    weights: FloatArray,
    pressure: FloatArray,
    centres: FloatArray,
) -> FloatArray:
    """Of each owned merged cell: pore volume, depth, weight, mean pressure, its variance, and the centre."""
    means = np.zeros((count, 5 + centres.shape[1]))
    for cell in range(len(parents)):
        means[parents[cell], 0] += volumes[cell]
    for cell in range(len(parents)):
        parent = parents[cell]
        share = volumes[cell] / means[parent, 0]
        means[parent, 1] += share * depths[cell]
        means[parent, 2] += (share * weights[cell]) ** 2
        means[parent, 3] += share * pressure[cell]
        for k in range(centres.shape[1]):
            means[parent, 5 + k] += share * centres[cell, k]
    for cell in range(len(parents)):
        parent = parents[cell]
        means[parent, 4] += volumes[cell] / means[parent, 0] * (pressure[cell] - means[parent, 3]) ** 2
    for parent in range(count):
        means[parent, 2] = np.sqrt(means[parent, 2])
    return means


@compiled
def _crossing(pairs: IntArray, parents: IntArray, numbers: IntArray) -> tuple[IntArray, IntArray]:
    """The connections between different merged cells, and those two, the one with the lower number first."""
    crossing, ends, count = np.empty(len(pairs), np.int64), np.empty_like(pairs), 0
    for link in range(len(pairs)):
        a, b = parents[pairs[link, 0]], parents[pairs[link, 1]]
        if a != b:
            crossing[count] = link
            ends[count, 0], ends[count, 1] = (a, b) if numbers[a] < numbers[b] else (b, a)
            count += 1
    return crossing[:count], ends[:count]


@compiled
def _sums(
    fine_pairs: IntArray,
    fine_conductances: FloatArray,
    multipliers: FloatArray,
    pressure: FloatArray,
    centres: FloatArray,
    parents: IntArray,
    means: FloatArray,
    links: IntArray,
    pairs: IntArray,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Between merged cells, T by geometry and the single-phase flow; and `Merging.link_shares`."""
    conductances, flows, shares = np.zeros(len(pairs)), np.zeros(len(pairs)), np.zeros(len(links))
    for link in range(len(links)):
        whole = links[link]
        if whole >= 0:
            a, b, along, length = fine_pairs[link, 0], fine_pairs[link, 1], 0.0, 1e-300
            for k in range(centres.shape[1]):
                step = centres[b, k] - centres[a, k]
                along += step * (means[parents[b], 5 + k] - means[parents[a], 5 + k] - step)
                length += step * step
            # The way on to the merged cells' centres adds resistance, which no multiplier has changed.
            local = fine_conductances[link] / (1 + min(multipliers[link], 1.0) * min(max(along / length, 0.0), 16.0))
            sign = 1.0 if parents[a] == pairs[whole, 0] else -1.0
            shares[link] = sign * local
            conductances[whole] += local
            flows[whole] += sign * fine_conductances[link] * (pressure[a] - pressure[b])
    for link in range(len(links)):
        if links[link] >= 0:
            shares[link] /= conductances[links[link]]
    return conductances, flows, shares
