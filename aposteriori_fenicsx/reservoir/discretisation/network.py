"""The cells that are solved for, and the connections between them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...kernels.compiled import njit_cached
from ...kernels.ragged import Ragged, sum_by
from ...kernels.types import FloatArray, IndexArray, IntArray
from ...parallel.layout import Layout
from ..rock.conditions import CellConditions


class Stencil(NamedTuple):
    """The connections of a `Network`, for kernels.

    Attributes:
        pairs: Shape (connections, 2): the cells a and b.
        transmissibilities: T.
        falls: The flow that Φ = z would give.
        offsets: Where each connection's further cells start.
        further: Those cells j.
        coefficients: Their t.
    """

    pairs: IndexArray
    transmissibilities: FloatArray
    falls: FloatArray
    offsets: IntArray
    further: IntArray
    coefficients: FloatArray


class Incidence(NamedTuple):
    """The connections of local cell i are `links[offsets[i]:offsets[i + 1]]`."""

    offsets: IndexArray
    links: IndexArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Network:
    """A rank's cells, the owned ones first, and every connection of an owned cell. Cells of wells are on all ranks.

    With Φ = P - ρ g z, a phase's flow from cell a to cell b at unit mobility is T (Φa - Φb) + Σ t (Φj - Φa). That is
    the paper's F_p,K,σ (Section 7.5), with its transmissibility coefficients τ written as differences.

    Attributes:
        layout: Of the cells.
        pore_volumes: At the rock's reference pressure.
        depths: z.
        conditions: Regions and rock, with no caps on ratios.
        weights: h/√(k |K|) for a cell K of diameter h and least permeability k. It turns the cell's residual into the
            unit of the estimators, as the paper's h |K|^-½ does in the algebraic remainder estimator.
        pairs: Shape (connections, 2): a and b.
        transmissibilities: T.
        conductances: The two-point transmissibilities, which are T unless the scheme has further cells.
        further: The cells j of each connection.
        coefficients: Their t.
    """

    layout: Layout
    pore_volumes: FloatArray
    depths: FloatArray
    conditions: CellConditions
    weights: FloatArray
    pairs: IntArray
    transmissibilities: FloatArray
    conductances: FloatArray
    further: Ragged
    coefficients: FloatArray

    @cached_property
    def owned_count(self) -> int:
        """The number of cells that this rank owns."""
        return self.layout.owned_count

    @property
    def local_count(self) -> int:
        """The number of owned cells and ghosts."""
        return len(self.depths)

    @cached_property
    def stencil(self) -> Stencil:
        """The connections for kernels."""
        z = self.depths
        a, b = self.pairs.T
        links = self.further.rows
        falls = self.transmissibilities * (z[a] - z[b])
        falls += sum_by(links, self.coefficients * (z[self.further.values] - z[a[links]]), len(a))
        return Stencil(
            pairs=self.pairs.astype(np.uint32),
            transmissibilities=self.transmissibilities,
            falls=falls,
            offsets=self.further.offsets,
            further=self.further.values,
            coefficients=self.coefficients,
        )

    @cached_property
    def incidence(self) -> Incidence:
        """The connections of each local cell."""
        return _incidence(self.stencil.pairs, self.local_count)

    @cached_property
    def resistances(self) -> FloatArray:
        """r by connection, so that Σ r F² over all ranks is the energy of the flows F with lumped element matrices."""
        owned = self.pairs < self.owned_count
        return (0.5 * owned[:, 0] + 0.5 * owned[:, 1]) / self.conductances


@njit_cached
def _incidence(pairs: IndexArray, count: int) -> Incidence:
    """By a counting sort."""
    starts = np.zeros(count + 2, np.uint32)
    links = np.empty(pairs.size, np.uint32)
    for either in pairs.ravel():
        starts[either + 2] += 1
    for cell in range(count):
        starts[cell + 2] += starts[cell + 1]
    for link in range(len(pairs)):
        for end in range(2):
            links[starts[pairs[link, end] + 1]] = link
            starts[pairs[link, end] + 1] += 1
    return Incidence(starts[:-1], links)
