"""The time series of a run, in the deck's units: their values, summary.csv, and the SMSPEC and UNSMRY files."""

import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...kernels.types import FloatArray
from ...reservoir.model import DAY
from ...reservoir.report import Report
from ..atomic import write_whole
from ..decks import Deck
from ..decks.units import Units
from ..decks.vectors import BLOCK_SATURATIONS, RATIOS, Vector

_COMPONENTS = {"O": ("oil",), "W": ("water",), "G": ("gas",), "L": ("oil", "water")}
_NO_WELL = ":+:+:+:+"


def unit_name(keyword: str, units: Units) -> str:
    """That of a vector; empty for a fraction."""
    quantity = "GOR" if keyword == "BRS" else keyword[1:]
    volumes = {letter: units.gas_name if letter == "G" else units.liquid_name for letter in _COMPONENTS}
    if quantity in ("PR", "BHP"):
        return units.pressure_name
    if quantity == "WCT" or keyword in BLOCK_SATURATIONS:
        return ""
    if quantity in RATIOS:
        return "/".join(volumes[letter] for letter in RATIOS[quantity])
    return volumes[quantity[0]] + "/DAY" * quantity.endswith("R")


def column_name(vector: Vector, units: Units) -> str:
    """Such as `FOPT [SM3]`. It starts with a keyword, so that no spreadsheet takes a well's name for a formula."""
    return f"{vector.name} [{unit_name(vector.keyword, units) or '-'}]"


def block_field(vector: Vector) -> str:
    """The name of the cell field that a vector of one block is taken from."""
    return {"BPR": "pressure", "BRS": "Rs"}.get(vector.keyword) or f"{BLOCK_SATURATIONS[vector.keyword]} saturation"


def summary_row(deck: Deck, report: Report, fields: Mapping[str, FloatArray]) -> FloatArray:
    """The day, and then each of the deck's vectors. `fields` are those of the whole mesh, in the deck's units."""
    wells, units = report.wells, deck.units
    scales = np.array([units.surface(name) for name in report.component_names])
    tables = {
        "PR": wells.production_rates * DAY / scales,
        "IR": wells.injection_rates * DAY / scales,
        "PT": wells.produced / scales,
        "IT": wells.injected / scales,
    }
    tables = {name: np.vstack([table, table.sum(axis=0)]) for name, table in tables.items()}
    # A well's own rates are those while it is on. The field's rates, and all totals, count its time off.
    for name in ("PR", "IR"):
        tables[name][:-1] /= np.reshape([deck.efficiencies[report.index].get(w, 1.0) for w in wells.names], (-1, 1))
    tables["IP"] = report.in_place[None] / scales
    by_phase = {
        letter + name: table @ np.isin(report.component_names, components)
        for letter, components in _COMPONENTS.items()
        for name, table in tables.items()
    }
    for name, letters in RATIOS.items():
        above, below = (by_phase[f"{letter}PR"] for letter in letters)
        by_phase[name] = np.divide(above, below, out=np.zeros_like(above), where=below > 0)
    by_phase["BHP"], by_phase["PR"] = (
        wells.pressures / units.pressure,
        np.array([report.mean_pressure / units.pressure]),
    )
    rows = {name: row for row, name in enumerate(wells.names)}

    def value(vector: Vector) -> float:
        if vector.cell is None:
            return by_phase[vector.keyword[1:]][rows[vector.well] if vector.well else -1]
        return fields[name][vector.cell] if (name := block_field(vector)) in fields else 0.0

    return np.array([report.time / DAY, *map(value, deck.vectors)]) + 0.0


def write_summary_files(folder: Path, deck: Deck, rows: Sequence[FloatArray]) -> None:
    """Write summary.csv, and NAME.SMSPEC and NAME.UNSMRY for the deck NAME.DATA. Not collective."""
    names = ["day", *(column_name(vector, deck.units) for vector in deck.vectors)]
    header = ",".join('"' + name.replace('"', '""') + '"' if re.search(r'[,;"\t]', name) else name for name in names)
    line = ",".join(["%.12g"] * len(names))
    write_whole(folder / "summary.csv", "\n".join([header, *(line % tuple(row) for row in rows), ""]))

    steps: list[tuple[str, Any]] = []
    for number, row in enumerate(rows):
        steps += [("SEQHDR", [number + 1]), ("MINISTEP", [number]), ("PARAMS", row.astype(np.float32))]
    write_whole(folder / f"{deck.path.stem}.SMSPEC", _binary(_specification(deck)))
    write_whole(folder / f"{deck.path.stem}.UNSMRY", _binary(steps))


def _specification(deck: Deck) -> list[tuple[str, Any]]:
    vectors, (nx, ny, nz), start = deck.vectors, deck.shape, deck.start
    wells = _words([_NO_WELL, *(vector.well or _NO_WELL for vector in vectors)])
    blocks = [1 + np.subtract(vector.block, 1) @ [1, nx, nx * ny] if vector.block else 0 for vector in vectors]
    return [
        ("INTEHEAD", [2 if deck.units.name == "FIELD" else 1, 100]),
        ("RESTART", _words([""] * 9)),
        ("DIMENS", [len(vectors) + 1, nx, ny, nz, 0, -1]),
        ("KEYWORDS", _words(["TIME", *(vector.keyword for vector in vectors)])),
        ("WGNAMES" if wells.itemsize == 8 else "NAMES", wells),
        ("NUMS", [0, *blocks]),
        ("UNITS", _words(["DAYS", *(unit_name(vector.keyword, deck.units) for vector in vectors)])),
        ("STARTDAT", [start.day, start.month, start.year, start.hour, start.minute, 10**6 * start.second]),
    ]


def _words(texts: Sequence[str]) -> Any:
    """In ASCII, of at most 99 characters, and padded with spaces to a common length of at least 8."""
    words = [text.encode("ascii", "backslashreplace")[:99] for text in texts]
    width = max(8, *map(len, words))
    return np.array([word.ljust(width) for word in words])


def _binary(arrays: Sequence[tuple[str, Any]]) -> bytes:
    import resfo

    file = io.BytesIO()
    resfo.write(file, [(name.ljust(8), np.array(a, np.int32) if isinstance(a, list) else a) for name, a in arrays])
    return file.getvalue()
