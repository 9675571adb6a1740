"""What a run has reached so far: all that its summary files and its report are made of."""

import bisect
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...kernels.types import FloatArray
from ...reservoir.model import DAY
from ...reservoir.options import Options
from ...reservoir.report import CAUSES, MEANING, Report
from ..decks import Deck
from .folders import FORMAT
from .summary import block_field, summary_row

STEP_COLUMNS = ("day", "length", "cells", "nonlinear", "linear", *CAUSES)
PICTURED = ("water saturation", "gas saturation", "spatial estimator", "group")

_PICTURES = 4


def needed_fields(deck: Deck, fields: Mapping[str, NDArray[Any]]) -> dict[str, FloatArray]:
    """Those that a `History` needs of the owned cells' fields, on the whole mesh; off rank 0, none. Collective."""
    mesh, wanted = deck.grid.mesh, {*PICTURED, *(block_field(v) for v in deck.vectors if v.cell is not None)}
    names = [name for name in fields if name in wanted]
    table = np.array([mesh.cell_ids[: mesh.owned_count], *(fields[name] for name in names)], np.float64)
    parts = [table] if mesh.comm.size == 1 else mesh.comm.gather(table)
    if parts is None:
        return {}
    whole = np.empty((len(names), mesh.cell_count))
    for part in parts:
        whole[:, part[0].astype(np.int64)] = part[1:]
    return dict(zip(names, whole, strict=True))


@dataclass(eq=False)
class History:
    """Kept on rank 0.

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
        self.steps += [
            np.array([s.time / DAY, s.length / DAY, s.cells, s.nonlinear, s.linear, *(s.components[c] for c in CAUSES)])
            for s in report.history
        ]
        moments = np.linspace(0, deck.schedule[-1].end, _PICTURES).tolist()
        kept = [bisect.bisect_left(deck.schedule, moment, key=lambda period: period.end) for moment in moments]
        self.pictures = {index: picture for index, picture in self.pictures.items() if index in kept}
        absent = np.zeros(deck.grid.mesh.cell_count)
        self.pictures[report.index] = np.array([fields.get(name, absent) for name in PICTURED], np.float32)
        self.result = {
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
            "field": {
                v.keyword: x
                for v, x in zip(deck.vectors, self.rows[-1][1:].tolist(), strict=True)
                if v.keyword[0] == "F"
            },
            "seconds": dict(report.seconds),
            "warnings": list(dict.fromkeys([*deck.warnings, *report.warnings])),
        }
