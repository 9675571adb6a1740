"""Turn text and bytes into arrays of numbers, trusting no count in them."""

import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...errors import InputError
from ...kernels.compiled import njit_cached
from ...kernels.ragged import Ragged, offsets_of, ranges
from ...kernels.types import FloatArray, IntArray
from .limits import ITEMS, checked_count
from .text import shown

_FORTRAN = bytes.maketrans(b"dD", b"ee")
_TYPOGRAPHY = {"\u00a0": b" ", "\u202f": b" ", "\u2212": b"-", "\u200b": b""}
_NOT_A_NUMBER = re.compile(
    rb"(?<!\S)(?![+-]?+(?:(?:\d++\.?+\d*+|\.\d++)(?:[ed][+-]?+\d++)?+|nan|inf(?:inity)?+)(?!\S))\S++", re.IGNORECASE
)
_TITLE = re.compile(rb"\n[ \t]*+([A-Za-z][A-Za-z>\- \t]*+)")
# `words_end` looks at so many bytes for each word that it needs, and at most at so many at a time.
_BYTES_PER_WORD = 32
_CHUNK = 1 << 22


def parse_numbers(text: bytes, start: int = 0, end: int | None = None, blanks: bytes | None = None) -> FloatArray:
    """The numbers, between white space, in `text[start:end]`. An error names the line within the whole text.

    Args:
        blanks: A table for `bytes.translate` that turns punctuation into spaces.
    """
    part = _plain(text[start:end].translate(blanks))
    if not part or part.isspace():
        return np.empty(0)
    try:
        with warnings.catch_warnings():
            # Older NumPy only warns when it stops at something that is no number.
            warnings.simplefilter("error", DeprecationWarning)
            return np.fromstring(part.translate(_FORTRAN), sep=" ")
    except (ValueError, DeprecationWarning):
        word = _NOT_A_NUMBER.search(part)
        line = line_at(text, start) + part.count(b"\n", 0, word.start() if word else 0)
        raise InputError(f"line {line}: {shown(word[0] if word else part)} is not a number") from None


def parse_lines(text: bytes, start: int = 0, end: int | None = None) -> Ragged:
    """As `parse_numbers`, with a row for each line that is not blank."""
    values = parse_numbers(text, start, end)
    characters = np.frombuffer(b"\n" + _plain(text[start:end]) + b"\n", np.uint8)
    blank = characters <= ord(" ")
    words = np.flatnonzero(blank[:-1] & ~blank[1:])
    if len(words) != len(values):
        raise InputError("some numbers run into each other")
    offsets = np.searchsorted(words, np.flatnonzero(characters == ord("\n")))
    return Ragged(values, offsets[np.diff(offsets, prepend=-1) > 0])


def titled_sections(text: bytes) -> dict[str, Callable[[], FloatArray]]:
    """For each line that starts with words: those in lower case without spaces → parse the numbers up to the next."""
    titles = [title for title in _TITLE.finditer(b"\n" + text) if not re.match(rb"(?i)(nan|inf)\b", title[1])]
    ends = [*(title.start() for title in titles[1:]), len(text)]
    return {
        b"".join(title[1].lower().split()).decode(): partial(parse_numbers, text, title.end() - 1, end)
        for title, end in zip(titles, ends, strict=False)
    }


def words_end(text: bytes, start: int, count: int) -> int:
    """Where the `count` words from `start` end, or else the text."""
    while count and start < len(text):
        size = min(_BYTES_PER_WORD * count, _CHUNK)
        blank = np.frombuffer(text[start : start + size + 1].ljust(size + 1), np.uint8) <= ord(" ")
        ends = np.flatnonzero(~blank[:-1] & blank[1:])
        if len(ends) >= count:
            return start + int(ends[count - 1]) + 1
        start = start + size
        count = count - len(ends)
    return min(start, len(text))


def without_comments(text: bytes) -> bytes:
    """Without whatever follows a # on its line."""
    return re.sub(rb"#[^\n]*+", b"", text) if b"#" in text else text


def line_at(text: bytes, position: int) -> int:
    """The number, from 1, of the line that holds this position."""
    return text.count(b"\n", 0, position) + 1


def as_integers(values: NDArray[Any], what: str) -> IntArray:
    """The values, which must be whole numbers."""
    if values.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            wrong = ~(np.abs(values) <= 2.0**53) | (values != np.rint(values))
        if wrong.any():
            raise InputError(f"{values[wrong][0]:g} in the {what} is not a whole number")
    return values.astype(np.int64, copy=False)


def as_reals(values: NDArray[Any]) -> FloatArray:
    """The values in double precision."""
    with np.errstate(invalid="ignore"):
        return values.astype(np.float64, copy=False)


def parse_count(word: str | bytes | None, what: str, limit: int = ITEMS) -> int:
    """The count that a word of a header gives."""
    try:
        count = float(word or "")
    except ValueError:
        raise InputError(f"the number of {what} is given as {shown(word or '')}") from None
    return checked_count(count, what, limit)


