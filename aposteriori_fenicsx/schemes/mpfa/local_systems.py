"""Eliminate the subfaces' pressures in each region, which leaves fluxes as sums over cell pressures.

With g and Δ as in `gradients`, the flow out of a corner through a subface is q = -n·K g - t (Δ - g·arm). Here n is as
long as the subface's area, and t is its half transmissibility. The second term is the stabilisation of hfv. It vanishes
in a corner with d faces, where the scheme is the O-method as published.

Each subface has a pressure λ and one equation. With q and q' for the flows out of its two cells:

    inner       q + q' = c λ - b, where c and b are its share of a leak, or zero
    Dirichlet   λ - r q = g, where r is the resistance of a Robin condition, or zero
    Neumann     q = g_N
    barrier     q + q' = 0 on one side, and λ - λ' = r q on the other
"""

from typing import NamedTuple

import numpy as np

from ...kernels.compiled import njit_cached
from ...kernels.types import BoolArray, FloatArray, IntArray

# The kinds of subface. Of the two on a barrier, the first carries the flux.
INNER, DIRICHLET, NEUMANN, BARRIER, BARRIER_TWIN = range(5)
# A coefficient below this share of its flux's largest is rounding error. Dropping it keeps the stencil sparse.
_NOISE = 1e-13
# A pivot below this, in rows scaled to a largest entry of 1, means that a region's system is singular.
_LOST_PIVOT = 1e-15


class LocalSystems(NamedTuple):
    """What the regions' equations are made of, as a kernel can take it. The offsets are those of `Regions`.

    Attributes:
        subfaces: By contact: its subface.
        signs: By contact: 1 where its face points out of its cell, and -1 where it points in.
        transmissibilities: By contact: t.
        gradient_factors: By contact: t arm - K n, so that q = -t Δ + this·g.
        slopes: By contact: those of `Gradients`.
        borrowed: By corner: likewise.
        lending_weights: By corner: the `weights` of `Gradients`.
        kinds: By subface.
        twins: By subface: those of `Regions`.
        resistances: By subface: r.
        leakances: By subface: c.
        data: By subface: g, g_N or b.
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
    twins: IntArray
    resistances: FloatArray
    leakances: FloatArray
    data: FloatArray


@njit_cached
def eliminate(systems: LocalSystems, row_offsets: IntArray, fluxes: FloatArray, pressures: FloatArray) -> BoolArray:
    """Solve each region's equations for its subface pressures, and put those into its flows.

    From each subface's row offset on, it fills `fluxes` with the coefficients of its region's cell pressures, and then
    of the number 1. It fills `pressures` likewise, unless that is empty. Returns whether each region is singular.
    """
    singular = np.zeros(len(systems.corner_offsets) - 1, np.bool_)
    for region in range(len(singular)):
        equations, flows = _region_equations(systems, region)
        singular[region] = not _reduce(equations)
        first_subface = systems.subface_offsets[region]
        subface_count, width = equations.shape
        for s in range(subface_count):
            row = row_offsets[first_subface + s]
            for j in range(width - subface_count if len(pressures) else 0):
                pressures[row + j] = -equations[s, subface_count + j]
            if systems.kinds[first_subface + s] in (NEUMANN, BARRIER_TWIN):
                continue
            largest = 0.0
            for j in range(subface_count, width):
                for m in range(subface_count):
                    flows[s, j] -= flows[s, m] * equations[m, j]
                if j < width - 1:
                    largest = max(largest, abs(flows[s, j]))
            fluxes[row + width - 1 - subface_count] = flows[s, width - 1]
            for corner in range(width - 1 - subface_count):
                if abs(flows[s, subface_count + corner]) > _NOISE * largest:
                    fluxes[row + corner] = flows[s, subface_count + corner]
    return singular


@njit_cached
def _region_equations(systems: LocalSystems, region: int) -> tuple[FloatArray, FloatArray]:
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
    signs = np.empty(subface_count)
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
            # On a leak, it is the mean of both sides'.
            has_leak = systems.kinds[first_subface + s] == INNER and (
                systems.leakances[first_subface + s] != 0 or systems.data[first_subface + s] != 0
            )
            for j in range(width):
                equations[s, j] += outflow[j]
                if has_leak:
                    flows[s, j] += systems.signs[contact] * outflow[j] / 2
                elif transmissibility < least_transmissibility[s]:
                    flows[s, j] = systems.signs[contact] * outflow[j]
            signs[s] = systems.signs[contact]
            least_transmissibility[s] = min(least_transmissibility[s], transmissibility)

    # So far each equation's row holds the sum of its subface's outflows.
    for s in range(subface_count):
        kind = systems.kinds[first_subface + s]
        twin = systems.twins[first_subface + s] - first_subface
        resistance = systems.resistances[first_subface + s]
        given = systems.data[first_subface + s]
        if kind == INNER:
            equations[s, s] -= systems.leakances[first_subface + s]
            equations[s, width - 1] = given
        elif kind == NEUMANN:
            equations[s, width - 1] = -given
        elif kind != BARRIER_TWIN:
            # The drop of pressure across the resistance.
            drop = np.zeros(width)
            drop[s] = 1.0
            drop[twin if kind == BARRIER else width - 1] = -1.0 if kind == BARRIER else -given
            for j in range(width):
                if kind == BARRIER:
                    equations[twin, j] += equations[s, j]
                equations[s, j] = drop[j] - resistance * equations[s, j]
                if resistance * least_transmissibility[s] > 1:
                    flows[s, j] = signs[s] * drop[j] / resistance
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
