"""A finished run, and its state in any saved step."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.types import BoolArray, FloatArray
from .aquifer import Aquifer, Medium
from .connections import RUN_AGAIN
from .grid import read_grid, refuse_cells
from .output import Budget, Output, Step, saves_flows
from .rims import held_edges, holders, with_rim_flows
from .simulation import load_simulation, through_flopy
from .stresses import Stresses, StressReader, stale

# MODFLOW writes 1e30 for the head of an inactive cell, and -1e30 for that of a dry one.
_NO_HEAD = 1e29


@dataclass(frozen=True, eq=False)
class State:
    """The model and MODFLOW's solution in one step. Arrays by cell have the shape (layers, columns).

    Attributes:
        step: Which.
        heads: NaN in dry and inactive cells.
        is_free: Whether MODFLOW solved for a cell's head: it is active, wet, and has no CHD.
        is_held: Shape (layers, edges): whether a row of CHD cells holds the head on an edge of the boundary.
        is_meshed: Whether a cell is free, or in such a row.
        lateral: Shape (layers, edges): the flow from the first column of each edge to the second.
        downward: The flow from a cell to `Grid.below`.
        released: The flow out of storage; None in a steady step, or if it was not saved.
        medium: Frozen at these heads.
        stresses: Those in force.
    """

    step: Step
    heads: FloatArray
    is_free: BoolArray
    is_held: BoolArray
    is_meshed: BoolArray
    lateral: FloatArray
    downward: FloatArray
    released: FloatArray | None
    medium: Medium
    stresses: Stresses


class Run:
    """The input and the results of a simulation, given as for `load_simulation`."""

    def __init__(self, source: Any) -> None:
        self.simulation = load_simulation(source)
        with through_flopy(f"the simulation in {self.simulation.folder}"):
            self.grid = read_grid(self.simulation.required("DIS", "DISV"))
            self.aquifer = Aquifer(self.simulation, self.grid)
            self.output = Output(self.simulation, self.grid)

    def heads(self, period: int, number: int) -> FloatArray | None:
        """As in `State`, if they were saved in that step."""
        heads = self.output.heads(period, number)
        if heads is None:
            return None
        is_wet = np.abs(heads) < _NO_HEAD
        is_active = self.grid.idomain > 0
        is_wrong = (is_wet != is_active) & ~(self.aquifer.is_convertible & (heads < 0))
        refuse_cells(self.grid, is_wrong, f"{RUN_AGAIN}: the saved heads are of a grid with another IDOMAIN")
        return np.where(is_wet, heads, np.nan)

    def _released(self, step: Step, budget: Budget) -> FloatArray | None:
        """The saved flows out of storage, by node, once they agree with the input on whether the step is steady."""
        storage = self.simulation.single("STO")
        if storage is None:
            return None
        saved = budget.packages.get(storage)
        if not self.aquifer.is_transient(step.period):
            if saved is not None and saved.any():
                raise stale(storage.file, step, "storage has flows, although the period is steady")
            return None
        if saved is None and saves_flows(self.simulation, storage) and self.aquifer.storativity.any():
            raise stale(storage.file, step, "the budget file has no flows of storage, although the period is transient")
        return saved

    def state(self, step: Step) -> State:
        """Read and check one of `output.steps`."""
        simulation = self.simulation
        grid = self.grid
        connections = self.output.connections
        heads = self.heads(step.period, step.number)
        assert heads is not None
        if np.isnan(heads).all():
            raise InputError(f"every cell is dry in {step.label}, so there is no flow to judge")
        budget = self.output.budget(step)
        lateral = connections.edge_flows(grid, budget.between_cells)
        downward = connections.downward_flows(budget.between_cells)
        with through_flopy(f"the input of {step.label} in {simulation.folder}"):
            stresses = StressReader(simulation, grid, step, heads.ravel(), budget).read()
            is_fixed = np.zeros(heads.shape, bool)
            is_fixed.flat[np.concatenate([np.arange(0), *stresses.fixed.values()])] = True
            medium = self.aquifer.medium(step.period, heads, is_fixed, downward)
        is_free = ~np.isnan(heads) & ~is_fixed
        if not is_free.any():
            raise InputError(f"every wet cell has a constant head in {step.label}, so there is no flow to judge")
        self.aquifer.check_flows(step, medium, np.where(is_fixed, np.nan, heads), lateral, downward)
        is_held = held_edges(grid, list(stresses.fixed.values()), heads)
        released = self._released(step, budget)
        return State(
            step=step,
            heads=heads,
            is_free=is_free,
            is_held=is_held,
            is_meshed=is_free | holders(grid, is_held),
            lateral=with_rim_flows(grid, is_held, lateral, downward),
            downward=downward,
            released=None if released is None else released.reshape(heads.shape) * is_free,
            medium=medium,
            stresses=stresses,
        )
