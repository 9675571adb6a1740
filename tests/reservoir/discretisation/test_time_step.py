from dataclasses import replace

import numpy as np
import pytest
from reservoir_cases import BAR, DAY, FLUIDS, box, flood

from aposteriori_fenicsx.reservoir import Options
from aposteriori_fenicsx.reservoir.solvers.linear import LinearSolver
from aposteriori_fenicsx.reservoir.solvers.stopping import ReferenceErrors
from aposteriori_fenicsx.reservoir.time_stepping.loop import TimeLoop


def rough_iterate(fluid, scheme):
    """After a step, with the pressures shaken so that both wells have crossflow."""
    mesh = box(40, [100.0, 100.0, 60.0], "voronoi") if scheme == "mpfa" else box([3, 3, 5], [100.0, 100.0, 20.0])
    model = flood(fluid, mesh)
    period = model.schedule[0]
    wells = [replace(well, cells=np.arange(5) + 20 * k) for k, well in enumerate(period.wells)]
    wells[1] = replace(wells[1], control=replace(wells[1].control, rates={"reservoir": 1e-4}))
    period = replace(period, wells=wells)
    loop = TimeLoop(replace(model, schedule=[period]), Options(scheme=scheme))
    solved = loop.attempt(period, loop.wells[0], 5 * DAY, ReferenceErrors())[1]
    step, states, random = solved.step, solved.end.states.copy(), np.random.default_rng(2)
    states[:, 0] += random.normal(0, 10 * BAR, len(states))
    states[:, 1:-1] += random.uniform(0.01, 0.03, states[:, 1:-1].shape)
    iterate = step.evaluate(states)
    assert (np.ptp(np.sign(iterate.wells.outflows @ step.scales).reshape(2, 5), axis=1) == 2).all()
    return step, iterate


@pytest.mark.parametrize(("fluid", "scheme"), [*((fluid, "tpfa") for fluid in FLUIDS), ("black oil", "mpfa")])
def test_newtons_change_cancels_the_residual_to_first_order(fluid, scheme):
    step, iterate = rough_iterate(fluid, scheme)
    solver = LinearSolver("cpr", step.network, step.wells.cells, step.scales)
    change = solver.solve(step, iterate, 1e-10, lambda *_: False).change
    shift = 1e-7 * np.column_stack([change, np.zeros(len(change))])
    ahead, behind = (step.evaluate(iterate.states + sign * shift).terms.residual for sign in (1, -1))
    size = np.abs(iterate.terms.residual * step.scales).max()
    for slope in ((ahead - behind) / 2e-7, step.tangent(iterate, change).residual):
        assert np.abs((slope + iterate.terms.residual) * step.scales).max() < 1e-4 * size
