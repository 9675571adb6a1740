"""A transient problem's data as expressions of position and time, and the periods between their abrupt changes."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ...errors import InputError
from ...mesh.mesh import Mesh
from ..fields import is_ufl, scalar_field
from ..formulas.changes import FIRST_INSTANT, find_changes, settled
from ..formulas.expression import Expression, constant
from ..formulas.in_time import (
    TIME,
    SampledInTime,
    at_time,
    dependence,
    has_time,
    parse_in_time,
    sampled_in_time,
    time_arguments,
    trace_in_time,
)
from ..formulas.parsing import ONLY_IN_TIME
from ..formulas.vocabulary import piecewise
from ..layer_fields import as_one_array
from ..leakance import check_leakance
from ..problem import ByLayer, Darcy, Field, Periods, named

type Role = Literal["source", "dirichlet", "robin", "neumann", "leak", "floor", "well"]

_SUBJECTS: dict[Role, str] = {
    "source": "the source",
    "dirichlet": "the pressure on the boundary {!r}",
    "robin": "the pressure on the boundary {!r}",
    "neumann": "the flux on the boundary {!r}",
    "leak": "the pressure of the leak {!r}",
    "floor": "the floor of the leak {!r}",
    "well": "the rate of the well {!r}",
}


class Datum(NamedTuple):
    """One of the fields that may depend on the time. Without one-sided leaks, the solution is linear in them."""

    role: Role
    name: str = ""

    @property
    def subject(self) -> str:
        """What messages call it."""
        return _SUBJECTS[self.role].format(self.name)


type Values = dict[Datum, Expression]

SOURCE = Datum("source")


@dataclass(frozen=True, eq=False)
class Period:
    """The time between two abrupt changes, and the data there, with every switch on its branch.

    Attributes:
        start: Its first time.
        end: Its last.
        values: The data. There is no source among them if it is to be derived from `exact`.
        exact: The true pressure, if it is known.
    """

    start: float
    end: float
    values: Values
    exact: Expression | None


class Timeline:
    """A transient problem on a mesh, up to the time `end`. Making one is collective, also in failure.

    Attributes:
        problem: As given.
        storage: S.
        initial: The pressure at t = 0.
        borders: The time 0, those at which the data change abruptly, and the end.
    """

    def __init__(self, mesh: Mesh, problem: Darcy, end: float) -> None:
        check_transient(problem)
        assert problem.storage is not None
        self.problem = problem
        self._values = {datum: _in_time(mesh, field, datum.subject, end) for datum, field in _data(problem)}
        self._exact = None if problem.exact is None else _in_time(mesh, problem.exact, "the exact pressure", end)
        for datum, expression in self._values.items():
            if datum.role == "well" and expression in dependence([expression])[1]:
                raise InputError(f"{datum.subject} may depend on the time, but not on the position")
        changes = find_changes([*self._values.values(), *filter(None, [self._exact])], end)
        self._switches = changes.switches
        self.borders = np.concatenate([[0.0], changes.times, [end]])
        self._check_one_sided_leaks()
        self.storage = scalar_field(mesh, problem.storage, "the storage")
        if problem.initial is not None:
            self.initial = at_time(_in_time(mesh, problem.initial, "the initial pressure", end), 0.0)
        else:
            self.initial = at_time(self.period(0).exact or constant(0.0), FIRST_INSTANT * end)

    def _check_one_sided_leaks(self) -> None:
        """Their flow over a step must lie in the law's range at all its times, so the law may not move within it."""
        insides = self.borders[:-1] + np.diff(self.borders) / np.e
        for datum, value in self._values.items():
            is_one_sided = datum.role in ("leak", "floor") and Datum("floor", datum.name) in self._values
            if not (is_one_sided and has_time(value)):
                continue
            if any(has_time(settled(value, self._switches, inside)) for inside in insides.tolist()):
                raise InputError(
                    f"{datum.subject} changes gradually, and that of a leak with a floor must be constant in time "
                    "between its jumps; state it by periods, as in { periods = [[0, 10.0], [5, 10.5]] }"
                )

    def period(self, number: int) -> Period:
        """The period that starts at this one of the `borders`. Not collective."""
        start, end = self.borders[number : number + 2].tolist()
        # A formula may be undecided at one point, such as the middle, but not at a time that has no short decimal.
        inside = start + (end - start) / np.e
        values = {datum: settled(value, self._switches, inside) for datum, value in self._values.items()}
        return Period(start, end, values, self._exact and settled(self._exact, self._switches, inside))

    def steady(self, values: Values, with_gravity: bool = False) -> Darcy:
        """The steady problem with these data, which must not depend on the time, and zero for all the others."""
        problem = self.problem
        zero = constant(0.0)

        def value(role: Role, name: str) -> Any:
            return values.get(Datum(role, name), zero)

        boundaries = []
        for name, boundary in problem.conditions.items():
            key = "pressure" if boundary.flux is None else "flux"
            boundaries.append(replace(boundary, name=name, **{key: value(_role_of(boundary), name)}))
        leaks = [
            replace(leak, pressure=value("leak", name), floor=None if leak.floor is None else value("floor", name))
            for name, leak in named(problem.leaks, "leak").items()
        ]
        wells = named(problem.wells, "well").items()
        return replace(
            problem,
            source=value("source", ""),
            exact=None,
            storage=None,
            initial=None,
            boundaries=boundaries,
            leaks=leaks,
            wells=[replace(well, rate=float(value("well", name).leaf)) for name, well in wells],
            gravity=problem.gravity if with_gravity else None,
            probes=(),
        )


