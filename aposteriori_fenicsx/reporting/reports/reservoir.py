"""The report of a reservoir run."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from ...io.decks import Deck
from ...io.markup import Markup
from ...io.results.history import PICTURED, STEP_COLUMNS, History
from ...io.results.summary import unit_name
from ...kernels.types import FloatArray
from ...reservoir.model import DAY
from ...reservoir.options import Options
from ...reservoir.report import CAUSES, MEANING
from ..plots.charts import Curve, line_chart
from ..plots.figure import Figure
from ..plots.scales import spanning
from ..plots.slices import Slices, slice_map, slices_through
from ..wording import counted, nearest
from .page import bar, facts, figures, page, section, table, versions

_CHARTS = {
    "Liquid rates": {"FOPR": "oil produced", "FWPR": "water produced", "FWIR": "water injected"},
    "Liquid totals": {"FOPT": "oil produced", "FWPT": "water produced"},
    "Gas rates": {"FGPR": "gas produced", "FGIR": "gas injected"},
    "Gas-oil ratio": {"FGOR": "field"},
    "Water cut": {"FWCT": "field"},
    "Pressures": {"FPR": "field mean"},
}
_MOST_WELLS = 5
_NEGLIGIBLE = 1e-7
_ORIGINS = {
    "spatial": "the grid: nonconformity and upwinding",
    "temporal": "the length of the time steps",
    "linearization": "stopping Newton's method",
    "algebraic": "stopping the linear solver",
    "remainder": "what the linear solver's extra iterations leave",
}


def run_verdict(deck: Deck, result: Mapping[str, Any]) -> str:
    """One line: how far the run got, what it produced, and what kind of number its estimate is."""
    day = result["day"]
    end = deck.schedule[-1].end / DAY
    reach = f"Simulated {day:,.10g} days" if result["finished"] else f"Reached day {day:,.10g} of {end:,.10g}"
    if not result["steps"]:
        return f"{reach}."
    oil = f"{float(nearest(result['field']['FOPT'], 5)):,.12g} {deck.units.liquid_name}"
    return f"{reach} in {counted(result['steps'], 'step')}: {oil} of oil produced. The estimate is {_kind(result)}."


def _kind(result: Mapping[str, Any]) -> str:
    if not result["guaranteed"]:
        return "only indicative"
    return "a conditional bound" if result["assumes"] else "a proven bound"


def reservoir_report(deck: Deck, options: Options, history: History) -> str:
    """The whole page, for a run that may still be going. Not collective."""
    result = history.result
    blocks = []
    if history.rows:
        steps = dict(zip(STEP_COLUMNS, np.transpose(history.steps), strict=True))
        blocks = [
            section("Production", figures(*_production(deck, np.array(history.rows)))),
            _maps(deck, history, "mesh" in options.adapted),
            _estimate(result, steps),
            _work(result, steps, "mesh" in options.adapted),
        ]
    run = {
        "deck": f"{deck.path.name}, {deck.units.name} units, from {deck.start.date()}",
        "grid": f"{' × '.join(map(str, deck.shape))}, {counted(result['cells'], 'active cell')}",
        "mass balance": f"{nearest(result['mass_balance'], 2)} of what was in place or injected",
        "options": ", ".join(f"{name} = {value}" for name, value in asdict(options).items()),
        "ranks": result["ranks"],
        "versions": versions(),
    }
    return page(
        deck.title,
        run_verdict(deck, result),
        result["warnings"],
        *blocks,
        section("Run", facts(run)),
        # Green is for a proven bound that is also small, and this one has no norm of the flow to be small against.
        banner="amber" if result["finished"] and result["guaranteed"] else "red",
        assumes=[sentence for sentence in result["assumes"] if sentence not in result["warnings"]],
    )


def _production(deck: Deck, rows: FloatArray) -> list[Figure]:
    days = rows[:, 0].tolist()
    series = dict(zip((vector.name for vector in deck.vectors), rows.T[1:], strict=True))
    wells = {vector.name: str(vector.well)[:24] for vector in deck.vectors if vector.keyword == "WBHP"}
    charts = []
    for title, names in _CHARTS.items():
        if "FPR" in names:
            names = names | dict(list(wells.items())[:_MOST_WELLS])
        # A shut well has no pressure.
        values = {key: np.where((series[key] == 0) & (key in wells), np.nan, series[key]) for key in names}
        least = _NEGLIGIBLE * (1.0 if "FWCT" in names else max(series[key].max() for key in names))
        shown = [key for key in names if series[key].max() > least]
        curves = [Curve(names[key], days, values[key].tolist(), dashed=key[2] == "I") for key in shown]
        if curves:
            charts.append(line_chart(curves, title, "day", unit_name(next(iter(names)), deck.units)))
    return charts


def _maps(deck: Deck, history: History, merging: bool) -> Markup:
    pictures = np.array(list(history.pictures.values()), np.float64)
    changes = np.ptp(pictures[:, :2], axis=0) if len(pictures) > 1 else pictures[0, :2]
    sizes = changes.sum(axis=1)
    phases = [phase for phase in (0, 1) if sizes[phase] >= 0.25 * sizes.max() and pictures[:, phase].any()]
    slices = _slices(deck, changes.sum(axis=0))
    errors = pictures[:, 2][pictures[:, 2] > 0]
    # A few cells may lie decades above all the rest.
    low, high = np.quantile(errors, [0.1, 0.999]) if len(errors) else (1.0, 1.0)
    error_scale = spanning(low, high, log=True)
    maps = []
    for index, picture in zip(history.pictures, pictures, strict=True):
        day = f"day {deck.schedule[index].end / DAY:,.6g}"
        groups = picture[3] if merging else None
        for phase in phases:
            scale = spanning(pictures[:, phase].min(), pictures[:, phase].max())
            maps.append(
                slice_map(slices, picture[phase], scale, f"{PICTURED[phase].capitalize()}, {day}", "cool", groups)
            )
        if len(phases) == 2:
            oil = 1 - pictures[:, :2].sum(axis=1)
            scale = spanning(oil.min(), oil.max())
            maps.append(slice_map(slices, 1 - picture[:2].sum(axis=0), scale, f"Oil saturation, {day}", "cool", groups))
        maps.append(slice_map(slices, picture[2], error_scale, f"Spatial estimator, {day}", "hot"))
    text = "Where the saturations change most, by cell index. The estimator is that of the last step before each time."
    text += " The lines are the grid of that step." * merging + " ParaView opens series.pvd, with all cells and times."
    return section("Saturation and the estimator over time", text, figures(*maps))


def _slices(deck: Deck, weights: FloatArray) -> Slices:
    corners = deck.points[deck.corners[:, :3], :2]
    lengths = np.linalg.norm(corners[:, 1:] - corners[:, :1], axis=2).mean(axis=0) * deck.shape[:2]
    lists = {id(period.wells): period.wells for period in deck.schedule}.values()
    marks = {well.name: int(np.ravel(well.cells)[0]) for wells in lists for well in wells if np.size(well.cells)}
    return slices_through(np.asarray(deck.grid.indices), deck.shape, np.maximum(lengths, 1e-9), weights, marks)


def _estimate(result: Mapping[str, Any], steps: dict[str, FloatArray]) -> Markup:
    components = {cause: size or 0.0 for cause, size in result["components"].items()}
    largest = max(components.values()) or 1.0
    days = steps["day"].tolist()
    rows = [(cause, nearest(components[cause]), bar(components[cause] / largest), _ORIGINS[cause]) for cause in CAUSES]
    size = nearest(result["estimate"] or 0.0)
    chart = line_chart([Curve(c, days, steps[c].tolist()) for c in CAUSES], "Components by step", "day", "", log_y=True)
    return section(
        "Error estimate",
        f"{MEANING} Over the whole run it is {size} in SI units, which is {_kind(result)}.",
        table(("component", "size", "", "comes from"), rows),
        figures(chart),
    )


def _work(result: Mapping[str, Any], steps: dict[str, FloatArray], merging: bool) -> Markup:
    days = steps["day"].tolist()
    seconds = dict(result["seconds"])
    counts = result["iterations"]
    whole = seconds.pop("total")
    seconds["reading, set-up and output"] = max(whole - sum(seconds.values()), 0.0)
    times = [(name, nearest(part), f"{100 * part / whole:.0f} %", bar(part / whole)) for name, part in seconds.items()]
    iterations = [Curve("Newton", days, steps["nonlinear"].tolist()), Curve("linear", days, steps["linear"].tolist())]
    cells = [
        Curve("in use", days, steps["cells"].tolist()),
        Curve("of the deck", days, [result["cells"]] * len(days), True),
    ]
    return section(
        "Work",
        f"{counted(counts['nonlinear'], 'Newton iteration')} and {counted(counts['linear'], 'linear iteration')}, "
        f"failed and extra ones included, on {result['mean_cells']:,.0f} cells on average.",
        figures(
            *([line_chart(cells, "Cells", "day", "cells")] if merging else []),
            line_chart([Curve("length", days, steps["length"].tolist())], "Time steps", "day", "days"),
            line_chart(iterations, "Iterations by step", "day", "iterations", log_y=True),
            table(("where the time went", "seconds", "share", ""), times),
        ),
    )
