"""The verdict on a MODFLOW run, in a modeller's words."""

import math
from collections.abc import Mapping

from ..estimators.bound import BoundaryFlux, ProbePressure
from ..io.modflow.result import BULK, EXACT, GRID_CAUSES, ModflowBound, PeriodBound
from .wording import counted, interval, nearest, rounded_down, rounded_up

_CAUSES = {
    "the grid": GRID_CAUSES,
    "the time steps": ("temporal",),
    "the solver": ("algebraic", "linearization", "remainder"),
}
_ADVICE = {
    "the grid": "Refine the grid in plan, at the cells that are listed.",
    "the time steps": "Take more steps (NSTP), most of all just after the stresses change.",
    "the solver": "The flows do not balance: tighten OUTER_DVCLOSE, INNER_DVCLOSE and INNER_RCLOSE in IMS.",
}
# Limits that are this close, as a share of their size, are one number but for rounding.
_ONE_NUMBER = 1e-9


def cause_shares(components: Mapping[str, float]) -> dict[str, float]:
    """The shares of the squared error that come from the grid, the time steps and the solver, where they count."""
    squares = {
        cause: sum(components[key] ** 2 for key in keys if key in components)
        for cause, keys in _CAUSES.items()
        if any(key in components for key in keys)
    }
    return {cause: square / (sum(squares.values()) or 1.0) for cause, square in squares.items()}


def main_cause(bound: ModflowBound | PeriodBound) -> str | None:
    """The largest of `cause_shares`; None if the flows are exact."""
    shares = cause_shares(bound.components)
    return None if bound.estimate <= EXACT * bound.flux_norm else max(shares, key=shares.__getitem__)


def per_cent(size: float, norm: float) -> str:
    """An error over the norm of the flows, rounded up."""
    return f"{rounded_up(100 * size / norm, 2)} %" if norm > 0 else f"{rounded_up(size)} (MODFLOW's flows are zero)"


def modflow_verdict(bound: ModflowBound) -> str:
    """How wrong the flows are at most, whether that is proven, and why they are."""
    amount = per_cent(bound.estimate, bound.flux_norm)
    if bound.upper is None:
        return f"No guaranteed bound: the error of MODFLOW's flows is estimated at {amount}, but may be larger."
    start = f"{'Conditional bound: ' * bool(bound.assumes)}MODFLOW's flows are wrong by at most {amount}"
    if len(bound.periods) > 1 or bound.periods[0].kind == "transient":
        start += " over the run"
    cause = main_cause(bound)
    if cause is None:
        return f"{start}: exact, but for rounding and the solver's tolerance."
    share = cause_shares(bound.components)[cause]
    return (
        f"{start}, {'nearly all' if share >= 0.9 else 'mostly' if share >= 0.5 else 'the largest part'} from {cause}."
    )


def advice(bound: ModflowBound) -> str | None:
    """What to do about the main cause."""
    return _ADVICE.get(main_cause(bound) or "")


def causes_in_words(bound: ModflowBound) -> str:
    """As in "the grid 92 %, the solver 8 %"."""
    return ", ".join(f"{cause} {100 * share:.0f} %" for cause, share in cause_shares(bound.components).items())


def period_rows(periods: list[PeriodBound]) -> list[list[str]]:
    """A table under its header, with each layer's part where there are several."""
    count = len(periods[0].layers)
    rows = [
        [
            "period",
            "kind",
            "time",
            "error at most",
            "main cause",
            *(f"layer {k + 1}" for k in range(count) if count > 1),
        ]
    ]
    for own in periods:
        rows.append(
            [
                f"{own.first_period} to {own.period}" if own.first_period < own.period else str(own.period),
                f"step {own.step} alone" if own.kind == "snapshot" else own.kind,
                f"{own.time:g}",
                "no bound" if own.upper is None else per_cent(own.upper, own.flux_norm),
                main_cause(own) or "none",
                *(_part(size, own.flux_norm) for size in own.layers if count > 1),
            ]
        )
    return rows


def layer_rows(bound: ModflowBound) -> list[list[str]]:
    """A table under its header. A flow between two layers counts in the upper one."""
    rows = [
        [str(layer), _part(size, bound.flux_norm), f"{100 * (size / (bound.estimate or 1.0)) ** 2:.0f} %"]
        for layer, size in enumerate(bound.layers, 1)
    ]
    return [["layer", "its part of the error", "share"], *rows]


def quantity_rows(
    quantities: Mapping[str, BoundaryFlux | ProbePressure], heading: str, period: PeriodBound
) -> list[list[str]]:
    """MODFLOW's values beside the brackets, under a header; empty if there is none."""
    rows = [[name, nearest(own.value, 6), *_limits(own)] for name, own in quantities.items()]
    header = [heading, "MODFLOW", "true value (conditional)" if period.assumes else "true value", ""]
    width = 4 if any(row[3] for row in rows) else 3 if any(own.lower is not None for own in quantities.values()) else 2
    return [row[:width] for row in [header, *rows]] if rows else []


def cells_in_words(bound: ModflowBound, most: int) -> str | None:
    """The cells to refine, of which so many are named."""
    cells = bound.to_refine.tolist()
    if not cells:
        return None
    named = " ".join(f"({','.join(map(str, cell))})" for cell in cells[:most]) + " …" * (len(cells) > most)
    order = ", ".join(bound.grid.index_names)
    return f"{counted(len(cells), 'cell')} with {100 * BULK:.0f} % of the grid's error; as ({order}): {named}"


def _part(size: float, norm: float) -> str:
    return f"{nearest(100 * size / norm, 2)} %" if norm > 0 else nearest(size, 2)


def _limits(quantity: BoundaryFlux | ProbePressure) -> list[str]:
    """The bracket, and what it says of MODFLOW's value."""
    lower = quantity.lower
    upper = quantity.upper
    value = quantity.value
    if lower is None or upper is None:
        return ["no bracket", ""]
    if math.isclose(lower, upper, rel_tol=_ONE_NUMBER):
        return [nearest((lower + upper) / 2, 6), ""]
    miss = max(lower - value, value - upper)
    if miss <= _ONE_NUMBER * abs(value):
        return [interval(lower, upper), ""]
    return [
        interval(lower, upper),
        f"MODFLOW's is too {'low' if value < lower else 'high'} by {rounded_down(miss, 2)} or more",
    ]