def check_transient(problem: Darcy) -> None:
    """Refuse a problem that cannot be followed in time, whatever the mesh is."""
    if problem.storage is None:
        raise InputError("a transient run needs the storage S, as in storage = 1e-4")
    if problem.initial is None and problem.exact is None:
        raise InputError("a transient run needs the pressure at t = 0, as in initial = 10.0")
    if problem.law is not None:
        raise InputError("a transient run has its bound for Darcy's law only; leave out the nonlinear law")
    check_leakance(problem)
    fixed = {
        "the permeability": [problem.permeability],
        "the storage": [problem.storage],
        "a conductance": [part.conductance for part in problem.boundaries]
        + [leak.conductance for leak in problem.leaks],
        "a resistance": [barrier.resistance for barrier in problem.barriers],
        "the leakance": [problem.leakance],
    }
    for subject, fields in fixed.items():
        if _has_function_of_time(fields):
            raise InputError(f"{subject} is a function of the time, but {ONLY_IN_TIME}")


def _has_function_of_time(field: Any) -> bool:
    if isinstance(field, ByLayer):
        return _has_function_of_time(list(field.layers))
    if isinstance(field, Mapping | list | tuple):
        return any(map(_has_function_of_time, field.values() if isinstance(field, Mapping) else field))
    return callable(field) and not is_ufl(field) and time_arguments(field) > 0


def _role_of(boundary: Any) -> Role:
    return "neumann" if boundary.flux is not None else "dirichlet" if boundary.conductance is None else "robin"


def _data(problem: Darcy) -> Iterator[tuple[Datum, Any]]:
    if problem.source is not None or problem.exact is None:
        yield SOURCE, 0.0 if problem.source is None else problem.source
    for name, boundary in problem.conditions.items():
        yield Datum(_role_of(boundary), name), boundary.pressure if boundary.flux is None else boundary.flux
    for name, leak in named(problem.leaks, "leak").items():
        yield Datum("leak", name), leak.pressure
        if leak.floor is not None:
            yield Datum("floor", name), leak.floor
    for name, well in named(problem.wells, "well").items():
        yield Datum("well", name), well.rate


def _in_time(mesh: Mesh, field: Field, subject: str, end: float) -> Expression:
    """As `scalar_field`, for a field that may depend on the time."""
    if isinstance(field, Periods):
        starts = [start for start, _ in field.periods]
        return piecewise(TIME, starts[1:], [_in_time(mesh, value, subject, end) for _, value in field.periods])
    if isinstance(field, str):
        try:
            return parse_in_time(field)
        except InputError as error:
            raise InputError(f"{subject}: {error}") from None
    if isinstance(field, Mapping):
        parts: dict[str, Any] = {group: _in_time(mesh, part, subject, end) for group, part in field.items()}
        return scalar_field(mesh, parts, subject)
    if isinstance(field, ByLayer) and as_one_array(mesh, field) is None:
        layers: list[Any] = [_in_time(mesh, part, subject, end) for part in field.layers]
        return scalar_field(mesh, ByLayer(layers), subject)
    if callable(field) and not is_ufl(field) and time_arguments(field):
        return _traced(mesh, field, end)
    return scalar_field(mesh, field, subject)


def _traced(mesh: Mesh, function: Callable[..., Any], end: float) -> Expression:
    """A trace on all ranks, or a black box on all."""
    expression = trace_in_time(function, mesh.bounds, end)
    reason = expression.leaf.reason if isinstance(expression.leaf, SampledInTime) else None
    reason = next(filter(None, mesh.comm.allgather(reason)), None)
    return expression if reason is None else sampled_in_time(function, end, reason)
