"""Leakance between the layers of a stack: w = ℓ (p - p below), an exchange between twin simplices.

To a scheme it is a *link* from each cell to the one below, with the conductance ∫ ℓ.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from .exchanges import Exchange
from .problem import Darcy

# Solvers take no link to conduct more than so many times all else that its two ends are joined to, or their matrices
# would lose that rest to rounding. The flows change by about the inverse. Every bound is for the leakance as stated.
_STIFFEST = 1e8


@dataclass(frozen=True, eq=False)
class Links:
    """Conductances between local cells, or simplices, in chains from the top down. Nothing here is collective.

    Flows through links are given by node: the flow down out of each, and zero where no link starts.

    Attributes:
        upper: The upper node of each link.
        lower: The other.
        layers: Of the upper nodes.
        conductance: Positive.
    """

    upper: IntArray
    lower: IntArray
    layers: IntArray
    conductance: FloatArray

    @cached_property
    def from_top(self) -> list[IntArray]:
        """The links that start in each layer. Those of one layer share no upper node, and no lower one."""
        return [np.flatnonzero(self.layers == layer) for layer in np.unique(self.layers)]

    def flows(self, pressure: FloatArray) -> FloatArray:
        """The flow down out of each node, for these pressures."""
        flows = np.zeros(len(pressure))
        flows[self.upper] = self.conductance * (pressure[self.upper] - pressure[self.lower])
        return flows

    def divergence(self, flows: FloatArray) -> FloatArray:
        """The net flow out of each node."""
        return self.at_ends(flows[self.upper], -flows[self.upper], len(flows))

    def at_ends(self, to_upper: FloatArray, to_lower: FloatArray, count: int) -> FloatArray:
        """Sum values given by link over each of so many nodes."""
        return sum_by(self.upper, to_upper, count) + sum_by(self.lower, to_lower, count)

    def limited(self, grounding: FloatArray) -> "Links":
        """The links as solvers take them. `grounding` is the conductance from each node to all but its chain."""
        above = grounding.copy()
        below = grounding.copy()
        for rows in self.from_top:
            above[self.lower[rows]] += in_series(self.conductance[rows], above[self.upper[rows]])
        for rows in reversed(self.from_top):
            below[self.upper[rows]] += in_series(self.conductance[rows], below[self.lower[rows]])
        limits = _STIFFEST * (above[self.upper] + below[self.lower])
        return replace(self, conductance=np.where(limits > 0, np.minimum(self.conductance, limits), self.conductance))


def in_series(first: FloatArray, second: FloatArray) -> FloatArray:
    """The conductance of two in series, of which one is positive. Nothing cancels or overflows."""
    least = np.minimum(first, second)
    return least / (1 + least / np.maximum(first, second))


def check_leakance(problem: Darcy) -> None:
    """Refuse what does not go with a leakance."""
    if problem.leakance is not None and problem.law is not None:
        raise InputError("a leakance goes with Darcy's law only")
    if problem.leakance is not None and problem.exact is not None and problem.source is None:
        raise InputError("with a leakance, the source is not derived from `exact`; give both")


def leakance_of(exchanges: tuple[Exchange, ...]) -> Exchange | None:
    """The one of the kind "leakance", if there is one."""
    return next((exchange for exchange in exchanges if exchange.kind == "leakance"), None)


def simplex_links(leakance: Exchange) -> Links:
    """A link for each site."""
    assert leakance.twins is not None
    return Links(leakance.sites.simplices, leakance.twins.simplices, leakance.twins.layers, leakance.conductance.totals)


def cell_links(mesh: Mesh, leakance: Exchange) -> Links:
    """A link for each local cell that has a site."""
    sites = simplex_links(leakance)
    cells = leakance.groups(mesh)
    first = np.flatnonzero(np.diff(cells, prepend=-1))
    conductance = leakance.by_group(mesh, sites.conductance)[cells[first]]
    return Links(cells[first], mesh.simplex_cells[sites.lower[first]], sites.layers[first], conductance)


def drive_of_flows(mesh: Mesh, leakance: Exchange, flows: FloatArray) -> FloatArray:
    """The drive, constant in each cell, with which so much flows down out of each local cell."""
    conductance = leakance.by_group(mesh, leakance.conductance.totals)
    return leakance.uniform(mesh, flows / np.where(conductance > 0, conductance, np.inf))


def flows_of_drive(mesh: Mesh, leakance: Exchange, drive: FloatArray) -> FloatArray:
    """The flow down out of each local cell."""
    return leakance.by_group(mesh, leakance.moments(drive).sum(axis=1))
