"""The face fluxes that OpenFOAM's Laplacian gives for a potential, for cases that do not store them."""

from dataclasses import dataclass, replace

import numpy as np

from ....errors import InputError
from ....kernels.ragged import sum_by
from ....kernels.types import FloatArray
from ....mesh.inner_surfaces import surfaces_of
from ....mesh.mesh import Mesh
from ....problems.cell_data import cell_data
from ....schemes.cell_shapes import cell_shapes
from ....schemes.diagnosis import diagnose
from ....schemes.solution import Solution
from ....schemes.two_point_fluxes import pressure_drops
from ....schemes.warped_faces import WholeFaces, shared_flux, whole_faces
from ..program_run import Laplacian

# OpenFOAM's least distance along the normal, as a share of that between the centres.
_LEAST_COSINE = 0.05


@dataclass(frozen=True, eq=False)
class _Stencil:
    """The measures of each local face's whole, as OpenFOAM takes them.

    Attributes:
        normals: Shape (faces, d): of unit length.
        steps: Shape (faces, d): from the first cell's centroid to the second's, or along the normal to the boundary.
        weights: By slot: the cell's weight in linear interpolation.
    """

    normals: FloatArray
    steps: FloatArray
    weights: FloatArray

    def interpolated(self, mesh: Mesh, values: FloatArray) -> FloatArray:
        """By face, from values by cell of any shape."""
        by_slot = values[mesh.faces.of_cells.rows]
        return mesh.faces.slot_sums(np.einsum("n,n...->n...", self.weights, by_slot))


def with_rebuilt_flux(solution: Solution, scheme: Laplacian) -> Solution:
    """The solution with the fluxes of its pressures. Collective, also in failure.

    With n the unit normal, δ the step between the centres, and K and ∇p interpolated from the cells,

        ∂p/∂n = Δp/(n·δ) + (n - δ/(n·δ))·∇p,    flux = -area (n·Kn ∂p/∂n + (Kn - (n·Kn) n)·∇p).

    The second term of ∂p/∂n is the non-orthogonal correction.
    """
    mesh = solution.mesh
    data = solution.data
    if data.law is not None or surfaces_of(mesh) or any(own.kind != "cells" for own in data.exchanges):
        raise InputError("with a nonlinear law, a Robin condition or inner surfaces, the case must have a face flux")
    faces = mesh.faces
    given = cell_data(mesh, data)
    wholes = whole_faces(mesh)
    stencil = _stencil(mesh, wholes)
    tensors = cell_shapes(mesh, data.permeability).tensors
    if scheme.is_harmonic:
        tensors = np.linalg.inv(stencil.interpolated(mesh, np.linalg.inv(tensors)))
    else:
        tensors = stencil.interpolated(mesh, tensors)
    conormals = np.einsum("nij,nj->ni", tensors, stencil.normals)
    across = np.vecdot(conormals, stencil.normals)

    lengths = np.linalg.norm(stencil.steps, axis=1)
    heights = np.maximum(np.vecdot(stencil.steps, stencil.normals), _LEAST_COSINE * lengths)
    rises = given.dirichlet_pressure - pressure_drops(mesh, solution.head - given.reference_pressure)
    inflow = -wholes.sums(given.neumann_flux) / wholes.areas * (not scheme.ignores_inflow)
    rises = np.where(given.is_neumann, inflow * heights / across, rises)
    gradients = stencil.interpolated(mesh, _gradients(mesh, wholes, stencil, rises, scheme))

    slopes = rises / (lengths if scheme.is_orthogonal else heights)
    corrections = np.vecdot(stencil.normals - stencil.steps / heights[:, None], gradients)
    if scheme.limiter < 1:
        largest = np.abs(slopes) * scheme.limiter / (1 - scheme.limiter)
        corrections = np.clip(corrections, -largest, largest)
    along = np.vecdot(conormals - across[:, None] * stencil.normals, gradients)
    parts = -wholes.shares * wholes.areas * (across * (slopes + corrections) + along)
    flows = faces.layout.update(wholes.sums(np.where(given.is_neumann, given.neumann_flux, parts)))

    flux = shared_flux(mesh, data, given, wholes, flows)
    warnings = diagnose(mesh, data, flux, solution.pressure, wholes.areas, np.zeros(len(faces), bool))
    return replace(solution, face_flux=flux, warnings=warnings)


def _stencil(mesh: Mesh, wholes: WholeFaces) -> _Stencil:
    faces = mesh.faces
    of_slots = faces.of_cells.values
    normals = wholes.normals / wholes.areas[:, None]
    arms = mesh.fragment.labels.anchors[faces.label_rows[of_slots]] - mesh.centroids[faces.of_cells.rows]
    steps = faces.slot_sums(faces.signs[:, None] * arms)
    steps = np.where(faces.on_boundary[:, None], np.vecdot(steps, normals)[:, None] * normals, steps)
    # A centroid may lie in the plane of a face of a cell that is not convex.
    heights = np.abs(np.vecdot(arms, normals[of_slots])) + np.finfo(float).eps * np.linalg.norm(arms, axis=1)
    return _Stencil(normals, steps, 1 / heights / faces.slot_sums(1 / heights)[of_slots])


def _gradients(mesh: Mesh, wholes: WholeFaces, stencil: _Stencil, rises: FloatArray, scheme: Laplacian) -> FloatArray:
    """Shape (local cells, d), from the rise of the pressure along each face's step. Collective."""
    faces = mesh.faces
    cells = faces.of_cells.rows
    of_slots = faces.of_cells.values
    weights = np.where(faces.on_boundary[of_slots], 1.0, 1 - stencil.weights) * (wholes.shares * wholes.areas)[of_slots]
    if not scheme.has_least_squares:
        sums = sum_by(cells, (weights * rises[of_slots])[:, None] * stencil.normals[of_slots], mesh.local_count)
        return mesh.layout.update(sums / mesh.volumes[:, None])
    steps = stencil.steps[of_slots]
    weighted = (weights / np.vecdot(steps, steps))[:, None] * steps
    matrices = sum_by(cells, weighted[:, :, None] * steps[:, None], mesh.local_count)
    loads = sum_by(cells, weighted * rises[of_slots, None], mesh.local_count)
    return mesh.layout.update(np.einsum("nij,nj->ni", np.linalg.pinv(matrices, hermitian=True), loads))
