"""A reservoir and what is done to it. Everything is in SI units, and the same on every rank.

An array *by cell* has one row for each cell of the whole mesh, in the mesh's order; one number stands for all rows.
Cells and regions count from 0. Depth grows downwards. Pressure is that of the oil phase.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from ..mesh.mesh import Mesh
from .fluids.description import BlackOil, Compositional
from .rock.description import Curve, Rock, SaturationFunctions

DAY = 86400.0
GRAVITY = 9.80665


@dataclass(frozen=True, eq=False)
class Connections:
    """All the two-point connections of a grid, each once.

    Attributes:
        cells: Shape (connections, 2). They need not share a face of the mesh. Faces that are left out are closed.
        transmissibilities: In m³, with net-to-gross and all multipliers.
        multipliers: The factor that multipliers make up of each. `mpfa` scales its own fluxes by it.
    """

    cells: ArrayLike
    transmissibilities: ArrayLike
    multipliers: ArrayLike = 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Grid:
    """The cells and their rock.

    Where a connection has no face of the mesh (a fault, a pinch-out), the estimate is only indicative.

    Attributes:
        mesh: The active cells, in 2D or 3D.
        permeability: By cell: a number, the diagonal, or the matrix. Horizontal entries include net-to-gross. Zeros
            are allowed only with `connections`.
        porosity: By cell, at the rock's reference pressure.
        thickness: Of a 2D mesh. A flat grid of one layer is far cheaper as a 2D mesh than as a 3D one.
        down: The direction of gravity in the mesh. By default z in 3D; a 2D mesh lies flat.
        pore_volumes: By cell, in place of porosity times volume.
        depths: By cell, in place of the centroid's coordinate along `down`.
        heights: By cell, its vertical thickness. Only an `Equilibrium` with slices needs it.
        connections: In place of the mesh's own two-point transmissibilities.
        indices: Shape (cells, 3): i, j and k in a logically Cartesian grid, which adaptivity then merges in boxes.
        fluid_regions: By cell: which of the model's fluids.
        rock_regions: Which of its rocks.
        saturation_regions: Which of its saturation functions.
        equilibrium_regions: Which of its equilibria.
        indicative: A sentence that says why the mesh only stands in for the true cells, if it does.
    """

    mesh: Mesh
    permeability: ArrayLike
    porosity: ArrayLike = 0.2
    thickness: float = 1.0
    down: Sequence[float] | None = None
    pore_volumes: ArrayLike | None = None
    depths: ArrayLike | None = None
    heights: ArrayLike = 0.0
    connections: Connections | None = None
    indices: ArrayLike | None = None
    fluid_regions: ArrayLike = 0
    rock_regions: ArrayLike = 0
    saturation_regions: ArrayLike = 0
    equilibrium_regions: ArrayLike = 0
    indicative: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class Equilibrium:
    """Black oil at rest in one region (EQUIL).

    Attributes:
        depth: Of the datum.
        pressure: There, in the phase whose zone holds the datum.
        water_contact: Its depth; by default below everything.
        water_capillary: Po - Pw there.
        gas_contact: Its depth; by default above everything.
        gas_capillary: Pg - Po there.
        ratios: Rs of depth (RSVD).
        bubble_points: Or the bubble point of depth (PBVD). With neither, Rs is that of saturation at the gas contact.
        slices: A cell gets the mean over so many horizontal slices. Only with one is it exactly at rest.
    """

    depth: float
    pressure: float
    water_contact: float = math.inf
    water_capillary: float = 0.0
    gas_contact: float = -math.inf
    gas_capillary: float = 0.0
    ratios: Curve | None = None
    bubble_points: Curve | None = None
    slices: int = 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Explicit:
    """An initial state by cell.

    Attributes:
        pressure: Of oil.
        water: Its saturation.
        gas: Its saturation, for black oil.
        ratio: Rs, for live oil. Where there is free gas, the oil is saturated instead.
        bubble_point: In place of `ratio`.
        composition: For a compositional fluid: the mole fractions of oil and gas together, in the last axis.
    """

    pressure: ArrayLike
    water: ArrayLike = 0.0
    gas: ArrayLike = 0.0
    ratio: ArrayLike = 0.0
    bubble_point: ArrayLike | None = None
    composition: ArrayLike | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Producer:
    """Produces as much as all its limits allow.

    Attributes:
        pressure: The least bottom-hole pressure.
        rates: The most, a second, of a component ("oil", "water", "gas", ...), of "liquid" (oil and water), or of
            "reservoir" volume at the field's mean pressure.
    """

    pressure: float = 101325.0
    rates: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class Injector:
    """Injects as much as all its limits allow.

    Attributes:
        stream: A component, or the share of each of several.
        pressure: The highest bottom-hole pressure.
        rate: The most, a second, in the components' unit.
        reservoir_rate: The most reservoir volume a second, at the field's mean pressure.
    """

    stream: str | Mapping[str, float]
    pressure: float = 6.895e8
    rate: float = math.inf
    reservoir_rate: float = math.inf


@dataclass(frozen=True, eq=False, kw_only=True)
class Well:
    """A well during one period. Its name links it to the other periods.

    Attributes:
        name: Any text.
        cells: Those of its open connections.
        factors: Each connection's transmissibility factor, in m³.
        control: None for a shut well. A rate of zero stops the well at the surface only.
        depth: Where its pressure is given; by default at the highest connection.
        crossflow: Whether a connection may flow against the well's direction.
    """

    name: str
    cells: ArrayLike
    factors: ArrayLike
    control: Producer | Injector | None
    depth: float | None = None
    crossflow: bool = True


@dataclass(frozen=True, kw_only=True)
class StepLimits:
    """Of the time steps in a period (TUNING).

    Attributes:
        first: The most for the period's first step. Left out, the steps go on from the last period, or from a day.
        longest: The most for any.
        growth: The most by which one may exceed the one before.
        after_change: The most for the first step after a well has changed.
    """

    first: float | None = None
    longest: float = 365 * DAY
    growth: float = 3.0
    after_change: float = math.inf


@dataclass(frozen=True, eq=False, kw_only=True)
class Period:
    """The time up to one report.

    Attributes:
        end: Seconds from the start of the run.
        wells: All that exist by then.
        limits: Of the time steps.
        dissolution: The most by which Rs may rise in a second (DRSDT).
        dissolution_everywhere: Whether that holds in all cells, or only in those with free gas.
    """

    end: float
    wells: Sequence[Well] = ()
    limits: StepLimits = StepLimits()
    dissolution: float = math.inf
    dissolution_everywhere: bool = True


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """All that a run needs. Fluids, saturation functions, rocks and equilibria are listed by region.

    `assumes` holds a sentence for each way in which the model departs from the problem that it stands for. Every
    report repeats them.
    """

    grid: Grid
    fluids: Sequence[BlackOil] | Sequence[Compositional]
    saturation_functions: Sequence[SaturationFunctions]
    initial: Sequence[Equilibrium] | Explicit
    schedule: Sequence[Period]
    rocks: Sequence[Rock] = (Rock(),)
    gravity: float = GRAVITY
    assumes: Sequence[str] = ()
