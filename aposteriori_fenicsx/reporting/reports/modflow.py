"""The report on a MODFLOW run. Nothing here is collective."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ...io.markup import Markup
from ...io.modflow.grid import plan_of
from ...io.modflow.result import ModflowBound
from ...mesh.distribution import build_on_root
from ...mesh.subdivision import subdivide
from ..modflow import (
    advice,
    causes_in_words,
    cells_in_words,
    layer_rows,
    main_cause,
    modflow_verdict,
    period_rows,
    quantity_rows,
)
from ..plots.charts import Curve, line_chart
from ..plots.figure import Figure
from ..plots.maps import cell_map
from ..plots.raster import view_of
from ..wording import counted
from .page import banner_for, bullets, facts, figures, page, section, table, versions

# The report shows no more than so many layers' maps, periods' budgets, and cells to refine.
_MOST_LAYERS = 6
_MOST_BUDGETS = 12
_MOST_CELLS = 40
# Shares below this fraction of a map's largest look alike.
_FAINTEST = 1e-4

_MEANING = (
    "The error is the distance from MODFLOW's flows to those that the same model gives when its cells are cut ever "
    "finer in plan, and its steps ever shorter. The layers stay as they are, so nothing is said of their number.",
    "It is measured in the energy norm: the root of the sum of each squared flow over its conductance, between cells, "
    "between layers and into boundaries.",
    "A well, a river or a general head is spread evenly over its cell. So the head of a well's cell is its mean over "
    "the cell, and not that in the bore. A CHD cell keeps the resistance from its centre to its sides.",
    "The bound holds for all layers together. Its parts by layer, cell and cause show where it arises, and are no "
    "bounds by themselves. A flow between two layers counts in the upper one.",
)


def modflow_report(bound: ModflowBound) -> str:
    """The whole page."""
    relative = None if bound.upper is None else bound.upper / bound.flux_norm if bound.flux_norm else 0.0
    periods = list(bound.periods)
    overview = [_table(period_rows(periods))]
    if main_cause(bound):
        overview.append(facts({"Causes": causes_in_words(bound), "What to do": advice(bound)}))
    if bound.grid.layer_count > 1:
        overview.append(_table(layer_rows(bound)))
    if len(periods) > 2:
        errors = [100 * own.estimate / own.flux_norm if own.flux_norm else None for own in periods]
        curve = Curve("error at most", [own.period for own in periods], errors)
        overview.append(figures(line_chart([curve], "The error by period", "period", "per cent")))
    budgets = [
        section(
            f"Budget and heads in period {own.period}, step {own.step}",
            *(
                _table(rows)
                for rows in (
                    quantity_rows(own.boundary_flux, "net flow out of the aquifer", own),
                    quantity_rows(own.probes, "mean head in the cell", own),
                )
                if rows
            ),
        )
        for own in periods[-_MOST_BUDGETS:]
        if own.boundary_flux
    ]
    to_refine = cells_in_words(bound, _MOST_CELLS)
    where = [f"To refine: {to_refine}. All of them are in refine.geojson."] if to_refine else []
    size = " × ".join(map(str, bound.grid.shape))
    return page(
        f"Error report for the MODFLOW 6 model {bound.name}",
        modflow_verdict(bound),
        bound.warnings,
        section("The error of the flows", *overview),
        *budgets,
        section("Where it arises", *where, figures(*_maps(bound))),
        section("What the numbers mean", bullets(*_MEANING)),
        section(
            "Inputs and versions",
            facts(
                {
                    "Grid": f"{size}, {counted(int((bound.grid.idomain > 0).sum()), 'active cell')}",
                    "Versions": versions(),
                }
            ),
        ),
        banner=banner_for(relative),
        assumes=bound.assumes,
    )


def _table(rows: list[list[str]]) -> Markup:
    return table(rows[0], rows[1:])


def _maps(bound: ModflowBound) -> list[Figure]:
    """The heads and the error of the layers that have most of it, in the world's coordinates."""
    grid = bound.grid
    heads = bound.heads.reshape(grid.idomain.shape)
    shares = 100 * (bound.cells.reshape(heads.shape) / (bound.estimate or 1.0)) ** 2
    is_shown = (grid.idomain > 0).any(axis=0)
    plan, _ = plan_of(grid, is_shown)
    view = view_of(build_on_root(MPI.COMM_SELF, lambda: subdivide(replace(plan, points=grid.in_world(plan.points)))))
    maps = []
    for layer in np.sort(np.argsort(-shares.sum(axis=1), kind="stable")[:_MOST_LAYERS]):
        if not np.isnan(heads[layer]).all():
            maps.append(cell_map(view, heads[layer, is_shown], f"Layer {layer + 1}: MODFLOW's last heads"))
        if main_cause(bound) and shares[layer].any():
            own = np.where(shares[layer] > 0, shares[layer], np.nan)[is_shown]
            title = f"Layer {layer + 1}: each cell's share of the error, in %"
            maps.append(cell_map(view, own, title, log=True, colours="hot", floor=_FAINTEST))
    return maps
