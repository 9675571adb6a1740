"""The kinds of value that a case file holds. Each checks one, and returns it as the library takes it."""

import difflib
import math
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ...errors import InputError, one_of
from ...problems.formulas.in_time import parse_in_time
from ...problems.problem import CellArray, Periods
from ..parsing.text import naming, shown

type Kind = Callable[[Any], Any]


@dataclass(frozen=True)
class Columns:
    """Values by cell that are still in their file. With no names, the file has one column."""

    file: str
    names: list[str] | None


def checked_table(given: Any, kinds: Mapping[str, Kind], place: str = "") -> dict[str, Any]:
    """The entries of a table, each checked as its key's kind."""
    if not isinstance(given, dict):
        raise InputError(f"{place} must be a table of keys and values, not {_described(given)}".lstrip())
    checked = {}
    for key, value in given.items():
        if key not in kinds:
            nearest = difflib.get_close_matches(key[:100].lower(), kinds, 1)
            hint = f"did you mean {nearest[0]!r}? " if nearest else ""
            raise InputError(f"{place and place + ': '}unknown key {shown(key)}; {hint}the keys are {', '.join(kinds)}")
        with naming(f"{place} {key}".lstrip()):
            checked[key] = kinds[key](value)
    return checked


def _described(value: Any) -> str:
    if isinstance(value, str):
        return f"the text {shown(value)}"
    if isinstance(value, dict | list):
        return f"{'a' if value else 'an empty'} {'table' if isinstance(value, dict) else 'list'}"
    return str(value).lower()[:40]


def _refusal(expected: str, value: Any) -> InputError:
    return InputError(f"must be {expected}, not {_described(value)}")


def _number(value: Any, expected: str, allowed: Callable[[float], bool]) -> float:
    """The value, also if it is in quotes."""
    with suppress(TypeError, ValueError):
        if not isinstance(value, bool) and math.isfinite(float(value)) and allowed(float(value)):
            return float(value)
    raise _refusal(expected, value)


def text(value: Any) -> str:
    """Text that is not blank."""
    if not isinstance(value, str) or not value.strip():
        raise _refusal("text in quotes", value)
    return value


def name(value: Any) -> str:
    """Text, or the number of a group that has no name."""
    return str(value) if type(value) is int else text(value)


def flag(value: Any) -> bool:
    """True or false."""
    if not isinstance(value, bool):
        raise _refusal("true or false", value)
    return value


def number(value: Any) -> float:
    """A finite number."""
    return _number(value, "a finite number", math.isfinite)


def positive(value: Any) -> float:
    """A number above zero."""
    return _number(value, "a positive number", lambda x: x > 0)


def coordinates(value: Any) -> tuple[float, ...]:
    """A point or a vector, in 2D or 3D."""
    if not isinstance(value, list):
        raise _refusal("a list of coordinates, such as [0, 1] or [0, 0, 1]", value)
    if len(value) not in (2, 3):
        raise InputError(f"must have 2 or 3 coordinates, not {len(value)}")
    return tuple(map(number, value))


def whole(least: int) -> Kind:
    """A whole number, which may be written as 1e6."""
    return lambda value: int(_number(value, f"a whole number from {least} up", lambda x: least <= x == int(x)))


def choice(known: Collection[str], kind: str) -> Kind:
    """One of these names, in any case."""
    return lambda value: one_of(text(value).strip().lower(), known, kind)


def several(kind: Kind) -> Kind:
    """A list of values, or one by itself."""
    return lambda value: [kind(entry) for entry in (value if isinstance(value, list) else [value])]


def one_or_list(kind: Kind) -> Kind:
    """A value, or lists of them, which stay as they are nested."""

    def check(value: Any) -> Any:
        return [check(entry) for entry in value] if isinstance(value, list) else kind(value)

    return check


def formula(value: Any) -> float | str | Periods:
    """A number or a formula, or one for each period. Where the time has no place, the problem itself refuses it."""
    if _has_periods(value):
        return _periods(value, formula)
    if isinstance(value, str):
        parse_in_time(value)
        return value
    return _number(value, "a finite number or a formula in quotes", math.isfinite)


def _has_periods(value: Any) -> bool:
    return isinstance(value, dict) and "periods" in value


def _periods(value: dict[str, Any], kind: Kind) -> Periods:
    def pairs(given: Any) -> list[tuple[float, Any]]:
        if not isinstance(given, list) or not all(isinstance(pair, list) and len(pair) == 2 for pair in given):
            raise InputError("must be pairs of a start and a value, as in [[0, -500], [0.5, 0]]")
        return [(number(start), kind(entry)) for start, entry in given]

    return Periods(checked_table(value, {"periods": pairs})["periods"])


def field(value: Any) -> Any:
    """Formulas, alone or as a tensor; or a table that says where the values are."""
    if _has_periods(value):
        return _periods(value, field)
    if not isinstance(value, dict):
        return one_or_list(formula)(value)
    given = checked_table(
        value, {"file": text, "column": name, "columns": several(name), "array": one_or_list(text), "groups": _groups}
    )
    if set(given) in ({"array"}, {"groups"}):
        return one_or_list(CellArray)(given["array"]) if "array" in given else given["groups"]
    if set(given) not in ({"file"}, {"file", "column"}, {"file", "columns"}):
        raise InputError("needs one of `groups`, `array` and `file`; only a file takes `column` or `columns`")
    return Columns(given["file"], [given["column"]] if "column" in given else given.get("columns") or None)


def scalar_field(value: Any) -> Any:
    """A `field` that is no tensor."""
    return field(value) if isinstance(value, dict) else formula(value)


def _groups(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict) or not value:
        raise _refusal("a table such as {sand = 1e-12, clay = 1e-17}", value)
    return checked_table(value, dict.fromkeys(value, field))
