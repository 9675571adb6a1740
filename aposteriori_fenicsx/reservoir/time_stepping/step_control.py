"""How long the time steps are, and what the steps so far tell the solvers. Nothing here is collective.

The *balance* of a step is η_tm / η_sp, which grows as its length. Where time adapts, it is kept between γ_tm and Γ_tm,
as in the paper's adaptive algorithm (Section 7). Within that range, and where time does not adapt, Newton's effort
decides, as in the paper's experiments (Section 7.11.2).
"""

import math
from dataclasses import dataclass

import numpy as np

from ...kernels.types import FloatArray
from ..estimators.estimator import SPATIAL, TEMPORAL, StepEstimate
from ..model import DAY, Period
from ..options import Options
from ..solvers.newton import NewtonResult
from ..solvers.stopping import ReferenceErrors
from .estimating import SolvedStep
from .totals import RunTotals

# A step that fails is cut by this factor, and the one after it grows by at most the second.
CUT = 1 / 3
_GROWTH_AFTER_CUT = 1.25
# As a share of the period: the shortest step that balancing asks for.
_SHORTEST_BALANCED = 1 / 64
# Steps grow where Newton needs fewer iterations than this to come near the solution, and shrink from two more.
_EASY = 4
# The iterations that each link in a chain of relaxed cells saves.
_ITERATIONS_PER_LINK = 0.25
# A step aims no nearer than this to the highest balance allowed.
_SAFETY = 0.8
# Where cells merge, the solvers need never be more exact than this share of the spatial estimator.
_NEGLIGIBLE = 0.04


@dataclass(eq=False)
class StepControl:
    """What the next time step is planned from. The names of the fields are keys of the checkpoint.

    Attributes:
        proposal: The length of the next step, before it is fitted to the report time.
        length: That of the last step that was solved.
        spatial: Its η_sp, as a root mean square over its time; zero if it says nothing about the next step.
        temporal: Its η_tm, likewise.
        nonlinearity: The norm of the residual that its first Newton iteration left.
    """

    proposal: float = 0.0
    length: float = 0.0
    spatial: float = 0.0
    temporal: float = 0.0
    nonlinearity: float = 0.0

    def begin_period(self, period: Period, wells_changed: bool) -> None:
        """Apply the limits of a period's first step."""
        self.proposal = period.limits.first or self.proposal or DAY
        if wells_changed:
            self.proposal = min(self.proposal, period.limits.after_change)
            self.spatial = 0.0

    def next_length(self, time: float, period: Period) -> float:
        """The proposed step from this time on, made to meet the report time with no sliver left."""
        left = period.end - time
        length = min(self.proposal, period.limits.longest)
        if left <= length * (1 + 1e-9):
            return left
        return left / 2 if left < 1.5 * length else length

    def reference_errors(
        self, length: float, totals: RunTotals, scales: FloatArray, options: Options
    ) -> ReferenceErrors:
        """What the solvers are held against in a step of this length.

        On a coarse grid the spatial estimator dwarfs all that changes in a step, so the temporal one counts too.
        """
        if "solvers" not in options.adapted or not self.spatial:
            return ReferenceErrors()
        stretch = length / self.length
        least = _NEGLIGIBLE * self.spatial if "mesh" in options.adapted else 0.0
        well_volume = np.abs((totals.produced - totals.injected) @ scales).sum()
        return ReferenceErrors(
            discretisation=min(max(stretch * self.temporal, least), self.spatial),
            nonlinearity=stretch * self.nonlinearity,
            well_flow=well_volume / max(totals.time, length),
        )

    def record(self, solved: SolvedStep, newton: NewtonResult) -> None:
        """Take in a step that was solved, whether or not it will be accepted."""
        self.length = solved.step.length
        self.spatial = math.sqrt(solved.estimate.causes[SPATIAL])
        self.temporal = math.sqrt(solved.estimate.causes[TEMPORAL])
        self.nonlinearity = newton.nonlinearity

    def propose_next(
        self, newton: NewtonResult, balance: float, *, period: Period, was_cut: bool, options: Options
    ) -> None:
        """After the last recorded step has been accepted."""
        growth = min(period.limits.growth, _GROWTH_AFTER_CUT) if was_cut else period.limits.growth
        factor = _next_factor(newton, balance, growth, options)
        # A step that a report time has cut short is no reason for a short one next.
        self.proposal = max(factor * self.length, min(self.proposal, period.limits.longest) if factor >= 1 else 0.0)


def balance_of(estimate: StepEstimate, share: float, period: Period, options: Options) -> float:
    """η_tm / η_sp of a step that is this share of its period."""
    spatial = estimate.causes[SPATIAL]
    temporal = estimate.causes[TEMPORAL]
    balance = math.sqrt(temporal / spatial) if spatial > 0 else 0.0
    # Where all has come to rest, the balance is one of rounding errors, which no short step mends.
    if share <= _SHORTEST_BALANCED:
        return min(balance, _SAFETY * options.gamma_time_high / period.limits.growth)
    return balance


def balancing_factor(balance: float, options: Options) -> float:
    """The largest factor of a step's length that keeps its balance safely below Γ_tm."""
    return max(_SAFETY * options.gamma_time_high / max(balance, 1e-30), CUT)


def _next_factor(newton: NewtonResult, balance: float, growth: float, options: Options) -> float:
    """The next step's length over that of an accepted one."""
    balancing = "time" in options.adapted
    # Unless the temporal estimator watches over the steps, they stay about as long as without relaxation.
    effort = newton.rough_iterations + (0.0 if balancing else _ITERATIONS_PER_LINK * newton.relaxed_chain)
    factor = max((_EASY + 1) / effort, 0.5) if effort > _EASY else min(1 + 3 * (1 - effort / _EASY), growth)
    if not balancing:
        return factor
    least = options.gamma_time_low / max(balance, 1e-30) if effort <= 2 * _EASY else 0.0
    return min(max(factor, least), balancing_factor(balance, options), growth)
