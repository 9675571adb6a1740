"""From a program's run on rank 0 to a solution on all ranks, of the problem that the user and the files state."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from ...errors import InputError
from ...kernels.ragged import sum_by
from ...mesh.distribution import build_on_root
from ...mesh.fragment import Fragment
from ...parallel.failure import failing_together
from ...problems.problem import CellArray, Darcy
from ...schemes.foreign import SCHEME, Subdivided, solution_from_root, subdivided
from ...schemes.solution import Solution
from ...solvers.fields import field_solution
from ..meshes.reading import within_limit
from .given_conditions import as_boundaries
from .openfoam.laplacian import with_rebuilt_flux
from .program_run import PERMEABILITY, VELOCITY, CellSource, Laplacian, ProgramRun, Unreadable

_SOURCE = "the program's source"
# Fluxes in a wrong order miss the balance by about half of what flows through the cells; a loose solve by far less.
_FOREIGN_IMBALANCE = 0.2
# Pressures that agree to this share drive no flow, and the fluxes are then rounding errors, which need not balance.
_AT_REST = 1e-9


def shared_solution(
    comm: MPI.Comm,
    run: ProgramRun | None,
    problem: Darcy,
    *,
    slits: str | None,
    naming: Callable[[], AbstractContextManager[Any]] = nullcontext,
) -> Solution:
    """The solution, from the run that rank 0 has. Collective, also in failure.

    The run's conditions hold if the problem has neither boundaries nor an exact pressure. Its source holds if the
    problem has no source, no wells and no exact pressure. `naming` names the run's file in a refusal.
    """
    whole = None
    notes = None
    with failing_together(comm), naming():
        if run is not None:
            whole = subdivided(replace(run.arrays, polytopes=within_limit(run.arrays.polytopes)), slits)
            fragment, taken = _taken_over(run, whole.fragment, problem)
            _check_balance(run, replace(problem, **taken))
            whole = replace(whole, fragment=fragment)
            notes = (taken, run.flux_from, run.warnings)
    taken, flux_from, warnings = comm.bcast(notes)
    problem = replace(problem, **taken)

    def on_root() -> Subdivided:
        assert whole is not None
        return whole

    if flux_from == "velocity":
        mesh = build_on_root(comm, lambda: on_root().fragment)
        solution = field_solution(mesh, problem, CellArray(VELOCITY), scheme=SCHEME)
    else:
        solution = solution_from_root(comm, on_root, problem)
    if isinstance(flux_from, Laplacian):
        solution = with_rebuilt_flux(solution, flux_from)
    return replace(solution, warnings=(*warnings, *solution.warnings)) if warnings else solution


def with_permeability(problem: Darcy) -> Darcy:
    """The problem with the program's permeability, which it must have left at its default."""
    if not has_default_permeability(problem):
        raise InputError("a viscosity makes K the program's permeability over it, so the problem cannot state K too")
    return replace(problem, permeability=CellArray(PERMEABILITY))


def has_default_permeability(problem: Darcy) -> bool:
    """Whether K is the number 1."""
    return isinstance(problem.permeability, int | float) and problem.permeability == 1


def _taken_over(run: ProgramRun, fragment: Fragment, problem: Darcy) -> tuple[Fragment, dict[str, Any]]:
    """The mesh with what the run's data need, and the fields of the problem that those data fill."""
    taken: dict[str, Any] = {}
    if problem.exact is not None:
        return fragment, taken
    if run.conditions is not None and not problem.boundaries:
        if isinstance(run.conditions, Unreadable):
            raise InputError(f"{run.conditions.cause}; state the boundaries in the problem")
        fragment, taken["boundaries"] = as_boundaries(run.conditions, run.arrays.polytopes, fragment)
    if run.source is not None and problem.source is None and not problem.wells:
        if isinstance(run.source, Unreadable):
            raise InputError(f"{run.source.cause}; state the source or the wells in the problem")
        fragment = _with_source(fragment, run.source)
        taken["source"] = CellArray(_SOURCE)
    return fragment, taken


def _with_source(fragment: Fragment, source: CellSource) -> Fragment:
    corners = fragment.points[fragment.simplices]
    sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / math.factorial(corners.shape[2])
    densities = source.rates / sum_by(fragment.cell_ids, sizes, len(source.rates))
    catalogue = replace(fragment.catalogue, assumes=(*fragment.catalogue.assumes, *source.assumes))
    return replace(fragment, data=fragment.data | {_SOURCE: densities[fragment.cell_ids]}, catalogue=catalogue)


def _check_balance(run: ProgramRun, problem: Darcy) -> None:
    """Refuse fluxes that have the mesh's size by chance, or belong to it as it was numbered before."""
    has_source = not (problem.source is None and problem.exact is None) or problem.wells or problem.leaks
    pressure = run.arrays.pressure
    is_at_rest = pressure.any() and np.ptp(pressure) <= _AT_REST * np.abs(pressure).max()
    if not run.must_balance or has_source or problem.gravity is not None or is_at_rest:
        return
    cells = run.arrays.polytopes.face_cells.ravel() + 1
    outflows = (run.arrays.flux[:, :1] * [1, -1]).ravel()
    imbalance = np.abs(np.bincount(cells, outflows)[1:]).sum()
    throughflow = np.bincount(cells, np.abs(outflows))[1:].sum()
    if imbalance > _FOREIGN_IMBALANCE * throughflow:
        raise InputError(
            f"its fluxes miss the cells' balance by {100 * imbalance / throughflow:.0f} % of their size, and the "
            "problem has no source. They belong to another mesh or numbering, or the run failed, or the problem lacks "
            "its source or gravity"
        )
