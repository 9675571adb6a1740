"""Components shared between oil and gas by K-values, with or without water.

This is the paper's compositional model (Section 7.1), with y = K(p) x for its equalities of fugacities. The unknowns
are p, Sw, and the overall mole fractions of all components but the first. They keep their meaning where a phase appears
or vanishes. K-values and molar densities are taken at the oil's pressure.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...kernels.compiled import implements, njit_inline
from ...kernels.types import BoolArray, FloatArray, IntArray
from ..checks import by_cell, refuse_cells
from ..model import Explicit, Period
from ..rock.conditions import CellConditions, pore_growth
from ..rock.description import SaturationFunctions
from ..rock.saturation_functions import GAS_CURVES, WATER_CURVES, oil_permeability, phase_curves, saturation_tables
from ..tables import PackedTables, pack
from .description import Compositional
from .equilibrium import GAS, OIL, WATER, Column
from .fluid import advance_cells
from .properties import Mixture, Properties
from .pvt import phase_rows, phase_values
from .rachford_rice import split_phases
from .safeguards import SATURATION_CHANGE, next_fraction, next_pressure

_WATER_MOLAR_MASS = 0.018015
# A trace of hydrocarbons stays in a cell full of water, so that its mole fractions have a meaning.
_TRACE = 1e-10
# A K-value is held above this, where its formula would make it zero or negative.
_LEAST_K = 1e-10


class CompositionalWork(NamedTuple):
    """The quantities of one cell. Each is a row: its value, and then its derivatives by the m unknowns.

    Derivatives that are always zero are never written.

    Attributes:
        stored: The overall mole fractions of the n components of oil and gas, as the unknowns give them.
        overall: The same, but for those that a mass defect has made negative. These are no part of either phase.
        k_values: Of each component.
        vapour: One row: the share of the moles that is gas.
        fractions: The mole fractions of oil, and then those of gas.
        moles: One row: those of oil and gas in a unit of pore volume.
        saturations: Of WATER, OIL and GAS. That of oil has no derivatives.
        permeabilities: kr of those phases.
        densities: Their molar densities.
        fluidities: Those over their viscosities.
        columns: The columns of `Properties`.
    """

    stored: FloatArray
    overall: FloatArray
    k_values: FloatArray
    vapour: FloatArray
    fractions: FloatArray
    moles: FloatArray
    saturations: FloatArray
    permeabilities: FloatArray
    densities: FloatArray
    fluidities: FloatArray
    columns: FloatArray


class CompositionalData(NamedTuple):
    """For kernels.

    Attributes:
        tables: Those of WATER, OIL and GAS in each region.
        curves: The saturation functions.
        constants: Shape (regions, components, 4): a, b and c of the K-value, and the molar mass.
        work: For one cell at a time.
    """

    tables: PackedTables
    curves: PackedTables
    constants: FloatArray
    work: CompositionalWork


class CompositionalFluid:
    """The `Fluid` that `Compositional` describes."""

    def __init__(self, regions: Sequence[Compositional], functions: Sequence[SaturationFunctions]) -> None:
        names = tuple(regions[0].names)
        self.has_water = regions[0].water is not None
        if any(tuple(one.names) != names or (one.water is not None) != self.has_water for one in regions):
            raise InputError("all fluid regions must have the same components and phases")
        components = names + ("water",) * self.has_water
        n = len(names)
        if not n or len({*components, "liquid", "reservoir"}) < len(components) + 2:
            raise InputError("the components need distinct names, other than liquid, reservoir and a phase's water")
        self.mixture = Mixture(
            phases=("water",) * self.has_water + ("oil", "gas"),
            components=components,
            starts=(0,) * self.has_water + tuple(self.has_water + k * n for k in range(3)),
            members=(n,) * self.has_water + 2 * tuple(range(n)),
        )
        curves = saturation_tables(functions, self.mixture.phases)
        constants = np.stack([_constants(one, n) for one in regions])
        tables = [
            phase_rows(phase, f"the {name} of fluid region {number}")
            for number, one in enumerate(regions)
            for name, phase in (("water", one.water), ("oil", one.oil), ("gas", one.gas))
        ]
        self.data = CompositionalData(pack(tables), curves, constants, _workspace(self.mixture, n))

    def properties(self, states: FloatArray, conditions: CellConditions) -> Properties:
        properties = self.mixture.blank(len(states))
        _fill_properties(self.data, states, conditions, properties)
        return properties

    def advance(self, states: FloatArray, change: FloatArray, conditions: CellConditions) -> FloatArray:
        advanced = states.copy()
        _advance(1 + self.has_water, advanced, change)
        return advanced

    def flash(self, amounts: FloatArray, pressures: FloatArray, conditions: CellConditions) -> FloatArray:
        n = self.data.constants.shape[1]
        moles = np.maximum(amounts[:, :n], 0.0) + 1e-300
        states = self._states(pressures, np.zeros(len(moles)), moles / moles.sum(axis=1, keepdims=True))
        if self.has_water:
            rigid = conditions.as_vessels()
            only_water = states.copy()
            only_water[:, 1] = 1.0
            water_volume = np.maximum(amounts[:, n], 0.0) / self.properties(only_water, rigid).values[:, n]
            other_volume = moles.sum(axis=1) / self.properties(states, rigid).values[:, :n].sum(axis=1)
            states[:, 1] = water_volume / (water_volume + other_volume)
        return states

    def explicit_states(self, given: Explicit, regions: IntArray) -> FloatArray:
        if given.composition is None or np.any(given.gas):
            raise InputError("the initial state of a compositional fluid needs a composition, and no gas saturation")
        fractions = by_cell(given.composition, len(regions), "the initial composition", self.data.constants.shape[1])
        wrong = (fractions < 0).any(axis=1) | (np.abs(fractions.sum(axis=1) - 1) > 1e-6)
        refuse_cells(wrong, "the initial mole fractions are not shares of one")
        return self._states(np.asarray(given.pressure), np.asarray(given.water), fractions)

    def states_at_rest(self, column: Column) -> FloatArray:
        raise InputError("a compositional fluid needs an explicit initial state")

    def limited_ratios(self, period: Period) -> BoolArray:
        return np.zeros(0, bool)

    def ratio_rises(self, period: Period, properties: Properties) -> FloatArray:
        return np.zeros_like(properties.ratios)

    def _states(self, pressure: FloatArray, water: FloatArray, composition: FloatArray) -> FloatArray:
        """From the overall mole fractions of oil and gas. The flag is not used."""
        return np.column_stack([pressure, *[water] * self.has_water, composition[:, 1:], np.zeros(len(pressure))])


def _constants(fluid: Compositional, count: int) -> FloatArray:
    """Shape (components, 4): a, b, c and the molar mass."""
    k_values = np.asarray(fluid.k_values, np.float64)
    masses = np.asarray(fluid.molar_masses, np.float64)
    if k_values.shape == (count,):
        k_values = np.column_stack([k_values, np.zeros((count, 2))])
    if k_values.shape != (count, 3) or masses.shape != (count,):
        raise InputError(
            f"each of the {count} components needs one molar mass, and one or three numbers for its K-value"
        )
    constants = np.column_stack([k_values, masses])
    if not np.isfinite(constants).all() or masses.min() <= 0 or (k_values.max(axis=1) < 0).any():
        raise InputError("K-values must be finite and not negative, and molar masses positive")
    return constants


def _workspace(mixture: Mixture, n: int) -> CompositionalWork:
    """For n components in oil and gas, with the derivatives that are constant filled in."""
    width = 1 + len(mixture.components)
    first_fraction = width - (n - 1)
    stored = np.zeros((n, width))
    stored[0, first_fraction:] = -1.0
    stored[1:, first_fraction:] = np.eye(n - 1)
    saturations = np.zeros((3, width))
    if "water" in mixture.phases:
        saturations[WATER, 2] = 1.0
    return CompositionalWork(
        stored=stored,
        overall=np.zeros((n, width)),
        k_values=np.zeros((n, width)),
        vapour=np.zeros(width),
        fractions=np.zeros((2 * n, width)),
        moles=np.zeros(width),
        saturations=saturations,
        permeabilities=np.zeros((3, width)),
        densities=np.zeros((3, width)),
        fluidities=np.zeros((3, width)),
        columns=np.zeros((mixture.mobilities.stop, width)),
    )


@njit_inline
def _advance(first: int, states: FloatArray, change: FloatArray) -> None:
    """Damp the change, and keep the mole fractions, which are the unknowns from `first` on, shares of one."""
    m = states.shape[1] - 1
    for cell in range(len(states)):
        largest_change = SATURATION_CHANGE
        # The first component's fraction is what the others leave.
        rest = 1.0
        rest_change = 0.0
        for j in range(1, m):
            largest_change = max(largest_change, abs(change[cell, j]))
            if j >= first:
                rest -= states[cell, j]
                rest_change -= change[cell, j]
        damping = SATURATION_CHANGE / max(largest_change, abs(rest_change))
        states[cell, 0] = next_pressure(states[cell, 0], change[cell, 0])
        whole = next_fraction(rest, damping * rest_change)
        if first > 1:
            states[cell, 1] += damping * change[cell, 1]
        for j in range(first, m):
            states[cell, j] = next_fraction(states[cell, j], damping * change[cell, j])
            whole += states[cell, j]
        for j in range(first, m):
            states[cell, j] /= whole


@implements(advance_cells, CompositionalData)
def _advance_cells(
    data: CompositionalData, states: FloatArray, change: FloatArray, conditions: CellConditions, properties: Properties
) -> None:
    _advance(states.shape[1] - data.constants.shape[1], states, change)
    _fill_properties(data, states, conditions, properties)


@njit_inline
def _fill_properties(
    data: CompositionalData, states: FloatArray, conditions: CellConditions, properties: Properties
) -> None:
    work = data.work
    m = states.shape[1] - 1
    has_water = m - data.constants.shape[1]
    for cell in range(len(states)):
        _read_state(data, states, cell, conditions.fluid_regions[cell])
        split_phases(work.overall, work.k_values, work.vapour, work.fractions, work.moles)
        _fill_saturations(work)
        _fill_permeabilities_and_pressures(data, conditions, cell, states[cell, 0])
        _fill_amounts(work, conditions, cell, states[cell, 0])
        _fill_densities_and_mobilities(data, conditions.fluid_regions[cell])
        for column in range(len(work.columns)):
            properties.values[cell, column] = work.columns[column, 0]
            for j in range(m):
                properties.slopes[cell, column, j] = work.columns[column, 1 + j]
        for phase in range(1 - has_water, 3):
            properties.saturations[cell, phase - 1 + has_water] = work.saturations[phase, 0]


@njit_inline
def _read_state(data: CompositionalData, states: FloatArray, cell: int, region: int) -> None:
    """Fill in what depends on the unknowns alone: Sw, the overall fractions, the K-values and the phases' tables."""
    work = data.work
    n, width = work.stored.shape
    has_water = width - 1 - n
    p = states[cell, 0]
    work.saturations[WATER, 0] = states[cell, 1] if has_water else 0.0
    work.stored[0, 0] = 1.0
    for c in range(n):
        if c:
            work.stored[c, 0] = states[cell, has_water + c]
            work.stored[0, 0] -= work.stored[c, 0]
        constant = data.constants[region, c, 0]
        inverse = data.constants[region, c, 1]
        linear = data.constants[region, c, 2]
        value = constant + inverse / p + linear * p
        work.k_values[c, 0] = value if value > _LEAST_K else _LEAST_K
        work.k_values[c, 1] = linear - inverse / p**2 if value > _LEAST_K else 0.0
    for phase in range(3):
        density, density_slope, fluidity, fluidity_slope = phase_values(data.tables, 3 * region + phase, p)
        work.densities[phase, 0] = density
        work.densities[phase, 1] = density_slope
        work.fluidities[phase, 0] = fluidity
        work.fluidities[phase, 1] = fluidity_slope
    for c in range(n):
        for j in range(width):
            work.overall[c, j] = work.stored[c, j] if work.stored[c, 0] > -1e-14 else 0.0


