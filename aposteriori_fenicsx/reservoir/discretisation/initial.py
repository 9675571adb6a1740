"""The initial state of a model: given by cell, or at rest under gravity and capillarity."""

from dataclasses import replace

import numpy as np

from ...kernels.types import FloatArray
from ..checks import by_cell, checked_indices, refuse_cells, regions_of
from ..fluids.equilibrium import Column
from ..fluids.fluid import Fluid
from ..fluids.properties import Mixture
from ..model import Explicit, Model
from .fine_grid import FineGrid

_MOST_SLICES = 200


def initial_states(model: Model, fluid: Fluid, fine: FineGrid) -> FloatArray:
    """The states of the local cells: the initial condition of the paper's Section 7.1. Collective, also in failure."""
    count = fine.mesh.cell_count
    fluid_regions = regions_of(model, "fluid", len(model.fluids))
    if isinstance(model.initial, Explicit):
        return fluid.explicit_states(_checked(model.initial, fluid.mixture, count), fluid_regions)[fine.ids]

    equilibrium_regions = regions_of(model, "equilibrium", len(model.initial))
    saturation_regions = regions_of(model, "saturation", len(model.saturation_functions))
    depths = fine.mesh.gather(fine.network.depths)
    heights = by_cell(model.grid.heights, count, "the height")
    states = np.empty((count, len(fluid.mixture.components) + 1))
    for region, fluid_region in np.unique(np.column_stack([equilibrium_regions, fluid_regions]), axis=0):
        inside = np.flatnonzero((equilibrium_regions == region) & (fluid_regions == fluid_region))
        name = f"equilibrium region {region}"
        slices = int(checked_indices(model.initial[region].slices, _MOST_SLICES + 1, f"the slices of {name}")) or 1
        column = Column(
            equilibrium=model.initial[region],
            name=name,
            fluid_region=int(fluid_region),
            saturation_regions=saturation_regions[inside],
            depths=depths[inside, None] + heights[inside, None] * ((np.arange(slices) + 0.5) / slices - 0.5),
            gravity=model.gravity,
        )
        states[inside] = fluid.states_at_rest(column)
    refuse_cells(~(states[:, 0] > 0), "the pressure of the equilibrium is not positive")
    return states[fine.ids]


def _checked(given: Explicit, mixture: Mixture, count: int) -> Explicit:
    """With the pressure and the saturations checked, and given for each cell."""
    pressure = by_cell(given.pressure, count, "the initial pressure")
    water = by_cell(given.water, count, "the initial water saturation")
    gas = by_cell(given.gas, count, "the initial gas saturation")
    refuse_cells(pressure <= 0, "the initial pressure is not positive")
    refuse_cells((water < 0) | (gas < 0) | (water + gas > 1 + 1e-6), "the initial saturations are not shares of one")
    for name, values in (("water", water), ("gas", gas)):
        refuse_cells((values > 0) & (name not in mixture.phases), f"the fluid has no {name}, but the initial state has")
    return replace(given, pressure=pressure, water=water, gas=gas)
