"""The phase-upwinded flows through the connections, and their derivatives, for any phases and components.

As in the paper's Section 7.5, a phase's *velocity* F_p,K,σ is its flow through a connection at unit mobility, with the
mean density of the two cells. A component's *flow* is F_c,K,σ = Σ_p ν_p C_p,c F_p,K,σ, with the mobility ν_p C_p,c of
the cell that the phase comes from. `values` and `slopes` are those of `Properties`.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.compiled import njit_inline
from ...kernels.types import FloatArray, IndexArray
from ..fluids.properties import MixtureSizes, Properties
from .network import Stencil


class FluxLaw(NamedTuple):
    """What the kernels need to turn the cells' properties into flows.

    Attributes:
        sizes: Of the mixture.
        stencil: The connections.
        gravity: g.
        mobility_weight: The factor of the mobilities' derivatives. It is 1 for Newton's method, and 0 for that of the
            paper's remark "Blending Newton and fixed-point linearizations" (Section 7.6).
    """

    sizes: MixtureSizes
    stencil: Stencil
    gravity: float
    mobility_weight: float


class FlowArrays(NamedTuple):
    """The results of `add_flows`.

    Attributes:
        velocities: Shape (connections, phases).
        flows: Shape (connections, components).
        net: Shape (cells, components): each cell's net outflow is added to it.
    """

    velocities: FloatArray
    flows: FloatArray
    net: FloatArray


class BlockPlaces(NamedTuple):
    """Where each connection's derivatives go among the blocks of `BlockRows`.

    Attributes:
        pairs: Shape (connections, 4): the blocks aa, ab, ba and bb of its cells a and b.
        further: Shape (further cells, 2): the blocks aj and bj.
    """

    pairs: IndexArray
    further: IndexArray


@njit_inline
def _velocity(law: FluxLaw, link: int, values: FloatArray, phase: int) -> float:
    """F_p,K,σ of one connection. It is linear in `values`, so it also gives the change from their changes."""
    pairs, transmissibilities, falls, offsets, further, coefficients = law.stencil
    pressure = len(law.sizes.size) + phase
    density = pressure + len(law.sizes.starts) - 1
    a, b = pairs[link, 0], pairs[link, 1]
    velocity = transmissibilities[link] * (values[a, pressure] - values[b, pressure])
    if len(further):
        for k in range(offsets[link], offsets[link + 1]):
            velocity += coefficients[k] * (values[further[k], pressure] - values[a, pressure])
    return velocity - 0.5 * law.gravity * falls[link] * (values[a, density] + values[b, density])


@njit_inline
def mobility_column(sizes: MixtureSizes, pair: int) -> np.uint64:
    """The column of a pair's mobility in `Properties.values`."""
    return np.uint64(len(sizes.size) + 2 * (len(sizes.starts) - 1) + 1 + pair)


@njit_inline
def _add_flow(law: FluxLaw, values: FloatArray, link: int, results: FlowArrays) -> None:
    size, starts, members = law.sizes
    velocities, flows, net = results
    a, b = law.stencil.pairs[link, 0], law.stencil.pairs[link, 1]
    for c in range(len(size)):
        flows[link, c] = 0.0
    for p in range(len(starts) - 1):
        velocity = velocities[link, p] = _velocity(law, link, values, p)
        upstream = a if velocity >= 0 else b
        for pair in range(starts[p], starts[p + 1]):
            flows[link, np.uint64(members[pair])] += velocity * values[upstream, mobility_column(law.sizes, pair)]
    for c in range(len(size)):
        net[a, c] += flows[link, c]
        net[b, c] -= flows[link, c]


@njit_inline
def add_flows(law: FluxLaw, values: FloatArray, results: FlowArrays) -> None:
    """Fill in the velocities and the upwinded flows of Section 7.5, and add those to each cell's net outflow."""
    for link in range(len(law.stencil.pairs)):
        _add_flow(law, values, link, results)


@njit_inline
def renew_flow(law: FluxLaw, values: FloatArray, link: int, results: FlowArrays) -> None:
    """Bring the results of `add_flows` up to date for one connection."""
    for c in range(len(law.sizes.size)):
        results.net[law.stencil.pairs[link, 0], c] -= results.flows[link, c]
        results.net[law.stencil.pairs[link, 1], c] += results.flows[link, c]
    _add_flow(law, values, link, results)


