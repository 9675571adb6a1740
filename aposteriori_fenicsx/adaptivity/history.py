"""What is kept of each mesh of a run, once its arrays are gone."""

from dataclasses import dataclass, field

from ..estimators.bound import Bound, BoundaryFlux, ProbePressure


@dataclass(frozen=True)
class Level:
    """The plain numbers of a `Bound` and of its solution, under the same names."""

    cells: int
    upper: float | None
    lower: float | None
    error: float | None
    estimates: dict[str, float]
    linear_iterations: int
    nonlinear_iterations: int
    solve_seconds: float
    matrix_seconds: float
    estimate_seconds: dict[str, float]
    stage_seconds: dict[str, float] = field(default_factory=dict)
    boundary_flux: dict[str, BoundaryFlux] = field(default_factory=dict)
    probes: dict[str, ProbePressure] = field(default_factory=dict)

    def quantity(self, name: str) -> BoundaryFlux | ProbePressure:
        """The flow or the probe of this name."""
        return self.probes[name] if name in self.probes else self.boundary_flux[name]


def level_of(bound: Bound | Level) -> Level:
    """The numbers of a bound, or the level as it is."""
    if isinstance(bound, Level):
        return bound
    solution = bound.solution
    return Level(
        cells=solution.mesh.cell_count,
        upper=bound.upper,
        lower=bound.lower,
        error=bound.error,
        estimates=bound.estimates,
        linear_iterations=solution.iterations,
        nonlinear_iterations=solution.nonlinear_iterations,
        solve_seconds=solution.seconds,
        matrix_seconds=bound.matrix_seconds,
        estimate_seconds=bound.estimate_seconds,
        stage_seconds=bound.stage_seconds,
        boundary_flux=bound.boundary_flux,
        probes=bound.probes,
    )
