"""A reservoir between two time steps, and what can be done to it. Everything is collective."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays.ragged import Ragged, sum_by
from ..arrays.types import BoolArray, FloatArray, IntArray
from ..errors import InputError
from ..parallel.exchange import anywhere, reduced, total
from .assumptions import grid_assumptions, well_sources
from .cells import discretise, regions_of
from .checks import by_cell
from .clock import Clock
from .estimators import Estimate, Estimator, Instant
from .hierarchy import build_levels
from .initial import fluid_of, initial_states
from .ledger import saved
from .linear import LinearSolver
from .linearization import Linearization
from .merging import Merging
from .model import Explicit, Model, Period
from .newton import Attempt, solve_step
from .options import Options
from .regridding import Contents, Signs, find_fronts, mark, transfer
from .report import CAUSES, CellResults, Checkpoint
from .single_phase import SinglePhaseFlow
from .step import Step
from .stopping import Yardsticks
from .upscaling import Upscaling
from .wells import WellFlows, Wells, component_scales, for_step, open_wells, survey


class Reservoir:
    """Holds the grid, its contents and the solvers.

    Attributes:
        cells: The model's.
        fluid: What fills them.
        scales: The volume of a unit of each component at the initial mean pressure.
        well_names: Of the whole schedule.
        merging: The present grid.
        held: Its contents.
        properties: Those of their states.
        doubts: Why the estimate is only indicative, if it is.
    """

    def __init__(self, model: Model, options: Options, clock: Clock) -> None:
        self._model, self._options, self._clock = model, options, clock
        self.fluid = fluid_of(model)
        self.well_names, well_cells = survey(model.schedule, model.grid.mesh.cell_count)
        self.cells = discretise(model, options.scheme, well_cells)
        self.merging, network = Merging.none(self.cells), self.cells.network
        states = initial_states(model, self.fluid, self.cells)
        self.properties = self.fluid.properties(states, network.medium)
        amounts = self.properties.values[:, : states.shape[1] - 1] * network.pore_volumes[:, None]
        self.held = Contents(states, self.properties.ratios, amounts)
        self._first_pressure = self.mean_pressure()
        self.scales = component_scales(self.fluid, self._first_pressure)
        self._typical_volume = (
            total(network.layout.comm, network.pore_volumes[: network.owned_count]) / network.layout.size
        )
        self._upscaling: Upscaling | None = None
        if "mesh" in options.adapted:
            with clock.on("adapt"):
                self._upscaling = self._unmerged()
        with clock.on("estimate"):
            self._estimator = Estimator(self.cells, self.fluid.mixture, self.scales, model.gravity)
        self.doubts = self._estimator.doubts
        self.assumes = (*self.doubts, *model.assumes, *grid_assumptions(self.cells, model.gravity))
        self._solver: tuple[Merging, Ragged, LinearSolver] | None = None
        self._instant: Instant | None = None
        self._debts, self._jumps = np.zeros((network.owned_count, len(self.scales))), np.empty((0, len(self.scales)))
        self._squares = np.zeros((network.owned_count, len(CAUSES) + 1))
        self._length, self._sinks = 0.0, np.zeros(len(states))
        self._fronts, self._haste = np.zeros(network.owned_count, bool), 1.0

    def _unmerged(self) -> Upscaling:
        model, cells, grid = self._model, self.cells, self._model.grid
        count, network = grid.mesh.cell_count, cells.network
        boxes = (
            None if grid.indices is None else by_cell(grid.indices, count, "the indices", 3)[cells.ids].astype(np.int64)
        )
        zones = (
            np.zeros(count, np.int64)
            if isinstance(model.initial, Explicit)
            else regions_of(model, "equilibrium", len(model.initial))
        )
        hierarchy = build_levels(
            cells, boxes, zones[cells.ids], self.properties, self._options.levels or 4 - grid.mesh.dimension
        )
        return Upscaling(
            cells,
            hierarchy,
            network.layout.spread(grid.mesh.centroids[: network.owned_count]),
            SinglePhaseFlow.at_rest(network),
        )

    def wells_of(self, period: Period) -> Wells:
        """On the model's own cells."""
        return open_wells(period, self.well_names, self.cells, self.fluid.mixture.components, self.scales)

    def mean_pressure(self) -> float:
        """Weighted by the pore volume of hydrocarbons."""
        network, owned = self.merging.network, self.merging.network.owned_count
        pressures, (reference, compressibility) = self.held.states[:owned, 0], network.medium.rock[:owned].T
        x = compressibility * (pressures - reference)
        volumes = network.pore_volumes[:owned] * (1 + x + x * x / 2)
        if self.fluid.mixture.phases[0] == "water":
            volumes *= np.maximum(1 - self.properties.saturations[:owned, 0], 1e-12)
        moment, volume = reduced(network.layout.comm, [volumes @ pressures, volumes.sum()])
        return float(moment / volume)

    def in_place(self) -> FloatArray:
        """Of each component."""
        network = self.merging.network
        return reduced(network.layout.comm, [column.sum() for column in self.held.amounts[: network.owned_count].T])

    def attempt(
        self, period: Period, wells: Wells, length: float, yardsticks: Yardsticks
    ) -> tuple[Attempt, Estimate | None]:
        """Try a time step, and estimate its error if Newton converges. The contents stay as they are."""
        merging, options, held, found = self.merging, self._options, self.held, self.properties
        network, gravity = merging.network, self._model.gravity
        medium = network.medium
        if math.isfinite(period.dissolution):
            limited = period.dissolution_everywhere | (found.saturations[:, -1] > 0)
            medium = replace(medium, caps=np.where(limited, held.ratios + period.dissolution * length, np.inf))
        perforations = wells.cells
        wells = replace(wells, cells=Ragged(merging.parents[perforations.values], perforations.offsets))
        mean = self.mean_pressure() if np.isfinite(wells.rates[:, -1]).any() else 0.0
        wells = for_step(wells, self.fluid, self.scales, medium, found, gravity, mean)
        step = Step(
            network,
            self.fluid,
            self.scales,
            gravity,
            medium,
            wells,
            held.amounts,
            length,
            float(options.linearization == "newton"),
            self._typical_volume,
            self._first_pressure / 5,
        )
        known = medium is network.medium and "solvers" not in options.adapted
        start = step.evaluate(held.states.copy(), found if known else None)
        self._starting_flows = start.wells
        if self._instant is None:
            with self._clock.on("estimate"):
                self._instant = self._estimator.estimate(
                    merging, Linearization(step, start), start, None, self._debts, self._jumps
                ).end
        if self._solver is None or self._solver[0] is not merging or self._solver[1] is not perforations:
            with self._clock.on("adapt" if self._solver and self._solver[0] is not merging else "solve"):
                self._solver = (
                    merging,
                    perforations,
                    LinearSolver(options.linear_solver, network, wells.cells, self.scales),
                )
        attempt = solve_step(step, start, self._solver[2], options, yardsticks, self._clock)
        if attempt.end is None:
            return attempt, None
        with self._clock.on("estimate"):
            return attempt, self._estimator.estimate(
                merging, attempt.last, attempt.end, self._instant, self._debts, self._jumps
            )

    def sources_of(self, flows: WellFlows) -> IntArray:
        """The `WellSource` of each open well in the last attempt, which ended with these flows."""
        return well_sources(self._starting_flows, flows, self.scales)

    def accept(self, wells: Wells, attempt: Attempt, estimate: Estimate) -> None:
        """Move on to the end of the step. What its residual has left over goes into the next one."""
        step, end = attempt.last.step, attempt.end
        assert end is not None
        if self._upscaling:
            with self._clock.on("adapt"):
                self._fronts, self._haste = self._fronts_of(attempt)
        debts = -step.length * end.terms.residual
        amounts = end.properties.values[:, : len(self.scales)] * step.network.pore_volumes[:, None] + debts
        self.held, self.properties = Contents(end.states, end.properties.ratios, amounts), end.properties
        self._debts, self._jumps = self.merging.shared(debts), self._jumps[:0]
        self._instant, self._squares, self._length = estimate.end, estimate.cells, step.length
        self._sinks = sum_by(wells.cells.values, end.wells.outflows @ self.scales, len(self._sinks))

    def _fronts_of(self, attempt: Attempt) -> tuple[BoolArray, float]:
        assert attempt.end is not None
        after, m = attempt.end.properties.values, len(self.scales)
        changes = (after[:, :m] - self.properties.values[:, :m]) * self.scales
        return find_fronts(self.merging, changes, after[:, self.fluid.mixture.densities.stop])

    def has_fronts(self) -> bool:
        """Whether any has moved in the last step."""
        return anywhere(self.cells.mesh.comm, self._fronts)

    def regrid(self, period: Period, length: float, tried: tuple[Attempt, Estimate] | None = None) -> bool:
        """Split and merge by the last step's estimator; or only split, by that of a step to be taken again.

        Returns:
            Whether the grid has changed.
        """
        assert self._upscaling is not None
        old, held, upscaling = self.merging, self.held, self._upscaling.following(self._sinks)
        squares = tried[1].cells if tried else self._squares
        fronts, haste = self._fronts_of(tried[0]) if tried else (self._fronts, self._haste)
        fills = old.copied(self.properties.values[:, : len(self.scales)] * self.scales)
        levels = mark(old, upscaling, Signs(squares[:, -1], fills, fronts, haste), length, self._options)
        levels = np.minimum(levels, old.levels) if tried else levels
        if upscaling is self._upscaling and not anywhere(self.cells.mesh.comm, levels != old.levels):
            return False
        self._upscaling = upscaling
        new, capped = self._upscaling.merge(levels), math.isfinite(period.dissolution)
        self._settle(
            new, transfer(old, new, held, self.properties, self.fluid, self.scales, self._model.gravity, capped), capped
        )
        jumps = new.shared(self.held.amounts) - old.shared(held.amounts)
        self._jumps = jumps + self._jumps if len(self._jumps) else jumps
        return True

    def _settle(self, merging: Merging, held: Contents, capped: bool) -> None:
        medium = merging.network.medium
        self.merging, self.held = merging, held
        self.properties = self.fluid.properties(held.states, replace(medium, caps=held.ratios) if capped else medium)

    def results(self) -> CellResults:
        """On the model's owned cells."""
        merging, ids = self.merging, self.cells.ids[: len(self.merging.levels)]
        leaders = np.empty(len(merging.network.depths), np.int64)
        leaders[merging.parents[: len(ids)][::-1]] = ids[::-1]
        estimators = np.sqrt(self._length * self._squares.T)
        return CellResults(
            pressure=merging.copied(self.held.states[:, 0]),
            saturations=merging.copied(np.clip(self.properties.saturations, 0.0, 1.0)),
            ratio=merging.copied(self.held.ratios) if getattr(self.fluid, "live", False) else None,
            amounts=merging.shared(self.held.amounts),
            estimators=dict(zip(CAUSES, estimators, strict=False)),
            levels=np.where(merging.shares[: len(ids)] < 1, merging.levels, 0),
            groups=merging.copied(leaders),
        )

    def arrays(self) -> Checkpoint:
        """By cell of the whole mesh."""
        merging, held = self.merging, self.held
        own = {
            "states": merging.copied(held.states),
            "ratios": merging.copied(held.ratios),
            "amounts": merging.shared(held.amounts),
            "debts": self._debts,
            "estimators": self._squares,
            "fronts": self._fronts.astype(np.int64),
            "levels": merging.levels,
            "sinks": np.column_stack([self._sinks, self._upscaling.flow.sinks if self._upscaling else self._sinks]),
        }
        return {"haste": np.array(self._haste)} | {name: self.cells.mesh.gather(rows) for name, rows in own.items()}

    def restore(self, start: Mapping[str, Any], capped: bool) -> None:
        """From a checkpoint."""
        ids, count, m = self.cells.ids, self.cells.mesh.cell_count, len(self.scales)
        owned, merging = ids[: len(self.merging.levels)], self.merging
        states = saved(start, "states", (count, m + 1))
        if (states[:, 0] <= 0).any():
            raise InputError("the checkpoint holds a pressure that is not positive")
        self._fronts, self._haste = saved(start, "fronts", (count,))[owned] > 0, float(saved(start, "haste", ()))
        self._sinks, upscaled = saved(start, "sinks", (count, 2))[ids].T * self.cells.in_wells
        if self._upscaling:
            self._upscaling = self._upscaling.following(upscaled)
            merging = self._upscaling.merge(self._whole_blocks(saved(start, "levels", (count,))[owned]))
        leaders = np.empty(len(merging.network.depths), np.int64)
        leaders[merging.parents] = ids
        amounts = merging.summed(saved(start, "amounts", (count, m))[owned])
        states, ratios = map(
            merging.network.layout.update, (states[leaders], saved(start, "ratios", (count,))[leaders])
        )
        self._settle(merging, Contents(states, ratios, amounts), capped)
        self._debts, self._squares = (
            saved(start, "debts", (count, m))[owned],
            saved(start, "estimators", (count, len(CAUSES) + 1))[owned],
        )

    def _whole_blocks(self, wanted: FloatArray) -> IntArray:
        """On other ranks the blocks are cut differently. One is merged only if all its cells were."""
        assert self._upscaling is not None
        levels = np.zeros(len(wanted), np.int64)
        for number, level in enumerate(self._upscaling.hierarchy, 1):
            levels[(np.bincount(level.blocks, wanted < number) == 0)[level.blocks]] = number
        return levels
