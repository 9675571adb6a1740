"""What the boundary packages do in one step, checked against the flows that MODFLOW saved for them."""

from dataclasses import dataclass, field

import numpy as np

from ...errors import InputError
from ...kernels.ragged import sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from .connections import RUN_AGAIN
from .grid import Grid
from .output import Budget, Step, saves_flows
from .period_data import Entries, entries_of
from .simulation import GIVEN_FLOWS, Package, Simulation

# Saved values are not the input's if one is off by this share of itself and by this share of the largest. The bound
# holds for any flows, so a smaller difference does no harm.
_OF_OWN = 1e-2
_OF_LARGEST = 1e-4
# The rounding of a head, as a share of it, in a simulation in memory.
HEAD_ROUNDING = 1e-8


@dataclass(frozen=True, eq=False)
class Beds:
    """Entries that each take conductance × (max(h, floor) - head) out of a cell. Those of GHB have no floor."""

    nodes: IntArray
    conductance: FloatArray
    head: FloatArray
    floor: FloatArray | None = None

    @property
    def inflows_when_dry(self) -> FloatArray:
        """What each entry gives a cell whose head is below its floor; zero without floors."""
        return self.conductance * (0.0 if self.floor is None else self.head - self.floor)

    def take(self, rows: BoolArray) -> "Beds":
        """The flagged entries."""
        floor = None if self.floor is None else self.floor[rows]
        return Beds(self.nodes[rows], self.conductance[rows], self.head[rows], floor)


@dataclass(eq=False)
class Stresses:
    """By package. Only cells whose head MODFLOW solved for have rates and beds.

    Attributes:
        fixed: The nodes of each CHD package.
        rates: Flows into the aquifer that do not depend on the head, by node.
        beds: Flows that do.
        inflows: MODFLOW's net flow into the aquifer, for all but CHD.
        given: The packages whose rates are MODFLOW's results, and not its input.
        assumes: Sentences about those.
        with_series: The packages that have time series.
    """

    fixed: dict[Package, IntArray] = field(default_factory=dict)
    rates: dict[Package, FloatArray] = field(default_factory=dict)
    beds: dict[Package, Beds] = field(default_factory=dict)
    inflows: dict[Package, float] = field(default_factory=dict)
    given: list[Package] = field(default_factory=list)
    assumes: list[str] = field(default_factory=list)
    with_series: list[Package] = field(default_factory=list)


def differing(saved: FloatArray, expected: FloatArray, rounding: FloatArray | float = 0.0) -> BoolArray:
    """Where saved flows are not those that the input gives for the saved heads."""
    sizes = np.maximum(np.abs(saved), np.abs(expected))
    return np.abs(saved - expected) > _OF_OWN * sizes + _OF_LARGEST * sizes.max(initial=0.0) + rounding


def stale(file: str, step: Step, finding: str) -> InputError:
    """The refusal of results that an input file does not give."""
    return InputError(f"the results are not those of {file}: in {step.label}, {finding}; {RUN_AGAIN}")


