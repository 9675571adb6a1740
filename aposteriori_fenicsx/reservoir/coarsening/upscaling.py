"""The network of merged cells, with transmissibilities that carry the flow of one single-phase solve. Collective.

The paper leaves this to "standard upscaling algorithms" (Section 7.11.1). The estimate holds whatever is chosen here.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ...kernels.compiled import njit_cached
from ...kernels.numbering import number_rows
from ...kernels.ragged import Ragged, sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...parallel.exchange import rank_offsets
from ...parallel.layout import Layout
from ..discretisation.fine_grid import FineGrid
from ..discretisation.network import Network
from .merging import MergeLevel, Merging
from .single_phase import SinglePhaseFlow

# An upscaled transmissibility stays within this factor of the one that geometry gives.
_RANGE = 10.0
# A drop in pressure says little where its square is below this share of the variance within the two cells.
_UNCERTAINTY = 0.15
# The way between the centres of two merged cells counts as at most so many more of the way between two fine ones.
_LONGEST_WAY = 16.0

# The columns of the means over each merged cell. The coordinates of its centre are the last.
_VOLUME, _DEPTH, _WEIGHT, _PRESSURE, _VARIANCE, _CENTRE = range(6)


class _FineData(NamedTuple):
    """What the kernels read of the fine grid: by cell, and from `pairs` on by connection."""

    pore_volumes: FloatArray
    depths: FloatArray
    weights: FloatArray
    pressure: FloatArray
    centres: FloatArray
    pairs: IntArray
    conductances: FloatArray
    multipliers: FloatArray


class _Sides(NamedTuple):
    """A *side* is all the connections of a merged cell to the cells of one split block of its own level.

    These are the paper's faces with hanging nodes. Any other connection is a side by itself.

    Attributes:
        numbers: The side of each connection, which is the first connection of it.
        signs: 1 where the connection's first cell is the large one, else -1.
        weights: The connection's share of its side's transmissibility.
    """

    numbers: IntArray
    signs: FloatArray
    weights: FloatArray

    def sums(self, values: FloatArray) -> FloatArray:
        """For each connection, the sum over its side."""
        return sum_by(self.numbers, values, len(self.numbers))[self.numbers]


class _FurtherCells(NamedTuple):
    """Terms t (Φj - Φa) of the flows of a `Network`: the connection of each, its cell j, and its t."""

    links: IntArray
    cells: IntArray
    coefficients: FloatArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Upscaling:
    """What is known before it is decided which cells to merge.

    Attributes:
        fine: The model's cells.
        hierarchy: The levels from 1 up.
        centres: Of the local cells.
        block_ids: Shape (local cells, levels): the id of the first cell of each one's block.
        flow: That which the transmissibilities carry.
    """

    fine: FineGrid
    hierarchy: tuple[MergeLevel, ...]
    centres: FloatArray
    block_ids: IntArray
    flow: SinglePhaseFlow

    @classmethod
    def at_rest(cls, fine: FineGrid, hierarchy: tuple[MergeLevel, ...]) -> Self:
        """Before any well flows."""
        layout = fine.network.layout
        return cls(
            fine=fine,
            hierarchy=hierarchy,
            centres=layout.spread(fine.mesh.centroids[: layout.owned_count]),
            block_ids=layout.spread(fine.ids[np.column_stack([level.leaders for level in hierarchy])]),
            flow=SinglePhaseFlow.at_rest(fine.network),
        )

    def following(self, sinks: FloatArray) -> Self:
        """For these flows of the wells; itself, if they are near those of its own flow."""
        flow = self.flow.following(sinks)
        return self if flow is self.flow else replace(self, flow=flow)

    def merge(self, levels: IntArray) -> Merging:
        """The grid in which each owned cell is merged at its level."""
        fine = self.fine.network
        data = _FineData(
            pore_volumes=fine.pore_volumes,
            depths=fine.depths,
            weights=fine.weights,
            pressure=self.flow.pressure,
            centres=self.centres,
            pairs=fine.pairs,
            conductances=fine.conductances,
            multipliers=self.fine.multipliers,
        )
        layout, parents, leaders = self._numbering(levels)
        means = layout.update(_cell_means(data, parents[: len(levels)], len(leaders)))
        volumes, depths, weights = (np.ascontiguousarray(means[:, k]) for k in (_VOLUME, _DEPTH, _WEIGHT))
        shares = fine.pore_volumes / volumes[parents]

        crossing, ends = _crossing(fine.pairs, parents, layout.numbers)
        numbers, firsts = number_rows(ends)
        pairs = ends[firsts]
        links = np.full(len(fine.pairs), -1)
        links[crossing] = numbers
        geometric, flows, link_shares = _link_sums(data, parents, means, links, pairs)

        sides = self._sides(levels, leaders, pairs, geometric)
        conductances = geometric * _fitted_factors(sides, geometric, flows, means[pairs])
        transmissibilities = conductances * np.where(sides.signs > 0, sides.weights, 1.0)
        further = [_across_sides(sides, conductances, pairs)]
        if len(fine.further.values) or not np.array_equal(fine.transmissibilities, fine.conductances):
            further.append(
                self._keep_many_points(
                    transmissibilities, links=links, link_shares=link_shares, parents=parents, merged=shares < 1
                )
            )
        entries = _FurtherCells._make(map(np.concatenate, zip(*further, strict=True)))
        order = Ragged.grouped(entries.links, np.arange(len(entries.links)), len(pairs))
        network = Network(
            layout=layout,
            pore_volumes=volumes,
            depths=depths,
            conditions=fine.conditions.take(leaders),
            weights=weights,
            pairs=pairs,
            transmissibilities=transmissibilities,
            conductances=conductances,
            further=Ragged(entries.cells[order.values], order.offsets),
            coefficients=entries.coefficients[order.values],
        )
        return Merging(
            network=network,
            fine=fine,
            hierarchy=self.hierarchy,
            levels=levels,
            parents=parents,
            shares=shares,
            drops=fine.depths - depths[parents],
            links=links,
            link_shares=link_shares,
        )

    def _numbering(self, levels: IntArray) -> tuple[Layout, IntArray, IntArray]:
        """The layout of the merged cells, the merged cell of each local fine one, and a local fine cell of each."""
        fine = self.fine.network.layout
        owned = np.arange(len(levels))
        leaders = owned
        for number, level in enumerate(self.hierarchy, 1):
            leaders = np.where(levels == number, level.leaders, leaders)
        leading = np.flatnonzero(leaders == owned)
        parents = (np.cumsum(leaders == owned) - 1)[leaders]
        offsets = rank_offsets(fine.comm, len(leading))
        start = offsets[fine.comm.rank]
        ghost_parents = fine.spread(start + parents)[len(owned) :]
        ghosts, firsts, places = np.unique(ghost_parents, return_index=True, return_inverse=True)
        layout = Layout(fine.comm, np.concatenate([start + np.arange(len(leading)), ghosts]), offsets)
        return layout, np.concatenate([parents, len(leading) + places]), np.concatenate([leading, len(owned) + firsts])

    def _sides(self, levels: IntArray, leaders: IntArray, pairs: IntArray, geometric: FloatArray) -> _Sides:
        merged_levels = self.fine.network.layout.spread(levels)[leaders]
        first, second = merged_levels[pairs[:, 0]], merged_levels[pairs[:, 1]]
        hanging = np.flatnonzero(first != second)
        large, small = np.where((first > second)[hanging], pairs[hanging].T, pairs[hanging, ::-1].T)
        split_blocks = self.block_ids[leaders[small], merged_levels[large] - 1]
        labels, firsts = number_rows(np.column_stack([large, split_blocks]))
        numbers = np.arange(len(pairs))
        numbers[hanging] = hanging[firsts][labels]
        weights = geometric / sum_by(numbers, geometric, len(numbers))[numbers]
        return _Sides(numbers, np.where(first >= second, 1.0, -1.0), weights)

    def _keep_many_points(
        self,
        transmissibilities: FloatArray,
        *,
        links: IntArray,
        link_shares: FloatArray,
        parents: IntArray,
        merged: BoolArray,
    ) -> _FurtherCells:
        """Keep the scheme's multi-point flux where none of its cells is merged, and overwrite T there."""
        fine = self.fine.network
        further = fine.further
        untouched = ~merged[fine.pairs].any(axis=1) & (sum_by(further.rows, merged[further.values], len(links)) == 0)
        kept = np.flatnonzero(untouched & (transmissibilities[links] == fine.conductances))
        entries = Ragged(np.arange(len(further.values)), further.offsets).take(kept)
        coefficients = fine.coefficients[entries.values]
        # Seen from its other end, the flux has the opposite sign and starts from the other cell.
        turned = (link_shares[kept] < 0) * sum_by(entries.rows, coefficients, len(kept))
        transmissibilities[links[kept]] = fine.transmissibilities[kept] - turned
        return _FurtherCells(
            links=links[kept][entries.rows],
            cells=parents[further.values[entries.values]],
            coefficients=coefficients * link_shares[kept][entries.rows],
        )


