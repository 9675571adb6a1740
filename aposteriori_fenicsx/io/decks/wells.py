"""The keywords that make, connect and control wells."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...kernels.types import FloatArray, IntArray
from ...reservoir.model import DAY, Injector, Producer, Well
from .geometry import Geometry
from .patterns import matching
from .records import Record
from .units import FOOT, MILLIDARCY

_RATES = {"ORAT": "oil", "WRAT": "water", "GRAT": "gas", "LRAT": "liquid", "RESV": "reservoir"}
_STREAMS = {"WATER": "water", "WAT": "water", "GAS": "gas", "OIL": "oil"}
_STATUSES = ("OPEN", "SHUT", "STOP")


@dataclass
class _Connection:
    """A well's connection to a cell. They are numbered from 1 in the order of their first COMPDAT."""

    number: int
    factor: float
    is_open: bool


@dataclass
class _WellPlan:
    """A well as the keywords so far have left it. Connections are by the natural index of their cell."""

    # Where the track of its connections starts: the head that the first WELSPECS gave.
    first_head: tuple[int, int]
    head: tuple[int, int]
    depth: float | None = None
    depth_is_given: bool = False
    crossflow: bool = True
    connections: dict[int, _Connection] = field(default_factory=dict)
    control: Producer | Injector | None = None
    status: str = "SHUT"
    efficiency: float = 1.0
    # Of several WPIMULT for a whole well at one time, only the last counts.
    pending_factor: float = 1.0


@dataclass(frozen=True, eq=False)
class WellPlans:
    """All wells so far. `WELL_KEYWORDS` change them, and `now` describes them."""

    geometry: Geometry
    phases: set[str]
    warnings: list[str]
    plans: dict[str, _WellPlan] = field(default_factory=dict)

    @cached_property
    def _numbers(self) -> IntArray:
        """The mesh's cell for each active cell of the grid."""
        return np.cumsum(self.geometry.active) - 1

    def settle_depths(self) -> None:
        """After each keyword: fix the defaulted reference depth of every well that has connections.

        As in OPM Flow it is the depth of the first connection along the track, which is the highest of those nearest
        to the well's head in i and j. Connections that later keywords add do not move it.
        """
        depths = self.geometry.arrays["DEPTH"]
        for plan in self.plans.values():
            if plan.depth is None and plan.connections:
                cells = np.array(list(plan.connections))
                _, j, i = np.unravel_index(cells, self.geometry.arrays.shape)
                distances = (i - plan.first_head[0]) ** 2 + (j - plan.first_head[1]) ** 2
                first = cells[np.lexsort((np.abs(depths[cells]), distances))[0]]
                plan.depth = float(depths[first]) * self.geometry.units.length

    def before_time_moves(self) -> None:
        """Apply WPIMULT, and shut each well with no open connection. Opening a connection will not reopen it."""
        for plan in self.plans.values():
            for connection in plan.connections.values():
                connection.factor *= plan.pending_factor
            plan.pending_factor = 1.0
            if not any(connection.is_open for connection in plan.connections.values()):
                plan.status = "SHUT"

    def now(self) -> tuple[Well, ...]:
        """The wells from this time on."""
        return tuple(self._well(name, plan) for name, plan in self.plans.items())

    def efficiencies(self) -> dict[str, float]:
        """The share of the time that each well is on, where it is not 1."""
        return {name: plan.efficiency for name, plan in self.plans.items() if plan.efficiency != 1}

    def _well(self, name: str, plan: _WellPlan) -> Well:
        """One well as the simulator takes it."""
        flowing = {cell: c.factor for cell, c in plan.connections.items() if c.is_open and c.factor > 0}
        control = plan.control if flowing and plan.status != "SHUT" else None
        depth = plan.depth
        if control and plan.status == "STOP":
            control = replace(control, rate=0.0) if isinstance(control, Injector) else Producer(rates={"oil": 0.0})
        # To the reservoir, a well that is on for a share of the time has that share of its factors and its rates.
        share = plan.efficiency
        if isinstance(control, Injector):
            control = replace(control, rate=share * control.rate, reservoir_rate=share * control.reservoir_rate)
        elif control:
            control = replace(control, rates={name: share * rate for name, rate in control.rates.items()})
        cells = self._numbers[list(flowing)]
        factors = share * np.array(list(flowing.values()))
        return Well(name=name, cells=cells, factors=factors, control=control, depth=depth, crossflow=plan.crossflow)

    def chosen(self, record: Record, item: str = "WELL") -> dict[str, _WellPlan]:
        """The wells that a record names."""
        return {name: self.plans[name] for name in matching(record, item, self.plans, "well")}


