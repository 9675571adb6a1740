"""The loops of the estimators. Their *columns* are, by connection: the velocities, and the flows, lin and alg."""

import numpy as np

from ..arrays.types import FloatArray, IntArray
from .fluids.fluid import Sizes
from .kernels import tight

# The offsets of the owned cells' slots, and each slot's connection and share of it.
type Slots = tuple[IntArray, IntArray, FloatArray]

_at = np.uint64


@tight
def combine(
    sizes: Sizes,
    velocities: FloatArray,
    start: FloatArray,
    later: FloatArray,
    earlier: FloatArray,
    end: FloatArray,
    columns: FloatArray,
) -> None:
    """Fill the columns, from the flows at the start and the end of a Newton iteration and their two linear changes."""
    m, phases = len(sizes[0]), len(sizes[1]) - 1
    for link in range(len(columns)):
        for p in range(phases):
            columns[link, p] = velocities[link, p]
        for c in range(m):
            columns[link, phases + c] = end[link, c]
            columns[link, phases + m + c] = start[link, c] + later[link, c] - end[link, c]
            columns[link, phases + 2 * m + c] = later[link, c] - earlier[link, c]


@tight
def add_point_values(
    sizes: Sizes,
    slots: Slots,
    vertices: tuple[IntArray, IntArray],
    matrices: tuple[FloatArray, FloatArray, FloatArray],
    fields: tuple[IntArray, FloatArray, FloatArray, FloatArray, FloatArray],
    outflows: FloatArray,
    points: FloatArray,
) -> None:
    """Fill the outflows of u = -K∇P, which is the velocity less K ρ g ∇z, and sum weighted values by vertex."""
    (offsets, links, shares), (vertex_offsets, corners), (sinking, weights, corrections) = slots, vertices, matrices
    parents, drops, values, columns, rises = fields
    m, phases, place = len(sizes[0]), len(sizes[1]) - 1, 0
    for cell in range(len(offsets) - 1):
        parent, first, count = _at(parents[cell]), offsets[cell], offsets[cell + 1] - offsets[cell]
        for i in range(count):
            slot = _at(first + i)
            for p in range(phases):
                outflows[slot, p] = (
                    shares[slot] * columns[_at(links[slot]), p] - sinking[slot] * values[parent, m + phases + p]
                )
        for v in range(vertex_offsets[cell], vertex_offsets[cell + 1]):
            x, y, z = 0.0, 0.0, 0.0
            for i in range(count):
                entry, slot = corrections[_at(place + i)], _at(first + i)
                x += entry * outflows[slot, 0]
                y += entry * outflows[slot, min(1, phases - 1)]
                z += entry * outflows[slot, phases - 1]
            place += count
            for p in range(phases):
                pressure = values[parent, m + p]
                if len(rises):
                    pressure += drops[cell] * values[parent, m + phases + p] + rises[cell, p]
                points[_at(corners[_at(v)]), p] += weights[_at(v)] * pressure + (x if p == 0 else y if p == 1 else z)


@tight
def measure_mismatch(
    starts: tuple[int, ...],
    offsets: IntArray,
    vertices: tuple[IntArray, IntArray],
    factors: FloatArray,
    points: FloatArray,
    outflows: FloatArray,
    work: FloatArray,
    mismatches: FloatArray,
) -> None:
    """Fill ‖u + K∇ζ‖ of each cell and phase."""
    (vertex_offsets, corners), phases, place = vertices, len(starts) - 1, 0
    for cell in range(len(offsets) - 1):
        first, free = vertex_offsets[cell], vertex_offsets[cell + 1] - vertex_offsets[cell] - 1
        size, base = free + offsets[cell + 1] - offsets[cell], _at(corners[first])
        for i in range(free):
            for p in range(phases):
                work[i, p] = points[_at(corners[_at(first + 1 + i)]), p] - points[base, p]
        for i in range(size - free):
            for p in range(phases):
                work[_at(free + i), p] = outflows[_at(offsets[cell] + i), p]
        xx, yy, zz = 0.0, 0.0, 0.0
        for i in range(size):
            x, y, z = 0.0, 0.0, 0.0
            for j in range(size - i):
                entry, row = factors[_at(place + j)], _at(i + j)
                x += entry * work[row, 0]
                y += entry * work[row, 1]
                z += entry * work[row, 2]
            place += size - i
            xx, yy, zz = xx + x * x, yy + y * y, zz + z * z
        for p in range(phases):
            mismatches[cell, p] = np.sqrt(xx if p == 0 else yy if p == 1 else zz)


