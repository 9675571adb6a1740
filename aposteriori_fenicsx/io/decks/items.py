"""Parse the text of records: named items through the `opm` package, and long arrays of numbers through NumPy.

The parser of `opm` is native code that prints, and that expands any repeat count, so it runs in a process of its own.
"""

import importlib.util
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...kernels.types import FloatArray
from ..parsing.numbers import parse_numbers
from ..parsing.text import shown
from .keywords import RULES, Form
from .records import Keyword, Record, Script

MOST_VALUES = 2_000_000
"""In all records but the arrays, with repeat counts expanded."""

# The limits of the parser's process: its least seconds, the values that earn it one more, and its bytes.
_SECONDS = 10
_VALUES_A_SECOND = 5000
_MEMORY = 2 << 30
# The names that `opm` gives to items that hold many values.
_LISTS = ("DATA", "data", "step_list", "table")
_QUOTED = re.compile(r"""'[^'\n]*+'|"[^"\n]*+\"""")
_DECIMAL_COMMA = re.compile(r"(?<![\w,.])\d++,\d++(?:[eEdD][+-]?+\d++)?+(?![\w,.*])")
_REPEAT = re.compile(r"(?<![^\s,])(\d++)\*")
_NOT_A_VALUE = re.compile(
    r"(?<![^\s,])(?!(?:\d++\*)?+(?:[+-]?+(?:\d++\.?+\d*+|\.\d++)(?:[eEdD][+-]?+\d++)?+)?+(?![^\s,]))[^\s,]++", re.ASCII
)


class _Request(NamedTuple):
    """One record for `opm_process`: a deck that ends in its keyword, its index there, and that deck without it."""

    text: str
    row: int
    defaulted: str


def parse_items(script: Script) -> None:
    """Fill in the items of every record but those of arrays, the title and the SUMMARY section."""
    chosen = [k for k in script.keywords if k.rule.form not in (Form.ARRAY, Form.LINE) and k.section != "SUMMARY"]
    records = []
    requests = []
    count = 0
    for keyword in chosen:
        for row, record in enumerate(keyword.records):
            if record.text.strip():
                count += _checked_size(record, keyword.rule.form)
                if count > MOST_VALUES:
                    raise record.error(
                        f"the deck's tables and records hold more than {MOST_VALUES:,} values, the limit"
                    )
                records.append(record)
                requests.append(_request(keyword, row))
    answers, printed = _ask_opm(requests, _SECONDS + count // _VALUES_A_SECOND)
    for record, answer in zip(records, answers, strict=False):
        if isinstance(answer, str):
            raise record.error(f"{shown(' '.join(record.text.split()))} cannot be read: {_cause(answer)}")
        for number, name, values, is_default in answer:
            record.items["DATA" if name in _LISTS else name] = values if name in _LISTS else values[0]
            if not is_default and name not in _LISTS:
                record.unread[name] = number
    if len(answers) < len(records):
        raise records[len(answers)].error(f"the parser of the opm package failed here. {printed}".strip())
    if printed:
        script.warnings.append(f"The parser of the opm package says: {printed}")


def read_array(record: Record, most: int) -> FloatArray:
    """The values of an array, NaN where they are defaulted, if there are no more than `most`."""
    _refuse_decimal_comma(record, record.text)
    if "*" in record.text or record.text.encode().translate(None, b"+-.0123456789eEdD \t\n"):
        _refuse_words(record)
    # In n*v the star becomes an infinity between the two, and a missing v becomes NaN.
    text = re.sub(r"\*(?!\S)", "*nan", record.text.replace(",", " "))
    try:
        words = parse_numbers(text.replace("*", " inf ").encode())
    except InputError:
        _refuse_words(record)
        raise record.error("holds something that is not a number") from None
    stars = np.flatnonzero(np.isinf(words))
    if len(stars) != text.count("*"):
        raise record.error("holds a number that is too large")
    counts = np.ones(len(words))
    counts[stars + 1] = words[stars - 1]
    counts[stars] = 0
    counts[stars - 1] = 0
    if counts.sum() > most:
        raise record.error(f"has {counts.sum():,.0f} values, but there is room for {most:,}")
    return np.repeat(words, counts.astype(np.int64))


def _refuse_words(record: Record) -> None:
    """Name the first word of a record that is neither a number nor a repeat count."""
    if word := _NOT_A_VALUE.search(record.text):
        hint = "; is a slash missing before it?" if word[0].upper() in RULES or word[0].isupper() else ""
        raise _at(record, word.start()).error(f"{shown(word[0])} is not a number{hint}")


def _refuse_decimal_comma(record: Record, text: str) -> None:
    if "," in text and (word := _DECIMAL_COMMA.search(text)):
        raise _at(record, word.start()).error(f"{shown(word[0])} may be one number or two; use a point or a space")


def _at(record: Record, position: int) -> Record:
    """An empty record on the line of this position in the text, for a message."""
    return Record(record.keyword, record.path, record.line + record.text.count("\n", 0, position), "")


def _checked_size(record: Record, form: Form) -> int:
    """How many values a record holds, with its repeat counts expanded. It is refused if it would mislead the parser."""
    bare = _QUOTED.sub(lambda quoted: "x" * len(quoted[0]), record.text)
    _refuse_decimal_comma(record, bare)
    if form is Form.TABLES or record.keyword == "TSTEP":
        _refuse_words(record)
    return len(bare.split()) + sum(int(count[:12]) for count in _REPEAT.findall(bare))


def _request(keyword: Keyword, row: int) -> _Request:
    """One record alone in a deck, so that an error is known to be its own."""
    text = _QUOTED.sub(lambda quoted: f"'{quoted[0][1:-1]}'", " ".join(keyword.records[row].text.split("\n")))
    before = min(row, 2) if keyword.name == "TUNING" else 0
    after = 2 - before if keyword.name == "TUNING" else keyword.rule.form is Form.LIST or keyword.name == "PVTO"
    start = f"{keyword.name}\n" + "/\n" * before
    end = " /\n" + "/\n" * after
    return _Request(f"{start} {text}{end}", before, f"{start} 1*{end}")


def _cause(message: str) -> str:
    """The gist of a message of `opm`."""
    if "too many items" in message:
        return "it has too many items; is a slash missing?"
    lines = [line for line in message.splitlines() if line.strip() and "<memory string>" not in line]
    return (lines or [message])[-1].removeprefix("Internal error: ")[:200]


def _ask_opm(requests: list[_Request], seconds: int) -> tuple[list, str]:
    """An answer for each request up to the first failure, and what the process printed."""
    if importlib.util.find_spec("opm") is None:
        raise InputError("reading it needs the opm package: pip install 'aposteriori-fenicsx[decks]'")
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "requests")
        output = Path(folder, "answers")
        source.write_text(json.dumps(requests))
        output.touch()
        script = Path(__file__).with_name("opm_process.py")
        command = [sys.executable, "-P", *map(str, (script, source, output, seconds, _MEMORY))]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        try:
            done = subprocess.run(
                command, stdin=subprocess.DEVNULL, capture_output=True, timeout=10 * seconds, env=environment
            )
            printed = " ".join((done.stdout + done.stderr).decode(errors="replace").split())[-300:]
        except subprocess.TimeoutExpired:
            printed = "It took too long."
        return [json.loads(line) for line in output.read_text().split("\n")[:-1]], printed