def _specify(wells: WellPlans, record: Record) -> None:
    """WELSPECS: make a well, or give it a new head and reference depth."""
    name = str(record.need("WELL")).strip()
    _, ny, nx = wells.geometry.arrays.shape
    if not name or "*" in name or "?" in name:
        raise record.error("a new well needs a name without wildcards")
    head = record.index("HEAD_I", nx), record.index("HEAD_J", ny)
    plan = wells.plans.setdefault(name, _WellPlan(first_head=head, head=head))
    plan.head = head
    # A depth that was given before outlasts a default, but not a negative number.
    if "REF_DEPTH" in record.items or not plan.depth_is_given:
        depth = record.number("REF_DEPTH", -1.0)
        plan.depth_is_given = depth >= 0
        plan.depth = depth * wells.geometry.units.length if plan.depth_is_given else None
    plan.crossflow = record.choice("CROSSFLOW", ("YES", "NO"), "YES") == "YES"
    record.choice("INFLOW_EQ", ("STD", "NO"), "STD")
    record.choice("DENSITY_CALC", ("SEG",), "SEG")
    table = record.get("P_TABLE", 0)
    if table and np.any(wells.geometry.arrays["PVTNUM"][wells.geometry.active] != table):
        raise record.error("item 11 (P_TABLE) is only supported where it is the PVTNUM of all cells")
    # These serve group controls, economic limits and the printed productivity index, of which there are none.
    record.pass_over("GROUP", "PHASE", "D_RADIUS", "AUTO_SHUTIN")


def _complete(wells: WellPlans, record: Record) -> None:
    """COMPDAT: connect wells to the cells of a column. Inactive cells are left out."""
    geometry = wells.geometry
    nz, ny, nx = wells.geometry.arrays.shape
    first = record.index("K1", nz)
    last = record.index("K2", nz)
    if last < first:
        raise record.error("K2 is less than K1")
    is_open = record.choice("STATE", ("OPEN", "SHUT"), "OPEN") == "OPEN"
    for name, plan in wells.chosen(record).items():
        column = record.index("J", ny, plan.head[1]) * nx + record.index("I", nx, plan.head[0])
        cells = column + nx * ny * np.arange(first, last + 1)
        if not geometry.active[cells].all():
            at = geometry.arrays.cell_name(cells[np.argmin(geometry.active[cells])])
            wells.warnings.append(f"{record.error(f'the well {name} is not connected in the inactive cell {at}')}.")
        cells = cells[geometry.active[cells]]
        table = record.get("SAT_TABLE", 0)
        if table > 0 and np.any(geometry.arrays["SATNUM"][cells] != table):
            raise record.error("item 7 (SAT_TABLE) is only supported where it is the cell's own SATNUM")
        for cell, factor in zip(cells.tolist(), _factors(geometry, record, cells).tolist(), strict=True):
            number = plan.connections[cell].number if cell in plan.connections else len(plan.connections) + 1
            plan.connections[cell] = _Connection(number, factor, is_open)


