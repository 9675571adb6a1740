"""What a time step takes from its start, as ECLIPSE does: the wells' heads, and their measure of reservoir volume."""

from dataclasses import replace

import numpy as np

from ...kernels.types import FloatArray
from ..fluids.fluid import Fluid, vessel_properties
from ..fluids.properties import Properties, partial_volumes
from ..rock.conditions import CellConditions
from .flows import WellEquations, WellFlows
from .open_wells import RESERVOIR_LIMIT, OpenWells

# Heads and flows depend on each other, so they are found in turns.
_TURNS = 3
# In pascals: the least pressure at which the density in a bore is evaluated.
_LEAST_PRESSURE = 1e4


def wells_for_step(
    wells: OpenWells,
    fluid: Fluid,
    *,
    scales: FloatArray,
    conditions: CellConditions,
    properties: Properties,
    gravity: float,
    mean_pressure: float,
) -> WellEquations:
    """The equations of the wells with their heads, and with reservoir volume measured at the field's mean pressure."""
    by_volume = wells.limit_reservoir_volume
    has_heads = gravity != 0 and wells.drops.any()
    cells = wells.cells
    firsts = cells.offsets[:-1]
    bores = conditions.take(cells.values).as_vessels()
    mixtures = None
    for _ in range(_TURNS if by_volume or has_heads else 0):
        flows = WellEquations(wells, fluid, scales, bores).solve(properties, mixtures)
        mixtures = flows.mixtures
        if by_volume:
            amounts = np.where(wells.directions[:, None] < 0, wells.streams, mixtures) / scales
            at_mean = vessel_properties(fluid, amounts, np.full(len(cells), mean_pressure), bores.take(firsts))
            measures = wells.measures.copy()
            measures[:, RESERVOIR_LIMIT] = partial_volumes(at_mean)
            wells = replace(wells, measures=measures)
        pressures = np.maximum(flows.pressures[cells.rows] + wells.heads, _LEAST_PRESSURE)
        bore = vessel_properties(fluid, _passing(flows, scales), pressures, bores)
        densities = np.einsum("np,np->n", bore.saturations, bore.values[:, fluid.mixture.densities])
        weights = gravity * wells.drops * densities
        running = np.cumsum(weights)
        wells = replace(wells, heads=running - (running - weights)[firsts][cells.rows])
    return WellEquations(wells, fluid, scales, bores)


def _passing(flows: WellFlows, scales: FloatArray) -> FloatArray:
    """Shape (perforations, m): the proportions of the components in the bore above each perforation.

    In a producer that is what this perforation and the deeper ones give. A trace of the well's own mixture decides
    where nothing enters.
    """
    cells = flows.wells.cells
    entering = np.maximum(flows.outflows, 0) * (flows.wells.directions > 0)[cells.rows, None]
    below = np.vstack([np.cumsum(entering[::-1], axis=0)[::-1], np.zeros((1, len(scales)))])
    passing = below[:-1] - below[cells.offsets[1:]][cells.rows]
    return passing + (flows.mixtures / scales)[cells.rows] * (1e-9 * below[0] @ scales + 1e-30)