class StressReader:
    """Reads the packages of one step, whose `heads` are given by node and are NaN in dry and inactive cells."""

    def __init__(self, simulation: Simulation, grid: Grid, step: Step, heads: FloatArray, budget: Budget) -> None:
        self._simulation = simulation
        self._grid = grid
        self._step = step
        self._heads = heads
        self._saved = budget.packages
        self._is_free = ~np.isnan(heads)
        self._stresses = Stresses()

    def read(self) -> Stresses:
        """No other package acts in a CHD cell, so those come first."""
        simulation = self._simulation
        for package in simulation.of_kind("CHD"):
            self._fix_heads(package)
        for package in simulation.of_kind("WEL", "RCH", "GHB", "RIV", "DRN", *GIVEN_FLOWS):
            if reason := _why_given(package):
                self._take_as_given(package, reason)
            elif package.kind == "WEL":
                entries = self._entries(package)
                self._add_rates(package, self._in_free_cells(entries.nodes, entries.values["q"]))
            elif package.kind == "RCH":
                self._add_rates(package, self._recharge(package))
            else:
                self._add_beds(package)
        if simulation.single("MVR"):
            self._stresses.assumes.append("The water that MVR moves between packages is taken as MODFLOW computed it.")
        return self._stresses

    def _take_as_given(self, package: Package, reason: str) -> None:
        self._stresses.rates[package] = rates = self._required(package) * self._is_free
        self._stresses.inflows[package] = float(rates.sum())
        self._stresses.given.append(package)
        self._stresses.assumes.append(
            f"The flows of {package.kind} ({package.file}) are taken as MODFLOW computed them, {reason}."
        )

    def _required(self, package: Package) -> FloatArray:
        if package in self._saved:
            return self._saved[package]
        if saves_flows(self._simulation, package):
            raise stale(package.file, self._step, "the budget file lacks its flows, and may be cut short")
        raise InputError(
            f"the flows of {package.kind} were not saved: add `SAVE_FLOWS` to the OPTIONS of "
            f"{self._simulation.name_file}, and {RUN_AGAIN}"
        )

    def _entries(self, package: Package) -> Entries:
        entries = entries_of(package, self._grid, self._step)
        if entries.has_series:
            self._stresses.with_series.append(package)
        if len(entries.nodes) and saves_flows(self._simulation, package):
            self._required(package)
        return entries

    def _in_free_cells(self, nodes: IntArray, values: FloatArray) -> FloatArray:
        return sum_by(nodes, values, len(self._heads)) * self._is_free

    def _fix_heads(self, package: Package) -> None:
        entries = self._entries(package)
        is_wet = ~np.isnan(self._heads[entries.nodes])
        nodes = entries.nodes[is_wet]
        stated = entries.values["head"][is_wet]
        saved = self._heads[nodes]
        tolerance = HEAD_ROUNDING * np.abs(saved) + _OF_LARGEST * (np.nanmax(self._heads) - np.nanmin(self._heads))
        if len(wrong := np.flatnonzero(np.abs(saved - stated) > tolerance)):
            cell = self._grid.label(nodes[wrong[0]])
            raise stale(
                package.file, self._step, f"the head of {cell} is {saved[wrong[0]]:g}, not {stated[wrong[0]]:g}"
            )
        if package in self._saved and np.delete(self._saved[package], nodes).any():
            raise stale(package.file, self._step, "the run fixed the heads of cells that it does not list")
        self._heads[nodes] = stated
        self._is_free[nodes] = False
        self._stresses.fixed[package] = nodes

    def _check(self, package: Package, expected: FloatArray, rounding: FloatArray | float = 0.0) -> None:
        saved = self._saved.get(package, expected)
        if len(wrong := np.flatnonzero(differing(saved, expected, rounding))):
            node = wrong[0]
            finding = (
                f"the flow into {self._grid.label(node)} is {saved[node]:g}, and the input gives {expected[node]:g}"
            )
            raise stale(package.file, self._step, finding)
        self._stresses.inflows[package] = float(saved.sum())

    def _add_rates(self, package: Package, rates: FloatArray) -> None:
        self._check(package, rates)
        self._stresses.rates[package] = rates

    def _recharge(self, package: Package) -> FloatArray:
        """Recharge that is aimed at a dry or inactive cell may pass down, and under a lake it may be dropped.

        There the budget tells which cell gets it, if any; the input still tells how much.
        """
        grid = self._grid
        entries = self._entries(package)
        columns = entries.nodes % grid.column_count
        amounts = entries.values["recharge"] * grid.areas[columns]
        is_diverted = np.isnan(self._heads[entries.nodes]) | bool(self._simulation.of_kind("LAK"))
        rates = self._in_free_cells(entries.nodes[~is_diverted], amounts[~is_diverted])
        is_diverted &= self._is_free.reshape(grid.idomain.shape).any(axis=0)[columns] & (amounts != 0)
        if not is_diverted.any():
            return rates
        diverted = sum_by(columns[is_diverted], amounts[is_diverted], grid.column_count)
        saved = self._required(package)
        received = np.where(differing(saved, rates) | (rates == 0), saved - rates, 0.0).reshape(grid.idomain.shape)
        totals = received.sum(axis=0)
        return rates + (diverted * received / np.where(totals == 0, 1.0, totals)).ravel()

    def _add_beds(self, package: Package) -> None:
        entries = self._entries(package)
        kept = self._is_free[entries.nodes] & (entries.values["cond"] > 0)
        values = {name: column[kept] for name, column in entries.values.items()}
        head = next(values[name] for name in ("bhead", "stage", "elev") if name in values)
        beds = Beds(entries.nodes[kept], values["cond"], head, values.get("rbot", values.get("elev")))
        own = self._heads[beds.nodes]
        drops = beds.head - (own if beds.floor is None else np.maximum(own, beds.floor))
        rounding = self._in_free_cells(beds.nodes, HEAD_ROUNDING * beds.conductance * np.abs(own))
        self._check(package, self._in_free_cells(beds.nodes, beds.conductance * drops), rounding)
        self._stresses.beds[package] = beds


def _why_given(package: Package) -> str | None:
    """The end of a sentence, if the package's law is not one that the stack has."""
    if package.kind in GIVEN_FLOWS:
        return "and do not respond to the error of the heads"
    if package.option("auto_flow_reduce") is not None:
        return "since AUTO_FLOW_REDUCE makes them depend on the head"
    if package.option("auxdepthname") is not None:
        return "since AUXDEPTHNAME scales them with the depth"
    if package.option("tas_filerecord") is not None:
        return "since they come from time-array series"
    return None
