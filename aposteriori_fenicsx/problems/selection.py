"""Which boundary condition holds on which side, and the mesh on which each side has only one."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..kernels.types import BoolArray, FloatArray, IntArray
from ..mesh.inner_surfaces import in_zones, is_opened, known_surface, surfaces_of
from ..mesh.mesh import Mesh
from ..mesh.splitting import Splits, split_boundary_faces, split_edges
from ..parallel.exchange import anywhere, total
from .fields import scalar_field
from .formulas.expression import Expression, apply, table
from .inner_faces import fit_to_inner_faces
from .leak_edges import fit_to_leaks
from .problem import Boundary, Darcy
from .regions.cutting import cut
from .regions.predicate import measures, with_tables
from .regions.region import Region, find_region
from .regions.surface import boundary_sides, owned_surface

WALL = -1
_BOX_SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")


@dataclass(frozen=True, eq=False)
class Selection:
    """The conditions on the local `boundary_sides`.

    Attributes:
        chosen: For each side, the index of its condition, or `WALL`.
        masks: Index of a flux condition → a factor of its data: 0 on the parts of its sides where it is not stated.
        assumes: Sentences that say how the chosen sides differ from the stated parts of the boundary.
    """

    chosen: IntArray
    masks: dict[int, Expression]
    assumes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Claim:
    """What one condition asks for, as rows of the boundary sides.

    Attributes:
        members: The sides of the outer boundary in its group.
        region: If it has a `where`, its region on those.
        inner: The sides along which the mesh was opened for it.
    """

    members: IntArray
    region: Region | None
    inner: IntArray

    @property
    def selected(self) -> IntArray:
        """The members that are wholly or mostly in the region."""
        return self.members if self.region is None else self.members[self.region.selected]

    @property
    def touched(self) -> IntArray:
        """The members that may have any part in it."""
        return self.members if self.region is None else self.members[self.region.selected | self.region.grazed]


def fit_to_problem(mesh: Mesh, problem: Darcy) -> Mesh:
    """The mesh that follows the problem's inner surfaces, and the edges of its leaks and conditions.

    It is the same object if it follows them already. Collective, also in failure.
    """
    if mesh.stack is not None:
        # That module fits the plan with this one's functions.
        from .stack_selection import fit_stack

        return fit_stack(mesh, mesh.stack, problem)
    return fit_to_conditions(fit_to_leaks(fit_to_inner_faces(mesh, problem), problem), problem.conditions)


def fit_to_conditions(mesh: Mesh, conditions: dict[str, Boundary]) -> Mesh:
    """The same cells, with each face split where the edge of a condition crosses it. Collective, also in failure.

    It is the same object if there is no such face.
    """
    if not _has_tests(conditions):
        return mesh
    sides = _owned(mesh, boundary_sides(mesh))
    splits = Splits.none(mesh)
    claims = _claims(mesh, conditions, sides)
    for region in (claim.region for claim in claims if claim.region):
        splits = cut(region.test, region.patch, splits, extent=np.sqrt(min(region.area, region.rest)))
    if len(splits):
        mesh = split_edges(mesh, splits)
        sides = _owned(mesh, boundary_sides(mesh))
        claims = _claims(mesh, conditions, sides)
    # The sides that a flux condition has only for their rims are kept apart, or its flow would be spread over them.
    kinds = 2 * _choose(mesh, conditions, sides, claims).chosen
    for claim in claims:
        kinds[claim.selected] |= 1
    return split_boundary_faces(mesh, sides, kinds)


def select_conditions(mesh: Mesh, conditions: dict[str, Boundary], sides: IntArray) -> Selection:
    """The conditions on the `boundary_sides` of a mesh from `fit_to_conditions`. Collective, also in failure."""
    if mesh.comm.size == 1 or not _has_tests(conditions):
        return _choose(mesh, conditions, sides, _claims(mesh, conditions, sides))
    owned = _owned(mesh, sides)
    selection = _choose(mesh, conditions, owned, _claims(mesh, conditions, owned))
    by_side = np.full(mesh.submesh.simplices.shape, WALL, np.int32)
    by_side.flat[owned] = selection.chosen
    return replace(selection, chosen=mesh.submesh.layout.update(by_side).ravel()[sides].astype(np.int64))


def _has_tests(conditions: dict[str, Boundary]) -> bool:
    return any(boundary.where is not None for boundary in conditions.values())


def _owned(mesh: Mesh, sides: IntArray) -> IntArray:
    return sides[sides // (mesh.dimension + 1) < mesh.submesh.owned_count]


def _known_groups(mesh: Mesh) -> list[str]:
    groups = mesh.fragment.catalogue.face_groups
    return [*groups, *(name for name in _BOX_SIDES[: 2 * mesh.dimension] if name not in groups)]


def _refusal(mesh: Mesh, complaint: str) -> InputError:
    return InputError(f"{complaint}; the mesh's groups of faces are " + ", ".join(map(repr, _known_groups(mesh))))


def _claims(mesh: Mesh, conditions: dict[str, Boundary], sides: IntArray) -> list[_Claim]:
    """Among these boundary sides, which must be the owned ones if there is a `where`."""
    faces = mesh.faces.of_sides(sides)
    groups = mesh.fragment.catalogue.face_groups
    claims = []
    surface = None
    opened = is_opened(mesh)[sides] if surfaces_of(mesh) else np.zeros(len(sides), bool)
    for name, boundary in conditions.items():
        inner = _opened_for(mesh, boundary, sides)
        if inner is not None and boundary.group is None:
            # It does not also get the points at which its surface meets the outer boundary.
            claims.append(_Claim(np.arange(0), None, inner))
            continue
        if boundary.group is None:
            members = np.arange(len(faces))
        elif boundary.group in groups:
            zones = mesh.fragment.labels.zones[mesh.faces.label_rows[faces]]
            members = np.flatnonzero(np.isin(zones, groups[boundary.group]))
        elif boundary.group in _known_groups(mesh):
            members = np.flatnonzero(_on_box(mesh, _BOX_SIDES.index(boundary.group), faces))
        else:
            raise _refusal(mesh, f"the boundary {name!r} selects no face: there is no group {boundary.group!r}")
        members = members[~opened[members]]
        region = None
        if boundary.where is not None and anywhere(mesh.comm, len(members)):
            surface = surface or owned_surface(mesh)
            where = scalar_field(mesh, boundary.where, f"`where` of the boundary {name!r}")
            region = find_region(surface.take(members), where, Splits.none(mesh))
        claims.append(_Claim(members, region, np.arange(0) if inner is None else inner))
    return claims


def _opened_for(mesh: Mesh, boundary: Boundary, sides: IntArray) -> IntArray | None:
    """The rows of the sides that a condition has on inner faces; None if it has no surface there.

    Only a condition that names a group gets those of a barrier.
    """
    surface = known_surface(mesh, boundary.group, boundary.where)
    if surface is None or not surface.is_open:
        return None
    walls = [other.zones for other in surfaces_of(mesh) if other.is_wall and boundary.group is None]
    return np.flatnonzero((in_zones(mesh, surface.zones) & ~in_zones(mesh, *walls))[sides])


def _choose(mesh: Mesh, conditions: dict[str, Boundary], sides: IntArray, claims: list[_Claim]) -> Selection:
    """Give each side to the condition that claims it.

    Of two that overlap on a part of a face, as by a generous tolerance, the one that has the face's centroid keeps it.
    """
    comm = mesh.comm
    names = list(conditions)
    measure = "length" if mesh.dimension == 2 else "area"
    chosen = np.full(len(sides), WALL)
    has_centroid = np.zeros(len(sides), bool)
    masks = {}
    assumes = []
    for index, (name, claim) in enumerate(zip(names, claims, strict=True)):
        rows = claim.selected
        region = claim.region
        if region and region.test.program.has_black_box:
            assumes.append(
                f"The edges of the boundary {name!r} were found by sampling its `where`, a function that could not be "
                "traced; a part or a gap that lies between the samples is missed."
            )
        elif region and region.misfit:
            if conditions[name].flux is not None and (masked := _masked(mesh, sides, claim, claims)):
                rows, masks[index] = masked
            else:
                assumes.append(
                    f"The sides that stand for the boundary {name!r} do not follow its edge exactly: they differ from "
                    f"the stated part by about {region.misfit:.2g} in {measure}, of {region.area:.4g}."
                )
        central = region.at_anchors[np.searchsorted(claim.members, rows)] if region else np.ones(len(rows), bool)
        rows = np.append(rows, claim.inner)
        central = np.append(central, np.ones(len(claim.inner), bool))
        if not anywhere(comm, len(rows)):
            if region and region.test.program.has_black_box:
                raise InputError(
                    f"the boundary {name!r} selects no face at the points where its `where` was sampled; the function "
                    "could not be traced, so state a narrow part as a formula"
                )
            raise _refusal(mesh, f"the boundary {name!r} selects no face of the mesh's boundary")
        taken = chosen[rows] != WALL
        if anywhere(comm, taken):
            other = max(comm.allgather(int(chosen[rows[central == has_centroid[rows]]].max(initial=WALL))))
            if other != WALL:
                raise _refusal(mesh, f"the boundaries {names[other]!r} and {name!r} select the same face")
            overlap = total(comm, measures(mesh.submesh.points[mesh.submesh.side_vertices(sides[rows[taken]])]))
            assumes.append(
                f"The boundary {name!r} overlaps another by {overlap:.2g} in {measure}; there the condition holds that "
                "has the centroid of the face."
            )
        won = ~taken | central
        chosen[rows[won]] = index
        has_centroid[rows[won]] = central[won]
    for index, name in enumerate(names if assumes else ()):
        if not anywhere(comm, chosen == index):
            raise _refusal(mesh, f"the boundary {name!r} and another select the same face")
    return Selection(chosen, masks, tuple(assumes))


def _masked(mesh: Mesh, sides: IntArray, claim: _Claim, claims: list[_Claim]) -> tuple[IntArray, Expression] | None:
    """All the sides with any part in the claim's region, and a mask: its test on those at its edge, and elsewhere 1.

    A flux times the mask, on those sides, is the stated condition exactly, since a wall is a zero flux. There is none
    if another condition has a side that the edge crosses, or if the test is read in two ways on one simplex.
    """
    region = claim.region
    simplices = sides[claim.members] // (mesh.dimension + 1)
    assert region is not None
    taken = np.zeros(len(sides), bool)
    for other in claims:
        taken[other.touched] |= other is not claim
    taken = taken[claim.members]
    at_edge = np.zeros(len(mesh.submesh.simplices), bool)
    at_edge[simplices[region.grazed & ~taken]] = True
    kept = region.selected | (region.grazed & ~taken)
    rows = np.flatnonzero(kept & at_edge[simplices])
    conflicts = [np.any(region.crossed & taken)]

    def by_simplex(by_side: FloatArray) -> FloatArray:
        values = np.zeros(len(at_edge))
        values[simplices[rows]] = by_side[rows]
        conflicts.append(np.any(values[simplices[rows]] != by_side[rows]))
        return values

    mask = apply("where", table(at_edge.astype(float)), with_tables(region.expression, by_simplex), 1.0)
    return None if anywhere(mesh.comm, conflicts) else (claim.members[kept], mask)


def _on_box(mesh: Mesh, side: int, faces: IntArray) -> BoolArray:
    """Whether faces lie on a side of the bounding box. No point is beyond it, so their centroids tell.

    That of the input's face is asked, so that refinement adds nothing near a vertex that touches the box. A warped face
    may lie on the box with only some of its plane parts, and these answer for themselves.
    """
    axis, end = divmod(side, 2)
    extent = mesh.bounds[:, axis]
    # The tolerance allows for coordinates that were stored in single precision.
    tolerance = 1e-6 * np.ptp(extent) + 1e-14 * np.abs(extent).max()
    cosines = mesh.faces.normals[faces, axis] / mesh.faces.areas[faces] * (2 * end - 1)
    whole = np.abs(mesh.fragment.labels.anchors[mesh.faces.label_rows[faces], axis] - extent[end]) <= tolerance
    part = np.abs(mesh.faces.centroids[faces, axis] - extent[end]) <= tolerance
    return (whole & (cosines > 0.9)) | (part & (cosines > 1 - 1e-12))
