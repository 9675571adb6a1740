"""The wells of a period, and their flows at a given state of the reservoir.

A well's unknowns are its bottom-hole pressure and the mixture in its bore. They are solved for anew at every Newton
iterate, so a well always keeps its tightest limit exactly. Every rank does so for all wells, and nothing is collective.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays.ragged import Ragged, offsets_of, sum_by
from ..arrays.types import FloatArray, IntArray
from ..errors import InputError, one_of
from .cells import Cells
from .checks import by_cell, indices
from .fluids.fluid import Fluid, Medium, Properties, partial_volumes
from .model import Injector, Period, Producer, Well
from .well_equations import condensed_change, solve_wells

# A well's mixture is solved to 1e-9, so a net rate below this share of all that passes its connections is noise.
_NOISE_OF_FLOWS = 1e-8
# So is the rate that a drawdown of this share of the well's pressure would give.
_NOISE_OF_PRESSURE = 1e-13


@dataclass(frozen=True, eq=False)
class Wells:
    """The open wells. A *perforation* is one connection of a well to a cell; those of a well are sorted by depth.

    Attributes:
        rows: Each well's place among all of the schedule.
        cells: Those of each well's perforations.
        factors: By perforation.
        drops: How much deeper each lies than the one before, or than the well's reference depth.
        heads: The weight of the bore's fluid from that depth down to each.
        directions: 1 for a producer, -1 for an injector.
        crossflow: 1 where it is allowed.
        pressures: The limit of each well's pressure.
        measures: Shape (wells, limits, components): what each limit of a rate counts. The last is reservoir volume.
        rates: Shape (wells, limits); infinite where there is none.
        streams: Shape (wells, components): what is injected, as shares of volume in the components' scales.
    """

    rows: IntArray
    cells: Ragged
    factors: FloatArray
    drops: FloatArray
    heads: FloatArray
    directions: FloatArray
    crossflow: FloatArray
    pressures: FloatArray
    measures: FloatArray
    rates: FloatArray
    streams: FloatArray

    def same_as(self, other: "Wells") -> bool:
        """Whether nothing has changed from one period to the next."""
        names = ("rows", "factors", "drops", "directions", "crossflow", "pressures", "rates", "streams")
        same = all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)
        return same and np.array_equal(self.cells.values, other.cells.values)


@dataclass(frozen=True, eq=False)
class WellFlows:
    """With m components. A well's unknowns are its pressure and all shares of its mixture but the first.

    Attributes:
        wells: Whose flows they are.
        pressures: At the bottom hole.
        mixtures: Shape (wells, m), like `Wells.streams`.
        outflows: Shape (perforations, m): from the cell into the well.
        slopes: Shape (perforations, 2, m, m): their derivatives by the cell's unknowns, and by the well's.
        equations: Shape (wells, 2, m, m): the derivatives of a well's equations by its net outflows and its unknowns.
    """

    wells: Wells
    pressures: FloatArray
    mixtures: FloatArray
    outflows: FloatArray
    slopes: FloatArray
    equations: FloatArray

    @cached_property
    def net(self) -> FloatArray:
        """Shape (wells, m): what leaves the reservoir."""
        return sum_by(self.wells.cells.rows, self.outflows, len(self.pressures))

    def resolved_net(self, scales: FloatArray) -> FloatArray:
        """`net`, with zeros in place of rounding noise, so that ratios of rates mean something.

        The net flow of a stopped well with crossflow, for one, is a difference of equal numbers.
        """
        wells, count = self.wells.cells.rows, len(self.pressures)
        passing = sum_by(wells, np.abs(self.outflows) @ scales, count)
        conductance = sum_by(wells, np.abs(self.slopes[:, 1, :, 0]) @ scales, count)
        noise = _NOISE_OF_FLOWS * passing + _NOISE_OF_PRESSURE * np.abs(self.pressures) * conductance
        return np.where(np.abs(self.net) * scales > noise[:, None], self.net, 0.0)

    @cached_property
    def diagonal(self) -> FloatArray:
        """Shape (wells, m, m): the whole derivative of a well's equations by its unknowns."""
        if not len(self.pressures):
            return self.equations[:, 1]
        return (
            self.equations[:, 0] @ np.add.reduceat(self.slopes[:, 1], self.wells.cells.offsets[:-1])
            + self.equations[:, 1]
        )

    @cached_property
    def _response(self) -> FloatArray:
        return -np.linalg.solve(self.diagonal, self.equations[:, 0])

    def change(self, cell_change: FloatArray) -> FloatArray:
        """How `outflows` change, to first order, with the unknowns of the cells, while the wells keep their limits."""
        cells = self.wells.cells
        return condensed_change(cells.offsets, cells.values, self.slopes, self._response, cell_change)


