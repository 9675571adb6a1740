"""The report on a transient run."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...io.cases.reading import Case
from ...io.markup import Markup
from ...kernels.types import FloatArray
from ...transient.time_step import TimeStep
from ..plots.charts import Curve, line_chart
from ..plots.figure import Figure
from ..plots.maps import cell_map
from ..plots.raster import view_of
from ..plots.steady import size_map
from ..wording import CAUSES, counted, nearest, rounded_up, share_of_largest_cause
from .page import banner_for, bar, bullets, facts, figures, listing, page, section, table, versions

FLOW_COLUMN = "flow out through "
PROBE_COLUMN = "pressure at "

_MEANING = (
    "The true flux is that of the problem as it was stated, on the domain that the mesh covers. Errors in the "
    "permeability, the storage, the geometry or the model itself are not counted.",
    "The computed flux is constant over each step. Its error is measured in the energy norm, and the square of that is "
    "integrated over the whole run. Percentages are of the same norm of the computed flux.",
    "The bound holds for any mesh and any steps. It has no unknown constant, and none that grows with the time.",
    "It holds for exact arithmetic and exact integrals of the data. Values by cell and by step show where and when the "
    "error is likely to be, and are not bounds.",
    "Flows and the pressures at probes are the scheme's own values. They have no brackets.",
)
# A chart shows so many curves, and so many points of each.
_MOST_CURVES = 6
_MOST_POINTS = 2000
# Steps that span this ratio of times are shown over a logarithmic axis.
_WIDE_SPAN = 100.0
# A component below this share of the largest is rounding, and would only stretch a chart.
_NEGLIGIBLE = 1e-5


def transient_verdict(step: TimeStep) -> str:
    """How large the error is at most up to this step, whether that is proven, and what it comes from."""
    if step.method is None:
        return "No estimate of the error was asked for."
    size = step.estimates[step.method]
    norm = step.flux_norm
    amount = f"{rounded_up(100 * size / norm, 2)} %" if norm else f"{rounded_up(size)} (the computed flux is zero)"
    span = f"from t = 0 to {step.time:g}"
    if step.upper is None:
        return f"No guaranteed bound: the flux error {span} is estimated at {amount}, but may be larger."
    start = "Conditional bound: flux error" if step.assumes else "Flux error"
    cause = f", {share_of_largest_cause(step.components)}" if size else ""
    return f"{start} at most {amount} {span}{cause}."


def transient_report(
    last: TimeStep, columns: Mapping[str, FloatArray], result: Mapping[str, Any], case: Case | None
) -> str:
    """The whole page, from the last step, the columns of steps.csv and the JSON. Collective."""
    estimated = last.method is not None
    return page(
        f"Error report for {case.path.name}" if case else "Error report",
        transient_verdict(last),
        result["warnings"],
        *([_guarantee(last)] if estimated else []),
        section("Over time", figures(*_curves(last, columns))),
        _maps(last),
        *([_causes(last)] if estimated else []),
        *([_sweeps(result["history"])] if last.sweep > 1 else []),
        _inputs(last, case),
        banner="red" if last.failed else banner_for(last.relative_bound),
        assumes=last.assumes,
    )


def _guarantee(last: TimeStep) -> Markup:
    entries = {
        "Flux error in space and time, at most": "not guaranteed" if last.upper is None else rounded_up(last.upper, 4),
        "True error, from the exact pressure": None if last.error is None else nearest(last.error, 4),
        "Size of the computed flux": nearest(last.flux_norm or 0.0, 4),
        **{f"Last flow out through {name}": nearest(flux.value, 5) for name, flux in last.boundary_flux.items()},
        **{f"Last pressure at {name}": nearest(probe.value, 6) for name, probe in last.probes.items()},
    }
    numbers = facts({name: value for name, value in entries.items() if value is not None})
    if last.upper is None:
        return section("What is guaranteed", "Nothing, for the reason in the warnings above.", numbers)
    if last.assumes:
        return section("What holds under the assumptions", numbers, bullets(*_MEANING[1:]))
    return section("What is guaranteed", numbers, bullets(*_MEANING))


def _curves(last: TimeStep, columns: Mapping[str, FloatArray]) -> list[Figure]:
    times = columns["time"]
    lengths = np.diff(times, prepend=0.0)
    shown = np.unique(np.linspace(0, len(times) - 1, _MOST_POINTS).astype(np.int64))
    log_x = bool(times[-1] > _WIDE_SPAN * times[0] and lengths[-1] > _WIDE_SPAN / 10 * lengths[0])

    def chart(series: Mapping[str, FloatArray], title: str, y_name: str, log_y: bool = False) -> list[Figure]:
        curves = [Curve(name, times[shown].tolist(), values[shown].tolist()) for name, values in series.items()]
        groups = (curves[first : first + _MOST_CURVES] for first in range(0, len(curves), _MOST_CURVES))
        return [line_chart(group, title, "time", y_name, log_x=log_x, log_y=log_y) for group in groups]

    flows = {name: columns[FLOW_COLUMN + name] for name in last.boundary_flux}
    probes = {name: columns[PROBE_COLUMN + name] for name in last.probes}
    charts = chart(probes, "Pressure at the probes", "pressure") + chart(flows, "Flow out of the domain", "flow")
    if last.method is not None:
        least = _NEGLIGIBLE * max(last.components.values())
        causes = {cause: columns[cause] for cause, size in last.components.items() if size > least}
        charts += chart(causes, "The components in each step", "flux error", log_y=True)
        charts += chart({"upper bound": columns["upper"], "true error": columns["error"]}, "Error so far", "flux error")
    return charts


def _maps(last: TimeStep) -> Markup:
    view = view_of(last.mesh)
    maps = [cell_map(view, last.pressure, f"Pressure at t = {last.time:g}")]
    if last.method is not None:
        sizes = {
            "Estimated error by cell": last.estimate_cells[last.method],
            "The spatial component by cell": last.component_cells["spatial"],
            "The temporal component by cell": last.component_cells["temporal"],
        }
        maps += [size_map(view, values, title, "hot", 1e-3) for title, values in sizes.items()]
    return section("Over the domain", figures(*maps))


def _causes(last: TimeStep) -> Markup:
    whole = math.hypot(*last.components.values()) or 1.0
    rows = [(cause, CAUSES[cause].name, nearest(size), bar(size / whole)) for cause, size in last.components.items()]
    advice = CAUSES[max(last.components, key=last.components.__getitem__)].advice
    return section("What the error comes from", table(("component", "cause", "size", ""), rows), advice)


def _sweeps(history: list[dict[str, Any]]) -> Markup:
    rows = [
        (
            number,
            f"{sweep['cells']:,}",
            sweep["steps"],
            "none" if sweep["upper"] is None else rounded_up(sweep["upper"]),
        )
        for number, sweep in enumerate(history, 1)
    ]
    return section("Towards the tolerance", table(("sweep", "cells", "steps", "upper bound"), rows))


def _inputs(last: TimeStep, case: Case | None) -> Markup:
    entries = {
        "Mesh": f"{counted(last.mesh.cell_count, 'cell')} in {last.mesh.dimension}D",
        "Steps": f"{counted(last.number, 'step')} to t = {last.time:g}",
        "Scheme": last.scheme,
        "Estimates": ", ".join(f"{method} {rounded_up(size, 4)}" for method, size in last.estimates.items()) or "none",
        "Versions": versions(),
    }
    return section("The run", facts(entries), *([listing("The case file:", case.text)] if case else []))
