"""The open wells of a period, checked and put in arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import InputError, one_of
from ...kernels.ragged import Ragged, offsets_of
from ...kernels.types import FloatArray, IntArray
from ..checks import by_cell, checked_indices
from ..model import Injector, Period, Producer, Well

# A well may limit the rate of each component. After those come three more limits: of oil and water together, of all
# components in their scales, and of reservoir volume.
_LIQUID_LIMIT = -3
TOTAL_LIMIT = -2
RESERVOIR_LIMIT = -1


@dataclass(frozen=True, eq=False)
class OpenWells:
    """The wells that are open in one period. A well's perforations are sorted by depth.

    Attributes:
        rows: Each well's place among all wells of the schedule.
        cells: The local cell of each well's perforations.
        factors: The transmissibility factor of each perforation.
        drops: How much deeper each lies than the one before, or than the well's reference depth.
        heads: The pressure in the bore at each, less the bottom-hole pressure.
        directions: 1 for a producer, -1 for an injector.
        crossflow: 1 where a perforation may flow against that direction, else 0.
        pressure_limits: The limit of each well's bottom-hole pressure.
        measures: Shape (wells, limits, components): how much a unit of each component counts towards each limit.
        rate_limits: Shape (wells, limits); infinite where there is none.
        streams: Shape (wells, components): what is injected, as shares of volume in the components' scales.
    """

    rows: IntArray
    cells: Ragged
    factors: FloatArray
    drops: FloatArray
    heads: FloatArray
    directions: FloatArray
    crossflow: FloatArray
    pressure_limits: FloatArray
    measures: FloatArray
    rate_limits: FloatArray
    streams: FloatArray

    @property
    def limit_reservoir_volume(self) -> bool:
        """Whether any well has such a limit."""
        return bool(np.isfinite(self.rate_limits[:, RESERVOIR_LIMIT]).any())

    def same_as(self, other: "OpenWells") -> bool:
        """Whether nothing has changed from one period to the next."""
        names = ("rows", "factors", "drops", "directions", "crossflow", "pressure_limits", "rate_limits", "streams")
        same = all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)
        return same and np.array_equal(self.cells.values, other.cells.values)


class _Perforations(NamedTuple):
    """Those of one well, as in `OpenWells`."""

    cells: IntArray
    factors: FloatArray
    drops: FloatArray


def well_names(schedule: Sequence[Period]) -> tuple[str, ...]:
    """The names of all wells, in the order of their first appearance."""
    return tuple(dict.fromkeys(well.name for period in schedule for well in period.wells))


def perforated_cells(schedule: Sequence[Period], cell_count: int) -> IntArray:
    """The ids of all cells that an open well ever reaches."""
    distinct = {id(well): well for period in schedule for well in period.wells}.values()
    reached = [_cell_ids(well, cell_count) for well in distinct if well.control is not None]
    return np.unique(np.concatenate([np.empty(0, np.int64), *reached]))


def _cell_ids(well: Well, cell_count: int) -> IntArray:
    return checked_indices(well.cells, cell_count, f"the cells of well {well.name!r}").ravel()


def open_wells(
    period: Period,
    *,
    names: Sequence[str],
    places: IntArray,
    depths: FloatArray,
    components: Sequence[str],
    scales: FloatArray,
) -> OpenWells:
    """Check the period's wells, and put the open ones in arrays. Their heads are still zero.

    Args:
        period: Whose wells they are.
        names: Of all wells of the schedule.
        places: The local index of each cell of the whole mesh.
        depths: Of the local cells.
        components: The fluid's.
        scales: See `component_scales`.
    """
    if len({well.name for well in period.wells}) < len(period.wells):
        raise InputError("two wells of one period have the same name")
    wells: list[Well] = []
    controls: list[Producer | Injector] = []
    perforations: list[_Perforations] = []
    for well in period.wells:
        if well.control is not None and (flowing := _perforations(well, places, depths)):
            wells.append(well)
            controls.append(well.control)
            perforations.append(flowing)

    m = len(components)
    rate_limits = np.full((len(wells), m + 3), np.inf)
    streams = np.zeros((len(wells), m))
    for k, (well, control) in enumerate(zip(wells, controls, strict=True)):
        rate_limits[k], streams[k] = _limits(well.name, control, components, scales)
    liquid = [name in ("oil", "water") for name in components]
    offsets = offsets_of([len(of_well.cells) for of_well in perforations]).astype(np.int64)
    return OpenWells(
        rows=np.array([names.index(well.name) for well in wells], np.int64),
        cells=Ragged(np.concatenate([np.empty(0, np.int64), *(of_well.cells for of_well in perforations)]), offsets),
        factors=np.concatenate([np.empty(0), *(of_well.factors for of_well in perforations)]),
        drops=np.concatenate([np.empty(0), *(of_well.drops for of_well in perforations)]),
        heads=np.zeros(offsets[-1]),
        directions=np.array([1.0 if isinstance(control, Producer) else -1.0 for control in controls]),
        crossflow=np.array([float(well.crossflow) for well in wells]),
        pressure_limits=np.array([control.pressure for control in controls], np.float64),
        measures=np.tile(np.vstack([np.eye(m), liquid, scales, scales]), (len(wells), 1, 1)),
        rate_limits=rate_limits,
        streams=streams,
    )


def _perforations(well: Well, places: IntArray, depths: FloatArray) -> _Perforations | None:
    """Those with a positive factor, if there are any."""
    cells = places[_cell_ids(well, len(places))]
    factors = by_cell(well.factors, len(cells), f"the factor of the connections of well {well.name!r}")
    if (factors < 0).any() or not math.isfinite(well.depth or 0.0):
        raise InputError(f"well {well.name!r} has a negative connection factor, or a depth that is not finite")
    order = np.flatnonzero(factors)[np.argsort(depths[cells[factors > 0]], kind="stable")]
    if not len(order):
        return None
    cells = cells[order]
    reference_depth = depths[cells[0]] if well.depth is None else well.depth
    return _Perforations(cells, factors[order], np.diff(depths[cells], prepend=reference_depth))


def _limits(
    name: str, control: Producer | Injector, components: Sequence[str], scales: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """One well's rows of `OpenWells.rate_limits` and of `OpenWells.streams`."""
    rates = np.full(len(components) + 3, np.inf)
    stream = np.zeros(len(components))
    places = {component: c for c, component in enumerate(components)}
    if isinstance(control, Producer):
        places |= {"liquid": _LIQUID_LIMIT, "reservoir": RESERVOIR_LIMIT}
        for key, rate in control.rates.items():
            rates[places[one_of(key, places, f"rate of well {name!r},")]] = rate
    else:
        shares = {control.stream: 1.0} if isinstance(control.stream, str) else control.stream
        for key, share in shares.items():
            stream[places[one_of(key, components, f"component in the stream of well {name!r},")]] = share
        if not (stream.min() >= 0 and 0 < stream.sum() < np.inf):
            raise InputError(f"the stream of well {name!r} needs shares that are not negative, and not all zero")
        stream *= scales / stream.sum()
        rates[TOTAL_LIMIT] = control.rate * stream.sum()
        rates[RESERVOIR_LIMIT] = control.reservoir_rate
        stream /= stream.sum()
    if not ((rates >= 0).all() and 0 <= control.pressure < np.inf):
        raise InputError(f"the limits of well {name!r} must not be negative, and that of its pressure must be finite")
    # Any limit of zero stops the whole well at the surface.
    if not rates.all():
        rates[:] = np.inf
        rates[TOTAL_LIMIT] = 0.0
    return rates, stream
