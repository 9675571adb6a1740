"""The potential ζ at the ends of the steps. Any that has the Dirichlet data gives a bound; these make it sharp.

A potential is a vector by local unknown. Methods are collective.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray, IntArray
from ..problems.cell_data import Wetness
from ..problems.data import Data
from ..problems.exchanges import Exchange
from ..problems.moments import quadratic_nodes
from ..reconstruction.exchange_fluxes import DiscreteFlux
from ..reconstruction.flux import LiftedFlux, lift_flux
from ..reconstruction.operators import Operators
from ..reconstruction.point_values import DiscreteSolution, point_values
from ..reconstruction.quadratic_potential import QuadraticSpace, linearised_exchanges
from ..schemes.leak_drives import all_wet, is_same_wetness
from .frame import Frame
from .stepping import StepSolution

# CG on a step of ζ stops when it promises less than this share of what it lowers. What it leaves is divided by the
# step's length in the residual, so this is far less than a steady bound needs.
_GAIN = 1e-6
_SAME_LENGTH = 1e-9


@dataclass(frozen=True, eq=False)
class StepFlux:
    """U_h over one step.

    Attributes:
        frame: The mesh and the medium.
        solution: What it is made of.
        flux: Its face fluxes and drives.
        head_rate: By local cell, the change of the head over the step's length.
        wetness: Where the one-sided leaks have more than their least flow.
    """

    frame: Frame
    solution: StepSolution
    flux: DiscreteFlux
    head_rate: FloatArray
    wetness: Wetness

    @cached_property
    def lifted(self) -> LiftedFlux:
        """u_h on the simplices."""
        return lift_flux(self.frame.operators, self.flux.face_flux, self.solution.head, self.frame.line_flow(self.flux))

    @cached_property
    def norms(self) -> FloatArray:
        """‖U_h‖ in each owned cell. Collective."""
        return self.frame.flux_norms(self.flux)


class QuadraticSteps:
    """Backward Euler steps in P2, whose matrix and multigrid are kept while the step's length and the wetness are."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        data = frame.data
        # Storage fixes the pressure of a floating piece.
        self._data = replace(data, floating=replace(data.floating, anchors=np.zeros_like(data.floating.anchors)))
        self._length = 0.0
        self._space = QuadraticSpace(data.potential_submesh, self._data)
        self._wetness = all_wet(frame.cells, data)

    def wet(self, wetness: Wetness) -> None:
        """From now on, take the one-sided leaks as linear ones on these cells and faces."""
        if wetness and not is_same_wetness(self._frame.cells, self._wetness, wetness):
            self._wetness = wetness
            self._length = 0.0

    def __call__(
        self, guess: FloatArray, outflows: FloatArray, targets: dict[str, FloatArray], length: float
    ) -> FloatArray:
        """Lower ‖u + K∇ζ‖² + Σ ∫ c (Dζ - target)² + ∫ S (ζ - target)²/length, with the guess's Dirichlet data."""
        if abs(length - self._length) > _SAME_LENGTH * length:
            conductance = self._frame.storage.conductance
            masses = None if conductance.masses is None else conductance.masses / length
            conductance = replace(conductance, totals=conductance.totals / length, masses=masses)
            linear = linearised_exchanges(self._frame.cells, self._data, self._wetness)
            exchanges = (*linear, replace(self._frame.storage, conductance=conductance))
            self._space = QuadraticSpace(self._data.potential_submesh, self._data, _GAIN, exchanges)
            self._length = length
        return self._space.improved(outflows, guess, targets=targets)


