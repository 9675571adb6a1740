"""Numbers as spreadsheets show them: with a decimal point or comma, and perhaps with their thousands marked."""

import re
from itertools import chain

import numpy as np

from ...errors import InputError
from ...kernels.types import FloatArray, IntArray
from .text import shown

# From Fortran's exponents and typographic minus signs, spaces and apostrophes to ASCII.
_PLAIN = str.maketrans({"d": "e", "D": "e", "\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})
_PLAIN |= {0xFEE0 + ord(character): character for character in "0123456789.,+-eE"}  # full-width forms
_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,' ]*+(?:e[-+]?\d++)?|[-+]?(?:nan|inf|infinity)", re.IGNORECASE)
# By mark: a number such as 1,234, in which it may be the decimal mark or that of the thousands.
_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}") for mark in ".,"}
# By decimal mark: a whole field that is a number, with the other mark, spaces or apostrophes between its thousands.
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})++|\d++)(?:[{mark}]\d*+)?+|[{mark}]\d++)(?:[eE][-+]?\d++)?+"
    )
    for mark, other in (".,", ",.")
}


def looks_numeric(field: str) -> bool:
    """Whether a field is a number in some notation."""
    return bool(_NUMERIC.fullmatch(_tidy(field)))


def read_values(columns: list[list[str]], lines: IntArray, semicolons: bool, sample: list[str]) -> FloatArray:
    """The finite numbers in these columns of fields, shape (rows, columns).

    Args:
        columns: The fields of each column.
        lines: The line of each row, for messages.
        semicolons: Whether they separate the fields, as where the comma is the decimal mark.
        sample: Other fields of the table, which may settle what 1,234 means.
    """
    fields = list(chain.from_iterable(columns))
    lines = np.tile(lines, len(columns))
    whole = "\n".join(fields)
    mark = _decimal_mark(fields, whole, lines, semicolons, sample)
    other = "," if mark == "." else "."
    # Most tables are plain enough for `float`, which is quicker than a match of each field.
    try:
        if other in whole or "_" in whole or whole.count("\n") >= len(fields):
            raise ValueError
        plain = whole.translate(_PLAIN).replace(mark, ".")
        values = np.fromiter(map(float, fields if plain == whole else plain.split("\n")), np.float64)
    except ValueError:
        values = np.array([_value(field, mark) for field in fields], np.float64)
    wrong = np.flatnonzero(~np.isfinite(values))
    if len(wrong):
        first = wrong[np.argmin(lines[wrong])]
        field = fields[first].strip()
        cause = "is not a finite number"
        if np.isfinite(_value(field, other)):
            cause = f"does not have the decimal mark {mark!r} of the other values"
        raise InputError(f"line {lines[first]}: " + (f"{shown(field)} {cause}" if field else "a value is missing"))
    return np.ascontiguousarray(values.reshape(len(columns), -1).T)


def _tidy(field: str) -> str:
    return field.translate(_PLAIN).strip().strip("\"'=\u200b ")


def _value(field: str, mark: str) -> float:
    """The number in a field that has this decimal mark, or NaN."""
    field = _tidy(field)
    if not _WRITTEN_WITH[mark].fullmatch(field):
        return np.nan
    return float(re.sub(r"[' ,]" if mark == "." else r"[' .]", "", field).replace(",", "."))


def _decimal_mark(fields: list[str], whole: str, lines: IntArray, semicolons: bool, sample: list[str]) -> str:
    """The mark shown by the first field that can be read in only one way."""
    if "," not in whole and not (semicolons and "." in whole):
        return "."
    for field in map(_tidy, fields + sample):
        marks = [mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(field)]
        if len(marks) == 1:
            return marks[0]
    if semicolons and "." not in whole:
        return ","
    for line, field in zip(lines, map(_tidy, fields), strict=True):
        for mark, pattern in _THOUSANDS.items():
            if pattern.fullmatch(field):
                raise InputError(
                    f"line {line}: {shown(field)} may mean {field.replace(mark, '')} or {field.replace(mark, '.')}0; "
                    "save the numbers without thousands marks or with more decimals"
                )
    return "."
