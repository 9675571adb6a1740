"""The kernels that solve the wells' equations.

With d the *drawdown*, a cell's pressure less the bore's, a perforation with factor W gives W d times the cell's
mobility of each component where d > 0. Elsewhere it takes the volume W |d| Σ kr/μ of the bore's mixture. So for a given
mixture every rate is piecewise linear in the bottom-hole pressure, with a *kink* where a perforation turns round.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.compiled import njit_cached
from ...kernels.types import FloatArray, IntArray
from .open_wells import TOTAL_LIMIT

# In place of the number of a rate's limit: the pressure's limit holds.
_ON_PRESSURE = -1
# The fixed-point iteration for a bore's mixture ends after so many turns, or at this change.
_MOST_TURNS = 200
_SETTLED = 1e-13
# In pascals: a drawdown whose trace of flow keeps the mixture of an idle well defined.
_TRACE = 1e-9


class WellArrays(NamedTuple):
    """`OpenWells` for kernels."""

    offsets: IntArray
    cells: IntArray
    factors: FloatArray
    heads: FloatArray
    directions: FloatArray
    crossflow: FloatArray
    pressure_limits: FloatArray
    measures: FloatArray
    rate_limits: FloatArray
    streams: FloatArray


class WellSurroundings(NamedTuple):
    """What the wells see of the fluid.

    Attributes:
        values: The cells' `Properties.values`.
        slopes: Their `Properties.slopes`.
        starts: Of the `Mixture`.
        members: Likewise.
        scales: See `component_scales`.
        pressures: That of each perforation's cell.
        volumes: Shape (perforations, m): the partial volumes of the bore's mixture at that pressure.
        swelling: The relative derivative of that mixture's volume by the pressure.
    """

    values: FloatArray
    slopes: FloatArray
    starts: IntArray
    members: IntArray
    scales: FloatArray
    pressures: FloatArray
    volumes: FloatArray
    swelling: FloatArray


class WellSolution(NamedTuple):
    """The arrays of `WellFlows`, which the kernels fill."""

    pressures: FloatArray
    mixtures: FloatArray
    outflows: FloatArray
    slopes: FloatArray
    equations: FloatArray


class _Inflow(NamedTuple):
    """The rates of the perforations as functions of the bottom-hole pressure.

    Attributes:
        kinks: The bottom-hole pressure at which each has no drawdown.
        conductances: Shape (perforations, 2, m): the rates for a unit of drawdown; into the well, and out of it.
    """

    kinks: FloatArray
    conductances: FloatArray


class _Operation(NamedTuple):
    """How one well runs.

    Attributes:
        limit: The number of the limit that holds, or `_ON_PRESSURE`.
        idle: Whether it is stopped without crossflow, and so has nothing to do with the reservoir.
        surplus: The volume that enters its bore from cells, less that which leaves into cells.
        productivity: Its productivity index Σ W Σ kr/μ.
    """

    limit: int
    idle: bool
    surplus: float
    productivity: float


@njit_cached
def solve_wells(wells: WellArrays, around: WellSurroundings, solution: WellSolution) -> float:
    """Fill in the solution, starting from its mixtures.

    Returns:
        The most by which a mixture that flows into a cell has changed.
    """
    perforations, m = solution.outflows.shape
    inflow = _Inflow(np.empty(perforations), np.zeros((perforations, 2, m)))
    solution.slopes.fill(0.0)
    solution.equations.fill(0.0)
    moved = 0.0
    for w in range(len(solution.pressures)):
        guess = solution.mixtures[w].copy()
        operation = _operate(wells, around, w, inflow, solution)
        if _fill_perforations(wells, around, w, inflow, operation.idle, solution):
            for c in range(m):
                moved = max(moved, abs(solution.mixtures[w, c] - guess[c]))
        _fill_equations(wells, around.scales, w, operation, solution)
    return moved


@njit_cached
def _operate(
    wells: WellArrays, around: WellSurroundings, w: int, inflow: _Inflow, solution: WellSolution
) -> _Operation:
    """Find the pressure and the mixture of well w in turns, and fill in its `inflow`."""
    kinks, conductances = inflow
    values, _, starts, members, scales, cell_pressures, volumes, _ = around
    first, end = wells.offsets[w], wells.offsets[w + 1]
    cells = wells.cells
    factors = wells.factors
    m = len(scales)
    total_mobility = m + 2 * (len(starts) - 1)
    direction = wells.directions[w]
    takes = direction > 0 or wells.crossflow[w] > 0
    gives = direction < 0 or wells.crossflow[w] > 0
    productivity = 1e-30
    for i in range(first, end):
        kinks[i] = cell_pressures[i] - wells.heads[i]
        productivity += factors[i] * values[cells[i], total_mobility]
        for pair in range(len(members)):
            conductances[i, 0, members[pair]] += takes * factors[i] * values[cells[i], total_mobility + 1 + pair]

    of_well = _Inflow(kinks[first:end], conductances[first:end])
    z = solution.mixtures[w]
    stream = wells.streams[w]
    fed = np.empty(m)
    limit = 0
    rate = entering = leaving = 0.0
    for _ in range(_MOST_TURNS):
        for i in range(first, end):
            volume = 0.0
            for c in range(m):
                volume += volumes[i, c] * z[c] / scales[c]
            for c in range(m):
                conductances[i, 1, c] = (
                    gives * factors[i] * values[cells[i], total_mobility] * z[c] / (scales[c] * volume)
                )
        pressure, limit, rate = _tightest_limit(
            of_well, direction, wells.pressure_limits[w], wells.measures[w], wells.rate_limits[w]
        )
        solution.pressures[w] = pressure

        # The bore holds what the cells feed it, and what the surface must add to that.
        entering = leaving = 0.0
        for c in range(m):
            fed[c] = 0.0
            for i in range(first, end):
                entering += scales[c] * conductances[i, 0, c] * max(kinks[i] - pressure, 0.0)
                leaving += scales[c] * conductances[i, 1, c] * max(pressure - kinks[i], 0.0)
                fed[c] += scales[c] * conductances[i, 0, c] * max(kinks[i] - pressure, _TRACE * (direction > 0))
        whole = change = 0.0
        for c in range(m):
            fed[c] += stream[c] * (max(leaving - entering, 0.0) + _TRACE * productivity) + 1e-300
            whole += fed[c]
        for c in range(m):
            change = max(change, abs(fed[c] / whole - z[c]))
            z[c] = fed[c] / whole
        if change < _SETTLED or leaving == 0:
            break
    idle = limit != _ON_PRESSURE and rate == 0 and (wells.crossflow[w] == 0 or end == first + 1)
    return _Operation(limit, idle, entering - leaving, productivity)


@njit_cached
def _tightest_limit(
    inflow: _Inflow, direction: float, pressure_limit: float, measures: FloatArray, rate_limits: FloatArray
) -> tuple[float, int, float]:
    """One well's pressure, the limit that sets it, and that limit's rate. A well never runs backwards."""
    lowest = highest = pressure_limit
    for kink in inflow.kinks:
        lowest = min(lowest, kink)
        highest = max(highest, kink)
    total = len(rate_limits) + TOTAL_LIMIT
    if rate_limits[total] == 0 or direction * _net_outflow(inflow, measures[total], pressure_limit) < 0:
        return _pressure_for(inflow, measures[total], 0.0, lowest, highest), total, 0.0
    pressure = pressure_limit
    limit = _ON_PRESSURE
    rate = 0.0
    for k in range(len(rate_limits)):
        if direction * _net_outflow(inflow, measures[k], pressure) > rate_limits[k]:
            low, high = (pressure, highest) if direction > 0 else (lowest, pressure)
            limit = k
            rate = rate_limits[k]
            pressure = _pressure_for(inflow, measures[k], direction * rate, low, high)
    return pressure, limit, rate


@njit_cached
def _net_outflow(inflow: _Inflow, measure: FloatArray, pressure: float) -> float:
    """What leaves the reservoir through one well at this bottom-hole pressure, counted in this measure."""
    kinks, conductances = inflow
    outflow = 0.0
    for i in range(len(kinks)):
        drawdown = kinks[i] - pressure
        for c in range(len(measure)):
            outflow += measure[c] * conductances[i, int(drawdown < 0), c] * drawdown
    return outflow


@njit_cached
def _pressure_for(inflow: _Inflow, measure: FloatArray, outflow: float, low: float, high: float) -> float:
    """The pressure between `low` and `high` that gives this `_net_outflow`, which is linear between the kinks."""
    for kink in inflow.kinks:
        if low < kink < high:
            low, high = (kink, high) if _net_outflow(inflow, measure, kink) > outflow else (low, kink)
    most = _net_outflow(inflow, measure, low)
    least = _net_outflow(inflow, measure, high)
    return low + (high - low) * min(max((most - outflow) / (most - least), 0.0), 1.0) if most > least else low


@njit_cached
def _fill_perforations(
    wells: WellArrays, around: WellSurroundings, w: int, inflow: _Inflow, idle: bool, solution: WellSolution
) -> bool:
    """Fill in the outflows of well w and their slopes. Returns whether its mixture flows into any cell."""
    values, cell_slopes, starts, members, scales, _, volumes, swelling = around
    outflows = solution.outflows
    slopes = solution.slopes
    z = solution.mixtures[w]
    m = len(scales)
    total_mobility = m + 2 * (len(starts) - 1)
    direction = wells.directions[w]
    takes = (direction > 0 or wells.crossflow[w] > 0) and not idle
    gives = (direction < 0 or wells.crossflow[w] > 0) and not idle
    feeds_cells = False
    for i in range(wells.offsets[w], wells.offsets[w + 1]):
        cell = wells.cells[i]
        factor = wells.factors[i]
        drawdown = inflow.kinks[i] - solution.pressures[w]
        into_cell = drawdown < 0 or (drawdown == 0 and direction < 0)
        for c in range(m):
            conductance = 0.0 if idle else inflow.conductances[i, int(into_cell), c]
            outflows[i, c] = conductance * drawdown
            slopes[i, 0, c, 0] = conductance
            slopes[i, 1, c, 0] = -conductance
        if takes and not into_cell:
            for pair in range(len(members)):
                mobility = total_mobility + 1 + pair
                for j in range(m):
                    slopes[i, 0, members[pair], j] += factor * drawdown * cell_slopes[cell, mobility, j]
        elif gives and into_cell:
            feeds_cells = True
            volume = 0.0
            for c in range(m):
                volume += volumes[i, c] * z[c] / scales[c]
            for c in range(m):
                unit = factor * drawdown / (scales[c] * volume)
                slopes[i, 0, c, 0] -= outflows[i, c] * swelling[i]
                for j in range(m):
                    slopes[i, 0, c, j] += unit * z[c] * cell_slopes[cell, total_mobility, j]
                # Share j of the mixture grows at the expense of the first.
                for j in range(1, m):
                    growth = (volumes[i, j] / scales[j] - volumes[i, 0] / scales[0]) / volume
                    share_slope = int(c == j) - int(c == 0) - z[c] * growth
                    slopes[i, 1, c, j] = unit * values[cell, total_mobility] * share_slope
    return feeds_cells


@njit_cached
def _fill_equations(
    wells: WellArrays, scales: FloatArray, w: int, operation: _Operation, solution: WellSolution
) -> None:
    """Fill in the derivatives of the equations of well w, each in the unit of a volume a second.

    The first equation is the limit that holds. The others say that the net outflow is a multiple of a producer's
    mixture, or of an injector's stream. Traces of the productivity index keep them regular where nothing flows.
    """
    by_outflows, by_unknowns = solution.equations[w, 0], solution.equations[w, 1]
    m = len(scales)
    if operation.limit == _ON_PRESSURE or operation.idle:
        by_unknowns[0, 0] = operation.productivity
    else:
        measure = wells.measures[w, operation.limit]
        volume = square = 0.0
        for c in range(m):
            volume += abs(measure[c]) * scales[c]
            square += measure[c] ** 2
        for c in range(m):
            by_outflows[0, c] = -measure[c] * volume / square
        by_unknowns[0, 0] = 1e-12 * operation.productivity
    produces = wells.directions[w] > 0
    shares = solution.mixtures[w] if produces else wells.streams[w]
    for j in range(1, m):
        for c in range(m):
            by_outflows[j, c] = scales[c] * (shares[j] - int(c == j))
        by_unknowns[j, j] = (operation.surplus if produces else 0.0) + 1e-2 * operation.productivity


@njit_cached
def condensed_change(
    offsets: IntArray, cells: IntArray, slopes: FloatArray, response: FloatArray, change: FloatArray
) -> FloatArray:
    """The change of the perforations' outflows with that of the cells' unknowns, the wells' own being eliminated.

    `response` has shape (wells, m, m), and takes a change of a well's net outflow to that of its unknowns.
    """
    m = change.shape[1]
    outflows = np.zeros((len(cells), m))
    net = np.empty(m)
    for w in range(len(offsets) - 1):
        net.fill(0.0)
        for i in range(offsets[w], offsets[w + 1]):
            for c in range(m):
                for j in range(m):
                    outflows[i, c] += slopes[i, 0, c, j] * change[cells[i], j]
                net[c] += outflows[i, c]
        for j in range(m):
            well_change = 0.0
            for c in range(m):
                well_change += response[w, j, c] * net[c]
            for i in range(offsets[w], offsets[w + 1]):
                for c in range(m):
                    outflows[i, c] += slopes[i, 1, c, j] * well_change
    return outflows
