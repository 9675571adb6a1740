"""The heads and flows that a run saved, once they are found to be whole and of this input's steps."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...kernels.ragged import sum_by
from ...kernels.types import FloatArray
from .connections import RUN_AGAIN, find_connections
from .grid import Grid
from .simulation import Package, Simulation, option, stated_periods, through_flopy

_BETWEEN_CELLS = "FLOW-JA-FACE"
# The ends of the steps are sums of many lengths, and a simulation in memory has more digits than its files.
SAME_TIME = 1e-7
# The verdict on a run is within so many bytes of the end of mfsim.lst.
_TAIL = 20_000


class Step(NamedTuple):
    """A time step, with its period and its number in that, from 0."""

    period: int
    number: int
    end: float
    length: float

    @property
    def label(self) -> str:
        """What messages call it."""
        return f"period {self.period + 1}, step {self.number + 1}"


@dataclass(frozen=True, eq=False)
class Budget:
    """The flows of one step.

    Attributes:
        between_cells: FLOW-JA-FACE.
        packages: For each package whose flows were saved, those into the aquifer by node.
    """

    between_cells: FloatArray
    packages: dict[Package, FloatArray]


class Output:
    """The head file and the budget file.

    Attributes:
        connections: Their order in the budget file.
        steps: Those with both heads and flows, in order.
        period_ends: The time at which each period ends.
        step_counts: The number of steps in each period; None where MODFLOW may have chosen them.
        warnings: Sentences about the run.
    """

    def __init__(self, simulation: Simulation, grid: Grid) -> None:
        from flopy.utils import CellBudgetFile, HeadFile

        self._simulation = simulation
        self._grid = grid
        self.warnings = _check_listing(simulation.folder / "mfsim.lst")
        self._head_path, self._budget_path = _result_files(simulation)
        self.connections = find_connections(simulation, grid)
        with through_flopy(f"{self._head_path.name}, which is cut short or damaged"):
            with HeadFile(self._head_path, precision="double") as heads:
                self._head_headers = heads.headers
            self._head_rows = _rows_by_step(self._head_headers)
            self._check_heads()
        with through_flopy(f"{self._budget_path.name}, which is cut short or damaged"):
            self._budget = CellBudgetFile(self._budget_path, precision="double")
            self._budget_rows = _rows_by_step(self._budget.headers)
            self._check_budget()

        periods = simulation.timing.perioddata.get_data()
        self.period_ends = np.cumsum(periods["perlen"].astype(np.float64))
        self._is_adaptive = option(simulation.timing, "ats_filerecord") is not None
        self.step_counts = [None if self._is_adaptive else int(count) for count in periods["nstp"]]
        self._check_steps("HEAD", self._head_path, self._head_headers, periods)
        self._check_steps("BUDGET", self._budget_path, self._budget.headers, periods)
        times = self._budget.headers[["totim", "delt"]].to_numpy()
        both = sorted(self._head_rows.keys() & self._budget_rows.keys())
        self.steps = [Step(*key, *times[self._budget_rows[key][0]].tolist()) for key in both]
        if not self.steps:
            raise InputError(
                f"no step has both heads and flows: write SAVE HEAD ALL and SAVE BUDGET ALL in the PERIOD blocks of "
                f"{simulation.required('OC').file}, and {RUN_AGAIN}"
            )

    def close(self) -> None:
        """Close the budget file."""
        self._budget.close()

    def heads(self, period: int, number: int) -> FloatArray | None:
        """Shape (layers, columns), if that step's were saved. A dry or inactive cell has ±1e30."""
        if (period, number) not in self._head_rows:
            return None
        offsets = self._head_headers.index[self._head_rows[period, number]]
        heads = np.array([np.fromfile(self._head_path, "<f8", self._grid.column_count, offset=at) for at in offsets])
        return self._finite(heads, self._head_path)

    def budget(self, step: Step) -> Budget:
        """A package's records add up, so that what it hands to the mover counts too."""
        count = self._grid.idomain.size
        name = self._budget_path.name
        between_cells = None
        packages: dict[Package, FloatArray] = {}
        for row in self._budget_rows[step.period, step.number]:
            header = self._budget.headers.iloc[row]
            if header["text"].startswith("DATA-"):
                continue
            with through_flopy(name):
                record = self._budget.get_record(int(row))
            if header["text"] == _BETWEEN_CELLS:
                between_cells = self._finite(record.ravel(), self._budget_path)
                continue
            is_list = record.dtype.names is not None
            # An entry that has no cell, as recharge over an inactive one, is written with no flow and any node.
            record = record[record["q"] != 0] if is_list else record
            if not (((record["node"] >= 1) & (record["node"] <= count)).all() if is_list else record.size == count):
                raise InputError(f"{name} is of another grid: its {header['text']} has other cells; {RUN_AGAIN}")
            flows = (
                sum_by(record["node"].astype(np.int64) - 1, record["q"].copy(), count) if is_list else record.ravel()
            )
            package = self._package_of(header["text"], header.get("paknam2", ""))
            packages[package] = packages.get(package, 0.0) + self._finite(flows, self._budget_path)
        if between_cells is None:
            raise InputError(f"{name} is cut short: it has no {_BETWEEN_CELLS} for {step.label}; {RUN_AGAIN}")
        return Budget(between_cells, packages)

    def _package_of(self, text: str, name: str) -> Package:
        kind = "CSUB" if text.startswith("CSUB") else text[:3]
        candidates = self._simulation.of_kind(kind)
        named = [package for package in candidates if package.name.upper()[:16] == name.upper()]
        if len(candidates) != 1 and not named:
            raise InputError(
                f"{self._budget_path.name} is of another model: it has flows of {text} {name}, which "
                f"{self._simulation.name_file} does not list; {RUN_AGAIN}"
            )
        return (named or candidates)[0]

    @staticmethod
    def _finite(values: FloatArray, path: Path) -> FloatArray:
        if not np.isfinite(values).all():
            raise InputError(f"the run failed: {path.name} holds values that are not numbers")
        return values

    def _check_heads(self) -> None:
        grid = self._grid
        headers = self._head_headers
        name = self._head_path.name
        sizes = headers["ncol"].astype(np.int64) * headers["nrow"]
        if (sizes != grid.column_count).any() or headers["ilay"].max() > grid.layer_count:
            raise InputError(
                f"{name} is of another grid: it has {headers['ilay'].max()} × {sizes.iloc[0]} cells, and the input "
                f"has {grid.layer_count} × {grid.column_count}; {RUN_AGAIN}"
            )
        is_whole = headers.index[-1] + 8 * grid.column_count == self._head_path.stat().st_size
        if not is_whole or any(len(rows) != grid.layer_count for rows in self._head_rows.values()):
            raise InputError(f"{name} is cut short, or has fewer layers than the input; {RUN_AGAIN}")

    def _check_budget(self) -> None:
        headers = self._budget.headers
        name = self._budget_path.name
        last = self._budget.get_record(len(headers) - 1)
        if self._budget.file.tell() != self._budget_path.stat().st_size or last is None:
            raise InputError(f"{name} is cut short; {RUN_AGAIN}")
        sizes = headers["ncol"][headers["text"] == _BETWEEN_CELLS]
        if (sizes != self.connections.size).any():
            raise InputError(
                f"{name} is of another grid: it has {sizes.iloc[0]} connections, and the input has "
                f"{self.connections.size}; {RUN_AGAIN}"
            )

    def _check_steps(self, what: str, path: Path, headers: Any, periods: Any) -> None:
        """The file must have the steps that the output control asks for, at the times that TDIS gives them."""
        saved = headers.drop_duplicates(["kper", "kstp"])
        times = dict(zip(zip(saved["kper"] - 1, saved["kstp"] - 1, strict=True), saved["totim"], strict=True))
        other_run = f"{path.name} is of another run: its times are not those of {self._simulation.timing.filename}"
        if not 1 <= saved["kper"].min() <= saved["kper"].max() <= len(periods):
            raise InputError(f"{other_run}; {RUN_AGAIN}")
        control = self._simulation.required("OC").content
        ends = [self._step_ends(periods, period) for period in range(len(periods))]
        for (period, number), time in {} if self._is_adaptive else times.items():
            if not 0 <= number < len(ends[period]) or abs(time - ends[period][number]) > SAME_TIME * time:
                raise InputError(f"{other_run}; {RUN_AGAIN}")
        for period, own in enumerate(ends):
            settings = _save_settings(control, what, period)
            if self._is_adaptive:
                # Only the period's end is known beforehand.
                reached = max((time for key, time in times.items() if key[0] == period), default=-np.inf)
                is_cut = any(kind in ("ALL", "LAST") for kind, _ in settings) and reached < own[-1] * (1 - SAME_TIME)
            else:
                is_cut = any((period, number) not in times for number in _saved_steps(settings, len(own)))
            if is_cut:
                raise InputError(
                    f"{path.name} is cut short, or the run stopped early: it lacks steps of period {period + 1} that "
                    f"the output control saves; {RUN_AGAIN}"
                )

    def _step_ends(self, periods: Any, period: int) -> FloatArray:
        length, count, growth = periods[period].tolist()[:3]
        powers = np.arange(count) * np.log(growth)
        lengths = np.exp(powers - powers.max())
        start = self.period_ends[period - 1] if period else 0.0
        return start + length * np.cumsum(lengths) / lengths.sum()


