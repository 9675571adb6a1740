"""The loops of the estimators. They visit the model's own cells, and take their values from the merged ones.

A connection has 1 + m quads: the phases' velocities; then for each component its flow, 0, lin and alg. A cell has
2 + 2m: the phases' pressures and densities; each component's mobilities in them; and for each component the linear
residual, 0, lin and alg of its sinks.

The flows of a merged cell are shared out over the connections around it. Inside it they solve a two-point problem that
shares its net outflow by pore volume. The *potentials* of that problem have a quad for each one of a connection.
"""

import numpy as np

from ..arrays.compiled import Size, tight
from ..arrays.lanes import Quad, lane, quad, root
from ..arrays.lanes import load_quad as load
from ..arrays.lanes import store_quad as store
from ..arrays.types import FloatArray, IntArray
from .fluids.fluid import Sizes

# The offsets of a list for each owned cell; and their length if that is always the same, so that loops are unrolled.
type Lists = tuple[IntArray, Size]
# By slot: its connection, its share of that, and the cell across it with the conductance to there. By connection: that
# of the merged cells and its share of it. Then the quads of those connections, and the potentials.
type Flows = tuple[np.ndarray, FloatArray, np.ndarray, FloatArray, IntArray, FloatArray, FloatArray, FloatArray]
# At the start of a Newton iteration, its linear change from there and from iterate i, and at its end.
type Stages = tuple[FloatArray, FloatArray, FloatArray, FloatArray]

_at = np.uint64


@tight
def _phases(count: int, values: FloatArray, row: int, first: int) -> Quad:
    second, third = values[row, first + 1] if count > 1 else 0.0, values[row, first + 2] if count > 2 else 0.0
    return quad(values[row, first], second, third, 0.0)


@tight
def _errors(stages: Stages, row: int, c: int, first: float) -> Quad:
    start, change, latest, end = stages
    return quad(first, 0.0, start[row, c] + change[row, c] - end[row, c], latest[row, c])


@tight
def pack_connections(sizes: Sizes, velocities: FloatArray, flows: Stages, quads: FloatArray) -> None:
    """Fill the quads of the connections."""
    m, phases = len(sizes[0]), len(sizes[1]) - 1
    for link in range(len(velocities)):
        store(quads, link * (1 + m), _phases(phases, velocities, link, 0))
        for c in range(m):
            store(quads, link * (1 + m) + 1 + c, _errors(flows, link, c, flows[3][link, c]))


@tight
def pack_cells(
    sizes: Sizes, values: FloatArray, sinks: Stages, residuals: tuple[FloatArray, FloatArray], quads: FloatArray
) -> None:
    """Fill the quads of the cells. The residuals are the first two stages."""
    (size, starts, members), m, phases = sizes, len(sizes[0]), len(sizes[1]) - 1
    for cell in range(len(quads)):
        first = cell * (2 + 2 * m)
        store(quads, first, _phases(phases, values, cell, m))
        store(quads, first + 1, _phases(phases, values, cell, m + phases))
        for c in range(len(size)):
            store(quads, first + 2 + c, quad(0.0, 0.0, 0.0, 0.0))
            store(quads, first + 2 + m + c, _errors(sinks, cell, c, residuals[0][cell, c] + residuals[1][cell, c]))
        for p in range(phases):
            for pair in range(starts[p], starts[p + 1]):
                quads[cell, _at(2 + members[pair]), p] = values[cell, _at(m + 2 * phases + 1 + pair)]


@tight
def _span(lists: Lists, cell: int) -> tuple[int, int]:
    offsets, size = lists
    return (cell * len(size), len(size)) if len(size) else (offsets[cell], offsets[cell + 1] - offsets[cell])


@tight
def _outflows(flows: Flows, cell: int, slot: int, width: int, count: int, work: FloatArray, place: int) -> None:
    """Put the first `count` of a slot's `width` quads in `work`."""
    links, shares, across, conductances, wholes, whole_shares, quads, potentials = flows
    link = links[_at(slot)]
    whole = wholes[link]
    if whole >= 0:
        share = shares[_at(slot)] * whole_shares[link]
        for k in range(count):
            store(work, place + k, share * load(quads, whole * width + k))
    else:
        conductance, other = conductances[_at(slot)], np.int64(across[_at(slot)])
        for k in range(count):
            drop = load(potentials, cell * width + k) - load(potentials, other * width + k)
            store(work, place + k, conductance * drop)