def survey(schedule: Sequence[Period], cell_count: int) -> tuple[tuple[str, ...], IntArray]:
    """The names of all wells, and the ids of all cells that an open one ever reaches."""
    distinct = {id(well): well for period in schedule for well in period.wells}.values()
    reached = [_cells(well, cell_count) for well in distinct if well.control is not None]
    return tuple(dict.fromkeys(well.name for well in distinct)), np.unique(
        np.concatenate([np.empty(0, np.int64), *reached])
    )


def _cells(well: Well, cell_count: int) -> IntArray:
    return indices(well.cells, cell_count, f"the cells of well {well.name!r}").ravel()


def open_wells(
    period: Period, names: Sequence[str], cells: Cells, components: Sequence[str], scales: FloatArray
) -> Wells:
    """Check the period's wells, and put the open ones in arrays."""
    if len({well.name for well in period.wells}) < len(period.wells):
        raise InputError("two wells of one period have the same name")
    m, depths = len(components), cells.network.depths
    opened, reached, factors, drops = [], [np.empty(0, np.int64)], [np.empty(0)], [np.empty(0)]
    for well in period.wells:
        if well.control is None:
            continue
        own = cells.places[_cells(well, len(cells.places))]
        values = by_cell(well.factors, len(own), f"the factor of the connections of well {well.name!r}")
        if (values < 0).any() or not math.isfinite(well.depth or 0.0):
            raise InputError(f"well {well.name!r} has a negative connection factor, or a depth that is not finite")
        order = np.flatnonzero(values)[np.argsort(depths[own[values > 0]], kind="stable")]
        if len(order):
            opened.append((well, well.control))
            reached.append(own[order])
            factors.append(values[order])
            drops.append(
                np.diff(depths[own[order]], prepend=depths[own[order[0]]] if well.depth is None else well.depth)
            )

    # The limits are those of each component, of liquid, of all in their scales, and of reservoir volume.
    liquid = [name in ("oil", "water") for name in components]
    measures = np.tile(np.vstack([np.eye(m), liquid, scales, scales]), (len(opened), 1, 1))
    rates, streams = np.full((len(opened), m + 3), np.inf), np.zeros((len(opened), m))
    for k, (well, control) in enumerate(opened):
        rates[k], streams[k] = _limits(well.name, control, components, scales)
    return Wells(
        rows=np.array([names.index(well.name) for well, _ in opened], np.int64),
        cells=Ragged(np.concatenate(reached), offsets_of([len(own) for own in reached[1:]]).astype(np.int64)),
        factors=np.concatenate(factors),
        drops=np.concatenate(drops),
        heads=np.zeros(sum(map(len, reached))),
        directions=np.array([1.0 if isinstance(control, Producer) else -1.0 for _, control in opened]),
        crossflow=np.array([float(well.crossflow) for well, _ in opened]),
        pressures=np.array([control.pressure for _, control in opened], np.float64),
        measures=measures,
        rates=rates,
        streams=streams,
    )


def _limits(
    name: str, control: Producer | Injector, components: Sequence[str], scales: FloatArray
) -> tuple[FloatArray, FloatArray]:
    m = len(components)
    rates, stream = np.full(m + 3, np.inf), np.zeros(m)
    if isinstance(control, Producer):
        places = {**{key: c for c, key in enumerate(components)}, "liquid": m, "reservoir": m + 2}
        for key, rate in control.rates.items():
            rates[places[one_of(key, places, f"rate of well {name!r},")]] = rate
    else:
        for key, share in ({control.stream: 1.0} if isinstance(control.stream, str) else control.stream).items():
            stream[list(components).index(one_of(key, components, f"component in the stream of well {name!r},"))] = (
                share
            )
        if not (stream.min() >= 0 and 0 < stream.sum() < np.inf):
            raise InputError(f"the stream of well {name!r} needs shares that are not negative, and not all zero")
        stream *= scales / stream.sum()
        rates[m + 1 :] = control.rate * stream.sum(), control.reservoir_rate
        stream /= stream.sum()
    if not ((rates >= 0).all() and 0 <= control.pressure < np.inf):
        raise InputError(f"the limits of well {name!r} must not be negative, and that of its pressure must be finite")
    if not rates.all():
        rates[:] = np.inf
        rates[m + 1] = 0.0
    return rates, stream