def _fitted_factors(sides: _Sides, geometric: FloatArray, flows: FloatArray, ends: FloatArray) -> FloatArray:
    """The factor with which each side carries its single-phase flow, as far as its drop in pressure can be trusted.

    `ends` has the means of both cells of each connection.
    """
    drop = sides.sums(sides.signs * sides.weights * (ends[:, 0, _PRESSURE] - ends[:, 1, _PRESSURE]))
    uncertainty = sides.sums(_UNCERTAINTY * sides.weights * ends[:, :, _VARIANCE].sum(axis=1))
    # A flow against the drop tells of a good path through the two cells, not of a barrier between them.
    carried = np.abs(sides.sums(sides.signs * flows) / sides.sums(geometric) * drop)
    factors = np.divide(carried + uncertainty, drop * drop + uncertainty, out=np.ones(len(drop)), where=uncertainty > 0)
    return np.clip(factors, 1 / _RANGE, _RANGE)


def _across_sides(sides: _Sides, conductances: FloatArray, pairs: IntArray) -> _FurtherCells:
    """The further cells by which each connection of a side is driven by the mean of the side's small cells.

    One small cell does not lie straight across from the large one, so its own drop holds some of that along the side.
    """
    shared = np.flatnonzero(sides.weights < 1)
    of_side = Ragged.grouped(sides.numbers[shared], shared, len(pairs)).take(sides.numbers[shared])
    is_other = shared[of_side.rows] != of_side.values
    links = shared[of_side.rows][is_other]
    others = of_side.values[is_other]
    small_cells = pairs[others, (sides.signs[others] > 0).astype(np.int64)]
    return _FurtherCells(links, small_cells, -sides.signs[links] * conductances[links] * sides.weights[others])


