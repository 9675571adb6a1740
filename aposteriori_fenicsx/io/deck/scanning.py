"""Cut a deck and the files that it includes into keywords and records, each with its file and line."""

import difflib
import re
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import InputError
from .. import limits
from ..text import read_text, shown
from .keywords import RULES, SECTIONS, Form, Rule, summary_rule
from .records import Keyword, Record, Script

MOST_INCLUDES, DEEPEST_INCLUDE, MOST_RECORDS = 10_000, 32, 1_000_000

_BLANK = re.compile(r"(?:\s++|--[^\n]*+|==[^\n]*+)*+")
_WORD = re.compile(r"[A-Za-z](?:[A-Za-z0-9_+]|-(?!-))*+")
_REST = re.compile(r"[^\n]*+")
_RECORD = re.compile(r"((?:[^'\"/-]++|'[^'\n]*+'|\"[^\"\n]*+\"|--[^\n]*+|-)*+)(/[^\n]*+)?")
_COMMENT = re.compile(r"""('[^'\n]*+'|"[^"\n]*+")|--[^\n]*+""")
_FILE = re.compile(r"""'([^'\n]++)'|"([^"\n]++)"|(\S+?)(?=/?(?:\s|\Z))""")
_NEXT_WORD = re.compile(r"^[ \t]*+(?=[A-Za-z])", re.MULTILINE)
_END_OF_SKIP = re.compile(r"^[ \t]*+ENDSKIP\b|\Z", re.MULTILINE | re.IGNORECASE)
_TYPOGRAPHY = str.maketrans("\u00a0\u202f\u2212\u2018\u2019\u201c\u201d", "  -''\"\"", "\u200b")


@dataclass
class _Cursor:
    """A place in one file."""

    path: Path
    text: str
    position: int = 0
    line: int = 1

    def move(self, position: int) -> None:
        self.line += self.text.count("\n", self.position, position)
        self.position = position

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        found = pattern.match(self.text, self.position)
        self.move(found.end() if found else self.position)
        return found

    def rest_of_line(self) -> str:
        return found[0] if (found := self.take(_REST)) else ""

    def peek(self) -> str:
        """The next character after blanks and comments, or nothing at the end."""
        self.take(_BLANK)
        return self.text[self.position : self.position + 1]

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}: line {self.line}: {cause}")

    def record(self, name: str) -> Record:
        self.peek()
        line, found = self.line, self.take(_RECORD)
        if not found or not found[2]:
            cause = "a quote is never closed" if self.peek() else f"the file ends in the record from line {line}"
            raise self.error(f"{name}: {cause}; is a slash missing?")
        return Record(name, self.path, line, _COMMENT.sub(r"\1", found[1]) if "--" in found[1] else found[1])


@dataclass
class _Progress:
    """What carries over from one file to the next."""

    script: Script
    grid_only: bool
    section: str = ""
    aliases: dict[str, str] = field(default_factory=dict)
    ended: bool = False
    files: int = 0
    characters: int = 0
    records: int = 0


def scan(path: Path, grid_only: bool = False) -> Script:
    """The keywords that count, their items not yet parsed.

    Args:
        grid_only: Stop before PROPS, and also take a bare grid file, in which any other word names a cell array.
    """
    progress = _Progress(Script(path, []), grid_only)
    _scan(progress, path, read_text(path), ())
    if not progress.script.keywords:
        raise progress.script.error("is empty")
    return progress.script


def _scan(progress: _Progress, path: Path, text: str, parents: tuple[Path, ...]) -> None:
    cursor = _Cursor(path, text if text.isascii() else text.translate(_TYPOGRAPHY))
    while not progress.ended and (character := cursor.peek()):
        word = cursor.take(_WORD)
        name = word[0].upper() if word else ""
        if character == "/":
            cursor.rest_of_line()
        elif not word:
            after = f" after {progress.script.keywords[-1].name}" if progress.script.keywords else ""
            raise cursor.error(f"{shown(cursor.rest_of_line())} stands where a keyword should{after}")
        elif name == "ENDINC":
            return
        elif name == "END":
            progress.ended = True
        elif name in SECTIONS:
            _open_section(progress, cursor, name)
        elif name in ("SKIP", "SKIP100"):
            cursor.move(next(_END_OF_SKIP.finditer(cursor.text, cursor.position)).end())
        elif name == "PATHS":
            for record in _records(cursor, name, Form.LIST):
                alias, *folder = ("".join(parts) for parts in _FILE.findall(record.text))
                progress.aliases[alias] = "".join(folder[:1])
        elif name == "INCLUDE":
            _include(progress, cursor, (*parents, path.resolve()))
        elif name not in ("SKIP300", "ENDSKIP"):
            _keyword(progress, cursor, name)


def _open_section(progress: _Progress, cursor: _Cursor, name: str) -> None:
    if progress.section and SECTIONS.index(name) < SECTIONS.index(progress.section):
        raise cursor.error(f"the section {name} must come before {progress.section}")
    cursor.rest_of_line()
    progress.section = name
    progress.ended = progress.grid_only and SECTIONS.index(name) > SECTIONS.index("EDIT")


