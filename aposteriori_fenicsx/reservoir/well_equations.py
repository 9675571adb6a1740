"""The kernels of the wells.

With d a cell's pressure less the bore's, a perforation with factor W gives W d times the cell's mobility of each
component where d > 0. Elsewhere it takes the volume W |d| Σ kr/μ of the bore's mixture.
"""

import numpy as np

from ..arrays.compiled import compiled
from ..arrays.types import FloatArray, IntArray

type Five = tuple[FloatArray, FloatArray, FloatArray, FloatArray, FloatArray]

_ON_PRESSURE = -1


@compiled
def _counted(kinks: FloatArray, conductances: FloatArray, measure: FloatArray, pressure: float) -> float:
    """The net outflow in this measure. `conductances[i]` holds those into the well, then those out of it."""
    total = 0.0
    for i in range(len(kinks)):
        drawdown = kinks[i] - pressure
        for c in range(len(measure)):
            total += measure[c] * conductances[i, int(drawdown < 0), c] * drawdown
    return total


@compiled
def _root(
    kinks: FloatArray, conductances: FloatArray, measure: FloatArray, outflow: float, low: float, high: float
) -> float:
    """The pressure between `low` and `high` that gives this outflow, which is linear between the kinks."""
    for kink in kinks:
        if low < kink < high:
            low, high = (kink, high) if _counted(kinks, conductances, measure, kink) > outflow else (low, kink)
    above, below = _counted(kinks, conductances, measure, low), _counted(kinks, conductances, measure, high)
    return low + (high - low) * min(max((above - outflow) / (above - below), 0.0), 1.0) if above > below else low


@compiled
def _tightest(
    kinks: FloatArray, conductances: FloatArray, direction: float, limit: float, measures: FloatArray, rates: FloatArray
) -> tuple[float, int, float]:
    """The well's pressure, the limit that sets it, and that limit's rate. A well never runs backwards."""
    pressure, active, rate, whole = limit, _ON_PRESSURE, 0.0, len(rates) - 2
    lowest, highest = limit, limit
    for kink in kinks:
        lowest, highest = min(lowest, kink), max(highest, kink)
    if rates[whole] == 0 or direction * _counted(kinks, conductances, measures[whole], limit) < 0:
        return _root(kinks, conductances, measures[whole], 0.0, lowest, highest), whole, 0.0
    for k in range(len(rates)):
        if direction * _counted(kinks, conductances, measures[k], pressure) > rates[k]:
            low, high = (pressure, highest) if direction > 0 else (lowest, pressure)
            pressure, active, rate = (
                _root(kinks, conductances, measures[k], direction * rates[k], low, high),
                k,
                rates[k],
            )
    return pressure, active, rate