@tight
def solve_blocks(
    size: Size,
    slots: Lists,
    flows: Flows,
    merged: tuple[int, IntArray],
    blocks: tuple[IntArray, IntArray, IntArray, FloatArray],
    work: FloatArray,
) -> None:
    """Fill the potentials in the blocks of one level that are merged. A block of one cell gets zeros."""
    (number, levels), (offsets, members, starts, inverses), width = merged, blocks, 1 + len(size)
    links, shares, _, _, wholes, whole_shares, quads, potentials = flows
    for block in range(len(offsets) - 1):
        first, count = offsets[block], offsets[block + 1] - offsets[block]
        if levels[_at(members[_at(first)])] != number:
            continue
        for j in range(count):
            for k in range(width):
                store(work, j * width + k, quad(0.0, 0.0, 0.0, 0.0))
            start, sides = _span(slots, members[_at(first + j)])
            for i in range(sides):
                link = links[_at(start + i)]
                whole, share = max(wholes[link], 0), shares[_at(start + i)] * whole_shares[link]
                for k in range(width):
                    store(work, j * width + k, load(work, j * width + k) - share * load(quads, whole * width + k))
        for i in range(count):
            for k in range(width):
                total = quad(0.0, 0.0, 0.0, 0.0)
                for j in range(count):
                    total = total + inverses[_at(starts[block] + j * count + i)] * load(work, j * width + k)
                store(potentials, members[_at(first + i)] * width + k, total)


@tight
def add_point_values(
    size: Size,
    lists: tuple[Lists, Lists, np.ndarray],
    flows: Flows,
    matrices: tuple[FloatArray, FloatArray, np.ndarray],
    fields: tuple[IntArray, IntArray, FloatArray, float, FloatArray],
    work: FloatArray,
    points: FloatArray,
) -> None:
    """Sum weighted pressures by vertex. Their flux u = -K∇P is the velocity less K ρ g ∇z."""
    (slots, vertices, corners), (sinking, weights, corrections) = lists, matrices
    (parents, levels, drops, gravity, cells), width, place = fields, 1 + len(size), 0
    for cell in range(len(levels)):
        (first, count), (start, corner_count) = _span(slots, cell), _span(vertices, cell)
        pressure, density = load(cells, parents[cell] * 2 * width), load(cells, parents[cell] * 2 * width + 1)
        if levels[cell]:
            pressure = pressure + gravity * drops[cell] * density + load(flows[7], cell * width)
        for i in range(count):
            _outflows(flows, cell, first + i, width, 1, work, i)
            store(work, i, load(work, i) - sinking[_at(first + i)] * density)
        for v in range(corner_count):
            total, corner = weights[_at(start + v)] * pressure, corners[_at(start + v)]
            for i in range(count):
                total = total + corrections[_at(place + i)] * load(work, i)
            place += count
            store(points, corner, load(points, corner) + total)


@tight
def _mismatch(factors: FloatArray, place: int, count: int, work: FloatArray, first: int) -> Quad:
    """|F x| for a packed upper triangular F, and the quads x in `work` from `first` on."""
    square = quad(0.0, 0.0, 0.0, 0.0)
    for i in range(count):
        row = quad(0.0, 0.0, 0.0, 0.0)
        for j in range(count - i):
            row = row + factors[_at(place + j)] * load(work, first + i + j)
        place += count - i
        square = square + row * row
    return root(square)


@tight
def _energy(matrices: FloatArray, place: int, count: int, work: FloatArray, first: int, stride: int) -> Quad:
    """√(UᵀA U) for a packed lower triangle of A whose entries off the diagonal are doubled."""
    square = quad(0.0, 0.0, 0.0, 0.0)
    for i in range(count):
        row = quad(0.0, 0.0, 0.0, 0.0)
        for j in range(i + 1):
            row = row + matrices[_at(place + j)] * load(work, first + j * stride)
        place += i + 1
        square = square + row * load(work, first + i * stride)
    return root(square)


