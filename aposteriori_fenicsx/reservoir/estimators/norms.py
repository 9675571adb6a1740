"""The elementwise estimators of the paper's theorem (Section 7.10), as products with each cell's matrices.

For a cell K and a component c, with ‖Θ‖ = √(Θᵀ A_MFE Θ) and w the cell's `Network.weights`:

    η_upw = ‖F_c upwinded - F_c with K's own mobilities‖
    η_NC  = ν_p C_p,c ‖u_p + K∇ζ_p‖                              for each phase p
    η_sp  = η_upw + w |what a change of grid has moved| / τ + (Σ_p η_NC²)^½
    η_tm  = ‖F_c with K's own mobilities, now - before‖ (tⁿ - t) / τ
    η_lin = ‖Θ_lin‖ + w |linearized sinks - true sinks|
    η_alg = ‖Θ_alg‖ + w |sinks at iterate i + j - at iterate i|
    η_rem = w |linear residual + the last step's mass defect / τ|

A *sink* is the rate at which a cell stores a component or loses it to wells. The kernel gives the means of the squares
over the time step, summed over the components in their scales. The tests of the estimators hold them equal to integrals
of the lifted fluxes in DOLFINx.

A *quad* is four numbers that one instruction treats together: the three phases and a spare, or four estimators.
The tables at the top of `face_fluxes` say what each quad of the input holds.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.compiled import Size, njit_inline
from ...kernels.lanes import Quad, lane, load_quad, quad, root, store_quad
from ...kernels.types import FloatArray, IntArray
from .face_fluxes import SlotFlows, list_span, slot_outflows
from .point_values import CellGeometry, MergedCells


class NormMatrices(NamedTuple):
    """The matrices of all owned cells, packed one after the other.

    Attributes:
        energies: The lower triangle of A_MFE, with the entries off the diagonal doubled.
        mismatch_factors: An upper triangular F with |F x| = ‖u + K∇ζ‖, for x the point values less the first, and then
            the outflows. FᵀF is the paper's combination of A_MFE, S_FE and M_FE, but F suffers no cancellation.
        rounding: κ of `CellMatrices`, or zero where it does not matter.
        weights: `Network.weights`.
    """

    energies: FloatArray
    mismatch_factors: FloatArray
    rounding: FloatArray
    weights: FloatArray


class Snapshot(NamedTuple):
    """The owned cells at one end of a time step.

    Attributes:
        fluxes: Shape (slots, components): the outflows with each cell's own mobilities.
        mismatches: Shape (cells, 4): ‖u + K∇ζ‖ of each phase, and zeros.
    """

    fluxes: FloatArray
    mismatches: FloatArray


class StepStart(NamedTuple):
    """What a time step takes over from the one before, on the owned cells.

    Attributes:
        snapshot: At its start.
        mass_defect: Shape (cells, components): the amounts that the last step's flows left, less those of its states.
        moved: The same shape, or no rows: what a change of the grid has added to them since.
        length: τ.
    """

    snapshot: Snapshot
    mass_defect: FloatArray
    moved: FloatArray
    length: float


class Measures(NamedTuple):
    """What `measure_cells` fills in.

    Attributes:
        snapshot: At the end of the step.
        squares: See `StepEstimate.cells`.
        sums: Their six sums, then the squared bound of the residual, and that of the nonconformity.
    """

    snapshot: Snapshot
    squares: FloatArray
    sums: FloatArray


@njit_inline
def _mismatch(factors: FloatArray, place: int, count: int, work: FloatArray, first: int) -> Quad:
    """|F x| for a packed upper triangular F, and the quads x in `work` from `first` on."""
    square = quad(0.0, 0.0, 0.0, 0.0)
    for i in range(count):
        row = quad(0.0, 0.0, 0.0, 0.0)
        for j in range(count - i):
            row = row + factors[np.uint64(place + j)] * load_quad(work, first + i + j)
        place += count - i
        square = square + row * row
    return root(square)


@njit_inline
def _energy_norm(energies: FloatArray, place: int, count: int, work: FloatArray, first: int, stride: int) -> Quad:
    """√(Uᵀ A U) of the quads U in `work`: the paper's lemma "Energy norm and MFE element matrix" (Section 5.6)."""
    square = quad(0.0, 0.0, 0.0, 0.0)
    for i in range(count):
        row = quad(0.0, 0.0, 0.0, 0.0)
        for j in range(i + 1):
            row = row + energies[np.uint64(place + j)] * load_quad(work, first + j * stride)
        place += i + 1
        square = square + row * load_quad(work, first + i * stride)
    return root(square)


