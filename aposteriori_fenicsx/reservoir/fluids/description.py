"""Fluids as users describe them, in SI units.

B is a volume factor, μ a viscosity, and Rs the ratio of dissolved gas to oil.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False, kw_only=True)
class Liquid:
    """A slightly compressible phase (PVTW, PVCDO). `volume_factor` and `viscosity` hold at `pressure`."""

    viscosity: float
    pressure: float = 1e5
    volume_factor: float = 1.0
    compressibility: float = 0.0
    viscosibility: float = 0.0


@dataclass(frozen=True, eq=False)
class PressureTable:
    """B and μ at increasing pressures (PVDO, PVDG). 1/B and 1/(B μ) are linear between the rows and beyond them."""

    pressures: ArrayLike
    volume_factors: ArrayLike
    viscosities: ArrayLike


@dataclass(frozen=True, eq=False)
class LiveOil:
    """Oil that dissolves gas (PVTO).

    Attributes:
        ratios: Rs, increasing.
        branches: One for each ratio, starting at its bubble point. One with a single row is extended like the next
            one that has more; the last must have more.
    """

    ratios: ArrayLike
    branches: Sequence[PressureTable]


@dataclass(frozen=True, eq=False, kw_only=True)
class BlackOil:
    """Oil with water, gas or both, in one region. Each phase has a component of its name, in surface m³.

    Attributes:
        oil: With `LiveOil`, it also holds gas.
        water: None where there is no such phase.
        gas: Likewise.
        oil_density: At the surface, as are the other two.
    """

    oil: Liquid | PressureTable | LiveOil
    water: Liquid | None = None
    gas: PressureTable | None = None
    oil_density: float = 800.0
    water_density: float = 1000.0
    gas_density: float = 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Compositional:
    """Any number of components, in moles, shared between oil and gas by y = K(p) x, with K = a + b/p + c p.

    Attributes:
        names: Of the components.
        k_values: Shape (components, 3): a, b and c. Or shape (components,) for constants.
        molar_masses: In kg/mol.
        oil: Its `volume_factor` is the volume of a mole, in m³.
        gas: Likewise.
        water: If given, a third phase, with a last component "water" that stays in it.
    """

    names: Sequence[str]
    k_values: ArrayLike
    molar_masses: ArrayLike
    oil: Liquid | PressureTable
    gas: Liquid | PressureTable
    water: Liquid | None = None
