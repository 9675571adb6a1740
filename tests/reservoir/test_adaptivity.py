from dataclasses import replace

import numpy as np
import pytest
from reservoir_cases import BAR, CAPILLARY, DARCY, DAY, FLUIDS, box, buckley_leverett, flood, periods, run

from aposteriori_fenicsx.reservoir import Connections, Producer, StepLimits

SQUARE = ([24, 24], [100.0, 100.0])


def oil(report):
    return report.wells.produced[1] @ [name not in ("water", "gas", "light") for name in report.component_names]


@pytest.mark.parametrize("fluid", FLUIDS)
def test_every_fluid_keeps_its_mass_and_its_production_on_an_adaptive_grid(fluid):
    model = flood(fluid, box(*SQUARE))
    fixed, adaptive = run(model, adapt="none")[-1], run(model, adapt="all")[-1]
    assert max(fixed.mass_balance, adaptive.mass_balance) < 1e-12
    assert adaptive.cells.amounts.sum(axis=0) == pytest.approx(adaptive.in_place, rel=1e-12)
    assert oil(adaptive) == pytest.approx(oil(fixed), rel=0.03)
    assert adaptive.mean_cells < 0.95 * fixed.mean_cells


@pytest.mark.parametrize("solver", ["cpr", "ilu"])
def test_solvers_stopped_by_the_estimators_save_iterations(solver):
    model = flood("black oil", box(*SQUARE))
    fixed, adaptive = (run(model, adapt=adapt, linear_solver=solver)[-1] for adapt in ("none", "solvers"))
    assert adaptive.iterations["linear"] < 0.7 * fixed.iterations["linear"]
    assert oil(adaptive) == pytest.approx(oil(fixed), rel=0.005)
    assert adaptive.components["linearization"] < 0.2 * adaptive.components["spatial"]


def test_no_mass_is_lost_however_early_the_solvers_stop():
    report = run(flood("black oil"), adapt="none", newton_tolerance=1.0, linear_tolerance=0.3)[-1]
    assert report.components["remainder"] > 0.01 * report.components["spatial"]
    assert report.mass_balance < 1e-13


def test_time_steps_balance_the_temporal_estimator_and_meet_every_report():
    model = flood(longest=25 * DAY)
    reports = run(model, adapt="time", gamma_time_low=0.02, gamma_time_high=0.08)
    assert [report.time for report in reports] == [period.end for period in model.schedule]
    balances = [
        step.components["temporal"] / step.components["spatial"] for report in reports[1:] for step in report.history
    ]
    assert min(balances) > 0.01 and max(balances) <= 0.08
    assert reports[-1].steps > run(model, adapt="none")[-1].steps


def test_steps_keep_their_limits():
    model, limits = flood(count=1), StepLimits(first=0.1 * DAY, longest=3 * DAY, growth=1.5)
    history = run(replace(model, schedule=[replace(model.schedule[0], limits=limits)]), adapt="time")[0].history
    lengths = np.array([step.length for step in history])
    assert lengths[0] <= limits.first and lengths.max() == limits.longest
    assert (lengths[1:] <= 1.5 * (1 + 1e-12) * lengths[:-1]).all()


@pytest.mark.parametrize("options", [{"levels": 1}, {"levels": 3}, {"levels": 1, "marking": "maximum", "passes": 2}])
def test_cells_are_split_at_the_front_and_merged_far_from_it(options):
    model, exact = buckley_leverett(200, 0.3)
    model = replace(model, grid=replace(model.grid, indices=np.outer(np.arange(200), [1, 0, 0])))
    cells, front = run(model, adapt="mesh", **options)[-1].cells, np.argmin(exact > 0)
    assert not cells.levels[front - 1 : front + 2].any()
    assert np.median(cells.levels[170:190]) == options["levels"]
    assert np.abs(cells.saturations[:, 0] - exact).mean() < 0.03


@pytest.mark.parametrize("boxes", [True, False])
def test_no_merged_cell_crosses_a_fault_or_a_region_or_holds_a_well(boxes):
    mesh = box([12, 12], [100.0, 100.0])
    j, i = np.divmod(np.arange(144), 12)
    pairs = mesh.faces.cells[~mesh.faces.on_boundary]
    multipliers = np.where((i[pairs[:, 0]] < 5) != (i[pairs[:, 1]] < 5), 0.1, 1.0)
    model = flood(
        mesh=mesh,
        permeability=0.2 * DARCY,
        count=1,
        connections=Connections(pairs, 0.2 * DARCY * multipliers, multipliers),
        saturation_regions=1 * (j < 7),
        indices=np.column_stack([i, j, 0 * i]) if boxes else None,
    )
    groups = run(
        replace(model, saturation_functions=[CAPILLARY] * 2),
        adapt="mesh",
        levels=2,
        refine=99.0,
        coarsen=50.0,
        lookahead=1e-3,
    )[-1].cells.groups
    assert np.bincount(groups).max() > 4
    assert ((i[groups] < 5) == (i < 5)).all() and ((j[groups] < 7) == (j < 7)).all()
    assert np.bincount(groups)[groups[[0, 143]]].tolist() == [1, 1]


def test_many_point_fluxes_equal_two_point_ones_on_boxes():
    model = flood("black oil", box([5, 4, 3], [100.0, 100.0, 20.0]))
    two, many = (run(model, adapt="none", scheme=scheme)[-1] for scheme in ("tpfa", "mpfa"))
    assert many.cells.saturations == pytest.approx(two.cells.saturations, abs=1e-4)


def test_many_point_fluxes_conform_better_under_a_skew_tensor():
    model = flood(mesh=box(200, [100.0, 100.0], "voronoi"), permeability=DARCY * np.array([[1.0, 0.8], [0.8, 1.0]]))
    two, many, merged = (
        run(model, adapt=a, scheme=s)[-1] for a, s in (("none", "tpfa"), ("none", "mpfa"), ("all", "mpfa"))
    )
    assert many.estimate < two.estimate
    assert merged.mass_balance < 1e-12 and oil(merged) == pytest.approx(oil(many), rel=0.03)


def test_relaxation_carries_a_front_across_many_cells_in_few_iterations():
    """Newton alone needs an iteration for each cell that a front enters, since kr and its slope vanish ahead of it."""
    model, exact = buckley_leverett(100, 0.3)
    limits = StepLimits(first=0.1 * DAY, longest=0.1 * DAY)
    report = run(replace(model, schedule=[replace(model.schedule[0], limits=limits)]), adapt="solvers")[0]
    assert (
        report.iterations["nonlinear"]
        < np.count_nonzero(exact)
        <= np.count_nonzero(report.cells.saturations[:, 0] > 0.01)
    )


@pytest.mark.parametrize("adapt", ["solvers", "all"])
def test_a_mixture_is_depleted_down_to_the_pressure_of_its_well(adapt):
    model = flood("compositional with water", box([16, 16], [100.0, 100.0]))
    well = replace(model.schedule[0].wells[1], control=Producer(pressure=1.02 * BAR))
    report = run(replace(model, schedule=periods(10, 200 * DAY, [well])), adapt=adapt)[-1]
    assert report.cells.pressure == pytest.approx(1.02 * BAR, rel=0.01)
    assert report.mass_balance < 1e-12 and report.cells.amounts.min() > 0
