"""Small reservoirs, and exact solutions of two displacements."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI
from scipy.optimize import brentq

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.reservoir import (
    DAY,
    BlackOil,
    Compositional,
    Curve,
    Equilibrium,
    Explicit,
    Grid,
    Injector,
    Liquid,
    LiveOil,
    Model,
    Options,
    Period,
    PressureTable,
    Producer,
    Rock,
    SaturationFunctions,
    StepLimits,
    Well,
    simulate,
)

BAR, DARCY = 1e5, 1e-12
S = np.linspace(0, 1, 201)
SQUARE = Curve(S, S**2)
SQUARES = SaturationFunctions(water=SQUARE, oil_in_water=SQUARE, gas=SQUARE, oil_in_gas=SQUARE)
CAPILLARY = SaturationFunctions(
    water=Curve(0.2 + 0.8 * S, S**2),
    oil_in_water=Curve(0.8 * S, S**2),
    gas=Curve(0.8 * S, 0.9 * S**2),
    oil_in_gas=Curve(0.8 * S, S**3),
    water_capillary=Curve([0.2, 0.4, 1.0], [0.3 * BAR, 0.1 * BAR, 0.0]),
    gas_capillary=Curve([0.0, 0.8], [0.0, 0.2 * BAR]),
)
WATER = Liquid(viscosity=5e-4, pressure=200 * BAR, volume_factor=1.02, compressibility=4e-10, viscosibility=1e-10)
GAS = PressureTable(np.array([10, 100, 200, 400]) * BAR, [0.11, 0.0105, 0.0052, 0.003], [1e-5, 1.5e-5, 2e-5, 3e-5])
LIVE_OIL = LiveOil(
    [5.0, 60.0, 130.0],
    [
        PressureTable([10 * BAR], [1.05], [2e-3]),
        PressureTable([120 * BAR], [1.2], [1.2e-3]),
        PressureTable([250 * BAR, 450 * BAR], [1.4, 1.33], [8e-4, 1e-3]),
    ],
)
DEAD_OIL = Liquid(viscosity=2e-3, pressure=200 * BAR, compressibility=1e-9)
MOLAR_GAS = PressureTable([10 * BAR, 400 * BAR], [2.8e-3, 7e-5], [1e-5, 3e-5])
MOLAR_OIL = Liquid(viscosity=1e-3, pressure=200 * BAR, volume_factor=2e-4, compressibility=1e-9)
MIXTURE = Compositional(
    names=["light", "middle", "heavy"],
    k_values=[[0.5, 400 * BAR, 0.0], [0.3, 0.0, 1e-8], [0.02, 0.0, 0.0]],
    molar_masses=[0.016, 0.058, 0.142],
    oil=MOLAR_OIL,
    gas=MOLAR_GAS,
)
# Each fluid, with an initial state and what is injected into it.
FLUIDS = {
    "oil-water": (BlackOil(oil=DEAD_OIL, water=WATER), {"water": 0.2}, "water"),
    "oil-gas": (BlackOil(oil=LIVE_OIL, gas=GAS), {"ratio": 80.0}, "gas"),
    "dead oil, gas and water": (BlackOil(oil=DEAD_OIL, water=WATER, gas=GAS), {"water": 0.3}, "gas"),
    "black oil": (BlackOil(oil=LIVE_OIL, water=WATER, gas=GAS), {"water": 0.3, "ratio": 80.0}, "gas"),
    "compositional": (MIXTURE, {"composition": [0.1, 0.4, 0.5]}, "light"),
    "compositional with water": (
        replace(MIXTURE, water=Liquid(viscosity=5e-4, volume_factor=1.8e-5, compressibility=4e-10)),
        {"water": 0.3, "composition": [0.1, 0.4, 0.5]},
        {"light": 0.7, "water": 0.3},
    ),
}


def box(cells, size, kind="cartesian", comm=MPI.COMM_SELF):
    return ap.generate_mesh(kind, cells, [np.zeros(len(size)), size], comm)


def nearest(mesh, *points):
    centres = mesh.gather(mesh.centroids)
    return [int(np.argmin(np.linalg.norm(centres - point, axis=1))) for point in points]


def periods(count, length, wells=(), **more):
    return [Period(end=(k + 1) * length, wells=wells, **more) for k in range(count)]


def run(model, start=None, **options):
    return list(simulate(model, Options(**options), start))


def flood(fluid="oil-water", mesh=None, count=4, longest=10 * DAY, **grid):
    """A fifth of the pore volume in 100 days, from one corner to the opposite one; in 3D through all layers."""
    mesh = mesh or box([10, 10], [100.0, 100.0])
    description, state, stream = FLUIDS[fluid]
    low, high = mesh.bounds
    depths = [[]] if mesh.dimension == 2 else np.linspace(low[2], high[2], 9)[1:-1, None]
    first, last = (np.unique(nearest(mesh, *([*corner[:2], *depth] for depth in depths))) for corner in (low, high))
    injector = Injector(stream=stream, reservoir_rate=0.04 * mesh.volume / (100 * DAY), pressure=440 * BAR)
    wells = [
        Well(name="in", cells=first, factors=DARCY / 2, control=injector),
        Well(name="out", cells=last, factors=DARCY / 2, control=Producer(pressure=190 * BAR)),
    ]
    rough = DARCY * np.exp(np.random.default_rng(0).normal(-1.5, 0.5, mesh.cell_count))
    return Model(
        grid=Grid(mesh=mesh, **{"permeability": rough, **grid}),
        fluids=[description],
        saturation_functions=[CAPILLARY],
        rocks=[Rock(200 * BAR, 5e-10)],
        initial=Explicit(pressure=200 * BAR, **state),
        schedule=periods(count, 25 * DAY, wells, limits=StepLimits(longest=longest)),
    )


def column(mesh=None, **equilibrium):
    """Gas over oil over water, from depth 0 to 100, with no wells."""
    given = {"depth": 50.0, "pressure": 200 * BAR, "water_contact": 75.0, "gas_contact": 25.0, **equilibrium}
    return Model(
        grid=Grid(mesh=mesh or box([2, 2, 40], [20.0, 20.0, 100.0]), permeability=DARCY),
        fluids=[FLUIDS["black oil"][0]],
        saturation_functions=[CAPILLARY],
        rocks=[Rock(200 * BAR, 5e-10)],
        initial=[Equilibrium(**given)],
        schedule=periods(3, 100 * DAY),
    )


def core_flood(cells, fluid, state, stream, volumes):
    """So many pore volumes through a strip of length 1, in steps in which the fluid moves half a cell."""
    mesh = box([cells, 1], [1.0, 1 / cells])
    wells = [
        Well(name="in", cells=[0], factors=DARCY, control=Injector(stream=stream, reservoir_rate=0.2 / DAY)),
        Well(name="out", cells=[cells - 1], factors=DARCY, control=Producer(pressure=100 * BAR)),
    ]
    return Model(
        grid=Grid(mesh=mesh, permeability=DARCY, thickness=cells),
        fluids=[fluid],
        saturation_functions=[SQUARES],
        initial=Explicit(pressure=100 * BAR, **state),
        schedule=periods(1, volumes * DAY, wells, limits=StepLimits(longest=DAY / cells / 2)),
    )


RATIO = 0.25


def share(s):
    """Of the flow, for a phase with `RATIO` times the other's viscosity."""
    return s**2 / (s**2 + RATIO * (1 - s) ** 2)


