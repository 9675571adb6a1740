"""The phase-upwinded flows through the connections, and their derivatives, for any phases and components.

A phase's *velocity* is its flow through a connection at unit mobility, with the mean density of the two cells. Rows of
`values` and `slopes` are those of `Properties`. `newton` is 1, or 0 to hold the mobilities still.
"""

import numpy as np

from ..arrays.compiled import tight
from ..arrays.types import FloatArray
from .fluids.fluid import Sizes
from .network import Stencil


@tight
def _velocity(stencil: Stencil, link: int, values: FloatArray, pressure: int, density: int, gravity: float) -> float:
    pairs, transmissibilities, falls, offsets, further, coefficients = stencil
    a, b = pairs[link, 0], pairs[link, 1]
    velocity = transmissibilities[link] * (values[a, pressure] - values[b, pressure])
    if len(further):
        for k in range(offsets[link], offsets[link + 1]):
            velocity += coefficients[k] * (values[further[k], pressure] - values[a, pressure])
    return velocity - 0.5 * gravity * falls[link] * (values[a, density] + values[b, density])


# The velocities and the components' flows by connection, and each cell's net outflow.
type Flows = tuple[FloatArray, FloatArray, FloatArray]


@tight
def _add_flow(sizes: Sizes, stencil: Stencil, gravity: float, values: FloatArray, link: int, results: Flows) -> None:
    (size, starts, members), (velocities, flows, net) = sizes, results
    m, phases, a, b = len(size), len(starts) - 1, stencil[0][link, 0], stencil[0][link, 1]
    for c in range(m):
        flows[link, c] = 0.0
    for p in range(phases):
        velocity = velocities[link, p] = _velocity(stencil, link, values, m + p, m + phases + p, gravity)
        up = a if velocity >= 0 else b
        for pair in range(starts[p], starts[p + 1]):
            flows[link, np.uint64(members[pair])] += velocity * values[up, np.uint64(m + 2 * phases + 1 + pair)]
    for c in range(m):
        net[a, c] += flows[link, c]
        net[b, c] -= flows[link, c]


@tight
def add_flows(sizes: Sizes, stencil: Stencil, gravity: float, values: FloatArray, results: Flows) -> None:
    """Fill the velocities and the components' flows, and add those to each cell's net outflow."""
    for link in range(len(stencil[0])):
        _add_flow(sizes, stencil, gravity, values, link, results)


@tight
def renew_flow(sizes: Sizes, stencil: Stencil, gravity: float, values: FloatArray, link: int, results: Flows) -> None:
    """Bring the results of `add_flows` up to date for one connection."""
    for c in range(len(sizes[0])):
        results[2][stencil[0][link, 0], c] -= results[1][link, c]
        results[2][stencil[0][link, 1], c] += results[1][link, c]
    _add_flow(sizes, stencil, gravity, values, link, results)


@tight
def add_own_slopes(
    sizes: Sizes,
    stencil: Stencil,
    gravity: float,
    values: FloatArray,
    slopes: FloatArray,
    velocities: FloatArray,
    link: int,
    cell: int,
    block: FloatArray,
) -> None:
    """Add the derivatives of a cell's outflow through one connection by its own unknowns, a row for each component."""
    (size, starts, members), (pairs, transmissibilities, falls, offsets, _, coefficients) = sizes, stencil
    m, phases, a, b = len(size), len(starts) - 1, pairs[link, 0], pairs[link, 1]
    sign, own = 1.0 if a == cell else -1.0, transmissibilities[link]
    for k in range(offsets[link], offsets[link + 1]):
        own -= coefficients[k] * (a == cell)
    weight = 0.5 * sign * gravity * falls[link]
    for p in range(phases):
        up, leaving = a if velocities[link, p] >= 0 else b, max(sign * velocities[link, p], 0.0)
        for pair in range(starts[p], starts[p + 1]):
            row = np.uint64(m + 2 * phases + 1 + pair)
            for j in range(m):
                faster = own * slopes[cell, m + p, j] - weight * slopes[cell, m + phases + p, j]
                block[np.uint64(members[pair]), j] += values[up, row] * faster + leaving * slopes[cell, row, j]


