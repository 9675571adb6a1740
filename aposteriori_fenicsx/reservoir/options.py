"""How a reservoir is simulated."""

import math
from collections.abc import Collection
from dataclasses import dataclass, fields
from numbers import Integral, Real

from ..errors import InputError, one_of

ADAPTABLE = ("solvers", "time", "mesh")
MARKINGS = ("share", "maximum")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The choices of a run.

    Attributes:
        adapt: none, all, or a comma list of solvers, time and mesh.
        scheme: tpfa or mpfa.
        linear_solver: cpr, or ilu for BiCGStab with ILU(0).
        linearization: newton, or blended to hold the mobilities at the last iterate.
        newton_tolerance: Newton always stops once no cell is out of balance by this share of its pore volume.
        linear_tolerance: The linear solver always stops once its residual has fallen by this factor.
        gamma_alg: With solvers, the linear solver stops at this share of the spatial estimator.
        gamma_lin: And Newton at this share.
        imbalance: But not while a cell is out of balance by this share of its pore volume.
        gamma_time_low: With time, a step grows while its temporal estimator is below this share of the spatial one.
        gamma_time_high: And is taken again, shorter, where it is above this share.
        levels: With mesh, how many times cells may be merged, two by two along each axis.
        marking: share, or maximum for the paper's rule.
        refine: With share, cells split in this top share of the ranking by the estimator.
        coarsen: And merge in this bottom share.
        delta_ref: With maximum, cells split above this share of the largest estimator of a merged cell.
        delta_deref: And merge below this share.
        passes: How many times a step may be taken, the grid adapting in between.
    """

    adapt: str = "solvers"
    scheme: str = "tpfa"
    linear_solver: str = "cpr"
    linearization: str = "newton"
    newton_tolerance: float = 1e-3
    linear_tolerance: float = 1e-3
    gamma_alg: float = 0.01
    gamma_lin: float = 0.1
    imbalance: float = 0.1
    gamma_time_low: float = 0.5
    gamma_time_high: float = 2.0
    levels: int = 1
    marking: str = "share"
    refine: float = 0.03
    coarsen: float = 0.8
    delta_ref: float = 0.7
    delta_deref: float = 0.2
    passes: int = 1

    def __post_init__(self) -> None:
        one_of(self.scheme, ("tpfa", "mpfa"), "scheme")
        one_of(self.linear_solver, ("cpr", "ilu"), "linear solver")
        one_of(self.linearization, ("newton", "blended"), "linearization")
        one_of(self.marking, MARKINGS, "marking")
        for word in str(self.adapt).split(","):
            one_of(word.strip(), ("none", "all", *ADAPTABLE), "thing to adapt")
        if "none" in self.adapt and self.adapted:
            raise InputError(f"adapt cannot be none and something else at once: {self.adapt!r:.80}")
        for option in fields(self):
            value, most = getattr(self, option.name), _MOST.get(option.name, 1)
            if option.type is int and not (isinstance(value, Integral) and 1 <= value <= most):
                raise InputError(f"{option.name} must be a whole number from 1 to {most}, but is {value!r:.80}")
            if option.type is float and not (isinstance(value, Real) and 0 < value <= most):
                raise InputError(f"{option.name} must be above 0 and at most {most}, but is {value!r:.80}")
        if not self.gamma_time_low < self.gamma_time_high:
            raise InputError("gamma_time_low must be below gamma_time_high")
        if self.refine + self.coarsen > 1 or self.delta_deref >= self.delta_ref:
            raise InputError(
                "refine and coarsen must not add up to more than 1, and delta_deref must be below delta_ref"
            )

    @property
    def adapted(self) -> Collection[str]:
        """Which of solvers, time and mesh adapt."""
        words = {word.strip() for word in self.adapt.split(",")}
        return ADAPTABLE if "all" in words else words - {"none"}


_MOST = {"levels": 3, "passes": 10, "gamma_time_low": math.inf, "gamma_time_high": math.inf, "imbalance": math.inf}
