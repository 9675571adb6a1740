"""Columns of numbers with one row a cell, from CSV, TSV or plain text, as people and spreadsheets save them."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain
from operator import itemgetter, methodcaller

import numpy as np

from ...errors import InputError
from ...kernels.types import FloatArray, IntArray
from .limits import TEXT_BYTES
from .notation import looks_numeric, read_values
from .row_order import CellPlaces, rows_of_cells
from .text import FilePath, decode, naming, read_bytes, shown
from .value_lists import NPY_MAGIC, in_grid_order, is_eclipse, read_eclipse, read_grid, read_npy

_SPACE = " "
# In the order in which they are tried.
_DELIMITERS = ("\t", ";", ",", "|", _SPACE)
# The header and the notation are looked for in so many lines.
_HEAD_LINES = 200
# A message lists at most so many names.
_LISTED_NAMES = 20
# The start of a comment. A spreadsheet's errors, such as #DIV/0! and #N/A, are values, so that they are refused.
_COMMENT = re.compile(r"""[\s"]*+(?:#(?![A-Z/0]++[!?]|N/A)|%|//|!)++""")
# A line that is not blank, a comment or a rule.
_FILLED = re.compile(r"""[\s,;|"'=-]*+(?!#(?![A-Z/0]++[!?]|N/A)|%|//|!|```).""")
# A comment after a row's values.
_REMARK = re.compile(r"[ \t]#[ \t].*")
_UNIT = re.compile(r"\([^()]*+\)|\[[^\[\]]*+\]|\{[^{}]*+\}")
# A field between spaces: quoted or not, and with the unit in brackets that may follow it.
_WORD = re.compile(r"""(?:"[^"]*+"|'[^']*+'|\S++)(?:\s++(?:\([^()]*+\)|\[[^\[\]]*+\]))?+""")
# The header that pandas writes for columns with no names, after its index.
_NUMBERED_HEADER = re.compile(r"""(?:"")?([,;\t]) *+"?0"?(?:\1 *+"?\d++"?)*+\1?\s*+""")
_GSLIB_COUNT = re.compile(r"\s*+([1-9]\d{0,2})(?:\s++[-+.\deE]++)*+\s*+")


@dataclass(frozen=True)
class _Shape:
    """How a table is laid out.

    Attributes:
        start: The index of the line at which its rows start.
        delimiter: What separates the fields of a row.
        width: How many fields a row has.
        wanted: The places of the columns that are read.
        names: Of all the columns; empty without a header.
    """

    start: int
    delimiter: str
    width: int
    wanted: list[int]
    names: list[str]


def read_columns(
    path: FilePath, columns: Sequence[str] | None, rows: int, places: CellPlaces | None = None
) -> FloatArray:
    """Read named columns, or with None the file's only column, whose header is optional.

    Names match regardless of case, spaces and a unit in brackets. Units are not converted. The rows are in the order of
    the mesh's cells, unless other columns say which cell each is for.

    Args:
        rows: The number of cells.
        places: Where the cells are, for a file that gives indices or coordinates, or is a grid.

    Returns:
        Shape (rows, columns), in the order of the cells. Not collective.
    """
    with naming(path):
        data = read_bytes(path, TEXT_BYTES)
        if data.startswith(NPY_MAGIC):
            return read_npy(data, columns, rows, places)
        text = decode(data)
        if is_eclipse(text):
            return read_eclipse(text, columns, rows)
        lines = text.split("\n")
        filled = np.flatnonzero(np.fromiter(map(bool, map(_FILLED.match, lines)), bool, len(lines)))
        if len(filled) == 0:
            raise InputError(f"is empty, and the mesh has {rows:,} cells")
        gslib = _gslib_shape(lines, columns)
        if columns is None and not gslib and len(filled) < rows and not _NUMBERED_HEADER.fullmatch(lines[filled[0]]):
            grid = read_grid([_REMARK.sub("", lines[k]) for k in filled], (filled + 1).tolist(), rows, places)
            if grid is not None:
                return grid
        try:
            shape = gslib or _shape(lines, filled, columns)
            values, order = _table(lines, filled, shape, named=columns is not None, rows=rows, places=places)
        except csv.Error as error:
            raise InputError(
                f"is not a table with one row a cell, or has a quote that is never closed ({error})"
            ) from None
        if order is not None:
            return values[order]
        return in_grid_order(values, places) if gslib else values


