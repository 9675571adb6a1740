"""The phases and components of a fluid, and the layout of its properties in each cell.

Symbols are those of the paper's model (Section 7.1), and m is the number of components. A *pair* is a component in a
phase.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...kernels.compiled import Size, njit_inline, size_of
from ...kernels.types import FloatArray, IntArray
from ..small_systems import eliminate


class Properties(NamedTuple):
    """All that the equations need of each cell, for m components in P phases.

    | Columns of `values` | Count | In the paper |
    |---|---|---|
    | the amount of each component in a unit of reference pore volume | m | l_c / φ |
    | the pressure of each phase | P | P_p |
    | the mass density of each phase | P | ρ_p |
    | the total mobility Σ kr/μ | 1 | |
    | the mobility of each pair | pairs | ν_p C_p,c |

    Attributes:
        values: Shape (cells, columns).
        slopes: Shape (cells, columns, m): their derivatives by the cell's unknowns.
        saturations: Shape (cells, P).
        ratios: Shape (cells, ratios): those that the `Mixture` names.
    """

    values: FloatArray
    slopes: FloatArray
    saturations: FloatArray
    ratios: FloatArray

    @property
    def amounts(self) -> FloatArray:
        """Shape (cells, m): the first columns of `values`."""
        return self.values[:, : self.slopes.shape[2]]

    def put(self, cells: IntArray, new: "Properties") -> None:
        """Overwrite those of some cells."""
        for array, rows in zip(self, new, strict=True):
            array[cells] = rows


class MixtureSizes(NamedTuple):
    """A `Mixture` for kernels. The lengths of its tuples are known when those are compiled, so their loops unroll."""

    size: Size
    starts: tuple[int, ...]
    members: tuple[int, ...]


@dataclass(frozen=True)
class Mixture:
    """Which components each phase holds: the paper's sets C_p.

    Attributes:
        phases: Those of water, oil and gas that exist, in this order.
        components: Their names.
        starts: The pairs of phase p are those from `starts[p]` up to `starts[p + 1]`.
        members: The component of each pair.
        ratios: The names of the ratios that tell how much of one component is dissolved in another, such as Rs.
            They are reported and stored, and a schedule may limit how fast they rise.
    """

    phases: tuple[str, ...]
    components: tuple[str, ...]
    starts: tuple[int, ...]
    members: tuple[int, ...]
    ratios: tuple[str, ...] = ()

    @cached_property
    def sizes(self) -> MixtureSizes:
        """The same for kernels."""
        return MixtureSizes(size_of(len(self.components)), self.starts, self.members)

    @cached_property
    def oil_pressure(self) -> int:
        """The column of the oil's pressure in `Properties.values`."""
        return len(self.components) + self.phases.index("oil")

    @cached_property
    def densities(self) -> slice:
        """The columns of the mass densities."""
        return slice(len(self.components) + len(self.phases), self.total_mobility)

    @cached_property
    def total_mobility(self) -> int:
        """The column of the total mobility."""
        return len(self.components) + 2 * len(self.phases)

    @cached_property
    def mobilities(self) -> slice:
        """The columns of the pairs' mobilities, which are the last."""
        return slice(self.total_mobility + 1, self.total_mobility + 1 + len(self.members))

    def blank(self, cells: int) -> Properties:
        """Arrays for the properties of so many cells, not yet filled."""
        columns = self.mobilities.stop
        return Properties(
            values=np.empty((cells, columns)),
            slopes=np.empty((cells, columns, len(self.components))),
            saturations=np.empty((cells, len(self.phases))),
            ratios=np.empty((cells, len(self.ratios))),
        )


def partial_volumes(properties: Properties) -> FloatArray:
    """Shape (cells, m): the reference pore volume that a unit more of each component takes at the same pressure."""
    cells, _, m = properties.slopes.shape
    volumes = np.empty((cells, m))
    _partial_volumes(size_of(m), properties, np.empty((m, m + 1)), volumes)
    return volumes


@njit_inline
def _partial_volumes(size: Size, properties: Properties, work: FloatArray, volumes: FloatArray) -> None:
    """Solve w·l = 1 and w·∂l/∂x = 0 for every unknown x but the pressure, with l the amounts."""
    m = len(size)
    for cell in range(len(volumes)):
        for i in range(m):
            for c in range(m):
                work[i, c] = properties.slopes[cell, c, i] if i else properties.values[cell, c]
            work[i, m] = 0.0 if i else 1.0
        eliminate(size, work, 1)
        for c in range(m):
            volumes[cell, c] = work[c, m]
