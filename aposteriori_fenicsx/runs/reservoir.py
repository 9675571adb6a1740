"""Run a deck, and write its results as it goes."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ComputationError, InputError
from ..io.atomic import write_whole
from ..io.decks import Deck
from ..io.parsing.text import FilePath, naming
from ..io.results import checkpoint
from ..io.results.folders import FORMAT, check_writable, to_json
from ..io.results.history import History, needed_fields
from ..io.results.series import FRAMES, Frames, cell_fields, write_collection
from ..io.results.summary import write_summary_files
from ..kernels.types import FloatArray
from ..parallel.failure import failing_together
from ..parallel.gathering import broadcast
from ..reporting.reports.reservoir import reservoir_report
from ..reservoir.options import Options
from ..reservoir.report import Checkpoint, Report
from ..reservoir.simulation import simulate

# A file that is written anew at each report waits until the run has gone on this many times as long as writing took.
_RUNNING_PER_WRITING = 50
# A short run writes report.html only once, at its end.
_FIRST_PAGE_SECONDS = 20.0
_NOT_RECORDED = "The checkpoint does not record what the bound leaves out; run the deck afresh to learn it."


@dataclass(frozen=True, eq=False)
class Run:
    """What a run of a deck reached. The same on all ranks.

    Attributes:
        result: What result.json holds.
        summary: `day` and each vector, such as `WBHP:INJ` → its value at each report, in the deck's units.
        failure: Why it ended before the deck's last report time, if it did.
    """

    result: dict[str, Any]
    summary: dict[str, FloatArray]
    failure: str | None

    @property
    def assumes(self) -> tuple[str, ...]:
        """Sentences that say what the bound leaves out. Empty if it is proven for the deck as stated."""
        return tuple(self.result["assumes"])


# A result beyond the range of a file's numbers is written as infinite.
@np.errstate(all="ignore")
def run_deck(
    deck: Deck,
    options: Options | None = None,
    folder: FilePath | None = None,
    *,
    resume: bool = False,
    watch: Callable[[Report], bool | None] | None = None,
) -> Run:
    """Simulate a deck. If the computation fails, what it had reached is written and returned. Collective.

    Args:
        folder: Where the results go, if anywhere.
        resume: Go on from the checkpoint in the folder, if it has one.
        watch: Is given each report. If it returns True, as it must on all ranks or none, the run stops there.

    Raises:
        InputError: If the model makes no sense, or the checkpoint is of another deck or other options.
    """
    comm = deck.grid.mesh.comm
    options = options or Options()
    started = time.perf_counter()
    if folder is not None:
        check_writable(comm, folder)
    elif resume:
        raise InputError("a run can only be resumed from a results folder")
    history = History()
    state = None
    notes = []
    with failing_together(comm):
        if comm.rank == 0 and resume and folder is not None:
            if Path(folder, checkpoint.NAME).exists():
                history, state = checkpoint.read_checkpoint(Path(folder), deck, options)
            else:
                notes.append(f"{folder} had no checkpoint, so the run started from the beginning.")
    started -= deck.seconds + history.result.get("seconds", {}).get("total", 0.0)
    writer = _Writer(Path(folder), deck, options, history) if folder is not None else None

    failure = None
    try:
        for report in _reports(deck, options, broadcast(comm, state)):
            fields = cell_fields(deck, report)
            whole = needed_fields(deck, fields)
            with failing_together(comm):
                if comm.rank == 0:
                    history.add(deck, options, report, whole)
                    history.result["seconds"]["total"] = time.perf_counter() - started
            is_last = report.index + 1 == len(deck.schedule)
            stop = bool(watch and watch(report)) and not is_last
            if writer:
                writer.add(report, fields, last=stop or is_last)
            if stop:
                failure = f"The run was stopped on day {comm.bcast(history.result.get('day')):g}."
                break
    except ComputationError as error:
        failure = f"{str(error)[:1].upper()}{str(error)[1:].rstrip('.')}."

    result = {**_nothing_reached(deck), **history.result, "ranks": comm.size}
    if history.rows and "assumes" not in history.result:
        result["assumes"] = [_NOT_RECORDED]
    result["warnings"] = [*result["warnings"], *notes, *filter(None, [failure])]
    result["seconds"] = {**result["seconds"], "total": time.perf_counter() - started}
    if writer:
        history.result = result
        writer.finish()
    table = np.reshape(comm.bcast(history.rows), (-1, len(deck.vectors) + 1))
    return Run(comm.bcast(result), dict(zip(["day", *(v.name for v in deck.vectors)], table.T, strict=True)), failure)


def _reports(deck: Deck, options: Options, state: Checkpoint | None) -> Iterator[Report]:
    """The simulator's reports, with the deck named in any refusal of its model."""
    with naming(deck.path):
        yield from simulate(deck, options, state)


