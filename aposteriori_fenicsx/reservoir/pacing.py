"""How long the time steps are, and what the steps so far tell the solvers. Nothing here is collective."""

import math

import numpy as np

from ..arrays.types import FloatArray
from .estimators import Estimate
from .ledger import Ledger
from .model import Period
from .newton import Attempt
from .options import Options
from .stopping import Yardsticks

# A step that fails is cut by this factor.
CUT = 1 / 3
# As a share of the period: the shortest step that balancing asks for.
_SHORTEST_BALANCED = 1 / 64
# Steps grow where Newton needs fewer iterations than this to come near the solution, and shrink from two more.
_EASY = 4
# The iterations that each link in a chain of relaxed cells saves.
_CHAIN = 0.25
# A step aims no nearer than this to the highest balance allowed.
_SAFE = 0.8
# Where cells merge, the solvers need never be more exact than this share of the spatial estimator.
_NEGLIGIBLE = 0.04


def step_length(ledger: Ledger, period: Period) -> float:
    """The proposed step, made to meet the report time with no sliver left."""
    left, length = period.end - ledger.time, min(ledger.proposal, period.limits.longest)
    return left if left <= length * (1 + 1e-9) else left / 2 if left < 1.5 * length else length


def balance_of(estimate: Estimate, share: float, period: Period, options: Options) -> float:
    """The temporal estimator over the spatial one, for a step that is this share of its period."""
    balance = math.sqrt(estimate.causes[1] / estimate.causes[0]) if estimate.causes[0] > 0 else 0.0
    # Where all has come to rest, the balance is one of rounding errors, which no short step mends.
    if share <= _SHORTEST_BALANCED:
        return min(balance, _SAFE * options.gamma_time_high / period.limits.growth)
    return balance


def most_factor(balance: float, options: Options) -> float:
    """Of a step's length, for the next one. The balance grows as the step."""
    return max(_SAFE * options.gamma_time_high / max(balance, 1e-30), CUT)


def next_factor(attempt: Attempt, balance: float, growth: float, options: Options) -> float:
    """The same after an accepted step. Within the range of the balance, Newton's effort decides."""
    # Unless the temporal estimator watches over the steps, they stay about as long as without relaxation.
    effort = attempt.rough + (0.0 if "time" in options.adapted else _CHAIN * attempt.chain)
    factor = max((_EASY + 1) / effort, 0.5) if effort > _EASY else min(1 + 3 * (1 - effort / _EASY), growth)
    if "time" not in options.adapted:
        return factor
    least = options.gamma_time_low / max(balance, 1e-30) if effort <= 2 * _EASY else 0.0
    return min(max(factor, least), most_factor(balance, options), growth)


def yardsticks_for(length: float, ledger: Ledger, scales: FloatArray, options: Options) -> Yardsticks:
    """On a coarse grid the spatial estimator dwarfs all that changes in a step, so the temporal one counts too."""
    if "solvers" not in options.adapted or not ledger.spatial:
        return Yardsticks()
    share, least = length / ledger.length, _NEGLIGIBLE * ledger.spatial * ("mesh" in options.adapted)
    volume = np.abs((ledger.produced - ledger.injected) @ scales).sum()
    error = min(max(share * ledger.temporal, least), ledger.spatial)
    return Yardsticks(error, share * ledger.nonlinearity, volume / max(ledger.time, length))