def checked_rows(values: IntArray, offsets: IntArray, what: str) -> Ragged:
    """Rows from a file's offsets, which must rise from 0 to the number of values."""
    if len(offsets) == 0 or offsets[0] != 0 or offsets[-1] != len(values) or np.any(offsets[1:] < offsets[:-1]):
        raise InputError(f"the offsets of the {what} do not rise from 0 to {len(values)}, the length of their list")
    return Ragged(values, offsets)


class Stream:
    """Numbers taken one after another, from parsed text or from bytes of the given order ("<" or ">")."""

    def __init__(self, source: NDArray[Any] | bytes, position: int = 0, byte_order: str = "<") -> None:
        self._source = source
        self.position = position
        self._byte_order = byte_order

    def left(self, kind: DTypeLike = "f8") -> int:
        """How many numbers are left. Only bytes need to be told their kind, here and below."""
        width = np.dtype(kind).itemsize if isinstance(self._source, bytes) else 1
        return max(len(self._source) - self.position, 0) // width

    def take(self, count: int, what: str, kind: DTypeLike = "f8") -> NDArray[Any]:
        """The next `count` numbers."""
        start = self.position
        left = self.left(kind)
        if not 0 <= count <= left:
            raise InputError(f"it is cut off or miscounted: the {what} need {count:,} numbers, and {left:,} are left")
        if isinstance(self._source, bytes):
            values = np.frombuffer(
                self._source, np.dtype(kind).newbyteorder(">" if self._byte_order == ">" else "<"), count, start
            )
            self.position += values.nbytes
            return values
        self.position += count
        return self._source[start : self.position]

    def rest(self, count: int, what: str) -> NDArray[Any]:
        """All the parsed numbers that are left, which must be `count`."""
        if self.left() > count:
            raise InputError(f"it is miscounted: the {what} need {count:,} numbers, and there are {self.left():,}")
        return self.take(count, what)

    def integers(self, count: int, what: str, kind: DTypeLike = "i4") -> IntArray:
        """The next `count` numbers, which must be whole."""
        return as_integers(self.take(count, what, kind), what)

    def count(self, what: str, kind: DTypeLike = "i4") -> int:
        """The next number, which counts something."""
        return checked_count(self.take(1, what, kind)[0].item(), what)


def counted_rows(numbers: IntArray, count: int, what: str) -> Ragged:
    """The `count` records `k v1 ... vk` that make up `numbers`."""
    return _records(numbers, count, what, nested=False, labels=0)[0]


def counted_groups(numbers: IntArray, count: int, what: str, labels: int = 0) -> tuple[Ragged, IntArray]:
    """The `count` groups that make up `numbers`, each a count and so many records `k v1 ... vk`.

    Args:
        labels: How many numbers to pass over before each count.

    Returns:
        All the records, and the group of each.
    """
    return _records(numbers, count, what, nested=True, labels=labels)


def _records(numbers: IntArray, count: int, what: str, nested: bool, labels: int) -> tuple[Ragged, IntArray]:
    """`counted_groups` if `nested`. Otherwise each record is a group of its own."""
    numbers = np.require(numbers, np.int64, ["C", "A", "W"])
    heads, groups, done, end = _walk(numbers, count, nested, labels)
    if done < count:
        raise InputError(f"it is cut off or miscounted: only {done:,} of the {count:,} {what} are whole")
    if end < len(numbers):
        raise InputError(f"it is miscounted: {len(numbers) - end:,} numbers are left after the {count:,} {what}")
    return Ragged(numbers[ranges(heads + 1, numbers[heads])], offsets_of(numbers[heads])), groups


def _plain(text: bytes) -> bytes:
    """With typographic spaces and minus signs as their ASCII forms."""
    if not text.isascii():
        for character, plain in _TYPOGRAPHY.items():
            text = text.replace(character.encode(), plain)
    return text


@njit_cached
def _walk(numbers: IntArray, count: int, nested: bool, labels: int) -> tuple[IntArray, IntArray, int, int]:
    """Where each record's count is, its group, how many groups are whole, and where they end."""
    heads = np.empty(len(numbers), np.int64)
    groups = np.empty(len(numbers), np.int64)
    position = record_count = 0
    for group in range(count):
        records = 1
        if nested:
            position += labels + 1
            if position > len(numbers) or numbers[position - 1] < 0:
                return heads[:0], groups[:0], group, position
            records = numbers[position - 1]
        for _ in range(records):
            position += labels
            if position >= len(numbers) or numbers[position] < 0 or numbers[position] >= len(numbers) - position:
                return heads[:0], groups[:0], group, position
            heads[record_count] = position
            groups[record_count] = group
            record_count += 1
            position += numbers[position] + 1
    return heads[:record_count], groups[:record_count], count, position
