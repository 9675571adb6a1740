"""Relative permeabilities and capillary pressures."""

from collections.abc import Sequence

import numpy as np

from ...arrays.compiled import tight
from ...arrays.types import FloatArray
from ...errors import InputError
from .description import Curve, SaturationFunctions
from .tables import Tables, columns, linear_rows, look_up, pack

# The tables of a region: krw and Pcow of Sw; krg and Pcog of Sg; krow and krog of 1 - So.
WATER, GAS, OIL, TABLES = 0, 1, 2, 3
_NONE = Curve([0.0, 1.0], [0.0, 0.0])
_ONE = Curve([0.0, 1.0], [1.0, 1.0])
# Keeps the weights of the two oil curves smooth where there is neither gas nor mobile water.
_BLEND = 1e-7


def saturation_tables(regions: Sequence[SaturationFunctions], phases: Sequence[str]) -> Tables:
    """Check the curves that these phases need, and pack them."""
    if not len(regions):
        raise InputError("the model has no saturation functions")
    tables = []
    for number, given in enumerate(regions):
        water = [_curve(given, name, number, "water" in phases) for name in ("water", "water_capillary")]
        gas = [_curve(given, name, number, "gas" in phases) for name in ("gas", "gas_capillary")]
        oil = [_curve(given, f"oil_in_{other}", number, other in phases) for other in ("water", "gas")]
        if (np.diff(water[1][1]) > 0).any() or (np.diff(gas[1][1]) < 0).any():
            raise InputError(f"in saturation region {number}, Po - Pw must not rise with Sw, nor Pg - Po fall with Sg")
        tables += [_rows(*water), _rows(*gas), _rows(*([1 - x[::-1], y[::-1]] for x, y in oil))]
    return pack(tables)


def _curve(given: SaturationFunctions, name: str, number: int, needed: bool) -> list[FloatArray]:
    subject, curve = f"the curve {name!r} of saturation region {number}", getattr(given, name)
    if name.endswith("capillary") and (curve is None or not needed):
        return [_curve(given, name.removesuffix("_capillary"), number, needed)[0][[0, -1]], np.zeros(2)]
    if not needed:
        curve = _ONE if name.startswith("oil") else _NONE
    if curve is None:
        raise InputError(f"{subject} is missing")
    x, y = columns(subject, curve.x, curve.y)
    if x[0] < -1e-6 or x[-1] > 1 + 1e-6:
        raise InputError(f"{subject} has a saturation outside 0 to 1")
    if not name.endswith("capillary") and (y.min() < 0 or (np.diff(y) < 0).any()):
        raise InputError(f"{subject} must not be negative, nor fall as its own phase's saturation rises")
    return [x, y]


def _rows(first: list[FloatArray], second: list[FloatArray]) -> FloatArray:
    """Both curves at the points of either, with a flat piece at each end."""
    x = np.unique(np.concatenate([first[0], second[0]]))
    x = x[np.diff(x, prepend=-1.0) > 1e-12]
    x = np.concatenate([[-1.0], x, [2.0]])
    rows = linear_rows(x, np.interp(x, first[0], first[1]), np.interp(x, second[0], second[1]))
    # A saturation that rounding has put just below a row still gets that row's slope, on any number of ranks.
    rows[:, 0] -= 1e-14
    return rows


def points(tables: Tables, region: int, table: int) -> tuple[FloatArray, FloatArray]:
    """The saturations of the WATER or the GAS table, and the capillary pressures there."""
    rows = tables[0][tables[1][TABLES * region + table] + 1 : tables[1][TABLES * region + table + 1] - 1]
    return rows[:, 0] + 1e-14, rows[:, 3]


@tight
def oil_permeability(
    tables: Tables, region: int, water: float, gas: float, has_water: bool, has_gas: bool
) -> tuple[float, float, float]:
    """kro, and its derivatives by Sw and Sg."""
    in_water, water_slope, in_gas, gas_slope = look_up(tables, TABLES * region + OIL, water + gas)
    if not has_gas:
        return in_water, water_slope, 0.0
    if not has_water:
        return in_gas, 0.0, gas_slope
    mobile = water - tables[0][tables[1][TABLES * region + WATER] + 1, 0]
    inverse = 1 / (max(gas, 0.0) + max(mobile, 0.0) + 2 * _BLEND)
    share = (max(gas, 0.0) + _BLEND) * inverse
    slope, gap = water_slope + share * (gas_slope - water_slope), (in_gas - in_water) * inverse
    by_water, by_gas = -share * gap if mobile >= 0 else 0.0, (1 - share) * gap if gas >= 0 else 0.0
    return in_water + share * (in_gas - in_water), slope + by_water, slope + by_gas