def _keyword(progress: _Progress, cursor: _Cursor, name: str) -> None:
    line, section, rule = cursor.line, progress.section, RULES.get(name)
    if not section and not progress.grid_only:
        raise cursor.error(f"a deck starts with RUNSPEC, not with {shown(name)}")
    if section == "SUMMARY" and (rule is None or name == "CPR"):
        rule = summary_rule(name)
    elif rule is None and progress.grid_only and section == "RUNSPEC":
        following = _NEXT_WORD.search(cursor.text, cursor.position)
        return cursor.move(following.end() if following else len(cursor.text))
    elif rule is None and not section and cursor.peek() in set("0123456789+-."):
        rule = Rule(Form.ARRAY, ())
    if rule is None:
        nearest = difflib.get_close_matches(name[:20], RULES, 1, 0.8)
        hint = f" (the nearest supported one is {nearest[0]})" if nearest else ""
        raise InputError(f"{cursor.path}: line {line}: the keyword {name[:40]} is not supported{hint}")
    if section and section not in rule.sections:
        raise cursor.error(f"{name} is not supported in {section}, only in {' or '.join(rule.sections)}")
    records = _records(cursor, name, rule.form)
    progress.records += len(records) + 1
    if progress.records > MOST_RECORDS:
        raise cursor.error(f"the deck has more than {MOST_RECORDS:,} records, which is the limit")
    if not rule.passed_over:
        progress.script.keywords.append(Keyword(name, rule, section, cursor.path, line, records))
    elif hidden := [word for record in records for word in _lone_keywords(record)]:
        raise InputError(f"{cursor.path}: line {line}: {name} runs on into {hidden[0]}; is a slash missing?")


def _lone_keywords(record: Record) -> list[str]:
    """Keywords alone on a line in a record that is passed over, which would be lost with it."""
    words = (line.strip() for line in record.text.split("\n"))
    found = [word for word in words if word in RULES or word in SECTIONS or word in ("INCLUDE", "END")]
    # A request for printing lists the names of arrays, and of a few other keywords.
    printable = {"FAULTS", "NNC", "WELSPECS", "EQUIL", "SUMMARY", "OIL", "GAS", "DENSITY"}
    if record.keyword.startswith("RPT") and not re.search(r"\s[\d'][^=\n]*\s[\d.]", record.text):
        return [w for w in found if w not in printable and (w not in RULES or RULES[w].form is not Form.ARRAY)]
    return found


def _records(cursor: _Cursor, name: str, form: Form) -> list[Record]:
    if form is Form.NOTHING:
        return []
    if form is Form.LINE:
        text = _COMMENT.sub(r"\1", cursor.rest_of_line()).strip()
        if not text and cursor.peek():
            text = _COMMENT.sub(r"\1", cursor.rest_of_line())
        return [Record(name, cursor.path, cursor.line, text.strip().removesuffix("/").strip(" \t'\""))]
    records = [cursor.record(name)]
    while len(records) <= MOST_RECORDS:
        if form is Form.LIST and not records[-1].text.strip():
            return records[:-1]
        if form in (Form.RECORD, Form.ARRAY) or (form is Form.TABLES and (cursor.peek() or "A").isalpha()):
            break
        records.append(cursor.record(name))
    return records


def _include(progress: _Progress, cursor: _Cursor, parents: tuple[Path, ...]) -> None:
    cursor.peek()
    place, found = f"{cursor.path}: line {cursor.line}: INCLUDE", cursor.take(_FILE)
    if not found or cursor.record("INCLUDE").text.strip():
        raise InputError(f"{place}: must give one file name, and then a slash")
    name = "".join(found.groups("")).strip()
    name = re.sub(r"\$(\w+)", lambda alias: progress.aliases.get(alias[1], alias[0]), name).replace("\\", "/")
    try:
        path = _located(name, progress.script.path.parent, cursor.path.parent)
        text = read_text(path, limits.TEXT_BYTES - progress.characters)
    except (InputError, OSError) as error:
        raise InputError(f"{place}: {error}") from None
    progress.files, progress.characters = progress.files + 1, progress.characters + len(text)
    if path.resolve() in parents:
        raise InputError(f"{place}: {path} includes itself")
    if progress.files > MOST_INCLUDES or len(parents) > DEEPEST_INCLUDE:
        raise InputError(f"{place}: the limit is {MOST_INCLUDES:,} included files, {DEEPEST_INCLUDE} deep")
    _scan(progress, path, text, parents)


def _located(name: str, *folders: Path) -> Path:
    """Beside the deck or else the including file, in any case of letters, which Windows does not mind."""
    for path in folders:
        for part in Path(name).parts:
            alike = [] if (path / part).exists() or not path.is_dir() else list(path.iterdir())
            alike = [entry for entry in alike if entry.name.lower() == part.lower()]
            path = alike[0] if len(alike) == 1 else path / part
        if path.exists():
            return path
    return folders[0] / name
