"""How a reservoir is simulated."""

from collections.abc import Collection
from dataclasses import dataclass

from ..errors import one_of

ADAPTABLE = ("solvers", "time", "mesh")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The choices of a run.

    Attributes:
        adapt: none, all, or a comma list of solvers, time and mesh.
        scheme: tpfa or mpfa.
        linear_solver: cpr, or ilu for BiCGStab with ILU(0).
        linearization: newton, or blended to hold the mobilities at the last iterate.
    """

    adapt: str = "solvers"
    scheme: str = "tpfa"
    linear_solver: str = "cpr"
    linearization: str = "newton"

    def __post_init__(self) -> None:
        one_of(self.scheme, ("tpfa", "mpfa"), "scheme")
        one_of(self.linear_solver, ("cpr", "ilu"), "linear solver")
        one_of(self.linearization, ("newton", "blended"), "linearization")
        for word in str(self.adapt).split(","):
            one_of(word.strip(), ("none", "all", *ADAPTABLE), "thing to adapt")

    @property
    def adapted(self) -> Collection[str]:
        """Which of solvers, time and mesh adapt."""
        words = {word.strip() for word in self.adapt.split(",")}
        return ADAPTABLE if "all" in words else words - {"none"}
