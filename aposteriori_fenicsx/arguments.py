"""Refuse, at the public functions, an object of the wrong kind, and say how to get the right one.

What a function takes is read from its annotations, so a new function or parameter is checked with no more ado. Names,
fields, arrays and the ranges of numbers are for the function itself to check.
"""

import dataclasses
import functools
import inspect
import numbers
import os
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from types import NoneType, UnionType
from typing import Any

from .errors import KindError

_PACKAGE = __name__.partition(".")[0]
# Where a user gets an object of each class.
_SOURCES = {
    "Mesh": "read_mesh, generate_mesh and from_dolfinx give one",
    "Darcy": "state the problem as Darcy(permeability=..., boundaries=...)",
    "Solution": "solve, read_solution, foreign_solution, field_solution and dolfinx_solution give one",
    "Bound": "estimate(solution) gives one, and adapt one for each mesh",
    "ModflowBound": "estimate_modflow gives one",
    "Case": "read_case gives one",
    "Comparison": "compare gives one",
    "Deck": "read_deck gives one",
    "Model": "read_deck gives one, or build a reservoir.Model",
    "Options": "write Options(adapt=..., ...)",
    "Comm": "such as mpi4py's MPI.COMM_WORLD",
    "Boundary": "write Boundary(group=..., pressure=...)",
    "FlowLaw": "use Forchheimer, Saturating or MonotoneLaw",
}
# Better advice, by the class that is wanted and the library or the class of what was given.
_CONVERSIONS = {
    ("Mesh", "dolfinx"): "convert a DOLFINx mesh with from_dolfinx(domain)",
    ("Mesh", "Case"): "pass case.mesh",
    ("Darcy", "Case"): "pass case.problem",
    ("Solution", "dolfinx"): "make one with dolfinx_solution(from_dolfinx(domain), problem, flux, pressure)",
    ("Solution", "ufl"): "make one with dolfinx_solution(from_dolfinx(domain), problem, flux, pressure)",
    ("Solution", "Bound"): "pass bound.solution",
}
_WORDS = {"PathLike": "a path", "Comm": "an MPI communicator", "Options": "an Options"}
# Users build these themselves, so their fields are checked too.
_BUILT_BY_USERS = ("Darcy", "Grid", "Model")
# For these annotations, whatever behaves so will do: the word for it, and the test.
_BEHAVIOURS: dict[Any, tuple[str, Callable[[Any], bool]]] = {
    float: ("a number", lambda value: isinstance(value, numbers.Number) or getattr(value, "ndim", None) == 0),
    Callable: ("a function", callable),
    Mapping: ("a dict", lambda value: hasattr(value, "items")),
    Sequence: ("a list", lambda value: isinstance(value, Iterable)),
}
_BEHAVIOURS[int] = _BEHAVIOURS[float]


def checking_kinds[T](public: T) -> T:
    """A function that first checks the kinds of its arguments; anything but a function as it is."""
    return typing.cast(T, _checked(public)) if inspect.isfunction(public) else public


@functools.cache
def _checked(public: Callable[..., Any]) -> Callable[..., Any]:
    """One wrapper for each function, under however many names that is public."""
    parameters = inspect.signature(public).parameters

    @functools.wraps(public)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        # Python itself refuses arguments that are missing or too many.
        for name, value in (dict(zip(parameters, arguments, strict=False)) | keywords).items():
            if name in parameters:
                _require(parameters[name].annotation, value, f"{public.__name__}: {name}")
        return public(*arguments, **keywords)

    # Pickle looks a function up in its module, and must find this one.
    checked.__module__ = _PACKAGE
    return checked


def _require(annotation: Any, value: Any, subject: str) -> None:
    """Refuse a value that surely does not fit the annotation. `subject` is what the message calls it."""
    members = _members(annotation)
    kinds = [typing.get_origin(member) or member for member in members if member is not NoneType]
    if len(kinds) == 1 and kinds[0] in _BEHAVIOURS and value is not None:
        word, behaves = _BEHAVIOURS[kinds[0]]
        if not behaves(value):
            raise KindError(f"{subject} must be {word}, not {_name_of(value)}")
        # An iterator is left for the function to consume.
        if kinds[0] is Sequence and not isinstance(value, Iterator):
            for item in value:
                _require(typing.get_args(members[0])[0], item, f"{subject}: each")
    elif kinds == [str, os.PathLike] or all(map(_has_no_substitute, kinds)):
        if not isinstance(value, tuple(kinds)) and not (value is None and NoneType in members):
            raise KindError(f"{subject} {_complaint([kind.__name__ for kind in kinds], value)}")
        if value is not None and kinds[0].__name__ in _BUILT_BY_USERS:
            for field in dataclasses.fields(kinds[0]):
                _require(field.type, getattr(value, field.name), f"{subject}.{field.name}")


def _members(annotation: Any) -> list[Any]:
    """The members of a union, with aliases resolved."""
    if isinstance(annotation, typing.TypeAliasType):
        return _members(annotation.__value__)
    if typing.get_origin(annotation) in (UnionType, typing.Union):
        return [member for part in typing.get_args(annotation) for member in _members(part)]
    return [annotation]


def _has_no_substitute(kind: Any) -> bool:
    """Whether it is a class of this package or of mpi4py."""
    return inspect.isclass(kind) and _library_of(kind) in (_PACKAGE, "mpi4py")


def _complaint(accepted: list[str], value: Any) -> str:
    """What is wanted, among the classes with these names, what was given, and what to do."""
    wanted = next((name for name in accepted if name in _SOURCES), accepted[-1])
    conversions = (_CONVERSIONS.get((wanted, given)) for given in (_library_of(type(value)), type(value).__name__))
    advice = next(filter(None, conversions), _SOURCES.get(wanted))
    complaint = f"must be {_WORDS.get(wanted, f'a {wanted}')}, not {_name_of(value)}"
    return f"{complaint}; {advice}" if advice else complaint


def _name_of(value: Any) -> str:
    name = type(value).__name__
    library = _library_of(type(value))
    return name if library in ("builtins", _PACKAGE) else f"{library}'s {name}"


def _library_of(kind: type) -> str:
    return kind.__module__.partition(".")[0]
