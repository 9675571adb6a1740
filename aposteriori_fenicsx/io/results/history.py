"""What a run has reached so far: all that its summary files and its report are made of."""

import bisect
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...kernels.types import FloatArray
from ...parallel.gathering import gather_rows
from ...reservoir.model import DAY
from ...reservoir.options import Options
from ...reservoir.report import CAUSES, MEANING, Report, StepRecord
from ..decks import Deck
from .folders import FORMAT
from .summary import block_field, summary_row

STEP_COLUMNS = ("day", "length", "cells", "nonlinear", "linear", *CAUSES)
PICTURED = ("water saturation", "gas saturation", "spatial estimator", "group")

# How many report times the report shows maps of.
_PICTURES = 4


def needed_fields(deck: Deck, fields: Mapping[str, NDArray[Any]]) -> dict[str, FloatArray]:
    """Gather on rank 0 those of the owned cells' fields that a `History` needs. Other ranks get none. Collective."""
    mesh = deck.grid.mesh
    wanted = {*PICTURED, *(block_field(v) for v in deck.vectors if v.cell is not None)}
    names = [name for name in fields if name in wanted]
    table = np.array([mesh.cell_ids[: mesh.owned_count], *(fields[name] for name in names)], np.float64)
    rows = gather_rows(mesh.comm, table.T)
    if mesh.comm.rank > 0:
        return {}
    whole = np.empty((len(names), mesh.cell_count))
    whole[:, rows[:, 0].astype(np.int64)] = rows[:, 1:].T
    return dict(zip(names, whole, strict=True))


@dataclass(eq=False)
class History:
    """The reports of a run so far, as far as its files need them. Kept on rank 0.

    Attributes:
        rows: For each report, its day and the deck's vectors.
        steps: For each time step, its `STEP_COLUMNS`.
        pictures: Report index → its `PICTURED` fields: for the first report, the latest, and a few between.
        result: The JSON as of the latest report.
    """

    rows: list[FloatArray] = field(default_factory=list)
    steps: list[FloatArray] = field(default_factory=list)
    pictures: dict[int, FloatArray] = field(default_factory=dict)
    result: dict[str, Any] = field(default_factory=dict)

    def add(self, deck: Deck, options: Options, report: Report, fields: Mapping[str, FloatArray]) -> None:
        """Take in the next report, with its `needed_fields`."""
        self.rows.append(summary_row(deck, report, fields))
        self.steps += map(_step_row, report.history)
        self._add_picture(deck, report.index, fields)
        self.result = _result(deck, options, report, self.rows[-1])

    def _add_picture(self, deck: Deck, index: int, fields: Mapping[str, FloatArray]) -> None:
        """Keep this report's fields, and of the earlier ones only those at evenly spaced times."""
        moments = np.linspace(0, deck.schedule[-1].end, _PICTURES).tolist()
        kept = [bisect.bisect_left(deck.schedule, moment, key=lambda period: period.end) for moment in moments]
        self.pictures = {earlier: picture for earlier, picture in self.pictures.items() if earlier in kept}
        absent = np.zeros(deck.grid.mesh.cell_count)
        self.pictures[index] = np.array([fields.get(name, absent) for name in PICTURED], np.float32)


def _step_row(step: StepRecord) -> FloatArray:
    """The `STEP_COLUMNS` of one time step."""
    components = [step.components[cause] for cause in CAUSES]
    return np.array([step.time / DAY, step.length / DAY, step.cells, step.nonlinear, step.linear, *components])


def _result(deck: Deck, options: Options, report: Report, row: FloatArray) -> dict[str, Any]:
    """What result.json holds if the run ends at this report, whose summary is `row`."""
    values = zip(deck.vectors, row[1:].tolist(), strict=True)
    return {
        "format": FORMAT,
        "cells": deck.grid.mesh.cell_count,
        "mean_cells": float(report.mean_cells),
        "steps": int(report.steps),
        "ranks": deck.grid.mesh.comm.size,
        "day": report.time / DAY,
        "finished": report.index + 1 == len(deck.schedule),
        "units": deck.units.name,
        "adapt": options.adapt,
        "iterations": dict(report.iterations),
        "components": dict(report.components),
        "estimate": report.estimate,
        "guaranteed": bool(report.guaranteed),
        "assumes": list(report.assumes),
        "meaning": MEANING,
        "mass_balance": report.mass_balance,
        "field": {vector.keyword: value for vector, value in values if vector.keyword.startswith("F")},
        "seconds": dict(report.seconds),
        "warnings": list(dict.fromkeys([*deck.warnings, *report.warnings])),
    }
