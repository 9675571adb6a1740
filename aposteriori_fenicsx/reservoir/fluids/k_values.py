"""Components shared between oil and gas by K-values, with or without water.

The unknowns are p, Sw, and the overall mole fractions of all components but the first. They keep their meaning where
a phase appears or vanishes. K-values and molar volumes are taken at the oil's pressure.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays.compiled import implements, tight
from ...arrays.types import FloatArray, IntArray
from ...errors import InputError
from . import saturation
from .description import Compositional, Liquid, SaturationFunctions
from .fluid import (
    SATURATION_CHANGE,
    CellArrays,
    Medium,
    MediumArrays,
    Mixture,
    Properties,
    move_cell,
    next_fraction,
    next_pressure,
    pore_growth,
)
from .saturation import oil_permeability, saturation_tables
from .tables import Tables, look_up, pack, phase_rows, phase_values

WATER, OIL, GAS, TABLES = 0, 1, 2, 3
WATER_MOLAR_MASS = 0.018015
# A trace of hydrocarbons stays in a cell full of water, so that its mole fractions have a meaning.
_TRACE = 1e-10


class CompositionalData(NamedTuple):
    """The tables, the `_constants` by region, and room for `_properties`, which relies on its zeros."""

    tables: Tables
    curves: Tables
    constants: FloatArray
    work: FloatArray


class CompositionalFluid:
    """A `Fluid`."""

    def __init__(self, regions: Sequence[Compositional], functions: Sequence[SaturationFunctions]) -> None:
        names, self.has_water = tuple(regions[0].names), regions[0].water is not None
        if any(tuple(one.names) != names or (one.water is not None) != self.has_water for one in regions):
            raise InputError("all fluid regions must have the same components and phases")
        components, n = names + ("water",) * self.has_water, len(names)
        if not n or len({*components, "liquid", "reservoir"}) < len(components) + 2:
            raise InputError("the components need distinct names, other than liquid, reservoir and a phase's water")
        phases = ("water",) * self.has_water + ("oil", "gas")
        starts = (0,) * self.has_water + tuple(self.has_water + k * n for k in range(3))
        self.mixture = Mixture(phases, components, starts, (n,) * self.has_water + 2 * tuple(range(n)))
        curves, constants = saturation_tables(functions, phases), np.stack([_constants(one, n) for one in regions])
        tables = pack(
            [
                phase_rows(phase or Liquid(viscosity=1.0), f"the {name} of fluid region {number}")
                for number, one in enumerate(regions)
                for name, phase in (("water", one.water), ("oil", one.oil), ("gas", one.gas))
            ]
        )
        rows, m = self.mixture.blank(0).slopes.shape[1:]
        self.data = CompositionalData(tables, curves, constants, np.zeros((rows + 5 * n + 14, m + 1)))

    def properties(self, states: FloatArray, medium: Medium) -> Properties:
        found = self.mixture.blank(len(states))
        _properties(self.data, states, medium.regions, medium.rock, found.values, found.slopes, found.saturations)
        return found

    def advance(self, states: FloatArray, change: FloatArray, medium: Medium) -> FloatArray:
        advanced = states.copy()
        _advance(1 + self.has_water, advanced, change)
        return advanced

    def flash(self, amounts: FloatArray, pressures: FloatArray, medium: Medium) -> FloatArray:
        n = self.data.constants.shape[1]
        moles = np.maximum(amounts[:, :n], 0.0) + 1e-300
        states = self.states(pressures, np.zeros(len(moles)), moles / moles.sum(axis=1, keepdims=True))
        if self.has_water:
            vessel, full = Medium.vessel(medium.regions), states.copy()
            full[:, 1] = 1.0
            water = np.maximum(amounts[:, n], 0.0) / self.properties(full, vessel).values[:, n]
            states[:, 1] = water / (
                water + moles.sum(axis=1) / self.properties(states, vessel).values[:, :n].sum(axis=1)
            )
        return states

    def states(self, pressure: FloatArray, water: FloatArray, composition: FloatArray) -> FloatArray:
        """From the overall mole fractions of oil and gas."""
        return np.column_stack([pressure, *[water] * self.has_water, composition[:, 1:], np.zeros(len(pressure))])


def _constants(fluid: Compositional, count: int) -> FloatArray:
    """Shape (components, 4): a, b, c and the molar mass."""
    k_values, masses = np.asarray(fluid.k_values, np.float64), np.asarray(fluid.molar_masses, np.float64)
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


@tight
def _advance(first: int, states: FloatArray, change: FloatArray) -> None:
    """The mole fractions are the unknowns from `first` on."""
    m = states.shape[1] - 1
    for cell in range(len(states)):
        largest, fraction, more = SATURATION_CHANGE, 1.0, 0.0
        for j in range(1, m):
            largest = max(largest, abs(change[cell, j]))
            if j >= first:
                fraction, more = fraction - states[cell, j], more - change[cell, j]
        share = SATURATION_CHANGE / max(largest, abs(more))
        states[cell, 0], whole = next_pressure(states[cell, 0], change[cell, 0]), next_fraction(fraction, share * more)
        if first > 1:
            states[cell, 1] += share * change[cell, 1]
        for j in range(first, m):
            states[cell, j] = next_fraction(states[cell, j], share * change[cell, j])
            whole += states[cell, j]
        for j in range(first, m):
            states[cell, j] /= whole


@implements(move_cell, CompositionalData)
def _move_cell(data: CompositionalData, cell: int, change: FloatArray, medium: MediumArrays, cells: CellArrays) -> None:
    one = slice(cell, cell + 1)
    _advance(cells[0].shape[1] - data.constants.shape[1], cells[0][one], change)
    _properties(data, cells[0][one], medium[0][one], medium[1][one], cells[1][one], cells[2][one], cells[3][one])


@tight
def _vapour_fraction(z: FloatArray, k: FloatArray) -> float:
    """The root in [0, 1] of Σ z (K - 1)/(1 + V (K - 1)), or the end beyond which it lies. Column 0 holds the values."""
    low, high, v = 0.0, 1.0, 0.0
    for turn in range(100):
        value, slope = 0.0, 0.0
        for c in range(len(z)):
            term = (k[c, 0] - 1) / (1 + v * (k[c, 0] - 1))
            value += z[c, 0] * term
            slope -= z[c, 0] * term * term
        if (turn == 0 and value <= 0) or (turn == 1 and value >= 0):
            break
        low, high = (v, high) if value > 0 else (low, v)
        step = -value / slope
        if turn > 1 and abs(step) < 1e-15:
            break
        v = 1.0 if turn == 0 else v + step if turn > 1 and low < v + step < high else (low + high) / 2
    return v


@tight
def _properties(
    data: CompositionalData,
    states: FloatArray,
    regions: IntArray,
    rock: FloatArray,
    values: FloatArray,
    slopes: FloatArray,
    saturations: FloatArray,
) -> None:
    """Each quantity is a row of its value and its m derivatives."""
    tables, curves, constants, work = data
    n, m, phases = constants.shape[1], states.shape[1] - 1, saturations.shape[1]
    w = m - n
    v, moles, s, kr, molar, flow = work[0], work[1], work[2:5], work[5:8], work[8:11], work[11:14]
    z, k, owned = work[14 : 14 + n], work[14 + n : 14 + 2 * n], work[14 + 2 * n : 14 + 3 * n]
    fractions, out = work[14 + 3 * n : 14 + 5 * n], work[14 + 5 * n :]
    for c in range(1, n):
        owned[c, 1 + w + c], owned[0, 1 + w + c] = 1.0, -1.0
    if w:
        s[WATER, 2] = 1.0
    for cell in range(len(states)):
        region, curve, p = regions[cell, 0], regions[cell, 1], states[cell, 0]
        owned[0, 0], s[WATER, 0] = 1.0, states[cell, 1] if w else 0.0
        for c in range(n):
            if c:
                owned[c, 0] = states[cell, w + c]
                owned[0, 0] -= owned[c, 0]
            a, b, linear = constants[region, c, 0], constants[region, c, 1], constants[region, c, 2]
            value = a + b / p + linear * p
            k[c, 0], k[c, 1] = (value, linear - b / p**2) if value > 1e-10 else (1e-10, 0.0)
        for phase in range(3):
            found = phase_values(tables, TABLES * region + phase, p)
            molar[phase, 0], molar[phase, 1], flow[phase, 0], flow[phase, 1] = found

        # A debt that an early stop has left is stored, but is no part of either phase.
        for c in range(n):
            for j in range(m + 1):
                z[c, j] = owned[c, j] if owned[c, 0] > -1e-14 else 0.0
        v[0] = _vapour_fraction(z, k)
        for j in range(1, m + 1):
            push, stiffness = 0.0, 0.0
            for c in range(n):
                d = 1 + v[0] * (k[c, 0] - 1)
                push += z[c, j] * (k[c, 0] - 1) / d + z[c, 0] * k[c, j] / d**2
                stiffness += z[c, 0] * ((k[c, 0] - 1) / d) ** 2
            v[j] = push / stiffness if 0 < v[0] < 1 else 0.0
        for c in range(n):
            d = 1 + v[0] * (k[c, 0] - 1)
            x = z[c, 0] / d
            fractions[c, 0], fractions[n + c, 0] = x, k[c, 0] * x
            for j in range(1, m + 1):
                dx = (z[c, j] - x * (v[j] * (k[c, 0] - 1) + v[0] * k[c, j])) / d
                fractions[c, j], fractions[n + c, j] = dx, k[c, j] * x + k[c, 0] * dx
        # The fractions of an absent phase are those of its first drop or bubble.
        for phase in range(2):
            for j in range(m + 1):
                moles[j] = 0.0
                for c in range(n):
                    moles[j] += fractions[phase * n + c, j]
            for c in range(n):
                fractions[phase * n + c, 0] /= moles[0]
                for j in range(1, m + 1):
                    fractions[phase * n + c, j] = (
                        fractions[phase * n + c, j] - fractions[phase * n + c, 0] * moles[j]
                    ) / moles[0]

        gas, oil, room = v[0] / molar[GAS, 0], (1 - v[0]) / molar[OIL, 0], 1 - s[WATER, 0]
        moles[0], s[GAS, 0] = (room + _TRACE) / (gas + oil), room * gas / (gas + oil)
        s[OIL, 0] = room - s[GAS, 0]
        for j in range(1, m + 1):
            more_gas, more_oil = (
                (v[j] - gas * molar[GAS, j]) / molar[GAS, 0],
                (-v[j] - oil * molar[OIL, j]) / molar[OIL, 0],
            )
            moles[j] = (-s[WATER, j] - moles[0] * (more_gas + more_oil)) / (gas + oil)
            s[GAS, j] = (room * more_gas - s[WATER, j] * gas - s[GAS, 0] * (more_gas + more_oil)) / (gas + oil)
        kr[WATER, 0], water_slope, below, below_slope = look_up(
            curves, saturation.TABLES * curve + saturation.WATER, s[WATER, 0]
        )
        kr[GAS, 0], gas_slope, above, above_slope = look_up(
            curves, saturation.TABLES * curve + saturation.GAS, s[GAS, 0]
        )
        kr[OIL, 0], by_water, by_gas = oil_permeability(curves, curve, s[WATER, 0], s[GAS, 0], w > 0, phases > 0)
        for j in range(1, m + 1):
            kr[WATER, j], kr[GAS, j] = water_slope * s[WATER, j], gas_slope * s[GAS, j]
            kr[OIL, j] = by_water * s[WATER, j] + by_gas * s[GAS, j]

        growth, growth_slope = pore_growth(rock, cell, p)
        for j in range(m + 1):
            # The product rule, which for j = 0 counts the value once.
            rest, pores = 1.0 * (j > 0), growth_slope * (j == 1)
            for c in range(n):
                out[c, j] = (
                    growth * (moles[j] * owned[c, 0] + rest * moles[0] * owned[c, j]) + pores * moles[0] * owned[c, 0]
                )
            if w:
                held = s[WATER, j] * molar[WATER, 0] + rest * s[WATER, 0] * molar[WATER, j]
                out[n, j] = growth * held + pores * s[WATER, 0] * molar[WATER, 0]
            out[m + w, j] = p if j == 0 else 1.0 * (j == 1)
            out[m + w + 1, j] = out[m + w, j] + (above_slope * s[GAS, j] if j else above)
            if w:
                out[m, j] = out[m + w, j] - (below_slope * s[WATER, j] if j else below)
                out[m + phases, j] = WATER_MOLAR_MASS * molar[WATER, j]
            total, pair = m + 2 * phases, m + 2 * phases + 1
            out[total, j] = 0.0
            for phase in range(1 - w, 3):
                plain = kr[phase, 0] * flow[phase, 0]
                mobility = kr[phase, j] * flow[phase, 0] + rest * kr[phase, 0] * flow[phase, j]
                out[total, j] += (mobility - rest * plain * molar[phase, j] / molar[phase, 0]) / molar[phase, 0]
                if phase == WATER:
                    out[pair, j] = mobility
                    pair += 1
                    continue
                density = 0.0
                for c in range(n):
                    share, more = fractions[(phase - 1) * n + c, 0], rest * fractions[(phase - 1) * n + c, j]
                    density += constants[region, c, 3] * (molar[phase, j] * share + molar[phase, 0] * more)
                    out[pair, j] = mobility * share + plain * more
                    pair += 1
                out[m + phases + phase - 1 + w, j] = density
        for row in range(len(out)):
            values[cell, row] = out[row, 0]
            for j in range(m):
                slopes[cell, row, j] = out[row, 1 + j]
        for phase in range(1 - w, 3):
            saturations[cell, phase - 1 + w] = s[phase, 0]