def _in_vessel(fluid: Fluid, amounts: FloatArray, pressures: FloatArray, regions: IntArray) -> Properties:
    vessel = Medium.vessel(regions)
    return fluid.properties(fluid.flash(amounts, pressures, vessel), vessel)


def component_scales(fluid: Fluid, pressure: float) -> FloatArray:
    """The volume of a unit of each component by itself at this pressure: the unit of residuals and estimators."""
    m = len(fluid.mixture.components)
    return 1 / np.diag(_in_vessel(fluid, np.eye(m), np.full(m, pressure), np.zeros((m, 2), np.int64)).values)


def well_flows(
    wells: Wells,
    fluid: Fluid,
    scales: FloatArray,
    medium: Medium,
    found: Properties,
    mixtures: FloatArray | None = None,
) -> WellFlows:
    """Solve each well's equations, from these mixtures if they are known."""
    cells, m = wells.cells, len(scales)
    count, perforations = len(cells), len(cells.values)
    mixtures = np.where(wells.directions[:, None] < 0, wells.streams, 1 / m) if mixtures is None else mixtures.copy()
    results = (
        np.empty(count),
        mixtures,
        np.empty((perforations, m)),
        np.empty((perforations, 2, m, m)),
        np.empty((count, 2, m, m)),
    )
    given = (wells.factors, wells.heads, wells.directions, wells.crossflow, wells.pressures)
    pressures = found.values[cells.values, m + fluid.mixture.phases.index("oil")]
    for _ in range(8):
        # The volume of the mixture at each cell's pressure is w·z, and w hardly depends on z.
        bore = _in_vessel(fluid, (mixtures / scales)[cells.rows], pressures, medium.regions[cells.values])
        volumes = partial_volumes(bore)
        swelling = -np.einsum("nc,nc->n", volumes, bore.slopes[:, :m, 0])
        reservoir = (found.values, found.slopes, pressures, volumes, swelling)
        limits = (wells.measures, wells.rates, wells.streams)
        moved = solve_wells(
            np.array(fluid.mixture.starts),
            np.array(fluid.mixture.members),
            scales,
            cells.offsets,
            cells.values,
            given,
            limits,
            reservoir,
            results,
        )
        if moved < 1e-9:
            break
    return WellFlows(wells, *results)


def for_step(
    wells: Wells,
    fluid: Fluid,
    scales: FloatArray,
    medium: Medium,
    found: Properties,
    gravity: float,
    mean_pressure: float,
) -> Wells:
    """The wells with what a time step takes from its start: their heads, and the measure of reservoir volume."""
    cells, m = wells.cells, len(scales)
    by_volume, deep = np.isfinite(wells.rates[:, -1]).any(), gravity != 0 and wells.drops.any()
    mixtures = None
    for _ in range(3 if by_volume or deep else 0):
        flows = well_flows(wells, fluid, scales, medium, found, mixtures)
        mixtures, regions = flows.mixtures, medium.regions[cells.values]
        if by_volume:
            measures, amounts = (
                wells.measures.copy(),
                np.where(wells.directions[:, None] < 0, wells.streams, mixtures) / scales,
            )
            measures[:, -1] = partial_volumes(
                _in_vessel(fluid, amounts, np.full(len(cells), mean_pressure), regions[cells.offsets[:-1]])
            )
            wells = replace(wells, measures=measures)
        # Above a perforation of a producer flows what it and the deeper ones give.
        entering = np.maximum(flows.outflows, 0) * (wells.directions > 0)[cells.rows, None]
        below = np.vstack([np.cumsum(entering[::-1], axis=0)[::-1], np.zeros((1, m))])
        passing = below[:-1] - below[cells.offsets[1:]][cells.rows]
        passing += (mixtures / scales)[cells.rows] * (1e-9 * below[0] @ scales + 1e-30)
        pressures = np.maximum(flows.pressures[cells.rows] + wells.heads, 1e4)
        bore = _in_vessel(fluid, passing, pressures, regions)
        weights = (
            gravity * wells.drops * np.einsum("np,np->n", bore.saturations, bore.values[:, fluid.mixture.densities])
        )
        heads = np.cumsum(weights)
        wells = replace(wells, heads=heads - (heads - weights)[cells.offsets[:-1]][cells.rows])
    return wells