class Potentials(ABC):
    """One method's space of potentials, and its choice among them.

    Attributes:
        is_linear: Whether they are in P1, and follow the scheme's pressures; else they take their own steps in P2.
    """

    is_linear: bool

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self.space = QuadraticSpace(frame.data.potential_submesh, frame.data)

    @cached_property
    def steps(self) -> QuadraticSteps:
        """What takes steps in P2."""
        return QuadraticSteps(self.frame)

    @abstractmethod
    def at_end(self, flux: StepFlux, at: Operators, before: FloatArray, length: float, guess: FloatArray) -> FloatArray:
        """ζ at the end of an interval of this length.

        Args:
            flux: U_h there.
            at: With the data at its end.
            before: ζ at its start, on the storage's sites. A potential in P1 does not read it.
            length: Of the interval.
            guess: A potential near the result.
        """

    def dirichlet_values(self, data: Data) -> FloatArray:
        """g at each unknown; NaN off the Dirichlet boundary."""
        values = data.dirichlet.at_vertices
        if not self.is_linear:
            return np.concatenate([values, data.dirichlet.at_edges])
        return values

    def with_dirichlet_data(self, potential: FloatArray, data: Data) -> FloatArray:
        """The potential with these data in the place of its own."""
        given = self.dirichlet_values(data)
        return self._updated(np.where(np.isnan(given), potential, given))

    def _updated(self, potential: FloatArray) -> FloatArray:
        return (self.space.submesh.vertex_layout if self.is_linear else self.space.layout).update(potential)

    @property
    def unknowns(self) -> IntArray:
        """Those of each local simplex."""
        return self.space.submesh.simplices if self.is_linear else self.space.unknowns

    def nodal(self, potential: FloatArray) -> FloatArray:
        """Its values by local simplex and P2 node. Not collective."""
        values = potential[self.unknowns]
        return values @ quadratic_nodes(self.frame.mesh.dimension).T if self.is_linear else values

    def stored(self, potential: FloatArray) -> FloatArray:
        """Its values on the storage's sites. Not collective."""
        return self.frame.storage.difference(self.nodal(potential))

    def initial(self) -> FloatArray:
        """The means of the initial head at the nodes, weighted by S; NaN where there is no storage."""
        storage = self.frame.storage
        size = len(self.dirichlet_values(self.frame.data))
        unknowns = self.unknowns[storage.sites.simplices]
        weights = np.broadcast_to(storage.conductance.totals[:, None], unknowns.shape).ravel()
        sums = sum_by(unknowns.ravel(), weights * storage.outer[:, : unknowns.shape[1]].ravel(), size)
        totals = sum_by(unknowns.ravel(), weights, size)
        return self._updated(sums / np.where(totals > 0, totals, np.nan))

    def lifting(self, data: Data, length: float) -> FloatArray:
        """A potential with the pressures of these data, which falls off as it would in a step of this length."""
        frame = self.frame
        guess = self.space.layout.update(
            np.nan_to_num(np.concatenate([data.dirichlet.at_vertices, data.dirichlet.at_edges]))
        )
        targets = {own.subject: own.outer for own in data.exchanges} | {frame.storage.subject: 0 * frame.storage.outer}
        solved = self.steps(guess, np.zeros(frame.mesh.submesh.simplices.shape), targets, length)
        return solved[: len(self.dirichlet_values(data))]

    def _bulk(
        self, flux: DiscreteFlux | StepFlux | None, potential: FloatArray, inner: FloatArray | None
    ) -> FloatArray:
        """‖u + K∇ζ‖² in each owned cell."""
        frame = self.frame
        if self.is_linear and frame.has_matrices:
            flux = flux.flux if isinstance(flux, StepFlux) else flux
            return frame.polygonal_mismatch(flux.face_flux if flux else np.zeros(len(frame.cells.faces)), potential)
        if isinstance(flux, StepFlux):
            outflows = flux.lifted.outflows
        elif flux is None:
            outflows = np.zeros(frame.mesh.submesh.simplices.shape)
        else:
            heads = np.zeros(frame.cells.local_count)
            outflows = lift_flux(frame.operators, flux.face_flux, heads, frame.line_flow(flux)).outflows
        if inner is not None:
            outflows = outflows + inner
        if self.is_linear:
            nodal = self.nodal(potential)
            potential = np.zeros(len(self.space.dirichlet_values))
            potential[self.space.unknowns] = nodal
        return frame.by_cell(self.space.mismatch(outflows, potential)) ** 2

    def mismatch(
        self,
        flux: DiscreteFlux | StepFlux | None,
        potential: FloatArray,
        outer: list[FloatArray],
        inner: FloatArray | None = None,
    ) -> FloatArray:
        """η² in each owned cell, without the one-sided leaks.

        Args:
            flux: None stands for zero.
            potential: ζ.
            outer: The outer pressures of the exchanges.
            inner: For a potential in P2, the outflows of a further flux on the simplices.
        """
        squares = self._bulk(flux, potential, inner)
        exchanges: tuple[Exchange, ...] = self.frame.data.exchanges
        if exchanges:
            drives = {} if flux is None else (flux.flux if isinstance(flux, StepFlux) else flux).drives
            nodal = self.nodal(potential)
            for exchange, beyond in zip(exchanges, outer, strict=True):
                if exchange.floor is not None:
                    continue
                misses = drives.get(exchange.subject, 0.0) - (exchange.difference(nodal) - beyond)
                squares = squares + self.frame.on_cells(exchange, exchange.norms(misses)) ** 2
        return squares


class PointValues(Potentials):
    """`polygonal`: the point values of each step's solution."""

    is_linear = True

    def __init__(self, frame: Frame, rule: str) -> None:
        super().__init__(frame)
        self._rule = rule
        self._layered = replace(self.space, exchanges=frame.data.exchanges)

    def at_end(self, flux: StepFlux, at: Operators, before: FloatArray, length: float, guess: FloatArray) -> FloatArray:
        solution = flux.solution
        if self.frame.has_matrices:
            discrete = DiscreteSolution(at, solution.face_flux, solution.head, solution.conductance)
            return self._updated(point_values(discrete, self._rule))
        averaged = self.space.averaged(flux.lifted, self.space.dirichlet_values * np.nan)
        vertices = slice(len(self.space.submesh.points))
        averaged[vertices] = self.with_dirichlet_data(averaged[vertices], at.data)
        return self._updated(self._layered.across_layers(averaged, flux.flux.drives)[vertices])


class OwnSteps(Potentials):
    """`sharp`: the backward Euler solution in P2, for the source that the scheme's fluxes and storage balance."""

    is_linear = False

    def at_end(self, flux: StepFlux, at: Operators, before: FloatArray, length: float, guess: FloatArray) -> FloatArray:
        frame = self.frame
        storage = self.frame.storage
        targets = {own.subject: flux.flux.drives[own.subject] + own.outer for own in at.data.exchanges}
        targets[storage.subject] = before + storage.uniform(frame.cells, length * flux.head_rate)
        self.steps.wet(flux.wetness)
        return self.steps(self.with_dirichlet_data(guess, at.data), flux.lifted.outflows, targets, length)