@tight
def _norms(matrices: FloatArray, place: int, count: int, work: FloatArray) -> tuple[float, float, float, float]:
    """√(UᵀA U) for the four columns U of `work`."""
    aa, bb, cc, dd = 0.0, 0.0, 0.0, 0.0
    for i in range(count):
        half = 0.5 * matrices[_at(place + i * count + i)]
        a, b, c, d = half * work[i, 0], half * work[i, 1], half * work[i, 2], half * work[i, 3]
        for j in range(i):
            entry = matrices[_at(place + i * count + j)]
            a, b, c, d = a + entry * work[j, 0], b + entry * work[j, 1], c + entry * work[j, 2], d + entry * work[j, 3]
        aa, bb, cc, dd = aa + a * work[i, 0], bb + b * work[i, 1], cc + c * work[i, 2], dd + d * work[i, 3]
    return np.sqrt(abs(2 * aa)), np.sqrt(abs(2 * bb)), np.sqrt(abs(2 * cc)), np.sqrt(abs(2 * dd))


@tight
def measure_fluxes(
    sizes: Sizes,
    slots: Slots,
    constants: tuple[FloatArray, FloatArray, FloatArray, FloatArray],
    fields: tuple[IntArray, FloatArray, FloatArray, FloatArray, FloatArray, float],
    sinks: tuple[FloatArray, FloatArray, FloatArray, FloatArray, FloatArray, FloatArray],
    instants: tuple[FloatArray, FloatArray, FloatArray, FloatArray],
    work: FloatArray,
    squares: FloatArray,
    sums: FloatArray,
) -> None:
    """Fill the arrays of `Estimate`: `sums` has those of `squares`, then the residual and the nonconformity."""
    (size, starts, members), (offsets, links, shares) = sizes, slots
    scales, matrices, weights, portions = constants
    parents, values, columns, debts, jumps, length = fields
    start, later, earlier, end, start_residual, later_residual = sinks
    old_fluxes, old_mismatches, fluxes, mismatches = instants
    m, phases, place = len(size), len(starts) - 1, 0
    for cell in range(len(offsets) - 1):
        parent, first, count = _at(parents[cell]), offsets[cell], offsets[cell + 1] - offsets[cell]
        weight, portion = weights[cell], portions[cell]
        for c in range(m):
            x, y, z, apart = 0.0, 0.0, 0.0, 0.0
            for p in range(phases):
                mobility = 0.0
                for pair in range(starts[p], starts[p + 1]):
                    if members[pair] == c:
                        mobility = values[parent, _at(m + 2 * phases + 1 + pair)]
                x, y, z = (mobility, y, z) if p == 0 else (x, mobility, z) if p == 1 else (x, y, mobility)
                # The mismatch is affine in time, so its norm lies below the line between those at the two ends.
                old, new = old_mismatches[cell, p], mismatches[cell, p]
                apart += mobility * mobility * (old * old + old * new + new * new) / 3
            for i in range(count):
                slot = _at(first + i)
                link, share = _at(links[slot]), shares[slot]
                own = share * (x * columns[link, 0] + y * columns[link, 1] + z * columns[link, 2])
                fluxes[slot, c] = own
                work[i, 0], work[i, 1] = share * columns[link, phases + c] - own, own - old_fluxes[slot, c]
                work[i, 2], work[i, 3] = (
                    share * columns[link, phases + m + c],
                    share * columns[link, phases + 2 * m + c],
                )
            upwinding, temporal, linearization, algebraic = _norms(matrices, place, count, work)
            spatial = upwinding + (weight * abs(jumps[cell, c]) / length if len(jumps) else 0.0)
            linearization += weight * portion * abs(start[parent, c] + later[parent, c] - end[parent, c])
            algebraic += weight * portion * abs(later[parent, c] - earlier[parent, c])
            remainder = weight * abs(
                portion * (start_residual[parent, c] + later_residual[parent, c]) + debts[cell, c] / length
            )
            steady, scale = spatial + linearization + algebraic + remainder, scales[c] ** 2
            squares[cell, 0] += scale * (spatial + np.sqrt(apart)) ** 2
            squares[cell, 1] += scale * temporal**2 / 3
            squares[cell, 2] += scale * linearization**2
            squares[cell, 3] += scale * algebraic**2
            squares[cell, 4] += scale * remainder**2
            squares[cell, 5] += scale * upwinding**2
            sums[6] += scale * (temporal**2 / 3 + temporal * steady + steady**2)
            sums[7] += scale * apart
        place += count * count
        for k in range(6):
            sums[k] += squares[cell, k]