@njit_inline
def _fill_saturations(work: CompositionalWork) -> None:
    """Oil and gas share the pores that water leaves, by the volumes of their moles."""
    v = work.vapour
    s = work.saturations
    densities = work.densities
    gas = v[0] / densities[GAS, 0]
    oil = (1 - v[0]) / densities[OIL, 0]
    pores = 1 - s[WATER, 0]
    work.moles[0] = (pores + _TRACE) / (gas + oil)
    s[GAS, 0] = pores * gas / (gas + oil)
    s[OIL, 0] = pores - s[GAS, 0]
    for j in range(1, len(v)):
        d_gas = (v[j] - gas * densities[GAS, j]) / densities[GAS, 0]
        d_oil = (-v[j] - oil * densities[OIL, j]) / densities[OIL, 0]
        work.moles[j] = (-s[WATER, j] - work.moles[0] * (d_gas + d_oil)) / (gas + oil)
        s[GAS, j] = (pores * d_gas - s[WATER, j] * gas - s[GAS, 0] * (d_gas + d_oil)) / (gas + oil)


@njit_inline
def _fill_permeabilities_and_pressures(
    data: CompositionalData, conditions: CellConditions, cell: int, pressure: float
) -> None:
    """What the saturation functions give: kr, and the phases' pressures P + P_c(S)."""
    s = data.work.saturations
    kr = data.work.permeabilities
    columns = data.work.columns
    m = s.shape[1] - 1
    has_water = m - data.constants.shape[1]
    kr[WATER, 0], water_slope, below, below_slope = phase_curves(
        data.curves, conditions, cell, WATER_CURVES, s[WATER, 0]
    )
    kr[GAS, 0], gas_slope, above, above_slope = phase_curves(data.curves, conditions, cell, GAS_CURVES, s[GAS, 0])
    kr[OIL, 0], by_water, by_gas = oil_permeability(
        data.curves, conditions, cell, s[WATER, 0], s[GAS, 0], has_water > 0, True
    )
    for j in range(1, m + 1):
        kr[WATER, j] = water_slope * s[WATER, j]
        kr[GAS, j] = gas_slope * s[GAS, j]
        kr[OIL, j] = by_water * s[WATER, j] + by_gas * s[GAS, j]
    oil = m + has_water
    for j in range(m + 1):
        columns[oil, j] = pressure if j == 0 else 1.0 * (j == 1)
        columns[oil + 1, j] = columns[oil, j] + (above_slope * s[GAS, j] if j else above)
        if has_water:
            columns[m, j] = columns[oil, j] - (below_slope * s[WATER, j] if j else below)