@tight
def add_slopes(
    sizes: Sizes,
    stencil: Stencil,
    gravity: float,
    newton: float,
    values: FloatArray,
    slopes: FloatArray,
    velocities: FloatArray,
    places: np.ndarray,
    further_places: np.ndarray,
    entries: FloatArray,
) -> None:
    """Add the derivatives of the net outflows to the entries of `BlockRows`.

    `places` has the blocks aa, ab, ba and bb of each connection, and `further_places` aj and bj.
    """
    size, starts, members = sizes
    pairs, transmissibilities, falls, offsets, further, coefficients = stencil
    m, phases = len(size), len(starts) - 1
    for link in range(len(pairs)):
        a, b = pairs[link, 0], pairs[link, 1]
        aa, ab, ba, bb = places[link, 0], places[link, 1], places[link, 2], places[link, 3]
        own, other, weight = transmissibilities[link], -transmissibilities[link], 0.5 * gravity * falls[link]
        for k in range(offsets[link], offsets[link + 1]):
            own -= coefficients[k]
        for p in range(phases):
            velocity = velocities[link, p]
            up = a if velocity >= 0 else b
            from_a, from_b = newton * max(velocity, 0.0), newton * min(velocity, 0.0)
            for pair in range(starts[p], starts[p + 1]):
                c, row = np.uint64(members[pair]), np.uint64(m + 2 * phases + 1 + pair)
                mobility = values[up, row]
                for j in range(m):
                    by_a = mobility * (own * slopes[a, m + p, j] - weight * slopes[a, m + phases + p, j])
                    by_b = mobility * (other * slopes[b, m + p, j] - weight * slopes[b, m + phases + p, j])
                    by_a += from_a * slopes[up, row, j]
                    by_b += from_b * slopes[up, row, j]
                    entries[j, aa, c] += by_a
                    entries[j, ab, c] += by_b
                    entries[j, ba, c] -= by_a
                    entries[j, bb, c] -= by_b
                for k in range(offsets[link], offsets[link + 1]):
                    for j in range(m):
                        slope = mobility * coefficients[k] * slopes[further[k], m + p, j]
                        entries[j, further_places[k, 0], c] += slope
                        entries[j, further_places[k, 1], c] -= slope


@tight
def property_changes(sizes: Sizes, slopes: FloatArray, change: FloatArray, changes: FloatArray) -> None:
    """Fill `changes` with the first-order changes of the properties."""
    size, starts, members = sizes
    for cell in range(len(change)):
        for row in range(len(size) + 2 * len(starts) - 1 + len(members)):
            total = 0.0
            for j in range(len(size)):
                total += slopes[cell, row, j] * change[cell, j]
            changes[cell, row] = total


@tight
def add_flow_changes(
    sizes: Sizes,
    stencil: Stencil,
    gravity: float,
    newton: float,
    values: FloatArray,
    changes: FloatArray,
    velocities: FloatArray,
    flows: FloatArray,
    net: FloatArray,
) -> None:
    """Fill `flows` with their first-order changes, and add those to each cell's net outflow."""
    (size, starts, members), pairs = sizes, stencil[0]
    m, phases = len(size), len(starts) - 1
    for link in range(len(pairs)):
        a, b = pairs[link, 0], pairs[link, 1]
        for c in range(m):
            flows[link, c] = 0.0
        for p in range(phases):
            velocity, faster = velocities[link, p], _velocity(stencil, link, changes, m + p, m + phases + p, gravity)
            up = a if velocity >= 0 else b
            for pair in range(starts[p], starts[p + 1]):
                row = np.uint64(m + 2 * phases + 1 + pair)
                flows[link, np.uint64(members[pair])] += faster * values[up, row] + newton * velocity * changes[up, row]
        for c in range(m):
            net[a, c] += flows[link, c]
            net[b, c] -= flows[link, c]
