"""PROPS: fluids, rock and saturation functions, by region."""

from dataclasses import replace

import numpy as np

from ...kernels.types import FloatArray
from ...reservoir.fluids.description import BlackOil, Liquid, LiveOil, PressureTable
from ...reservoir.rock.description import Curve, Rock, SaturationFunctions
from .records import Keyword, Record, Script, pass_over
from .tables import by_region, columns
from .units import BAR, CENTIPOISE, Units

# In kg/m³: what the specific gravities of GRAVITY refer to.
_WATER_DENSITY = 1000.0
_AIR_DENSITY = 1.22
_KEYWORDS_OF_PHASE = {"WATER": ("PVTW", "SWOF", "SWFN"), "GAS": ("PVDG", "SGOF", "SLGOF", "SGFN")}


def read_phases(script: Script) -> set[str]:
    """Which of OIL, WATER, GAS and DISGAS the deck has."""
    phases = {keyword.name for keyword in script.named("OIL", "WATER", "GAS", "DISGAS")}
    if "OIL" not in phases or not phases & {"WATER", "GAS"}:
        raise script.error("RUNSPEC must have OIL, and WATER or GAS or both")
    if "DISGAS" in phases and "GAS" not in phases:
        raise script.need("DISGAS").error("needs GAS")
    for phase, names in _KEYWORDS_OF_PHASE.items():
        for keyword in script.named(*names) if phase not in phases else ():
            pass_over(keyword.records)
            script.warnings.append(f"{keyword.place} is not used, because RUNSPEC has no {phase}.")
    return phases


def _region_count(script: Script, item: str) -> int:
    """From TABDIMS: the regions of saturation functions (NTSFUN), or those of fluids (NTPVT)."""
    record = script.record("TABDIMS")
    pass_over([record])
    return int(record.number(item, default=1, least=1))


def read_fluids(script: Script, phases: set[str], units: Units) -> list[BlackOil]:
    """The fluid of each PVTNUM."""
    count = _region_count(script, "NTPVT")
    oil = script.need("PVTO", "PVDO", "PVCDO")
    if (oil.name == "PVTO") != ("DISGAS" in phases):
        raise oil.error("needs DISGAS in RUNSPEC" if oil.name == "PVTO" else "is for dead oil, but RUNSPEC has DISGAS")

    def records(*names: str) -> list[Record]:
        return by_region(script.need(*names), count, "TABDIMS")

    if oil.name == "PVTO":
        fluids = [BlackOil(oil=live) for live in _live_oils(oil, count, units)]
    else:
        read = _liquid if oil.name == "PVCDO" else _pressure_table
        fluids = [BlackOil(oil=read(record, units)) for record in records(oil.name)]
    for region, record in enumerate(records("DENSITY", "GRAVITY")):
        oil_density, water_density, gas_density = _densities(record, units)
        fluids[region] = replace(
            fluids[region], oil_density=oil_density, water_density=water_density, gas_density=gas_density
        )
    for region, record in enumerate(records("PVTW") if "WATER" in phases else ()):
        fluids[region] = replace(fluids[region], water=_liquid(record, units))
    for region, record in enumerate(records("PVDG") if "GAS" in phases else ()):
        fluids[region] = replace(fluids[region], gas=_pressure_table(record, units))
    return fluids


def read_rocks(script: Script, units: Units) -> list[Rock]:
    """The rock of each PVTNUM. Without ROCK it is rigid."""
    count = _region_count(script, "NTPVT")
    keyword = script.last("ROCK")
    if keyword is None:
        return [Rock()] * count
    return [
        Rock(
            record.number("PREF", 1.0132 * BAR / units.pressure) * units.pressure,
            record.number("COMPRESSIBILITY", 0.0, 0) / units.pressure,
        )
        for record in by_region(keyword, count, "TABDIMS")
    ]


def _positive(record: Record, item: str, default: float | None = None) -> float:
    if (value := record.number(item, default)) <= 0:
        raise record.error(f"the item {item} is {value:g}, and must be positive")
    return value


def _densities(record: Record, units: Units) -> list[float]:
    """The surface densities of oil, water and gas, from DENSITY or GRAVITY."""
    if record.keyword == "DENSITY":
        defaults = {"OIL": 600.0, "WATER": 999.014, "GAS": 1.0}
        return [units.density * record.number(name, value / units.density, 0) for name, value in defaults.items()]
    return [
        _WATER_DENSITY * 141.5 / (131.5 + record.number("API_GRAVITY", 45.5, -100)),
        _WATER_DENSITY * _positive(record, "WATER_SP_GRAVITY", 1.0),
        _AIR_DENSITY * _positive(record, "GAS_SP_GRAVITY", 0.7773),
    ]


