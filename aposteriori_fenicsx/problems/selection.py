"""Which boundary condition holds on which face."""

import numpy as np

from ..arrays.types import BoolArray, FloatArray, IntArray
from ..errors import InputError
from ..mesh.mesh import Mesh
from ..parallel.exchange import anywhere
from ..parallel.failure import failing_together
from .fields import scalar_field
from .formulas.program import Program
from .problem import Boundary

WALL = -1
_BOX_SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")


def select_conditions(mesh: Mesh, conditions: dict[str, Boundary], sides: IntArray) -> IntArray:
    """For each of these boundary sides, the index of its condition, or `WALL`. Collective, also in failure.

    A side is judged by the face of the input that it is part of, so refinement never moves a condition.
    """
    faces, fragment = mesh.faces.of_sides(sides), mesh.fragment
    labels = fragment.labels.take(mesh.faces.label_rows[faces])
    groups = fragment.catalogue.face_groups
    known = [*groups, *(name for name in _BOX_SIDES[: 2 * mesh.dimension] if name not in groups)]
    listing = "the mesh's groups of faces are " + ", ".join(map(repr, known))
    names, chosen = list(conditions), np.full(len(sides), WALL)
    for index, (name, boundary) in enumerate(conditions.items()):
        selected = np.ones(len(sides), bool)
        if boundary.group in groups:
            selected = np.isin(labels.zones, groups[boundary.group])
        elif boundary.group in known:
            directions = mesh.faces.normals[faces] / mesh.faces.areas[faces, None]
            selected = _on_box(mesh, _BOX_SIDES.index(boundary.group), labels.anchors, directions)
        elif boundary.group is not None:
            raise InputError(f"the boundary {name!r} selects no face: there is no group {boundary.group!r}; {listing}")
        if boundary.where is not None:
            test = Program([scalar_field(mesh, boundary.where, f"`where` of the boundary {name!r}")])
            with failing_together(mesh.comm):
                selected &= np.abs(test(labels.anchors.T[:, None], sides // (mesh.dimension + 1))[0, 0]) > 0
        if not anywhere(mesh.comm, selected):
            raise InputError(f"the boundary {name!r} selects no face of the mesh's boundary; {listing}")
        other = max(mesh.comm.allgather(int(chosen[selected].max(initial=WALL))))
        if other != WALL:
            raise InputError(f"the boundaries {names[other]!r} and {name!r} select the same face; {listing}")
        chosen[selected] = index
    return chosen


def _on_box(mesh: Mesh, side: int, centroids: FloatArray, directions: FloatArray) -> BoolArray:
    """Whether faces lie on a side of the bounding box. No point is beyond it, so their centroids tell."""
    axis, end = divmod(side, 2)
    extent = mesh.bounds[:, axis]
    # The tolerance allows for coordinates that were stored in single precision.
    tolerance = 1e-6 * np.ptp(extent) + 1e-14 * np.abs(extent).max()
    return (np.abs(centroids[:, axis] - extent[end]) <= tolerance) & (directions[:, axis] * (2 * end - 1) > 0.9)
