"""The face normal fluxes of the paper's Section 7.8, packed for the estimators' kernels.

Those kernels work on *quads*, four numbers at a time. With m components:

| A connection has 1 + m quads | Lanes |
|---|---|
| the velocities F_p | one for each phase |
| for each component | its upwinded flow F_c, 0, Θ_lin, Θ_alg |

| A cell has 2 + 2m quads | Lanes |
|---|---|
| the pressures, then the mass densities | one for each phase |
| for each component, its mobilities | one for each phase |
| for each component, of its sinks | the linear residual, 0, the linearization error, the algebraic error |

The estimators visit the model's own cells, also where the solvers saw merged ones. The flows of a merged cell are
shared out over the connections around it. Inside it they solve a two-point problem that shares its net outflow by
pore volume. The *potentials* of that problem have a quad for each one of a connection.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.compiled import Size, njit_inline, size_of
from ...kernels.lanes import Quad, load_quad, quad, store_quad
from ...kernels.types import FloatArray, IndexArray, IntArray
from ..discretisation.fine_grid import FineGrid
from ..discretisation.fluxes import mobility_column
from ..fluids.properties import MixtureSizes


class CellLists(NamedTuple):
    """A list, such as that of its slots, for each owned cell.

    Attributes:
        offsets: Where each starts.
        size: Their length, if that is always the same, so that loops are unrolled; else empty.
    """

    offsets: IntArray
    size: Size


class FineSlots(NamedTuple):
    """The slots of the owned cells.

    Attributes:
        lists: Those of each cell.
        links: The connection of the fine grid that each is part of.
        shares: Its share of that connection's flow, with the sign of an outflow.
        neighbours: The cell across it.
        conductances: Its two-point transmissibility.
    """

    lists: CellLists
    links: IndexArray
    shares: FloatArray
    neighbours: IndexArray
    conductances: FloatArray


class SlotFlows(NamedTuple):
    """All that the outflows through the slots follow from.

    Attributes:
        slots: The fine grid's.
        merged_links: See `Merging.links`.
        merged_shares: See `Merging.link_shares`.
        quads: Those of the connections between merged cells.
        potentials: By fine cell; only those in merged cells count.
    """

    slots: FineSlots
    merged_links: IntArray
    merged_shares: FloatArray
    quads: FloatArray
    potentials: FloatArray


class Stages(NamedTuple):
    """One term of the equations during a Newton iteration.

    Attributes:
        start: At the iterate where it was linearized.
        since_start: Its linearized change from there to the linear solver's iterate i + j.
        since_iterate: That from iterate i to iterate i + j.
        end: Its true value where the iteration ended.
    """

    start: FloatArray
    since_start: FloatArray
    since_iterate: FloatArray
    end: FloatArray


class LevelBlocks(NamedTuple):
    """A `MergeLevel` for kernels: its number, and the offsets and the values of its members and of its inverses."""

    number: int
    offsets: IntArray
    members: IntArray
    inverse_offsets: IntArray
    inverses: FloatArray


def cell_lists(offsets: IntArray) -> CellLists:
    """From the offsets of the owned cells' lists. Only short lists are worth a compilation of their own."""
    lengths = np.unique(np.diff(offsets))
    return CellLists(offsets, size_of(int(lengths[0]) if len(lengths) == 1 and lengths[0] < 10 else 0))


def fine_slots(fine: FineGrid) -> FineSlots:
    """Those of the fine grid. A closed slot has no conductance, and its own cell as its neighbour."""
    of_cells = fine.mesh.faces.of_cells
    offsets = of_cells.offsets[: fine.mesh.owned_count + 1]
    cells = of_cells.rows[: offsets[-1]]
    is_open = np.flatnonzero(fine.slot_shares)
    links = fine.slot_links[is_open]
    neighbours = cells.copy()
    neighbours[is_open] = fine.network.pairs[links].sum(axis=1) - cells[is_open]
    conductances = np.zeros(len(cells))
    conductances[is_open] = np.abs(fine.slot_shares[is_open]) * fine.network.conductances[links]
    return FineSlots(
        lists=cell_lists(offsets),
        links=fine.slot_links.astype(np.uint32),
        shares=fine.slot_shares,
        neighbours=neighbours.astype(np.uint32),
        conductances=conductances,
    )


@njit_inline
def list_span(lists: CellLists, cell: int) -> tuple[int, int]:
    """Where a cell's list starts, and its length."""
    offsets, size = lists
    return (cell * len(size), len(size)) if len(size) else (offsets[cell], offsets[cell + 1] - offsets[cell])


