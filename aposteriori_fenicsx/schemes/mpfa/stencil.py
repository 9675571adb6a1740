"""Eliminate the subfaces' pressures in each region, which leaves fluxes as sums over cell pressures.

With g and Δ as in `gradients`, the flow out of a corner through a subface is q = -n·K g - t (Δ - g·arm). Here n is as
long as the subface's area, and t is its half transmissibility. The second term is the stabilisation of hfv. It vanishes
in a corner with d faces, where the scheme is the O-method as published.

Each subface has one equation: its two flows cancel, or it meets its Dirichlet or Neumann condition.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...errors import InputError
from ...kernels.compiled import njit_cached
from ...kernels.ragged import offsets_of, ranges, sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...mesh.mesh import Mesh
from ...problems.cell_data import CellData
from ...problems.data import Data
from ...problems.fields import refuse_simplices
from ..cell_centred import CellCentredSystem
from ..cell_shapes import CellShapes, cell_shapes, shapes_with
from .gradients import corner_gradients
from .regions import ADVICE, Regions, find_regions

# The kinds of subface.
_INTERIOR, _DIRICHLET, _NEUMANN = range(3)
# A coefficient below this share of its flux's largest is rounding error. Dropping it keeps the stencil sparse.
_NOISE = 1e-13
# A pivot below this, in rows scaled to a largest entry of 1, means that a region's system is singular.
_LOST_PIVOT = 1e-15


def discretise(mesh: Mesh, data: Data, cell_data: CellData) -> CellCentredSystem:
    """The O-method with the problem's boundary conditions. Collective.

    Raises:
        InputError: If the method is not defined on this mesh.
    """
    if cell_data.resistance is not None:
        raise InputError("the scheme mpfa takes no Robin condition or barrier with a resistance; use hfv")
    shapes = cell_shapes(mesh, data.permeability)
    is_dirichlet = cell_data.pressure_is_fixed
    regions = find_regions(mesh, shapes, is_dirichlet, at_centroid=is_dirichlet & ~cell_data.is_dirichlet)

    # The Dirichlet data at each point of continuity lie between their mean on the face and their value at the vertex.
    subface_vertices = regions.vertices.repeat(np.diff(regions.subface_offsets))
    at_vertices = data.dirichlet.at_vertices[subface_vertices] - cell_data.reference_pressure
    pressure = cell_data.dirichlet_pressure[regions.faces]
    leaning = cell_data.is_dirichlet[regions.faces] & (regions.leans > 0)
    pressure += np.where(leaning, regions.leans * (at_vertices - pressure), 0.0)
    boundary_values = np.where(
        is_dirichlet[regions.faces], pressure, regions.shares * cell_data.neumann_flux[regions.faces]
    )

    stencil, flux = _fluxes(mesh, shapes, regions, is_dirichlet=is_dirichlet, boundary_values=boundary_values)
    return CellCentredSystem(
        mesh=mesh,
        cell_data=cell_data,
        stencil=stencil,
        boundary_flux=np.where(cell_data.is_neumann & ~is_dirichlet, cell_data.neumann_flux, flux),
        transmissibilities=shapes.half_transmissibilities,
        symmetric=False,
    )


def no_flow_stencil(mesh: Mesh, tensors: FloatArray) -> csr_array:
    """The matrix from cell pressures to face fluxes, where the whole boundary is a wall. Collective.

    Args:
        mesh: The cells.
        tensors: Shape (local cells, d, d): K, symmetric and positive definite.

    Returns:
        Shape (local faces, local cells), with the signs of `Faces`. The rows of the owned cells' faces are complete,
        and those of boundary faces are empty. On boxes with diagonal tensors it is the two-point stencil.

    Raises:
        InputError: If the method is not defined on this mesh.
    """
    shapes = shapes_with(mesh, tensors)
    no_faces = np.zeros(len(mesh.faces), bool)
    regions = find_regions(mesh, shapes, is_dirichlet=no_faces, at_centroid=no_faces)
    stencil, _ = _fluxes(mesh, shapes, regions, is_dirichlet=no_faces, boundary_values=np.zeros(len(regions.faces)))
    return stencil


class _LocalSystems(NamedTuple):
    """What the regions' equations are made of, as a kernel can take it. The offsets are those of `Regions`.

    Attributes:
        subfaces: By contact: its subface.
        signs: By contact: 1 where its face points out of its cell, and -1 where it points in.
        transmissibilities: By contact: t.
        gradient_factors: By contact: t arm - K n, so that q = -t Δ + this·g.
        slopes: By contact: those of `Gradients`.
        borrowed: By corner: likewise.
        lending_weights: By corner: the `weights` of `Gradients`.
        kinds: By subface: interior, Dirichlet or Neumann.
        boundary_values: By subface: its Dirichlet or Neumann data.
    """

    subface_offsets: IntArray
    corner_offsets: IntArray
    contact_offsets: IntArray
    subfaces: IntArray
    signs: FloatArray
    transmissibilities: FloatArray
    gradient_factors: FloatArray
    slopes: FloatArray
    borrowed: FloatArray
    lending_weights: FloatArray
    kinds: IntArray
    boundary_values: FloatArray


def _fluxes(
    mesh: Mesh, shapes: CellShapes, regions: Regions, *, is_dirichlet: BoolArray, boundary_values: FloatArray
) -> tuple[csr_array, FloatArray]:
    """The stencil, and the face fluxes at zero cell pressures with these data on the boundary's subfaces."""
    faces = mesh.faces
    gradients = corner_gradients(mesh, shapes, regions)
    shares = regions.shares[regions.subfaces]
    transmissibilities = shares * shapes.half_transmissibilities[regions.slots]
    face_kinds = np.where(is_dirichlet, _DIRICHLET, np.where(faces.on_boundary, _NEUMANN, _INTERIOR))
    systems = _LocalSystems(
        subface_offsets=regions.subface_offsets,
        corner_offsets=regions.corner_offsets,
        contact_offsets=regions.contact_offsets,
        subfaces=regions.subfaces,
        signs=faces.signs[regions.slots],
        transmissibilities=transmissibilities,
        gradient_factors=transmissibilities[:, None] * regions.arms - shares[:, None] * shapes.conormals[regions.slots],
        slopes=gradients.slopes,
        borrowed=gradients.borrowed,
        lending_weights=gradients.weights,
        kinds=face_kinds[regions.faces],
        boundary_values=boundary_values,
    )

    # Each subface's flux has a coefficient for each corner of its region.
    subface_counts = np.diff(regions.subface_offsets)
    row_sizes = np.diff(regions.corner_offsets).repeat(subface_counts)
    row_offsets = offsets_of(row_sizes)
    coefficients = np.zeros(row_offsets[-1])
    boundary_flux = np.zeros(len(row_sizes))
    singular = np.zeros(len(mesh.submesh.points), bool)
    singular[regions.vertices] = _eliminate(systems, row_offsets, coefficients, boundary_flux)
    refuse_simplices(
        mesh,
        singular[mesh.submesh.simplices].any(axis=1),
        f"the scheme mpfa cannot handle this mesh ({ADVICE}): its local system is singular at a vertex",
    )

    rows = regions.faces.repeat(row_sizes)
    columns = regions.cells[ranges(regions.corner_offsets[:-1].repeat(subface_counts), row_sizes)]
    kept = coefficients != 0
    stencil = csr_array((coefficients[kept], (rows[kept], columns[kept])), shape=(len(faces), mesh.local_count))
    return stencil, sum_by(regions.faces, boundary_flux, len(faces))


