"""The four estimates side by side, under uniform refinement and under the refinement that each one drives.

This is the study of the paper's "Numerical experiments" (Section 5.10), for any mesh and problem. The *effectivity
index* of an estimate is its ratio to the true error.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import ComputationError, InputError
from ..estimators.bound import Bound
from ..estimators.nonconformity import METHODS
from ..kernels.types import FloatArray
from ..mesh.mesh import Mesh
from ..parallel.exchange import total
from ..problems.problem import Darcy
from ..solvers.estimate import estimate
from ..solvers.solve import solve
from .history import Level, level_of
from .refining import adapt

# Marking by the maximum may split only a few cells at a time.
_MOST_ADAPTED = 40
# Values by cell whose standard deviation is below this share of their mean are equal but for rounding.
_UNIFORM = 1e-8


@dataclass(frozen=True)
class Score:
    """One estimate on one mesh, against the reference.

    Attributes:
        estimate: Its value, for the flux's error in the energy norm.
        guaranteed: Whether it is a proven bound for the problem as stated.
        effectivity: The estimate over the reference; None if that is zero.
        correlation: Pearson's, between their values by cell; None if either is the same in all cells.
        seconds: Its time, with its own reconstructions and without the cells' matrices.
        conditional: Whether it is a bound only under the comparison's `assumes`. It is then not `guaranteed`.
    """

    estimate: float
    guaranteed: bool
    effectivity: float | None
    correlation: float | None
    seconds: float
    conditional: bool = False


@dataclass(frozen=True)
class Trial:
    """One mesh: its numbers, the size of the reference there, and each method's score."""

    level: Level
    reference: float
    scores: dict[str, Score]


@dataclass(frozen=True, eq=False)
class Comparison:
    """The result of `compare`.

    Attributes:
        reference: "error", the true one, if the exact pressure is known. Else "sharp", which is above it.
        uniform: The meshes of uniform refinement, with all methods.
        adaptive: Method → the meshes that it leads to, up to as many cells as the last uniform one.
        bound: On the last uniform mesh.
        adapted: Method → the bound on its last mesh.
        warnings: Sentences, beside those of `bound`.
        assumes: Sentences that say on what the bounds on any of the meshes are conditional.
    """

    reference: str
    uniform: list[Trial]
    adaptive: dict[str, list[Trial]]
    bound: Bound
    adapted: dict[str, Bound]
    warnings: tuple[str, ...]
    assumes: tuple[str, ...] = ()


def compare(
    mesh: Mesh,
    problem: Darcy,
    levels: int = 3,
    *,
    marking: str = "bulk",
    fraction: float | None = None,
    max_cells: int = 1_000_000,
    point_values: str = "corrected",
    lower: bool = False,
    flow_rate: Sequence[str] = (),
    progress: Callable[[str], None] = lambda _: None,
    backend: str = "compiled",
    petsc: str = "",
    **solver: Any,
) -> Comparison:
    """Compare the estimates in sharpness, in time, in where they put the error and in the meshes they give. Collective.

    Args:
        levels: How many uniform meshes, the given one included. With 1, nothing is refined.
        marking: As for `adapt`, like `fraction` and `max_cells`.
        point_values: As for `estimate`, like `lower` and `flow_rate`, which apply to the uniform meshes.
        progress: Is told of each mesh that is done.
        backend: As for `solve` and `estimate`. With either, `triangular` is assembled in DOLFINx.
        petsc: As for `solve` and `estimate`.
        solver: The keywords of `solve`, `scheme` among them.

    Examples:
        A guaranteed estimate is above the true error, so its effectivity index is at least 1.

        >>> import aposteriori_fenicsx as ap
        >>> problem = ap.Darcy(exact="sin(pi*x)*sin(pi*y)")
        >>> scores = ap.compare(ap.generate_mesh("voronoi", 30), problem, levels=1).uniform[0].scores
        >>> [scores[method].effectivity >= 1 for method in ("polygonal", "triangular", "sharp")]
        [True, True, True]
    """
    if levels < 1:
        raise InputError(f"levels must be at least 1, but is {levels}")
    solver = {**solver, "backend": backend, "petsc": petsc}
    methods, warnings = _usable(mesh, problem, point_values, solver)
    assumes: list[str] = []

    def run(name: str, **options: Any) -> tuple[list[Trial], Bound]:
        trials = []
        for bound in adapt(mesh, problem, 0.0, point_values=point_values, **options, **solver):
            trials.append(_trial(bound))
            assumes.extend(bound.assumes)
            progress(f"{name}: {trials[-1].level.cells:,} cells done")
        return trials, bound

    extras = {"lower": lower, "flow_rate": flow_rate}
    uniform, bound = run("uniform", marking="uniform", levels=levels, max_cells=max_cells, methods=methods, **extras)
    reference = "sharp" if bound.error is None else "error"
    adaptive = {}
    adapted = {}
    for method in methods if len(uniform) > 1 else ():
        needed = [method, "sharp"] if reference == "sharp" else [method]
        limits = {"max_cells": uniform[-1].level.cells, "levels": _MOST_ADAPTED}
        adaptive[method], adapted[method] = run(method, marking=marking, fraction=fraction, methods=needed, **limits)
    return Comparison(
        reference=reference,
        uniform=uniform,
        adaptive=adaptive,
        bound=bound,
        adapted=adapted,
        warnings=tuple(warnings),
        assumes=tuple(dict.fromkeys(assumes)),
    )


def _usable(mesh: Mesh, problem: Darcy, point_values: str, solver: dict[str, Any]) -> tuple[list[str], list[str]]:
    """The methods that the scheme allows, and why not the others. This also keeps loading code out of the times."""
    solution = solve(mesh, problem, **solver)
    methods = []
    warnings = []
    options = {"point_values": point_values, "backend": solver["backend"], "petsc": solver["petsc"]}
    estimate(solution, "sharp", **options)
    for method in METHODS:
        try:
            estimate(solution, method, **options)
            methods.append(method)
        except (InputError, ComputationError) as error:
            warnings.append(f"One method is left out: {error}.")
    return methods, warnings


def _trial(bound: Bound) -> Trial:
    """Score each of a bound's estimates against the true error, or against `sharp` without one. Collective."""
    reference = bound.estimate_cells["sharp"] if bound.error_cells is None else bound.error_cells
    size = reference.norm()
    comm = bound.solution.mesh.comm
    scores = {
        method: Score(
            estimate=value,
            guaranteed=method not in bound.indicative and not bound.assumes,
            effectivity=value / size if size else None,
            correlation=_correlation(comm, bound.estimate_cells[method].array_r, reference.array_r),
            seconds=bound.estimate_seconds[method],
            conditional=method not in bound.indicative and bool(bound.assumes),
        )
        for method, value in bound.estimates.items()
    }
    return Trial(level_of(bound), size, scores)


def _correlation(comm: MPI.Comm, first: FloatArray, second: FloatArray) -> float | None:
    """Pearson's correlation of two arrays by owned cell, or None if either is constant. Collective."""
    count = comm.allreduce(len(first))
    normalised = []
    for values in (first, second):
        mean = total(comm, values) / count
        spread = math.sqrt(total(comm, (values - mean) ** 2))
        if spread <= _UNIFORM * mean * math.sqrt(count):
            return None
        normalised.append((values - mean) / spread)
    return float(np.clip(total(comm, normalised[0] * normalised[1]), -1, 1))
