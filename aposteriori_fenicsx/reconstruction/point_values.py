"""The values of a P1 potential at the vertices of the submesh, from a solution."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays.blocks import Blocks
from ..arrays.compiled import plain, tight
from ..arrays.cursors import at
from ..arrays.lanes import LANES, filled, gather, lane, load
from ..arrays.numbering import number_rows
from ..arrays.ragged import sum_by
from ..arrays.types import FloatArray
from ..elements.cell_groups import Groups, gather_rows, turn_outward
from .operators import Operators


@dataclass(frozen=True, eq=False)
class PointData:
    """What the rules read of a solution.

    Attributes:
        operators: Of its mesh and data.
        face_flux: Its own.
        pressure: Likewise.
        conductance: Its scheme's.
        stiffness: By local cell, if not 1: the factor from the flux to -K∇p.
    """

    operators: Operators
    face_flux: FloatArray
    pressure: FloatArray
    conductance: Blocks | None = None
    stiffness: FloatArray | None = None

    @property
    def scales(self) -> FloatArray:
        """The stiffness for a kernel: empty if it is 1."""
        return np.empty(0) if self.stiffness is None else plain(self.stiffness)


def face_pressures(given: PointData) -> FloatArray:
    """The Lagrange multipliers p - Â U, with the scheme's element matrices Â, or A_MFE if it has none.

    The two cells of a face agree on the value if the scheme has matrices and was solved. Their mean is taken.
    """
    faces = given.operators.mesh.faces
    matrices = given.operators.flux_matrices if given.conductance is None else given.conductance.inverse()
    drops, cells = matrices @ faces.outflow(given.face_flux), faces.of_cells.rows
    values = given.pressure[cells] - (drops if given.stiffness is None else given.stiffness[cells] * drops)
    return faces.slot_sums(values) / faces.slot_sums(np.ones(len(values)))


def _corrected(given: PointData) -> FloatArray:
    """The post-processed pressures, averaged with the diagonal of the stiffness matrix. Exact for a linear one."""
    matrices, reference = given.operators.matrices, given.operators.given.reference
    values, fields = np.zeros(len(matrices.averaging)), (plain(given.face_flux), plain(given.pressure), given.scales)
    _add_by_vertex(matrices.groups, matrices.corrections, *fields, reference, matrices.room(), values)
    values *= matrices.averaging
    values += reference
    return values


@tight
def _add_by_vertex(
    groups: Groups,
    corrections: FloatArray,
    face_flux: FloatArray,
    pressure: FloatArray,
    scales: FloatArray,
    reference: float,
    work: FloatArray,
    sums: FloatArray,
) -> None:
    entry, vertices, totals, x = at(corrections, 0), at(groups.vertices, 0), at(sums, 0), at(work, 0)
    indices, signs = at(groups.faces, 0), at(groups.signs, 0)
    for group in range(len(groups.sizes)):
        (hats, faces), cells = groups.sizes[group], at(groups.cells, group * LANES)
        gather_rows(face_flux, indices, faces, x, entry)
        turn_outward(signs, faces, gather(scales, cells) if len(scales) else filled(1.0), x)
        own, indices, signs = (
            gather(pressure, cells) - filled(reference),
            at(indices, faces * LANES),
            at(signs, faces * LANES),
        )
        for _ in range(hats):
            values = own * load(entry, 0)
            for f in range(faces):
                values += load(x, f * LANES) * load(entry, (1 + f) * LANES)
            for k in range(LANES):
                totals[vertices[k]] += lane(values, k)
            entry, vertices = at(entry, (1 + faces) * LANES), at(vertices, LANES)


def _cell_average(given: PointData) -> FloatArray:
    """The mean of the pressures of the cells that hold the vertex."""
    vertices, count = given.operators.mesh.cell_vertices[0], len(given.operators.mesh.submesh.points)
    return sum_by(vertices.values, given.pressure[vertices.rows], count) / np.bincount(vertices.values, minlength=count)


def _face_average(given: PointData) -> FloatArray:
    """The mean of the pressures of the faces that hold the vertex; inside a cell, the cell's pressure."""
    mesh, count = given.operators.mesh, len(given.operators.mesh.submesh.points)
    sides = np.flatnonzero(mesh.faces.side_slots >= 0)
    pairs = np.column_stack(
        [mesh.submesh.side_vertices(sides).ravel(), mesh.faces.of_sides(sides).repeat(mesh.dimension)]
    )
    vertices, faces = pairs[number_rows(pairs)[1]].T
    counts = np.bincount(vertices, minlength=count)
    means = sum_by(vertices, face_pressures(given)[faces], count) / np.maximum(counts, 1)
    return np.where(counts > 0, means, _cell_average(given))


RULES: dict[str, Callable[[PointData], FloatArray]] = {
    "corrected": _corrected,
    "cell-average": _cell_average,
    "face-average": _face_average,
}


def point_values(given: PointData, rule: str) -> FloatArray:
    """By local vertex, with g on the pressure boundary. Right on the owned cells, so not collective."""
    values, boundary = RULES[rule](given), given.operators.data.pressure
    values[boundary.vertices] = boundary.at_vertices[boundary.vertices]
    return values
