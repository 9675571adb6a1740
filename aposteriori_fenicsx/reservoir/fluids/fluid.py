"""What the simulator needs of a fluid.

A cell's *state* is a row of m + 1 numbers for m components: the pressure, m - 1 other unknowns, and a flag that tells
the fluid what they mean. A *pair* is a component in a phase.
"""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from ...arrays.compiled import Size, size_of, tight
from ...arrays.types import FloatArray, IntArray
from ..kernels import eliminate

# The most by which one Newton update changes a saturation or a mole fraction, and the pressure relative to itself.
SATURATION_CHANGE = 0.2
PRESSURE_CHANGE = 0.3


@dataclass(frozen=True, eq=False)
class Medium:
    """What a fluid needs to know of each cell.

    Attributes:
        regions: Shape (cells, 2): of the fluid, and of the saturation functions.
        rock: Shape (cells, 2): the reference pressure and the compressibility.
        caps: The most Rs that the oil may hold.
    """

    regions: IntArray
    rock: FloatArray
    caps: FloatArray

    @classmethod
    def vessel(cls, regions: IntArray) -> Self:
        """Rigid, and in full equilibrium."""
        return cls(regions, np.zeros((len(regions), 2)), np.full(len(regions), np.inf))

    def take(self, cells: IntArray) -> "Medium":
        """The given cells."""
        return Medium(self.regions.take(cells, axis=0), self.rock.take(cells, axis=0), self.caps[cells])


@dataclass(frozen=True, eq=False)
class Properties:
    """Of each cell, with m components and P phases.

    The rows of a cell are: m amounts in a unit of reference pore volume; P pressures; P mass densities; the sum of
    kr/μ; and the mobility ν C of each pair.

    Attributes:
        values: Shape (cells, rows).
        slopes: Shape (cells, rows, m): their derivatives by the unknowns.
        saturations: Shape (cells, P).
        ratios: Rs; zero where the oil is not live.
    """

    values: FloatArray
    slopes: FloatArray
    saturations: FloatArray
    ratios: FloatArray

    def put(self, cells: IntArray, new: "Properties") -> None:
        """Overwrite those of some cells."""
        self.values[cells], self.slopes[cells] = new.values, new.slopes
        self.saturations[cells], self.ratios[cells] = new.saturations, new.ratios


@dataclass(frozen=True)
class Mixture:
    """Which components each phase holds: those from `starts[p]` to `starts[p + 1]` in `members`."""

    phases: tuple[str, ...]
    components: tuple[str, ...]
    starts: tuple[int, ...]
    members: tuple[int, ...]

    @property
    def sizes(self) -> "Sizes":
        """For kernels."""
        return size_of(len(self.components)), self.starts, self.members

    @property
    def densities(self) -> slice:
        """The rows of the mass densities."""
        return slice(len(self.components) + len(self.phases), len(self.components) + 2 * len(self.phases))

    def blank(self, cells: int) -> Properties:
        """Room for the properties of so many cells."""
        m, phases = len(self.components), len(self.phases)
        rows = m + 2 * phases + 1 + len(self.members)
        return Properties(
            np.empty((cells, rows)), np.empty((cells, rows, m)), np.empty((cells, phases)), np.zeros(cells)
        )


type Sizes = tuple[Size, tuple[int, ...], tuple[int, ...]]


class Fluid(Protocol):
    """Nothing here is collective.

    Attributes:
        mixture: Its phases and components.
        data: What its kernels need, as a named tuple of a kind for which it implements `move_cell`.
    """

    mixture: Mixture

    @property
    def data(self) -> tuple[object, ...]: ...

    def properties(self, states: FloatArray, medium: Medium) -> Properties:
        """At these states."""

    def advance(self, states: FloatArray, change: FloatArray, medium: Medium) -> FloatArray:
        """The states after a change of the unknowns, which is cut short where it is not to be trusted."""

    def flash(self, amounts: FloatArray, pressures: FloatArray, medium: Medium) -> FloatArray:
        """The states in which the components are in the proportions of `amounts`."""


# The arrays of a `Medium`; and the states, followed by the arrays of their `Properties`.
type MediumArrays = tuple[IntArray, FloatArray, FloatArray]
type CellArrays = tuple[FloatArray, FloatArray, FloatArray, FloatArray, FloatArray]


def move_cell(data: tuple[object, ...], cell: int, change: FloatArray, medium: MediumArrays, cells: CellArrays) -> None:
    """For kernels only: `advance` one cell in place by the one row of `change`, and renew its `properties`."""
    raise NotImplementedError


@tight
def pore_growth(rock: FloatArray, cell: int, pressure: float) -> tuple[float, float]:
    """The pore volume over that at the reference pressure, and its derivative."""
    x = rock[cell, 1] * (pressure - rock[cell, 0])
    return 1 + x + x * x / 2, rock[cell, 1] * (1 + x)


@tight
def next_pressure(pressure: float, change: float) -> float:
    """The pressure after a safeguarded change. It stays positive."""
    return pressure + max(min(change, PRESSURE_CHANGE * max(pressure, 1e7)), -PRESSURE_CHANGE * pressure)


@tight
def next_fraction(fraction: float, change: float) -> float:
    """A fraction pauses at zero. It may go on from there, to pay off a debt that an early stop has left."""
    return max(fraction + change, 0.0) if fraction > 1e-9 else fraction + change


def partial_volumes(properties: Properties) -> FloatArray:
    """Shape (cells, m): the reference pore volume that a unit more of each component takes at the same pressure."""
    cells, _, m = properties.slopes.shape
    volumes = np.empty((cells, m))
    _partial_volumes(size_of(m), properties.values, properties.slopes, np.empty((m, m + 1)), volumes)
    return volumes


@tight
def _partial_volumes(size: Size, values: FloatArray, slopes: FloatArray, work: FloatArray, volumes: FloatArray) -> None:
    """Solve w·l = 1 and w·∂l/∂x = 0 for every unknown x but the pressure, with l the amounts."""
    m = len(size)
    for cell in range(len(volumes)):
        for i in range(m):
            for c in range(m):
                work[i, c] = slopes[cell, c, i] if i else values[cell, c]
            work[i, m] = 0.0 if i else 1.0
        eliminate(size, work, 1)
        for c in range(m):
            volumes[cell, c] = work[c, m]
