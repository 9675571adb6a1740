"""What the properties of a cell depend on beside its unknowns. Nothing here is collective."""

from typing import NamedTuple

import numpy as np

from ...kernels.compiled import njit_inline
from ...kernels.types import BoolArray, FloatArray, IntArray


class CellConditions(NamedTuple):
    """The data of each cell that a fluid's kernels read.

    Attributes:
        fluid_regions: Which of the model's fluids fills each cell.
        saturation_regions: Which of its saturation functions hold there.
        rock: Shape (cells, 2): the reference pressure and the compressibility of the pores.
        ratio_caps: Shape (cells, ratios): the most that each of the fluid's ratios, such as Rs, may reach in the
            present time step. With no columns, the phases are in full equilibrium.
    """

    fluid_regions: IntArray
    saturation_regions: IntArray
    rock: FloatArray
    ratio_caps: FloatArray

    def take(self, cells: IntArray) -> "CellConditions":
        """Those of the given cells."""
        return CellConditions._make(array.take(cells, axis=0) for array in self)

    def as_vessels(self) -> "CellConditions":
        """The same regions in rigid vessels at full equilibrium, such as the bore of a well."""
        return vessels(self.fluid_regions, self.saturation_regions)

    def capped_at(self, ratios: FloatArray, limited: BoolArray) -> "CellConditions":
        """With the `limited` columns of these ratios as caps, so that they cannot rise."""
        return self._replace(ratio_caps=np.where(limited, ratios, np.inf)) if limited.any() else self


def vessels(fluid_regions: IntArray, saturation_regions: IntArray) -> CellConditions:
    """The conditions of rigid vessels at full equilibrium, one for each entry."""
    count = len(fluid_regions)
    return CellConditions(fluid_regions, saturation_regions, np.zeros((count, 2)), np.empty((count, 0)))


@njit_inline
def ratio_cap(conditions: CellConditions, cell: int, ratio: int) -> float:
    """The most that one of the fluid's ratios may reach in a cell."""
    return conditions.ratio_caps[cell, ratio] if conditions.ratio_caps.shape[1] else np.inf


@njit_inline
def pore_growth(conditions: CellConditions, cell: int, pressure: float) -> tuple[float, float]:
    """The pore volume over that at the reference pressure, 1 + x + x²/2 with x = c (p - p₀), and its derivative."""
    compressibility = conditions.rock[cell, 1]
    x = compressibility * (pressure - conditions.rock[cell, 0])
    return 1 + x + x * x / 2, compressibility * (1 + x)


def pore_growths(conditions: CellConditions, pressures: FloatArray) -> FloatArray:
    """`pore_growth` of the first cells, one for each pressure, without the derivative."""
    reference, compressibility = conditions.rock[: len(pressures)].T
    x = compressibility * (pressures - reference)
    return 1 + x + x * x / 2
