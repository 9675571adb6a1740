"""Reach a tolerance: repeat the run, with shorter steps where `temporal` is large and finer cells where the rest is.

Each sweep is a whole run on one mesh, so the last one has the ordinary bound, and the tolerance is held against the
true size of the whole flow. That size is not known while the first steps are taken, and after an abrupt start the error
of those steps is a fixed share of their own flow, however short they are.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count, pairwise

import numpy as np

from ..adaptivity.marking import mark
from ..errors import ComputationError
from ..kernels.types import FloatArray
from ..mesh.mesh import Mesh
from ..mesh.refinement import refine
from ..problems.transient.time_grid import SHORTEST_SHARE
from .time_step import TimeStep

# Steps and cells aim at this share of what the tolerance leaves each, since the next sweep's bound is a prediction.
_SAFETY = 0.9
# In one sweep a step is cut into at most so many, and at most two are joined. Near a singular start, the third power
# of its length does not predict a step's error.
_MOST_CUTS = 8.0
_LEAST_CUTS = 0.5
_MOST_STEPS = 20_000
# Sweeps end if so many in a row have not lowered the relative bound to this share.
_PATIENCE = 6
_PROGRESS = 0.9
_IN_SPACE = ("spatial", "data", "initial")


@dataclass(frozen=True)
class Refinement:
    """The arguments of `evolve` that steer the sweeps."""

    tolerance: float
    marking: str
    fraction: float | None
    max_cells: int


def sweeps(
    run: Callable[[Mesh, FloatArray], Iterator[TimeStep]],
    mesh: Mesh,
    ends: FloatArray,
    borders: FloatArray,
    refinement: Refinement,
) -> Iterator[TimeStep]:
    """Yield the steps of all the sweeps. If the last misses the tolerance, its last warning says why. Collective.

    Args:
        run: Takes the steps that end at some times, on a mesh.
        mesh: The first mesh.
        ends: The first sweep's times.
        borders: Those of the periods, at which steps must end.
        refinement: What to aim at.
    """
    reached: list[float] = []
    iterations = 0
    seconds = {"solve": 0.0, "estimate": 0.0}
    for sweep in count(1):
        temporal = np.empty(len(ends))
        for step in run(mesh, ends):
            spent = {stage: seconds[stage] + own for stage, own in step.seconds.items()}
            step = replace(step, sweep=sweep, iterations=iterations + step.iterations, seconds=spent)
            temporal[step.number - 1] = step.step_components["temporal"]
            if step.number < len(ends):
                yield step
        iterations = step.iterations
        seconds = step.seconds
        reached.append(math.inf if step.relative_bound is None else step.relative_bound)
        if reached[-1] <= refinement.tolerance:
            yield step
            return
        try:
            _check_progress(step, reached)
            mesh, ends = _refined(step, ends, temporal, borders, refinement)
        except ComputationError as error:
            yield replace(step, warnings=(*step.warnings, f"The tolerance was not reached: {error}."))
            return
        yield step


def _check_progress(last: TimeStep, reached: list[float]) -> None:
    if last.upper is None:
        raise ComputationError("no bound is proven in this case")
    if last.failed:
        raise ComputationError("the solver did not converge")
    if len(reached) > _PATIENCE and not reached[-1] < _PROGRESS * reached[-1 - _PATIENCE]:
        cause = max(last.components, key=last.components.__getitem__)
        raise ComputationError(f"the last {_PATIENCE} sweeps have hardly lowered the bound, which is mostly `{cause}`")


def _refined(
    last: TimeStep, ends: FloatArray, temporal: FloatArray, borders: FloatArray, refinement: Refinement
) -> tuple[Mesh, FloatArray]:
    """The next sweep's mesh and times."""
    assert last.upper is not None and last.flux_norm is not None
    mesh = last.mesh
    in_time = last.components["temporal"]
    in_space = math.hypot(*(last.components[cause] for cause in _IN_SPACE))
    whole = math.hypot(in_time, in_space)
    # The components are no bound, so they are asked to fall by the factor by which the bound must.
    allowed = _SAFETY * whole * refinement.tolerance * last.flux_norm / last.upper
    if in_time > allowed / math.sqrt(2):
        # While the mesh is far too coarse, steps that are short enough for the tolerance would only be dear.
        aim = math.sqrt(max(allowed**2 - in_space**2, allowed**2 / 2, in_space**2 / 4))
        if aim < in_time:
            ends = equidistributed(ends, temporal, borders, aim)
        if len(ends) > _MOST_STEPS:
            raise ComputationError(f"the next sweep would have more than {_MOST_STEPS:,} steps")
    if in_space >= allowed / math.sqrt(2):
        cells = np.sqrt(sum(last.component_cells[cause] ** 2 for cause in _IN_SPACE))
        marked = mark(mesh.comm, cells, refinement.marking, refinement.fraction)
        if mesh.cell_count + mesh.comm.allreduce(int(marked.sum())) <= refinement.max_cells:
            mesh = refine(mesh, marked)[0]
        if mesh is last.mesh or mesh.cell_count > refinement.max_cells:
            raise ComputationError("the next mesh would be past max_cells")
    return mesh, ends


def equidistributed(ends: FloatArray, temporal: FloatArray, borders: FloatArray, aim: float) -> FloatArray:
    """The times of the fewest steps whose temporal components should have the 2-norm `aim`. Not collective.

    A step's squared component goes as the third power of its length. So if step n is cut into mₙ, the sum is that of
    ηₙ²/mₙ², and for the fewest steps mₙ is proportional to ηₙ^(2/3).
    """
    weights = temporal ** (2 / 3)
    cuts = np.clip(weights * math.sqrt(weights.sum()) / max(aim, np.finfo(float).tiny), _LEAST_CUTS, _MOST_CUTS)
    times = np.append(0.0, ends)
    cuts = np.minimum(cuts, np.maximum(np.diff(times) / (10 * SHORTEST_SHARE * ends), 1.0))
    counted = np.append(0.0, np.cumsum(cuts))
    pieces = []
    for first, last in pairwise(np.searchsorted(times, borders)):
        marks = np.linspace(counted[first], counted[last], math.ceil(counted[last] - counted[first]) + 1)
        pieces += [np.interp(marks[1:-1], counted, times), times[last : last + 1]]
    return np.concatenate(pieces)
