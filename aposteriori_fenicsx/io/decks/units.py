"""The two systems of units. Multiplying a deck's number by its unit gives SI."""

from dataclasses import dataclass

from ...reservoir.model import DAY

FOOT, BAR, CENTIPOISE = 0.3048, 1e5, 1e-3
MILLIDARCY = 1e-10 / 101325
_POUND = 0.45359237
_BARREL = 42 * 231 * 0.0254**3


@dataclass(frozen=True)
class Units:
    """Sizes in SI, and the names that summary files give them. `liquid` also measures reservoir volumes."""

    name: str
    length: float
    pressure: float
    liquid: float
    gas: float
    density: float
    pressure_name: str
    liquid_name: str
    gas_name: str

    @property
    def ratio(self) -> float:
        """Of dissolved gas to oil."""
        return self.gas / self.liquid

    @property
    def transmissibility(self) -> float:
        """Also of a well's connections."""
        return CENTIPOISE * self.liquid / (DAY * self.pressure)

    def surface(self, component: str) -> float:
        """Of a volume of oil, water, gas or anything liquid."""
        return self.gas if component == "gas" else self.liquid


METRIC = Units("METRIC", 1.0, BAR, 1.0, 1.0, 1.0, "BARSA", "SM3", "SM3")
FIELD = Units(
    "FIELD", FOOT, _POUND * 9.80665 / 0.0254**2, _BARREL, 1000 * FOOT**3, _POUND / FOOT**3, "PSIA", "STB", "MSCF"
)
