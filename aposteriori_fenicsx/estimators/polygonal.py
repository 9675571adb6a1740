"""The paper's main result: a guaranteed error bound from a few small matrix-vector products in each polytopal cell.

For an equilibrated flux u_h and any potential ζ in H¹ that meets the Dirichlet condition, the corollary "Prager–Synge
(in)equality" (Section 4.5) gives, in the energy norm ‖v‖² = (K⁻¹v, v),

    ‖u - u_h‖² ≤ ‖u_h + K∇ζ‖² = Σ η² over the cells.

With u_h lifted from the face fluxes and ζ piecewise affine on the submesh, η needs neither field to be built.
`paper_estimator` is that formula as the paper prints it. `polygonal_squares` is the same number as a run computes it:
for all cells at once, and as a sum of squares, which loses no digits. What the paper assumes away (a source that varies
within a cell, Dirichlet and Neumann data, fluxes that do not balance) is added in `terms`.
"""

from typing import NamedTuple

import numpy as np

from ..elements.cell_groups import Groups, gather_rows, turn_outward
from ..elements.paper_matrices import PaperMatrices
from ..kernels.compiled import as_kernel_array, njit_inline
from ..kernels.cursors import at
from ..kernels.lanes import LANES, filled, gather, lane, load, store
from ..kernels.types import FloatArray
from ..reconstruction.point_values import DiscreteSolution

# The rows of the result of `polygonal_squares`.
_MISMATCH, _FLUX, _OTHER = range(3)


def paper_estimator(cell: PaperMatrices, u: FloatArray, z: FloatArray) -> float:
    """η² = ‖u_h + K∇ζ‖² of one cell, in plain NumPy.

    This is the theorem "A guaranteed a posteriori error estimate with inexpensive implementation and evaluation"
    (Section 5.9):

        η² = Uᵀ A_MFE U + Zᵀ S_FE Z + 2 Uᵀ Z_ext - 2 F |cell|⁻¹ 1ᵀ M_FE Z

    The paper's F is the integral of the source. Here it is the sum of the outflows, which is the same where the scheme
    was solved exactly, and keeps the formula an identity where it was not.

    Args:
        cell: The cell's matrices.
        u: Shape (faces,): U, the flow out of the cell through each of its faces.
        z: Shape (vertices,): Z, the potential's point values at `cell.vertices`.
    """
    z_ext = cell.face_means @ z
    f = u.sum()
    ones = np.ones(len(z))
    eta_squared = u @ cell.a_mfe @ u + z @ cell.s_fe @ z + 2 * u @ z_ext - 2 * f / cell.volume * ones @ cell.m_fe @ z
    return float(eta_squared)


def polygonal_squares(solution: DiscreteSolution, potential: FloatArray, other: FloatArray | None = None) -> FloatArray:
    """`paper_estimator` of every owned cell, and two energies that cost next to nothing beside it.

    Collective only where it is the first to use `Operators.matrices`.

    Args:
        solution: Its face fluxes, times its stiffness if it has one, are lifted to u_h.
        potential: Shape (local vertices,): the point values of ζ.
        other: Shape (local faces,): other face fluxes, whose lifting is v_h. By default they are the solution's.

    Returns:
        Shape (3, owned cells): ‖u_h + K∇ζ‖², ‖u_h‖² and ‖v_h‖², in the energy norm.
    """
    mesh = solution.operators.mesh
    matrices = solution.operators.matrices()
    face_flux = as_kernel_array(solution.face_flux)
    squares = np.empty((3, mesh.local_count))
    _apply_factors(
        groups=matrices.groups,
        factors=matrices.mismatch,
        potential=as_kernel_array(potential),
        face_flux=face_flux,
        other_flux=face_flux if other is None else as_kernel_array(other),
        scales=solution.scales,
        workspace=matrices.workspace(),
        squares=squares,
    )
    return squares[:, : mesh.owned_count]


class SquareSums(NamedTuple):
    """Sums over this rank's owned cells, which tell whether the allowance for rounding shows in the estimate.

    Attributes:
        mismatch: Of η², before the allowance.
        flux: Of ‖u_h‖².
        allowance: Of the squares of what was added to each η.
    """

    mismatch: float
    flux: float
    allowance: float


