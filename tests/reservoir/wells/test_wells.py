from dataclasses import replace

import numpy as np
import pytest
from reservoir_cases import BAR, DARCY, DAY, SQUARES, box, column, flood, periods, run

from aposteriori_fenicsx.reservoir import (
    BlackOil,
    Explicit,
    Grid,
    Injector,
    Liquid,
    Model,
    Period,
    Producer,
    Rock,
    StepLimits,
    Well,
)
from aposteriori_fenicsx.reservoir.model import GRAVITY

TANK = Model(
    grid=Grid(mesh=box([1, 1], [100.0, 100.0]), permeability=DARCY),
    fluids=[BlackOil(oil=Liquid(viscosity=1e-3), water=Liquid(viscosity=1e-3))],
    saturation_functions=[SQUARES],
    rocks=[Rock(200 * BAR, 1e-9)],
    initial=Explicit(pressure=200 * BAR),
    schedule=[],
)


def well(control, cells=(0,), **more):
    return Well(name="w", cells=cells, factors=DARCY, control=control, **more)


def test_a_producer_keeps_its_rate_until_it_meets_its_pressure_limit():
    reports = run(
        replace(TANK, schedule=periods(20, DAY, [well(Producer(pressure=150 * BAR, rates={"oil": 1 / DAY}))]))
    )
    for report in reports[:9]:
        assert report.wells.production_rates[0, 1] == pytest.approx(1 / DAY, rel=1e-9)
        assert report.mean_pressure - report.wells.pressures[0] == pytest.approx(1e-3 / DAY / DARCY)
    assert reports[-1].wells.pressures[0] == 150 * BAR
    assert reports[-1].wells.produced[0, 1] == pytest.approx(2000 * (5e-3 - 5e-3**2 / 2), rel=1e-4)


def test_the_tightest_of_several_limits_holds():
    control = Producer(rates={"oil": 1e-6, "water": 3e-7, "liquid": 1.2e-6})
    model = replace(TANK, initial=Explicit(pressure=200 * BAR, water=0.5), schedule=periods(1, DAY, [well(control)]))
    assert run(model)[0].wells.production_rates[0] == pytest.approx([3e-7, 3e-7])


def test_no_well_runs_backwards():
    for control in (Producer(pressure=300 * BAR), Injector(stream="water", pressure=100 * BAR)):
        report = run(replace(TANK, schedule=periods(1, DAY, [well(control)])))[0]
        assert report.mean_pressure == pytest.approx(200 * BAR)
        assert not report.wells.produced.any() and not report.wells.injected.any()


def test_pressure_in_the_bore_grows_by_the_weight_of_its_fluid():
    model = replace(TANK, grid=replace(TANK.grid, depths=1000.0))
    control = Injector(stream="water", rate=1e-6)
    level, raised = (
        run(replace(model, schedule=periods(1, DAY, [well(control, depth=z)])))[0] for z in (1000.0, 900.0)
    )
    assert level.wells.pressures - raised.wells.pressures == pytest.approx(1000 * GRAVITY * 100)


@pytest.mark.parametrize("crossflow", [True, False])
def test_a_stopped_well_joins_its_cells_only_by_crossflow(crossflow):
    grid = Grid(mesh=box([2, 1], [200.0, 100.0]), permeability=1e-30)
    stopped = well(Producer(rates={"oil": 0.0}), [0, 1], crossflow=crossflow)
    model = replace(
        TANK, grid=grid, initial=Explicit(pressure=[190 * BAR, 210 * BAR]), schedule=periods(1, 50 * DAY, [stopped])
    )
    report = run(model, adapt="none")[0]
    assert report.cells.pressure == pytest.approx(np.array([200, 200] if crossflow else [190, 210]) * BAR, rel=1e-4)
    assert np.abs(report.wells.produced).max() < 1e-9


@pytest.mark.parametrize("adapt", ["none", "all"])
def test_wells_open_shut_and_change_sides_over_the_schedule(adapt):
    model = flood("black oil")
    first, second = model.schedule[0].wells
    swapped = [replace(first, control=second.control), replace(second, control=first.control)]
    lists = [[first], [first, second], [replace(first, control=None), second], swapped, []]
    reports = run(
        replace(model, schedule=[Period(end=(k + 1) * 5 * DAY, wells=own) for k, own in enumerate(lists)]), adapt=adapt
    )
    assert [(report.wells.pressures > 0).tolist() for report in reports] == [[1, 0], [1, 1], [0, 1], [1, 1], [0, 0]]
    assert reports[3].wells.injection_rates[1, 2] > 0
    assert reports[-1].mass_balance < 1e-12


def test_dissolved_gas_rises_no_faster_than_allowed():
    model = flood("black oil", count=2)
    for rate in (0.0, 0.1 / DAY):
        report = run(replace(model, schedule=[replace(period, dissolution=rate) for period in model.schedule]))[-1]
        assert report.cells.ratio.max() == pytest.approx(80 + rate * report.time)


def test_a_well_through_all_three_zones_produces_all_three_phases():
    model = column(box([5, 1, 10], [5000.0, 1000.0, 100.0]))
    producer = well(Producer(pressure=20 * BAR, rates={"reservoir": 500 / DAY}), np.arange(0, 50, 5))
    report = run(replace(model, schedule=periods(2, 100 * DAY, [producer])))[-1]
    assert (report.wells.produced > 0).all()
    assert report.steps < 15


@pytest.mark.parametrize("fluid", ["oil-gas", "black oil", "compositional"])
def test_violent_wells_and_huge_steps_do_not_defeat_newton(fluid):
    model = flood(fluid, box([5, 5, 4], [100.0, 100.0, 40.0]))
    first, second = model.schedule[0].wells
    flushing = replace(first, control=replace(first.control, reservoir_rate=1.0, pressure=440 * BAR))
    for wells, adapt in (
        ([flushing, replace(second, control=Producer(pressure=20 * BAR))], "solvers"),
        ([replace(second, control=Producer(pressure=2 * BAR))], "all"),
    ):
        schedule = periods(4, 1000 * DAY, wells, limits=StepLimits(first=1e9, longest=1e9))
        report = run(replace(model, schedule=schedule), adapt=adapt)[-1]
        assert report.mass_balance < 1e-12 and report.wells.produced.sum() > 0