@njit_cached
def _cell_means(fine: _FineData, parents: IntArray, count: int) -> FloatArray:
    """Of each owned merged cell: its pore volume, and means weighted by pore volume."""
    volumes, depths, weights, pressure, centres = fine[:5]
    means = np.zeros((count, _CENTRE + centres.shape[1]))
    for cell in range(len(parents)):
        means[parents[cell], _VOLUME] += volumes[cell]
    for cell in range(len(parents)):
        parent = parents[cell]
        share = volumes[cell] / means[parent, _VOLUME]
        means[parent, _DEPTH] += share * depths[cell]
        means[parent, _WEIGHT] += (share * weights[cell]) ** 2
        means[parent, _PRESSURE] += share * pressure[cell]
        for k in range(centres.shape[1]):
            means[parent, _CENTRE + k] += share * centres[cell, k]
    for cell in range(len(parents)):
        parent = parents[cell]
        share = volumes[cell] / means[parent, _VOLUME]
        means[parent, _VARIANCE] += share * (pressure[cell] - means[parent, _PRESSURE]) ** 2
    for parent in range(count):
        means[parent, _WEIGHT] = np.sqrt(means[parent, _WEIGHT])
    return means


@njit_cached
def _crossing(pairs: IntArray, parents: IntArray, numbers: IntArray) -> tuple[IntArray, IntArray]:
    """The connections between different merged cells, and those two, the one with the lower number first."""
    crossing = np.empty(len(pairs), np.int64)
    ends = np.empty_like(pairs)
    count = 0
    for link in range(len(pairs)):
        a, b = parents[pairs[link, 0]], parents[pairs[link, 1]]
        if a != b:
            crossing[count] = link
            ends[count, 0], ends[count, 1] = (a, b) if numbers[a] < numbers[b] else (b, a)
            count += 1
    return crossing[:count], ends[:count]


@njit_cached
def _link_sums(
    fine: _FineData, parents: IntArray, means: FloatArray, links: IntArray, pairs: IntArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Between merged cells, T by geometry and the single-phase flow; and `Merging.link_shares`."""
    pressure, centres, fine_pairs, fine_conductances, multipliers = fine[3:]
    conductances = np.zeros(len(pairs))
    flows = np.zeros(len(pairs))
    shares = np.zeros(len(links))
    for link in range(len(links)):
        merged_link = links[link]
        if merged_link < 0:
            continue
        a, b = fine_pairs[link, 0], fine_pairs[link, 1]
        along = 0.0
        square = 1e-300
        for k in range(centres.shape[1]):
            step = centres[b, k] - centres[a, k]
            along += step * (means[parents[b], _CENTRE + k] - means[parents[a], _CENTRE + k] - step)
            square += step * step
        # The way on to the merged cells' centres adds resistance, which no multiplier has changed.
        extra_way = min(max(along / square, 0.0), _LONGEST_WAY)
        conductance = fine_conductances[link] / (1 + min(multipliers[link], 1.0) * extra_way)
        sign = 1.0 if parents[a] == pairs[merged_link, 0] else -1.0
        shares[link] = sign * conductance
        conductances[merged_link] += conductance
        flows[merged_link] += sign * fine_conductances[link] * (pressure[a] - pressure[b])
    for link in range(len(links)):
        if links[link] >= 0:
            shares[link] /= conductances[links[link]]
    return conductances, flows, shares
