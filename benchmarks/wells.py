"""Wells: how sharp their bound is, what a goal needs to bracket a well's pressure, and what many wells cost."""

import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from tables import Row, at_most, main

import aposteriori_fenicsx as ap

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

from well_solutions import mean_pressure_in_well, true_error, well_problem

AT = (0.43, 0.56)


def effectivity(
    what: str,
    mesh: ap.Mesh,
    *,
    at: tuple[float, float] = AT,
    radius: float = 1e-4,
    permeability: tuple[float, float] = (1.0, 1.0),
    limit: float | None = None,
) -> Row:
    """Of `sharp`, and beside it of `polygonal` and of the lower bound, for the well of `well_solutions`."""
    bound = ap.estimate(ap.solve(mesh, well_problem(mesh.dimension, at, radius, permeability)), lower=True)
    error = true_error(bound, at, radius, permeability)
    assert bound.lower <= error <= bound.upper
    sharp = bound.estimates["sharp"] / error
    others = f" (polygonal {bound.estimates['polygonal'] / error:.2f}, lower {bound.lower / error:.2f})"
    return Row(what, f"{sharp:.2f}{others}") if limit is None else at_most(what, sharp, limit, ".2f", others)


def sharpness() -> Iterator[Row]:
    """Estimate ÷ error, on one rank."""
    voronoi = ap.generate_mesh("voronoi", 400)
    cubes = ap.generate_mesh("cartesian", 125, "unit-cube")
    yield effectivity("radius 10⁻⁴, 400 Voronoi cells", voronoi, limit=1.5)
    yield effectivity("radius 0.02", voronoi, radius=0.02)
    yield effectivity("10 radii from a wall", voronoi, at=(0.43, 0.001))
    yield effectivity("10 and 20 radii from two walls", voronoi, at=(0.999, 0.998))
    yield effectivity("10 radii from the given pressure", voronoi, at=(0.001, 0.52))
    yield effectivity("K = diag(10, 1)", voronoi, permeability=(10.0, 1.0))
    yield effectivity("K = diag(100, 1)", voronoi, permeability=(100.0, 1.0))
    yield effectivity("radius 0.01, 5³ cubes", cubes, radius=0.01, limit=2)
    yield effectivity("radius 0.001, 5³ cubes", cubes, radius=0.001, limit=2)


def goal() -> Iterator[Row]:
    """From 100 Voronoi cells, until the mean pressure in a well of radius 10⁻⁴ is known to 1 %."""
    problem = well_problem(2, AT, 1e-4, probes=[ap.Probe(name="bore", at=AT, radius=1e-4)])
    *_, bound = ap.adapt(ap.generate_mesh("voronoi", 100), problem, 0.01, goal="bore")
    bracket = bound.probes["bore"]
    pressure = mean_pressure_in_well(AT, 1e-4)
    assert bracket.lower <= pressure <= bracket.upper <= bracket.lower + 0.01 * pressure
    found = f": {pressure:.4f} in [{bracket.lower:.4f}, {bracket.upper:.4f}]"
    yield at_most("cells for a bracket 1 % wide", bound.solution.mesh.cell_count, 1e4, "d", found)


def cost() -> Iterator[Row]:
    """The processor time that 100 wells add to a solve. In 3D they are slanted, and reach from bottom to top."""
    places = np.random.default_rng(0).uniform(0.05, 0.95, (100, 2))
    discs = [ap.Well(at=at, radius=1e-4, rate=1.0) for at in places]
    cylinders = [ap.Well(at=(*at, 0.0), to=(*(0.9 * at + 0.05), 1.0), radius=1e-4, rate=1.0) for at in places]
    for what, mesh, wells in (
        ("10⁴ squares", ap.generate_mesh("cartesian", 10_000), discs),
        ("16³ cubes", ap.generate_mesh("cartesian", 4096, "unit-cube"), cylinders),
    ):
        seconds = []
        for some in (wells[:1], wells[:1], wells):
            started = time.process_time()
            ap.solve(mesh, ap.Darcy(wells=some))
            seconds.append(time.process_time() - started)
        yield Row(f"ms for each well, {what}", f"{1e3 * (seconds[2] - seconds[1]) / (len(wells) - 1):.1f}")


if __name__ == "__main__":
    main(__doc__, sharpness, goal, cost)
