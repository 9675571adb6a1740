"""The equations of one backward Euler step: for each cell and component, storage + net outflow = 0."""

from dataclasses import dataclass

import numpy as np

from ..arrays.compiled import Size, tight
from ..arrays.types import FloatArray, IntArray
from .fluids.fluid import Fluid, Medium, Properties
from .fluxes import add_flow_changes, add_flows, property_changes
from .network import Network
from .wells import WellFlows, Wells, well_flows


@dataclass(frozen=True, eq=False)
class Terms:
    """The parts of the equations, or changes of them. All have a column for each component.

    Attributes:
        flows: By connection.
        sinks: By cell: what it stores in a second, and gives to wells.
        residual: By cell: its sinks and its net outflow. Right in the owned cells.
    """

    flows: FloatArray
    sinks: FloatArray
    residual: FloatArray


@dataclass(frozen=True, eq=False)
class Iterate:
    """The local cells' states, and all that follows from them."""

    states: FloatArray
    properties: Properties
    velocities: FloatArray
    wells: WellFlows
    terms: Terms


@dataclass(frozen=True, eq=False)
class Step:
    """Nothing here is collective.

    Attributes:
        network: The cells.
        fluid: What fills them.
        scales: The volume of a unit of each component.
        gravity: g.
        medium: The network's, with this step's caps on Rs.
        wells: With their heads.
        amounts: Shape (local cells, components): what the flows so far have left in each cell.
        length: In seconds.
        newton: 1, or 0 to linearize with the mobilities held.
        typical_volume: The mean pore volume of the model's own cells.
        low_pressure: A fifth of the pressure at which the scales hold.
    """

    network: Network
    fluid: Fluid
    scales: FloatArray
    gravity: float
    medium: Medium
    wells: Wells
    amounts: FloatArray
    length: float
    newton: float
    typical_volume: float
    low_pressure: float

    def evaluate(
        self, states: FloatArray, properties: Properties | None = None, mixtures: FloatArray | None = None
    ) -> Iterate:
        """The equations at these states, whose properties and wells' mixtures may be known."""
        found = properties or self.fluid.properties(states, self.medium)
        wells = well_flows(self.wells, self.fluid, self.scales, self.medium, found, mixtures)
        return self.with_wells(states, found, wells)

    def with_wells(self, states: FloatArray, found: Properties, wells: WellFlows) -> Iterate:
        """The equations at states whose properties and wells' flows are known."""
        network, mixture = self.network, self.fluid.mixture
        terms = self._sinks(found.values, self.amounts, wells.outflows)
        velocities = np.empty((len(network.pairs), len(mixture.phases)))
        add_flows(mixture.sizes, network.stencil, self.gravity, found.values, (velocities, terms.flows, terms.residual))
        return Iterate(states, found, velocities, wells, terms)

    def tangent(self, at: Iterate, change: FloatArray) -> Terms:
        """How the linearized terms change with the local cells' unknowns."""
        sizes, found = self.fluid.mixture.sizes, at.properties
        changes = np.empty_like(found.values)
        property_changes(sizes, found.slopes, change, changes)
        terms = self._sinks(changes, self.amounts[:0], at.wells.change(change))
        known = (self.gravity, self.newton, found.values, changes, at.velocities)
        add_flow_changes(sizes, self.network.stencil, *known, terms.flows, terms.residual)
        return terms

    def totals(self, at: Iterate, change: FloatArray) -> FloatArray:
        """Shape (2, components): the owned cells' linearized sinks after a change, and their slope in all pressures."""
        owned, rise = self.wells.cells.values < self.network.owned_count, np.zeros_like(change)
        rise[self.wells.cells.values, 0] = 1.0
        sums = np.array([owned @ at.wells.change(change), owned @ at.wells.change(rise)])
        rates = self.network.pore_volumes[: self.network.owned_count] / self.length
        _add_sinks(self.fluid.mixture.sizes[0], rates, at.properties.slopes, change, at.terms.sinks, sums)
        return sums

    def _sinks(self, values: FloatArray, amounts: FloatArray, outflows: FloatArray) -> Terms:
        sinks = np.empty_like(self.amounts)
        _store(self.fluid.mixture.sizes[0], self.network.pore_volumes, values, amounts, self.length, sinks)
        _add_rows(self.wells.cells.values, outflows, sinks)
        return Terms(np.empty((len(self.network.pairs), sinks.shape[1])), sinks, sinks.copy())


@tight
def _add_rows(cells: IntArray, rows: FloatArray, sums: FloatArray) -> None:
    for i in range(len(cells)):
        for c in range(rows.shape[1]):
            sums[cells[i], c] += rows[i, c]


@tight
def _add_sinks(
    size: Size, rates: FloatArray, slopes: FloatArray, change: FloatArray, sinks: FloatArray, sums: FloatArray
) -> None:
    for c in range(len(size)):
        total, response = 0.0, 0.0
        for cell in range(len(rates)):
            stored = 0.0
            for j in range(len(size)):
                stored += slopes[cell, c, j] * change[cell, j]
            total, response = total + sinks[cell, c] + rates[cell] * stored, response + rates[cell] * slopes[cell, c, 0]
        sums[0, c] += total
        sums[1, c] += response


@tight
def _store(
    size: Size, pore_volumes: FloatArray, values: FloatArray, amounts: FloatArray, length: float, sinks: FloatArray
) -> None:
    for cell in range(len(sinks)):
        for c in range(len(size)):
            sinks[cell, c] = (
                pore_volumes[cell] * values[cell, c] - (amounts[cell, c] if len(amounts) else 0.0)
            ) / length
