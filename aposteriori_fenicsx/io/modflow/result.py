"""What is known of the error of a MODFLOW run."""

import math
from dataclasses import dataclass

import numpy as np

from ...estimators.bound import BoundaryFlux, Guarantee, ProbePressure, guarantee_of
from ...kernels.types import FloatArray, IntArray
from .grid import Grid

# The cells to refine are the fewest that hold this share of the squared error, as in bulk marking.
BULK = 0.6
# A relative error below this is that of an exact solution.
EXACT = 1e-8
# The components that a finer grid lowers.
GRID_CAUSES = ("spatial", "data", "initial")


@dataclass(frozen=True, eq=False)
class PeriodBound:
    """The bound for one stress period. Periods and steps count from 1.

    Attributes:
        period: Its number.
        step: The last step of it that was saved.
        time: At the end of that step.
        kind: "steady"; "transient", with norms in space and time; or "snapshot", where only that one step of a
            transient period is bounded, with its flows of storage as given.
        first_period: The norms of a transient period run from the start of this one.
        upper: The bound of the flows' error in the energy norm, or None if there is none.
        estimate: The same number, also where it is not guaranteed.
        flux_norm: The norm of MODFLOW's flows.
        components: Cause → its size in the estimate.
        layers: Each layer's part of the estimate. Their squares add up to its square, and each alone is no bound.
        boundary_flux: The net flow out of the aquifer, by type of package, and by name where a type has several.
        probes: The mean head in the cells of the wells, by names such as "WEL (1,19,19)".
        assumes: Sentences that say on what the bound and the brackets are conditional.
    """

    period: int
    step: int
    time: float
    kind: str
    first_period: int
    upper: float | None
    estimate: float
    flux_norm: float
    components: dict[str, float]
    layers: tuple[float, ...]
    boundary_flux: dict[str, BoundaryFlux]
    probes: dict[str, ProbePressure]
    assumes: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class ModflowBound:
    """The bound for a whole run. With one steady period it is that period's, and else the norms are in space and time.

    Arrays by cell are whole on every rank, and have MODFLOW's shape: (layers, rows, columns) or (layers, cells).

    Attributes:
        name: The model's.
        grid: Its cells.
        periods: Those that have saved results.
        upper: The bound of the flows' error in the energy norm, or None if there is none.
        estimate: The same number, also where it is not guaranteed.
        flux_norm: The norm of MODFLOW's flows.
        components: Cause → its size in the estimate.
        cells: Each cell's part of the estimate; their squares add up to its square.
        grid_cells: The same for the components that refining the grid lowers.
        heads: MODFLOW's, in the last step; NaN in dry and inactive cells.
        steps: The number of steps that were bounded.
        assumes: Sentences that say on what the bounds are conditional. Empty if they are proven.
        warnings: Sentences.
        unreached: If a tolerance was given and some bracket is wider, the warning that says so.
        seconds: The times to "read" the files, to "estimate", and for the "brackets".
    """

    name: str
    grid: Grid
    periods: tuple[PeriodBound, ...]
    upper: float | None
    estimate: float
    flux_norm: float
    components: dict[str, float]
    cells: FloatArray
    grid_cells: FloatArray
    heads: FloatArray
    steps: int
    assumes: tuple[str, ...]
    warnings: tuple[str, ...]
    unreached: str | None
    seconds: dict[str, float]

    def __repr__(self) -> str:
        return f"<ModflowBound upper={self.upper} of flux_norm={self.flux_norm}>"

    @property
    def guarantee(self) -> Guarantee:
        """What `upper` is worth: "proven", "conditional" on `assumes`, or "indicative" where it is None."""
        return guarantee_of(self.upper is not None, self.assumes)

    @property
    def boundary_flux(self) -> dict[str, BoundaryFlux]:
        """That of the last period."""
        return self.periods[-1].boundary_flux

    @property
    def probes(self) -> dict[str, ProbePressure]:
        """Those of the last period."""
        return self.periods[-1].probes

    @property
    def layers(self) -> tuple[float, ...]:
        """Each layer's part of the estimate."""
        return tuple(math.sqrt(np.sum(layer**2)) for layer in self.cells)

    @property
    def to_refine(self) -> IntArray:
        """MODFLOW's indices, from 1, of the fewest cells with 60 % of the grid's squared error, the worst first."""
        squares = self.grid_cells.ravel() ** 2
        if squares.sum() <= (EXACT * self.flux_norm) ** 2:
            return self.grid.indices(np.arange(0))
        # Rounding must not decide between cells that are alike, or the list would depend on the number of ranks.
        order = np.argsort(-np.round(squares / squares.max(), 6), kind="stable")
        return self.grid.indices(order[: np.searchsorted(np.cumsum(squares[order]), BULK * squares.sum()) + 1])
