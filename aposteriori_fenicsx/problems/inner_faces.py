"""The inner faces of barriers, of leaks and of conditions: make the mesh follow them, and open it where they ask."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..errors import InputError
from ..kernels.types import IntArray
from ..mesh.fragment import UNLABELLED
from ..mesh.inner_surfaces import (
    InnerSurface,
    in_zones,
    is_inner,
    is_opened,
    known_surface,
    surfaces_of,
    with_cells_apart,
    with_facets,
    with_surface,
)
from ..mesh.mesh import Mesh
from ..mesh.opening import opened, with_room_to_open
from ..mesh.splitting import Splits
from ..parallel.exchange import anywhere, reduced, total
from ..parallel.failure import failing_together
from .fields import scalar_field
from .formulas.expression import Expression, in_order
from .formulas.program import Program
from .formulas.vocabulary import truth
from .problem import Boundary, Darcy, Field, Leak, named
from .regions.cutting import Patch
from .regions.inner_facets import clipped, cut_across_rim, cut_along, distance_from, divides, sides_along
from .regions.planes import planes_of
from .regions.predicate import values_at
from .regions.region import find_region
from .regions.sheets import ALWAYS, Sheet, sheets_of
from .regions.surface import owned_surface
from .regions.tolerances import CURVED_TOLERANCE, PLANE_TOLERANCE, is_piecewise_affine

# A barrier's slab is taken for its middle surface, with a sentence in `assumes`, up to this half-width over the
# domain's width. A wider one is a body, which the permeability should state.
_WIDEST_BARRIER = 0.05
# A leak's `where` may mean a narrow volume, with a conductance in other units. It is a surface only within the
# tolerance of `np.isclose`.
_WIDEST_LEAK = 2e-5
# A function is sampled so far from a side's corners towards its middle, so that it may end on a vertex.
_INWARD = 1e-6
# Sides lie against each other if the gap is below this share of the domain's width, as in single precision.
_CLOSED = 1e-6

# It stands for the test of a surface that only splits cells. No formula has this text.
_ACROSS_RIMS = "\0across rims"

_FORMS = (
    "state a surface by `==`, `isclose` or `abs(...) < 1e-6`, as in `x == 0.5 and y > 0.4`, or by a group of faces. "
    "A wall with a thickness can be stated by the permeability"
)


@dataclass(frozen=True, eq=False)
class _Statement:
    """Something of a problem that lies, or may lie, on inner faces.

    Attributes:
        subject: What messages call it.
        group: As the user gave it.
        where: Likewise.
        kind: A "wall" is a barrier with no resistance, and a "barrier" has one.
    """

    subject: str
    group: str | None
    where: Field | None
    kind: Literal["wall", "barrier", "leak", "condition"]

    @property
    def opens(self) -> bool:
        """Whether its two sides become boundary."""
        return self.kind in ("wall", "condition")


def fit_to_inner_faces(mesh: Mesh, problem: Darcy) -> Mesh:
    """The mesh in which all inner surfaces of the problem are faces, opened along its walls and conditions.

    A cell that a surface passes through is split (`with_cells_apart`). The mesh is the same object if the problem has
    no such surface, or if it has been fitted before, even if it was refined since. Collective, also in failure.

    Raises:
        InputError: If a barrier is no surface or selects nothing, or if the mesh was opened for another problem.
    """
    statements = _statements(mesh, problem)
    _refuse_other_openings(mesh, statements)
    given = mesh
    for statement in statements:
        if known_surface(mesh, statement.group, statement.where) is None:
            mesh = _with_surface_of(mesh, statement)
    found = [(statement, s) for statement in statements if (s := known_surface(mesh, statement.group, statement.where))]

    def zones_of(*kinds: str) -> IntArray:
        return np.concatenate([np.arange(0), *(s.zones for statement, s in found if statement.kind in kinds)])

    if mesh is not given:
        mesh = with_cells_apart(mesh, in_zones(mesh, *(surface.zones for surface in surfaces_of(mesh))))
    if any(statement.opens and not surface.is_open for statement, surface in found):
        mesh = opened(mesh, zones_of("wall", "condition"))
    for statement, surface in found:
        is_wall = any(other.kind == "wall" and same is surface for other, same in found)
        if statement.opens and (not surface.is_open or surface.is_wall != is_wall):
            mesh = with_surface(mesh, replace(surface, is_open=True, is_wall=is_wall))
    if mesh is not given and len(zones := zones_of("barrier")):
        # The potentials' space is cut there, in the same way.
        mesh = with_room_to_open(mesh, zones)
    return mesh


def fitted_surface(mesh: Mesh, group: str | None, where: Field | None, subject: str) -> InnerSurface:
    """The surface that `fit_to_inner_faces` has found for a barrier or a leak. Without it, that would be lost."""
    surface = known_surface(mesh, group, where)
    if surface is None:
        raise InputError(f"the mesh has not been fitted to {subject}, as the mesh of a solution of this problem is")
    return surface


def inner_sides(mesh: Mesh, group: str | None, where: Field | None, subject: str) -> IntArray:
    """The local sides of a leak or of a barrier with a resistance, on a mesh from `fit_to_inner_faces`.

    Collective, also in failure.

    Returns:
        Flat indices into the submesh, in increasing order: both sides of each facet, those of ghosts included.
    """
    is_on_surface = in_zones(mesh, fitted_surface(mesh, group, where, subject).zones)
    if anywhere(mesh.comm, is_on_surface & is_opened(mesh)):
        raise InputError(
            f"{subject} shares faces with a barrier that has no resistance, or with a condition on inner faces; "
            "let only one of them select each face"
        )
    return np.flatnonzero(is_on_surface)


def surface_of_leak(mesh: Mesh, leak: Leak, subject: str) -> tuple[str | None, Field | None] | None:
    """The group and the test of a leak on inner faces, for `inner_sides`; None for a leak in cells. Collective.

    The test is None unless it states a surface. Any other is left to be a factor of the conductance.
    """
    catalogue = mesh.fragment.catalogue
    if leak.group in catalogue.cell_groups:
        return None
    if leak.group is not None and leak.group not in catalogue.face_groups:
        known = ", ".join(map(repr, [*catalogue.cell_groups, *catalogue.face_groups])) or "none"
        raise InputError(f"{subject} selects nothing: there is no group {leak.group!r}; the mesh's groups are {known}")
    sheets = None if leak.where is None else _sheets_of(mesh, scalar_field(mesh, leak.where, f"`where` of {subject}"))
    if sheets and all(sheet.share <= _WIDEST_LEAK for sheet in sheets):
        return leak.group, leak.where
    return None if leak.group is None else (leak.group, None)


def _statements(mesh: Mesh, problem: Darcy) -> list[_Statement]:
    for name, part in named(problem.barriers, "barrier").items():
        if part.layer is not None and part.resistance is None:
            raise InputError(f"the barrier {name!r} is in one layer only, so it needs a resistance, however large")
    statements = [
        _Statement(f"the barrier {name!r}", part.group, part.where, "wall" if part.resistance is None else "barrier")
        for name, part in named(problem.barriers, "barrier").items()
    ]
    for name, leak in named(problem.leaks, "leak").items():
        if surface := surface_of_leak(mesh, leak, f"the leak {name!r}"):
            statements.append(_Statement(f"the leak {name!r}", *surface, "leak"))
    for name, condition in problem.conditions.items():
        if _may_be_inner(mesh, condition, f"the boundary {name!r}"):
            statements.append(_Statement(f"the boundary {name!r}", condition.group, condition.where, "condition"))
    return statements


def _may_be_inner(mesh: Mesh, condition: Boundary, subject: str) -> bool:
    """Whether a condition is for the inner faces that it selects, if there are any."""
    if known_surface(mesh, condition.group, condition.where):
        return True
    if condition.group is not None:
        if (zones := mesh.fragment.catalogue.face_groups.get(condition.group)) is None:
            return False
        inner = is_inner(mesh)
        members = in_zones(mesh, zones)[: len(inner)]
        # As in a weak form, a flux is for the outer faces of a group that has both: such as all faces with no tag.
        is_outer = condition.flux is not None and anywhere(mesh.comm, members & ~inner)
        return not is_outer and anywhere(mesh.comm, members & inner)
    if condition.where is None:
        return False
    where = scalar_field(mesh, condition.where, f"`where` of {subject}")
    sheets = _sheets_of(mesh, where)
    if not sheets or not all(map(_is_tolerance, sheets)) or not any(divides(mesh, sheet) for sheet in sheets):
        return False
    # The plane of a re-entrant side goes on through the domain, but it is that side that is meant.
    surface = owned_surface(mesh)
    region = find_region(surface.take(np.flatnonzero(~surface.is_opened)), where, Splits.none(mesh))
    return not anywhere(mesh.comm, region.selected & ~region.crossed)


def _refuse_other_openings(mesh: Mesh, statements: list[_Statement]) -> None:
    for surface in surfaces_of(mesh):
        if surface.is_open and not any(s.opens and surface.is_stated_by(s.group, s.where) for s in statements):
            raise InputError(
                "this is the mesh of a solution, which was opened along a barrier or an inner condition that this "
                "problem does not have; give the mesh that the first problem was solved on"
            )


def _sheets_of(mesh: Mesh, where: Expression) -> list[Sheet] | None:
    """None too for a test whose form cannot be seen."""
    return None if _has(where, "table") or _has(where, "black box") else sheets_of(where, mesh.bounds)


def _has(expression: Expression, operation: str) -> bool:
    return any(node.operation == operation for node in in_order([expression]))


def _is_tolerance(sheet: Sheet) -> bool:
    return sheet.share <= (PLANE_TOLERANCE if sheet.is_plane else CURVED_TOLERANCE)


def _with_surface_of(mesh: Mesh, statement: _Statement) -> Mesh:
    """The mesh with the statement's facets labelled. A condition that selects none leaves it as it is."""
    subject = statement.subject
    where = ALWAYS
    if statement.where is not None:
        where = truth(scalar_field(mesh, statement.where, f"`where` of {subject}"))
    if _has(where, "table"):
        raise InputError(f"`where` of {subject} is given by cell, but on inner faces it must be a test of points")
    if statement.group is not None:
        fitted = _on_group(mesh, statement, where)
    elif _has(where, "black box"):
        fitted = _on_sampled_faces(mesh, statement, where)
    else:
        fitted = _on_sheets(mesh, statement, where)
    if known_surface(fitted, statement.group, statement.where):
        return fitted
    if statement.kind == "condition":
        return mesh
    advice = "on the boundary, give a condition a conductance instead"
    if statement.kind == "wall":
        advice = "the boundary, and a slit that the mesh has, are walls wherever no condition selects them"
    raise InputError(f"{subject} selects no face inside the domain; {advice}")