@tight
def measure_cells(
    size: Size,
    lists: tuple[Lists, Lists, np.ndarray],
    flows: Flows,
    matrices: tuple[FloatArray, ...],
    fields: tuple[IntArray, FloatArray, FloatArray, FloatArray, FloatArray, FloatArray, float],
    instants: tuple[FloatArray, FloatArray, FloatArray, FloatArray],
    work: FloatArray,
    squares: FloatArray,
    sums: FloatArray,
) -> None:
    """Fill the arrays of `Estimate`: `sums` has those of `squares`, then the residual and the nonconformity."""
    (slots, vertices, corners), (sinking, factors, rounding, energies, weights, scales) = lists, matrices
    parents, portions, cells, points, debts, jumps, length = fields
    old_fluxes, old_mismatches, fluxes, mismatches = instants
    m, width, factor, energy = len(size), 1 + len(size), 0, 0
    causes, others = quad(0.0, 0.0, 0.0, 0.0), quad(0.0, 0.0, 0.0, 0.0)
    for cell in range(len(squares)):
        (first, count), (start, corner_count) = _span(slots, cell), _span(vertices, cell)
        parent, free, rest = parents[cell] * 2 * width, corner_count - 1, count * width
        for v in range(free):
            store(work, rest + v, load(points, corners[_at(start + 1 + v)]) - load(points, corners[_at(start)]))
        for i in range(count):
            _outflows(flows, cell, first + i, width, width, work, i * width)
            store(work, rest + free + i, load(work, i * width) - sinking[_at(first + i)] * load(cells, parent + 1))
        new = _mismatch(factors, factor, free + count, work, rest)
        if rounding[cell]:
            kappa, size_of_flux = rounding[cell], _energy(energies, energy, count, work, rest + free, 1)
            new = (1 + kappa / 2) * new + kappa * (1 + kappa) * size_of_flux
        store(mismatches, cell, new)
        # The mismatch is affine in time, so its norm lies below the line between those at the two ends.
        old = load(old_mismatches, cell)
        mean = (1 / 3) * (old * old + old * new + new * new)

        weight, portion = weights[cell], portions[cell]
        own_causes, own_others = quad(0.0, 0.0, 0.0, 0.0), quad(0.0, 0.0, 0.0, 0.0)
        for c in range(m):
            mobilities, sinks = load(cells, parent + 2 + c), portion * load(cells, parent + 2 + m + c)
            x, y, z = lane(mobilities, 0), lane(mobilities, 1), lane(mobilities, 2)
            for i in range(count):
                row = _at(i * width)
                own = fluxes[_at(first + i), c] = x * work[row, 0] + y * work[row, 1] + z * work[row, 2]
                both = quad(-own, own - old_fluxes[_at(first + i), c], 0.0, 0.0)
                store(work, i * width + 1 + c, load(work, i * width + 1 + c) + both)
            norms = _energy(energies, energy, count, work, 1 + c, width)
            jump = jumps[cell, c] / length if len(jumps) else 0.0
            sized = norms + weight * quad(abs(jump), 0.0, abs(lane(sinks, 2)), abs(lane(sinks, 3)))
            remainder, temporal = weight * abs(lane(sinks, 0) + debts[cell, c] / length), lane(norms, 1)
            steady = lane(sized, 0) + lane(sized, 2) + lane(sized, 3) + remainder
            apart = x * x * lane(mean, 0) + y * y * lane(mean, 1) + z * z * lane(mean, 2)
            sized = sized + quad(np.sqrt(apart), 0.0, 0.0, 0.0)
            residual = temporal * temporal / 3 + temporal * steady + steady * steady
            own_causes = own_causes + scales[c] ** 2 * sized * sized
            own_others = own_others + scales[c] ** 2 * quad(remainder**2, lane(norms, 0) ** 2, residual, apart)
        own_causes = own_causes * quad(1.0, 1 / 3, 1.0, 1.0)
        for k in range(4):
            squares[cell, k] = lane(own_causes, k)
        squares[cell, 4], squares[cell, 5] = lane(own_others, 0), lane(own_others, 1)
        causes, others = causes + own_causes, others + own_others
        factor, energy = factor + (free + count) * (free + count + 1) // 2, energy + count * (count + 1) // 2
    store(sums, 0, causes)
    store(sums, 1, others)


@tight
def pack_triangles(offsets: IntArray, matrices: FloatArray, packed: FloatArray) -> None:
    """Fill `packed` for `_energy`, from full matrices with a row for each slot."""
    place, start = 0, 0
    for cell in range(len(offsets) - 1):
        count = offsets[cell + 1] - offsets[cell]
        for i in range(count):
            for j in range(i + 1):
                packed[place + j] = matrices[start + i * count + j] * (1 + (j < i))
            place += i + 1
        start += count * count
