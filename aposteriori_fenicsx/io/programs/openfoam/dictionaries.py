"""OpenFOAM's dictionaries, of which a field's file is one, with lists in ASCII or binary."""

import re
from pathlib import Path

import numpy as np

from ....errors import InputError
from ....kernels.types import FloatArray
from ...meshes.openfoam_files import SKIP, FoamFile, open_file
from ...parsing.limits import ITEMS
from ...parsing.numbers import as_reals, parse_numbers
from ...parsing.text import decode_name, shown

type Dictionary = dict[str, "Dictionary | str | FloatArray"]

_KEY = re.compile(SKIP + rb'("[^"\n]*+"|#\w++[^\n]*+|[^\s{};"]++|[{};]|\Z)')
_OPENING = re.compile(SKIP + rb"\{")
_LIST = re.compile(SKIP + rb"(?:nonuniform\s++)?List<(\w++)>")
_TOKEN = re.compile(rb'(?s)"[^"\n]*+"|#\{.*?#\}|[{}();]')
_WIDTHS = {b"scalar": 1, b"sphericalTensor": 1, b"vector": 3, b"symmTensor": 6, b"tensor": 9, b"label": 1}
# A boundary condition with a table of its own is four deep.
_DEEPEST = 16


def read_dictionary(folder: Path, name: str, longest: int = 0) -> Dictionary:
    """The file's entries, and its class under "class". A list of equal values may have `longest` of them.

    A list of numbers has the shape (entries, components), and any other value is its text. Directives such as
    `#include` are keys with no value; nothing is expanded or run.
    """
    file = open_file(folder, name)
    return _entries(file, min(longest, ITEMS), depth=0) | {"class": decode_name(file.header.get(b"class", b""))}


def _entries(file: FoamFile, longest: int, depth: int) -> Dictionary:
    entries: Dictionary = {}
    while True:
        found = _KEY.match(file.data, file.position)
        if not found or found[1] in (b"{", b"" if depth else b"}") or depth > _DEEPEST:
            raise InputError("it is cut off, or its braces do not match")
        file.position = found.end()
        key = decode_name(found[1])
        if key in ("", "}"):
            return entries
        if key.startswith(("#", "$", ";")):
            entries[key] = ""
        elif opening := _OPENING.match(file.data, file.position):
            file.position = opening.end()
            entries[key] = _entries(file, longest, depth + 1)
        elif (listed := _LIST.match(file.data, file.position)) and listed[1] in _WIDTHS:
            file.position = listed.end()
            kind = "label" if listed[1] == b"label" else "scalar"
            values = file.numbers(f"values of {shown(key)}", kind, _WIDTHS[listed[1]], limit=longest)
            entries[key] = as_reals(values).reshape(-1, _WIDTHS[listed[1]])
            _text(file, key, is_after_list=True)
        else:
            entries[key] = _text(file, key)


def _text(file: FoamFile, key: str, is_after_list: bool = False) -> str:
    """What comes before the semicolon that ends the entry."""
    start = file.position
    depth = 0
    for token in _TOKEN.finditer(file.data, start):
        depth = max(depth + (token[0] in (b"(", b"{")) - (token[0] in (b")", b"}")), 0)
        if token[0] == b";" and depth == 0:
            file.position = token.end()
            text = decode_name(file.data[start : token.start()]).strip()
            if is_after_list and text.strip(")"):
                break
            return text
    raise InputError(f"it is cut off: the entry {shown(key)} has no end")


def text_of(dictionary: Dictionary, key: str) -> str:
    """An entry that is text, or else nothing."""
    value = dictionary.get(key)
    return value if isinstance(value, str) else ""


def part_of(dictionary: Dictionary, key: str) -> Dictionary:
    """An entry that is a dictionary, or else an empty one."""
    value = dictionary.get(key)
    return value if isinstance(value, dict) else {}


def field_values(dictionary: Dictionary, key: str, count: int, what: str) -> FloatArray:
    """Shape (count, components): an entry that is uniform, or has a value for each of these cells or faces."""
    values = dictionary.get(key)
    if isinstance(values, str) and (uniform := re.fullmatch(r"uniform\s*+([^$#]++)", values)):
        values = np.tile(parse_numbers(re.sub("[()]", " ", uniform[1]).encode()), (count, 1))
    if not isinstance(values, np.ndarray) or values.shape[1] == 0:
        raise InputError(f"it has no {key} for the {what} that is a number or a list; macros are not expanded")
    if len(values) != count:
        raise InputError(f"it has {len(values):,} values for the {count:,} {what}, so it belongs to another mesh")
    if not np.isfinite(values).all():
        raise InputError(f"a value for the {what} is not finite, as after a run that diverged")
    return values
