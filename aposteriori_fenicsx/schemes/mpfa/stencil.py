"""Eliminate the subfaces' pressures in each region, which leaves fluxes as sums over cell pressures.

With g a corner's gradient, the flow out through its subface is q = -n·K g - t (Δ - g·arm). The second term is the
stabilisation of hfv. It vanishes in a corner with d faces, where the scheme is the O-method as published.
"""

import numpy as np
from scipy.sparse import csr_array

from ...arrays.compiled import compiled
from ...arrays.ragged import offsets_of, ranges, sum_by
from ...arrays.types import BoolArray, FloatArray, IntArray
from ...mesh.mesh import Mesh
from ...problems.data import CellData, Data
from ...problems.fields import refuse_simplices
from ..cell_centred import CellCentredSystem
from ..cell_shapes import CellShapes, cell_shapes, shapes_with
from .gradients import corner_gradients
from .regions import ADVICE, Regions, find_regions

_INNER, _PRESSURE, _FLUX = 0, 1, 2
# Relative to the largest of their row: entries that are rounding, and pivots that are.
_NOISE = 1e-13
_LOST_PIVOT = 1e-15


def discretise(mesh: Mesh, data: Data, given: CellData) -> CellCentredSystem:
    """The O-method with the problem's boundary conditions. Collective.

    Raises:
        InputError: If the method is not defined on this mesh.
    """
    shapes = cell_shapes(mesh, data.permeability)
    regions = find_regions(mesh, shapes, given.held, given.held & ~given.has_pressure)
    at_vertices = data.pressure.at_vertices[regions.vertices.repeat(np.diff(regions.subface_offsets))] - given.reference
    pressure = given.pressure[regions.faces]
    pressure += np.where(given.has_pressure[regions.faces], regions.leans * (at_vertices - pressure), 0.0)
    values = np.where(given.held[regions.faces], pressure, regions.shares * given.flux[regions.faces])
    stencil, flux = _fluxes(mesh, shapes, regions, given.held, values)
    flux = np.where(given.has_flux & ~given.held, given.flux, flux)
    return CellCentredSystem(mesh, given, stencil, flux, shapes.two_point_weights, symmetric=False)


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
    shapes, none = shapes_with(mesh, tensors), np.zeros(len(mesh.faces), bool)
    regions = find_regions(mesh, shapes, none, none)
    return _fluxes(mesh, shapes, regions, none, np.zeros(len(regions.faces)))[0]


def _fluxes(
    mesh: Mesh, shapes: CellShapes, regions: Regions, held: BoolArray, values: FloatArray
) -> tuple[csr_array, FloatArray]:
    """The stencil, and the face fluxes at zero cell pressures with these given values on the boundary's subfaces."""
    faces, slots, gradients = mesh.faces, regions.slots, corner_gradients(mesh, shapes, regions)
    shares, kinds = regions.shares[regions.subfaces], np.where(held, _PRESSURE, faces.on_boundary * _FLUX)
    weights = shares * shapes.two_point_weights[slots]
    pulls = weights[:, None] * regions.arms - shares[:, None] * shapes.conormals[slots]
    subface_counts, corner_counts = np.diff(regions.subface_offsets), np.diff(regions.corner_offsets)
    sizes = corner_counts.repeat(subface_counts)
    offsets, flux = offsets_of(sizes), np.zeros(len(sizes))
    entries, failed = np.zeros(offsets[-1]), np.zeros(len(mesh.submesh.points), bool)
    failed[regions.vertices] = _eliminate(
        (regions.subface_offsets, regions.corner_offsets, regions.contact_offsets, offsets),
        (regions.subfaces, faces.signs[slots], weights, pulls),
        (gradients.slopes, gradients.borrowed, gradients.weights),
        kinds[regions.faces],
        values,
        entries,
        flux,
    )
    refuse_simplices(
        mesh,
        failed[mesh.submesh.simplices].any(axis=1),
        f"the scheme mpfa cannot handle this mesh ({ADVICE}): its local system is singular at a vertex",
    )
    columns = regions.cells[ranges(regions.corner_offsets[:-1].repeat(subface_counts), sizes)]
    kept = entries != 0
    places = (regions.faces.repeat(sizes)[kept], columns[kept])
    stencil = csr_array((entries[kept], places), shape=(len(faces), mesh.local_count))
    return stencil, sum_by(regions.faces, flux, len(faces))


