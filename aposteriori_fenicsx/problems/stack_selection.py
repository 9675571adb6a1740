"""Fit a stack to a problem, and select its conditions. Both are done on the plan, so that all layers stay alike."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.types import BoolArray, IntArray
from ..mesh.broken_submesh import broken_along
from ..mesh.inner_surfaces import known_surface
from ..mesh.mesh import Mesh, Stack
from ..mesh.splitting import Splits, split_edges
from ..mesh.stack import by_column, plan_sides, restacked, stack_of
from ..parallel.exchange import anywhere
from .inner_faces import fit_to_inner_faces, inner_sides
from .layer_fields import in_layer, side_values
from .leak_edges import fit_to_leaks
from .problem import Barrier, Boundary, Darcy, FaceArray, named
from .refusal import refuse_simplices
from .regions.surface import boundary_sides
from .selection import WALL, Selection, fit_to_conditions, select_conditions


def fit_stack(mesh: Mesh, stack: Stack, problem: Darcy) -> Mesh:
    """As `fit_to_problem`. What any layer asks for is cut in all. Collective, also in failure."""
    in_plan = _seen_from_above(problem)
    plan = fit_to_leaks(fit_to_inner_faces(stack.plan, in_plan), in_plan)
    for name, condition in problem.conditions.items():
        if condition.layer is not None and known_surface(plan, condition.group, condition.where):
            raise InputError(
                f"the boundary {name!r} lies on inner faces, which it can only in all layers; in one, use a leak"
            )
    for conditions, _ in _conditions_by_layer(mesh, problem.conditions):
        plan = fit_to_conditions(plan, conditions)
    if plan is not stack.plan:
        mesh = restacked(plan)

    by_face = list(_face_arrays([(part.pressure, part.conductance) for part in problem.boundaries]))
    by_face += _face_arrays([part.resistance for part in problem.barriers])
    while by_face and anywhere(mesh.comm, len(sides := _crowded_sides(mesh, by_face))):
        mesh = _halved(mesh, sides)
    if anywhere(mesh.comm, len(sides := _pinched_sides(mesh, problem))):
        mesh = _halved(mesh, sides)
    return mesh


def _seen_from_above(problem: Darcy) -> Darcy:
    """The parts of the problem whose place is given in the plan."""
    leaks = [
        leak if isinstance(leak.where, str) or callable(leak.where) else replace(leak, where=None)
        for leak in problem.leaks
    ]
    return replace(
        problem,
        leaks=leaks,
        barriers=[part for part in problem.barriers if not isinstance(part.resistance, FaceArray)],
        boundaries=[part for part in problem.boundaries if not isinstance(part.conductance, FaceArray)],
    )


def _face_arrays(field: Any) -> Iterator[FaceArray]:
    """Those among some fields, also within fields that change by period."""
    if isinstance(field, FaceArray):
        yield field
    elif isinstance(parts := getattr(field, "periods", field), list | tuple):
        for part in parts:
            yield from _face_arrays(part)


def _crowded_sides(mesh: Mesh, fields: Sequence[FaceArray]) -> IntArray:
    """In each owned simplex of the plan with values on two sides or more, the side whose halving parts them.

    A field is known by simplex, so in the end each simplex may have only one side with values.
    """
    stack = stack_of(mesh, "a field by face")
    has_values = np.logical_or.reduce([side_values(mesh, field, "a field by face") != 0 for field in fields])
    has_values = by_column(stack, has_values, False).any(axis=1)[: stack.plan.submesh.owned_count]
    crowded = np.flatnonzero(has_values.sum(axis=1) > 1)
    return 3 * crowded + has_values[crowded].argmin(axis=1)


def _pinched_sides(mesh: Mesh, problem: Darcy) -> IntArray:
    """The plan's sides under a barrier across which no potential can jump, since both their ends are on its rim."""
    barriers = {name: part for name, part in named(problem.barriers, "barrier").items() if part.resistance is not None}
    if not barriers:
        return np.arange(0)
    sides = np.concatenate([barrier_sides(mesh, part, f"the barrier {name!r}") for name, part in barriers.items()])
    is_joined = broken_along(mesh.submesh, sides).neighbours.ravel()[sides] >= 0
    return plan_sides(stack_of(mesh, "a barrier"), sides[is_joined & (sides < 3 * mesh.submesh.owned_count)])


