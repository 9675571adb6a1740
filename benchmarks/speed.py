"""Time and memory of steady runs, with warm caches and one thread a rank. Times are compared within one run."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
import plain_dolfinx
from tables import Row, at_least, at_most, main

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.reconstruction.operators import operators_of

TORSION, DOMAINS, BIN = ap.Darcy(source=1.0), {2: "unit-square", 3: "unit-cube"}, Path(sys.executable).parent
# The speed of a shared machine drifts, so a ratio is the median of so many trials.
TRIALS = 5
# A child's peak memory starts from its parent's, so a small process stands between this one and the command.
WATCH = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """The processor time of a call, and its result."""
    started = time.process_time()
    result = work(*arguments)
    return time.process_time() - started, result


def command(*arguments: str, case: str = "", ranks: int = 1) -> tuple[float, float, dict[str, Any]]:
    """The wall time, the peak memory in GB of its largest process, and the JSON of one run of `aposteriori`."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "case.toml").write_text(case)
        launcher = [BIN / "mpirun", "-n", str(ranks)] if ranks > 1 else []
        watched = [sys.executable, "-c", WATCH, *launcher, BIN / "aposteriori", *arguments]
        *printed, last = subprocess.run(watched, cwd=folder, check=True, capture_output=True).stdout.splitlines()
    seconds, kilobytes = map(float, last.split())
    return seconds, kilobytes * 1024 / 1e9, json.loads(b"".join(printed)) if "--json" in arguments else {}


def solved(cells: int, d: int, methods: list[str], ranks: int = 1) -> tuple[float, float, dict[str, Any]]:
    """`command` for torsion on Voronoi cells, with all its files written."""
    case = f'[mesh]\ngenerate = "voronoi"\ncells = {cells}\ndomain = "{DOMAINS[d]}"\n[problem]\nsource = 1\n'
    case += f"[estimate]\nmethods = {json.dumps(methods)}\n"
    return command("solve", "case.toml", "--json", "--quiet", "-o", "out", case=case, ranks=ranks)


def workflow() -> Iterator[Row]:
    """Mesh, solve and `sharp`, against plain DOLFINx on the same submesh with the faster of its two solvers."""

    def ours(cells: int, d: int, scheme: str) -> float:
        solution = ap.solve(ap.generate_mesh("cartesian", cells, DOMAINS[d]), TORSION, scheme)
        return ap.estimate(solution, ["sharp"]).upper

    # On cubes, the default scheme has a larger error than the mixed method has on their submesh.
    for d, size, schemes, solvers in (
        (2, 100_000, ["hfv"], [plain_dolfinx.DIRECT, plain_dolfinx.ITERATIVE]),
        (3, 30_000, ["hfv", "mixed"], [plain_dolfinx.ITERATIVE]),
    ):
        for cells in (64, size):
            own = {scheme: np.median([timed(ours, cells, d, scheme) for _ in range(3)], axis=0) for scheme in schemes}
            submesh = ap.generate_mesh("cartesian", cells, DOMAINS[d]).submesh
            plain, upper = min(timed(plain_dolfinx.upper_bound, submesh.points, submesh.simplices, s) for s in solvers)
        for scheme, (seconds, bound) in own.items():
            name = f"plain DOLFINx ÷ mesh, solve and `sharp`, {size:,} {'squares' if d == 2 else 'cubes'}, `{scheme}`"
            yield at_least(name, plain / seconds, 5, ".1f", f" ({plain:.1f} s, {seconds:.1f} s)")
            ratio = at_most("our bound ÷ its bound", bound / upper, 1.05)
            yield ratio if scheme == schemes[-1] else Row(ratio.what, ratio.measured)


def bytes_read(solution: ap.Solution) -> int:
    """Of the arrays that a `polygonal` estimate cannot do without, each counted once, and none that it makes itself."""
    operators = operators_of(solution)
    matrices, forest = operators.matrices(), operators.forest()
    arrays = [matrices.mismatch, matrices.corrections, matrices.averaging, matrices.rounding, *matrices.groups]
    arrays += [solution.face_flux, solution.pressure, operators.cell_data.source, solution.mesh.faces.cells]
    return sum(part.nbytes for part in (*arrays, forest.cells.order, forest.cells.targets, *forest.exits))


