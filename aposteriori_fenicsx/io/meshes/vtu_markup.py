"""XML with base64 arrays, of which each rank holds and encodes one stretch. Everything here is collective."""

import base64
import re
from typing import Any
from xml.sax.saxutils import quoteattr

from mpi4py import MPI
from numpy.typing import NDArray

_TYPES = {"f": "Float", "i": "Int", "u": "UInt"}
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def markup(comm: MPI.Comm, text: str) -> list[bytes]:
    """The pieces, for `write_together`, of a line that rank 0 writes."""
    return [f"{text}\n".encode() if comm.rank == 0 else b""]


def data_array(comm: MPI.Comm, name: str, rows: NDArray[Any]) -> list[bytes]:
    """The pieces of the DataArray that has all ranks' rows, in the order of the ranks."""
    data = rows.astype(rows.dtype.newbyteorder("<"), copy=False).tobytes()
    count, size = map(sum, zip(*comm.allgather((len(rows), len(data))), strict=True))
    if comm.rank == 0:
        data = size.to_bytes(8, "little") + data
    width = f' NumberOfComponents="{rows.shape[1]}"' if rows.ndim == 2 else ""
    opening = (
        f'<DataArray type="{_TYPES[rows.dtype.kind]}{8 * rows.itemsize}" Name={quoteattr(_NOT_XML.sub("?", name))}'
        f'{width} NumberOfTuples="{count}" format="binary">'
    )
    return [*markup(comm, opening), encoded(comm, data), *markup(comm, "\n</DataArray>")]


def encoded(comm: MPI.Comm, data: bytes) -> bytes:
    """This rank's piece of the base64 of all ranks' bytes."""
    # Base64 takes bytes in threes, so each rank completes its last three from the ranks after it.
    sizes, heads = zip(*comm.allgather((len(data), data[:2])), strict=True)
    start, end = sum(sizes[: comm.rank]), sum(sizes[: comm.rank + 1])
    return base64.b64encode((data + b"".join(heads[comm.rank + 1 :])[: -end % 3])[-start % 3 :])
