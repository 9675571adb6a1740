"""Relative permeabilities kr and capillary pressures, the paper's k_r,p and P_c,p (Section 7.1).

Every fluid reads them through `phase_curves` and `oil_permeability`, which are given the cell. So whatever makes the
curves depend on the cell belongs here and in `CellConditions`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...kernels.compiled import njit_inline
from ...kernels.types import FloatArray
from ..tables import PackedTables, checked_columns, linear_rows, look_up, pack
from .conditions import CellConditions
from .description import Curve, SaturationFunctions

# A saturation region has three tables: krw and Po - Pw by Sw; krg and Pg - Po by Sg; krow and krog by 1 - So.
WATER_CURVES, GAS_CURVES, _OIL_CURVES = range(3)
_TABLES_PER_REGION = 3

_IMMOBILE = Curve([0.0, 1.0], [0.0, 0.0])
_FULLY_MOBILE = Curve([0.0, 1.0], [1.0, 1.0])
# Keeps the weights of the two oil curves smooth where there is neither gas nor mobile water.
_BLEND = 1e-7
# Rows start so much early. A saturation that rounding has put just below a row then gets that row's slope, on any
# number of ranks.
_HEAD_START = 1e-14


class Polyline(NamedTuple):
    """The checked points of a `Curve`."""

    x: FloatArray
    y: FloatArray


def saturation_tables(regions: Sequence[SaturationFunctions], phases: Sequence[str]) -> PackedTables:
    """Check the curves that these phases need, and pack those of all regions for kernels."""
    if not len(regions):
        raise InputError("the model has no saturation functions")
    has_water = "water" in phases
    has_gas = "gas" in phases
    tables = []
    for region, functions in enumerate(regions):
        water = _permeability(functions, "water", region, has_water)
        water_capillary = _capillary(functions, "water", region, water, needed=has_water)
        gas = _permeability(functions, "gas", region, has_gas)
        gas_capillary = _capillary(functions, "gas", region, gas, needed=has_gas)
        oil = [_permeability(functions, f"oil_in_{other}", region, other in phases) for other in ("water", "gas")]
        if (np.diff(water_capillary.y) > 0).any() or (np.diff(gas_capillary.y) < 0).any():
            raise InputError(f"in saturation region {region}, Po - Pw must not rise with Sw, nor Pg - Po fall with Sg")
        by_other_phases = [Polyline(1 - curve.x[::-1], curve.y[::-1]) for curve in oil]
        tables += [_rows(water, water_capillary), _rows(gas, gas_capillary), _rows(*by_other_phases)]
    return pack(tables)


def _permeability(functions: SaturationFunctions, name: str, region: int, needed: bool) -> Polyline:
    """A relative permeability. Beside a phase that is absent, oil is fully mobile."""
    subject = f"the curve {name!r} of saturation region {region}"
    stand_in = _FULLY_MOBILE if name.startswith("oil") else _IMMOBILE
    curve = getattr(functions, name) if needed else stand_in
    if curve is None:
        raise InputError(f"{subject} is missing")
    points = _checked(curve, subject)
    if points.y.min() < 0 or (np.diff(points.y) < 0).any():
        raise InputError(f"{subject} must not be negative, nor fall as its own phase's saturation rises")
    return points


def _capillary(
    functions: SaturationFunctions, phase: str, region: int, permeability: Polyline, *, needed: bool
) -> Polyline:
    """A capillary pressure. If none is given, it is zero over the saturations of the phase's permeability."""
    name = f"{phase}_capillary"
    curve = getattr(functions, name)
    if curve is None or not needed:
        return Polyline(permeability.x[[0, -1]], np.zeros(2))
    return _checked(curve, f"the curve {name!r} of saturation region {region}")


def _checked(curve: Curve, subject: str) -> Polyline:
    x, y = checked_columns(subject, curve.x, curve.y)
    if x[0] < -1e-6 or x[-1] > 1 + 1e-6:
        raise InputError(f"{subject} has a saturation outside 0 to 1")
    return Polyline(x, y)


def _rows(first: Polyline, second: Polyline) -> FloatArray:
    """One table of both curves at the points of either, with a flat piece at each end."""
    x = np.unique(np.concatenate([first.x, second.x]))
    x = x[np.diff(x, prepend=-1.0) > 1e-12]
    x = np.concatenate([[-1.0], x, [2.0]])
    rows = linear_rows(x, np.interp(x, *first), np.interp(x, *second))
    rows[:, 0] -= _HEAD_START
    return rows


def capillary_curve(curves: PackedTables, region: int, table: int) -> Polyline:
    """The capillary pressure by saturation, from a region's `WATER_CURVES` or `GAS_CURVES`."""
    number = _TABLES_PER_REGION * region + table
    rows = curves.rows[curves.offsets[number] + 1 : curves.offsets[number + 1] - 1]
    return Polyline(rows[:, 0] + _HEAD_START, rows[:, 3])


@njit_inline
def phase_curves(
    curves: PackedTables, conditions: CellConditions, cell: int, table: int, saturation: float
) -> tuple[float, float, float, float]:
    """kr and its slope, then the capillary pressure and its slope, from a cell's `WATER_CURVES` or `GAS_CURVES`."""
    return look_up(curves, _TABLES_PER_REGION * conditions.saturation_regions[cell] + table, saturation)


@njit_inline
def oil_permeability(
    curves: PackedTables,
    conditions: CellConditions,
    cell: int,
    water: float,
    gas: float,
    has_water: bool,
    has_gas: bool,
) -> tuple[float, float, float]:
    """kro of a cell at the saturations Sw and Sg, and its derivatives by those.

    With three phases it is the default of ECLIPSE: (Sg krog + (Sw - Swc) krow) / (Sg + Sw - Swc).
    """
    tables = _TABLES_PER_REGION * conditions.saturation_regions[cell]
    in_water, water_slope, in_gas, gas_slope = look_up(curves, tables + _OIL_CURVES, water + gas)
    if not has_gas:
        return in_water, water_slope, 0.0
    if not has_water:
        return in_gas, 0.0, gas_slope
    mobile_water = water - curves.rows[curves.offsets[tables + WATER_CURVES] + 1, 0]
    inverse = 1 / (max(gas, 0.0) + max(mobile_water, 0.0) + 2 * _BLEND)
    gas_share = (max(gas, 0.0) + _BLEND) * inverse
    slope = water_slope + gas_share * (gas_slope - water_slope)
    gap = (in_gas - in_water) * inverse
    by_water = -gas_share * gap if mobile_water >= 0 else 0.0
    by_gas = (1 - gas_share) * gap if gas >= 0 else 0.0
    return in_water + gas_share * (in_gas - in_water), slope + by_water, slope + by_gas