def _halved(mesh: Mesh, sides: IntArray) -> Mesh:
    """The stack with these sides of its plan split in the middle. Collective."""
    plan = stack_of(mesh, "a layer").plan
    edges = plan.submesh.side_vertices(sides)
    return restacked(split_edges(plan, Splits.of_edges(plan, edges, plan.submesh.points[edges].mean(axis=1))))


def barrier_sides(mesh: Mesh, barrier: Barrier, subject: str) -> IntArray:
    """As `inner_sides`, for a barrier with a resistance on any mesh. Collective, also in failure."""
    if not isinstance(barrier.resistance, FaceArray):
        return sides_in_layer(mesh, inner_sides(mesh, barrier.group, barrier.where, subject), barrier.layer, subject)
    values = side_values(mesh, barrier.resistance, f"the resistance of {subject}")
    refuse_simplices(mesh, (values < 0).any(axis=1), f"the resistance of {subject} is negative")
    return sides_in_layer(mesh, np.flatnonzero(values > 0), None, subject)


def sides_in_layer(mesh: Mesh, sides: IntArray, layer: int | None, subject: str) -> IntArray:
    """Those of some sides on the plan's inner faces that are in a layer, and not on the rim of its active cells."""
    is_kept = in_layer(mesh, layer, subject)[sides // (mesh.dimension + 1)]
    if mesh.stack is not None:
        is_kept &= ~np.isin(sides, boundary_sides(mesh))
    return sides[is_kept]


def _conditions_by_layer(mesh: Mesh, conditions: dict[str, Boundary]) -> list[tuple[dict[str, Boundary], BoolArray]]:
    """The conditions that hold together on the plan's boundary, each time with the simplices of their layers."""
    in_plan = {name: part for name, part in conditions.items() if not isinstance(part.conductance, FaceArray)}
    members = {part.layer: in_layer(mesh, part.layer, f"the boundary {name!r}") for name, part in in_plan.items()}
    if None in members:
        members[None] = ~np.logical_or.reduce([~members[None], *(members[k] for k in members if k is not None)])
    return [
        ({name: part for name, part in in_plan.items() if part.layer in (None, layer)}, is_member)
        for layer, is_member in members.items()
    ]


def select_in_stack(mesh: Mesh, stack: Stack, conditions: dict[str, Boundary], sides: IntArray) -> Selection:
    """As `select_conditions`. The rim of the active cells is a wall, unless a condition by face selects it."""
    plan = stack.plan
    names = list(conditions)
    outer = boundary_sides(plan)
    chosen = np.full(len(sides), WALL)
    assumes: dict[str, None] = {}
    for together, is_member in _conditions_by_layer(mesh, conditions):
        selection = select_conditions(plan, together, outer)
        for index in selection.masks:
            raise InputError(f"the edge of the boundary {list(together)[index]!r} could not be followed in a stack")
        by_side = np.full(plan.submesh.simplices.size, WALL)
        by_side[outer] = np.array([*map(names.index, together), WALL])[selection.chosen]
        rows = is_member[sides // 3]
        chosen[rows] = by_side[plan_sides(stack, sides[rows])]
        assumes |= dict.fromkeys(selection.assumes)

    for index, (name, condition) in enumerate(conditions.items()):
        if isinstance(condition.conductance, FaceArray):
            rows = side_values(mesh, condition.conductance, f"the boundary {name!r}").ravel()[sides] != 0
            if (other := max(mesh.comm.allgather(int(chosen[rows].max(initial=WALL))))) != WALL:
                raise InputError(f"the boundaries {names[other]!r} and {name!r} select the same face")
            chosen[rows] = index
        # A condition for all the boundary may find the plan's outer cells inactive.
        is_whole = condition.group is None and condition.where is None and condition.flux is not None
        if not anywhere(mesh.comm, chosen == index) and not is_whole:
            raise InputError(f"the boundary {name!r} selects no face of an active cell")
    return Selection(chosen, {}, tuple(assumes))
