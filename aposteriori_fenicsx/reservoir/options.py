"""How a reservoir is simulated.

In the paper's adaptive algorithm (Section 7), `gamma_time_low` and `gamma_time_high` are γ_tm and Γ_tm. `gamma_alg`,
`gamma_lin`, `delta_ref` and `delta_deref` have their own names there.
"""

from collections.abc import Collection
from dataclasses import dataclass, fields

from ..errors import InputError, one_of

ADAPTABLE = ("solvers", "time", "mesh")
MARKINGS = ("mean", "maximum")
# The highest value of each option that may exceed 1.
_MOST = {
    "levels": 3,
    "passes": 10,
    "lookahead": 1000,
    "refine": 1000,
    "coarsen": 1000,
    "gamma_time_low": 1000,
    "gamma_time_high": 1000,
    "imbalance": 1000,
}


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
        gamma_alg: With solvers, the linear solver stops at this share of the lesser of the spatial and the temporal
            estimator.
        gamma_lin: And Newton at this share.
        imbalance: But not while a cell is out of balance by this multiple of the step's largest change in a cell.
        gamma_time_low: With time, a step grows while its temporal estimator is below this share of the spatial one.
        gamma_time_high: And is taken again, shorter, where it is above this share.
        levels: With mesh, how many times cells may be merged, two by two along each axis; 0 for twice in 2D and
            once in 3D.
        marking: mean, or maximum for the paper's rule.
        refine: With mean, cells split where the estimator is above this multiple of its root mean square.
        coarsen: And merge where it is below this multiple.
        delta_ref: With maximum, cells split above this share of the largest estimator of a merged cell.
        delta_deref: And merge below this share.
        lookahead: Cells also split as far ahead of a front as the most mobile fluid gets in so many time steps.
        passes: How many times a step may be taken, the grid adapting in between.
        petsc: PETSc's options, as in --petsc="-ksp_type fgmres -cpr_pc_type gamg".
    """

    adapt: str = "solvers"
    scheme: str = "tpfa"
    linear_solver: str = "cpr"
    linearization: str = "newton"
    newton_tolerance: float = 1e-3
    linear_tolerance: float = 1e-3
    gamma_alg: float = 0.8
    gamma_lin: float = 0.3
    imbalance: float = 1.0
    gamma_time_low: float = 0.07
    gamma_time_high: float = 0.7
    levels: int = 0
    marking: str = "mean"
    refine: float = 1.5
    coarsen: float = 0.8
    delta_ref: float = 0.7
    delta_deref: float = 0.2
    lookahead: float = 4.5
    passes: int = 1
    petsc: str = ""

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
            value = getattr(self, option.name)
            most = _MOST.get(option.name, 1)
            least = int(option.name != "levels")
            if option.type is int and not (isinstance(value, int) and least <= value <= most):
                raise InputError(f"{option.name} must be a whole number from {least} to {most}, but is {value!r:.80}")
            if option.type is float and not (isinstance(value, int | float) and 0 < value <= most):
                raise InputError(f"{option.name} must be above 0 and at most {most:g}, but is {value!r:.80}")
        if not self.gamma_time_low < self.gamma_time_high:
            raise InputError("gamma_time_low must be below gamma_time_high")
        if self.coarsen >= self.refine or self.delta_deref >= self.delta_ref:
            raise InputError("coarsen must be below refine, and delta_deref below delta_ref")

    @property
    def adapted(self) -> Collection[str]:
        """Which of solvers, time and mesh adapt."""
        words = {word.strip() for word in self.adapt.split(",")}
        return ADAPTABLE if "all" in words else words - {"none"}
