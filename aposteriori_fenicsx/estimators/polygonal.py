"""The paper's estimator: one small triangular matrix times a vector in each cell."""

import numpy as np

from ..arrays.compiled import plain, tight
from ..arrays.cursors import at
from ..arrays.lanes import LANES, filled, gather, lane, load, store
from ..arrays.types import FloatArray
from ..elements.cell_groups import Groups, gather_rows, turn_outward
from ..reconstruction.point_values import PointData


def polygonal_squares(given: PointData, potential: FloatArray, other: FloatArray | None = None) -> FloatArray:
    """Shape (3, owned cells): ‖u_h + K∇ζ‖² for ζ at the vertices, ‖u_h‖², and ‖u‖² of other face fluxes, if any.

    u_h is the given flux times the stiffness. The last two cost next to nothing while the matrix is at hand. Not
    collective.
    """
    mesh, matrices = given.operators.mesh, given.operators.matrices
    flux, squares = plain(given.face_flux), np.empty((3, mesh.local_count))
    fields = (plain(potential), flux, flux if other is None else plain(other), given.scales)
    _squares(matrices.groups, matrices.mismatch, *fields, matrices.room(), squares)
    return squares[:, : mesh.owned_count]


def cover_rounding(rounding: FloatArray, squares: FloatArray) -> tuple[float, float, float]:
    """Raise the first and last of `polygonal_squares` to bounds, for the κ of `CellMatrices`.

    Returns the sums of the squares of the mismatch, of the flux, and of what the mismatch has gained.
    """
    before, gains = squares[0].sum(), np.empty(squares.shape[1])
    _cover(rounding, squares[0], squares[1], squares[2], gains)
    return before, squares[1].sum(), float(gains @ gains)


@tight
def _cover(
    rounding: FloatArray, mismatches: FloatArray, fluxes: FloatArray, others: FloatArray, gains: FloatArray
) -> None:
    for cell in range(len(gains)):
        mismatch, kappa = np.sqrt(mismatches[cell]), rounding[cell]
        gain = gains[cell] = kappa * (mismatch / 2 + np.sqrt(fluxes[cell]))
        mismatches[cell], others[cell] = (mismatch + gain) ** 2, (1 + 3 * kappa) * others[cell]


@tight
def _squares(
    groups: Groups,
    factors: FloatArray,
    potential: FloatArray,
    face_flux: FloatArray,
    other: FloatArray,
    scales: FloatArray,
    work: FloatArray,
    squares: FloatArray,
) -> None:
    entry, vertices, indices, signs = at(factors, 0), at(groups.vertices, 0), at(groups.faces, 0), at(groups.signs, 0)
    for group in range(len(groups.sizes)):
        (hats, faces), cells = groups.sizes[group], at(groups.cells, group * LANES)
        x, y, z, free = at(work, 0), at(work, faces * LANES), at(work, (2 * faces + 1) * LANES), hats - 1
        coming = gather_rows(potential, vertices, hats, at(z, -LANES), entry)
        gather_rows(other, indices, faces, y, gather_rows(face_flux, indices, faces, x, coming))
        for v in range(free):
            store(z, v * LANES, load(z, v * LANES) - load(z, -LANES))
        turn_outward(signs, faces, gather(scales, cells) if len(scales) else filled(1.0), x)
        turn_outward(signs, faces, filled(1.0), y)
        vertices, indices, signs = at(vertices, hats * LANES), at(indices, faces * LANES), at(signs, faces * LANES)
        mismatch = own = others = filled(0.0)
        for i in range(free + faces):
            slope = u = w = filled(0.0)
            for v in range(i, free):
                slope, entry = slope + load(entry, 0) * load(z, v * LANES), at(entry, LANES)
            for f in range(max(i - free, 0), faces):
                u, w = u + load(entry, 0) * load(x, f * LANES), w + load(entry, 0) * load(y, f * LANES)
                entry = at(entry, LANES)
            mismatch, own, others = mismatch + (slope + u) * (slope + u), own + u * u, others + w * w
        # A repeated cell has its matrix in its first lane only.
        for k in range(LANES - 1, -1, -1):
            squares[0, cells[k]], squares[1, cells[k]] = lane(mismatch, k), lane(own, k)
            squares[2, cells[k]] = lane(others, k)
