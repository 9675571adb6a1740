"""Names with wildcards."""

import fnmatch
from collections.abc import Collection

from ..parsing.text import shown
from .records import Record


def matches(pattern: str, names: Collection[str]) -> list[str]:
    """The names that fit, where * stands for any text and ? for any character."""
    if pattern in names:
        return [pattern]
    return [name for name in names if fnmatch.fnmatchcase(name, pattern.replace("[", "[[]"))]


def matching(record: Record, item: str, names: Collection[str], kind: str) -> list[str]:
    """The names that fit an item, which must be some."""
    pattern = str(record.need(item)).strip()
    if fitting := matches(pattern, names):
        return fitting
    raise record.error(f"no {kind} so far is called {shown(pattern)}")
