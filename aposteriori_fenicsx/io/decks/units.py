"""The two systems of units. Multiplying a deck's number by its unit gives SI."""

from dataclasses import dataclass

from ...reservoir.model import DAY

FOOT = 0.3048
BAR = 1e5
CENTIPOISE = 1e-3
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
        """The unit of Rs, the ratio of dissolved gas to oil."""
        return self.gas / self.liquid

    @property
    def transmissibility(self) -> float:
        """The unit of transmissibilities and of a well's connection factors."""
        return CENTIPOISE * self.liquid / (DAY * self.pressure)

    def surface(self, component: str) -> float:
        """The unit of a surface volume of gas, or of anything else."""
        return self.gas if component == "gas" else self.liquid


METRIC = Units(
    name="METRIC",
    length=1.0,
    pressure=BAR,
    liquid=1.0,
    gas=1.0,
    density=1.0,
    pressure_name="BARSA",
    liquid_name="SM3",
    gas_name="SM3",
)
FIELD = Units(
    name="FIELD",
    length=FOOT,
    pressure=_POUND * 9.80665 / 0.0254**2,
    liquid=_BARREL,
    gas=1000 * FOOT**3,
    density=_POUND / FOOT**3,
    pressure_name="PSIA",
    liquid_name="STB",
    gas_name="MSCF",
)