def saves_flows(simulation: Simulation, package: Package) -> bool:
    """Whether the input asks for the package's flows to be in the budget file."""
    return bool(option(simulation.model.name_file, "save_flows") or package.option("save_flows"))


def _rows_by_step(headers: Any) -> dict[tuple[int, int], Any]:
    groups = headers.groupby(["kper", "kstp"]).indices
    return {(int(period) - 1, int(number) - 1): rows for (period, number), rows in groups.items()}


def _save_settings(control: Any, what: str, period: int) -> list[tuple[str, list[int]]]:
    """The lines SAVE HEAD or SAVE BUDGET that are in force, each as its keyword and its numbers."""
    stated = [key for key in stated_periods(control) if key <= period]
    records = control.saverecord.get_data(stated[-1]) if stated else None
    lines = [re.findall(r"\w+", str(record).upper()) for record in ([] if records is None else records)]
    return [(line[1], [int(word) for word in line if word.isdigit()]) for line in lines if line[0] == what]


def _saved_steps(settings: list[tuple[str, list[int]]], count: int) -> set[int]:
    steps: set[int] = set()
    for kind, numbers in settings:
        if kind == "FREQUENCY" and numbers and numbers[0] > 0:
            steps.update(range(numbers[0] - 1, count, numbers[0]))
        listed = [number - 1 for number in numbers if 1 <= number <= count]
        steps.update({"ALL": range(count), "FIRST": [0], "LAST": [count - 1], "STEPS": listed}.get(kind, []))
    return steps