@njit_cached
def _eliminate(
    systems: _LocalSystems, row_offsets: IntArray, coefficients: FloatArray, boundary_flux: FloatArray
) -> BoolArray:
    """Solve each region's equations for its subface pressures, and put those into its flows.

    It fills each subface's `coefficients` of the cell pressures, from its row offset on, and its `boundary_flux`.
    Returns whether each region's system is singular.
    """
    singular = np.zeros(len(systems.corner_offsets) - 1, np.bool_)
    for region in range(len(singular)):
        equations, flows = _region_equations(systems, region)
        singular[region] = not _reduce(equations)
        first_subface = systems.subface_offsets[region]
        subface_count, width = equations.shape
        for s in range(subface_count):
            if systems.kinds[first_subface + s] == _NEUMANN:
                continue
            largest = 0.0
            for j in range(subface_count, width):
                for m in range(subface_count):
                    flows[s, j] -= flows[s, m] * equations[m, j]
                if j < width - 1:
                    largest = max(largest, abs(flows[s, j]))
            boundary_flux[first_subface + s] = flows[s, width - 1]
            for corner in range(width - 1 - subface_count):
                if abs(flows[s, subface_count + corner]) > _NOISE * largest:
                    coefficients[row_offsets[first_subface + s] + corner] = flows[s, subface_count + corner]
    return singular