@njit_inline
def measure_cells(
    size: Size,
    scales: FloatArray,
    geometry: CellGeometry,
    matrices: NormMatrices,
    flows: SlotFlows,
    cells: MergedCells,
    points: FloatArray,
    start: StepStart,
    work: FloatArray,
    results: Measures,
) -> None:
    """Evaluate the formulas at the top of this module in every owned cell.

    `work` holds 1 + m quads for each slot of a cell, and after them the vector x of `NormMatrices.mismatch_factors`.
    """
    m = len(size)
    width = 1 + m
    zero = quad(0.0, 0.0, 0.0, 0.0)
    factor_place = energy_place = 0
    # Lanes of causes: spatial, temporal, linearization, algebraic. Of others: remainder, upwinding, and both bounds.
    all_causes = all_others = zero
    for cell in range(len(results.squares)):
        first_slot, sides = list_span(flows.slots.lists, cell)
        first_corner, corners = list_span(geometry.vertices, cell)
        # A merged cell has 2 + 2m quads: pressures, densities, then m of mobilities and m of sinks.
        parent = cells.parents[cell] * 2 * width
        x_points = sides * width
        x_fluxes = x_points + corners - 1
        x_length = corners - 1 + sides

        # The nonconformity ‖u + K∇ζ‖ of each phase.
        for v in range(corners - 1):
            value = load_quad(points, geometry.corners[np.uint64(first_corner + 1 + v)])
            store_quad(work, x_points + v, value - load_quad(points, geometry.corners[np.uint64(first_corner)]))
        for i in range(sides):
            slot_outflows(flows, cell, first_slot + i, width, width, work, i * width)
            sinking = geometry.sinking[np.uint64(first_slot + i)] * load_quad(cells.quads, parent + 1)
            store_quad(work, x_fluxes + i, load_quad(work, i * width) - sinking)
        new = _mismatch(matrices.mismatch_factors, factor_place, x_length, work, x_points)
        kappa = matrices.rounding[cell]
        if kappa:
            flux_norm = _energy_norm(matrices.energies, energy_place, sides, work, x_fluxes, 1)
            new = (1 + kappa / 2) * new + kappa * (1 + kappa) * flux_norm
        store_quad(results.snapshot.mismatches, cell, new)
        # The mismatch is affine in time, so its norm lies below the line between those at the two ends.
        old = load_quad(start.snapshot.mismatches, cell)
        mean = (1 / 3) * (old * old + old * new + new * new)

        weight = matrices.weights[cell]
        share = cells.shares[cell]
        causes = others = zero
        for c in range(m):
            mobilities = load_quad(cells.quads, parent + 2 + c)
            x, y, z = lane(mobilities, 0), lane(mobilities, 1), lane(mobilities, 2)
            sinks = share * load_quad(cells.quads, parent + 2 + m + c)

            # Turn each slot's quad of this component into Θ_upw, Θ_tm at the step's start, Θ_lin and Θ_alg.
            for i in range(sides):
                row = np.uint64(i * width)
                slot = np.uint64(first_slot + i)
                own = results.snapshot.fluxes[slot, c] = x * work[row, 0] + y * work[row, 1] + z * work[row, 2]
                differences = quad(-own, own - start.snapshot.fluxes[slot, c], 0.0, 0.0)
                store_quad(work, i * width + 1 + c, load_quad(work, i * width + 1 + c) + differences)
            norms = _energy_norm(matrices.energies, energy_place, sides, work, 1 + c, width)

            moved = start.moved[cell, c] / start.length if len(start.moved) else 0.0
            estimators = norms + weight * quad(abs(moved), 0.0, abs(lane(sinks, 2)), abs(lane(sinks, 3)))
            remainder = weight * abs(lane(sinks, 0) + start.mass_defect[cell, c] / start.length)
            temporal = lane(norms, 1)
            steady = lane(estimators, 0) + lane(estimators, 2) + lane(estimators, 3) + remainder
            nonconformity = x * x * lane(mean, 0) + y * y * lane(mean, 1) + z * z * lane(mean, 2)
            estimators = estimators + quad(np.sqrt(nonconformity), 0.0, 0.0, 0.0)
            # The mean over the step of (steady + temporal (tⁿ - t)/τ)².
            residual = temporal * temporal / 3 + temporal * steady + steady * steady
            causes = causes + scales[c] ** 2 * estimators * estimators
            others = others + scales[c] ** 2 * quad(remainder**2, lane(norms, 0) ** 2, residual, nonconformity)
        # η_tm falls linearly to zero over the step, so the mean of its square is a third of that at the start.
        causes = causes * quad(1.0, 1 / 3, 1.0, 1.0)
        for k in range(4):
            results.squares[cell, k] = lane(causes, k)
        results.squares[cell, 4] = lane(others, 0)
        results.squares[cell, 5] = lane(others, 1)
        all_causes = all_causes + causes
        all_others = all_others + others
        factor_place += x_length * (x_length + 1) // 2
        energy_place += sides * (sides + 1) // 2
    store_quad(results.sums, 0, all_causes)
    store_quad(results.sums, 1, all_others)


def packed_energies(offsets: IntArray, matrices: FloatArray) -> FloatArray:
    """`NormMatrices.energies`, from the offsets of the cells' slots and their full matrices, one after the other."""
    sides = np.diff(offsets)
    packed = np.empty(sides @ (sides + 1) // 2)
    _pack_triangles(offsets, matrices, packed)
    return packed


@njit_inline
def _pack_triangles(offsets: IntArray, matrices: FloatArray, packed: FloatArray) -> None:
    place = start = 0
    for cell in range(len(offsets) - 1):
        count = offsets[cell + 1] - offsets[cell]
        for i in range(count):
            for j in range(i + 1):
                packed[place + j] = matrices[start + i * count + j] * (1 + (j < i))
            place += i + 1
        start += count * count
