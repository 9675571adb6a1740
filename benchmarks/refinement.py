"""Adaptive refinement: its rates, its cost, and the bracket of the flow rate through a layer of SPE10."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from effectivity import CORNER
from field_problems import kellogg
from tables import DATA, Row, at_most, main

import aposteriori_fenicsx as ap


def history(mesh: ap.Mesh, problem: ap.Darcy, **options: Any) -> np.ndarray:
    """Rows: the cells, the error (or the bound, if that is unknown), the bound, and the time of each mesh."""
    rows, started = [], time.process_time()
    for bound in ap.adapt(mesh, problem, 0.0, **options):
        rows.append(
            (bound.solution.mesh.cell_count, bound.error or bound.upper, bound.upper, time.process_time() - started)
        )
        started = time.process_time()
    return np.transpose(rows)


def rate(what: str, cells: np.ndarray, errors: np.ndarray, expected: float) -> Row:
    """The slope over the last factor 8 in cells."""
    late = cells >= cells[-1] / 8
    slope = np.polyfit(np.log(cells[late]), np.log(errors[late]), 1)[0]
    measured = f"{slope:.3f} ({cells[late][0]:.0f} to {cells[-1]:.0f} cells)"
    return Row(f"rate, {what}", measured, f"{expected:.3f} ± 0.04", abs(slope - expected) <= 0.04)


def l_shape() -> Iterator[Row]:
    """From Voronoi cells."""
    mesh, problem = ap.generate_mesh("voronoi", 100, "l-shape"), ap.Darcy(exact=CORNER.format("pi/3"))
    cells, errors, uppers, _ = history(mesh, problem, max_cells=20_000)
    yield rate("L-shape", cells, errors, -1 / 2)
    yield at_most("`sharp` ÷ error on the last mesh", uppers[-1] / errors[-1], 1.1)
    other, reached, _, _ = history(mesh, problem, max_cells=20_000, methods=["triangular"])
    goal = np.log(max(errors[-1], reached[-1]))
    needed = [np.exp(np.interp(-goal, -np.log(e), np.log(n))) for n, e in ((cells, errors), (other, reached))]
    yield at_most("cells for one error, marked by `polygonal` ÷ by `triangular`", needed[0] / needed[1], 1.2)
    seconds = history(mesh, ap.Darcy(source=1.0), max_cells=100_000)[3]
    yield at_most(
        "time of a run to 10⁵ cells ÷ that of its last mesh, torsion on the L-shape",
        seconds.sum() / seconds[-1],
        5,
        ".1f",
    )


def checkerboard() -> Iterator[Row]:
    """Kellogg's problem with γ = 0.1."""
    cells, errors, uppers, _ = history(
        ap.generate_mesh("cartesian", 16, [[-1, -1], [1, 1]]), kellogg(0.1), max_cells=40_000
    )
    yield rate("Kellogg, γ = 0.1", cells, errors, -1 / 2)
    yield Row("`sharp` ÷ error on the last mesh", f"{uppers[-1] / errors[-1]:.3f}")


def fichera() -> Iterator[Row]:
    """Torsion, whose flux is singular along three edges and at their vertex."""
    cells, uppers, _, _ = history(ap.generate_mesh("cartesian", 56, "fichera"), ap.Darcy(source=1.0), max_cells=20_000)
    yield rate("of the bound, Fichera corner", cells, uppers, -1 / 3)


def spe10() -> Iterator[Row]:
    """Layer 85 with flow along y, in mD per unit thickness, viscosity and pressure drop."""
    permeability = np.genfromtxt(DATA / "reservoir" / "spe10" / "spe10_layer85.csv", delimiter=",", skip_header=1)[:, 2]
    mesh = ap.generate_mesh("cartesian", [60, 220], [[0, 0], [60 * 6.096, 220 * 3.048]])
    ends = [ap.Boundary(group="ymin", pressure=1.0), ap.Boundary(group="ymax", pressure=0.0)]
    run = ap.adapt(
        mesh,
        ap.Darcy(permeability=permeability, boundaries=ends),
        0.01,
        goal="ymax",
        scheme="tpfa",
        methods=["polygonal"],
    )
    flows = [(bound.solution.mesh.cell_count, bound.boundary_flux["ymax"]) for bound in run]
    first, (cells, last) = flows[0][1], flows[-1]
    yield Row("SPE10 layer 85: two-point flow rate", f"{first.value:.2f}", "52.81", abs(first.value - 52.81) < 0.005)
    yield Row(
        "its bracket",
        f"[{first.lower:.2f}, {first.upper:.2f}]",
        "within [56, 63]",
        first.lower >= 56 and first.upper <= 63,
    )
    more = f": [{last.lower:.2f}, {last.upper:.2f}] on {cells} cells"
    yield at_most("its width after adapting", last.upper / last.lower - 1, 0.01, ".2%", more)


if __name__ == "__main__":
    main(__doc__, l_shape, checkerboard, fichera, spe10)
