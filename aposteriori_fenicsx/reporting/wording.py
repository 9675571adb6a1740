"""Bounds in words. A bound that is shown to few digits is rounded outwards, so that it stays one."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

from ..estimators.bound import Bound, BoundaryFlux, guarantee_of


@dataclass(frozen=True)
class Cause:
    """What an error component is called, and how to make it smaller."""

    name: str
    advice: str


CAUSES = {
    "spatial": Cause("the mesh", "Refine where the error map is bright, or give a tolerance and let the mesh adapt."),
    "data": Cause(
        "source and boundary data that the mesh does not resolve",
        "Refine where the source or the boundary values vary, or give a tolerance and let the mesh adapt.",
    ),
    "temporal": Cause("the time steps", "Take shorter steps where `temporal` is large, or give a tolerance."),
    "initial": Cause(
        "a sudden start that the mesh does not resolve",
        "Refine where the pressure starts with a jump, or give a tolerance and let the mesh adapt.",
    ),
    "linearization": Cause("the nonlinear solver", "Let the nonlinear solver take more steps."),
    "algebraic": Cause("the linear solver", "The fluxes do not balance yet: let the linear solver iterate further."),
    "remainder": Cause("the linear solver's remainder", "Let the linear solver iterate further."),
}
# A relative error below this is that of an exact solution, solved to the default tolerance.
_EXACT = 1e-8
_GUARANTEED = {"proven": "yes", "conditional": "conditional", "indicative": "no"}


def nearest(value: float, digits: int = 3) -> str:
    """The value to so many significant digits."""
    return _rounded(value, digits, ROUND_HALF_EVEN)


def rounded_up(value: float, digits: int = 3) -> str:
    """The least number of so many significant digits that is not below the value."""
    return _rounded(value, digits, ROUND_CEILING)


def rounded_down(value: float, digits: int = 3) -> str:
    """The largest number of so many significant digits that is not above the value."""
    return _rounded(value, digits, ROUND_FLOOR)


def _rounded(value: float, digits: int, rounding: str) -> str:
    if value == 0 or not math.isfinite(value):
        return f"{abs(value) if value == 0 else value:g}"
    number = Context(prec=digits, rounding=rounding).plus(Decimal(repr(float(value))))
    return f"{number:f}" if -4 <= number.adjusted() < 6 else f"{number:e}".replace("e+", "e")


def interval(lower: float, upper: float) -> str:
    """A bracket, with the digits that it takes to tell its ends apart."""
    size = max(abs(lower), abs(upper))
    width = upper - lower
    digits = min(2 + math.ceil(math.log10(size / width)), 9) if 0 < width < size / 10 else 3
    return f"between {rounded_down(lower, digits)} and {rounded_up(upper, digits)}"


def verdict(bound: Bound) -> str:
    """How large the error is at most, whether that is proven, and what it comes from."""
    size = bound.estimates[bound.method] if bound.upper is None else bound.upper
    norm = bound.flux_norm
    amount = f"{rounded_up(100 * size / norm, 2)} %" if norm > 0 else f"{rounded_up(size)} (the computed flux is zero)"
    found = bound.diagnosis
    if bound.upper is None:
        cause = f" The likely cause is {found.name}." if found else ""
        return f"No guaranteed bound: the flux error is estimated at {amount}, but may be larger.{cause}"
    start = "Conditional bound: flux error at most" if bound.assumes else "Flux error at most"
    if found and found.kind == "pressure-factor":
        return f"{start} {amount}, but the solution does not fit the case: it has {found.name}."
    if size <= _EXACT * norm or size == 0:
        return f"{start} {amount}: exact, but for rounding and the solver's tolerance."
    if bound.lower and norm > 0:
        amount += f" and at least {rounded_down(100 * bound.lower / norm, 2)} %"
    if found:
        return f"{start} {amount}, {'from' if found.mismatched else 'mostly from'} {found.name}."
    return f"{start} {amount}, {share_of_largest_cause(bound.components)}."


def share_of_largest_cause(components: Mapping[str, float]) -> str:
    """As in "mostly from the mesh"."""
    cause = max(components, key=components.__getitem__)
    share = (components[cause] / (math.hypot(*components.values()) or 1.0)) ** 2
    part = "nearly all" if share >= 0.9 else "mostly" if share >= 0.5 else "the largest part"
    return f"{part} from {CAUSES[cause].name}"


def with_assumptions(sentence: str, assumes: Sequence[str]) -> str:
    """A verdict and what it is conditional on, as the one line that a terminal shows first."""
    return f"{sentence} Assumes: {' '.join(assumes)}" if assumes else sentence


def largest_cause(bound: Bound) -> str:
    """The key of the largest component."""
    return max(bound.components, key=bound.components.__getitem__)


def flow(flux: BoundaryFlux, assumes: Sequence[str] = ()) -> str:
    """The flow through a boundary, with its bracket if it has one."""
    if flux.lower is None or flux.upper is None:
        return nearest(flux.value, 5)
    truth = "under the assumptions, the true flow" if assumes else "the true flow"
    return f"{nearest(flux.value, 5)} computed; {truth} is {interval(flux.lower, flux.upper)}"


def counted(count: int, noun: str) -> str:
    """As in 1 cell, or 1,600 cells."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}{'es' if noun.endswith('sh') else 's'}"


def estimate_rows(bound: Bound) -> list[list[str]]:
    """A table of the estimates, under its header. Effectivity is the estimate over the true error."""
    header = ["method", "estimate", "guaranteed", "seconds", *["effectivity"] * bool(bound.error)]
    return [header] + [
        [
            method,
            rounded_up(value, 4),
            _GUARANTEED[guarantee_of(method not in bound.indicative, bound.assumes)],
            nearest(bound.estimate_seconds[method], 2),
            *([nearest(value / bound.error, 4)] if bound.error else []),
        ]
        for method, value in bound.estimates.items()
    ]
