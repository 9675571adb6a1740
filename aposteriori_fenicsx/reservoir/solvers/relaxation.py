"""Newton's method cell by cell, only where cells are out of balance. Not collective, and not in the paper.

A Newton iteration over the whole grid moves a front by about one cell, and nearly all of its linearization error lies
in the few cells of the fronts. Solving those cells' own equations one after the other, with their neighbours held,
moves the fronts all the way at a small share of the cost. What it leaves is nearly linear.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.compiled import Size, njit_inline
from ...kernels.types import FloatArray, IntArray
from ..discretisation.fluxes import FlowArrays, FluxLaw, add_own_slopes, renew_flow
from ..discretisation.network import Incidence
from ..discretisation.time_step import StepIterate, TimeStep
from ..fluids.fluid import advance_cells
from ..fluids.properties import Properties
from ..rock.conditions import CellConditions
from ..small_systems import eliminate

# A cell is left alone where its equations ask for less of a change than this share of its pore volume.
SETTLED = 0.003
# The most updates of a cell in a row, and in all.
_MOST_IN_A_ROW = 3
_MOST_UPDATES = 20
# How often an update is shortened before the cell is given up.
_SHORTENINGS = 2
# An update of this share of the pore volume is one that Newton's method would have spent an iteration on.
_LARGE = 0.1

# The columns of the marks: a cell waits in the queue or is held; its updates; the chain of large ones that led to it.
_WAITS, _UPDATES, _CHAIN = range(3)


class _CellEquations(NamedTuple):
    """A `TimeStep` and its iterate, for kernels. `storage` is each cell's pore volume over the step's length."""

    law: FluxLaw
    incidence: Incidence
    scales: FloatArray
    storage: FloatArray
    conditions: CellConditions
    states: FloatArray
    properties: Properties
    flows: FlowArrays


def relax(step: TimeStep, iterate: StepIterate) -> int:
    """Update the owned cells' states and properties in place, but for those of wells. That spoils the iterate's terms.

    Returns:
        The length of the longest chain of large updates, each brought on by the one before; -1 if no cell has moved.
    """
    network = step.network
    residual = iterate.terms.residual
    marks = np.zeros((network.local_count, 3), np.int16)
    marks[network.owned_count :, _WAITS] = 1
    marks[step.wells.cells.values, _WAITS] = 1
    queue = np.empty(network.local_count, np.int64)
    storage = network.pore_volumes / step.length
    count = _enqueue(step.size, step.scales, storage, residual, marks, queue)
    if not count:
        return -1
    # Fluids flow from high pressures to low ones, so in this order most cells find their inflow settled.
    queue[:count] = queue[np.argsort(iterate.states[queue[:count], 0])[::-1]]
    equations = _CellEquations(
        law=step.law,
        incidence=network.incidence,
        scales=step.scales,
        storage=storage,
        conditions=step.conditions,
        states=iterate.states,
        properties=iterate.properties,
        flows=FlowArrays(iterate.velocities, iterate.terms.flows, residual),
    )
    m = len(step.scales)
    return _relax(equations, step.fluid.data, marks, queue, count, np.empty((m + 2, m + 1)))


@njit_inline
def _square(size: Size, scales: FloatArray, residual: FloatArray, cell: int) -> float:
    """The squared norm of one cell's residual, as a volume a second."""
    square = 0.0
    for c in range(len(size)):
        square += (scales[c] * residual[cell, c]) ** 2
    return square


@njit_inline
def _enqueue(
    size: Size, scales: FloatArray, storage: FloatArray, residual: FloatArray, marks: np.ndarray, queue: IntArray
) -> int:
    """Put the cells that are out of balance and not held in the queue, and return their number."""
    count = 0
    for cell in range(len(storage)):
        if _square(size, scales, residual, cell) > (SETTLED * storage[cell]) ** 2 and not marks[cell, _WAITS]:
            queue[count] = cell
            marks[cell, _WAITS] = 1
            count += 1
    return count


