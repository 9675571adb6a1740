"""Oil with water, gas or both: the paper's model of three phases and three components (Section 7.11.3).

Amounts are surface volumes, so the shrinkage 1/B stands where the paper has a molar density. The unknowns are p, Sw and
Sg. Where live oil has no free gas, Rs takes the place of Sg.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...kernels.compiled import Size, implements, njit_inline, size_of
from ...kernels.types import BoolArray, FloatArray, IntArray
from ..checks import by_cell, refuse_cells
from ..model import Explicit, Period
from ..rock.conditions import CellConditions, pore_growth, ratio_cap
from ..rock.description import SaturationFunctions
from ..rock.saturation_functions import GAS_CURVES, WATER_CURVES, oil_permeability, phase_curves, saturation_tables
from ..tables import PackedTables, pack
from .description import BlackOil, LiveOil
from .duals import Dual, chain, over, plus, times
from .equilibrium import GAS, OIL, WATER, AtRest, Column, at_rest
from .fluid import advance_cells
from .live_oil import live_oil_rows, live_oil_values, saturated_ratio
from .properties import Mixture, Properties
from .pvt import phase_rows, phase_values
from .safeguards import SATURATION_CHANGE, next_fraction, next_pressure

# The flag of a state: whether its last unknown is Sg or Rs.
_FREE_GAS = 0.0
_DISSOLVED = 1.0
# A region's tables are those of WATER, OIL and GAS, and then that of saturated oil. See `LiveOilRows`.
_SATURATED = 3
_TABLES_PER_REGION = 4
# With less oil than this, Rs cannot be an unknown.
_TRACE = 1e-6


class BlackOilPvt(NamedTuple):
    """The phases of all regions.

    Attributes:
        tables: Those of each region, and then the branches of live oil.
        surface_densities: Shape (regions, 3).
        has_water: Whether that phase exists.
        has_gas: Likewise.
        live: Whether gas dissolves in oil.
    """

    tables: PackedTables
    surface_densities: FloatArray
    has_water: bool
    has_gas: bool
    live: bool


class BlackOilData(NamedTuple):
    """For kernels: the number of components, the phases, and the saturation functions."""

    size: Size
    pvt: BlackOilPvt
    curves: PackedTables


class BlackOilFluid:
    """The `Fluid` that `BlackOil` describes."""

    def __init__(self, regions: Sequence[BlackOil], functions: Sequence[SaturationFunctions]) -> None:
        kinds = {(one.water is not None, one.gas is not None, isinstance(one.oil, LiveOil)) for one in regions}
        if len(kinds) > 1:
            raise InputError("all fluid regions must have the same phases, and oil of the same kind")
        self.has_water, self.has_gas, self.live = kinds.pop()
        if self.live and not self.has_gas:
            raise InputError("live oil needs a gas phase")
        phases = ("water",) * self.has_water + ("oil",) + ("gas",) * self.has_gas
        members = [[k, k + 1] if name == "oil" and self.live else [k] for k, name in enumerate(phases)]
        self.mixture = Mixture(
            phases=phases,
            components=phases,
            starts=tuple(np.cumsum([0, *map(len, members)]).tolist()),
            members=tuple(component for of_phase in members for component in of_phase),
            ratios=("Rs",) * self.live,
        )
        densities = np.array([[one.water_density, one.oil_density, one.gas_density] for one in regions], np.float64)
        if not (np.isfinite(densities) & (densities >= 0)).all():
            raise InputError("surface densities must be finite and not negative")
        self.curves = saturation_tables(functions, phases)
        pvt = BlackOilPvt(_tables(regions), densities, has_water=self.has_water, has_gas=self.has_gas, live=self.live)
        self.data = BlackOilData(size_of(len(phases)), pvt, self.curves)

    def properties(self, states: FloatArray, conditions: CellConditions) -> Properties:
        properties = self.mixture.blank(len(states))
        _fill_properties(self.data, states, conditions, properties)
        return properties

    def advance(self, states: FloatArray, change: FloatArray, conditions: CellConditions) -> FloatArray:
        advanced = states.copy()
        _advance(self.data.pvt, advanced, change, conditions)
        return advanced

    def flash(self, amounts: FloatArray, pressures: FloatArray, conditions: CellConditions) -> FloatArray:
        states = np.zeros((len(amounts), len(self.data.size) + 1))
        states[:, 0] = pressures
        _flash(self.data.pvt, self.curves, np.ascontiguousarray(amounts), conditions, states)
        return states

    def explicit_states(self, given: Explicit, regions: IntArray) -> FloatArray:
        count = len(regions)
        ratio = by_cell(given.ratio, count, "the initial Rs")
        if given.bubble_point is not None:
            ratio = self.saturated_ratios(by_cell(given.bubble_point, count, "the initial bubble point"), regions)
        refuse_cells(ratio < 0, "the initial Rs is negative")
        pressure, water, gas = (np.asarray(values) for values in (given.pressure, given.water, given.gas))
        return self._states(AtRest(pressure, water, gas, ratio), regions)

    def states_at_rest(self, column: Column) -> FloatArray:
        return self._states(at_rest(self, column), np.full(len(column.depths), column.fluid_region))

    def limited_ratios(self, period: Period) -> BoolArray:
        return np.full(len(self.mixture.ratios), math.isfinite(period.dissolution))

    def ratio_rises(self, period: Period, properties: Properties) -> FloatArray:
        limited = period.dissolution_everywhere | (properties.saturations[:, -1:] > 0)
        return np.where(limited, period.dissolution, np.inf)

    def saturated_ratios(self, pressures: FloatArray, regions: IntArray) -> FloatArray:
        """Rs at these bubble points, in these fluid regions."""
        return self._pure(OIL, pressures, np.full(len(pressures), np.inf), regions)[:, 1]

    def densities(self, phase: int, pressures: FloatArray, ratios: FloatArray, regions: IntArray) -> FloatArray:
        """The mass densities of WATER, OIL or GAS by itself. Oil holds as much of `ratios` as it can."""
        return self._pure(phase, pressures, ratios, regions)[:, 0]

    def _states(self, initial: AtRest, regions: IntArray) -> FloatArray:
        """Oil is saturated where there is free gas, and holds no more than that elsewhere."""
        pressure, water, gas, ratio = initial
        undersaturated = ratio < self.saturated_ratios(pressure, regions)
        dissolved = self.live & (gas <= 0) & (1 - water > _TRACE) & undersaturated
        unknowns = [pressure] + [water] * self.has_water + [np.where(dissolved, ratio, gas)] * self.has_gas
        return np.column_stack([*unknowns, np.where(dissolved, _DISSOLVED, _FREE_GAS)])

    def _pure(self, phase: int, pressures: FloatArray, ratios: FloatArray, regions: IntArray) -> FloatArray:
        rows = np.column_stack([pressures, ratios])
        _pure_phase(self.data.pvt, phase, np.ascontiguousarray(regions), rows)
        return rows


def _tables(regions: Sequence[BlackOil]) -> PackedTables:
    tables: list[FloatArray] = []
    branches: list[FloatArray] = []
    for number, region in enumerate(regions):
        where = f"of fluid region {number}"
        water = phase_rows(region.water, f"the water {where}")
        gas = phase_rows(region.gas, f"the gas {where}")
        if isinstance(region.oil, LiveOil):
            oil = live_oil_rows(region.oil, f"the live oil {where}", _TABLES_PER_REGION * len(regions) + len(branches))
            tables += [water, oil.by_ratio, gas, oil.saturated]
            branches += oil.branches
        else:
            tables += [water, phase_rows(region.oil, f"the oil {where}"), gas, np.zeros((1, 5))]
    return pack(tables + branches)


@njit_inline
def _most_ratio(pvt: BlackOilPvt, region: int, pressure: float, cap: float) -> tuple[float, float]:
    """`saturated_ratio` in a region."""
    return saturated_ratio(pvt.tables, _TABLES_PER_REGION * region + _SATURATED, pressure, cap)


@njit_inline
def _phase(pvt: BlackOilPvt, region: int, phase: int, pressure: float) -> tuple[float, float, float, float]:
    """`phase_values` in a region."""
    return phase_values(pvt.tables, _TABLES_PER_REGION * region + phase, pressure)


@njit_inline
def _oil(pvt: BlackOilPvt, region: int, p: float, ratio: float) -> tuple[float, float, float, float, float, float]:
    """`live_oil_values` in a region, also for dead oil."""
    if pvt.live:
        return live_oil_values(pvt.tables, _TABLES_PER_REGION * region + OIL, p, ratio)
    b, db, f, df = _phase(pvt, region, OIL, p)
    return b, db, 0.0, f, df, 0.0


@njit_inline
def _fill_properties(
    data: BlackOilData, states: FloatArray, conditions: CellConditions, properties: Properties
) -> None:
    """With b a shrinkage, a phase has the amount S b and the mobility kr b/μ. Oil also carries Rs times its own in gas.

    Each quantity is a `Dual`, with its derivatives by p, Sw and the unknown of gas.
    """
    size, pvt, curves = data
    _, surface, has_water, has_gas, live = pvt
    values, slopes, saturations, ratios = properties
    m = len(size)
    zero = (0.0, 0.0, 0.0, 0.0)
    # The places of oil and gas among the phases, and the first columns of each kind of property.
    o = int(has_water)
    g = m - 1
    pressures = m
    densities = 2 * m
    total = 3 * m
    mobilities = 3 * m + 1

    for cell in range(len(states)):

        def put(column: int, dual: Dual, cell: int = cell) -> None:
            place = np.uint64(column)
            values[cell, place] = dual[0]
            slopes[cell, place, 0] = dual[1]
            if m == 2:
                slopes[cell, place, 1] = dual[2] if has_water else dual[3]
            elif m == 3:
                slopes[cell, place, 1] = dual[2]
                slopes[cell, place, 2] = dual[3]

        region = conditions.fluid_regions[cell]
        p = (states[cell, 0], 1.0, 0.0, 0.0)
        sw = sg = ratio = zero
        if has_water:
            sw = (states[cell, 1], 0.0, 1.0, 0.0)
        if states[cell, m] == _DISSOLVED:
            ratio = (states[cell, g], 0.0, 0.0, 1.0)
        elif has_gas:
            sg = (states[cell, g], 0.0, 0.0, 1.0)
            if live:
                most, slope = _most_ratio(pvt, region, p[0], ratio_cap(conditions, cell, 0))
                ratio = (most, slope, 0.0, 0.0)
        so = (1 - sw[0] - sg[0], 0.0, -sw[2], -sg[3])
        growth, slope = pore_growth(conditions, cell, p[0])
        pores = (growth, slope, 0.0, 0.0)

        b_value, b_by_p, b_by_ratio, f_value, f_by_p, f_by_ratio = _oil(pvt, region, p[0], ratio[0])
        b = (b_value, b_by_p + b_by_ratio * ratio[1], 0.0, b_by_ratio * ratio[3])
        fluidity = (f_value, f_by_p + f_by_ratio * ratio[1], 0.0, f_by_ratio * ratio[3])
        kr, by_water, by_gas = oil_permeability(curves, conditions, cell, sw[0], sg[0], has_water, has_gas)
        oil = times(times(pores, so), b)
        mobility = times((kr, 0.0, by_water, by_gas * sg[3]), fluidity)
        total_mobility = over(mobility, b)
        put(o, oil)
        put(pressures + o, p)
        put(densities + o, times(b, plus((surface[region, OIL], 0.0, 0.0, 0.0), surface[region, GAS], ratio)))
        put(mobilities + o, mobility)
        if live:
            put(mobilities + o + 1, times(mobility, ratio))
            ratios[cell, 0] = ratio[0]
        saturations[cell, o] = so[0]

        for is_gas in range(2):
            if not (has_gas if is_gas else has_water):
                continue
            k, phase, table, s = (g, GAS, GAS_CURVES, sg) if is_gas else (0, WATER, WATER_CURVES, sw)
            kr, slope, capillary, capillary_slope = phase_curves(curves, conditions, cell, table, s[0])
            pressure = plus(p, 1.0 if is_gas else -1.0, chain(capillary, capillary_slope, s))
            b_value, b_by_p, f_value, f_by_p = _phase(pvt, region, phase, pressure[0])
            b = chain(b_value, b_by_p, pressure)
            mobility = times(chain(kr, slope, s), chain(f_value, f_by_p, pressure))
            total_mobility = plus(total_mobility, 1.0, over(mobility, b))
            put(k, plus(times(times(pores, s), b), float(is_gas), times(oil, ratio)))
            put(pressures + k, pressure)
            put(densities + k, plus(zero, surface[region, phase], b))
            put(mobilities + k + int(live) * is_gas, mobility)
            saturations[cell, k] = s[0]
        put(total, total_mobility)


@njit_inline
def _advance(pvt: BlackOilPvt, states: FloatArray, change: FloatArray, conditions: CellConditions) -> None:
    """Where gas appears or vanishes, what overshoots goes into the other unknown as the same amount of gas."""
    m = states.shape[1] - 1
    for cell in range(len(states)):
        region = conditions.fluid_regions[cell]
        dissolved = states[cell, m] == _DISSOLVED
        dw = change[cell, 1] if pvt.has_water else 0.0
        dg = change[cell, m - 1] if pvt.has_gas and not dissolved else 0.0
        damping = SATURATION_CHANGE / max(abs(dw), abs(dg), abs(dw + dg), SATURATION_CHANGE)
        p = states[cell, 0] = next_pressure(states[cell, 0], change[cell, 0])
        sw = 0.0
        if pvt.has_water:
            sw = states[cell, 1] = next_fraction(states[cell, 1], damping * dw)
        if not pvt.has_gas:
            continue
        x = states[cell, m - 1]
        if not pvt.live:
            states[cell, m - 1] = next_fraction(x, damping * dg)
            continue
        x = next_fraction(x, damping * change[cell, m - 1]) if dissolved else x + damping * dg
        most = _most_ratio(pvt, region, p, ratio_cap(conditions, cell, 0))[0]
        has_oil = 1 - sw > _TRACE
        if (x > most or not has_oil) if dissolved else (x < 0 and has_oil):
            # The saturation of free gas that one unit of Rs amounts to.
            per_ratio = max(1 - sw, 0.0) * _oil(pvt, region, p, most)[0] / _phase(pvt, region, GAS, p)[0]
            if dissolved:
                x = min((x - most) * per_ratio, SATURATION_CHANGE)
            else:
                x = max(most + max(x, -0.01) / per_ratio, 0.0)
            dissolved = not dissolved
        states[cell, m - 1] = x
        states[cell, m] = _DISSOLVED if dissolved else _FREE_GAS


@implements(advance_cells, BlackOilData)
def _advance_cells(
    data: BlackOilData, states: FloatArray, change: FloatArray, conditions: CellConditions, properties: Properties
) -> None:
    _advance(data.pvt, states, change, conditions)
    _fill_properties(data, states, conditions, properties)


@njit_inline
def _flash(
    pvt: BlackOilPvt, curves: PackedTables, amounts: FloatArray, conditions: CellConditions, states: FloatArray
) -> None:
    """Complete states that hold only their pressures. Oil dissolves what it can, and volumes give the saturations."""
    m = amounts.shape[1]
    for cell in range(len(states)):
        region = conditions.fluid_regions[cell]
        p = states[cell, 0]
        water = max(amounts[cell, 0], 0.0) if pvt.has_water else 0.0
        oil = max(amounts[cell, int(pvt.has_water)], 0.0)
        gas = max(amounts[cell, m - 1], 0.0) if pvt.has_gas else 0.0
        most = _most_ratio(pvt, region, p, ratio_cap(conditions, cell, 0))[0] if pvt.live else 0.0
        ratio = gas / oil if gas < most * oil else most
        oil_volume = oil / _oil(pvt, region, p, ratio)[0]
        sw = sg = 0.0
        # The phases' own pressures depend a little on the saturations.
        for _ in range(3):
            water_pressure = p - phase_curves(curves, conditions, cell, WATER_CURVES, sw)[2]
            gas_pressure = p + phase_curves(curves, conditions, cell, GAS_CURVES, sg)[2]
            water_volume = water / _phase(pvt, region, WATER, water_pressure)[0]
            gas_volume = max(gas - ratio * oil, 0.0) / _phase(pvt, region, GAS, gas_pressure)[0]
            volume = max(water_volume + oil_volume + gas_volume, 1e-300)
            sw = water_volume / volume
            sg = gas_volume / volume
        dissolved = ratio < most and 1 - sw > _TRACE
        if pvt.has_water:
            states[cell, 1] = sw
        if pvt.has_gas:
            states[cell, m - 1] = ratio if dissolved else sg
        states[cell, m] = _DISSOLVED if dissolved else _FREE_GAS


@njit_inline
def _pure_phase(pvt: BlackOilPvt, phase: int, regions: IntArray, rows: FloatArray) -> None:
    """Overwrite each row of p and the most Rs with the phase's mass density and its Rs."""
    for i in range(len(rows)):
        region = regions[i]
        p = rows[i, 0]
        ratio = 0.0
        if phase == OIL:
            ratio = _most_ratio(pvt, region, p, rows[i, 1])[0] if pvt.live else 0.0
            b = _oil(pvt, region, p, ratio)[0]
        else:
            b = _phase(pvt, region, phase, p)[0]
        rows[i, 0] = b * (pvt.surface_densities[region, phase] + ratio * pvt.surface_densities[region, GAS])
        rows[i, 1] = ratio