def _table(
    lines: list[str], filled: IntArray, shape: _Shape, *, named: bool, rows: int, places: CellPlaces | None
) -> tuple[FloatArray, IntArray | None]:
    """The wanted columns in the order of the file, and the row of each cell if the other columns give it."""
    fields, numbers = _fields(lines, filled[filled >= shape.start], shape)
    if named and len(numbers) == rows + 1 and not any(map(looks_numeric, fields[: shape.width])):
        fields, numbers = fields[shape.width :], numbers[1:]  # a row of units

    def read(chosen: list[int]) -> FloatArray:
        columns = [fields[column :: shape.width] for column in chosen]
        return read_values(columns, numbers, shape.delimiter == ";", fields[: _HEAD_LINES * shape.width])

    @cache
    def values_of(column: int) -> FloatArray | None:
        try:
            return read([column])[:, 0] if looks_numeric(fields[column]) else None
        except InputError:
            return None

    values = read(shape.wanted)
    if len(numbers) != rows:
        span = f" (lines {numbers[0]} to {numbers[-1]})" if len(numbers) else ""
        above = filled[filled < shape.start][-1:] if not named and len(numbers) < rows else filled[:0]
        hint = "".join(f"; line {k + 1}, {shown(lines[k])}, is taken as the header" for k in above)
        raise InputError(f"has {len(numbers):,} rows of values{span}, but the mesh has {rows:,} cells{hint}")
    others = {k: _key(name) for k, name in enumerate(shape.names[: shape.width]) if k not in shape.wanted}
    return values, rows_of_cells(others, values_of, places)


def _shape(lines: list[str], filled: IntArray, columns: Sequence[str] | None) -> _Shape:
    """Find the layout of a table. `filled` has the indices of the lines that are neither blank nor comments."""
    first = next((int(k) for k in filled[:_HEAD_LINES] if not re.search(r"[^\W\deEdD]", lines[k])), int(filled[-1]))
    header = _NUMBERED_HEADER.fullmatch(lines[first])
    below = filled[filled > first][:1]
    if header and len(below) and not lines[below[0]].startswith(header[1]):
        names = _split(header[0], header[1])
        return _Shape(first + 1, header[1], len(names), _wanted(names, columns, first), names)
    return _only_column(lines, filled) if columns is None else _named_columns(lines, filled, columns)


def _gslib_shape(lines: list[str], columns: Sequence[str] | None) -> _Shape | None:
    """GSLIB has a title, the number of variables, a line with the name of each, and then the rows."""
    count = _GSLIB_COUNT.fullmatch(lines[1]) if len(lines) > 3 else None
    if not count or looks_numeric(lines[0]):
        return None
    start = 2 + int(count[1])
    names = [line.strip() for line in lines[2:start]]
    first = lines[start].split() if start < len(lines) else []
    if len(first) != len(names) or not all(map(looks_numeric, first)):
        return None
    if not all(name[:1].isalpha() and not looks_numeric(name) for name in names):
        return None
    return _Shape(start, _SPACE, len(names), _wanted(names, columns, 1), names)


def _wanted(names: list[str], columns: Sequence[str] | None, number: int) -> list[int]:
    """The places of these columns, or of the only one with a name, in the header on this line."""
    named = [k for k, name in enumerate(names) if name]
    listed = ", ".join(shown(names[k]) for k in named[:_LISTED_NAMES])
    if columns is None:
        if len(named) > 1:
            raise InputError(f"there are several columns ({listed}); name the one to use")
        return named
    for column in columns:
        if _key(column) not in map(_key, names):
            raise InputError(f"has no column {shown(column)}; its columns are {listed}")
    return [_position(names, column, number) for column in columns]


