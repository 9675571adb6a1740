"""Cut a deck and the files that it includes into keywords and records, each with its file and line."""

import difflib
import re
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import InputError
from ..parsing import limits
from ..parsing.text import read_text, shown
from . import remarks
from .keywords import RULES, SECTIONS, Form, Rule, summary_rule
from .records import Keyword, Record, Script

MOST_INCLUDES = 10_000
DEEPEST_INCLUDE = 32
MOST_RECORDS = 1_000_000

_BLANK = re.compile(r"(?:\s++|--[^\n]*+|==[^\n]*+)*+")
_WORD = re.compile(r"[A-Za-z](?:[A-Za-z0-9_+]|-(?!-))*+")
_REST = re.compile(r"[^\n]*+")
# The text up to a slash that is not in quotes or a comment; then the slash, with the rest of its line.
_RECORD = re.compile(r"((?:[^'\"/-]++|'[^'\n]*+'|\"[^\"\n]*+\"|--[^\n]*+|-)*+)(/[^\n]*+)?")
# Substituting the group removes comments, and keeps quotes that hold two dashes.
_COMMENT = re.compile(r"""('[^'\n]*+'|"[^"\n]*+")|--[^\n]*+""")
_FILE = re.compile(r"""'([^'\n]++)'|"([^"\n]++)"|(\S+?)(?=/?(?:\s|\Z))""")
_FILE_ON_THE_LINE = re.compile(r"""[ \t]*+(?:'[^'\n]++'|"[^"\n]++"|\S+?)(?:\s++|--[^\n]*+)*+/(?!\S*[\w'"])""")
_NEXT_WORD = re.compile(r"^[ \t]*+(?=[A-Za-z])", re.MULTILINE)
_END_OF_SKIP = re.compile(r"^[ \t]*+ENDSKIP\b|\Z", re.MULTILINE | re.IGNORECASE)
# What word processors make of spaces, minus signs and quotes.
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
        """Move past a match of the pattern here, if there is one."""
        match = pattern.match(self.text, self.position)
        self.move(match.end() if match else self.position)
        return match

    def rest_of_line(self) -> str:
        return match[0] if (match := self.take(_REST)) else ""

    def trailing_text(self) -> str:
        """The rest of the line without its comment. The cursor stays."""
        match = _REST.match(self.text, self.position)
        return _COMMENT.sub(r"\1", match[0]).strip() if match else ""

    def peek(self) -> str:
        """The next character after blanks and comments, or nothing at the end."""
        self.take(_BLANK)
        return self.text[self.position : self.position + 1]

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}: line {self.line}: {cause}")

    def record(self, name: str) -> Record:
        """Read the next record of the keyword with this name."""
        self.peek()
        line = self.line
        match = self.take(_RECORD)
        if not match or not match[2]:
            cause = "a quote is never closed" if self.peek() else f"the file ends in the record from line {line}"
            raise self.error(f"{name}: {cause}; is a slash missing?")
        return Record(name, self.path, line, _COMMENT.sub(r"\1", match[1]) if "--" in match[1] else match[1])


@dataclass
class _ScanState:
    """What carries over from one file to the next."""

    script: Script
    grid_only: bool
    section: str = ""
    aliases: dict[str, str] = field(default_factory=dict)
    file_units: list[Record] = field(default_factory=list)
    ended: bool = False
    files: int = 0
    characters: int = 0
    records: int = 0


def scan(path: Path, grid_only: bool = False) -> Script:
    """The keywords that count, their items not yet parsed.

    Args:
        grid_only: Stop before PROPS, and also take a bare grid file, in which any other word names a cell array.
    """
    state = _ScanState(Script(path, []), grid_only)
    _scan(state, path, read_text(path), ())
    if not state.script.keywords:
        raise state.script.error("is empty")
    if state.script.within("RUNSPEC"):
        _check_file_units(state)
    return state.script


def _check_file_units(state: _ScanState) -> None:
    """FILEUNIT states the units of its file, which must be the deck's: nothing is converted."""
    units = "FIELD" if state.script.named("FIELD") else "METRIC"
    for record in state.file_units:
        stated = record.text.strip(" \t\n'\"").upper()
        if stated not in ("", units):
            raise record.error(f"the file is in {shown(stated)} units, but the deck is in {units} units")


