"""What a problem consists of, in words."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

from ..problems.problem import Barrier, Boundary, Darcy, Field, Leak, Probe, Well, named
from .wording import counted

# Of a longer list, the rest is only counted.
_MOST_PARTS = 20
# A longer formula is cut short. The report lists the case file too.
_LONGEST_FORMULA = 60


def described(problem: Darcy) -> dict[str, str]:
    """A heading for each kind of part that the problem has, with a list of them."""
    entries = {
        "Boundaries": _listed(problem.conditions, _boundary),
        "Leaks": _listed(named(problem.leaks, "leak"), _leak),
        "Barriers": _listed(named(problem.barriers, "barrier"), _barrier),
        "Wells": _listed(named(problem.wells, "well"), _well),
        "Probes": _listed(named(problem.probes, "probe"), _probe),
        "Gravity": "" if problem.gravity is None else _point(problem.gravity),
    }
    return {heading: text for heading, text in entries.items() if text}


def _in_layer(part: Any) -> str:
    return "" if part.layer is None else f", in layer {part.layer}"


def _listed(parts: Mapping[str, Any], describe: Callable[[Any], str]) -> str:
    texts = [f"{name}: {describe(part)}{_in_layer(part)}" for name, part in list(parts.items())[:_MOST_PARTS]]
    if len(parts) > _MOST_PARTS:
        texts.append(f"and {counted(len(parts) - _MOST_PARTS, 'other')}")
    return "; ".join(texts)


def _boundary(boundary: Boundary) -> str:
    if boundary.conductance is not None:
        return f"pressure behind the conductance {_field(boundary.conductance)}"
    return "flux" if boundary.pressure is None else "pressure"


def _leak(leak: Leak) -> str:
    floor = "" if leak.floor is None else f", floor {_field(leak.floor)}"
    return f"conductance {_field(leak.conductance)}, pressure {_field(leak.pressure)}{floor}"


def _barrier(barrier: Barrier) -> str:
    return "impermeable" if barrier.resistance is None else f"resistance {_field(barrier.resistance)}"


def _well(well: Well) -> str:
    place = f"at {_point(well.at)}" if well.to is None else f"from {_point(well.at)} to {_point(well.to)}"
    return f"rate {_field(well.rate)}, radius {well.radius:g}, {place}"


def _probe(probe: Probe) -> str:
    tests = [] if probe.group is None else [f"in the group {probe.group}"]
    tests += [] if probe.where is None else [f"where {_field(probe.where)}"]
    tests += [] if probe.at is None else [f"within {probe.radius:g} of {_point(probe.at)}"]
    return ", ".join(tests)


def _field(field: Field) -> str:
    if isinstance(field, Real):
        return f"{float(field):g}"
    if isinstance(field, str):
        return field if len(field) <= _LONGEST_FORMULA else f"{field[:_LONGEST_FORMULA]}…"
    return "(a function)" if callable(field) else "(by cell)"


def _point(coordinates: Sequence[float]) -> str:
    return f"({', '.join(f'{float(value):.8g}' for value in coordinates)})"
