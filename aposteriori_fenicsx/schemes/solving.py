"""Solve a problem on a mesh with a named scheme."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from ..arrays.ragged import sum_by
from ..errors import InputError, one_of
from ..mesh.mesh import Mesh
from ..problems.data import CellData, Data, cell_data, sample
from ..problems.problem import Darcy
from . import hfv, hho, mimetic, mixed, mpfa, tpfa, vem
from .balance import DEFAULT_ITERATIONS, LINEAR_SOLVERS, balance
from .solution import Solution
from .system import System


@dataclass(frozen=True)
class Scheme:
    """One row of `SCHEMES`: how to discretise, and whether to do so on the submesh."""

    discretise: Callable[[Mesh, Data, CellData], System]
    on_simplices: bool = False


SCHEMES = {
    "hfv": Scheme(hfv.discretise),
    "tpfa": Scheme(tpfa.discretise),
    "mpfa": Scheme(mpfa.discretise),
    "mimetic": Scheme(mimetic.discretise),
    "vem": Scheme(vem.discretise),
    "hho": Scheme(hho.discretise),
    "mixed": Scheme(mixed.discretise, on_simplices=True),
}


def solve(
    mesh: Mesh, problem: Darcy, scheme: str = "hfv", *, max_iterations: int | None = None, linear_solver: str = "auto"
) -> Solution:
    """Solve the problem. Collective.

    Args:
        mesh: The polytopes.
        problem: What to solve.
        scheme: A key of `SCHEMES`.
        max_iterations: Stop the linear solver after so many. The bound holds wherever it stops.
        linear_solver: "multigrid", "direct", or "auto": multigrid, and the direct solver if that is slow.

    Raises:
        InputError: If the problem is not well posed on this mesh.
    """
    started = time.perf_counter()
    chosen = SCHEMES[one_of(scheme, SCHEMES, "scheme")]
    one_of(linear_solver, LINEAR_SOLVERS, "linear solver")
    if max_iterations is not None and max_iterations < 0:
        raise InputError(f"max_iterations cannot be negative, but is {max_iterations}")
    limit = DEFAULT_ITERATIONS if max_iterations is None else min(max_iterations, 2**31 - 1)
    data, cells = sample(mesh, problem), mesh.as_simplices() if chosen.on_simplices else mesh
    system = chosen.discretise(cells, data, cell_data(cells, data))
    found = balance(system, limit=limit, linear_solver=linear_solver)

    pressure = found.pressure - data.floating.means(cells, found.pressure)
    solution = Solution(cells, data, scheme, found.face_flux, pressure, system.conductance)
    stopped = f"The linear solver stopped after {found.iterations} iteration(s), short of its tolerance."
    return replace(
        on_polytopes(mesh, solution) if chosen.on_simplices else solution,
        iterations=found.iterations,
        failed=not found.converged and found.iterations != max_iterations,
        warnings=system.warnings + (() if found.converged else (stopped,)),
        seconds=time.perf_counter() - started,
    )


def on_polytopes(mesh: Mesh, fine: Solution) -> Solution:
    """A solution on `mesh.as_simplices()` as one on the mesh, which keeps it for the estimators."""
    faces, slots = mesh.faces, mesh.faces.side_slots.ravel()
    outflow = sum_by(slots[slots >= 0], fine.mesh.faces.outflow(fine.face_flux)[slots >= 0], len(faces.signs))
    flux = faces.slot_sums(faces.signs * outflow) / faces.slot_sums(faces.signs**2)
    return Solution(mesh, fine.data, fine.scheme, flux, mesh.cell_means(fine.pressure), on_simplices=fine)
