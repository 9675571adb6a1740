"""The cells that are solved for, and the connections between them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays.compiled import compiled
from ..arrays.ragged import Ragged, sum_by
from ..arrays.types import FloatArray, IntArray
from ..parallel.layout import Layout
from .fluids.fluid import Medium


@dataclass(frozen=True, eq=False)
class Network:
    """A rank's cells, the owned ones first, and every connection of an owned cell. Cells of wells are on all ranks.

    With Φ = P - ρ g z, a phase's flow from cell a to cell b at unit mobility is T (Φa - Φb) + Σ t (Φj - Φa).

    Attributes:
        layout: Of the cells.
        pore_volumes: At the rock's reference pressure.
        depths: z.
        medium: With no cap on Rs.
        weights: h/√(k |K|), which turns a cell's residual into the unit of the estimators.
        pairs: Shape (connections, 2): a and b.
        transmissibilities: T.
        conductances: The two-point transmissibilities, which are T unless the scheme has further cells.
        further: The cells j of each connection.
        coefficients: Their t.
    """

    layout: Layout
    pore_volumes: FloatArray
    depths: FloatArray
    medium: Medium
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

    @cached_property
    def stencil(self) -> "Stencil":
        """For kernels. The third array is the flow that Φ = z would give."""
        z, (a, b), rows = self.depths, self.pairs.T, self.further.rows
        falls = self.transmissibilities * (z[a] - z[b])
        falls += sum_by(rows, self.coefficients * (z[self.further.values] - z[a[rows]]), len(a))
        cells = self.pairs.astype(np.uint32)
        return cells, self.transmissibilities, falls, self.further.offsets, self.further.values, self.coefficients

    @cached_property
    def incidence(self) -> tuple[np.ndarray, np.ndarray]:
        """The connections of each local cell: where its list starts, and the lists."""
        return _incidence(self.stencil[0], len(self.depths))

    @cached_property
    def resistances(self) -> FloatArray:
        """Σ r F² over all ranks is the energy of the flows F with lumped element matrices."""
        owned = self.pairs < self.owned_count
        return (0.5 * owned[:, 0] + 0.5 * owned[:, 1]) / self.conductances


type Stencil = tuple[np.ndarray, FloatArray, FloatArray, IntArray, IntArray, FloatArray]


@compiled
def _incidence(pairs: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    starts, links = np.zeros(count + 2, np.uint32), np.empty(pairs.size, np.uint32)
    for cell in pairs.ravel():
        starts[cell + 2] += 1
    for cell in range(count):
        starts[cell + 2] += starts[cell + 1]
    for link in range(len(pairs)):
        for end in range(2):
            links[starts[pairs[link, end] + 1]] = link
            starts[pairs[link, end] + 1] += 1
    return starts[:-1], links
