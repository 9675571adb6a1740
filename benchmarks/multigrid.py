"""Our multigrid beside PETSc's GAMG and PyAMG, on the matrices that the package solves. One rank, about 3 minutes.

All precondition the same PETSc CG, from zero until the true residual has fallen by 1e-8. It needs the extra
`benchmarks`. Of GAMG's and PyAMG's settings, the fastest on each matrix is shown; standard error lists them all.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
import pyamg
from scipy.sparse import csr_array

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.kernels.types import FloatArray
from aposteriori_fenicsx.linalg.distributed_csr import DistributedCSR
from aposteriori_fenicsx.linalg.krylov import Preconditioner, with_preconditioner
from aposteriori_fenicsx.linalg.multigrid import Multigrid
from aposteriori_fenicsx.linalg.options import SCHEME, PetscOptions
from aposteriori_fenicsx.problems.data import sample
from aposteriori_fenicsx.reconstruction.operators import Operators
from aposteriori_fenicsx.reconstruction.quadratic_potential import QuadraticSpace
from aposteriori_fenicsx.schemes.registry import SCHEMES

CELLS = {2: 50_000, 3: 10_000}
# The P2 problem has some 12 unknowns a polygon and 100 a polyhedron. GAMG (c) takes minutes on more of these.
P2_CELLS = {2: 10_000, 3: 150}
MOST_ITERATIONS = 300
CG = f"-ksp_rtol 1e-8 -ksp_norm_type unpreconditioned -ksp_max_it {MOST_ITERATIONS}"
# A threshold lets the aggregates follow strong couplings, and Gauss-Seidel needs no estimate of an eigenvalue.
_GAUSS_SEIDEL = "-mg_levels_ksp_type richardson -mg_levels_pc_type sor -mg_levels_ksp_max_it 1"
GAMG = {
    "a": "",
    "b": f"-pc_gamg_threshold 0.01 -pc_gamg_aggressive_square_graph 0 {_GAUSS_SEIDEL}",
    "c": f"-pc_gamg_threshold 0.05 -pc_gamg_threshold_scale 0.5 -pc_gamg_aggressive_coarsening 0 {_GAUSS_SEIDEL}",
}
PYAMG = {"RS": pyamg.ruge_stuben_solver, "SA": pyamg.smoothed_aggregation_solver}


class LinearSystem(NamedTuple):
    """A matrix, a right-hand side, and what makes our preconditioner for them."""

    name: str
    matrix: DistributedCSR
    right: FloatArray
    ours: Callable[[], Preconditioner]


class Timing(NamedTuple):
    """One solve. The order of the fields sorts the fastest that converged first."""

    failed: bool
    seconds: float
    setup_seconds: float
    iterations: int
    settings: str

    def __str__(self) -> str:
        iterations = f"over {MOST_ITERATIONS}" if self.failed else self.iterations
        settings = f" ({self.settings})" if self.settings else ""
        return f"{self.setup_seconds:.2f} + {self.seconds - self.setup_seconds:.2f}, {iterations}{settings}"


def linear_systems(dimension: int, cells: int, p2_cells: int) -> Iterator[LinearSystem]:
    """Those of -div(K grad p) = 1, with p = 0 on the boundary."""
    domain = "unit-square" if dimension == 2 else "unit-cube"
    voronoi = ap.generate_mesh("voronoi", cells, domain)
    side = round(cells ** (1 / dimension))
    flat_box = [[0.0] * dimension, [1.0] * (dimension - 1) + [0.01]]
    rough = 10 ** np.random.default_rng(0).uniform(-3, 3, voronoi.cell_count)
    cases = {
        "smooth": (voronoi, 1.0),
        "contrast": (voronoi, rough),
        "flat": (ap.generate_mesh("cartesian", [side] * dimension, flat_box), 1.0),
    }
    for name, (mesh, permeability) in cases.items():
        data = sample(mesh, ap.Darcy(permeability=permeability, source=1.0))
        cell_data = Operators(mesh, data).cell_data
        for scheme in ("hfv", "tpfa"):
            system = SCHEMES[scheme].discretise(mesh, data, cell_data)
            matrix = system.matrix()
            right = system.residual(system.start())
            yield LinearSystem(f"{dimension}D `{scheme}`, {name}", matrix, right, partial(Multigrid, matrix))

    mesh = ap.generate_mesh("voronoi", p2_cells, domain)
    space = QuadraticSpace(mesh.submesh, sample(mesh, ap.Darcy(source=1.0)))
    right = np.where(space.fixed, 0.0, 1.0)
    yield LinearSystem(f"{dimension}D P2", space._stiffness.matrix, right, lambda: space._preconditioner)


def timed(system: LinearSystem, make: Callable[[], Preconditioner], options: str = "", settings: str = "") -> Timing:
    """Solve by the package's own route, so that the set-up includes the copy of the matrix that a library needs."""
    with PetscOptions(f"{CG} {options}").applied(SCHEME):
        started = time.process_time()
        solver = with_preconditioner(system.matrix, make, SCHEME, "cg", symmetric=True)
        setup_seconds = time.process_time() - started
        x, right = solver.getOperators()[0].createVecs()
        right.array_w[:] = system.right
        solver.solve(right, x)
        seconds = time.process_time() - started
    return Timing(solver.getConvergedReason() <= 0, seconds, setup_seconds, solver.getIterationNumber(), settings)


def pyamg_cycle(build: Callable[[Any], Any], matrix: DistributedCSR) -> Preconditioner:
    """One V-cycle of a hierarchy of PyAMG's."""
    rows, columns, values = matrix.coordinates()
    hierarchy = build(csr_array((values, (rows.astype(np.int32), columns.astype(np.int32)))))
    cycle: Preconditioner = hierarchy.aspreconditioner().matvec
    return cycle


def main() -> None:
    """Print a Markdown table of set-up + solve in seconds of processor time, and iterations."""
    # Compiled kernels are loaded outside the times.
    for dimension in CELLS:
        for system in linear_systems(dimension, cells=200, p2_cells=50):
            timed(system, system.ours)

    print("| Matrix | Unknowns | Ours | GAMG | PyAMG | Fastest other ÷ ours |\n|---|---|---|---|---|---|")
    for dimension, cells in CELLS.items():
        for system in linear_systems(dimension, cells, P2_CELLS[dimension]):
            ours = timed(system, system.ours)
            gamg = [timed(system, system.ours, f"-pc_type gamg {text}", name) for name, text in GAMG.items()]
            others = [timed(system, partial(pyamg_cycle, PYAMG[name], system.matrix), settings=name) for name in PYAMG]
            print(system.name, *gamg, *others, sep="; ", file=sys.stderr)
            ratio = min(gamg + others).seconds / ours.seconds
            row = [system.name, f"{len(system.matrix):,}", ours, min(gamg), min(others), f"{ratio:.1f}"]
            print("|", " | ".join(map(str, row)), "|", flush=True)


if __name__ == "__main__":
    main()