@njit_inline
def _propose(equations: _CellEquations, cell: int, work: FloatArray) -> float:
    """Put the cell's Newton update in row m of `work`. Returns the share of its pore volume that this would move."""
    size = equations.law.sizes.size
    slopes = equations.properties.slopes
    offsets, links = equations.incidence
    m = len(size)
    for c in range(m):
        work[c, m] = -equations.flows.net[cell, c]
        for j in range(m):
            work[c, j] = equations.storage[cell] * slopes[cell, c, j]
    for k in range(offsets[cell], offsets[cell + 1]):
        add_own_slopes(equations.law, equations.properties, equations.flows.velocities, links[k], cell, work)
    eliminate(size, work, 1)
    moved = 0.0
    for c in range(m):
        work[m, c] = work[c, m]
        amount = 0.0
        for j in range(1, m):
            amount += slopes[cell, c, j] * work[j, m]
        moved = max(moved, equations.scales[c] * abs(amount))
    return moved


@njit_inline
def _move(equations: _CellEquations, fluid: tuple[object, ...], cell: int, change: FloatArray) -> None:
    """Advance one cell by the one row of `change`, and renew its properties, its flows and the residuals."""
    values, slopes, saturations, ratios = equations.properties
    fluid_regions, saturation_regions, rock, ratio_caps = equations.conditions
    offsets, links = equations.incidence
    residual = equations.flows.net
    m = len(equations.law.sizes.size)
    for c in range(m):
        residual[cell, c] -= equations.storage[cell] * values[cell, c]
    one = slice(cell, cell + 1)
    conditions = CellConditions(fluid_regions[one], saturation_regions[one], rock[one], ratio_caps[one])
    properties = Properties(values[one], slopes[one], saturations[one], ratios[one])
    advance_cells(fluid, equations.states[one], change, conditions, properties)
    for c in range(m):
        residual[cell, c] += equations.storage[cell] * values[cell, c]
    for k in range(offsets[cell], offsets[cell + 1]):
        renew_flow(equations.law, values, links[k], equations.flows)


@njit_inline
def _relax(
    equations: _CellEquations, fluid: tuple[object, ...], marks: np.ndarray, queue: IntArray, end: int, work: FloatArray
) -> int:
    """Work through the circular queue. A cell that has changed puts its neighbours at its end.

    `work` has m rows for a cell's linear system, one for its update, and one for its state before that.
    """
    size = equations.law.sizes.size
    pairs = equations.law.stencil.pairs
    offsets, links = equations.incidence
    states = equations.states
    residual = equations.flows.net
    m = len(size)
    head = 0
    longest = -1
    while head < end:
        cell = queue[head % len(queue)]
        head += 1
        changed = False
        for _ in range(min(_MOST_IN_A_ROW, _MOST_UPDATES - marks[cell, _UPDATES])):
            before = _square(size, equations.scales, residual, cell)
            if before <= (SETTLED * equations.storage[cell]) ** 2:
                break
            moved = _propose(equations, cell, work)
            if not SETTLED < moved < np.inf:
                break
            for j in range(m + 1):
                work[m + 1, j] = states[cell, j]
            # The residual must fall, or cells would cycle across kinks. The last trial puts the cell back.
            for trial in range(_SHORTENINGS + 2):
                for j in range(m + 1):
                    states[cell, j] = work[m + 1, j]
                _move(equations, fluid, cell, work[m : m + 1])
                if trial > _SHORTENINGS or _square(size, equations.scales, residual, cell) < before:
                    break
                for j in range(m):
                    work[m, j] *= 0.0 if trial == _SHORTENINGS else 0.4 if trial else min(0.4, _LARGE / moved)
            if trial > _SHORTENINGS:
                marks[cell, _UPDATES] = _MOST_UPDATES
                break
            marks[cell, _UPDATES] += 1
            marks[cell, _CHAIN] += moved > _LARGE
            changed = True
            longest = max(longest, marks[cell, _CHAIN])
        for k in range(offsets[cell], offsets[cell + 1] if changed else offsets[cell]):
            neighbour = np.int64(pairs[links[k], 0]) + np.int64(pairs[links[k], 1]) - cell
            marks[neighbour, _CHAIN] = max(marks[neighbour, _CHAIN], marks[cell, _CHAIN])
            if not marks[neighbour, _WAITS]:
                queue[end % len(queue)] = neighbour
                marks[neighbour, _WAITS] = 1
                end += 1
        marks[cell, _WAITS] = 0
    return longest
