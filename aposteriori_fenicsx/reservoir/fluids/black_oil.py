"""Oil with water, gas or both. The unknowns are p, Sw, and Sg; where live oil has no free gas, Rs in place of Sg."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays.compiled import Size, implements, size_of, tight
from ...arrays.types import FloatArray, IntArray
from ...errors import InputError
from . import saturation
from .description import BlackOil, Liquid, LiveOil, SaturationFunctions
from .fluid import (
    SATURATION_CHANGE,
    CellArrays,
    Medium,
    MediumArrays,
    Mixture,
    Properties,
    move_cell,
    next_fraction,
    next_pressure,
    pore_growth,
)
from .saturation import oil_permeability, saturation_tables
from .tables import Tables, columns, find_row, linear_rows, look_up, pack, phase_rows, phase_values, pressure_columns

# The flag of a state.
FREE_GAS, DISSOLVED = 0.0, 1.0
# The tables of a region: the three phases, where live oil has its bubble point and branch of Rs; and Rs of pressure.
WATER, OIL, GAS, SATURATED, TABLES = 0, 1, 2, 3, 4
# With less oil than this, Rs cannot be an unknown.
_TRACE = 1e-6

# The tables, the surface densities by region, and whether there are water, gas and dissolved gas.
type Data = tuple[Tables, FloatArray, bool, bool, bool]


class BlackOilData(NamedTuple):
    """The arguments that `_properties` starts with."""

    size: Size
    phases: Data
    curves: Tables


class BlackOilFluid:
    """A `Fluid`."""

    def __init__(self, regions: Sequence[BlackOil], functions: Sequence[SaturationFunctions]) -> None:
        kinds = {(one.water is not None, one.gas is not None, isinstance(one.oil, LiveOil)) for one in regions}
        if len(kinds) > 1:
            raise InputError("all fluid regions must have the same phases, and oil of the same kind")
        self.has_water, self.has_gas, self.live = kinds.pop()
        if self.live and not self.has_gas:
            raise InputError("live oil needs a gas phase")
        phases = ("water",) * self.has_water + ("oil",) + ("gas",) * self.has_gas
        held = [[k, k + 1] if name == "oil" and self.live else [k] for k, name in enumerate(phases)]
        starts = tuple(np.cumsum([0, *map(len, held)]).tolist())
        self.mixture = Mixture(phases, phases, starts, tuple(c for members in held for c in members))
        densities = np.array([[one.water_density, one.oil_density, one.gas_density] for one in regions], np.float64)
        if not (np.isfinite(densities) & (densities >= 0)).all():
            raise InputError("surface densities must be finite and not negative")
        self.curves = saturation_tables(functions, phases)
        self._phases = (_tables(regions), densities, self.has_water, self.has_gas, self.live)
        self.data = BlackOilData(size_of(len(phases)), self._phases, self.curves)

    def properties(self, states: FloatArray, medium: Medium) -> Properties:
        found = self.mixture.blank(len(states))
        results = (found.values, found.slopes, found.saturations, found.ratios)
        _properties(*self.data, states, medium.regions, medium.rock, medium.caps, *results)
        return found

    def advance(self, states: FloatArray, change: FloatArray, medium: Medium) -> FloatArray:
        advanced = states.copy()
        _advance(self._phases, advanced, change, medium.regions, medium.caps)
        return advanced

    def flash(self, amounts: FloatArray, pressures: FloatArray, medium: Medium) -> FloatArray:
        states = np.zeros((len(amounts), len(self.data.size) + 1))
        states[:, 0] = pressures
        _flash(self._phases, self.curves, np.ascontiguousarray(amounts), medium.regions, medium.caps, states)
        return states

    def states(
        self, pressure: FloatArray, water: FloatArray, gas: FloatArray, ratio: FloatArray, regions: IntArray
    ) -> FloatArray:
        """Oil is saturated where there is free gas, and holds no more than that elsewhere."""
        dissolved = self.live & (gas <= 0) & (1 - water > _TRACE) & (ratio < self.saturated_ratios(pressure, regions))
        unknowns = [pressure] + [water] * self.has_water + [np.where(dissolved, ratio, gas)] * self.has_gas
        return np.column_stack([*unknowns, np.where(dissolved, DISSOLVED, FREE_GAS)])

    def saturated_ratios(self, pressures: FloatArray, regions: IntArray) -> FloatArray:
        """Rs at these bubble points, in these fluid regions."""
        return self._pure(OIL, pressures, np.full(len(pressures), np.inf), regions)[:, 1]

    def densities(self, phase: int, pressures: FloatArray, ratios: FloatArray, regions: IntArray) -> FloatArray:
        """Of WATER, OIL or GAS by itself. Oil holds as much of `ratios` as it can."""
        return self._pure(phase, pressures, ratios, regions)[:, 0]

    def _pure(self, phase: int, pressures: FloatArray, ratios: FloatArray, regions: IntArray) -> FloatArray:
        found = np.column_stack([pressures, ratios])
        _pure(self._phases, phase, np.ascontiguousarray(regions), found)
        return found


def _tables(regions: Sequence[BlackOil]) -> Tables:
    tables: list[FloatArray] = []
    branches: list[FloatArray] = []
    absent = Liquid(viscosity=1.0)
    for number, one in enumerate(regions):
        where = f"of fluid region {number}"
        water, gas = (
            phase_rows(one.water or absent, f"the water {where}"),
            phase_rows(one.gas or absent, f"the gas {where}"),
        )
        if not isinstance(one.oil, LiveOil):
            tables += [water, phase_rows(one.oil, f"the oil {where}"), gas, np.zeros((1, 5))]
            continue
        own = _branches(one.oil, f"the live oil {where}")
        ratios = columns(f"the ratios of the live oil {where}", one.oil.ratios, np.zeros(len(own)))[0]
        bubble_points = columns(f"the bubble points of the live oil {where}", [rows[0, 0] for rows in own])[0]
        places = TABLES * len(regions) + len(branches) + np.arange(len(own), dtype=np.float64)
        tables += [
            water,
            linear_rows(ratios, bubble_points, places)[:-1],
            gas,
            linear_rows(bubble_points, ratios, ratios),
        ]
        branches += [rows - [rows[0, 0], 0, 0, 0, 0] for rows in own]
    return pack(tables + branches)


def _branches(oil: LiveOil, subject: str) -> list[FloatArray]:
    """A branch of one row gets the relative changes of B and μ that the next full one has."""
    branches: list[FloatArray] = []
    full = None
    for table in reversed(oil.branches):
        p, factors, viscosities = own = pressure_columns(table, subject, least=1)
        if len(p) > 1:
            full = own
        elif full is None:
            raise InputError(f"{subject} needs undersaturated rows for its highest ratio")
        else:
            p, factors, viscosities = (
                p + full[0] - full[0][0],
                factors * full[1] / full[1][0],
                viscosities * full[2] / full[2][0],
            )
        branches.append(linear_rows(p, 1 / factors, 1 / (factors * viscosities)))
    return branches[::-1]


@tight
def _most_gas(tables: Tables, region: int, pressure: float, cap: float) -> tuple[float, float]:
    """The most Rs, and its slope."""
    ratio, slope, _, _ = look_up(tables, TABLES * region + SATURATED, pressure)
    return (cap, 0.0) if cap < ratio else (0.0, 0.0) if ratio < 0 else (ratio, slope)


@tight
def _oil(
    tables: Tables, region: int, live: bool, p: float, ratio: float
) -> tuple[float, float, float, float, float, float]:
    """1/B and 1/(B μ), each with its slopes in p and Rs. Branches are read equally far above their bubble points."""
    if not live:
        b, db, f, df = phase_values(tables, TABLES * region + OIL, p)
        return b, db, 0.0, f, df, 0.0
    rows, row = tables[0], find_row(tables, TABLES * region + OIL, ratio)
    rise, pace, branch = rows[row, 2], rows[row, 4], int(rows[row, 3])
    t, above = (ratio - rows[row, 0]) * pace, p - rows[row, 1] - rise * (ratio - rows[row, 0])
    b0, db0, f0, df0 = phase_values(tables, branch, above)
    b1, db1, f1, df1 = phase_values(tables, branch + 1, above)
    db, df = db0 + t * (db1 - db0), df0 + t * (df1 - df0)
    b, f = b0 + t * (b1 - b0), f0 + t * (f1 - f0)
    if b < 0.1 * b1 or f < 0.01 * f1:
        return max(b, 0.1 * b1), 0.0, 0.0, max(f, 0.01 * f1), 0.0, 0.0
    return b, db, (b1 - b0) * pace - db * rise, f, df, (f1 - f0) * pace - df * rise


type Dual = tuple[float, float, float, float]


@tight
def _times(a: Dual, b: Dual) -> Dual:
    """Of values with their derivatives by p, Sw and the gas unknown."""
    return a[0] * b[0], a[1] * b[0] + a[0] * b[1], a[2] * b[0] + a[0] * b[2], a[3] * b[0] + a[0] * b[3]


@tight
def _plus(a: Dual, factor: float, b: Dual) -> Dual:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2], a[3] + factor * b[3]


@tight
def _chain(value: float, slope: float, inner: Dual) -> Dual:
    return value, slope * inner[1], slope * inner[2], slope * inner[3]


@tight
def _over(a: Dual, b: Dual) -> Dual:
    inverse = 1 / b[0]
    return _times(a, _chain(inverse, -inverse * inverse, b))


@tight
def _properties(
    size: Size,
    data: Data,
    curves: Tables,
    states: FloatArray,
    regions: IntArray,
    rock: FloatArray,
    caps: FloatArray,
    values: FloatArray,
    slopes: FloatArray,
    saturations: FloatArray,
    ratios: FloatArray,
) -> None:
    tables, surface, has_water, has_gas, live = data
    m, zero = len(size), (0.0, 0.0, 0.0, 0.0)
    o, g, total, pairs = int(has_water), m - 1, 3 * m, 3 * m + 1

    for cell in range(len(states)):

        def put(row: int, dual: Dual, cell: int = cell) -> None:
            at = np.uint64(row)
            values[cell, at], slopes[cell, at, 0] = dual[0], dual[1]
            if m == 2:
                slopes[cell, at, 1] = dual[2] if has_water else dual[3]
            elif m == 3:
                slopes[cell, at, 1], slopes[cell, at, 2] = dual[2], dual[3]

        region, curve = regions[cell, 0], regions[cell, 1]
        p, sw, sg, ratio = (states[cell, 0], 1.0, 0.0, 0.0), zero, zero, zero
        if has_water:
            sw = (states[cell, 1], 0.0, 1.0, 0.0)
        if states[cell, m] == DISSOLVED:
            ratio = (states[cell, g], 0.0, 0.0, 1.0)
        elif has_gas:
            sg = (states[cell, g], 0.0, 0.0, 1.0)
            if live:
                most, slope = _most_gas(tables, region, p[0], caps[cell])
                ratio = (most, slope, 0.0, 0.0)
        so = (1 - sw[0] - sg[0], 0.0, -sw[2], -sg[3])
        growth, slope = pore_growth(rock, cell, p[0])
        pores = (growth, slope, 0.0, 0.0)

        value, by_p, by_ratio, flow, flow_by_p, flow_by_ratio = _oil(tables, region, live, p[0], ratio[0])
        b = (value, by_p + by_ratio * ratio[1], 0.0, by_ratio * ratio[3])
        f = (flow, flow_by_p + flow_by_ratio * ratio[1], 0.0, flow_by_ratio * ratio[3])
        kr, by_water, by_gas = oil_permeability(curves, curve, sw[0], sg[0], has_water, has_gas)
        oil, mobility = _times(_times(pores, so), b), _times((kr, 0.0, by_water, by_gas * sg[3]), f)
        summed = _over(mobility, b)
        put(o, oil)
        put(m + o, p)
        put(2 * m + o, _times(b, _plus((surface[region, OIL], 0.0, 0.0, 0.0), surface[region, GAS], ratio)))
        put(pairs + o, mobility)
        if live:
            put(pairs + o + 1, _times(mobility, ratio))
        saturations[cell, o], ratios[cell] = so[0], ratio[0]

        for other in range(2):
            if not (has_gas if other else has_water):
                continue
            k, phase, s = (g, GAS, sg) if other else (0, WATER, sw)
            kr, slope, capillary, steepness = look_up(curves, saturation.TABLES * curve + other, s[0])
            own = _plus(p, 1.0 if other else -1.0, _chain(capillary, steepness, s))
            value, by_p, flow, flow_by_p = phase_values(tables, TABLES * region + phase, own[0])
            b, mobility = _chain(value, by_p, own), _times(_chain(kr, slope, s), _chain(flow, flow_by_p, own))
            summed = _plus(summed, 1.0, _over(mobility, b))
            put(k, _plus(_times(_times(pores, s), b), float(other), _times(oil, ratio)))
            put(m + k, own)
            put(2 * m + k, _plus(zero, surface[region, phase], b))
            put(pairs + k + int(live) * other, mobility)
            saturations[cell, k] = s[0]
        put(total, summed)


@tight
def _advance(data: Data, states: FloatArray, change: FloatArray, regions: IntArray, caps: FloatArray) -> None:
    """Where gas appears or vanishes, what overshoots goes into the other unknown as the same amount of gas."""
    tables, _, has_water, has_gas, live = data
    m = states.shape[1] - 1
    for cell in range(len(states)):
        region, dissolved = regions[cell, 0], states[cell, m] == DISSOLVED
        dw = change[cell, 1] if has_water else 0.0
        dg = change[cell, m - 1] if has_gas and not dissolved else 0.0
        share = SATURATION_CHANGE / max(abs(dw), abs(dg), abs(dw + dg), SATURATION_CHANGE)
        p = states[cell, 0] = next_pressure(states[cell, 0], change[cell, 0])
        sw = 0.0
        if has_water:
            sw = states[cell, 1] = next_fraction(states[cell, 1], share * dw)
        if not has_gas:
            continue
        x = states[cell, m - 1]
        if not live:
            states[cell, m - 1] = next_fraction(x, share * dg)
            continue
        x = next_fraction(x, share * change[cell, m - 1]) if dissolved else x + share * dg
        most, has_oil = _most_gas(tables, region, p, caps[cell])[0], 1 - sw > _TRACE
        if (x > most or not has_oil) if dissolved else (x < 0 and has_oil):
            gas = phase_values(tables, TABLES * region + GAS, p)[0]
            volume = max(1 - sw, 0.0) * _oil(tables, region, live, p, most)[0] / gas
            x = min((x - most) * volume, SATURATION_CHANGE) if dissolved else max(most + max(x, -0.01) / volume, 0.0)
            dissolved = not dissolved
        states[cell, m - 1] = x
        states[cell, m] = DISSOLVED if dissolved else FREE_GAS


@implements(move_cell, BlackOilData)
def _move_cell(data: BlackOilData, cell: int, change: FloatArray, medium: MediumArrays, cells: CellArrays) -> None:
    one = slice(cell, cell + 1)
    state, regions, caps = cells[0][one], medium[0][one], medium[2][one]
    _advance(data.phases, state, change, regions, caps)
    results = (cells[1][one], cells[2][one], cells[3][one], cells[4][one])
    _properties(data.size, data.phases, data.curves, state, regions, medium[1][one], caps, *results)


@tight
def _flash(
    data: Data, curves: Tables, amounts: FloatArray, regions: IntArray, caps: FloatArray, states: FloatArray
) -> None:
    tables, _, has_water, has_gas, live = data
    m = amounts.shape[1]
    for cell in range(len(states)):
        region, curve, p = regions[cell, 0], saturation.TABLES * regions[cell, 1], states[cell, 0]
        water, oil = max(amounts[cell, 0], 0.0) if has_water else 0.0, max(amounts[cell, int(has_water)], 0.0)
        gas = max(amounts[cell, m - 1], 0.0) if has_gas else 0.0
        most = _most_gas(tables, region, p, caps[cell])[0] if live else 0.0
        ratio = gas / oil if gas < most * oil else most
        oil_volume, sw, sg = oil / _oil(tables, region, live, p, ratio)[0], 0.0, 0.0
        # The phases' own pressures depend a little on the saturations.
        for _ in range(3):
            below, above = (
                look_up(curves, curve + saturation.WATER, sw)[2],
                look_up(curves, curve + saturation.GAS, sg)[2],
            )
            water_volume = water / phase_values(tables, TABLES * region + WATER, p - below)[0]
            gas_volume = max(gas - ratio * oil, 0.0) / phase_values(tables, TABLES * region + GAS, p + above)[0]
            volume = max(water_volume + oil_volume + gas_volume, 1e-300)
            sw, sg = water_volume / volume, gas_volume / volume
        dissolved = ratio < most and 1 - sw > _TRACE
        if has_water:
            states[cell, 1] = sw
        if has_gas:
            states[cell, m - 1] = ratio if dissolved else sg
        states[cell, m] = DISSOLVED if dissolved else FREE_GAS


@tight
def _pure(data: Data, phase: int, regions: IntArray, rows: FloatArray) -> None:
    """Overwrite each row of p and the most Rs with the density and Rs."""
    tables, surface, _, _, live = data
    for i in range(len(rows)):
        region, p, ratio = regions[i], rows[i, 0], 0.0
        if phase == OIL:
            ratio = _most_gas(tables, region, p, rows[i, 1])[0] if live else 0.0
            b = _oil(tables, region, live, p, ratio)[0]
        else:
            b = phase_values(tables, TABLES * region + phase, p)[0]
        rows[i, 0], rows[i, 1] = b * (surface[region, phase] + ratio * surface[region, GAS]), ratio
