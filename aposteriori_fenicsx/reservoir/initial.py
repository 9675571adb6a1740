"""The fluid of a model, and its initial state: given by cell, or at rest under gravity and capillarity."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays.types import FloatArray, IntArray
from ..errors import InputError
from .cells import Cells, regions_of
from .checks import by_cell, indices, numbers, refuse_cells
from .fluids import saturation
from .fluids.black_oil import GAS, OIL, WATER, BlackOilFluid
from .fluids.description import BlackOil, Compositional
from .fluids.fluid import Fluid
from .fluids.k_values import CompositionalFluid
from .fluids.tables import columns
from .model import Equilibrium, Explicit, Model

_DEPTHS = 2000
_MOST_SLICES = 200
_FLUIDS: dict[type, Callable[..., Fluid]] = {BlackOil: BlackOilFluid, Compositional: CompositionalFluid}


def fluid_of(model: Model) -> Fluid:
    """Check the model's tables, and pack them."""
    kinds = {type(one) for one in model.fluids}
    if len(kinds) != 1 or not kinds <= set(_FLUIDS):
        raise InputError("the model's fluids must be all BlackOil or all Compositional")
    return _FLUIDS[kinds.pop()](model.fluids, model.saturation_functions)


def initial_states(model: Model, fluid: Fluid, cells: Cells) -> FloatArray:
    """Of the local cells. Collective, also in failure."""
    count = cells.mesh.cell_count
    fluids = regions_of(model, "fluid", len(model.fluids))
    if isinstance(model.initial, Explicit):
        return _explicit(model.initial, fluid, fluids)[cells.ids]
    if not isinstance(fluid, BlackOilFluid):
        raise InputError("a compositional fluid needs an explicit initial state")
    regions, curves = (
        regions_of(model, "equilibrium", len(model.initial)),
        regions_of(model, "saturation", len(model.saturation_functions)),
    )
    depths, found = cells.mesh.gather(cells.network.depths), np.empty((4, count))
    heights = by_cell(model.grid.heights, count, "the height")
    for region, tables in np.unique(np.column_stack([regions, fluids]), axis=0):
        inside = np.flatnonzero((regions == region) & (fluids == tables))
        column = _Column(fluid, model.initial[region], int(tables), model.gravity, f"equilibrium region {region}")
        slices = int(indices(column.given.slices, _MOST_SLICES + 1, f"the slices of {column.name}")) or 1
        levels = depths[inside, None] + heights[inside, None] * ((np.arange(slices) + 0.5) / slices - 0.5)
        found[:, inside] = (
            column.at_rest(levels.ravel(), curves[inside].repeat(slices)).reshape(4, -1, slices).mean(axis=2)
        )
    refuse_cells(~(found[0] > 0), "the pressure of the equilibrium is not positive")
    return fluid.states(found[0], found[1], found[2], found[3], fluids)[cells.ids]


def _explicit(given: Explicit, fluid: Fluid, regions: IntArray) -> FloatArray:
    count, phases = len(regions), fluid.mixture.phases
    pressure = by_cell(given.pressure, count, "the initial pressure")
    water, gas = (by_cell(getattr(given, name), count, f"the initial {name} saturation") for name in ("water", "gas"))
    refuse_cells(pressure <= 0, "the initial pressure is not positive")
    refuse_cells((water < 0) | (gas < 0) | (water + gas > 1 + 1e-6), "the initial saturations are not shares of one")
    for name, values in (("water", water), ("gas", gas)):
        refuse_cells((values > 0) & (name not in phases), f"the fluid has no {name}, but the initial state has")
    if isinstance(fluid, CompositionalFluid):
        if given.composition is None or gas.any():
            raise InputError("the initial state of a compositional fluid needs a composition, and no gas saturation")
        size = len(fluid.mixture.components) - fluid.has_water
        shares = by_cell(given.composition, count, "the initial composition", size)
        wrong = (shares < 0).any(axis=1) | (np.abs(shares.sum(axis=1) - 1) > 1e-6)
        refuse_cells(wrong, "the initial mole fractions are not shares of one")
        return fluid.states(pressure, water, shares)
    assert isinstance(fluid, BlackOilFluid)
    ratio = by_cell(given.ratio, count, "the initial Rs")
    if given.bubble_point is not None:
        ratio = fluid.saturated_ratios(by_cell(given.bubble_point, count, "the initial bubble point"), regions)
    refuse_cells(ratio < 0, "the initial Rs is negative")
    return fluid.states(pressure, water, gas, ratio, regions)