def _scan(state: _ScanState, path: Path, text: str, parents: tuple[Path, ...]) -> None:
    """Add the keywords of one file. `parents` are the files that include it."""
    cursor = _Cursor(path, text if text.isascii() else text.translate(_TYPOGRAPHY))
    while not state.ended and (character := cursor.peek()):
        word = cursor.take(_WORD)
        name = word[0].upper() if word else ""
        if character == "/":
            cursor.rest_of_line()
        elif not word:
            after = f" after {state.script.keywords[-1].name}" if state.script.keywords else ""
            raise cursor.error(f"{shown(cursor.rest_of_line())} stands where a keyword should{after}")
        elif name == "ENDINC":
            return
        elif name == "END":
            _end(state, cursor)
        elif name in SECTIONS:
            _open_section(state, cursor, name)
        elif name in ("SKIP", "SKIP100"):
            cursor.move(next(_END_OF_SKIP.finditer(cursor.text, cursor.position)).end())
        elif name == "PATHS":
            _skip_remark(state, cursor, word[0], Form.LIST)
            for record in _records(cursor, name, Form.LIST):
                alias, *folder = ("".join(parts) for parts in _FILE.findall(record.text))
                state.aliases[alias] = "".join(folder[:1])
        elif name == "INCLUDE":
            _include(state, cursor, (*parents, path.resolve()))
        elif name in ("SKIP300", "ENDSKIP"):
            cursor.rest_of_line()
        else:
            _keyword(state, cursor, word[0])


def _end(state: _ScanState, cursor: _Cursor) -> None:
    """END, which may also be the first word of a stray sentence."""
    state.ended = True
    remark = cursor.trailing_text()
    place = f"{cursor.path}: line {cursor.line}"
    cursor.rest_of_line()
    if remark and cursor.peek():
        state.script.warnings.append(f"{place}: END, followed by {shown(remark)}, ends the deck; the rest is not read.")


def _skip_remark(state: _ScanState, cursor: _Cursor, keyword: str, form: Form) -> None:
    """Move past the text after a keyword on its line, unless that text is data or more keywords."""
    text = cursor.trailing_text()
    if not text or form is Form.LINE:
        return
    place = f"{cursor.path}: line {cursor.line}: {keyword.upper()}"
    if form is Form.NOTHING:
        if remarks.is_more_keywords(keyword, state.section, text):
            if state.section != "SUMMARY":
                state.script.warnings.append(
                    f"{place}: {shown(text)} on the same line is read as well, though OPM Flow would ignore it."
                )
            return
    elif remarks.is_data(keyword, form, text):
        return
    if remarks.may_be_meant(text):
        state.script.warnings.append(f"{place}: {shown(text)} on the same line is ignored, as a remark.")
    cursor.rest_of_line()


def _open_section(state: _ScanState, cursor: _Cursor, name: str) -> None:
    """Begin a section, which must not come before the present one."""
    if state.section and SECTIONS.index(name) < SECTIONS.index(state.section):
        raise cursor.error(f"the section {name} must come before {state.section}")
    cursor.rest_of_line()
    state.section = name
    state.ended = state.grid_only and SECTIONS.index(name) > SECTIONS.index("EDIT")


def _keyword(state: _ScanState, cursor: _Cursor, written: str) -> None:
    """Read one keyword with its records, and keep it unless it is passed over."""
    name = written.upper()
    line = cursor.line
    section = state.section
    rule = RULES.get(name)
    stands_anywhere = rule is not None and rule.passed_over and rule.sections == SECTIONS
    if not section and not state.grid_only and not stands_anywhere:
        raise cursor.error(f"a deck starts with RUNSPEC, not with {shown(name)}")
    if section == "SUMMARY" and (rule is None or name == "CPR"):
        rule = summary_rule(name)
    elif rule is None and state.grid_only and section == "RUNSPEC":
        following = _NEXT_WORD.search(cursor.text, cursor.position)
        return cursor.move(following.end() if following else len(cursor.text))
    elif rule is None and not section:
        _skip_remark(state, cursor, written, Form.ARRAY)
        rule = Rule(Form.ARRAY, ()) if cursor.peek() in set("0123456789+-.") else None
    if rule is None:
        nearest = difflib.get_close_matches(name[:20], RULES, 1, 0.8)
        hint = f" (the nearest supported one is {nearest[0]})" if nearest else ""
        raise InputError(f"{cursor.path}: line {line}: the keyword {name[:40]} is not supported{hint}")
    if section and section not in rule.sections:
        raise cursor.error(f"{name} is not supported in {section}, only in {' or '.join(rule.sections)}")
    if cursor.line == line:
        _skip_remark(state, cursor, written, rule.form)
    records = _records(cursor, name, rule.form)
    state.records += len(records) + 1
    if state.records > MOST_RECORDS:
        raise cursor.error(f"the deck has more than {MOST_RECORDS:,} records, which is the limit")
    if not rule.passed_over:
        state.script.keywords.append(Keyword(name, rule, section, cursor.path, line, records))
    elif name == "FILEUNIT":
        state.file_units += records
    elif hidden := [word for record in records for word in _lone_keywords(record)]:
        raise InputError(f"{cursor.path}: line {line}: {name} runs on into {hidden[0]}; is a slash missing?")