def evaluation() -> Iterator[Row]:
    """One `polygonal` estimate with the matrices at hand: point values, cell products and the imbalance's flux."""
    source, target = np.ones((2, 30_000_000))

    def trial(d: int, cells: int) -> tuple[ap.Solution, list[float]]:
        """The seconds of the solve, the matrices and one estimate; and of a copy that moves as many bytes."""
        solution = ap.solve(ap.generate_mesh("voronoi", cells, DOMAINS[d]), TORSION)
        building = ap.estimate(solution, ["polygonal"]).matrix_seconds
        pairs = [
            (ap.estimate(solution, ["polygonal"]).estimate_seconds["polygonal"], timed(np.copyto, target, source)[0])
            for _ in range(5)
        ]
        once, copy = np.min(pairs, axis=0)
        return solution, [solution.seconds, building, once, copy * bytes_read(solution) / (2 * source.nbytes)]

    for d, cells in ((2, 100_000), (3, 20_000)):
        ap.estimate(trial(d, 64)[0], ["triangular"])
        earlier, (solution, last) = [trial(d, cells)[1] for _ in range(TRIALS - 1)], trial(d, cells)
        solve, building, once, copy = np.transpose([*earlier, last])
        reference = ap.estimate(solution, ["triangular"]).estimate_seconds["triangular"]
        name = f"{cells:,} Voronoi cells in {d}D"
        more = f" ({1e3 * np.median(once):.0f} ms, {np.median(solve):.1f} s)"
        yield at_most(f"one `polygonal` ÷ the solve, {name}", np.median(once / solve), 0.02, ".1%", more)
        yield at_most("÷ one `triangular`", once[-1] / reference, 0.1, ".1%")
        more = f" of {bytes_read(solution) / np.median(copy) / 1e9:.0f} GB/s"
        yield at_least("its bytes a second ÷ a copy's", np.median(copy / once), 0.5, ".0%", more)
        more = f" ({np.median(building):.2f} s)"
        yield at_most("building the matrices ÷ the solve", np.median(building / solve), 0.5, ".0%", more)


def start() -> Iterator[Row]:
    """Short runs."""
    solved(100, 2, ["polygonal", "sharp"])
    yield at_most("`aposteriori --help`, s", min(command("--help")[0] for _ in range(3)), 0.3, ".2f")
    yield at_most("a solve on 100 cells, s", min(solved(100, 2, ["polygonal", "sharp"])[0] for _ in range(3)), 2, ".2f")
    yield at_most("`aposteriori demo`, s", min(command("demo", "--quiet")[0] for _ in range(2)), 10, ".1f")
    seconds, memory, _ = solved(100_000, 2, ["polygonal", "sharp"])
    yield at_most("10⁵ Voronoi cells end to end, both default estimates, s", seconds, 20, ".1f")
    yield at_most("its memory, GB", memory, 2, ".2f")


def size() -> Iterator[Row]:
    """Large runs with `polygonal`, end to end."""
    for d, cells, limit in ((2, 1_000_000, 4), (3, 200_000, 8)):
        solved(100, d, ["polygonal"])
        (short, small, _), (long, large, _) = (solved(count, d, ["polygonal"]) for count in (cells // 10, cells))
        yield at_most(f"{cells:,} Voronoi cells in {d}D, GB", large, limit, ".2f")
        yield at_most("its time ÷ that of a tenth of the cells", long / short, 13, ".1f", f" ({long:.0f} s)")
        yield at_most("its memory ÷ that of a tenth", large / small, 11, ".1f")
        if d == 2:
            solved(100, d, ["polygonal"], ranks=2)
            one, two = np.transpose([[solved(cells, d, ["polygonal"], n)[0] for n in (1, 2)] for _ in range(3)])
            more = f" ({min(one / two):.2f} to {max(one / two):.2f})"
            yield at_least("its time on one rank ÷ on two", np.median(one / two), 1.6, ".2f", more)


if __name__ == "__main__":
    main(__doc__, workflow, evaluation, start, size)
