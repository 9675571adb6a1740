"""REGIONS and SOLUTION: which tables hold where, and the state at the start."""

import math

import numpy as np

from ...kernels.types import FloatArray, IntArray
from ...reservoir.model import Equilibrium, Explicit
from ...reservoir.rock.description import Curve
from .geometry import Geometry
from .records import Record, Script, pass_over
from .tables import by_region, columns
from .units import Units

# Item 9 of EQUIL. A negative value asks for twice so many horizontal slices in each cell.
_DEFAULT_ACCURACY = -5
_STATE = ("PRESSURE", "SWAT", "SGAS", "RS", "PBUB")


def regions(geometry: Geometry, name: str, count: int) -> IntArray:
    """For each active cell, one of `count` regions, from 0."""
    values = geometry.arrays.checked(name, geometry.active, 1, count)[geometry.active]
    if np.any(values % 1):
        raise geometry.arrays.sources[name].error(f"{name} must hold whole numbers")
    return values.astype(np.int64) - 1


def equilibrium_count(script: Script) -> int:
    """How many regions of equilibrium there are."""
    record = script.record("EQLDIMS")
    pass_over([record])
    return int(record.number("NTEQUL", 1, 1))


def read_initial(script: Script, geometry: Geometry, phases: set[str]) -> list[Equilibrium] | Explicit:
    """The initial state: an equilibrium for each EQLNUM from EQUIL, or else arrays by cell."""
    given = [name for name in _STATE if name in geometry.arrays.values]
    keyword = script.last("EQUIL")
    depth_table = script.last("RSVD", "PBVD")
    if keyword is None:
        if depth_table:
            raise depth_table.error("needs EQUIL")
        if "PRESSURE" not in given:
            raise script.error("has neither EQUIL nor PRESSURE to give the initial state")
        return _explicit(geometry, phases)
    if given:
        raise geometry.arrays.sources[given[0]].error(f"{given[0]} contradicts EQUIL")
    count = equilibrium_count(script)
    tables = by_region(depth_table, count, "EQLDIMS") if depth_table else [None] * count
    records = by_region(keyword, count, "EQLDIMS")
    return [
        _equilibrium(script, record, table, phases=phases, units=geometry.units)
        for record, table in zip(records, tables, strict=True)
    ]


def _equilibrium(
    script: Script, record: Record, table: Record | None, *, phases: set[str], units: Units
) -> Equilibrium:
    """From one record of EQUIL, and its table of RSVD or PBVD."""
    ratios = bubble_points = None
    if record.get("BLACK_OIL_INIT", 0) > 0 and "DISGAS" in phases:
        if table is None:
            raise record.error("item 7 asks for RSVD or PBVD, and there is neither")
        depths, values = columns(table, 2, 1)
        if np.any(values < 0):
            raise table.error("its second column must not be negative")
        if table.keyword == "RSVD":
            ratios = Curve(depths * units.length, values * units.ratio)
        else:
            bubble_points = Curve(depths * units.length, values * units.pressure)
    elif table:
        script.warnings.append(f"{table.error('is not used without DISGAS and a positive item 7 of EQUIL')}.")
    # Item 8 is about vaporised oil, of which there is none.
    record.pass_over("BLACK_OIL_INIT_WG")
    if not -20 <= (accuracy := record.get("OIP_INIT", _DEFAULT_ACCURACY)) <= 0:
        raise record.error("item 9 must be from -20 to 0: cells are taken at their centres, or in horizontal slices")
    water = record.number("OWC", 0.0) * units.length
    gas = record.number("GOC", 0.0) * units.length
    if {"WATER", "GAS"} <= phases and gas > water:
        raise record.error("the gas-oil contact lies below the water-oil contact")
    return Equilibrium(
        depth=record.number("DATUM_DEPTH", 0.0) * units.length,
        pressure=record.number("DATUM_PRESSURE", least=0) * units.pressure,
        water_contact=water if "WATER" in phases else math.inf,
        water_capillary=record.number("PC_OWC", 0.0) * units.pressure,
        gas_contact=gas if "GAS" in phases else -math.inf,
        gas_capillary=record.number("PC_GOC", 0.0) * units.pressure,
        ratios=ratios,
        bubble_points=bubble_points,
        slices=max(-2 * accuracy, 1),
    )


def _explicit(geometry: Geometry, phases: set[str]) -> Explicit:
    """From PRESSURE, SWAT, SGAS, and RS or PBUB."""
    arrays = geometry.arrays
    active = geometry.active
    units = geometry.units

    def values(name: str, phase: str, most: float = math.inf) -> FloatArray:
        if phase not in phases and name not in arrays.values:
            return np.zeros(active.sum())
        return arrays.checked(name, active, 0, most if phase in phases else 0)[active]

    water = values("SWAT", "WATER", 1)
    gas = values("SGAS", "GAS", 1)
    if np.any(water + gas > 1 + 1e-6):
        cell = arrays.cell_name(np.flatnonzero(active)[np.argmax(water + gas)])
        raise arrays.sources["SGAS"].error(f"SWAT and SGAS add up to more than 1 in cell {cell}")
    by_pressure = "PBUB" in arrays.values
    if by_pressure and "RS" in arrays.values:
        raise arrays.sources["PBUB"].error("PBUB contradicts RS")
    return Explicit(
        pressure=values("PRESSURE", "OIL") * units.pressure,
        water=water,
        gas=np.minimum(gas, 1 - water),
        ratio=0.0 if by_pressure else values("RS", "DISGAS") * units.ratio,
        bubble_point=values("PBUB", "DISGAS") * units.pressure if by_pressure else None,
    )
