"""How sharp the linear bounds are: each figure is a bound over the true error, or over the lower bound."""

from collections.abc import Iterator

import numpy as np
from tables import Row, at_most, main

import aposteriori_fenicsx as ap

KINDS = ("voronoi", "cartesian", "simplex", "agglomerated")
METHODS = ("polygonal", "triangular", "sharp")
SINES = {2: "sin(pi*x)*sin(pi*y)", 3: "sin(pi*x)*sin(pi*y)*sin(pi*z)"}
CORNER = "(x^2 + y^2)^(1/3)*sin(2/3*atan2(y, x) + {})"


def bounded(kind: str, cells: int, domain: str, exact: str, lower: bool = False, **solver: object) -> ap.Bound:
    """Solve and estimate, and fail if a bound does."""
    solution = ap.solve(ap.generate_mesh(kind, cells, domain), ap.Darcy(exact=exact), **solver)
    bound = ap.estimate(solution, METHODS, lower=lower)
    assert (bound.lower or 0) <= bound.error <= min(bound.estimates.values())
    return bound


def worst(what: str, bounds: list[list[ap.Bound]], method: str, limit: float) -> Row:
    """The largest effectivity over the generators, for each size."""
    ratios = np.array([[bound.estimates[method] / bound.error for bound in row] for row in bounds]).max(axis=1)
    return Row(f"`{method}`, {what}", ", ".join(f"{r:.4f}" for r in ratios), f"≤ {limit}", ratios.max() <= limit)


def smooth() -> Iterator[Row]:
    """A product of sines, on all four generators."""
    for d, domain, sizes, limits in (
        (2, "unit-square", (400, 1600, 6400), (2, 2, 1.05, 1.1)),
        (3, "unit-cube", (400, 1600), (2.5, 2.5, 1.1, 1.3)),
    ):
        bounds = [[bounded(kind, cells, domain, SINES[d], lower=cells == 1600) for kind in KINDS] for cells in sizes]
        for method, limit in zip(METHODS, limits, strict=False):
            yield worst(f"smooth, {d}D, {', '.join(map(str, sizes))} cells", bounds, method, limit)
        yield at_most(f"upper ÷ lower, smooth, {d}D, 1600 cells", max(b.upper / b.lower for b in bounds[1]), limits[3])


def corner() -> Iterator[Row]:
    """The L-shape, with and without a singular boundary pressure."""
    for name, phase in (("zero on the corner's sides", "pi/3"), ("the paper's phase", "3*pi/2")):
        bounds = [[bounded(kind, cells, "l-shape", CORNER.format(phase)) for kind in KINDS] for cells in (400, 6400)]
        for method, limit in zip(METHODS, (2, 2, 1.15), strict=True):
            yield worst(f"L-shape, {name}, 400, 6400 cells", bounds, method, limit)


def stopped() -> Iterator[Row]:
    """The linear solver cut short."""
    runs = [
        (kind, scheme, exact)
        for kind in KINDS[:2]
        for scheme in ("hfv", "tpfa", "mixed")
        for exact in (SINES[2], "exp(x)*sin(y)")
    ]
    bounds = [
        bounded(kind, 6400, "unit-square", exact, scheme=scheme, max_iterations=2) for kind, scheme, exact in runs
    ]
    yield at_most("`upper` after 2 iterations, three schemes, 6400 cells", max(b.upper / b.error for b in bounds), 5)


def point_values() -> Iterator[Row]:
    """Why the paper's averages are not the default."""
    solutions = [ap.solve(ap.generate_mesh("voronoi", cells), ap.Darcy(exact=SINES[2])) for cells in (100, 1600, 6400)]
    for rule in ("corrected", "cell-average", "face-average"):
        bounds = [ap.estimate(solution, ["polygonal"], point_values=rule) for solution in solutions]
        yield Row(
            f"`polygonal` with `{rule}`, 100, 1600, 6400 Voronoi cells",
            ", ".join(f"{b.upper / b.error:.2f}" for b in bounds),
        )


if __name__ == "__main__":
    main(__doc__, smooth, corner, stopped, point_values)
