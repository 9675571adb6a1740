"""A water flood in channels and a gas injection in layers, each on a fine, a coarse and an adaptive grid."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI

import aposteriori_fenicsx as ap
from aposteriori_fenicsx import reservoir as rs

BAR, MILLIDARCY = 1e5, 1e-15
s = np.linspace(0, 1, 41)
square = rs.Curve(s, s**2)
curves = rs.SaturationFunctions(water=square, oil_in_water=square, gas=square, oil_in_gas=square)


def model(permeability, size, merged, fluid, initial, injector, producer, days):
    """Wells in two opposite corners of a box. `permeability` is by z, y and x, and is averaged over `merged` cells."""
    d = len(size)
    blocks = permeability.reshape([n for count in permeability.shape for n in (count // merged, merged)])
    rock = blocks.mean(axis=tuple(range(1, 2 * d, 2)))
    mesh = ap.generate_mesh("cartesian", rock.shape[::-1], [np.zeros(d), size])
    cells = np.arange(rock.size).reshape(-1, *rock.shape[-2:])
    indices = np.column_stack(np.unravel_index(cells.ravel(), cells.shape)[::-1])
    # Peaceman's factor, for a bore of radius 0.1 in square columns.
    reach = 2 * np.pi * (size[2] / len(cells) if d == 3 else 1.0) / np.log(2 * size[0] / rock.shape[-1])
    wells = [
        rs.Well(name=name, cells=column, factors=reach * rock.ravel()[column], control=control)
        for name, column, control in (("in", cells[:, 0, 0], injector), ("out", cells[:, -1, -1], producer))
    ]
    return rs.Model(
        grid=rs.Grid(mesh=mesh, permeability=rock.ravel(), indices=indices),
        fluids=[fluid],
        saturation_functions=[curves],
        initial=initial,
        schedule=[rs.Period(end=day * rs.DAY, wells=wells) for day in np.linspace(0, days, 41)[1:]],
    )


def water_flood(merged):
    y, x = np.mgrid[0:1:64j, 0:1:64j]
    channels = np.abs(np.sin(7 * (y - x) + 1.5 * np.sin(5 * (x + y)))) < 0.3
    fluid = rs.BlackOil(oil=rs.Liquid(viscosity=2e-3, compressibility=1e-10), water=rs.Liquid(viscosity=5e-4))
    wells = rs.Injector(stream="water", rate=5 / rs.DAY), rs.Producer(pressure=200 * BAR)
    rock = np.where(channels, 2000, 50) * MILLIDARCY
    return model(rock, [320, 320], merged, fluid, rs.Explicit(pressure=200 * BAR), *wells, 1600)


def gas_injection(merged):
    rock = np.repeat([500, 60, 200, 200], 2)[:, None, None] * np.ones((8, 16, 24)) * MILLIDARCY
    saturated = rs.PressureTable([20 * BAR], [1.1], [1.5e-3])
    rich = rs.PressureTable([300 * BAR, 500 * BAR], [1.6, 1.53], [6e-4, 8e-4])
    gas = rs.PressureTable([20 * BAR, 200 * BAR, 500 * BAR], [0.055, 0.0055, 0.0026], [1e-5, 2e-5, 4e-5])
    fluid = rs.BlackOil(oil=rs.LiveOil([15, 200], [saturated, rich]), gas=gas, water=rs.Liquid(viscosity=5e-4))
    initial = [rs.Equilibrium(depth=0, pressure=260 * BAR, ratios=rs.Curve([0], [120]))]
    injector = rs.Injector(stream="gas", rate=6e5 / rs.DAY, pressure=480 * BAR)
    producer = rs.Producer(pressure=100 * BAR, rates={"oil": 1500 / rs.DAY})
    return model(rock, [1500, 1000, 80], merged, fluid, initial, injector, producer, 1200)


def compare(build, name, phase, ratio):
    """Draw the curves of three runs, and the adaptive run's saturation, estimator and grid halfway."""
    figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
    found, lines = {}, []
    for label, merged, adapt in (("fine", 1, "none"), ("coarse", 2, "none"), ("adaptive", 1, "all")):
        case = build(merged)
        reports = list(rs.simulate(case, rs.Options(adapt=adapt)))
        oil, other = map(reports[0].component_names.index, ("oil", phase))
        rates = np.array([report.wells.production_rates[1] for report in reports])
        days, last = [report.time / rs.DAY for report in reports], reports[-1]
        found[label] = rates[:, other] / (rates[:, oil] + (phase == "water") * rates[:, other])
        axes[0, 0].plot(days, [report.wells.produced[1, oil] for report in reports], label=label)
        axes[0, 1].plot(days, found[label])
        axes[0, 2].plot(days, [report.history[-1].cells for report in reports])
        miss = np.abs(found[label] - found["fine"]).max() / found["fine"].max()
        lines.append(f"{label:>10}{last.mean_cells:8.0f} cells, {ratio} off by {miss:.1%}")
        assert last.mass_balance < 1e-9
    assert np.abs(found["adaptive"] - found["fine"]).max() < np.abs(found["coarse"] - found["fine"]).max()

    cells, shape = reports[19].cells, np.max(case.grid.indices, axis=0)[::-1] + 1
    maps = {
        f"{phase} saturation": cells.saturations[:, other],
        "spatial estimator\n(of the residual, not of the rates)": cells.estimators["spatial"],
        "times merged": cells.levels,
    }
    for axis, (title, values) in zip(axes[1], maps.items(), strict=True):
        figure.colorbar(axis.imshow(case.grid.mesh.gather(values).reshape(shape)[0], origin="lower"))
        axis.set_title(title)
    for axis, title in zip(axes[0], ("cumulative oil, m³", ratio, "cells"), strict=True):
        axis.set(title=title, xlabel="day")
    axes[0, 0].legend()
    if MPI.COMM_WORLD.rank == 0:
        print(name.replace("_", " "), *lines, sep="\n")
        Path("results").mkdir(exist_ok=True)
        figure.savefig(Path("results") / f"{name}.png")


compare(water_flood, "water_flood", "water", "water cut")
compare(gas_injection, "gas_injection", "gas", "gas-oil ratio")
