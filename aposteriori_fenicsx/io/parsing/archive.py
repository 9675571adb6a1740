"""Read .npz archives of plain arrays, trusting no size in them and unpickling nothing."""

import io
import math
import warnings
import zipfile
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from . import limits
from .text import shown

# No array of a mesh within the limits has more numbers than this for each point, face or cell.
_NUMBERS_PER_ITEM = 4


def read_archive(content: bytes, names: Collection[str] | None = None, kinds: str = "iuf") -> dict[str, NDArray[Any]]:
    """Those of the named arrays, by default all, that the archive holds. They must be of these kinds of NumPy's."""
    if not content.startswith(b"PK"):
        raise InputError(f"is not a .npz archive, as numpy.savez writes: it starts with {shown(content[:8])}")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
            wanted = {name: members[name] for name in names or members if name in members}
            size = sum(member.file_size for member in wanted.values())
            limits.checked_count(size, "bytes when unpacked", limits.unpacked_limit(len(content)))
            return {name: _read_array(name, archive, member, kinds) for name, member in wanted.items()}
    except InputError:
        raise
    except Exception as error:
        # A damaged byte surfaces in zipfile, zlib or NumPy's header parser as almost any kind of exception.
        raise InputError(f"is a .npz archive that is damaged or cut off: {shown(str(error))}") from None


def _read_array(name: str, archive: zipfile.ZipFile, member: zipfile.ZipInfo, kinds: str) -> NDArray[Any]:
    """One .npy member. Its header is checked against its size before any memory is taken for the values."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{name} is compressed in a way that numpy.savez_compressed does not use")
    with archive.open(member) as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        is_version_1 = np.lib.format.read_magic(stream) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_version_1 else np.lib.format.read_array_header_2_0
        shape, fortran_order, dtype = read_header(stream)
        if dtype.kind not in kinds:
            kind = "Python objects, which are never unpickled" if dtype.hasobject else f"the type {dtype}"
            raise InputError(f"{name} must be an array of real numbers, but holds {kind}")
        count = limits.checked_count(math.prod(shape), f"numbers in {name}", _NUMBERS_PER_ITEM * limits.ITEMS)
        if count * dtype.itemsize != member.file_size - stream.tell():
            raise InputError(f"{name} is damaged or cut off: its data do not have the shape {shape}")
        values = np.frombuffer(stream.read(count * dtype.itemsize), dtype)
    return values.reshape(shape, order="F" if fortran_order else "C")
