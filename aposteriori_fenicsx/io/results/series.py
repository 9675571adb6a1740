"""The cell fields over time, as a VTK series.

A run has many frames, so each is small: the cells are their eight corners, as reservoir viewers show them, packed once
for all frames, and the fields are in single precision. Each rank packs and writes one stretch of every array.
"""

import base64
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...kernels.types import IntArray
from ...parallel.exchange import Route
from ...reservoir.report import Report
from ..atomic import write_together, write_whole
from ..decks import Deck
from ..markup import tag
from ..meshes.vtu_markup import encoded, markup

FRAMES = "series"

_HEXAHEDRON = 12
_OPENING = (
    '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
    'header_type="UInt64" compressor="vtkZLibDataCompressor"><UnstructuredGrid>'
)
_TYPES = {"f4": "Float32", "f8": "Float64", "i4": "Int32", "u1": "UInt8"}


def cell_fields(deck: Deck, report: Report) -> dict[str, NDArray[Any]]:
    """The results on the owned cells, in the deck's units."""
    cells = report.cells
    return {
        "pressure": cells.pressure / deck.units.pressure,
        **{f"{phase} saturation": cells.saturations[:, k] for k, phase in enumerate(report.phase_names)},
        **{name: values / deck.units.ratio for name, values in cells.ratios.items()},
        **{f"{cause} estimator": values for cause, values in cells.estimators.items()},
        "level": cells.levels,
        "group": cells.groups,
    }


class Frames:
    """Writes the frames of one deck. Collective."""

    def __init__(self, deck: Deck) -> None:
        mesh = deck.grid.mesh
        self._comm = mesh.comm
        ids = mesh.cell_ids[: mesh.owned_count]
        self._route = Route(mesh.comm, ids // self._length(mesh.cell_count))
        self._order = np.argsort(self._route.send(ids))

        cells = self._own_range(mesh.cell_count)
        points = deck.points
        corners = deck.corners[cells][:, [0, 1, 3, 2, 4, 5, 7, 6]]
        a, b, c, d, *below = points[corners.T]
        # VTK wants the first four corners to run anticlockwise, seen from the other four.
        turned = np.einsum("nd,nd->n", np.cross(c - a, d - b), sum(below) - a - b - c - d) < 0
        corners[turned] = corners[turned][:, [0, 3, 2, 1, 4, 7, 6, 5]]
        self._cells = [
            *markup(
                mesh.comm, f'{_OPENING}<Piece NumberOfPoints="{len(points)}" NumberOfCells="{mesh.cell_count}"><Points>'
            ),
            *self._array("Points", points[self._own_range(len(points))], 3),
            *markup(mesh.comm, "</Points><Cells>"),
            *self._array("connectivity", corners.astype(np.int32)),
            *self._array("offsets", 8 * (cells + 1).astype(np.int32)),
            *self._array("types", np.full(len(cells), _HEXAHEDRON, np.uint8)),
            *markup(mesh.comm, "</Cells><CellData>"),
        ]

    def write(self, folder: Path, index: int, fields: Mapping[str, NDArray[Any]]) -> None:
        """The frame of the report with this index, from its `cell_fields`."""
        pieces = self._cells.copy()
        for name, values in fields.items():
            arrived = self._route.send(values.astype(np.int32 if name in ("level", "group") else np.float32))
            pieces += self._array(name, arrived[self._order])
        pieces += markup(self._comm, "</CellData></Piece></UnstructuredGrid></VTKFile>")
        write_together(self._comm, folder / frame_name(index), pieces, wait=False)

    def _length(self, count: int) -> int:
        """How many rows of an array each rank writes. VTK wants all packed blocks but the last equally long."""
        return -(-count // self._comm.size)

    def _own_range(self, count: int) -> IntArray:
        """The rows of an array that this rank writes."""
        return np.arange(self._comm.rank * self._length(count), min((self._comm.rank + 1) * self._length(count), count))

    def _array(self, name: str, values: NDArray[Any], components: int = 1) -> list[bytes]:
        """This rank's pieces of one DataArray, from its rows of it."""
        data = values.astype(values.dtype.newbyteorder("<")).tobytes()
        # Fields hardly shrink, and packing them would take as long as a time step.
        packed = zlib.compress(data, 0 if values.dtype == np.float32 else 1) if data else b""
        sizes, blocks = zip(*(pair for pair in self._comm.allgather((len(data), len(packed))) if pair[0]), strict=True)
        header = base64.b64encode(np.array([len(blocks), sizes[0], sizes[-1], *blocks], "<u8").tobytes())
        width = f' NumberOfComponents="{components}"' * (components > 1)
        opening = f'<DataArray type="{_TYPES[values.dtype.str[1:]]}" Name="{name}"{width} format="binary">'.encode()
        return [
            (opening + header) * (self._comm.rank == 0),
            encoded(self._comm, packed),
            *markup(self._comm, "</DataArray>"),
        ]


def write_collection(folder: Path, days: Sequence[float]) -> None:
    """Write series.pvd, which lists the frames so far. Not collective."""
    frames = (tag("DataSet", timestep=f"{day:.12g}", file=frame_name(index)) for index, day in enumerate(days))
    collection = tag("VTKFile", tag("Collection", *frames), type="Collection", version="1.0")
    write_whole(folder / "series.pvd", f'<?xml version="1.0"?>\n{collection}\n')


def frame_name(index: int) -> str:
    """The path of a report's frame, within the results folder."""
    return f"{FRAMES}/report-{index + 1:06d}.vtu"