def _on_group(mesh: Mesh, statement: _Statement, where: Expression) -> Mesh:
    groups = mesh.fragment.catalogue.face_groups
    if statement.group not in groups:
        known = ", ".join(map(repr, groups)) or "none"
        cause = f"there is no group {statement.group!r}; the groups of faces are {known}"
        raise InputError(f"{statement.subject} selects nothing: {cause}")

    def members() -> IntArray:
        inner = is_inner(mesh)
        in_group = in_zones(mesh, mesh.fragment.catalogue.face_groups[group])[: len(inner)]
        return np.append(np.flatnonzero(in_group & inner), _slit(mesh, statement, np.flatnonzero(in_group & ~inner)))

    # A tolerance picks the group's faces that run along it, and nothing of those that cross it.
    group = statement.group
    sheets = _sheets_of(mesh, where) or []
    for sheet in sheets if all(map(_is_tolerance, sheets)) else ():
        mesh, _ = _with_sides(mesh, statement, sides_along(mesh, sheet, members()), sheet.clip)
    if known_surface(mesh, statement.group, statement.where):
        return mesh
    return _with_sides(mesh, statement, members(), where)[0]


def _on_sheets(mesh: Mesh, statement: _Statement, where: Expression) -> Mesh:
    sheets = sheets_of(where, mesh.bounds)
    subject = statement.subject
    if sheets is None or any(sheet.share > _WIDEST_BARRIER for sheet in sheets):
        raise InputError(f"`where` of {subject} is not a surface that can be followed: {_FORMS}")
    distances = []
    clips = []
    is_wide = False
    for sheet in sheets:
        finer, sides = cut_along(mesh, sheet)
        slit = _slit(finer, statement, sides_along(finer, sheet, np.flatnonzero(~is_inner(finer))))
        finer, patch = _with_sides(finer, statement, np.append(sides, slit), sheet.clip)
        if len(patch.rows):
            mesh = finer
            clips.append(sheet.clip)
            is_wide |= not _is_tolerance(sheet)
        if not sheet.is_plane:
            distances.append(max(distance_from(mesh, sheet, patch), 0.0))
    mesh = _with_cuts_across_rim(mesh, statement, clips)
    if is_wide:
        mesh = _assuming(mesh, f"`where` of {subject} has a thickness; it is taken as a surface with none, inside it.")
    if distances:
        mesh = _assuming(
            mesh,
            f"The curved surface of {subject} is taken as plane faces, which are up to about {max(distances):.2g} from "
            "it, and a part that crosses no edge of the first mesh is missed. A finer first mesh follows it more "
            "closely.",
        )
    return mesh


