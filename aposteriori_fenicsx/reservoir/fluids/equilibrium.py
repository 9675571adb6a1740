"""Water, oil and gas at rest under gravity and capillarity (EQUIL).

Each phase's pressure grows with depth by its own weight. The differences of those pressures are the capillary
pressures, which give the saturations.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ...errors import InputError
from ...kernels.types import BoolArray, FloatArray, IntArray
from ..checks import checked_numbers
from ..model import Equilibrium
from ..rock.saturation_functions import GAS_CURVES, WATER_CURVES, capillary_curve
from ..tables import PackedTables, checked_columns

WATER, OIL, GAS = range(3)

# The pressures are integrated over so many depths among the cells, and as many that reach the datum and the contacts.
_DEPTHS = 2000
# The iteration for a phase's pressure ends after so many turns, or at this change in pascals.
_MOST_TURNS = 100
_SETTLED = 1e-7


class Column(NamedTuple):
    """The cells that have one equilibrium region and one fluid region.

    Attributes:
        equilibrium: As the model gives it.
        name: Of the region, for messages.
        fluid_region: That of all the cells.
        saturation_regions: That of each.
        depths: Shape (cells, slices): of the horizontal slices over which each cell is averaged.
        gravity: g.
    """

    equilibrium: Equilibrium
    name: str
    fluid_region: int
    saturation_regions: IntArray
    depths: FloatArray
    gravity: float


class LayeredFluid(Protocol):
    """What an equilibrium needs of a fluid. See `BlackOilFluid`."""

    has_water: bool
    has_gas: bool
    curves: PackedTables

    def saturated_ratios(self, pressures: FloatArray, regions: IntArray) -> FloatArray: ...

    def densities(self, phase: int, pressures: FloatArray, ratios: FloatArray, regions: IntArray) -> FloatArray: ...


class AtRest(NamedTuple):
    """By cell: the oil's pressure, Sw, Sg, and the most Rs."""

    pressure: FloatArray
    water: FloatArray
    gas: FloatArray
    ratio: FloatArray


class _Profiles(NamedTuple):
    """By depth: the pressure of each phase, and the most Rs."""

    water: FloatArray
    oil: FloatArray
    gas: FloatArray
    ratio: FloatArray


def at_rest(fluid: LayeredFluid, column: Column) -> AtRest:
    """The means over each cell's slices. Not collective."""
    given = column.equilibrium
    checked_numbers([given.depth, given.pressure, given.water_capillary, given.gas_capillary], column.name)
    water_contact = given.water_contact if fluid.has_water else math.inf
    gas_contact = given.gas_contact if fluid.has_gas else -math.inf
    if not (gas_contact <= water_contact and water_contact > -math.inf and gas_contact < math.inf):
        raise InputError(f"in {column.name}, the gas contact must not lie below the water contact")
    given = replace(given, water_contact=water_contact, gas_contact=gas_contact)

    depths = column.depths.ravel()
    contacts = [depth for depth in (water_contact, gas_contact) if math.isfinite(depth)]
    marks = np.concatenate([depths, [given.depth], contacts])
    spans = [np.linspace(span.min(), span.max(), _DEPTHS) for span in (depths, marks)]
    z = np.unique(np.concatenate([marks, *spans]))
    profiles = _profiles(fluid, column._replace(equilibrium=given), z)

    slices = column.depths.shape[1]
    regions = column.saturation_regions.repeat(slices)
    fields = np.empty((len(AtRest._fields), len(depths)))
    for region in np.unique(regions):
        inside = regions == region
        places = np.searchsorted(z, depths[inside])
        local = _Profiles._make(values[places] for values in profiles)
        fields[:, inside] = _saturated(fluid, region, given, pressures=local, depths=depths[inside])
    return AtRest._make(fields.reshape(len(fields), -1, slices).mean(axis=2))


