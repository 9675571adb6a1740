"""The choices that a solve offers, checked once."""

from dataclasses import dataclass

from ..errors import InputError, one_of
from ..linalg.option_text import parse_options
from ..linalg.options import REFERENCE_MIXED, SCHEME
from ..schemes.linear_solve import DEFAULT_ITERATIONS, LINEAR_SOLVERS
from ..schemes.registry import SCHEMES
from .backends import BACKENDS
from .stopping import Criteria

STOPS = ("residual", "adaptive")
LINEARIZATIONS = ("newton", "fixed-point")

# The default limits on linearization steps. The fixed point converges only linearly.
_NEWTON_STEPS = 100
_FIXED_POINT_STEPS = 500
# PETSc counts iterations in 32 bits.
_MOST_ITERATIONS = 10**9


@dataclass(frozen=True)
class Settings:
    """The arguments of `solve`, whose docstring explains them. Making one checks them."""

    scheme: str = "hfv"
    stop: str = "residual"
    max_iterations: int | None = None
    linear_solver: str = "auto"
    linearization: str = "newton"
    max_nonlinear_iterations: int | None = None
    gamma_alg: float = Criteria.gamma_alg
    gamma_lin: float = Criteria.gamma_lin
    backend: str = "compiled"
    petsc: str = ""

    def __post_init__(self) -> None:
        one_of(self.scheme, SCHEMES, "scheme")
        one_of(self.stop, STOPS, "stopping rule")
        one_of(self.linear_solver, LINEAR_SOLVERS, "linear solver")
        one_of(self.linearization, LINEARIZATIONS, "linearization")
        one_of(self.backend, BACKENDS, "backend")
        parse_options(self.petsc)
        iterative = self.stop == "adaptive" or self.max_iterations is not None or self.linear_solver == "multigrid"
        if self.in_dolfinx and iterative:
            raise InputError(
                'the backend dolfinx solves the mixed scheme directly, so it takes no stop = "adaptive", '
                'max_iterations or linear_solver = "multigrid"; choose its solver by PETSc\'s options '
                "with the prefix reference_mixed_"
            )
        Criteria(self.gamma_alg, self.gamma_lin)  # It refuses shares that are out of range.
        if self.linear_limit < 0:
            raise InputError(f"max_iterations cannot be negative, but is {self.max_iterations}")
        if self.newton_limit < 1:
            raise InputError(f"max_nonlinear_iterations must be at least 1, but is {self.max_nonlinear_iterations}")

    @property
    def in_dolfinx(self) -> bool:
        """Whether DOLFINx solves the scheme. Of all the schemes it has only the mixed one."""
        return self.backend == "dolfinx" and self.scheme == "mixed"

    @property
    def prefix(self) -> str:
        """Of the PETSc options of the scheme's solver, which also takes those that have no prefix."""
        return REFERENCE_MIXED if self.in_dolfinx else SCHEME

    @property
    def criteria(self) -> Criteria:
        """For stop = "adaptive"."""
        return Criteria(self.gamma_alg, self.gamma_lin)

    @property
    def linear_limit(self) -> int:
        """The most iterations of one linear solve."""
        return DEFAULT_ITERATIONS if self.max_iterations is None else min(self.max_iterations, _MOST_ITERATIONS)

    @property
    def newton_limit(self) -> int:
        """The most linear solves."""
        default = _NEWTON_STEPS if self.linearization == "newton" else _FIXED_POINT_STEPS
        return default if self.max_nonlinear_iterations is None else self.max_nonlinear_iterations