def _with_cuts_across_rim(mesh: Mesh, statement: _Statement, clips: list[Expression]) -> Mesh:
    """Label the facets along which the cells that the surface ends in are to be split too."""
    for plane in (plane for clip in clips for plane in planes_of(clip, lambda _: np.zeros(0))):
        surface = fitted_surface(mesh, statement.group, statement.where, statement.subject)
        mesh, sides = cut_across_rim(mesh, in_zones(mesh, surface.zones), plane)
        mesh, _ = _with_sides(mesh, replace(statement, group=None, where=_ACROSS_RIMS), sides, ALWAYS)
    return mesh


def _on_sampled_faces(mesh: Mesh, statement: _Statement, where: Expression) -> Mesh:
    """A function that cannot be traced selects the faces at all of whose corners it holds, and at their middles."""
    submesh = mesh.submesh
    program = Program([where])
    inner = is_inner(mesh)
    sides = np.flatnonzero(inner & (mesh.fragment.side_labels.ravel()[: len(inner)] != UNLABELLED))
    corners = submesh.points[submesh.side_vertices(sides)]
    middles = corners.mean(axis=1, keepdims=True)
    samples = np.concatenate([middles, corners + _INWARD * (middles - corners)], axis=1)
    with failing_together(mesh.comm):
        holds = values_at(program, samples, sides) > 0
        in_cells = values_at(program, submesh.centroids[:, None], np.arange(len(submesh.simplices))) > 0
    if anywhere(mesh.comm, in_cells) or not anywhere(mesh.comm, holds.all(axis=1)):
        raise InputError(
            f"`where` of {statement.subject} is a function that could not be traced, and does not hold on faces of the "
            f"mesh alone; in a formula, {_FORMS}"
        )
    mesh, _ = _with_sides(mesh, statement, sides[holds.all(axis=1)], ALWAYS)
    return _assuming(
        mesh,
        f"The faces of {statement.subject} were found by sampling its `where`, a function that could not be traced; a "
        "part that covers no whole face is missed.",
    )


