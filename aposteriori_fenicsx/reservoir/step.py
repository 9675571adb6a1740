"""The equations of one backward Euler step: for each cell and component, storage + net outflow = 0."""

from dataclasses import dataclass

import numpy as np

from ..arrays.types import FloatArray
from .fluids.fluid import Fluid, Medium, Properties
from .fluxes import add_flow_changes, add_flows, property_changes
from .kernels import Size, tight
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
        network, mixture = self.network, self.fluid.mixture
        found = properties or self.fluid.properties(states, self.medium)
        wells = well_flows(self.wells, self.fluid, self.scales, self.medium, found, mixtures)
        terms = self._sinks(found.values, self.amounts, wells.outflows)
        velocities = np.empty((len(network.pairs), len(mixture.phases)))
        add_flows(mixture.sizes, network.stencil, self.gravity, found.values, velocities, terms.flows, terms.residual)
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

    def _sinks(self, values: FloatArray, amounts: FloatArray, outflows: FloatArray) -> Terms:
        sinks = np.empty_like(self.amounts)
        _store(self.fluid.mixture.sizes[0], self.network.pore_volumes, values, amounts, self.length, sinks)
        np.add.at(sinks, self.wells.cells.values, outflows)
        return Terms(np.empty((len(self.network.pairs), sinks.shape[1])), sinks, sinks.copy())


@tight
def _store(
    size: Size, pore_volumes: FloatArray, values: FloatArray, amounts: FloatArray, length: float, sinks: FloatArray
) -> None:
    for cell in range(len(sinks)):
        for c in range(len(size)):
            sinks[cell, c] = (
                pore_volumes[cell] * values[cell, c] - (amounts[cell, c] if len(amounts) else 0.0)
            ) / length