@njit_cached
def _region_equations(systems: _LocalSystems, region: int) -> tuple[FloatArray, FloatArray]:
    """For each subface of one region: the left side of its equation, whose right side is zero, and its flow.

    Each is a row: a linear form in the region's subface pressures, then its cell pressures, and then the number 1.
    """
    d = systems.slopes.shape[1]
    first_subface = systems.subface_offsets[region]
    subface_count = systems.subface_offsets[region + 1] - first_subface
    first_corner = systems.corner_offsets[region]
    corners = range(first_corner, systems.corner_offsets[region + 1])
    width = subface_count + len(corners) + 1

    # The mean gradient ḡ, before division by the sum of the weights.
    mean_gradient = np.zeros((d, width))
    weight_sum = 0.0
    for corner in corners:
        cell_column = subface_count + corner - first_corner
        weight = systems.lending_weights[corner]
        weight_sum += weight
        for contact in range(systems.contact_offsets[corner], systems.contact_offsets[corner + 1]):
            for k in range(d):
                mean_gradient[k, systems.subfaces[contact] - first_subface] += weight * systems.slopes[contact, k]
                mean_gradient[k, cell_column] -= weight * systems.slopes[contact, k]

    equations = np.zeros((subface_count, width))
    flows = np.zeros((subface_count, width))
    least_transmissibility = np.full(subface_count, np.inf)
    gradient = np.empty((d, width))
    outflow = np.empty(width)
    for corner in corners:
        cell_column = subface_count + corner - first_corner
        contacts = range(systems.contact_offsets[corner], systems.contact_offsets[corner + 1])
        gradient[:] = 0.0
        for k in range(d):
            for contact in contacts:
                gradient[k, systems.subfaces[contact] - first_subface] += systems.slopes[contact, k]
                gradient[k, cell_column] -= systems.slopes[contact, k]
            if systems.lending_weights[corner] == 0:
                for m in range(d):
                    for j in range(width):
                        gradient[k, j] += systems.borrowed[corner, k, m] * mean_gradient[m, j] / weight_sum

        for contact in contacts:
            s = systems.subfaces[contact] - first_subface
            transmissibility = systems.transmissibilities[contact]
            outflow[:] = 0.0
            outflow[s] = -transmissibility
            outflow[cell_column] = transmissibility
            for k in range(d):
                for j in range(width):
                    outflow[j] += systems.gradient_factors[contact, k] * gradient[k, j]
            # The flux is taken from the less conductive side, where it is not a small difference of large terms.
            for j in range(width):
                equations[s, j] += outflow[j]
                if transmissibility < least_transmissibility[s]:
                    flows[s, j] = systems.signs[contact] * outflow[j]
            least_transmissibility[s] = min(least_transmissibility[s], transmissibility)

    for s in range(subface_count):
        if systems.kinds[first_subface + s] == _DIRICHLET:
            equations[s] = 0.0
            equations[s, s] = 1.0
        if systems.kinds[first_subface + s] != _INTERIOR:
            equations[s, width - 1] = -systems.boundary_values[first_subface + s]
    return equations, flows


@njit_cached
def _reduce(rows: FloatArray) -> bool:
    """Turn the leading square into the identity by Gauss-Jordan elimination with pivoting. False if it is singular."""
    n, width = rows.shape
    for i in range(n):
        largest = 0.0
        for j in range(n):
            largest = max(largest, abs(rows[i, j]))
        for j in range(width):
            rows[i, j] /= largest
    for i in range(n):
        best = i
        for m in range(i + 1, n):
            if abs(rows[m, i]) > abs(rows[best, i]):
                best = m
        pivot = rows[best, i]
        if not abs(pivot) > _LOST_PIVOT:
            return False
        for j in range(i, width):
            rows[best, j], rows[i, j] = rows[i, j], rows[best, j] / pivot
        for m in range(n):
            factor = rows[m, i]
            if m != i and factor != 0:
                for j in range(i, width):
                    rows[m, j] -= factor * rows[i, j]
    return True