def _liquid(record: Record, units: Units) -> Liquid:
    """From a record of PVTW or PVCDO. Only water has defaults."""
    water = record.keyword == "PVTW"
    phase = "WATER" if water else "OIL"
    return Liquid(
        pressure=record.number("P_REF") * units.pressure,
        volume_factor=_positive(record, f"{phase}_VOL_FACTOR", 1.0 if water else None),
        compressibility=record.number(f"{phase}_COMPRESSIBILITY", 4e-5 * units.pressure / BAR if water else None, 0)
        / units.pressure,
        viscosity=_positive(record, f"{phase}_VISCOSITY", 0.5 if water else None) * CENTIPOISE,
        viscosibility=record.number(f"{phase}_VISCOSIBILITY", 0.0) / units.pressure,
    )


def _pressure_table(record: Record, units: Units) -> PressureTable:
    """From a record of PVDO, PVDG or PVTO."""
    pressures, factors, viscosities = columns(record, 3, 1 if record.keyword == "PVTO" else 2)
    if np.any(factors <= 0) or np.any(viscosities <= 0):
        raise record.error("volume factors and viscosities must be positive")
    scale = 1 / units.ratio if record.keyword == "PVDG" else 1.0
    return PressureTable(pressures * units.pressure, factors * scale, viscosities * CENTIPOISE)


def _live_oils(keyword: Keyword, count: int, units: Units) -> list[LiveOil]:
    """Each table is a list of records, one for each Rs, up to an empty one."""
    tables: list[list[Record]] = [[]]
    for record in keyword.records:
        if record.text.strip():
            tables[-1].append(record)
        else:
            tables.append([])
    while len(tables) > count and not tables[-1]:
        tables.pop()
    if len(tables) != count or not tables[0]:
        raise keyword.error(f"has {sum(map(bool, tables))} tables, and TABDIMS asks for {count}")
    oils: list[LiveOil] = []
    for table in tables:
        oils.append(_live_oil(table, units) if table else oils[-1])
    return oils


def _live_oil(records: list[Record], units: Units) -> LiveOil:
    """From the records of one table of PVTO."""
    ratios = np.array([record.number("RS", least=0) for record in records]) * units.ratio
    branches = [_pressure_table(record, units) for record in records]
    bubble_points = np.array([np.asarray(branch.pressures)[0] for branch in branches])
    if np.any(falling := (np.diff(ratios) <= 0) | (np.diff(bubble_points) <= 0)):
        row = int(np.argmax(falling))
        raise records[row + 1].error("Rs and the bubble point must both increase from one record to the next")
    if np.size(branches[-1].pressures) < 2:
        raise records[-1].error("the highest Rs needs a row for undersaturated oil")
    return LiveOil(ratios, branches)


def read_saturation_functions(script: Script, phases: set[str], units: Units) -> list[SaturationFunctions]:
    """Those of each SATNUM, from either family of keywords: SWOF and SGOF, or SWFN, SGFN and SOF3."""
    count = _region_count(script, "NTSFUN")
    water = script.need("SWOF", "SWFN") if "WATER" in phases else None
    gas = script.need("SGOF", "SLGOF", "SGFN") if "GAS" in phases else None
    keywords = [keyword for keyword in (water, gas) if keyword]
    if keywords[0].name.endswith("FN"):
        keywords.append(script.need("SOF3") if len(keywords) == 2 else script.need("SOF2", "SOF3"))
    for keyword in [*keywords, *script.named("SOF2", "SOF3")]:
        same_family = keyword.name.endswith("OF") == keywords[0].name.endswith("OF")
        if not same_family or keyword.name not in [needed.name for needed in keywords]:
            raise keyword.error(f"does not go with {keywords[0].name} and these phases")
    tables = [by_region(keyword, count, "TABDIMS") for keyword in keywords]
    return [_saturation_functions(records, phases, units) for records in zip(*tables, strict=True)]


def _saturation_functions(records: tuple[Record, ...], phases: set[str], units: Units) -> SaturationFunctions:
    """Those of one region, from its record of each keyword. That of water comes first."""

    def falling(saturations: FloatArray, values: FloatArray) -> Curve:
        return Curve(np.round(saturations[::-1], 14) + 0.0, values[::-1])

    curves: dict[str, Curve] = {}
    connate = 0.0
    for record in records:
        name = record.keyword
        table = columns(record, 4 if name.endswith("OF") else 2 if name == "SOF2" else 3)
        fractions = table if name.startswith("SOF") else table[:-1]
        if fractions.min() < 0 or fractions.max() > 1:
            raise record.error("saturations and relative permeabilities must lie between 0 and 1")
        if name == "SLGOF":
            table = np.vstack([np.round(1 - table[0], 14), table[1:]])[:, ::-1]
        if name.startswith("SOF"):
            curves |= {"oil_in_water": Curve(table[0], table[1])} if "WATER" in phases else {}
            curves |= {"oil_in_gas": Curve(table[0], table[-1])} if "GAS" in phases else {}
            continue
        phase = "water" if name.startswith("SW") else "gas"
        curves |= {phase: Curve(table[0], table[1]), f"{phase}_capillary": Curve(table[0], table[-1] * units.pressure)}
        if name.endswith("OF"):
            curves[f"oil_in_{phase}"] = falling(1 - connate - table[0], table[2])
        connate = table[0, 0]
    return SaturationFunctions(**curves)
