"""The `Report` of a run at the end of a period."""

from functools import partial

import numpy as np

from ..report import CAUSES, CellResults, Report, StepRecord, WellResults
from ..wells.flows import WellFlows
from .estimating import RunEstimator
from .loop import TimeLoop
from .reservoir import Reservoir
from .storing import make_checkpoint
from .totals import RunTotals


def make_report(loop: TimeLoop, history: tuple[StepRecord, ...], flows: WellFlows) -> Report:
    """After a period with these time steps, the last of which had these flows of the wells. Collective."""
    reservoir = loop.reservoir
    totals = loop.totals
    in_place = reservoir.in_place()
    seconds = dict(loop.clock.seconds)
    return Report(
        index=totals.periods - 1,
        time=totals.time,
        phase_names=reservoir.fluid.mixture.phases,
        component_names=reservoir.fluid.mixture.components,
        wells=_well_results(reservoir, totals, flows),
        mean_pressure=reservoir.mean_pressure(),
        in_place=in_place,
        cells=_cell_results(reservoir, loop.estimator),
        history=history,
        steps=totals.steps,
        mean_cells=totals.cell_seconds / totals.time,
        iterations={"linear": totals.linear, "nonlinear": totals.nonlinear},
        components=totals.components(),
        estimate=totals.estimate(),
        guaranteed=not loop.estimator.unproven_reasons,
        mass_balance=totals.mass_balance(in_place, reservoir.scales),
        seconds={**seconds, "total": sum(seconds.values())},
        warnings=loop.estimator.unproven_reasons,
        checkpoint=partial(make_checkpoint, loop),
        assumes=loop.estimator.assumes,
    )


def _well_results(reservoir: Reservoir, totals: RunTotals, flows: WellFlows) -> WellResults:
    pressures = np.zeros(len(reservoir.well_names))
    pressures[flows.wells.rows] = flows.pressures
    production, injection = totals.by_well(flows.wells, flows.resolved_net(reservoir.scales))
    return WellResults(
        names=reservoir.well_names,
        pressures=pressures,
        production_rates=production,
        injection_rates=injection,
        produced=totals.produced,
        injected=totals.injected,
    )


def _cell_results(reservoir: Reservoir, estimator: RunEstimator) -> CellResults:
    merging = reservoir.merging
    contents = reservoir.contents
    ids = reservoir.fine.owned_ids
    # Of the ids that are written to one place, the last stays.
    lowest_ids = np.empty(merging.network.local_count, np.int64)
    lowest_ids[merging.owned_parents[::-1]] = ids[::-1]
    ratios = {name: merging.copied(contents.ratios[:, k]) for k, name in enumerate(reservoir.fluid.mixture.ratios)}
    estimators = np.sqrt(estimator.last_length * estimator.cell_squares.T[: len(CAUSES)])
    return CellResults(
        pressure=merging.copied(contents.states[:, 0]),
        saturations=merging.copied(np.clip(reservoir.properties.saturations, 0.0, 1.0)),
        ratio=ratios.get("Rs"),
        amounts=merging.shared(contents.amounts),
        estimators=dict(zip(CAUSES, estimators, strict=True)),
        levels=np.where(merging.shares[: len(ids)] < 1, merging.levels, 0),
        groups=merging.copied(lowest_ids),
        ratios=ratios,
    )