def _profiles(fluid: LayeredFluid, column: Column, z: FloatArray) -> _Profiles:
    """At the increasing depths z. A phase whose contact is infinitely far has no pressure to speak of."""
    given = column.equilibrium
    regions = np.full(len(z), column.fluid_region)
    tabulated = _tabulated_ratios(fluid, column, z)
    contact = np.searchsorted(z, given.gas_contact if math.isfinite(given.gas_contact) else given.depth)

    def most_ratio(oil: FloatArray) -> FloatArray:
        """Oil is saturated in the gas cap. Below it, Rs is tabulated, or else that of the contact."""
        below = fluid.saturated_ratios(oil[[contact]], regions[:1]) if tabulated is None else tabulated
        return np.where(z < given.gas_contact, np.inf, below)

    def profile(phase: int, depth: float, pressure: float) -> FloatArray:
        """Solve dP/dz = ρ(P) g from a known pressure, by fixed-point iteration on the trapezoidal rule."""
        if not math.isfinite(depth):
            return np.full(len(z), -np.inf)
        pressures = np.full(len(z), pressure)
        start = np.searchsorted(z, depth)
        for _ in range(_MOST_TURNS):
            before = pressures
            safe = np.clip(before, 1e3, 1e10)
            weight = column.gravity * fluid.densities(phase, safe, most_ratio(safe), regions)
            integral = np.concatenate([[0.0], np.cumsum(np.diff(z) * (weight[1:] + weight[:-1]) / 2)])
            pressures = pressure + integral - integral[start]
            if np.abs(pressures - before).max() < _SETTLED:
                break
        return pressures

    def at_depth(values: FloatArray, depth: float) -> float:
        return float(np.interp(depth, z, values))

    # The datum's pressure is that of the phase in whose zone it lies. The contacts hand it on to the others.
    water = gas = None
    if given.depth > given.water_contact:
        water = profile(WATER, given.depth, given.pressure)
        oil = profile(OIL, given.water_contact, at_depth(water, given.water_contact) + given.water_capillary)
    elif given.depth < given.gas_contact:
        gas = profile(GAS, given.depth, given.pressure)
        oil = profile(OIL, given.gas_contact, at_depth(gas, given.gas_contact) - given.gas_capillary)
    else:
        oil = profile(OIL, given.depth, given.pressure)
    if water is None:
        water = profile(WATER, given.water_contact, at_depth(oil, given.water_contact) - given.water_capillary)
    if gas is None:
        gas = profile(GAS, given.gas_contact, at_depth(oil, given.gas_contact) + given.gas_capillary)
    return _Profiles(water, oil, gas, most_ratio(oil))


def _tabulated_ratios(fluid: LayeredFluid, column: Column, z: FloatArray) -> FloatArray | None:
    """Rs at the depths z, from the table of Rs or of bubble points, if there is one."""
    ratios = None
    for name, curve in (("Rs", column.equilibrium.ratios), ("bubble point", column.equilibrium.bubble_points)):
        if curve is None:
            continue
        subject = f"the {name} by depth of {column.name}"
        x, y = checked_columns(subject, curve.x, curve.y, least=1)
        values = np.interp(z, x, y)
        if values.min() < 0:
            raise InputError(f"{subject} is negative")
        ratios = values if name == "Rs" else fluid.saturated_ratios(values, np.full(len(z), column.fluid_region))
    return ratios


def _saturated(
    fluid: LayeredFluid, region: int, given: Equilibrium, *, pressures: _Profiles, depths: FloatArray
) -> AtRest:
    """Invert the capillary curves of a saturation region.

    Where water or gas is at its highest saturation, the oil's pressure follows that phase's.
    """
    wet = capillary_curve(fluid.curves, region, WATER_CURVES)
    light = capillary_curve(fluid.curves, region, GAS_CURVES)
    water, oil, gas, ratio = pressures
    below_water_contact = depths > given.water_contact
    sw = _inverse(wet.x, -wet.y, water - oil, below_water_contact) * fluid.has_water
    sg = _inverse(light.x, light.y, gas - oil, depths < given.gas_contact) * fluid.has_gas
    water_zone = (sw >= wet.x[-1]) & (sw > 0)
    gas_zone = (sg >= min(light.x[-1], 1 - wet.x[0]) - 1e-12) & (sg > 0)

    # Where the two transition zones overlap there is no oil, and gas meets water.
    overlap = sw + sg > 1 + 1e-12
    points = np.unique(np.clip(np.concatenate([wet.x, 1 - light.x]), wet.x[0], wet.x[-1]))
    gas_water = np.interp(points, *wet) + np.interp(1 - points, *light)
    sw[overlap] = _inverse(points, -gas_water, water[overlap] - gas[overlap], below_water_contact[overlap])
    sg[overlap] = 1 - sw[overlap]

    oil = np.where(water_zone, water + np.interp(sw, *wet), oil)
    oil = np.where((gas_zone | overlap) & (sg > 0), gas - np.interp(sg, *light), oil)
    return AtRest(oil, sw, sg, ratio)


def _inverse(x: FloatArray, y: FloatArray, values: FloatArray, inside: BoolArray) -> FloatArray:
    """Where a curve that does not fall takes these values. A flat one goes by which cells are `inside` the zone."""
    return np.where(inside, x[-1], x[0]) if y[0] == y[-1] else np.interp(values, y, x)
