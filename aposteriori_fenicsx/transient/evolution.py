"""Follow a problem in time, or bound the steps of another program."""

import time as clock
from collections.abc import Iterator, Sequence

from mpi4py import MPI
from numpy.typing import ArrayLike

from ..adaptivity.marking import MARKINGS
from ..errors import InputError, one_of
from ..estimators.estimation import names
from ..kernels.types import FloatArray
from ..linalg.options import PetscOptions
from ..mesh.mesh import Mesh
from ..problems.problem import Darcy
from ..problems.selection import fit_to_problem
from ..problems.transient.time_grid import Time, snapped, step_ends
from ..problems.transient.timeline import Timeline, check_transient
from ..reconstruction.point_values import POINT_VALUE_RULES
from ..schemes.foreign import SCHEME
from ..schemes.registry import SCHEMES
from ..solvers.settings import Settings
from .foreign_steps import ForeignStepper, ForeignSteps, steps_from_root
from .frame import Frame
from .march import METHODS, March
from .stepping import BackwardEuler
from .sweeps import Refinement, sweeps
from .time_step import TimeStep


def evolve(
    mesh: Mesh,
    problem: Darcy,
    time: Time,
    scheme: str = "hfv",
    *,
    methods: Sequence[str] = METHODS,
    point_values: str = "corrected",
    max_iterations: int | None = None,
    linear_solver: str = "auto",
    petsc: str = "",
    marking: str = "bulk",
    fraction: float | None = None,
    max_cells: int = 1_000_000,
) -> Iterator[TimeStep]:
    """Take backward Euler steps from t = 0, and yield each with the bound so far. Collective.

    Nothing of a step is kept once the next is taken. With a tolerance the run is repeated on finer steps and cells, and
    the steps of every sweep are yielded. It also ends at a limit, so check the last step's `relative_bound`.

    Args:
        mesh: The polytopes.
        problem: With `storage`, and with `initial` or `exact`.
        time: The end, and the steps or a tolerance.
        scheme: As for `solve`.
        methods: "polygonal", which solves nothing, and "sharp", which takes its own steps in P2. With none, the steps
            are only taken.
        point_values: As for `estimate`.
        max_iterations: Of each step's linear solve.
        linear_solver: As for `solve`.
        petsc: As for `solve`.
        marking: As for `adapt`.
        fraction: As for `adapt`.
        max_cells: As for `adapt`.

    Raises:
        InputError: Also for a nonlinear law, a one-sided leak, and a medium that depends on the time.
    """
    if not isinstance(time, Time):
        raise InputError(f"the time must be given as in Time(end=1.0, steps=20), not as {type(time).__name__}")
    check_transient(problem)
    settings = Settings(scheme, max_iterations=max_iterations, linear_solver=linear_solver)
    methods = _checked(methods, point_values)
    one_of(marking, MARKINGS, "marking")
    if fraction is not None and not 0 < fraction <= 1:
        raise InputError(f"the fraction to mark must be above 0 and at most 1, but is {fraction}")
    if time.tolerance is not None and not methods:
        raise InputError("a tolerance needs an estimate, and no method is given")
    options = PetscOptions(petsc)
    mesh = fit_to_problem(mesh, problem)
    first = Timeline(mesh, problem, time.end)
    ends = step_ends(time, first.borders[1:-1])

    def run(own: Mesh, ends: FloatArray) -> Iterator[TimeStep]:
        started = clock.perf_counter()
        fitted = own if own is mesh else fit_to_problem(own, problem)
        timeline = first if own is mesh else Timeline(fitted, problem, time.end)
        frame = Frame(fitted, timeline, SCHEMES[scheme].on_simplices, "polygonal" in methods)
        steps = March(frame, scheme, methods, point_values).steps(BackwardEuler(frame, settings), ends, started)
        for _ in ends:
            # The options must not outlast a step, since the caller may solve something else between two.
            with options.applied(settings.prefix):
                step = next(steps)
            yield options.with_warnings(step)

    if time.tolerance is None:
        return run(mesh, ends)
    return sweeps(run, mesh, ends, first.borders, Refinement(time.tolerance, marking, fraction, max_cells))


def estimate_steps(
    problem: Darcy,
    *,
    times: ArrayLike | None = None,
    points: ArrayLike | None = None,
    face_points: ArrayLike | None = None,
    face_offsets: ArrayLike | None = None,
    face_cells: ArrayLike | None = None,
    flux: Sequence[ArrayLike] | None = None,
    pressure: Sequence[ArrayLike] | None = None,
    methods: Sequence[str] = METHODS,
    point_values: str = "corrected",
    comm: MPI.Comm | None = None,
    slits: str | None = None,
) -> Iterator[TimeStep]:
    """Bound the error of another program's steps from t = 0. Collective; only the arrays of rank 0 are read.

    Each flux stands for its whole step. The steps need not balance, nor end where the data change.

    Args:
        problem: What the program solved, with `storage` and `initial`.
        times: Shape (steps,): at which they end.
        points: As for `foreign_solution`.
        face_points: Likewise.
        face_offsets: Likewise.
        face_cells: Likewise.
        flux: For each step, as for `foreign_solution`. A row is read only when its step comes, so any object with a
            length and an index will do, such as an array that is mapped from a file.
        pressure: Likewise, at the end of each step.
        methods: As for `evolve`.
        point_values: As for `estimate`.
        comm: The ranks that share the mesh; all by default.
        slits: As for `foreign_solution`.
    """
    arrays = {"points": points, "face_points": face_points, "face_offsets": face_offsets, "face_cells": face_cells}
    steps = steps_from_root(comm, lambda: arrays | {"times": times, "flux": flux, "pressure": pressure}, problem, slits)
    return foreign_evolution(steps, methods, point_values)


def foreign_evolution(
    steps: ForeignSteps, methods: Sequence[str] = METHODS, point_values: str = "corrected"
) -> Iterator[TimeStep]:
    """As `estimate_steps`, for steps that have been read."""
    started = clock.perf_counter()
    methods = _checked(methods, point_values)
    timeline = Timeline(steps.mesh, steps.problem, float(steps.times[-1]))
    frame = Frame(steps.mesh, timeline, on_simplices=False, polygonal="polygonal" in methods)
    ends = snapped(steps.times, timeline.borders)
    return March(frame, SCHEME, methods, point_values).steps(ForeignStepper(frame, steps), ends, started)


def _checked(methods: Sequence[str], rule: str) -> list[str]:
    one_of(rule, POINT_VALUE_RULES, "rule for point values")
    return names(methods, METHODS, "method of a transient run")