@compiled
def _eliminate(
    all_offsets: tuple[IntArray, IntArray, IntArray, IntArray],
    contacts: tuple[IntArray, FloatArray, FloatArray, FloatArray],
    gradients: tuple[FloatArray, FloatArray, FloatArray],
    kinds: IntArray,
    values: FloatArray,
    entries: FloatArray,
    flux: FloatArray,
) -> BoolArray:
    """Fill `entries` and `flux` by subface, and tell which regions fail.

    Each row below is a linear form in a region's subface pressures, its cell pressures and the number 1.
    """
    subface_offsets, corner_offsets, contact_offsets, entry_offsets = all_offsets
    subfaces, signs, weights, pulls = contacts
    slopes, borrowed, lenders = gradients
    d, failed = slopes.shape[1], np.zeros(len(corner_offsets) - 1, np.bool_)
    for region in range(len(failed)):
        s0, c0 = subface_offsets[region], corner_offsets[region]
        n, cells = subface_offsets[region + 1] - s0, corner_offsets[region + 1] - c0
        width = n + cells + 1
        mean, lent = np.zeros((d, width)), 0.0
        for c in range(c0, c0 + cells):
            lent += lenders[c]
            for i in range(contact_offsets[c], contact_offsets[c + 1]):
                for k in range(d):
                    mean[k, subfaces[i] - s0] += lenders[c] * slopes[i, k]
                    mean[k, n + c - c0] -= lenders[c] * slopes[i, k]

        equations, flows, least = np.zeros((n, width)), np.zeros((n, width)), np.full(n, np.inf)
        gradient, row = np.empty((d, width)), np.empty(width)
        for c in range(c0, c0 + cells):
            gradient[:] = 0.0
            for k in range(d):
                for i in range(contact_offsets[c], contact_offsets[c + 1]):
                    gradient[k, subfaces[i] - s0] += slopes[i, k]
                    gradient[k, n + c - c0] -= slopes[i, k]
                for m in range(d if lenders[c] == 0 else 0):
                    for j in range(width):
                        gradient[k, j] += borrowed[c, k, m] * mean[m, j] / lent
            for i in range(contact_offsets[c], contact_offsets[c + 1]):
                s = subfaces[i] - s0
                row[:] = 0.0
                row[s], row[n + c - c0] = -weights[i], weights[i]
                for k in range(d):
                    for j in range(width):
                        row[j] += pulls[i, k] * gradient[k, j]
                # The flux is taken from the less conductive side, where it is not a small difference of large terms.
                for j in range(width):
                    equations[s, j] += row[j]
                    if weights[i] < least[s]:
                        flows[s, j] = signs[i] * row[j]
                least[s] = min(least[s], weights[i])
        for s in range(n):
            if kinds[s0 + s] == _PRESSURE:
                equations[s] = 0.0
                equations[s, s] = 1.0
            if kinds[s0 + s] != _INNER:
                equations[s, width - 1] = -values[s0 + s]

        failed[region] = not _reduce(equations)
        for s in range(n):
            if kinds[s0 + s] != _FLUX:
                largest = 0.0
                for j in range(n, width):
                    for m in range(n):
                        flows[s, j] -= flows[s, m] * equations[m, j]
                    if j < width - 1:
                        largest = max(largest, abs(flows[s, j]))
                flux[s0 + s] = flows[s, width - 1]
                for c in range(cells):
                    if abs(flows[s, n + c]) > _NOISE * largest:
                        entries[entry_offsets[s0 + s] + c] = flows[s, n + c]
    return failed


@compiled
def _reduce(rows: FloatArray) -> bool:
    """Turn the leading square into the identity by Gauss-Jordan elimination, unless it is singular."""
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
