"""The running totals of a run, which are the same on every rank."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...kernels.types import FloatArray
from ..report import CAUSES, StepRecord
from ..wells.open_wells import OpenWells
from .estimating import SolvedStep

# A component of which there has been next to none is measured against this share of all fluids.
_TRACE = 1e-6


@dataclass(eq=False, kw_only=True)
class RunTotals:
    """What a run has reached and spent. The names of the fields are keys of the checkpoint.

    Attributes:
        initial: The amount of each component at the start.
        produced: Shape (wells, components).
        injected: Likewise.
        squares: The time integrals of the squares of the `CAUSES`, of the residual's bound and of the nonconformity's.
        periods: How many are done.
        time: Seconds since the start.
        steps: The number of accepted ones.
        linear: The number of linear iterations, failed and extra ones included.
        nonlinear: That of Newton's.
        cell_seconds: The time integral of the number of cells.
    """

    initial: FloatArray
    produced: FloatArray
    injected: FloatArray
    squares: FloatArray
    periods: int = 0
    time: float = 0.0
    steps: int = 0
    linear: int = 0
    nonlinear: int = 0
    cell_seconds: float = 0.0

    @classmethod
    def at_start(cls, initial: FloatArray, well_count: int) -> Self:
        """Before the first step."""
        shape = (well_count, len(initial))
        return cls(
            initial=initial, produced=np.zeros(shape), injected=np.zeros(shape), squares=np.zeros(len(CAUSES) + 2)
        )

    def add(self, solved: SolvedStep, record: StepRecord) -> None:
        """Count an accepted step."""
        flows = solved.end.wells
        # Totals are exact, so that mass balances; only a well whose every rate is noise counts as standing still.
        is_flowing = flows.resolved_net(solved.step.scales).any(axis=1)
        production, injection = self.by_well(flows.wells, flows.net * is_flowing[:, None])
        self.produced = self.produced + record.length * production
        self.injected = self.injected + record.length * injection
        estimate = solved.estimate
        squares = np.append(estimate.causes, [estimate.residual, estimate.nonconformity])
        self.squares = self.squares + record.length * squares
        self.time = record.time
        self.steps += 1
        self.linear += record.linear
        self.nonlinear += record.nonlinear
        self.cell_seconds += record.cells * record.length

    def by_well(self, wells: OpenWells, net: FloatArray) -> FloatArray:
        """Shape (2, all wells, components): the rates of production and of injection, from the open wells' outflows."""
        rates = np.zeros((2, *self.produced.shape))
        # Adding zero turns -0 into 0.
        rates[(wells.directions < 0).astype(np.int64), wells.rows] = wells.directions[:, None] * net + 0.0
        return rates

    def components(self) -> dict[str, float]:
        """The size of each of the `CAUSES` over the run so far."""
        return dict(zip(CAUSES, np.sqrt(self.squares[: len(CAUSES)]).tolist(), strict=True))

    def estimate(self) -> float:
        """The bound of the paper's error measure (Section 7.4) over the run so far: residual plus nonconformity."""
        residual, nonconformity = np.sqrt(self.squares[len(CAUSES) :])
        return float(residual + nonconformity)

    def mass_balance(self, in_place: FloatArray, scales: FloatArray) -> float:
        """See `Report.mass_balance`."""
        entered = self.initial + np.maximum(self.injected, 0).sum(axis=0)
        lost = np.abs(in_place - self.initial - self.injected.sum(axis=0) + self.produced.sum(axis=0))
        return float(np.max(lost / np.maximum(entered, _TRACE * (entered @ scales) / scales)))