def cover_rounding(rounding: FloatArray, squares: FloatArray) -> SquareSums:
    """Raise the result of `polygonal_squares` by what the rounding errors of the matrices may hide. Not collective.

    η becomes η + κ (η/2 + ‖u_h‖), and ‖v_h‖² becomes (1 + 3κ) ‖v_h‖².

    Args:
        rounding: By cell, the κ of `CellMatrices.rounding`.
        squares: Its first and last rows are overwritten.
    """
    mismatch = squares[_MISMATCH].sum()
    allowances = np.empty(squares.shape[1])
    _add_allowances(
        rounding, mismatches=squares[_MISMATCH], fluxes=squares[_FLUX], others=squares[_OTHER], allowances=allowances
    )
    return SquareSums(mismatch=mismatch, flux=squares[_FLUX].sum(), allowance=float(allowances @ allowances))


@njit_inline
def _add_allowances(
    rounding: FloatArray, mismatches: FloatArray, fluxes: FloatArray, others: FloatArray, allowances: FloatArray
) -> None:
    """The formulas of `cover_rounding`, in one pass."""
    for cell in range(len(allowances)):
        eta = np.sqrt(mismatches[cell])
        kappa = rounding[cell]
        allowance = kappa * (eta / 2 + np.sqrt(fluxes[cell]))
        allowances[cell] = allowance
        mismatches[cell] = (eta + allowance) ** 2
        others[cell] = (1 + 3 * kappa) * others[cell]


@njit_inline
def _apply_factors(
    groups: Groups,
    factors: FloatArray,
    potential: FloatArray,
    face_flux: FloatArray,
    other_flux: FloatArray,
    scales: FloatArray,
    workspace: FloatArray,
    squares: FloatArray,
) -> None:
    """Equals `paper_estimator`, for `LANES` cells at a time.

    With the triangular factor F of `elements.cell_matrices`, the three squares are |F (Z - Z₀, U)|², |F (0, U)|² and
    |F (0, V)|². The cursors only ever advance, since the groups' arrays are stored in the order in which they are read.
    """
    entry = at(factors, 0)
    vertices = at(groups.vertices, 0)
    faces = at(groups.faces, 0)
    signs = at(groups.signs, 0)
    for group in range(len(groups.sizes)):
        vertex_count, face_count = groups.sizes[group]
        cells = at(groups.cells, group * LANES)

        # Gather U, V and Z - Z₀. Vertex 0 has no column in F.
        u = at(workspace, 0)
        v = at(workspace, face_count * LANES)
        z_0 = at(workspace, 2 * face_count * LANES)
        z = at(z_0, LANES)
        z_count = vertex_count - 1
        upcoming = gather_rows(potential, vertices, vertex_count, z_0, entry)
        upcoming = gather_rows(face_flux, faces, face_count, u, upcoming)
        gather_rows(other_flux, faces, face_count, v, upcoming)
        for j in range(z_count):
            store(z, j * LANES, load(z, j * LANES) - load(z_0, 0))
        turn_outward(signs, face_count, gather(scales, cells) if len(scales) else filled(1.0), u)
        turn_outward(signs, face_count, filled(1.0), v)
        vertices = at(vertices, vertex_count * LANES)
        faces = at(faces, face_count * LANES)
        signs = at(signs, face_count * LANES)

        # Multiply by F row by row, and sum the squares.
        mismatch = flux_energy = other_energy = filled(0.0)
        for row in range(z_count + face_count):
            from_z = from_u = from_v = filled(0.0)
            for j in range(row, z_count):
                from_z = from_z + load(entry, 0) * load(z, j * LANES)
                entry = at(entry, LANES)
            for j in range(max(row - z_count, 0), face_count):
                from_u = from_u + load(entry, 0) * load(u, j * LANES)
                from_v = from_v + load(entry, 0) * load(v, j * LANES)
                entry = at(entry, LANES)
            mismatch = mismatch + (from_z + from_u) * (from_z + from_u)
            flux_energy = flux_energy + from_u * from_u
            other_energy = other_energy + from_v * from_v

        # A repeated cell has its matrix in its first lane only, so that lane is written last.
        for k in range(LANES - 1, -1, -1):
            squares[_MISMATCH, cells[k]] = lane(mismatch, k)
            squares[_FLUX, cells[k]] = lane(flux_energy, k)
            squares[_OTHER, cells[k]] = lane(other_energy, k)
