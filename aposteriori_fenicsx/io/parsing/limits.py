"""The largest input that is read. Each limit is tested before memory is taken for what it counts."""

from ...errors import InputError

FILE_BYTES = 4 << 30
TEXT_BYTES = 1 << 30
ITEMS = 50_000_000
"""Points, cells or faces in a file."""
GRID_CELLS = 2_000_000
"""Cells of a structured grid, which a file of a few lines can ask for."""
XML_DEPTH = 32
XML_ELEMENTS = 1_000_000
# A compressed file may unpack to so many bytes, plus so many times its own size.
_FREE_BYTES = 128 << 20
_EXPANSION = 200


def checked_count(count: float, what: str, limit: int = ITEMS) -> int:
    """A count that a file claims, if it is a whole number within the limit."""
    if count > limit:
        raise InputError(f"it claims {count:,.0f} {what}, and the limit is {limit:,}")
    if not count >= 0 or count != int(count):
        raise InputError(f"the number of {what} is given as {count:g}")
    return int(count)


def unpacked_limit(size: int) -> int:
    """How many bytes a compressed file of this size may unpack to."""
    return min(_FREE_BYTES + _EXPANSION * size, 2 * FILE_BYTES)