def _factors(geometry: Geometry, record: Record, cells: IntArray) -> FloatArray:
    """The connection factors of a record of COMPDAT: as given, or Peaceman's 2π k h / (ln(r₀/r) + skin)."""
    units = geometry.units
    arrays = geometry.arrays
    given = record.number("CONNECTION_TRANSMISSIBILITY_FACTOR", 0.0)
    product = record.number("Kh", 0.0)
    radius = record.number("DIAMETER", FOOT / units.length, 0) / 2
    skin = record.number("SKIN", 0.0)
    along = "XYZ".index(record.choice("DIR", ("X", "Y", "Z"), "Z"))
    equivalent = record.number("PR", 0.0)
    if given > 0:
        return np.full(len(cells), given * units.transmissibility)
    if radius == 0:
        raise record.error("the diameter must be positive")
    sizes = geometry.sizes[:, cells]
    sizes[2] *= arrays["NTG"][cells]
    across = [axis for axis in range(3) if axis != along]
    k0, k1 = (arrays["PERM" + "XYZ"[axis]][cells] for axis in across)
    d0, d1 = sizes[across]
    products = np.full(len(cells), product) if product > 0 else np.sqrt(k0 * k1) * sizes[along]
    with np.errstate(invalid="ignore", divide="ignore"):
        radii = equivalent if equivalent > 0 else 0.28 * np.sqrt(k1 * d0**2 + k0 * d1**2) / (np.sqrt(k0) + np.sqrt(k1))
        resistances = np.log(radii / radius) + skin
        factors = np.where(products > 0, 2 * math.pi * products / resistances, 0.0)
    if np.any(wrong := (products > 0) & ~(resistances > 0)):
        cell = cells[np.argmax(wrong)]
        raise record.error(f"the well is too wide, or its skin too negative, for the cell {arrays.cell_name(cell)}")
    return factors * MILLIDARCY * units.length


def _rate(wells: WellPlans, record: Record, item: str, component: str) -> float:
    """A limit of a rate in SI units; infinite if it is defaulted."""
    return record.number(item, math.inf, 0) * wells.geometry.units.surface(component) / DAY


def _limited(wells: WellPlans, rates: dict[str, float]) -> dict[str, float]:
    """The limits that can ever be met."""
    present = {"liquid", "reservoir", *map(str.lower, wells.phases)}
    return {name: rate for name, rate in rates.items() if rate < math.inf and name in present}


def _control(wells: WellPlans, record: Record, control: Producer | Injector, modes: tuple[str, ...]) -> None:
    """Give wells a control, with the record's status and pressure limit. The item of its mode must be given."""
    status = record.choice("STATUS", _STATUSES, "OPEN")
    if status == "OPEN" or str(record.get("CMODE", "")).strip():
        mode = record.choice("CMODE", (*modes, "BHP"))
        if mode != "BHP":
            record.need(mode)
    if record.number("BHP", 0.0, 0) > 0:
        control = replace(control, pressure=record.number("BHP") * wells.geometry.units.pressure)
    for name, plan in wells.chosen(record).items():
        plan.control = control
        _set_status(wells, record, name, status)


def _set_status(wells: WellPlans, record: Record, name: str, status: str) -> None:
    """As in OPM Flow, a well cannot be opened before it has a connection."""
    plan = wells.plans[name]
    if status == "OPEN" and not plan.connections:
        wells.warnings.append(f"{record.error(f'the well {name} has no connections yet, and stays shut')}.")
    else:
        plan.status = status


def _produce(wells: WellPlans, record: Record) -> None:
    """WCONPROD: make wells producers."""
    rates = {component: _rate(wells, record, item, component) for item, component in _RATES.items()}
    _control(wells, record, Producer(rates=_limited(wells, rates)), tuple(_RATES))


