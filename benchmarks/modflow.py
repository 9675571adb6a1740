"""MODFLOW 6 runs: the bounds and brackets of the stored simulations, and the cost of a large one."""

import math
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from speed import command, solved
from tables import DATA, Row, at_most, main

import aposteriori_fenicsx as ap

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from modflow_runs import Period, write_run

STORED = DATA / "modflow"
WATER_TABLES = ("freyberg", "twrihfb", "voronoi-dupuit")
# The squared norms of the exact flows, and the exact flows out of the aquifer and mean heads.
ENERGIES = {"voronoi-well": 1688.94, "voronoi-leaky-layers": 1560.64, "quadtree-river": 2717.7}
ENERGIES["quadtree-river-xt3d"] = ENERGIES["quadtree-river"]
TRUTHS = {
    "nested": {"chd-right": 350 / 3},
    "nested-xt3d": {"chd-right": 350 / 3},
    "voronoi-well": {"west": -525, "east": 25, "WEL (1,1)": 8.72212},
    "quadtree-river": {"RIV": 1600},
    "voronoi-leaky-layers": {"GHB": -1000, "WEL (3,1)": 3.43936},
    "barrier-drain": {"CHD": 211.20428, "DRN": 188.79572},
}
LAYERS = 5


def simulations() -> Iterator[Row]:
    for folder in sorted(path for path in STORED.iterdir() if path.is_dir()):
        one, two = (command("estimate", str(folder), "--json", ranks=ranks) for ranks in (1, 2))
        result = one[2]
        wanted = "conditional" if folder.name in WATER_TABLES else "proven"
        relative = result["upper"] / result["flux_norm"]
        is_alike = abs(two[2]["upper"] - result["upper"]) <= 0.01 * result["upper"] + 1e-8 * result["flux_norm"]
        measured = f"{100 * relative:.3g} %, {result['guarantee']}, {one[0]:.1f} s"
        limit = {"nested-xt3d": 1e-8, "twrihfb": 1.0}.get(folder.name, math.inf)
        met = result["guarantee"] == wanted and is_alike and relative < limit
        yield Row(f"`{folder.name}`", measured, f"{wanted}, and alike on 2 ranks", met)


def effectivity() -> Iterator[Row]:
    """The squared error is the difference of the energies, since the outer heads are equal or their flows exact."""
    for name, energy in ENERGIES.items():
        bound = ap.estimate_modflow(STORED / name, brackets=False)
        square = bound.flux_norm**2 - energy
        assert bound.upper is not None
        ratio = bound.upper / math.sqrt(square)
        yield Row(f"`{name}`: bound ÷ exact error", f"{ratio:.4f}", "1 to 1.2", 1 <= ratio <= 1.2)


def brackets() -> Iterator[Row]:
    for name, truths in TRUTHS.items():
        bound = ap.estimate_modflow(STORED / name, tolerance=0.01)
        quantities: dict[str, Any] = {**bound.boundary_flux, **bound.probes}
        for key, truth in truths.items():
            lower, upper, slack = quantities[key].lower, quantities[key].upper, 1e-7 * abs(truth)
            met = lower - slack <= truth <= upper + slack and upper - lower <= 0.01 * abs(truth)
            yield Row(f"`{name}`: {key}", f"[{lower:.6g}, {upper:.6g}]", f"holds {truth:.6g}, within 1 %", met)


def _multigrid(matrix: Any, load: np.ndarray) -> np.ndarray:
    # The package must load before PETSc does.
    from petsc4py import PETSc

    operator = PETSc.Mat().createAIJ(
        matrix.shape,
        csr=(matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data),
        comm=PETSc.COMM_SELF,
    )
    solver = PETSc.KSP().create(PETSc.COMM_SELF)
    solver.setOperators(operator)
    solver.setType("cg")
    solver.getPC().setType("gamg")
    solver.setTolerances(rtol=1e-11)
    heads, right = operator.createVecs()
    right.array[:] = load
    solver.solve(right, heads)
    return heads.array.copy()


def large_run(folder: Path, cells: int) -> None:
    """Three aquifers and two aquitards with lognormal K, between a shore and a general head, with ten wells."""
    side = round(math.sqrt(cells / LAYERS))
    random = np.random.default_rng(0)
    k = np.array([20, 0.1, 10, 0.1, 30])[:, None, None] * random.lognormal(0, 0.5, (LAYERS, side, side))
    period = Period(
        chd={(0, row, 0): 10.0 for row in range(side)},
        ghb={(0, row, side - 1): (12.0, 50.0) for row in range(side)},
        wel={(4, *map(int, random.integers(1, side - 1, 2))): -50.0 for _ in range(10)},
        recharge=1e-4,
    )
    write_run(folder, k.shape, [period], size=2000 / side, k=k, k33=k / 100, solve=_multigrid)


def _timed(cells: int) -> tuple[float, float, dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        large_run(Path(folder), cells)
        return command("estimate", folder, "--no-brackets", "--json", "--quiet", "-o", "out")


def cost() -> Iterator[Row]:
    seconds, memory, result = _timed(10**5)
    plane = solved(result["cells"], 2, ["polygonal", "sharp"])[0]
    more = f" ({seconds:.1f} s, {memory:.2f} GB)"
    yield at_most(
        "10⁵ cells in five layers, without brackets ÷ `solve` on as many plane cells", seconds / plane, 3, ".2f", more
    )


def growth() -> Iterator[Row]:
    small, large = _timed(10**5), _timed(10**6)
    yield at_most("10⁶ cells ÷ 10⁵: time", large[0] / small[0], 12, ".1f", f" ({large[0]:.0f} s)")
    yield at_most("10⁶ cells ÷ 10⁵: memory", large[1] / small[1], 12, ".1f", f" ({large[1]:.1f} GB)")


if __name__ == "__main__":
    main(__doc__, simulations, effectivity, brackets, cost, growth)
