"""Set up and solve one time step of a reservoir, and move the reservoir on to its end."""

from dataclasses import replace
from typing import NamedTuple

from ...kernels.ragged import Ragged, sum_by
from ...parallel.exchange import total
from ..clock import Clock
from ..coarsening.merging import Merging
from ..coarsening.transfer import CellContents
from ..discretisation.time_step import StepIterate, TimeStep
from ..model import Period
from ..options import Options
from ..solvers.linear import LinearSolver
from ..solvers.newton import NewtonResult, solve_step
from ..solvers.stopping import ReferenceErrors
from ..wells.heads import wells_for_step
from ..wells.open_wells import OpenWells
from .reservoir import Reservoir

# The pressure at which the scales hold is so many times `TimeStep.low_pressure`.
_PRESSURE_RANGE = 5


class _KeptSolver(NamedTuple):
    """A linear solver, with the grid and the perforations for whose pattern it was made."""

    solver: LinearSolver
    merging: Merging
    perforations: Ragged


class Stepper:
    """Takes the time steps of one reservoir, and keeps the linear solver from one to the next. Collective."""

    def __init__(self, reservoir: Reservoir, options: Options, clock: Clock) -> None:
        self._reservoir = reservoir
        self._options = options
        self._clock = clock
        fine = reservoir.fine.network
        self._typical_volume = total(fine.layout.comm, fine.pore_volumes[: fine.owned_count]) / fine.layout.size
        self._kept: _KeptSolver | None = None

    def set_up(self, period: Period, wells: OpenWells, length: float) -> tuple[TimeStep, StepIterate]:
        """The equations of a step of this length (Section 7.5), and their first iterate: the present states."""
        reservoir = self._reservoir
        merging = reservoir.merging
        conditions = merging.network.conditions
        has_caps = reservoir.fluid.limited_ratios(period).any()
        if has_caps:
            rises = reservoir.fluid.ratio_rises(period, reservoir.properties)
            conditions = conditions._replace(ratio_caps=reservoir.contents.ratios + rises * length)
        well_equations = wells_for_step(
            replace(wells, cells=Ragged(merging.parents[wells.cells.values], wells.cells.offsets)),
            reservoir.fluid,
            scales=reservoir.scales,
            conditions=conditions,
            properties=reservoir.properties,
            gravity=reservoir.model.gravity,
            mean_pressure=reservoir.mean_pressure() if wells.limit_reservoir_volume else 0.0,
        )
        step = TimeStep(
            network=merging.network,
            fluid=reservoir.fluid,
            scales=reservoir.scales,
            gravity=reservoir.model.gravity,
            conditions=conditions,
            well_equations=well_equations,
            amounts=reservoir.contents.amounts,
            length=length,
            blended=self._options.linearization == "blended",
            typical_volume=self._typical_volume,
            low_pressure=reservoir.initial_pressure / _PRESSURE_RANGE,
        )
        # New caps change the properties, and relaxation would overwrite them.
        reusable = not has_caps and "solvers" not in self._options.adapted
        return step, step.evaluate(reservoir.contents.states.copy(), reservoir.properties if reusable else None)

    def solve(self, step: TimeStep, start: StepIterate, wells: OpenWells, reference: ReferenceErrors) -> NewtonResult:
        """Run Newton's method on a step that was set up for these wells. The reservoir stays as it is."""
        kept = self._kept
        merging = self._reservoir.merging
        if kept is None or kept.merging is not merging or kept.perforations is not wells.cells:
            with self._clock.on("adapt" if kept and kept.merging is not merging else "solve"):
                solver = LinearSolver(self._options.linear_solver, step.network, step.wells.cells, step.scales)
            kept = self._kept = _KeptSolver(solver, merging, wells.cells)
        return solve_step(step, start, kept.solver, options=self._options, reference=reference, clock=self._clock)

    def accept(self, step: TimeStep, end: StepIterate, wells: OpenWells) -> None:
        """Move the reservoir on to the end of a step.

        The cells get exactly what the flows have left in them, so no mass is lost wherever the solvers stopped. What
        their states hold less than that is the mass defect, which the next step makes good.
        """
        reservoir = self._reservoir
        mass_defect = -step.length * end.terms.residual
        amounts = end.properties.amounts * step.network.pore_volumes[:, None] + mass_defect
        reservoir.contents = CellContents(end.states, end.properties.ratios, amounts)
        reservoir.properties = end.properties
        reservoir.mass_defect = reservoir.merging.shared(mass_defect)
        reservoir.moved = reservoir.moved[:0]
        reservoir.well_sinks = sum_by(wells.cells.values, end.wells.outflows @ step.scales, len(reservoir.well_sinks))