def _result_files(simulation: Simulation) -> tuple[Path, Path]:
    """The head file and the budget file; or a refusal with the lines that would make MODFLOW write them."""
    control = simulation.single("OC")
    stem = Path(simulation.name_file).stem
    file = control.file if control else f"{stem}.oc"
    lines = [] if control else [f"`OC6 {file}` to the PACKAGES of {simulation.name_file}"]
    if not saves_flows(simulation, simulation.required("NPF")):
        lines.append(f"`SAVE_FLOWS` to the OPTIONS of {simulation.name_file}")
    paths = []
    for what, suffix in (("HEAD", "hds"), ("BUDGET", "cbc")):
        record = control.option(f"{what.lower()}_filerecord") if control else None
        if record is None:
            lines.append(f"`{what} FILEOUT {stem}.{suffix}` to the OPTIONS of {file}")
        else:
            paths.append(simulation.path(record[0][0]))
        if not control or not any(
            _save_settings(control.content, what, key) for key in stated_periods(control.content)
        ):
            lines.append(f"`SAVE {what} ALL` to the PERIOD blocks of {file}")
    if lines:
        raise InputError(f"the run does not save its heads and flows: add {'; '.join(lines)}; and {RUN_AGAIN}")
    for path in paths:
        if not path.is_file() or not path.stat().st_size:
            raise InputError(f"{path} is missing or empty, so the run has no results yet; run MODFLOW first")
    return paths[0], paths[1]


def _check_listing(path: Path) -> tuple[str, ...]:
    """Refuse a run that did not come to its end. One that was told to CONTINUE past failures gets a warning."""
    if not path.is_file():
        return ()
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _TAIL, 0))
        tail = file.read().decode("latin-1").lower()
    has_diverged = "convergence failure" in tail or "failed to converge" in tail or "did not converge" in tail
    if "normal termination" not in tail or "premature termination" in tail:
        cause = "its solver did not converge" if has_diverged else "it stopped with an error, or is still going"
        raise InputError(f"the run failed: {cause} ({path.name} does not end with 'Normal termination')")
    return (f"MODFLOW's solver did not converge in some steps, and the run went on; see {path.name}.",) * has_diverged
