"""Keywords and their records, which know where they stand and which of their items nobody has read."""

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...errors import InputError
from ..parsing.text import shown
from .keywords import Rule


@dataclass(frozen=True, eq=False)
class Record:
    """The text up to one slash, without comments.

    Attributes:
        keyword: Its name.
        path: Of the file.
        line: On which the text starts.
        text: With its line feeds.
        items: Those that are not defaulted, by the names that `opm` gives them.
        unread: The numbers of the items that differ from their defaults and that nothing has yet asked for.
    """

    keyword: str
    path: Path
    line: int
    text: str
    items: dict[str, Any] = field(default_factory=dict)
    unread: dict[str, int] = field(default_factory=dict)

    def error(self, cause: str) -> InputError:
        """An error that names this place."""
        return InputError(f"{self.path}: line {self.line}: {self.keyword}: {cause}")

    def get(self, name: str, default: Any = None) -> Any:
        """An item, or the default."""
        self.unread.pop(name, None)
        return self.items.get(name, default)

    def need(self, name: str) -> Any:
        """An item that has no default."""
        if name not in self.items:
            raise self.error(f"the item {name} must be given")
        return self.get(name)

    def number(self, name: str, default: float | None = None, least: float = -math.inf) -> float:
        """A finite number, which must be given unless it has a default."""
        if name not in self.items and default is not None:
            return default
        value = self.need(name)
        if isinstance(value, str) or not math.isfinite(value):
            raise self.error(f"the item {name} must be a number, not {shown(str(value))}")
        if value < least:
            raise self.error(f"the item {name} is {value:g}, and must be at least {least:g}")
        return float(value)

    def index(self, name: str, count: int, default: int | None = None) -> int:
        """A place among `count`, which the deck counts from 1 and the result from 0. Zero stands for the default."""
        if not self.get(name) and default is not None:
            return default
        if not 1 <= self.need(name) <= count:
            raise self.error(f"the item {name} is {self.items[name]}, and must be from 1 to {count}")
        return int(self.items[name]) - 1

    def choice(self, name: str, choices: Collection[str], default: str | None = None) -> str:
        """One of some words, in capitals."""
        word = str(self.get(name, default) if default else self.need(name)).strip().upper()
        if word not in choices:
            raise self.error(f"{shown(word)} is not supported as {name}; the choices are {', '.join(choices)}")
        return word

    def pass_over(self, *names: str) -> None:
        """Accept items that cannot change the result."""
        for name in names:
            self.unread.pop(name, None)


@dataclass(frozen=True, eq=False)
class Keyword:
    """A keyword where it stands in a deck, with its records. The empty record that ends a list is left out."""

    name: str
    rule: Rule
    section: str
    path: Path
    line: int
    records: list[Record]

    @property
    def place(self) -> str:
        """The file, line and name."""
        return f"{self.path}: line {self.line}: {self.name}"

    def error(self, cause: str) -> InputError:
        """An error that names this place."""
        return InputError(f"{self.place}: {cause}")


@dataclass(frozen=True, eq=False)
class Script:
    """The keywords of a deck and of the files that it includes.

    Attributes:
        path: Of the deck.
        keywords: Those that count, in order.
        warnings: Sentences about what was repaired or not used, which the readers add to.
        assumes: Likewise, about what changes the problem that the estimate bounds.
    """

    path: Path
    keywords: list[Keyword]
    warnings: list[str] = field(default_factory=list)
    assumes: list[str] = field(default_factory=list)

    def named(self, *names: str) -> list[Keyword]:
        """All keywords that have one of these names."""
        return [keyword for keyword in self.keywords if keyword.name in names]

    def within(self, *sections: str) -> list[Keyword]:
        """All keywords in these sections."""
        return [keyword for keyword in self.keywords if keyword.section in sections]

    def last(self, *names: str) -> Keyword | None:
        """The one that counts, of keywords that say the same in different ways and so exclude each other."""
        keywords = self.named(*names)
        for earlier in keywords[:-1]:
            if earlier.name != keywords[-1].name:
                raise keywords[-1].error(f"contradicts {earlier.name} on line {earlier.line} of {earlier.path.name}")
            pass_over(earlier.records)
        return keywords[-1] if keywords else None

    def need(self, *names: str, reason: str = "") -> Keyword:
        """As `last`, where the deck must have one."""
        if (keyword := self.last(*names)) is None:
            raise self.error(f"has no {' or '.join(names)}{reason}")
        return keyword

    def record(self, *names: str) -> Record:
        """The only record of the keyword that counts; if there is none, one with every item defaulted."""
        keyword = self.last(*names)
        return keyword.records[0] if keyword else Record(names[0], self.path, 1, "")

    def error(self, cause: str) -> InputError:
        """An error of the deck as a whole."""
        return InputError(f"{self.path}: {cause}")

    @contextmanager
    def naming(self) -> Iterator[None]:
        """Name the deck in an error from the block that names none of its files."""
        try:
            yield
        except InputError as error:
            if str(error).startswith(tuple({f"{k.path}: " for k in self.keywords} | {f"{self.path}: "})):
                raise
            raise self.error(str(error)) from error


def pass_over(records: Sequence[Record]) -> None:
    """Accept all the items of records that cannot change the result."""
    for record in records:
        record.unread.clear()


def refuse_unread(keywords: Sequence[Keyword]) -> None:
    """Stop at the first item that is given, is not its default, and has been neither used nor passed over."""
    for keyword in keywords:
        for record in keyword.records:
            if record.unread:
                name, number = next(iter(record.unread.items()))
                raise record.error(f"item {number} ({name}) is not supported, and would change the result")
