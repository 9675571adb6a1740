from dataclasses import replace

import numpy as np
import pytest
from reservoir_cases import (
    BAR,
    CAPILLARY,
    DARCY,
    DAY,
    SQUARES,
    box,
    buckley_leverett,
    column,
    periods,
    run,
    vaporizing_drive,
)

from aposteriori_fenicsx.reservoir import BlackOil, Curve, Explicit, Grid, Liquid, Model, simulate
from aposteriori_fenicsx.reservoir.model import GRAVITY

RIGID = BlackOil(oil=Liquid(viscosity=1e-3), water=Liquid(viscosity=1e-3), oil_density=700.0, water_density=1000.0)


@pytest.mark.parametrize("options", [{}, {"linearization": "blended", "linear_solver": "ilu"}])
def test_water_flood_converges_to_buckley_leverett(options):
    errors = []
    for cells in (25, 100):
        model, exact = buckley_leverett(cells)
        errors.append(np.abs(run(model, adapt="none", **options)[-1].cells.saturations[:, 0] - exact).mean())
    assert errors[1] < min(errors[0] / 2, 0.035)


def test_three_components_converge_to_the_method_of_characteristics():
    errors = []
    for cells in (25, 100):
        model, exact = vaporizing_drive(cells)
        amounts = run(model, adapt="none")[-1].cells.amounts
        errors.append(np.abs(amounts / amounts.sum(axis=1, keepdims=True) - exact).mean())
    assert errors[1] < min(errors[0] / 2, 0.03)


def test_transition_zone_is_the_inverse_of_the_capillary_curve():
    model = replace(column(), fluids=[RIGID], rocks=column().rocks[:1])
    cells, depths = run(model)[-1].cells, model.grid.mesh.centroids[:, 2]
    capillary = 300 * GRAVITY * (75 - depths)
    assert cells.saturations[:, 0] == pytest.approx(
        np.interp(capillary, [0, 0.1 * BAR, 0.3 * BAR], [1, 0.4, 0.2]), abs=1e-7
    )
    assert cells.pressure[depths < 75] == pytest.approx(200 * BAR + 700 * GRAVITY * (depths[depths < 75] - 50), abs=1)


@pytest.mark.parametrize("adapt", ["none", "all"])
@pytest.mark.parametrize(
    "given",
    [
        {},
        {"depth": 90.0, "ratios": Curve([25.0, 75.0], [100.0, 70.0]), "water_capillary": 0.05 * BAR},
        {"depth": 10.0, "bubble_points": Curve([25.0, 75.0], [190 * BAR, 150 * BAR])},
        {"water_contact": 52.0, "gas_contact": 50.0},
    ],
)
def test_equilibrium_stays_at_rest(given, adapt):
    model = column(box([4, 4, 30], [40.0, 40.0, 100.0]), **given)
    first = next(simulate(replace(model, schedule=periods(1, 1e-3))))
    last = run(model, adapt=adapt)[-1]
    # The mean density of two cells is off by the curvature of the profile, which is most where Rs has a kink.
    kinked = "ratios" in given or "bubble_points" in given
    assert np.abs(last.cells.saturations - first.cells.saturations).max() < (5e-4 if kinked else 2e-5)
    assert last.mean_pressure == pytest.approx(first.mean_pressure, rel=2e-5 if kinked else 1e-6)
    assert (last.mean_cells < 400) == (adapt == "all")


def test_bubble_point_by_depth_gives_its_ratio():
    model = column(bubble_points=Curve([0.0, 100.0], [120 * BAR, 120 * BAR]))
    depths = model.grid.mesh.centroids[:, 2]
    assert run(model)[0].cells.ratio[(depths > 25) & (depths < 75)] == pytest.approx(60)


def test_slices_give_a_cell_its_share_of_each_side_of_a_contact():
    model = replace(
        column(box([1, 1, 5], [1.0, 1.0, 100.0]), slices=20), fluids=[RIGID], saturation_functions=[SQUARES]
    )
    model = replace(model, grid=replace(model.grid, heights=20.0), schedule=periods(1, 1e-3))
    assert run(model)[0].cells.saturations[:, 0] == pytest.approx([0, 0, 0, 0.25, 1], abs=1e-6)


def test_heavy_fluid_sinks_in_a_closed_and_rigid_column():
    mesh = box([1, 20], [1.0, 10.0])
    model = Model(
        grid=Grid(mesh=mesh, permeability=DARCY, down=[0.0, 1.0]),
        fluids=[RIGID],
        saturation_functions=[
            replace(CAPILLARY, water=Curve([0, 1], [0, 1]), oil_in_water=Curve([0, 1], [0, 1]), water_capillary=None)
        ],
        initial=Explicit(pressure=100 * BAR, water=1.0 * (mesh.centroids[:, 1] < 5)),
        schedule=periods(1, 3000 * DAY),
    )
    assert run(model)[-1].cells.saturations[:, 0] == pytest.approx(1.0 * (mesh.centroids[:, 1] > 5), abs=0.01)
