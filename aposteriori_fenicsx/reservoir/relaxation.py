"""Newton's method cell by cell, only where cells are out of balance. Not collective.

A Newton iteration over the whole grid moves a front by about one cell, and nearly all of its linearization error lies
in the few cells of the fronts. Solving those cells' own equations one after the other, with their neighbours held,
moves the fronts all the way at a small share of the cost. What it leaves is nearly linear.
"""

import numpy as np

from ..arrays.compiled import Size, tight
from ..arrays.types import FloatArray, IntArray
from .fluids.fluid import CellArrays, MediumArrays, Sizes, move_cell
from .fluxes import Flows, add_own_slopes, renew_flow
from .kernels import eliminate
from .network import Stencil
from .step import Iterate, Step

# A cell is left alone where its equations ask for less of a change than this share of its pore volume.
SETTLED = 0.003
# The most updates of a cell in a row and in all, and how often one is shortened before the cell is given up.
_TURNS, _MOST_TURNS, _SHORTENINGS = 3, 20, 2
# An update of this share of the pore volume is one that Newton's method would have spent an iteration on.
_LARGE = 0.1

# The columns of the marks: a cell waits in the queue or is held; its updates; the chain of large ones that led to it.
_WAITS, _UPDATES, _CHAIN = 0, 1, 2


def relax(step: Step, at: Iterate) -> int:
    """Update the owned cells' states and properties in place, but for those of wells. That spoils the rest of `at`.

    Returns:
        The length of the longest chain of large updates, each brought on by the one before; -1 if no cell has moved.
    """
    network, medium, found, m = step.network, step.medium, at.properties, len(step.scales)
    marks, queue = np.zeros((len(at.states), 3), np.int16), np.empty(len(at.states), np.int64)
    marks[network.owned_count :, _WAITS] = marks[step.wells.cells.values, _WAITS] = 1
    rates = network.pore_volumes / step.length
    count = _enqueue(step.fluid.mixture.sizes[0], step.scales, rates, at.terms.residual, marks, queue)
    if not count:
        return -1
    # Fluids flow from high pressures to low ones, so in this order most cells find their inflow settled.
    queue[:count] = queue[np.argsort(at.states[queue[:count], 0])[::-1]]
    return _relax(
        step.fluid.mixture.sizes,
        step.fluid.data,
        (network.stencil, *network.incidence, step.gravity, step.scales, rates),
        (medium.regions, medium.rock, medium.caps),
        (at.states, found.values, found.slopes, found.saturations, found.ratios),
        (at.velocities, at.terms.flows, at.terms.residual),
        (marks, queue, count),
        np.empty((m + 2, m + 1)),
    )


@tight
def _square(size: Size, scales: FloatArray, residual: FloatArray, cell: int) -> float:
    total = 0.0
    for c in range(len(size)):
        total += (scales[c] * residual[cell, c]) ** 2
    return total


@tight
def _enqueue(
    size: Size, scales: FloatArray, rates: FloatArray, residual: FloatArray, marks: np.ndarray, queue: IntArray
) -> int:
    count = 0
    for cell in range(len(rates)):
        if _square(size, scales, residual, cell) > (SETTLED * rates[cell]) ** 2 and not marks[cell, _WAITS]:
            queue[count], marks[cell, _WAITS] = cell, 1
            count += 1
    return count


type _Grid = tuple[Stencil, np.ndarray, np.ndarray, float, FloatArray, FloatArray]


@tight
def _propose(
    sizes: Sizes, grid: _Grid, values: FloatArray, slopes: FloatArray, flows: Flows, cell: int, work: FloatArray
) -> float:
    """Put the cell's Newton update in row m of `work`. Returns the share of its pore volume that this would move."""
    (stencil, offsets, links, gravity, scales, rates), m = grid, len(sizes[0])
    for c in range(m):
        work[c, m] = -flows[2][cell, c]
        for j in range(m):
            work[c, j] = rates[cell] * slopes[cell, c, j]
    for k in range(offsets[cell], offsets[cell + 1]):
        add_own_slopes(sizes, stencil, gravity, values, slopes, flows[0], links[k], cell, work)
    eliminate(sizes[0], work, 1)
    moved = 0.0
    for c in range(m):
        work[m, c], total = work[c, m], 0.0
        for j in range(1, m):
            total += slopes[cell, c, j] * work[j, m]
        moved = max(moved, scales[c] * abs(total))
    return moved


@tight
def _relax(
    sizes: Sizes,
    fluid: tuple[object, ...],
    grid: _Grid,
    medium: MediumArrays,
    cells: CellArrays,
    flows: Flows,
    waiting: tuple[np.ndarray, IntArray, int],
    work: FloatArray,
) -> int:
    (stencil, offsets, links, gravity, scales, rates), (marks, queue, end) = grid, waiting
    states, values, slopes, residual = cells[0], cells[1], cells[2], flows[2]
    size, m, head, longest = sizes[0], len(sizes[0]), 0, -1
    while head < end:
        cell, changed = queue[head % len(queue)], False
        head += 1
        for _ in range(min(_TURNS, _MOST_TURNS - marks[cell, _UPDATES])):
            before = _square(size, scales, residual, cell)
            if before <= (SETTLED * rates[cell]) ** 2:
                break
            moved = _propose(sizes, grid, values, slopes, flows, cell, work)
            if not SETTLED < moved < np.inf:
                break
            for j in range(m + 1):
                work[m + 1, j] = states[cell, j]
            # The residual must fall, or cells would cycle across kinks. The last trial puts the cell back.
            for trial in range(_SHORTENINGS + 2):
                for j in range(m + 1):
                    states[cell, j] = work[m + 1, j]
                for c in range(m):
                    residual[cell, c] -= rates[cell] * values[cell, c]
                move_cell(fluid, cell, work[m : m + 1], medium, cells)
                for c in range(m):
                    residual[cell, c] += rates[cell] * values[cell, c]
                for k in range(offsets[cell], offsets[cell + 1]):
                    renew_flow(sizes, stencil, gravity, values, links[k], flows)
                if trial > _SHORTENINGS or _square(size, scales, residual, cell) < before:
                    break
                for j in range(m):
                    work[m, j] *= 0.0 if trial == _SHORTENINGS else 0.4 if trial else min(0.4, 0.1 / moved)
            if trial > _SHORTENINGS:
                marks[cell, _UPDATES] = _MOST_TURNS
                break
            marks[cell, _UPDATES] += 1
            marks[cell, _CHAIN] += moved > _LARGE
            changed, longest = True, max(longest, marks[cell, _CHAIN])
        for k in range(offsets[cell], offsets[cell + 1] if changed else offsets[cell]):
            other = np.int64(stencil[0][links[k], 0]) + np.int64(stencil[0][links[k], 1]) - cell
            marks[other, _CHAIN] = max(marks[other, _CHAIN], marks[cell, _CHAIN])
            if not marks[other, _WAITS]:
                queue[end % len(queue)], marks[other, _WAITS] = other, 1
                end += 1
        marks[cell, _WAITS] = 0
    return longest
