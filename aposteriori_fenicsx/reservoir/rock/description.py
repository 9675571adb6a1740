"""The rock as users describe it, in SI units."""

from dataclasses import dataclass

from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Curve:
    """The piecewise linear function through these points, constant beyond them. `x` increases."""

    x: ArrayLike
    y: ArrayLike


@dataclass(frozen=True, eq=False, kw_only=True)
class SaturationFunctions:
    """Relative permeabilities and capillary pressures of one region. Leave out those of absent phases.

    With three phases, that of oil is the mean of its two curves, weighted by Sw - Swc and Sg, as in ECLIPSE.

    Attributes:
        water: krw of Sw. Its first saturation is the connate one, Swc.
        oil_in_water: krow of So = 1 - Sw.
        oil_in_gas: krog of So = 1 - Swc - Sg, where Swc is 0 if there is no water.
        gas: krg of Sg.
        water_capillary: Po - Pw of Sw; zero if left out.
        gas_capillary: Pg - Po of Sg; zero if left out.
    """

    water: Curve | None = None
    oil_in_water: Curve | None = None
    oil_in_gas: Curve | None = None
    gas: Curve | None = None
    water_capillary: Curve | None = None
    gas_capillary: Curve | None = None


@dataclass(frozen=True)
class Rock:
    """Pore volume grows by 1 + x + x²/2, with x = compressibility (p - pressure)."""

    pressure: float = 1e5
    compressibility: float = 0.0
