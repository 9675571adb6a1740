"""The equations of one backward Euler step (the paper's Section 7.5).

For each cell K and component c, with τ the step's length,

    R_c,K = |K| (l_c,K - l_c,K before) / τ + Σ_σ F_c,K,σ - |K| q_c,K = 0.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...kernels.compiled import Size, njit_inline
from ...kernels.types import FloatArray, IntArray
from ..fluids.fluid import Fluid
from ..fluids.properties import Properties
from ..rock.conditions import CellConditions
from ..wells.flows import WellEquations, WellFlows
from ..wells.open_wells import OpenWells
from .fluxes import FlowArrays, FluxLaw, add_flow_changes, add_flows, property_changes
from .network import Network


@dataclass(frozen=True, eq=False)
class BalanceTerms:
    """The parts of the equations, or changes of them. All have a column for each component.

    Attributes:
        flows: F_c,K,σ, by connection.
        sinks: By cell: what it stores in a second, and what it gives to wells.
        residual: R_c,K: the sinks and the net outflow. Only the rows of owned cells are complete.
    """

    flows: FloatArray
    sinks: FloatArray
    residual: FloatArray


@dataclass(frozen=True, eq=False, kw_only=True)
class StepIterate:
    """The states of the local cells, and all that follows from them.

    Attributes:
        states: The unknowns, the paper's X^n.
        properties: The fluid's.
        velocities: Shape (connections, phases): F_p,K,σ.
        wells: Their flows.
        terms: Those of the equations.
    """

    states: FloatArray
    properties: Properties
    velocities: FloatArray
    wells: WellFlows
    terms: BalanceTerms


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeStep:
    """The nonlinear system of one time step. Nothing here is collective.

    Attributes:
        network: The cells.
        fluid: What fills them.
        scales: See `component_scales`.
        gravity: g.
        conditions: The network's, with this step's caps on ratios.
        well_equations: Those of the open wells.
        amounts: Shape (local cells, components): |K| l_c,K before the step, as the flows so far have left it.
        length: τ, in seconds.
        blended: Whether the linearization holds the mobilities at the last iterate.
        typical_volume: The mean pore volume of the model's own cells.
        low_pressure: Below it, gas fills far more of a cell than its scale says.
    """

    network: Network
    fluid: Fluid
    scales: FloatArray
    gravity: float
    conditions: CellConditions
    well_equations: WellEquations
    amounts: FloatArray
    length: float
    blended: bool
    typical_volume: float
    low_pressure: float

    @cached_property
    def law(self) -> FluxLaw:
        """For the kernels of `fluxes`."""
        return FluxLaw(self.fluid.mixture.sizes, self.network.stencil, self.gravity, float(not self.blended))

    @property
    def wells(self) -> OpenWells:
        """The open wells, with their heads."""
        return self.well_equations.wells

    @cached_property
    def size(self) -> Size:
        """The number of components, for kernels."""
        return self.fluid.mixture.sizes.size

    def evaluate(
        self, states: FloatArray, properties: Properties | None = None, mixtures: FloatArray | None = None
    ) -> StepIterate:
        """The equations at these states. Their properties, and a guess of the wells' mixtures, may be known."""
        properties = properties or self.fluid.properties(states, self.conditions)
        return self.with_wells(states, properties, self.well_equations.solve(properties, mixtures))

    def with_wells(self, states: FloatArray, properties: Properties, wells: WellFlows) -> StepIterate:
        """The equations at states whose properties and wells' flows are known."""
        terms = self._without_flows(properties.values, self.amounts, wells.outflows)
        velocities = np.empty((len(self.network.pairs), len(self.fluid.mixture.phases)))
        add_flows(self.law, properties.values, FlowArrays(velocities, terms.flows, terms.residual))
        return StepIterate(states=states, properties=properties, velocities=velocities, wells=wells, terms=terms)

    def tangent(self, iterate: StepIterate, change: FloatArray) -> BalanceTerms:
        """How the terms that are linearized at an iterate (Section 7.6) change with the local cells' unknowns."""
        values = iterate.properties.values
        changes = np.empty_like(values)
        property_changes(self.law.sizes, iterate.properties.slopes, change, changes)
        terms = self._without_flows(changes, self.amounts[:0], iterate.wells.change(change))
        add_flow_changes(self.law, values, changes, FlowArrays(iterate.velocities, terms.flows, terms.residual))
        return terms

    def total_sinks(self, iterate: StepIterate, change: FloatArray) -> FloatArray:
        """Shape (2, components): the owned cells' linearized sinks after a change, and their slope in all pressures."""
        perforated = self.wells.cells.values
        owned = perforated < self.network.owned_count
        rise = np.zeros_like(change)
        rise[perforated, 0] = 1.0
        sums = np.array([owned @ iterate.wells.change(change), owned @ iterate.wells.change(rise)])
        storage = self.network.pore_volumes[: self.network.owned_count] / self.length
        _add_storage_sums(self.size, storage, iterate.properties.slopes, change, iterate.terms.sinks, sums)
        return sums

    def _without_flows(self, values: FloatArray, amounts: FloatArray, well_outflows: FloatArray) -> BalanceTerms:
        """The sinks, with room for the flows. `amounts` has no rows where `values` are changes."""
        sinks = np.empty_like(self.amounts)
        _fill_storage(self.size, self.network.pore_volumes, values, amounts, self.length, sinks)
        _add_rows(self.wells.cells.values, well_outflows, sinks)
        return BalanceTerms(np.empty((len(self.network.pairs), sinks.shape[1])), sinks, sinks.copy())


@njit_inline
def _fill_storage(
    size: Size, pore_volumes: FloatArray, values: FloatArray, amounts: FloatArray, length: float, sinks: FloatArray
) -> None:
    for cell in range(len(sinks)):
        for c in range(len(size)):
            before = amounts[cell, c] if len(amounts) else 0.0
            sinks[cell, c] = (pore_volumes[cell] * values[cell, c] - before) / length


@njit_inline
def _add_rows(cells: IntArray, rows: FloatArray, sums: FloatArray) -> None:
    for i in range(len(cells)):
        for c in range(rows.shape[1]):
            sums[cells[i], c] += rows[i, c]


@njit_inline
def _add_storage_sums(
    size: Size, storage: FloatArray, slopes: FloatArray, change: FloatArray, sinks: FloatArray, sums: FloatArray
) -> None:
    """Add to `TimeStep.total_sinks` all but the changes of the wells. `storage` is pore volume over τ."""
    for c in range(len(size)):
        after = slope = 0.0
        for cell in range(len(storage)):
            stored = 0.0
            for j in range(len(size)):
                stored += slopes[cell, c, j] * change[cell, j]
            after = after + sinks[cell, c] + storage[cell] * stored
            slope += storage[cell] * slopes[cell, c, 0]
        sums[0, c] += after
        sums[1, c] += slope