def _key(name: str) -> str:
    """A column's name as it is matched: without its unit, case, spaces, underscores and quotes."""
    return re.sub(r"""[\s_"'\u200b]+""", "", _UNIT.sub("", name)).casefold()


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == _SPACE:
        return [word.strip("\"'") for word in _WORD.findall(line)]
    fields = [field.strip() for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _named_columns(lines: list[str], filled: IntArray, columns: Sequence[str]) -> _Shape:
    """Find the header. It may be a comment, as NumPy writes it, and a title above it may hold the same words."""
    keys = [_key(column) for column in columns]
    found = None
    seen: list[str] = []
    for number in range(min(filled[0] + _HEAD_LINES, len(lines))):
        comment = _COMMENT.match(lines[number])
        if comment and found and found.start - 1 in filled[:_HEAD_LINES]:
            continue
        line = lines[number][comment.end() if comment else 0 :]
        below = [_REMARK.sub("", lines[k]) for k in filled[np.searchsorted(filled, number + 1) :][:2]]
        delimiters = [
            d for d in _DELIMITERS[:-1] if d in _UNIT.sub("", line) and (not below or any(d in r for r in below))
        ]
        shapes = []
        # A lone name may have spaces in it, which splitting at a delimiter that it lacks keeps.
        for delimiter in [*delimiters, _SPACE, "\t"]:
            names = _split(line, delimiter)
            if all(key in map(_key, names) for key in keys):
                wanted = [_position(names, column, number) for column in columns]
                fits = any(len(_split(row, delimiter)) == len(names) for row in below)
                aligned = delimiter == "\t" and "" in names[1:] and names[0] != ""
                shapes.append((not fits or aligned, _Shape(number + 1, delimiter, len(names), wanted, names)))
        if shapes:
            found = min(shapes, key=itemgetter(0))[1]
            continue
        names = _split(line, [*delimiters, _SPACE][0])
        if not any(map(looks_numeric, names)):
            seen = names if len(names) >= len(seen) and not comment else seen
        elif found and not comment and all(looks_numeric(name) for name in names[found.wanted[0] :][:1]):
            break
    if found:
        return found
    missing = next((column for column in columns if _key(column) not in map(_key, seen)), columns[0])
    listed = (
        f"its columns are {', '.join(map(shown, seen[:_LISTED_NAMES]))}" if seen else "it has no line of column names"
    )
    raise InputError(f"has no column {shown(missing)}; {listed}")


def _position(names: list[str], column: str, number: int) -> int:
    """The place of a column among the names on the line of this index. An exact match comes before one by `_key`."""
    matches = [k for k, name in enumerate(names) if name == column]
    matches = matches or [k for k, name in enumerate(names) if _key(name) == _key(column)]
    if len(matches) > 1:
        both = " and ".join(shown(names[k]) for k in matches[:2])
        raise InputError(f"line {number + 1}: the columns {both} both match {shown(column)}")
    return matches[0]


def _only_column(lines: list[str], filled: IntArray) -> _Shape:
    """The layout of a table from which no column was named, and which must therefore have just one of values."""
    head = [_REMARK.sub("", lines[k]) for k in filled[:_HEAD_LINES]]
    delimiter = next((d for d in ";\t|" if d in head[-1]), ",")
    numeric = [all(looks_numeric(word) for word in re.split(r"[;|\s,]+", line) if word.strip("\"'")) for line in head]
    # A line of text that holds numbers, such as a date, may be a title: the rows start with the first wholly numeric.
    if not any(numeric):
        raise InputError("has no line that is one number; if it has several columns, name the one to use")
    first = numeric.index(True)
    header = _split(head[first - 1], delimiter) if first else []
    rows = head[first:]
    if (
        delimiter == ","
        and len(header) < 2
        and not any(re.search(r'^\s*,|,\s|,$|"|\.[^,.]*+,[^,.]*+\.', r) for r in rows)
    ):
        if not header and _could_be_two_columns(rows):
            raise InputError(
                f"line {filled[first] + 1}: {shown(rows[0])} may be two columns or have a decimal comma; "
                "add a line of column names"
            )
        delimiter = "\t"
    fields = _split(rows[0], delimiter)
    used = [k for k, field in enumerate(fields) if field]
    if len(header) > 1 and rows[0].count(delimiter) == len(header) - 1:
        # A column that has a name counts even where it is blank, which is how pandas writes a missing value.
        used = sorted({*used, *(k for k, name in enumerate(header) if name)})
    if len(used) == 2 and len(header) == 2 and not header[0]:
        used = used[1:]  # the unnamed index that pandas and R write
    if len(used) != 1 or all(re.search(r"[\d.] ++[-+.\d]", row) for row in rows):
        names = f" ({', '.join(map(shown, header[:_LISTED_NAMES]))})" if header else ""
        raise InputError(f"line {filled[first] + 1}: there are several columns{names}; name the one to use")
    return _Shape(int(filled[first]), delimiter, max(len(fields), used[0] + 1), used, header)


def _could_be_two_columns(rows: list[str]) -> bool:
    """Whether rows such as 1,5 may be two columns of whole numbers, and not values with a decimal comma."""
    parts = [row.strip().split(",") for row in rows]
    if any(len(part) != 2 for part in parts):
        return False
    counting = any([part[0] for part in parts] == [str(k + base) for k in range(len(parts))] for base in (0, 1))
    return counting or all(re.fullmatch(r"[1-9]\d*|0", part[1]) for part in parts)


def _fields(lines: list[str], chosen: IntArray, shape: _Shape) -> tuple[list[str], IntArray]:
    """The `shape.width` fields of each row, one row after another, and the number of each row's line."""
    body = list(map(lines.__getitem__, chosen.tolist()))
    whole = "\n".join(body)
    numbers = chosen + 1
    spaced = shape.delimiter == _SPACE
    quoted = '"' in whole
    if "#" in whole and not quoted:
        body = _REMARK.sub("", whole).split("\n")

    def records() -> Iterator[list[str]]:
        if not quoted:
            return map(methodcaller("split", None if spaced else shape.delimiter), body)
        if spaced:
            return (_split(line, _SPACE) for line in body)
        return csv.reader(body, delimiter=shape.delimiter, skipinitialspace=True)

    widths = np.fromiter(map(len, records()), np.int64)
    if len(widths) < len(body):  # quoted text runs over several lines
        reader = csv.reader(body, delimiter=shape.delimiter, skipinitialspace=True)
        numbers = numbers[[reader.line_num - 1 for _ in reader]]
    if np.all(widths == shape.width):
        return list(chain.from_iterable(records())), numbers
    fields = []
    least = shape.width if spaced else max(shape.wanted) + 1
    for number, record in zip(numbers.tolist(), records(), strict=True):
        if len(record) < least or "".join(record[shape.width :]).strip():
            hint = "; with decimal commas, separate fields by semicolons"
            raise InputError(
                f"line {number}: {shown(lines[number - 1])} has {len(record)} fields, not {shape.width}"
                + hint * (shape.delimiter == "," and len(record) > shape.width)
            )
        fields += record[: shape.width] + [""] * (shape.width - len(record))
    return fields, numbers
