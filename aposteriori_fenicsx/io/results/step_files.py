"""The files that a transient run writes as it goes: a frame, an entry of series.pvd and a row of steps.csv a step."""

import csv
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...kernels.types import FloatArray
from ...mesh.mesh import Mesh
from ...parallel.failure import failing_together
from ..markup import tag
from ..meshes.vtu_writer import write_vtu

TABLE = "steps.csv"
COLLECTION = "series.pvd"

_OPENING = b'<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0"><Collection>\n'
_CLOSING = b"</Collection></VTKFile>\n"
# What an earlier run may have left that would be taken for this one's. Scripts wait for the first.
_EARLIER = ("result.json", "report.html", "solution.vtu", "series/step-[0-9][0-9][0-9][0-9][0-9][0-9]*.vtu")


def write_step(
    folder: Path, mesh: Mesh, number: int, arrays: Mapping[str, NDArray[Any]], row: Mapping[str, float | None]
) -> None:
    """Add a step to the files, which are complete after each. Step 1 begins them anew. Collective.

    Args:
        folder: Of the results.
        mesh: The cells.
        number: Of the step.
        arrays: By owned cell.
        row: Of the table. It has the key "time".
    """
    frame = f"series/step-{number:06d}.vtu"
    with failing_together(mesh.comm), _writing(folder):
        if number == 1 and mesh.comm.rank == 0:
            _begin(folder, list(row))
    write_vtu(folder / frame, mesh, arrays)
    with failing_together(mesh.comm), _writing(folder):
        if mesh.comm.rank == 0:
            with open(folder / TABLE, "a", encoding="utf-8", newline="") as table:
                csv.writer(table).writerow(row.values())
            with open(folder / COLLECTION, "r+b") as collection:
                collection.seek(-len(_CLOSING), os.SEEK_END)
                collection.write(f"{tag('DataSet', timestep=repr(row['time']), file=frame)}\n".encode() + _CLOSING)


def read_table(folder: Path) -> dict[str, FloatArray]:
    """The columns of steps.csv, with NaN for an empty entry. Not collective."""
    with _writing(folder), open(folder / TABLE, encoding="utf-8", newline="") as table:
        names, *rows = csv.reader(table)
    return dict(zip(names, np.array([[float(entry or "nan") for entry in row] for row in rows]).T, strict=True))


def _begin(folder: Path, columns: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for pattern in _EARLIER:
        for file in folder.glob(pattern):
            file.unlink()
    (folder / COLLECTION).write_bytes(_OPENING + _CLOSING)
    with open(folder / TABLE, "w", encoding="utf-8", errors="replace", newline="") as table:
        csv.writer(table).writerow(columns)


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{folder}: results cannot be written there: {error.strerror}") from None
