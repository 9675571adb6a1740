"""Values by cell that are not a table of named columns: grids of numbers, ECLIPSE's arrays and NumPy's files."""

import io
import math
import re
import warnings
from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ...kernels.types import FloatArray
from .notation import looks_numeric, read_values
from .numbers import as_reals, parse_numbers
from .row_order import CellPlaces, is_numbering
from .text import shown

NPY_MAGIC = b"\x93NUMPY"
_ECLIPSE_COMMENT = re.compile(r"--[^\n]*+|(?<=/)[^\n]++")
_ECLIPSE_START = re.compile(r"(?:\s*+--[^\n]*+)*+\s*+[A-Z][A-Z0-9_-]{1,7}[ \t]*+(?:--[^\n]*+)?\n")
_ECLIPSE_END = re.compile(r"(?:^|[\s\d.*])/[ \t]*+(?:--[^\n]*+)?$|^[ \t]*+/(?!/)", re.MULTILINE)
_ECLIPSE_ARRAY = re.compile(r"\s*+([A-Z][A-Z0-9_-]*+)\s([^/]*+)/")
_ECLIPSE_ECHO = re.compile(r"^[ \t]*+(?:NO)?ECHO\b", re.MULTILINE)
# Keywords whose records are numbers too, but which change other arrays or say which cells there are.
_ECLIPSE_NOT_ARRAYS = ("BOX", "ACTNUM")


def in_grid_order(values: FloatArray, places: CellPlaces | None) -> FloatArray:
    """Rows that are listed with x running fastest, in the order of the mesh's cells if that is a grid."""
    if places is None or places.lattice is None:
        return values
    return values[np.argsort(np.lexsort(places.lattice.T))]


def _from_grid(values: FloatArray, places: CellPlaces | None) -> FloatArray:
    """One column from an array of shape (ny, nx) or (nz, ny, nx), or from a list that is merely wrapped."""
    shape = [size for size in values.shape[::-1] if size > 1]
    if len(shape) > 1 and places is not None and places.lattice is not None:
        counts = [size for size in (places.lattice.max(axis=0) + 1).tolist() if size > 1]
        if shape[0] == counts[0] and (len(shape) == 2 or shape == counts):
            return in_grid_order(values.reshape(-1, 1), places)
        if len(shape) > 2 or sorted(shape) == sorted(counts):
            raise InputError(
                f"is a grid of {' × '.join(map(str, shape))} values, and the mesh one of "
                f"{' × '.join(map(str, counts))} cells; x must run along each row, so transpose it"
            )
    return values.reshape(-1, 1)


def read_grid(lines: list[str], numbers: Sequence[int], rows: int, places: CellPlaces | None) -> FloatArray | None:
    """One column from lines of several values each, or None unless they have just one value for each cell.

    Args:
        lines: The lines that are neither blank nor comments.
        numbers: Their numbers in the file.
    """
    if not 0 < len(lines) < rows:
        return None
    for separator in (r"[\s;]+", r"[\s,]+"):
        records = [[word.strip('"') for word in re.split(separator, line) if word] for line in lines]
        first = next((k for k, words in enumerate(records) if words and all(map(looks_numeric, words))), len(lines))
        sizes = [len(words) for words in records[first:]]
        # A title with a word for each column is the header of a table that has too few rows.
        if sum(sizes) != rows or (first and len(records[first - 1]) == sizes[0]):
            continue
        fields = [word for words in records[first:] for word in words]
        values = read_values([fields], np.repeat(numbers[first:], sizes), ";" in lines[-1], [])
        if len(set(sizes)) > 1:
            return values
        grid = values.reshape(len(sizes), -1)
        if (
            grid.shape[1] == 2
            and len(grid) > 1
            and (is_numbering(grid[:, 0]) or re.fullmatch(r"(\d++,\d++\s*+)++", "\n".join(lines[first:])))
        ):
            return None  # too few rows, with cell numbers or with decimal commas
        return _from_grid(grid, places)
    return None


def is_eclipse(text: str) -> bool:
    """Whether the text starts with a keyword, and has the slash that ends one."""
    return "/" in text and bool(_ECLIPSE_START.match(text) and _ECLIPSE_END.search(text))


