"""What the simulator needs of a fluid.

The paper keeps the pressure, all saturations and all mole fractions as unknowns, tied by algebraic equations
(Section 7.1). A fluid solves those equations itself, and leaves m unknowns for m components. A cell's *state* is a row
of m + 1 numbers: the oil's pressure, m - 1 other unknowns, and a flag that tells the fluid what they mean.
"""

from typing import Protocol

import numpy as np

from ...kernels.types import BoolArray, FloatArray, IntArray
from ..model import Explicit, Period
from ..rock.conditions import CellConditions, vessels
from .equilibrium import Column
from .properties import Mixture, Properties


class Fluid(Protocol):
    """Arrays have a row for each cell. Nothing here is collective.

    Attributes:
        mixture: Its phases, components and ratios.
    """

    mixture: Mixture

    @property
    def data(self) -> tuple[object, ...]:
        """What its kernels need, as a named tuple of a kind for which it implements `advance_cells`."""

    def properties(self, states: FloatArray, conditions: CellConditions) -> Properties:
        """The properties at these states, with their exact derivatives."""

    def advance(self, states: FloatArray, change: FloatArray, conditions: CellConditions) -> FloatArray:
        """The states after Newton's change of the unknowns, which is cut short where it is not to be trusted."""

    def flash(self, amounts: FloatArray, pressures: FloatArray, conditions: CellConditions) -> FloatArray:
        """The states at these pressures in which the components are in the proportions of `amounts`."""

    def explicit_states(self, given: Explicit, regions: IntArray) -> FloatArray:
        """The initial states that a user gives, in cells of these fluid regions.

        The pressure and the saturations are already checked, and have a value for each cell.
        """

    def states_at_rest(self, column: Column) -> FloatArray:
        """The initial states of cells in hydrostatic equilibrium."""

    def limited_ratios(self, period: Period) -> BoolArray:
        """For each of the mixture's ratios, whether the period limits how fast it rises."""

    def ratio_rises(self, period: Period, properties: Properties) -> FloatArray:
        """Shape (cells, ratios): the most by which each may rise in a second. Only asked if some are limited."""


def advance_cells(
    data: tuple[object, ...], states: FloatArray, change: FloatArray, conditions: CellConditions, properties: Properties
) -> None:
    """For kernels only: `Fluid.advance` the states in place, and then fill in their `Fluid.properties`."""
    raise NotImplementedError


def vessel_properties(fluid: Fluid, amounts: FloatArray, pressures: FloatArray, vessels: CellConditions) -> Properties:
    """The properties of mixtures in the proportions of `amounts`, at these pressures."""
    return fluid.properties(fluid.flash(amounts, pressures, vessels), vessels)


def component_scales(fluid: Fluid, pressure: float) -> FloatArray:
    """The volume of a unit of each component by itself at this pressure.

    Residuals and estimators of different components are multiplied by these *scales* before they are added, so that
    no decision depends on whether gas is counted in moles or in surface volumes.
    """
    m = len(fluid.mixture.components)
    regions = np.zeros(m, np.int64)
    pure = vessel_properties(fluid, np.eye(m), np.full(m, pressure), vessels(regions, regions))
    return 1 / np.diag(pure.values)
