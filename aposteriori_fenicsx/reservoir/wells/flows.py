"""The flows of the wells at a given state of the reservoir."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...kernels.compiled import njit_cached
from ...kernels.ragged import sum_by
from ...kernels.types import FloatArray, IntArray
from ..fluids.fluid import Fluid, vessel_properties
from ..fluids.properties import Properties, partial_volumes
from ..rock.conditions import CellConditions
from .equations import WellArrays, WellSolution, WellSurroundings, condensed_change, solve_wells
from .open_wells import OpenWells

# The volumes of the bores' mixtures are renewed at most so often, or until the mixtures change by less than this.
_MOST_RENEWALS = 8
_SETTLED = 1e-9
# So a net rate below this share of all that passes a well's perforations is noise.
_NOISE_OF_FLOWS = 1e-8
# And so is the rate that a drawdown of this share of the well's pressure would give.
_NOISE_OF_PRESSURE = 1e-13


@dataclass(frozen=True, eq=False)
class WellFlows:
    """The solution of the wells' equations, and its derivatives, for m components.

    Attributes:
        wells: Whose flows they are.
        pressures: At the bottom hole.
        mixtures: Shape (wells, m): what is in each bore, like `OpenWells.streams`.
        outflows: Shape (perforations, m): from the cell into the well.
        slopes: Shape (perforations, 2, m, m): their derivatives by the cell's unknowns, and by the well's. Those are
            its pressure and all shares of its mixture but the first.
        equations: Shape (wells, 2, m, m): the derivatives of a well's equations by its net outflows and its unknowns.
    """

    wells: OpenWells
    pressures: FloatArray
    mixtures: FloatArray
    outflows: FloatArray
    slopes: FloatArray
    equations: FloatArray

    @cached_property
    def net(self) -> FloatArray:
        """Shape (wells, m): the rates that leave the reservoir."""
        return sum_by(self.wells.cells.rows, self.outflows, len(self.pressures))

    def resolved_net(self, scales: FloatArray) -> FloatArray:
        """`net`, with zeros in place of rounding noise, so that ratios of rates mean something.

        The net flow of a stopped well with crossflow, for one, is a difference of equal numbers.
        """
        return _without_noise(self.wells.cells.offsets, self.pressures, self.outflows, self.slopes, scales, self.net)

    @cached_property
    def diagonal(self) -> FloatArray:
        """Shape (wells, m, m): the total derivative of a well's equations by its unknowns."""
        if not len(self.pressures):
            return self.equations[:, 1]
        net_slopes = np.add.reduceat(self.slopes[:, 1], self.wells.cells.offsets[:-1])
        return self.equations[:, 0] @ net_slopes + self.equations[:, 1]

    @cached_property
    def _response(self) -> FloatArray:
        return -np.linalg.solve(self.diagonal, self.equations[:, 0])

    def change(self, cell_change: FloatArray) -> FloatArray:
        """How `outflows` change, to first order, with the unknowns of the cells, while the wells keep their limits."""
        cells = self.wells.cells
        return condensed_change(cells.offsets, cells.values, self.slopes, self._response, cell_change)


class WellEquations:
    """The equations of the open wells, with all that stays the same during a time step.

    Attributes:
        wells: With their heads.
        bores: The conditions in the bore at each perforation.
    """

    def __init__(self, wells: OpenWells, fluid: Fluid, scales: FloatArray, bores: CellConditions) -> None:
        self.wells = wells
        self.bores = bores
        self._fluid = fluid
        self._scales = scales
        self._starts = np.array(fluid.mixture.starts)
        self._members = np.array(fluid.mixture.members)
        self._arrays = WellArrays(
            offsets=wells.cells.offsets,
            cells=wells.cells.values,
            factors=wells.factors,
            heads=wells.heads,
            directions=wells.directions,
            crossflow=wells.crossflow,
            pressure_limits=wells.pressure_limits,
            measures=wells.measures,
            rate_limits=wells.rate_limits,
            streams=wells.streams,
        )

    def solve(self, properties: Properties, mixtures: FloatArray | None = None) -> WellFlows:
        """The flows for cells with these properties, from a guess of the mixtures if there is one."""
        wells = self.wells
        cells = wells.cells
        m = len(self._scales)
        guess = np.where(wells.directions[:, None] < 0, wells.streams, 1 / m) if mixtures is None else mixtures.copy()
        solution = WellSolution(
            pressures=np.empty(len(guess)),
            mixtures=guess,
            outflows=np.empty((len(cells.values), m)),
            slopes=np.empty((len(cells.values), 2, m, m)),
            equations=np.empty((len(guess), 2, m, m)),
        )
        pressures = properties.values[cells.values, self._fluid.mixture.oil_pressure]
        for _ in range(_MOST_RENEWALS):
            # The volume of the mixture z at each cell's pressure is w·z, and its partial volumes w hardly depend on z.
            bore = vessel_properties(self._fluid, (solution.mixtures / self._scales)[cells.rows], pressures, self.bores)
            volumes = partial_volumes(bore)
            surroundings = WellSurroundings(
                values=properties.values,
                slopes=properties.slopes,
                starts=self._starts,
                members=self._members,
                scales=self._scales,
                pressures=pressures,
                volumes=volumes,
                swelling=-np.einsum("nc,nc->n", volumes, bore.slopes[:, :m, 0]),
            )
            if solve_wells(self._arrays, surroundings, solution) < _SETTLED:
                break
        return WellFlows(wells, *solution)


@njit_cached
def _without_noise(
    offsets: IntArray,
    pressures: FloatArray,
    outflows: FloatArray,
    slopes: FloatArray,
    scales: FloatArray,
    net: FloatArray,
) -> FloatArray:
    resolved = net.copy()
    for w in range(len(net)):
        noise = 0.0
        for i in range(offsets[w], offsets[w + 1]):
            for c in range(len(scales)):
                noise += scales[c] * _NOISE_OF_FLOWS * abs(outflows[i, c])
                noise += scales[c] * _NOISE_OF_PRESSURE * abs(pressures[w] * slopes[i, 1, c, 0])
        for c in range(len(scales)):
            if abs(net[w, c]) * scales[c] <= noise:
                resolved[w, c] = 0.0
    return resolved
