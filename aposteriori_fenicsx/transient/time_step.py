"""What a transient run yields after each step."""

from dataclasses import dataclass

from ..estimators.bound import BoundaryFlux, Guarantee, ProbePressure, guarantee_of
from ..kernels.types import FloatArray
from ..mesh.mesh import Mesh

COMPONENTS = ("spatial", "temporal", "data", "initial", "algebraic")


@dataclass(frozen=True, eq=False, repr=False)
class TimeStep:
    """The solution at the end of one step, and bounds of the error of all the steps so far.

    The computed flux U_h is constant over each step. Norms are in space and time: the error is the root of the integral
    of ‖U - U_h‖² from 0 to `time`. Values by cell are arrays of the owned cells, whose 2-norm over all ranks is the
    whole number; `mesh.gather` gives one in the mesh's order.

    Attributes:
        mesh: The polytopes.
        scheme: The scheme's name, or "foreign".
        number: Of the step, from 1.
        time: At its end.
        length: Of the step.
        end: The last time of the run.
        pressure: Of each local cell.
        face_flux: The flow through each local face, as in `Solution`.
        velocity: Shape (owned cells, d): the mean of u_h.
        boundary_flux: By the name of each boundary condition, leak and well. What leaves the domain is positive.
        probes: By the name of each probe. Neither has a bracket.
        upper: The least guaranteed estimate, or None if none is guaranteed.
        error: The true error, if the exact pressure is known.
        flux_norm: That of U_h. None if no estimate was asked for.
        method: The estimate that `upper` is, or else the least one.
        estimates: Method → its estimate.
        components: Cause → its size in that method's estimate. `upper` is not their sum.
        step_components: The same for this step alone. Their squares add up to those of `components`.
        estimate_cells: Method → its values by cell.
        component_cells: Cause → its values by cell.
        step_component_cells: The same for this step alone.
        error_cells: The true error by cell, if it is known.
        assumes: Sentences that say on what `upper` is conditional. Empty if it is proven.
        warnings: Sentences.
        iterations: Of the linear solver, so far.
        failed: Whether it has missed its tolerance in some step, other than by the user's limit.
        seconds: "solve" and "estimate" → the time spent so far.
        sweep: With a tolerance the run is repeated, each time from step 1. This counts those runs, from 1.
    """

    mesh: Mesh
    scheme: str
    number: int
    time: float
    length: float
    end: float
    pressure: FloatArray
    face_flux: FloatArray
    velocity: FloatArray
    boundary_flux: dict[str, BoundaryFlux]
    probes: dict[str, ProbePressure]
    upper: float | None
    error: float | None
    flux_norm: float | None
    method: str | None
    estimates: dict[str, float]
    components: dict[str, float]
    step_components: dict[str, float]
    estimate_cells: dict[str, FloatArray]
    component_cells: dict[str, FloatArray]
    step_component_cells: dict[str, FloatArray]
    error_cells: FloatArray | None
    assumes: tuple[str, ...]
    warnings: tuple[str, ...]
    iterations: int
    failed: bool
    seconds: dict[str, float]
    sweep: int = 1

    def __repr__(self) -> str:
        return f"<TimeStep {self.number} to t={self.time:g}, upper={self.upper} of flux_norm={self.flux_norm}>"

    @property
    def guarantee(self) -> Guarantee:
        """What `upper` is worth: "proven", "conditional" on `assumes`, or "indicative" where it is None."""
        return guarantee_of(self.upper is not None, self.assumes)

    @property
    def relative_bound(self) -> float | None:
        """`upper` ÷ `flux_norm`, which is what a tolerance is held against. None where there is no bound."""
        if self.upper is None:
            return None
        return self.upper / self.flux_norm if self.flux_norm else float("inf") if self.upper else 0.0