def _lone_keywords(record: Record) -> list[str]:
    """Keywords alone on a line in a record that is passed over, which would be lost with it."""
    *words, before_slash = (line.strip() for line in record.text.split("\n"))
    if not record.keyword.startswith("RPT"):
        words.append(before_slash)
    keywords = [word for word in words if word in RULES or word in SECTIONS or word in ("INCLUDE", "END")]
    # A request for printing lists the names of arrays, and of a few other keywords.
    printable = {"FAULTS", "NNC", "WELSPECS", "EQUIL", "SUMMARY", "OIL", "GAS", "DENSITY"}
    if record.keyword.startswith("RPT") and not re.search(r"\s[\d'][^=\n]*\s[\d.]", record.text):
        return [w for w in keywords if w not in printable and (w not in RULES or RULES[w].form is not Form.ARRAY)]
    return keywords


def _records(cursor: _Cursor, name: str, form: Form) -> list[Record]:
    """The records that follow a keyword of this form."""
    if form is Form.NOTHING:
        return []
    if form is Form.LINE:
        text = _title(cursor)
        return [Record(name, cursor.path, cursor.line, text.removesuffix("/").strip(" \t'\""))]
    records = [cursor.record(name)]
    while len(records) <= MOST_RECORDS:
        if form is Form.LIST and not records[-1].text.strip():
            return records[:-1]
        if form in (Form.RECORD, Form.ARRAY) or (form is Form.TABLES and (cursor.peek() or "A").isalpha()):
            break
        records.append(cursor.record(name))
    return records


def _title(cursor: _Cursor) -> str:
    """The line after TITLE; or the rest of TITLE's own line, if the next one holds a keyword."""
    same_line = cursor.trailing_text()
    cursor.rest_of_line()
    cursor.peek()
    next_line = cursor.trailing_text()
    first, *others = next_line.split() or [""]
    if same_line and remarks.is_keyword(first.upper()) and (not others or first.isupper()):
        return same_line
    cursor.rest_of_line()
    return next_line


def _include(state: _ScanState, cursor: _Cursor, parents: tuple[Path, ...]) -> None:
    """Scan the file that an INCLUDE names."""
    if not _FILE_ON_THE_LINE.match(cursor.text, cursor.position):
        cursor.rest_of_line()
    cursor.peek()
    place = f"{cursor.path}: line {cursor.line}: INCLUDE"
    match = cursor.take(_FILE)
    if not match or cursor.record("INCLUDE").text.strip():
        raise InputError(f"{place}: must give one file name, and then a slash")
    name = "".join(match.groups("")).strip()
    name = re.sub(r"\$(\w+)", lambda alias: state.aliases.get(alias[1], alias[0]), name).replace("\\", "/")
    try:
        path = _located(name, state.script.path.parent, cursor.path.parent)
        text = read_text(path, limits.TEXT_BYTES - state.characters)
    except (InputError, OSError) as error:
        raise InputError(f"{place}: {error}") from None
    state.files = state.files + 1
    state.characters = state.characters + len(text)
    if path.resolve() in parents:
        raise InputError(f"{place}: {path} includes itself")
    if state.files > MOST_INCLUDES or len(parents) > DEEPEST_INCLUDE:
        raise InputError(f"{place}: the limit is {MOST_INCLUDES:,} included files, {DEEPEST_INCLUDE} deep")
    _scan(state, path, text, parents)


def _located(name: str, *folders: Path) -> Path:
    """The file of this name in the first of the folders that has it, in any case of letters, as on Windows."""
    for path in folders:
        for part in Path(name).parts:
            alike = [] if (path / part).exists() or not path.is_dir() else list(path.iterdir())
            alike = [entry for entry in alike if entry.name.lower() == part.lower()]
            path = alike[0] if len(alike) == 1 else path / part
        if path.exists():
            return path
    return folders[0] / name