def read_eclipse(text: str, columns: Sequence[str] | None, rows: int) -> FloatArray:
    """The named arrays of an include file, or its only one. `3*0.5` stands for three values."""
    text = _ECLIPSE_ECHO.sub("", _ECLIPSE_COMMENT.sub("", text)).rstrip()
    bodies: dict[str, str] = {}
    position = 0
    while position < len(text):
        array = _ECLIPSE_ARRAY.match(text, position)
        if not array or array[1] in (*_ECLIPSE_NOT_ARRAYS, *bodies) or re.search(r"(?<![\d.])[A-Za-z']", array[2]):
            word = text[position:].split(None, 1)[0]
            raise InputError(f"at {shown(word)}: only whole arrays of numbers are read, each once and ended by a slash")
        bodies[array[1]] = array[2]
        position = array.end()
    names = [column.upper() for column in columns] if columns else list(bodies)
    if not columns and len(names) != 1:
        raise InputError(f"has several arrays ({', '.join(map(shown, names[:20]))}); name the one to use")
    for name in names:
        if name not in bodies:
            raise InputError(f"has no array {shown(name)}; its arrays are {', '.join(map(shown, list(bodies)[:20]))}")
    return _finite(np.column_stack([_repeated(name, bodies[name], rows) for name in names]))


def _repeated(name: str, body: str, rows: int) -> FloatArray:
    """The values of one array, with each word n*v written out. The counts are checked before memory is taken."""
    words = body.replace(",", " ").split() or [""]
    starred = np.array(["*" in word for word in words])
    numbers = parse_numbers(body.replace(",", " ").replace("*", " ").encode())
    if len(numbers) != len(words) + starred.sum():
        raise InputError(f"{name} is empty, or leaves values to their default")
    ends = np.cumsum(1 + starred) - 1
    counts = np.where(starred, numbers[ends - 1], 1)
    if not np.all((counts >= 1) & (counts <= rows) & (counts == np.rint(counts))) or counts.sum() != rows:
        raise InputError(
            f"{name} has {math.fsum(np.clip(counts, 0, 1e18)):,.0f} values, but the mesh has {rows:,} cells"
        )
    return np.repeat(numbers[ends], counts.astype(np.int64))


def read_npy(data: bytes, columns: Sequence[str] | None, rows: int, places: CellPlaces | None) -> FloatArray:
    """The array of a .npy file: a value, a diagonal or a matrix for each cell, or a grid of values."""
    if columns is not None:
        raise InputError("a .npy file has no named columns; leave `column` out")
    stream = io.BytesIO(data)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            is_version_1 = np.lib.format.read_magic(stream) == (1, 0)
            read_header = np.lib.format.read_array_header_1_0 if is_version_1 else np.lib.format.read_array_header_2_0
            shape, fortran_order, kind = read_header(stream)
    except Exception:
        # A damaged byte surfaces in NumPy's parser as almost any kind of exception.
        raise InputError("is a .npy file whose header is damaged") from None
    if kind.kind not in "iuf":
        raise InputError("must hold a plain array of real numbers")
    if min(shape, default=0) < 0 or math.prod(shape) * kind.itemsize != len(data) - stream.tell():
        raise InputError(f"is damaged or cut off: its data do not have the shape {shape}")
    values = as_reals(np.frombuffer(data, kind, offset=stream.tell())).reshape(
        shape, order="F" if fortran_order else "C"
    )
    if values.size == rows:
        return _finite(_from_grid(values, places))
    if shape[:1] != (rows,) or values.size == 0:
        raise InputError(f"has the shape {shape}, but the mesh has {rows:,} cells")
    values = values.reshape(rows, -1)
    if is_numbering(values[:, 0]):
        raise InputError("its first column looks like cell numbers; save it as a table with a column 'cell'")
    return _finite(values)


def _finite(values: FloatArray) -> FloatArray:
    wrong = np.flatnonzero(~np.isfinite(values).all(axis=1))
    if len(wrong):
        raise InputError(f"the value of cell {wrong[0]} is not a finite number (cells count from 0)")
    return np.array(values)
