"""The network of merged cells, with transmissibilities that carry the flow of one single-phase solve. Collective."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array

from ..arrays.compiled import compiled
from ..arrays.numbering import number_rows
from ..arrays.ragged import Ragged, offsets_of, sum_by
from ..arrays.types import FloatArray, IntArray
from ..parallel.assembly import owned_rows, to_vector
from ..parallel.exchange import rank_offsets, total
from ..parallel.krylov import MULTIGRID, new_solver, set_up
from ..parallel.layout import Layout
from .cells import Cells
from .merging import Level, Merging
from .network import Network

# An upscaled transmissibility stays within this factor of the one that geometry gives.
_RANGE = 10.0
_DOUBT = 0.25


def single_phase_pressure(network: Network, cells: IntArray, outflows: FloatArray) -> FloatArray:
    """By local cell, where these volumes a second leave these cells, and the rest expands to make up for them."""
    layout, owned, (a, b), values = network.layout, network.owned_count, network.pairs.T, network.conductances
    volumes, count = network.pore_volumes, len(network.depths)
    # A trace of storage makes the matrix regular, also where parts of the grid are cut off.
    storage = 1e-9 * volumes * total(layout.comm, values) / total(layout.comm, volumes[:owned])
    diagonal = sum_by(a, values, count) + sum_by(b, values, count) + (storage if storage.any() else 1.0)
    rows, columns = np.concatenate([a, b, np.arange(count)]), np.concatenate([b, a, np.arange(count)])
    local = coo_array((np.concatenate([-values, -values, diagonal]), (rows, columns)), (count, count))
    solver = set_up(new_solver(owned_rows(layout, layout, local)), MULTIGRID)
    right = to_vector(
        layout, volumes * outflows.sum() / total(layout.comm, volumes[:owned]) - sum_by(cells, outflows, count)
    )
    pressure = right.duplicate()
    solver.setTolerances(rtol=1e-7, max_it=200)
    solver.solve(right, pressure)
    return layout.spread(np.nan_to_num(pressure.array_r, posinf=0.0, neginf=0.0))


@dataclass(frozen=True, eq=False)
class Upscaling:
    """What is known before it is decided which cells to merge.

    Attributes:
        cells: The model's.
        hierarchy: The levels from 1 up.
        centres: Of the local cells.
        pressure: From `single_phase_pressure`.
    """

    cells: Cells
    hierarchy: tuple[Level, ...]
    centres: FloatArray
    pressure: FloatArray

    def merge(self, levels: IntArray) -> Merging:
        """The grid in which each owned cell is merged at its level."""
        fine, owned = self.cells.network, len(levels)
        layout, parents, leaders = self._numbering(levels)
        columns = (fine.pore_volumes, fine.depths, fine.weights, self.pressure, self.centres)
        means = layout.update(_means(parents[:owned], len(leaders), *columns))
        volumes, depths, weights = (np.ascontiguousarray(means[:, k]) for k in range(3))

        crossing, ends = _crossing(fine.pairs, parents, layout.numbers)
        numbers, first = number_rows(ends)
        pairs, links = ends[first], np.full(len(fine.pairs), -1)
        links[crossing] = numbers
        known = (fine.pairs, fine.conductances, self.cells.multipliers, self.pressure, self.centres)
        conductances, link_shares = _upscale(*known, parents, means, links, pairs, _DOUBT)
        shares = fine.pore_volumes / volumes[parents]
        stencil = self._stencil(links, link_shares, parents, shares < 1, conductances)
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

    def _stencil(
        self, links: IntArray, link_shares: FloatArray, parents: IntArray, merged: np.ndarray, conductances: FloatArray
    ) -> tuple[FloatArray, Ragged, FloatArray]:
        """A flux of many points stays as it is where none of its cells is merged. Elsewhere it has two."""
        fine, further = self.cells.network, self.cells.network.further
        if not len(further.values) and np.array_equal(fine.transmissibilities, fine.conductances):
            return conductances, Ragged(further.values, np.zeros(len(conductances) + 1, np.int64)), fine.coefficients
        kept = np.flatnonzero(
            ~merged[fine.pairs].any(axis=1) & (sum_by(further.rows, merged[further.values], len(links)) == 0)
        )
        transmissibilities, sizes = conductances.copy(), np.zeros(len(conductances), np.int64)
        entries = Ragged(np.arange(len(further.values)), further.offsets).take(kept)
        coefficients = fine.coefficients[entries.values]
        # Seen from its other end, the flux has the opposite sign and starts from the other cell.
        turned = (link_shares[kept] < 0) * sum_by(entries.rows, coefficients, len(kept))
        transmissibilities[links[kept]], sizes[links[kept]] = fine.transmissibilities[kept] - turned, entries.sizes
        cells = Ragged(parents[further.values[entries.values]], offsets_of(sizes))
        return transmissibilities, cells, coefficients * link_shares[kept][entries.rows]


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
def _upscale(
    fine_pairs: IntArray,
    fine_conductances: FloatArray,
    multipliers: FloatArray,
    pressure: FloatArray,
    centres: FloatArray,
    parents: IntArray,
    means: FloatArray,
    links: IntArray,
    pairs: IntArray,
    caution: float,
) -> tuple[FloatArray, FloatArray]:
    """The transmissibilities of the merged cells, and the signed share of each of the model's connections in them."""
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
    for whole in range(len(pairs)):
        a, b, local = pairs[whole, 0], pairs[whole, 1], conductances[whole]
        # A drop in pressure that is small against its spread within the two cells says little.
        drop, doubt = means[a, 3] - means[b, 3], caution * (means[a, 4] + means[b, 4])
        if doubt > 0:
            fitted = (flows[whole] * drop + local * doubt) / (drop * drop + doubt)
            conductances[whole] = min(max(fitted, local / _RANGE), local * _RANGE)
    return conductances, shares