@njit_inline
def _by_phase(count: int, values: FloatArray, row: int, first: int) -> Quad:
    """The `count` columns of a row from `first` on, and zeros."""
    second = values[row, first + 1] if count > 1 else 0.0
    third = values[row, first + 2] if count > 2 else 0.0
    return quad(values[row, first], second, third, 0.0)


@njit_inline
def _with_errors(stages: Stages, row: int, c: int, first: float) -> Quad:
    """A first number, 0, the linearized term less the true one, and its change over the extra linear iterations."""
    linearization = stages.start[row, c] + stages.since_start[row, c] - stages.end[row, c]
    return quad(first, 0.0, linearization, stages.since_iterate[row, c])


@njit_inline
def pack_connections(sizes: MixtureSizes, velocities: FloatArray, flows: Stages, quads: FloatArray) -> None:
    """Fill the quads of the connections."""
    m = len(sizes.size)
    phases = len(sizes.starts) - 1
    for link in range(len(velocities)):
        store_quad(quads, link * (1 + m), _by_phase(phases, velocities, link, 0))
        for c in range(m):
            store_quad(quads, link * (1 + m) + 1 + c, _with_errors(flows, link, c, flows.end[link, c]))


@njit_inline
def pack_cells(sizes: MixtureSizes, values: FloatArray, sinks: Stages, residuals: Stages, quads: FloatArray) -> None:
    """Fill the quads of the cells, from their `Properties.values`."""
    size, starts, members = sizes
    m = len(size)
    phases = len(starts) - 1
    for cell in range(len(quads)):
        first = cell * (2 + 2 * m)
        store_quad(quads, first, _by_phase(phases, values, cell, m))
        store_quad(quads, first + 1, _by_phase(phases, values, cell, m + phases))
        for c in range(m):
            linear_residual = residuals.start[cell, c] + residuals.since_start[cell, c]
            store_quad(quads, first + 2 + c, quad(0.0, 0.0, 0.0, 0.0))
            store_quad(quads, first + 2 + m + c, _with_errors(sinks, cell, c, linear_residual))
        for p in range(phases):
            for pair in range(starts[p], starts[p + 1]):
                quads[cell, np.uint64(2 + members[pair]), p] = values[cell, mobility_column(sizes, pair)]


@njit_inline
def slot_outflows(flows: SlotFlows, cell: int, slot: int, width: int, count: int, work: FloatArray, place: int) -> None:
    """Put the first `count` of the `width` quads that leave a cell through a slot in `work`, from `place` on."""
    slots = flows.slots
    link = slots.links[np.uint64(slot)]
    merged_link = flows.merged_links[link]
    if merged_link >= 0:
        share = slots.shares[np.uint64(slot)] * flows.merged_shares[link]
        for k in range(count):
            store_quad(work, place + k, share * load_quad(flows.quads, merged_link * width + k))
    else:
        conductance = slots.conductances[np.uint64(slot)]
        neighbour = np.int64(slots.neighbours[np.uint64(slot)])
        for k in range(count):
            drop = load_quad(flows.potentials, cell * width + k) - load_quad(flows.potentials, neighbour * width + k)
            store_quad(work, place + k, conductance * drop)


@njit_inline
def solve_blocks(size: Size, flows: SlotFlows, levels: IntArray, blocks: LevelBlocks, work: FloatArray) -> None:
    """Fill the potentials in the blocks of one level that are merged. A block of one cell gets zeros.

    With `slot_outflows`, this equals `shared_out` in the tests of the estimators.
    """
    number, offsets, members, inverse_offsets, inverses = blocks
    slots = flows.slots
    width = 1 + len(size)
    for block in range(len(offsets) - 1):
        first = offsets[block]
        count = offsets[block + 1] - first
        if levels[np.uint64(members[np.uint64(first)])] != number:
            continue
        # What enters each of its cells from outside the block.
        for j in range(count):
            for k in range(width):
                store_quad(work, j * width + k, quad(0.0, 0.0, 0.0, 0.0))
            first_slot, sides = list_span(slots.lists, members[np.uint64(first + j)])
            for i in range(sides):
                link = slots.links[np.uint64(first_slot + i)]
                merged_link = max(flows.merged_links[link], 0)
                share = slots.shares[np.uint64(first_slot + i)] * flows.merged_shares[link]
                for k in range(width):
                    outflow = share * load_quad(flows.quads, merged_link * width + k)
                    store_quad(work, j * width + k, load_quad(work, j * width + k) - outflow)
        for i in range(count):
            for k in range(width):
                potential = quad(0.0, 0.0, 0.0, 0.0)
                for j in range(count):
                    entry = inverses[np.uint64(inverse_offsets[block] + j * count + i)]
                    potential = potential + entry * load_quad(work, j * width + k)
                store_quad(flows.potentials, members[np.uint64(first + i)] * width + k, potential)
