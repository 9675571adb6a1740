"""What is known of a solution's error."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from ..kernels.types import FloatArray
from ..schemes.solution import Solution

type Guarantee = Literal["proven", "conditional", "indicative"]


def guarantee_of(bounded: bool, assumes: Sequence[str]) -> Guarantee:
    """What a number is worth: a bound for the stated problem, a bound under these assumptions, or no bound."""
    if not bounded:
        return "indicative"
    return "conditional" if assumes else "proven"


@dataclass(frozen=True)
class Diagnosis:
    """A cause of the error that refining the mesh would not remove. It is a finding, and no bound rests on it.

    Attributes:
        kind: "factor", "pressure-factor", "gravity", "convention", "imbalance", "inconsistent" or "other-problem".
        name: A few words, to follow "the error comes from".
        advice: What to do about it.
        mismatched: Whether the solution and the case describe different problems, so that the result is not to be used.
        factor: If one is named: the solution's values over the case's.
        gravity: If it is named: G in u = −K(∇p − G).
    """

    kind: str
    name: str
    advice: str
    mismatched: bool = True
    factor: float | None = None
    gravity: tuple[float, ...] | None = None


@dataclass(frozen=True)
class BoundaryFlux:
    """The flow out through a named boundary: the scheme's value and, where asked for, proven limits of the true one."""

    value: float
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True)
class ProbePressure:
    """The mean pressure at a probe: the scheme's value, and proven limits of the true one where there are any."""

    value: float
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Bound:
    """Bounds of ‖u - u_h‖, the error of the lifted flux in the norm of K⁻¹. All are absolute.

    Values by cell are PETSc vectors of the owned cells, whose 2-norm is the whole number. `mesh.gather(v.array)`
    gives one in the mesh's order.

    Attributes:
        solution: What was bounded.
        upper: The least guaranteed estimate, or None if none is guaranteed.
        lower: The guaranteed lower bound, if it was asked for.
        error: The true error, if the exact pressure is known.
        flux_norm: ‖u_h‖.
        method: The estimate that `upper` is, or else the least one.
        estimates: Method → its estimate, with all the terms of the data and the solver.
        indicative: The methods whose estimates are not guaranteed in this run.
        components: Cause → its size in that method's estimate. `upper` is not their sum.
        boundary_flux: By the name of each boundary condition, leak and well. What leaves the domain is positive.
        estimate_cells: Method → its values by cell.
        component_cells: Cause → its values by cell.
        flow_rate_cells: The name of a flow or a probe → the roots of the cells' shares of its bracket's width.
        error_cells: The true error by cell, if it is known.
        velocity: Shape (owned cells, d): the mean of u_h.
        warnings: Sentences, those of the mesh and the solution included.
        matrix_seconds: The time to build the cells' matrices and the other terms that no solution changes.
        estimate_seconds: Method → its time, with its own reconstructions.
        assumes: Sentences that say on what `upper`, `lower` and the brackets are conditional: a nearby problem that
            stands for the stated one, or a premise that could not be checked. Empty if they are proven.
        diagnosis: What is wrong with the solution, if a cause other than the `components` was found.
        stalled: On the last bound of an adaptive run that ended because refining does not help: the warning that
            says why.
        backend: What evaluated the estimates: "compiled" or "dolfinx".
        probes: By the name of each probe.
        leak_flow: Shape (owned cells,): the flow into the leaks in each cell and on its faces. None without leaks.
        stage_seconds: The times for the "lower" bound, the "brackets", the true "error" and the "diagnosis"; and in an
            adaptive run, to "refine" the mesh before. What the first two share counts with the first that needs it.
    """

    solution: Solution
    upper: float | None
    lower: float | None
    error: float | None
    flux_norm: float
    method: str
    estimates: dict[str, float]
    indicative: tuple[str, ...]
    components: dict[str, float]
    boundary_flux: dict[str, BoundaryFlux]
    estimate_cells: dict[str, Any]
    component_cells: dict[str, Any]
    flow_rate_cells: dict[str, Any]
    error_cells: Any | None
    velocity: FloatArray
    warnings: tuple[str, ...]
    matrix_seconds: float
    estimate_seconds: dict[str, float]
    assumes: tuple[str, ...] = ()
    diagnosis: Diagnosis | None = None
    stalled: str | None = None
    backend: str = "compiled"
    probes: dict[str, ProbePressure] = field(default_factory=dict)
    leak_flow: FloatArray | None = None
    stage_seconds: dict[str, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Bound upper={self.upper} of flux_norm={self.flux_norm}>"

    @property
    def guarantee(self) -> Guarantee:
        """What `upper` is worth: "proven", "conditional" on `assumes`, or "indicative" where it is None."""
        return guarantee_of(self.upper is not None, self.assumes)

    @property
    def cells(self) -> Any:
        """The values by cell of the estimate `method`."""
        return self.estimate_cells[self.method]