def _slit(mesh: Mesh, statement: _Statement, sides: IntArray) -> IntArray:
    """These owned boundary sides, if a wall selects them and they are both sides of a slit; else none. Collective.

    So a barrier is also found on a mesh that has it already, as that of a stored solution does. The integrals of the
    normal n and of n ⊗ x vanish on a slit, and on no other part of a boundary.
    """
    normals = mesh.submesh.side_normals(sides)
    extent = np.ptp(mesh.bounds, axis=0).max()
    places = (mesh.submesh.points[mesh.submesh.side_vertices(sides)].mean(axis=1) - mesh.bounds[0]) / extent
    moments = reduced(mesh.comm, normals.T @ np.column_stack([np.ones(len(sides)), places]))
    is_slit = np.abs(moments).max() <= _CLOSED * total(mesh.comm, np.abs(normals))
    return sides if is_slit and statement.kind == "wall" else sides[:0]


def _with_sides(mesh: Mesh, statement: _Statement, sides: IntArray, clip: Expression) -> tuple[Mesh, Patch]:
    """Add to the statement's surface what the clip keeps of these owned sides. Also returns those facets."""
    mesh, patch = clipped(mesh, sides, clip)
    if not len(patch.rows):
        return mesh, patch
    surface = known_surface(mesh, statement.group, statement.where)
    mesh = with_facets(mesh, surface or InnerSurface(statement.group, statement.where, np.arange(0)), patch.vertex_ids)
    if _has(clip, "black box"):
        mesh = _assuming(
            mesh,
            f"The rim of {statement.subject} was found by sampling its `where`, a function that could not be traced; a "
            "part or a gap that lies between the samples is missed.",
        )
    elif mesh.dimension == 3 and not is_piecewise_affine(clip):
        mesh = _assuming(mesh, f"The curved rim of {statement.subject} is taken as a polygon.")
    return mesh, patch


def _assuming(mesh: Mesh, sentence: str) -> Mesh:
    """Every bound on the returned mesh, and on those refined from it, is conditional on this."""
    catalogue = mesh.fragment.catalogue
    catalogue = replace(catalogue, assumes=tuple(dict.fromkeys((*catalogue.assumes, sentence))))
    return replace(mesh, fragment=replace(mesh.fragment, catalogue=catalogue))
