"""Which inner faces a leak or a barrier lies on."""

import numpy as np

from ..errors import InputError
from ..kernels.types import IntArray
from ..mesh.mesh import Mesh
from ..parallel.exchange import anywhere
from ..parallel.failure import failing_together
from .fields import scalar_field
from .formulas.program import Program
from .problem import Field
from .quadrature import at_samples, corners_of

# A test is asked so far from a side's corners towards its middle, so that it may end on a vertex.
_INWARD = 1e-6


def inner_sides(mesh: Mesh, group: str | None, where: Field | None, subject: str) -> IntArray:
    """The local sides between two cells that are in the group and on which the test holds. Collective, also in failure.

    Returns:
        Flat indices into the submesh, in increasing order: both sides of each facet, those of ghosts included.
    """
    faces, groups, d = mesh.faces, mesh.fragment.catalogue.face_groups, mesh.dimension
    sides = np.flatnonzero(faces.side_slots >= 0)
    sides = sides[~faces.on_boundary[faces.of_sides(sides)]]
    if group is not None:
        if group not in groups:
            known = ", ".join(map(repr, groups)) or "none"
            raise InputError(f"{subject} selects nothing: there is no group {group!r}; the groups of faces are {known}")
        rows = faces.label_rows[faces.of_sides(sides)]
        sides = sides[(rows >= 0) & np.isin(mesh.fragment.labels.zones[rows], groups[group])]
    if where is not None:
        test = Program([scalar_field(mesh, where, f"`where` of {subject}")])
        corners = corners_of(mesh.submesh.points, mesh.submesh.side_vertices(sides))(np.arange(len(sides)))
        with failing_together(mesh.comm):
            holds = test(at_samples(corners, (1 - _INWARD) * np.eye(d) + _INWARD / d), sides // (d + 1))[0] != 0
        sides = sides[holds.all(axis=0)]
    if not anywhere(mesh.comm, len(sides)):
        raise InputError(
            f"{subject} selects no face between two cells; on the boundary, give a condition a conductance instead"
        )
    return sides