def _inject(wells: WellPlans, record: Record) -> None:
    """WCONINJE: make wells injectors."""
    stream = _STREAMS[record.choice("TYPE", _STREAMS)]
    if stream.upper() not in wells.phases:
        raise record.error(f"injects {stream}, which RUNSPEC does not have")
    rate = _rate(wells, record, "RATE", stream)
    reservoir_rate = _rate(wells, record, "RESV", "reservoir")
    _control(wells, record, Injector(stream=stream, rate=rate, reservoir_rate=reservoir_rate), ("RATE", "RESV"))


def _retarget(wells: WellPlans, record: Record) -> None:
    """WELTARG: change one limit of wells."""
    mode = record.choice("CMODE", (*_RATES, "BHP"))
    value = record.number("NEW_VALUE", least=0)
    for name, plan in wells.chosen(record).items():
        if plan.control is None:
            raise record.error(f"the well {name} has no WCONPROD or WCONINJE yet")
        if mode == "BHP":
            plan.control = replace(plan.control, pressure=value * wells.geometry.units.pressure)
            continue
        component = _RATES[mode]
        rate = _rate(wells, record, "NEW_VALUE", component)
        if isinstance(plan.control, Producer):
            plan.control = replace(plan.control, rates=_limited(wells, {**plan.control.rates, component: rate}))
        elif component == "reservoir":
            plan.control = replace(plan.control, reservoir_rate=rate)
        elif component == plan.control.stream:
            plan.control = replace(plan.control, rate=rate)
        else:
            raise record.error(f"the well {name} injects {plan.control.stream}, so {mode} does not apply")


def _picked(wells: WellPlans, record: Record, plan: _WellPlan, *, first: str, last: str) -> list[_Connection] | None:
    """The connections at the record's place and within its numbers, or None if it is about the whole well."""
    k, j, i, lowest, highest = given = [record.get(item, -1) for item in ("K", "J", "I", first, last)]
    if max(given) < 0:
        return None
    return [
        connection
        for cell, connection in plan.connections.items()
        if all(
            want <= 0 or want == at + 1
            for want, at in zip((k, j, i), np.unravel_index(cell, wells.geometry.arrays.shape), strict=True)
        )
        and lowest <= connection.number <= (highest if highest > 0 else math.inf)
    ]


def _open(wells: WellPlans, record: Record) -> None:
    """WELOPEN: open, shut or stop whole wells, or open or shut some of their connections."""
    status = record.choice("STATUS", _STATUSES, "OPEN")
    for name, plan in wells.chosen(record).items():
        connections = _picked(wells, record, plan, first="C1", last="C2")
        if connections is None and status == "OPEN" and plan.control is None:
            wells.warnings.append(f"{record.error(f'the well {name} stays shut until it has a control')}.")
        if connections is None:
            _set_status(wells, record, name, status)
        for connection in connections or ():
            connection.is_open = status == "OPEN"


def _scale(wells: WellPlans, record: Record) -> None:
    """WPIMULT: multiply connection factors."""
    factor = record.number("WELLPI", 1.0, 0)
    for plan in wells.chosen(record).values():
        connections = _picked(wells, record, plan, first="FIRST", last="LAST")
        plan.pending_factor = factor if connections is None else plan.pending_factor
        for connection in connections or ():
            connection.factor *= factor


def _set_efficiency(wells: WellPlans, record: Record) -> None:
    """WEFAC: set the share of the time that wells are on."""
    efficiency = record.number("EFFICIENCY_FACTOR", 1.0)
    if not 0 < efficiency <= 1:
        raise record.error(f"the efficiency is {efficiency:g}, and must be above 0 and at most 1")
    for plan in wells.chosen(record, "WELLNAME").values():
        plan.efficiency = efficiency


WELL_KEYWORDS: dict[str, Callable[[WellPlans, Record], None]] = {
    "WELSPECS": _specify,
    "COMPDAT": _complete,
    "WCONPROD": _produce,
    "WCONINJE": _inject,
    "WELTARG": _retarget,
    "WELOPEN": _open,
    "WPIMULT": _scale,
    "WEFAC": _set_efficiency,
}
