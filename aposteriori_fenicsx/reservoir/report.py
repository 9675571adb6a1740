"""What a run tells at each report time, in SI units. All is the same on every rank, but for `CellResults`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from ..kernels.types import FloatArray, IntArray

type Checkpoint = dict[str, NDArray[Any]]

# The error components of the paper's theorem (Section 7.10): η_sp, η_tm, η_lin, η_alg and η_rem.
CAUSES = ("spatial", "temporal", "linearization", "algebraic", "remainder")
MEANING = "The estimate bounds the dual norm of the residual and the nonconformity, not the error in oil rates."


@dataclass(frozen=True, eq=False)
class WellResults:
    """Of every well in the whole schedule. Field values are the sums over the wells.

    Attributes:
        names: In the order of their first appearance.
        pressures: At the bottom hole; 0 for a shut well.
        production_rates: Shape (wells, components), over the last time step.
        injection_rates: Likewise.
        produced: The same shape, since the start.
        injected: Likewise.
    """

    names: tuple[str, ...]
    pressures: FloatArray
    production_rates: FloatArray
    injection_rates: FloatArray
    produced: FloatArray
    injected: FloatArray


@dataclass(frozen=True, eq=False)
class CellResults:
    """On the cells of the model's mesh that this rank owns; `mesh.gather` puts them in the whole mesh's order.

    Attributes:
        pressure: Of oil.
        saturations: Shape (cells, phases).
        ratio: Rs, or None where the oil is not live.
        amounts: Shape (cells, components).
        estimators: For each of `CAUSES`, over the last time step. Their squares add up over the cells.
        levels: How often each cell is merged in the grid of the last time step; 0 for a cell by itself.
        groups: The lowest id among the cells that it is merged with.
        ratios: Each of the fluid's ratios, such as Rs, by its name.
    """

    pressure: FloatArray
    saturations: FloatArray
    ratio: FloatArray | None
    amounts: FloatArray
    estimators: dict[str, FloatArray]
    levels: IntArray
    groups: IntArray
    ratios: dict[str, FloatArray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class StepRecord:
    """One accepted time step.

    Attributes:
        time: When it ended.
        length: In seconds.
        cells: The number that was solved for.
        nonlinear: Newton's iterations, with those of attempts that failed or were taken again.
        linear: The linear solver's, likewise.
        components: For each of `CAUSES`, its size over the step.
    """

    time: float
    length: float
    cells: int
    nonlinear: int
    linear: int
    components: dict[str, float]


@dataclass(frozen=True, eq=False)
class Report:
    """The end of one period. Counts, seconds and `components` are totals since the start, restarts included.

    Attributes:
        index: Of the period in the schedule.
        time: Since the start.
        phase_names: Those of water, oil and gas that exist, in this order.
        component_names: For black oil the same.
        wells: Rates, totals and pressures.
        mean_pressure: Weighted by the pore volume of hydrocarbons (FPR).
        in_place: Of each component.
        cells: Fields and estimators.
        history: The time steps of this period.
        steps: Accepted time steps.
        mean_cells: The number of cells, averaged over time.
        iterations: linear and nonlinear, extra and failed ones included.
        components: For each of `CAUSES`, its size. See `MEANING`.
        estimate: The bound that they give together.
        guaranteed: Whether it is a bound, given `assumes`. False where it is only indicative; a warning then says why.
        mass_balance: The largest over the components of |change in place - net inflow| ÷ (initial + injected).
        seconds: solve, estimate, adapt and total.
        warnings: Sentences.
        checkpoint: Gives the plain arrays from which `simulate` goes on after this report, on any number of ranks.
            Collective; every rank gets them all. Call it before asking for the next report.
        assumes: Sentences that say what the bound leaves out. Empty if it is proven for the model as stated.
    """

    index: int
    time: float
    phase_names: tuple[str, ...]
    component_names: tuple[str, ...]
    wells: WellResults
    mean_pressure: float
    in_place: FloatArray
    cells: CellResults
    history: tuple[StepRecord, ...]
    steps: int
    mean_cells: float
    iterations: dict[str, int]
    components: dict[str, float]
    estimate: float
    guaranteed: bool
    mass_balance: float
    seconds: dict[str, float]
    warnings: tuple[str, ...]
    checkpoint: Callable[[], Checkpoint]
    assumes: tuple[str, ...] = ()
