"""The flux reconstruction u_h in RT0 on the submesh, lifted from the face fluxes (the paper's Section 5.6).

An RT0 flux is stored as its *outflows*, of shape (simplices, d + 1): the flow out of each simplex through each side.
The polygonal estimator never needs u_h itself. The true error, the P2 potentials and the output files do.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..elements.lifting import lift
from ..kernels.compiled import njit_cached
from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from ..mesh.submesh import Submesh
from ..schemes.solution import Solution
from .exchange_fluxes import Sinks
from .operators import Operators

# Data that differ from their means by less than this share are constant but for rounding, and need no lifting.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class LiftedFlux:
    """The mixed finite element solution of the local Neumann problems, on all local simplices.

    Attributes:
        outflows: Shape (simplices, d + 1): the flux u_h.
        pressure: Shape (simplices,): the pressure p_h, whose mean over each cell is the cell's pressure.
    """

    outflows: FloatArray
    pressure: FloatArray

    def driving(self, mesh: Mesh, stiffness: FloatArray, head: FloatArray) -> "LiftedFlux":
        """Under a nonlinear law, u_h times the k of its cell. Darcy's law gives the same pressures for that.

        `stiffness` is k and `head` the mean of p_h, by local cell.
        """
        k = stiffness[mesh.simplex_cells]
        mean = head[mesh.simplex_cells]
        return LiftedFlux(k[:, None] * self.outflows, mean + k * (self.pressure - mean))


class NeumannData(NamedTuple):
    """The data of the local Neumann problems.

    Attributes:
        outflows: Shape (simplices, d + 1): through the sides on the cells' boundaries; zero on the others.
        divergences: Shape (simplices,): the net outflow of each simplex.
    """

    outflows: FloatArray
    divergences: FloatArray


def local_neumann_data(mesh: Mesh, face_flux: FloatArray, line_flow: FloatArray | None = None) -> NeumannData:
    """Share each face's flux among its sides by area, and each cell's net outflow among its simplices by volume.

    The first is the paper's definition "Face normal fluxes" (Section 5.5). Not collective.
    """
    faces = mesh.faces
    by_slot = faces.outflow(face_flux)
    net = faces.divergence(face_flux)
    if line_flow is not None:
        halves = line_flow[faces.of_cells.values] / 2
        by_slot += halves
        net += sum_by(faces.of_cells.rows, halves, mesh.local_count)
    # A side inside a cell has the slot -1, and so gets the appended zero.
    outflows = np.append(by_slot, 0.0)[faces.side_slots] * faces.side_shares
    return NeumannData(outflows, (net / mesh.volumes)[mesh.simplex_cells] * mesh.submesh.volumes)


def lift_flux(
    operators: Operators, face_flux: FloatArray, pressure: FloatArray, line_flow: FloatArray | None = None
) -> LiftedFlux:
    """The RT0 flux of least energy that has these face fluxes and a constant divergence in each cell. Not collective.

    This is the paper's definition "Flux reconstruction on polytopal meshes" (Section 5.6). By the lemma of that title
    it lies in H(div), and it is equilibrated if the face fluxes balance the source.

    Args:
        operators: Of the mesh and K.
        face_flux: Shape (local faces,).
        pressure: Shape (local cells,): the means of p_h. The flux does not depend on them.
        line_flow: As `Solution.line_flow`.
    """
    mesh = operators.mesh
    neumann = local_neumann_data(mesh, face_flux, line_flow)
    lifting = lift(mesh, operators.kernels, neumann.outflows, neumann.divergences)
    return LiftedFlux(lifting.outflows, pressure[mesh.simplex_cells] + lifting.pressures)


def lift_data(operators: Operators, sinks: Sinks | None = None) -> FloatArray | None:
    """Lift the variation of the source f within each cell, and of the Neumann data g_N within each face.

    The paper takes f to be constant in a cell. This flux makes up for one that is not. Its divergence is the mean of f
    on each simplex less that on the cell. Its flow through a side on the Neumann boundary is that side's less its
    share of its face's, and nothing flows between cells. What exchanges take is a source and Neumann data like any
    other. Not collective.

    Returns:
        Its outflows, or None if the data have no such variation.
    """
    mesh = operators.mesh
    data = operators.data
    sides = data.boundary.sides
    uniform_source = (operators.cell_data.source / mesh.volumes)[mesh.simplex_cells] * mesh.submesh.volumes
    uniform_flux = operators.cell_data.neumann_flux[mesh.faces.of_sides(sides)] * mesh.faces.side_shares.ravel()[sides]
    source_variation = data.source_integrals - uniform_source
    flux_variation = data.boundary.flux - uniform_flux
    if sinks is None and _is_rounding(source_variation, uniform_source) and _is_rounding(flux_variation, uniform_flux):
        return None
    outflows = np.zeros(mesh.submesh.simplices.shape)
    outflows.ravel()[sides] = flux_variation
    if sinks is not None:
        faces = mesh.faces
        uniform_sinks = (mesh.cell_sums(sinks.by_simplex) / mesh.volumes)[mesh.simplex_cells] * mesh.submesh.volumes
        source_variation -= sinks.by_simplex - uniform_sinks
        by_slot = sum_by(faces.side_slots.ravel() + 1, sinks.by_side.ravel(), len(faces.signs) + 1)
        outflows += sinks.by_side - by_slot[faces.side_slots + 1] * faces.side_shares
    return lift(mesh, operators.kernels, outflows, source_variation).outflows


def _is_rounding(variation: FloatArray, size: FloatArray) -> bool:
    return bool(np.all(np.abs(variation) <= _ROUNDING * np.abs(size)))


def mean_flux(solution: Solution, line_flow: FloatArray | None = None) -> FloatArray:
    """The mean of u_h over each local cell, of shape (local cells, d). Not collective.

    The divergence is constant, so by Green's theorem it is Σ U (x_face - x_cell)/|cell|, with the centroids x.
    """
    mesh = solution.mesh
    outflow = mesh.faces.outflow(solution.face_flux)
    if line_flow is not None:
        outflow += line_flow[mesh.faces.of_cells.values] / 2
    moments = _first_moments(
        slot_offsets=mesh.faces.of_cells.offsets,
        faces=mesh.faces.of_cells.values,
        outflow=outflow,
        face_centroids=mesh.faces.centroids,
        cell_centroids=mesh.centroids,
    )
    return moments / mesh.volumes[:, None]


@njit_cached
def _first_moments(
    slot_offsets: IntArray, faces: IntArray, outflow: FloatArray, face_centroids: FloatArray, cell_centroids: FloatArray
) -> FloatArray:
    """Σ U (x_face - x_cell) over the faces of each cell."""
    moments = np.zeros(cell_centroids.shape)
    for cell in range(len(cell_centroids)):
        for slot in range(slot_offsets[cell], slot_offsets[cell + 1]):
            for k in range(cell_centroids.shape[1]):
                moments[cell, k] += outflow[slot] * (face_centroids[faces[slot], k] - cell_centroids[cell, k])
    return moments


class AffineFlux(NamedTuple):
    """An RT0 flux as `means + slopes (x - the centroid)` on each simplex, with shapes (simplices, d), (simplices,)."""

    means: FloatArray
    slopes: FloatArray


def affine_form(submesh: Submesh, outflows: FloatArray) -> AffineFlux:
    """Write out u = Σ Uᵢ (x - xᵢ)/(d |T|), the formula of the definition "Flux reconstruction" (Section 4.8)."""
    d = submesh.dimension
    coefficients = outflows / (d * submesh.volumes[:, None])
    slopes = coefficients.sum(axis=1)
    # Positions count from vertex 0, which keeps the digits of a mesh that is far from the origin.
    origins = submesh.points[submesh.simplices[:, 0]]
    means = np.zeros((len(outflows), d))
    for i in range(1, d + 1):
        weights = slopes / (d + 1) - coefficients[:, i]
        means += weights[:, None] * (submesh.points[submesh.simplices[:, i]] - origins)
    return AffineFlux(means, slopes)


def vertex_fluxes(submesh: Submesh, outflows: FloatArray) -> FloatArray:
    """The values of an RT0 flux at the vertices of each simplex. Shape (d, d + 1, simplices)."""
    means, slopes = affine_form(submesh, outflows)
    arms = submesh.points[submesh.simplices] - submesh.centroids[:, None]
    return np.ascontiguousarray((means[:, None] + slopes[:, None, None] * arms).T)


def evaluate_affine(at_vertices: FloatArray, barycentric: FloatArray) -> FloatArray:
    """Evaluate a vector field that is affine on each of n simplices.

    Args:
        at_vertices: Shape (d, d + 1, n): its values at their vertices.
        barycentric: Shape (d + 1, samples, n), or (d + 1, samples, 1) for the same points in each simplex.

    Returns:
        Shape (d, samples, n).
    """
    if barycentric.shape[2] == 1:
        return barycentric[:, :, 0].T @ at_vertices
    return np.einsum("kin,isn->ksn", at_vertices, barycentric)