def speed(s):
    return 2 * RATIO * s * (1 - s) / (s**2 + RATIO * (1 - s) ** 2) ** 2


def tangent_from(s):
    return brentq(lambda t: share(t) - s - speed(t) * (t - s), 0.3, 0.99)


def fan(speeds, low, high):
    saturations = np.linspace(high, low, 2000)
    return np.interp(speeds, speed(saturations), saturations)


def buckley_leverett(cells, volumes=0.4):
    """The model, and the exact saturation of water in each cell."""
    fluid = BlackOil(oil=Liquid(viscosity=1e-3), water=Liquid(viscosity=RATIO * 1e-3))
    speeds, front = (np.arange(cells) + 0.5) / cells / volumes, tangent_from(0.0)
    return core_flood(cells, fluid, {}, "water", volumes), np.where(speeds < speed(front), fan(speeds, front, 1.0), 0.0)


def vaporizing_drive(cells, volumes=0.6):
    """The model, and the exact overall mole fractions in each cell, by the method of characteristics.

    With constant K-values and no change of volume on mixing, the path runs along the tie line of the oil, jumps to that
    of the gas as if from the point where the two lines cross, and leaves it by an evaporation front.
    """
    k, oil, gas = np.array([2.5, 0.5, 0.05]), np.array([0.1, 0.5, 0.4]), np.array([1.0, 0.0, 0.0])
    lines = []
    for z, bracket in ((oil, (-0.666, 1.05)), (gas, None)):
        if bracket:
            x = z / (1 + brentq(lambda v, z=z: np.sum(z * (k - 1) / (1 + v * (k - 1))), *bracket) * (k - 1))
        else:
            x = np.array([1 - k[2], 0.0, k[0] - 1]) / (k[0] - k[2])
        lines.append((x, (k - 1) * x, (z[0] - x[0]) / ((k[0] - 1) * x[0])))
    (x_oil, along_oil, initial), (x_gas, along_gas, injected) = lines
    crossing = np.linalg.lstsq(np.column_stack([along_oil, -along_gas]), x_gas - x_oil)[0]
    front, turn = tangent_from(initial), tangent_from(crossing[0])
    landing = brentq(lambda s: share(s) - crossing[1] - speed(turn) * (s - crossing[1]), tangent_from(crossing[1]), 1.0)
    evaporation = (share(landing) - injected) / (landing - injected)
    assert front < turn and speed(landing) < evaporation < speed(turn)
    speeds = ((np.arange(cells) + 0.5) / cells / volumes)[:, None]
    zones = [speeds < evaporation, speeds < speed(turn), speeds < speed(front)]
    exact = np.select(zones, [gas, x_gas + landing * along_gas, x_oil + fan(speeds, front, turn) * along_oil], oil)
    phases = {
        "oil": Liquid(viscosity=1e-3, volume_factor=1e-4),
        "gas": Liquid(viscosity=RATIO * 1e-3, volume_factor=1e-4),
    }
    fluid = Compositional(names=MIXTURE.names, k_values=k, molar_masses=MIXTURE.molar_masses, **phases)
    return core_flood(cells, fluid, {"composition": oil}, "light", volumes), exact
