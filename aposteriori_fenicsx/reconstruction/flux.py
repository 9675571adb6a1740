"""RT0 fluxes on the submesh, held as the flow out of each simplex through each side."""

from dataclasses import dataclass

import numpy as np

from ..arrays.compiled import compiled
from ..arrays.types import FloatArray, IntArray
from ..elements.lifting import lift
from ..mesh.mesh import Mesh
from ..mesh.submesh import Submesh
from ..schemes.solution import Solution
from .operators import Operators


@dataclass(frozen=True, eq=False)
class LiftedFlux:
    """The solution of the local Neumann problems, on all local simplices.

    Attributes:
        outflows: Shape (simplices, d + 1): u_h.
        pressure: Shape (simplices,): p_h, whose mean over each cell is the cell's pressure.
    """

    outflows: FloatArray
    pressure: FloatArray


def shared_among_sides(mesh: Mesh, face_flux: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Share each face's flux among its sides by area, and each cell's net outflow among its simplices by volume."""
    faces = mesh.faces
    outflows = np.append(faces.outflow(face_flux), 0.0)[faces.side_slots] * faces.side_shares
    return outflows, (faces.divergence(face_flux) / mesh.volumes)[mesh.simplex_cells] * mesh.submesh.volumes


def lift_flux(operators: Operators, face_flux: FloatArray, pressure: FloatArray) -> LiftedFlux:
    """The flux of least energy with these face fluxes and a constant divergence in each cell. Not collective."""
    mesh = operators.mesh
    outflows, variation = lift(mesh, operators.kernels, *shared_among_sides(mesh, face_flux))
    return LiftedFlux(outflows, pressure[mesh.simplex_cells] + variation)


def lift_data(operators: Operators) -> FloatArray | None:
    """The flux that carries, within each cell, what the means of f and g_N by cell and face leave out.

    Its divergence is the simplex means of f less the cell's, and its outflow through a flux boundary is that of
    each side less the side's share of its face's. None where all that vanishes. Not collective.
    """
    mesh, data, sides = operators.mesh, operators.data, operators.data.boundary.sides
    shares = operators.given.flux[mesh.faces.of_sides(sides)] * mesh.faces.side_shares.ravel()[sides]
    means = (operators.given.source / mesh.volumes)[mesh.simplex_cells] * mesh.submesh.volumes
    divergences = data.source_integrals - means
    pairs = ((divergences, means), (data.boundary.flux - shares, shares))
    if all(np.all(np.abs(difference) <= 1e-14 * np.abs(size)) for difference, size in pairs):
        return None
    outflows = np.zeros(mesh.submesh.simplices.shape)
    outflows.ravel()[sides] = data.boundary.flux - shares
    return lift(mesh, operators.kernels, outflows, divergences)[0]


def mean_flux(solution: Solution) -> FloatArray:
    """Shape (local cells, d): the mean of u_h. Its divergence is constant, so the face fluxes alone give it."""
    mesh, faces = solution.mesh, solution.mesh.faces
    slots, outflow = faces.of_cells, faces.outflow(solution.face_flux)
    return _moments(slots.offsets, slots.values, outflow, faces.centroids, mesh.centroids) / mesh.volumes[:, None]


@compiled
def _moments(
    offsets: IntArray, faces: IntArray, outflow: FloatArray, ends: FloatArray, centres: FloatArray
) -> FloatArray:
    moments = np.zeros(centres.shape)
    for cell in range(len(centres)):
        for slot in range(offsets[cell], offsets[cell + 1]):
            for k in range(centres.shape[1]):
                moments[cell, k] += outflow[slot] * (ends[faces[slot], k] - centres[cell, k])
    return moments


def affine_form(submesh: Submesh, outflows: FloatArray) -> tuple[FloatArray, FloatArray]:
    """ū of shape (simplices, d) and b of shape (simplices,), for which the flux is ū + b (x - the centroid)."""
    scaled = outflows / (submesh.dimension * submesh.volumes[:, None])
    means = np.zeros((len(outflows), submesh.dimension))
    origins = submesh.points[submesh.simplices[:, 0]]
    growth = scaled.sum(axis=1)
    for i in range(1, submesh.dimension + 1):
        weights = growth / (submesh.dimension + 1) - scaled[:, i]
        means += weights[:, None] * (submesh.points[submesh.simplices[:, i]] - origins)
    return means, growth


def vertex_fluxes(submesh: Submesh, outflows: FloatArray) -> FloatArray:
    """Shape (d, d + 1, simplices): an RT0 flux at the vertices."""
    means, growth = affine_form(submesh, outflows)
    arms = submesh.points[submesh.simplices] - submesh.centroids[:, None]
    return np.ascontiguousarray((means[:, None] + growth[:, None, None] * arms).T)


def sampled(at_vertices: FloatArray, barycentric: FloatArray) -> FloatArray:
    """From an affine field (d, d + 1, n) and coordinates (d + 1, samples, n or 1) to values (d, samples, n)."""
    if barycentric.shape[2] == 1:
        return barycentric[:, :, 0].T @ at_vertices
    return np.einsum("kin,isn->ksn", at_vertices, barycentric)