def _nothing_reached(deck: Deck) -> dict[str, Any]:
    """The result of a run that has not come to its first report time."""
    cells = deck.grid.mesh.cell_count
    return {
        "format": FORMAT,
        "cells": cells,
        "mean_cells": cells,
        "steps": 0,
        "day": 0.0,
        "finished": False,
        "iterations": {"linear": 0, "nonlinear": 0},
        "components": {},
        "assumes": list(deck.assumes),
        "mass_balance": 0.0,
        "seconds": {"solve": 0.0, "estimate": 0.0, "adapt": 0.0},
        "warnings": list(deck.warnings),
    }


class _Writer:
    """The results folder. Its methods are collective, and rank 0 writes all but the frames."""

    def __init__(self, folder: Path, deck: Deck, options: Options, history: History) -> None:
        self._folder = folder
        self._deck = deck
        self._options = options
        self._history = history
        self._comm = deck.grid.mesh.comm
        self._frames = Frames(deck)
        self._writes = self._comm.rank == 0
        self._due = {"tables": 0.0, "checkpoint": 0.0, "report": time.perf_counter() + _FIRST_PAGE_SECONDS}
        self._cleared = False

    def add(self, report: Report, fields: Mapping[str, Any], last: bool) -> None:
        """Write a report's frame, and whichever of the other files are due."""
        folder = self._folder
        history = self._history
        due = self._comm.bcast({name for name, moment in self._due.items() if time.perf_counter() >= moment})
        self._clear(report.index)
        self._frames.write(folder, report.index, fields)
        with failing_together(self._comm):
            if self._writes:
                if "tables" in due and not last:
                    self._write_tables()
                if "report" in due and not last:
                    self._write_report()
        if last or "checkpoint" in due:
            with self._timed("checkpoint"):
                state = report.checkpoint()
                with failing_together(self._comm):
                    if self._writes:
                        checkpoint.write_checkpoint(folder, self._deck, self._options, history=history, state=state)

    def finish(self) -> None:
        """Write all that is left. Scripts wait for result.json, so it comes last."""
        self._clear(len(self._history.rows))
        with failing_together(self._comm):
            if self._writes:
                self._write_tables()
                self._write_report()
                write_whole(self._folder / "result.json", to_json(self._history.result))

    def _clear(self, kept: int) -> None:
        """Once, remove what an earlier run left that this one could be mixed up with."""
        if self._cleared:
            return
        self._cleared = True
        with failing_together(self._comm):
            if self._writes:
                frames = self._folder.glob(f"{FRAMES}/report-{'[0-9]' * 6}.vtu")
                stale = [frame for frame in frames if int(frame.stem[-6:]) > kept]
                if kept == 0:
                    stale.append(self._folder / checkpoint.NAME)
                for file in [self._folder / "result.json", *stale]:
                    if file.is_file():
                        file.unlink()

    def _write_tables(self) -> None:
        with self._timed("tables"):
            write_summary_files(self._folder, self._deck, self._history.rows)
            write_collection(self._folder, [row[0] for row in self._history.rows])

    def _write_report(self) -> None:
        with self._timed("report"):
            write_whole(self._folder / "report.html", reservoir_report(self._deck, self._options, self._history))

    @contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        """Put off the next writing of this file by a multiple of the time that the block takes."""
        start = time.perf_counter()
        yield
        self._due[name] = start + (1 + _RUNNING_PER_WRITING) * (time.perf_counter() - start)
