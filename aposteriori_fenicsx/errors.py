"""The two ways in which a run is refused or fails."""

import difflib
from collections.abc import Collection


class InputError(ValueError):
    """The input is wrong. The message names the place and the cause."""


class KindError(InputError, TypeError):
    """An argument is an object of the wrong kind. The message says how to get the right one."""


class ComputationError(RuntimeError):
    """The input is valid, but the computation could not be carried out."""


def one_of(name: str, known: Collection[str], kind: str) -> str:
    """The name, if it is a known one of its kind; else an `InputError` that suggests the nearest."""
    if isinstance(name, str) and name in known:
        return name
    nearest = difflib.get_close_matches(str(name)[:100].lower(), known, 1)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    raise InputError(f"unknown {kind} {str(name)[:100]!r}; {hint}the choices are {', '.join(known)}")