@dataclass(frozen=True)
class _Column:
    """Each phase's pressure grows with depth by its own weight. Their differences give the saturations."""

    fluid: BlackOilFluid
    given: Equilibrium
    region: int
    gravity: float
    name: str

    def at_rest(self, depths: FloatArray, curves: IntArray) -> FloatArray:
        """Shape (4, cells): the pressure, Sw, Sg and the most Rs."""
        fluid, given = self.fluid, self.given
        numbers([given.depth, given.pressure, given.water_capillary, given.gas_capillary], self.name)
        contacts = (
            given.water_contact if fluid.has_water else math.inf,
            given.gas_contact if fluid.has_gas else -math.inf,
        )
        if not (contacts[1] <= contacts[0] and contacts[0] > -math.inf and contacts[1] < math.inf):
            raise InputError(f"in {self.name}, the gas contact must not lie below the water contact")
        marks = np.concatenate([depths, [given.depth], [depth for depth in contacts if math.isfinite(depth)]])
        z = np.unique(
            np.concatenate(
                [
                    marks,
                    np.linspace(depths.min(), depths.max(), _DEPTHS),
                    np.linspace(marks.min(), marks.max(), _DEPTHS),
                ]
            )
        )
        water, oil, gas, ratio = (values[np.searchsorted(z, depths)] for values in self._pressures(z, *contacts))

        sw, sg = np.zeros(len(depths)), np.zeros(len(depths))
        for curve in np.unique(curves):
            at = curves == curve
            wet, light = (saturation.points(fluid.curves, curve, table) for table in (saturation.WATER, saturation.GAS))
            sw[at], sg[at], oil[at] = self._saturations(wet, light, water[at], oil[at], gas[at], depths[at])
        return np.stack([oil, sw, sg, ratio])

    def _pressures(self, z: FloatArray, water_contact: float, gas_contact: float) -> list[FloatArray]:
        """Those of the three phases, and Rs. A phase whose contact is infinitely far has no pressure to speak of."""
        given, regions = self.given, np.full(len(z), self.region)
        ratio = np.full(len(z), np.inf)
        for name, curve in (("Rs", given.ratios), ("bubble point", given.bubble_points)):
            if curve is not None:
                x, y = columns(f"the {name} by depth of {self.name}", curve.x, curve.y, least=1)
                ratio = np.interp(z, x, y)
                if ratio.min() < 0:
                    raise InputError(f"the {name} by depth of {self.name} is negative")
                ratio = ratio if name == "Rs" else self.fluid.saturated_ratios(ratio, regions)
        from_contact = given.ratios is None and given.bubble_points is None
        contact = np.searchsorted(z, gas_contact if math.isfinite(gas_contact) else given.depth)

        def most(oil: FloatArray) -> FloatArray:
            held = self.fluid.saturated_ratios(oil[[contact]], regions[:1]) if from_contact else ratio
            return np.where(z < gas_contact, np.inf, held)

        def profile(phase: int, depth: float, pressure: float) -> FloatArray:
            """By fixed-point iteration on the trapezoidal rule."""
            if not math.isfinite(depth):
                return np.full(len(z), -np.inf)
            found, start = np.full(len(z), pressure), np.searchsorted(z, depth)
            for _ in range(100):
                safe = np.clip(found, 1e3, 1e10)
                weight = self.gravity * self.fluid.densities(phase, safe, most(safe), regions)
                integral = np.concatenate([[0.0], np.cumsum(np.diff(z) * (weight[1:] + weight[:-1]) / 2)])
                found, before = pressure + integral - integral[start], found
                if np.abs(found - before).max() < 1e-7:
                    break
            return found

        def at(values: FloatArray, depth: float) -> float:
            return float(np.interp(depth, z, values))

        anchor = (given.depth, given.pressure)
        water = profile(WATER, *anchor) if given.depth > water_contact else None
        gas = profile(GAS, *anchor) if given.depth < gas_contact else None
        if water is not None:
            anchor = (water_contact, at(water, water_contact) + given.water_capillary)
        if gas is not None:
            anchor = (gas_contact, at(gas, gas_contact) - given.gas_capillary)
        oil = profile(OIL, *anchor)
        if water is None:
            water = profile(WATER, water_contact, at(oil, water_contact) - given.water_capillary)
        if gas is None:
            gas = profile(GAS, gas_contact, at(oil, gas_contact) + given.gas_capillary)
        return [water, oil, gas, most(oil)]

    def _saturations(
        self,
        wet: tuple[FloatArray, FloatArray],
        light: tuple[FloatArray, FloatArray],
        water: FloatArray,
        oil: FloatArray,
        gas: FloatArray,
        depths: FloatArray,
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Sw, Sg and the oil's pressure, which follows that of a phase at its highest saturation."""
        sw = _inverse(wet[0], -wet[1], water - oil, depths > self.given.water_contact) * self.fluid.has_water
        sg = _inverse(*light, gas - oil, depths < self.given.gas_contact) * self.fluid.has_gas
        wet_zone, gas_zone = (sw >= wet[0][-1]) & (sw > 0), (sg >= min(light[0][-1], 1 - wet[0][0]) - 1e-12) & (sg > 0)
        # Where the two transition zones overlap there is no oil, and gas meets water.
        overlap = sw + sg > 1 + 1e-12
        points = np.unique(np.clip(np.concatenate([wet[0], 1 - light[0]]), wet[0][0], wet[0][-1]))
        between = np.interp(points, *wet) + np.interp(1 - points, *light)
        sw[overlap] = _inverse(
            points, -between, water[overlap] - gas[overlap], (depths > self.given.water_contact)[overlap]
        )
        sg[overlap] = 1 - sw[overlap]
        oil = np.where(wet_zone, water + np.interp(sw, *wet), oil)
        return sw, sg, np.where((gas_zone | overlap) & (sg > 0), gas - np.interp(sg, *light), oil)


def _inverse(x: FloatArray, y: FloatArray, values: FloatArray, inside: np.ndarray) -> FloatArray:
    """Where a curve that does not fall takes these values. A flat one goes by which cells are `inside` the zone."""
    return np.where(inside, x[-1], x[0]) if y[0] == y[-1] else np.interp(values, y, x)