@compiled
def solve_wells(
    starts: IntArray,
    members: IntArray,
    scales: FloatArray,
    offsets: IntArray,
    cells: IntArray,
    given: Five,
    limits: tuple[FloatArray, FloatArray, FloatArray],
    reservoir: Five,
    results: Five,
) -> float:
    """Fill the arrays of `WellFlows`. Returns the most by which a mixture that flows into a cell has changed."""
    factors, heads, directions, crossflow, pressure_limits = given
    measures, rates, streams = limits
    values, cell_slopes, cell_pressures, volumes, swelling = reservoir
    pressures, mixtures, outflows, slopes, equations = results
    m, moved = len(scales), 0.0
    total = m + 2 * (len(starts) - 1)
    conductances, kinks, inflow, first_mixture = (
        np.zeros((len(cells), 2, m)),
        np.empty(len(cells)),
        np.empty(m),
        np.empty(m),
    )
    slopes.fill(0.0)
    equations.fill(0.0)
    for w in range(len(pressures)):
        a, b, direction, z = offsets[w], offsets[w + 1], directions[w], mixtures[w]
        takes, gives, strength = direction > 0 or crossflow[w] > 0, direction < 0 or crossflow[w] > 0, 1e-30
        for i in range(a, b):
            kinks[i] = cell_pressures[i] - heads[i]
            strength += factors[i] * values[cells[i], total]
            for pair in range(len(members)):
                conductances[i, 0, members[pair]] += takes * factors[i] * values[cells[i], total + 1 + pair]
        for c in range(m):
            first_mixture[c] = z[c]

        pressure, active, rate, entering, leaving = 0.0, 0, 0.0, 0.0, 0.0
        for _ in range(200):
            for i in range(a, b):
                volume = 0.0
                for c in range(m):
                    volume += volumes[i, c] * z[c] / scales[c]
                for c in range(m):
                    conductances[i, 1, c] = gives * factors[i] * values[cells[i], total] * z[c] / (scales[c] * volume)
            pressure, active, rate = _tightest(
                kinks[a:b], conductances[a:b], direction, pressure_limits[w], measures[w], rates[w]
            )
            entering, leaving, whole, change = 0.0, 0.0, 0.0, 0.0
            for c in range(m):
                inflow[c] = 0.0
                for i in range(a, b):
                    entering += scales[c] * conductances[i, 0, c] * max(kinks[i] - pressure, 0.0)
                    leaving += scales[c] * conductances[i, 1, c] * max(pressure - kinks[i], 0.0)
                    # A trace keeps the mixture of an idle well defined.
                    inflow[c] += scales[c] * conductances[i, 0, c] * max(kinks[i] - pressure, 1e-9 * (direction > 0))
            for c in range(m):
                inflow[c] += streams[w, c] * (max(leaving - entering, 0.0) + 1e-9 * strength) + 1e-300
                whole += inflow[c]
            for c in range(m):
                change, z[c] = max(change, abs(inflow[c] / whole - z[c])), inflow[c] / whole
            if change < 1e-13 or leaving == 0:
                break
        pressures[w] = pressure
        # A stopped well without crossflow has nothing to do with the reservoir.
        idle = active != _ON_PRESSURE and rate == 0 and (crossflow[w] == 0 or b == a + 1)

        for i in range(a, b):
            cell, drawdown = cells[i], kinks[i] - pressure
            outward = drawdown < 0 or (drawdown == 0 and direction < 0)
            for c in range(m):
                conductance = 0.0 if idle else conductances[i, int(outward), c]
                outflows[i, c], slopes[i, 0, c, 0], slopes[i, 1, c, 0] = (
                    conductance * drawdown,
                    conductance,
                    -conductance,
                )
            if takes and not outward and not idle:
                for pair in range(len(members)):
                    for j in range(m):
                        slopes[i, 0, members[pair], j] += factors[i] * drawdown * cell_slopes[cell, total + 1 + pair, j]
            elif gives and outward and not idle:
                volume = 0.0
                for c in range(m):
                    volume += volumes[i, c] * z[c] / scales[c]
                    moved = max(moved, abs(z[c] - first_mixture[c]))
                for c in range(m):
                    unit = factors[i] * drawdown / (scales[c] * volume)
                    slopes[i, 0, c, 0] -= outflows[i, c] * swelling[i]
                    for j in range(m):
                        slopes[i, 0, c, j] += unit * z[c] * cell_slopes[cell, total, j]
                        if j:
                            more = (volumes[i, j] / scales[j] - volumes[i, 0] / scales[0]) / volume
                            slopes[i, 1, c, j] = unit * values[cell, total] * (int(c == j) - int(c == 0) - z[c] * more)

        # The first equation is the limit. The others say that the net outflow is a multiple of the mixture or stream.
        if active == _ON_PRESSURE or idle:
            equations[w, 1, 0, 0] = strength
        else:
            along, length = 0.0, 0.0
            for c in range(m):
                along += abs(measures[w, active, c]) * scales[c]
                length += measures[w, active, c] ** 2
            for c in range(m):
                equations[w, 0, 0, c] = -measures[w, active, c] * along / length
            equations[w, 1, 0, 0] = 1e-12 * strength
        for j in range(1, m):
            for c in range(m):
                equations[w, 0, j, c] = scales[c] * ((z[j] if direction > 0 else streams[w, j]) - int(c == j))
            equations[w, 1, j, j] = (entering - leaving if direction > 0 else 0.0) + 1e-2 * strength
    return moved


@compiled
def condensed_change(
    offsets: IntArray, cells: IntArray, slopes: FloatArray, response: FloatArray, change: FloatArray
) -> FloatArray:
    """The change of the perforations' outflows. `response` takes that of a well's net outflow to its unknowns."""
    m = change.shape[1]
    result, net = np.zeros((len(cells), m)), np.empty(m)
    for w in range(len(offsets) - 1):
        net.fill(0.0)
        for i in range(offsets[w], offsets[w + 1]):
            for c in range(m):
                for j in range(m):
                    result[i, c] += slopes[i, 0, c, j] * change[cells[i], j]
                net[c] += result[i, c]
        for j in range(m):
            own = 0.0
            for c in range(m):
                own += response[w, j, c] * net[c]
            for i in range(offsets[w], offsets[w + 1]):
                for c in range(m):
                    result[i, c] += slopes[i, 1, c, j] * own
    return result
