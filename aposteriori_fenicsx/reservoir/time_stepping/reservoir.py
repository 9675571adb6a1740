"""A reservoir between two time steps."""

import numpy as np

from ...kernels.types import FloatArray
from ...parallel.exchange import reduced
from ..coarsening.merging import Merging
from ..coarsening.transfer import CellContents
from ..discretisation.fine_grid import discretise
from ..discretisation.initial import initial_states
from ..fluids.fluid import component_scales
from ..fluids.kinds import build_fluid
from ..model import Model, Period
from ..rock.conditions import pore_growths
from ..wells.open_wells import OpenWells, open_wells, perforated_cells, well_names


class Reservoir:
    """The present grid and what it holds. Making one checks the model. Collective.

    Attributes:
        model: As it was given.
        fluid: What fills the cells.
        well_names: Of the whole schedule.
        fine: The model's own cells.
        merging: The present grid.
        contents: What its local cells hold.
        properties: Those of their states.
        initial_pressure: The `mean_pressure` at the start.
        scales: The `component_scales` at that pressure.
        mass_defect: Shape (owned fine cells, components): what the last step's flows left, less what its states hold.
        moved: The same shape, or no rows: what changes of the grid have added to each fine cell since.
        well_sinks: The volume that left each local fine cell through wells in a second of the last step.
    """

    def __init__(self, model: Model, scheme: str) -> None:
        self.model = model
        self.fluid = build_fluid(model.fluids, model.saturation_functions)
        self.well_names = well_names(model.schedule)
        self.fine = discretise(model, scheme, perforated_cells(model.schedule, model.grid.mesh.cell_count))
        network = self.fine.network
        self.merging = Merging.none(network)
        states = initial_states(model, self.fluid, self.fine)
        self.properties = self.fluid.properties(states, network.conditions)
        amounts = self.properties.amounts * network.pore_volumes[:, None]
        self.contents = CellContents(states, self.properties.ratios, amounts)
        self.initial_pressure = self.mean_pressure()
        self.scales = component_scales(self.fluid, self.initial_pressure)
        self.mass_defect = np.zeros((network.owned_count, len(self.scales)))
        self.moved = self.mass_defect[:0]
        self.well_sinks = np.zeros(network.local_count)

    def wells_of(self, period: Period) -> OpenWells:
        """The period's open wells, on the fine grid."""
        return open_wells(
            period,
            names=self.well_names,
            places=self.fine.places,
            depths=self.fine.network.depths,
            components=self.fluid.mixture.components,
            scales=self.scales,
        )

    def mean_pressure(self) -> float:
        """The mean of the oil's pressure, weighted by the pore volume of hydrocarbons (FPR)."""
        network = self.merging.network
        owned = slice(network.owned_count)
        pressures = self.contents.states[owned, 0]
        volumes = network.pore_volumes[owned] * pore_growths(network.conditions, pressures)
        if self.fluid.mixture.phases[0] == "water":
            volumes *= np.maximum(1 - self.properties.saturations[owned, 0], 1e-12)
        moment, volume = reduced(network.layout.comm, [volumes @ pressures, volumes.sum()])
        return float(moment / volume)

    def in_place(self) -> FloatArray:
        """The amount of each component in the whole reservoir."""
        network = self.merging.network
        return reduced(network.layout.comm, [column.sum() for column in self.contents.amounts[: network.owned_count].T])

    def move_to(self, merging: Merging, contents: CellContents, period: Period) -> None:
        """Take a new grid with its contents. Ratios that the period limits do not rise by it."""
        conditions = merging.network.conditions.capped_at(contents.ratios, self.fluid.limited_ratios(period))
        self.merging = merging
        self.contents = contents
        self.properties = self.fluid.properties(contents.states, conditions)
