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
from ..decks.vectors import BLOCK_SATURATIONS, RATIOS, SummaryVector

_COMPONENTS = {"O": ("oil",), "W": ("water",), "G": ("gas",), "L": ("oil", "water")}
# What a SMSPEC file has in place of the well of a vector that has none.
_NO_WELL = ":+:+:+:+"


def unit_name(keyword: str, units: Units) -> str:
    """The name of a vector's unit; empty for a fraction."""
    quantity = "GOR" if keyword == "BRS" else keyword[1:]
    volumes = {letter: units.gas_name if letter == "G" else units.liquid_name for letter in _COMPONENTS}
    if quantity in ("PR", "BHP"):
        return units.pressure_name
    if quantity == "WCT" or keyword in BLOCK_SATURATIONS:
        return ""
    if quantity in RATIOS:
        return "/".join(volumes[letter] for letter in RATIOS[quantity])
    return volumes[quantity[0]] + "/DAY" * quantity.endswith("R")


def column_name(vector: SummaryVector, units: Units) -> str:
    """Such as `FOPT [SM3]`. It starts with a keyword, so that no spreadsheet takes a well's name for a formula."""
    return f"{vector.name} [{unit_name(vector.keyword, units) or '-'}]"


def block_field(vector: SummaryVector) -> str:
    """The name of the cell field that a vector of one block is taken from."""
    return {"BPR": "pressure", "BRS": "Rs"}.get(vector.keyword) or f"{BLOCK_SATURATIONS[vector.keyword]} saturation"


def summary_row(deck: Deck, report: Report, fields: Mapping[str, FloatArray]) -> FloatArray:
    """The day, and then each of the deck's vectors. `fields` are those of the whole mesh, in the deck's units."""
    quantities = _quantities(deck, report)
    rows = {name: row for row, name in enumerate(report.wells.names)}

    def value(vector: SummaryVector) -> float:
        if vector.cell is None:
            return quantities[vector.keyword[1:]][rows[vector.well] if vector.well else -1]
        return fields[name][vector.cell] if (name := block_field(vector)) in fields else 0.0

    # Adding zero turns -0 into 0.
    return np.array([report.time / DAY, *map(value, deck.vectors)]) + 0.0


def _quantities(deck: Deck, report: Report) -> dict[str, FloatArray]:
    """A keyword without its first letter → its value for each well, if wells have it, and last that of the field."""
    wells = report.wells
    units = deck.units
    volumes = np.array([units.surface(name) for name in report.component_names])
    by_well = {
        "PR": wells.production_rates * DAY / volumes,
        "IR": wells.injection_rates * DAY / volumes,
        "PT": wells.produced / volumes,
        "IT": wells.injected / volumes,
    }
    by_component = {name: np.vstack([table, table.sum(axis=0)]) for name, table in by_well.items()}
    # A well's own rates are those while it is on. The field's rates, and all totals, count its time off.
    efficiencies = np.reshape([deck.efficiencies[report.index].get(name, 1.0) for name in wells.names], (-1, 1))
    for name in ("PR", "IR"):
        by_component[name][:-1] /= efficiencies
    by_component["IP"] = report.in_place[None] / volumes

    quantities = {
        letter + name: table @ np.isin(report.component_names, components)
        for letter, components in _COMPONENTS.items()
        for name, table in by_component.items()
    }
    for name, letters in RATIOS.items():
        above, below = (quantities[f"{letter}PR"] for letter in letters)
        quantities[name] = np.divide(above, below, out=np.zeros_like(above), where=below > 0)
    quantities["BHP"] = wells.pressures / units.pressure
    quantities["PR"] = np.array([report.mean_pressure / units.pressure])
    return quantities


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
    """The arrays of a SMSPEC file, which name the columns of the UNSMRY file."""
    vectors = deck.vectors
    nx, ny, nz = deck.shape
    start = deck.start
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
    """Named arrays in the layout of ECLIPSE's unformatted files. A list is of whole numbers."""
    import resfo

    file = io.BytesIO()
    resfo.write(file, [(name.ljust(8), np.array(a, np.int32) if isinstance(a, list) else a) for name, a in arrays])
    return file.getvalue()
