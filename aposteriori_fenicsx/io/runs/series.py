"""The cell fields over time, as a VTK series.

A run has many frames, so each is small: the cells are their eight corners, as reservoir viewers show them, packed once
for all frames, and the fields are in single precision.
"""

import base64
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...arrays.types import FloatArray
from ...reservoir.report import Report
from ..atomic import write_whole
from ..deck import Deck
from ..markup import tag

FRAMES = "series"

_HEXAHEDRON = 12
_OPENING = (
    b'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
    b'header_type="UInt64" compressor="vtkZLibDataCompressor"><UnstructuredGrid>'
)
_TYPES = {"f4": "Float32", "f8": "Float64", "i4": "Int32", "u1": "UInt8"}


def whole_fields(deck: Deck, report: Report) -> dict[str, FloatArray]:
    """The cell results in the mesh's order and the deck's units, on rank 0; elsewhere nothing. Collective."""
    cells, mesh = report.cells, deck.grid.mesh
    fields = {
        "pressure": cells.pressure / deck.units.pressure,
        **{f"{phase} saturation": cells.saturations[:, k] for k, phase in enumerate(report.phase_names)},
        **({} if cells.ratio is None else {"Rs": cells.ratio / deck.units.ratio}),
        **{f"{cause} estimator": values for cause, values in cells.estimators.items()},
        "level": cells.levels,
        "group": cells.groups,
    }
    if mesh.comm.size == 1:
        return {name: np.asarray(values, np.float64) for name, values in fields.items()}
    parts = mesh.comm.gather(np.array([mesh.cell_ids[: mesh.owned_count], *fields.values()], np.float64))
    if parts is None:
        return {}
    table = np.concatenate(parts, axis=1)
    return dict(zip(fields, table[1:, np.argsort(table[0])], strict=True))


def packed_cells(deck: Deck) -> bytes:
    """The start of every frame's piece, with its points and cells."""
    corners, points = deck.corners[:, [0, 1, 3, 2, 4, 5, 7, 6]], deck.points
    a, b, c, d, *below = points[corners.T]
    turned = np.einsum("nd,nd->n", np.cross(c - a, d - b), sum(below) - a - b - c - d) < 0
    corners[turned] = corners[turned][:, [0, 3, 2, 1, 4, 7, 6, 5]]
    cells: dict[str, NDArray[Any]] = {
        "connectivity": corners.ravel().astype(np.int32),
        "offsets": 8 * np.arange(1, len(corners) + 1, dtype=np.int32),
        "types": np.full(len(corners), _HEXAHEDRON, np.uint8),
    }
    parts = [
        b"<Points>",
        _array("Points", points),
        b"</Points><Cells>",
        *map(_array, cells, cells.values()),
        b"</Cells>",
    ]
    return f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(corners)}">'.encode() + b"".join(parts)


def write_frame(folder: Path, cells: bytes, index: int, fields: Mapping[str, FloatArray]) -> None:
    """Write the frame of the report with this index. Not collective."""
    arrays = [
        _array(name, row.astype(np.int32 if name in ("level", "group") else np.float32)) for name, row in fields.items()
    ]
    parts = [_OPENING, cells, b"<CellData>", *arrays, b"</CellData></Piece></UnstructuredGrid></VTKFile>\n"]
    write_whole(folder / frame_name(index), b"".join(parts), wait=False)


def write_collection(folder: Path, days: Sequence[float]) -> None:
    """Write series.pvd, which lists the frames so far. Not collective."""
    frames = (tag("DataSet", timestep=f"{day:.12g}", file=frame_name(index)) for index, day in enumerate(days))
    collection = tag("VTKFile", tag("Collection", *frames), type="Collection", version="1.0")
    write_whole(folder / "series.pvd", f'<?xml version="1.0"?>\n{collection}\n')


def frame_name(index: int) -> str:
    """Within the results folder."""
    return f"{FRAMES}/report-{index + 1:06d}.vtu"


def _array(name: str, values: NDArray[Any]) -> bytes:
    data = values.astype(values.dtype.newbyteorder("<")).tobytes()
    # Fields hardly shrink, and packing them would take as long as a time step.
    packed = zlib.compress(data, 0 if values.dtype == np.float32 else 1)
    header = np.array([1, len(data), len(data), len(packed)], "<u8").tobytes()
    width = ' NumberOfComponents="3"' * (values.ndim == 2)
    opening = f'<DataArray type="{_TYPES[values.dtype.str[1:]]}" Name="{name}"{width} format="binary">'
    return b"".join([opening.encode(), base64.b64encode(header), base64.b64encode(packed), b"</DataArray>\n"])