@njit_inline
def _fill_amounts(work: CompositionalWork, conditions: CellConditions, cell: int, pressure: float) -> None:
    """The paper's l_c / φ. `second` is the factor of the product rule's second term, which a value does not have."""
    z = work.stored
    s = work.saturations
    moles = work.moles
    n, width = z.shape
    growth, growth_slope = pore_growth(conditions, cell, pressure)
    for j in range(width):
        second = 1.0 * (j > 0)
        d_growth = growth_slope * (j == 1)
        for c in range(n):
            amount = moles[j] * z[c, 0] + second * moles[0] * z[c, j]
            work.columns[c, j] = growth * amount + d_growth * moles[0] * z[c, 0]
        if width - 1 > n:
            amount = s[WATER, j] * work.densities[WATER, 0] + second * s[WATER, 0] * work.densities[WATER, j]
            work.columns[n, j] = growth * amount + d_growth * s[WATER, 0] * work.densities[WATER, 0]


@njit_inline
def _fill_densities_and_mobilities(data: CompositionalData, region: int) -> None:
    """The paper's ρ_p and ν_p C_p,c, and the total mobility. `second` is as in `_fill_amounts`."""
    work = data.work
    kr = work.permeabilities
    molar = work.densities
    columns = work.columns
    n, width = work.stored.shape
    has_water = width - 1 - n
    mass_densities = width - 1 + 2 + has_water
    total = mass_densities + 2 + has_water
    for j in range(width):
        second = 1.0 * (j > 0)
        pair = total + 1
        columns[total, j] = 0.0
        for phase in range(1 - has_water, 3):
            value = kr[phase, 0] * work.fluidities[phase, 0]
            mobility = kr[phase, j] * work.fluidities[phase, 0] + second * kr[phase, 0] * work.fluidities[phase, j]
            columns[total, j] += (mobility - second * value * molar[phase, j] / molar[phase, 0]) / molar[phase, 0]
            if phase == WATER:
                columns[mass_densities, j] = _WATER_MOLAR_MASS * molar[WATER, j]
                columns[pair, j] = mobility
                pair += 1
                continue
            density = 0.0
            for c in range(n):
                fraction = work.fractions[(phase - 1) * n + c, 0]
                d_fraction = second * work.fractions[(phase - 1) * n + c, j]
                density += data.constants[region, c, 3] * (molar[phase, j] * fraction + molar[phase, 0] * d_fraction)
                columns[pair, j] = mobility * fraction + value * d_fraction
                pair += 1
            columns[mass_densities + phase - 1 + has_water, j] = density