@njit_inline
def add_own_slopes(
    law: FluxLaw, properties: Properties, velocities: FloatArray, link: int, cell: int, block: FloatArray
) -> None:
    """Add the exact derivatives of a cell's outflow through one connection by its own unknowns, a row a component."""
    size, starts, members = law.sizes
    pairs, transmissibilities, falls, offsets, _, coefficients = law.stencil
    values = properties.values
    slopes = properties.slopes
    m = len(size)
    phases = len(starts) - 1
    a, b = pairs[link, 0], pairs[link, 1]
    sign = 1.0 if a == cell else -1.0
    by_pressure = transmissibilities[link]
    for k in range(offsets[link], offsets[link + 1]):
        by_pressure -= coefficients[k] * (a == cell)
    by_density = 0.5 * sign * law.gravity * falls[link]
    for p in range(phases):
        upstream = a if velocities[link, p] >= 0 else b
        leaving = max(sign * velocities[link, p], 0.0)
        for pair in range(starts[p], starts[p + 1]):
            column = mobility_column(law.sizes, pair)
            c = np.uint64(members[pair])
            for j in range(m):
                d_velocity = by_pressure * slopes[cell, m + p, j] - by_density * slopes[cell, m + phases + p, j]
                block[c, j] += values[upstream, column] * d_velocity + leaving * slopes[cell, column, j]


@njit_inline
def add_slopes(
    law: FluxLaw, properties: Properties, velocities: FloatArray, places: BlockPlaces, entries: FloatArray
) -> None:
    """Add the derivatives of the net outflows to `BlockRows.entries`: the flows' part of the Jacobian (Section 7.6)."""
    size, starts, members = law.sizes
    pairs, transmissibilities, falls, offsets, further, coefficients = law.stencil
    values = properties.values
    slopes = properties.slopes
    m = len(size)
    phases = len(starts) - 1
    for link in range(len(pairs)):
        a, b = pairs[link, 0], pairs[link, 1]
        aa, ab = places.pairs[link, 0], places.pairs[link, 1]
        ba, bb = places.pairs[link, 2], places.pairs[link, 3]
        of_a = transmissibilities[link]
        of_b = -transmissibilities[link]
        of_density = 0.5 * law.gravity * falls[link]
        for k in range(offsets[link], offsets[link + 1]):
            of_a -= coefficients[k]
        for p in range(phases):
            velocity = velocities[link, p]
            upstream = a if velocity >= 0 else b
            from_a = law.mobility_weight * max(velocity, 0.0)
            from_b = law.mobility_weight * min(velocity, 0.0)
            for pair in range(starts[p], starts[p + 1]):
                c = np.uint64(members[pair])
                column = mobility_column(law.sizes, pair)
                mobility = values[upstream, column]
                for j in range(m):
                    by_a = mobility * (of_a * slopes[a, m + p, j] - of_density * slopes[a, m + phases + p, j])
                    by_b = mobility * (of_b * slopes[b, m + p, j] - of_density * slopes[b, m + phases + p, j])
                    by_a += from_a * slopes[upstream, column, j]
                    by_b += from_b * slopes[upstream, column, j]
                    entries[j, aa, c] += by_a
                    entries[j, ab, c] += by_b
                    entries[j, ba, c] -= by_a
                    entries[j, bb, c] -= by_b
                for k in range(offsets[link], offsets[link + 1]):
                    for j in range(m):
                        slope = mobility * coefficients[k] * slopes[further[k], m + p, j]
                        entries[j, places.further[k, 0], c] += slope
                        entries[j, places.further[k, 1], c] -= slope


@njit_inline
def property_changes(sizes: MixtureSizes, slopes: FloatArray, change: FloatArray, changes: FloatArray) -> None:
    """Fill `changes` with the first-order changes of `Properties.values`, for a change of the unknowns."""
    size, starts, members = sizes
    for cell in range(len(change)):
        for column in range(len(size) + 2 * len(starts) - 1 + len(members)):
            moved = 0.0
            for j in range(len(size)):
                moved += slopes[cell, column, j] * change[cell, j]
            changes[cell, column] = moved


@njit_inline
def add_flow_changes(law: FluxLaw, values: FloatArray, changes: FloatArray, results: FlowArrays) -> None:
    """Fill in the changes of the linearized flows (Section 7.7), and add them to each cell's net outflow.

    `changes` are those of `values`. The velocities of `results` are read, and must be those of `values`.
    """
    size, starts, members = law.sizes
    velocities, flows, net = results
    pairs = law.stencil.pairs
    for link in range(len(pairs)):
        a, b = pairs[link, 0], pairs[link, 1]
        for c in range(len(size)):
            flows[link, c] = 0.0
        for p in range(len(starts) - 1):
            velocity = velocities[link, p]
            d_velocity = _velocity(law, link, changes, p)
            upstream = a if velocity >= 0 else b
            for pair in range(starts[p], starts[p + 1]):
                column = mobility_column(law.sizes, pair)
                flows[link, np.uint64(members[pair])] += (
                    d_velocity * values[upstream, column] + law.mobility_weight * velocity * changes[upstream, column]
                )
        for c in range(len(size)):
            net[a, c] += flows[link, c]
            net[b, c] -= flows[link, c]
