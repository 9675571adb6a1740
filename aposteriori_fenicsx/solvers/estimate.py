"""Bound a solution's error, with the backend that is asked for."""

from collections.abc import Sequence

from ..errors import InputError
from ..estimators.bound import Bound
from ..estimators.estimation import DEFAULT_METHODS, estimate_with
from ..estimators.field_estimation import FieldSolution, estimate_field
from ..linalg.options import PetscOptions
from ..reconstruction.quadratic_potential import CG_STOPPING_GAIN
from ..schemes.solution import Solution
from .backends import estimating_backend


def estimate(
    solution: Solution,
    methods: Sequence[str] = DEFAULT_METHODS,
    *,
    point_values: str = "corrected",
    lower: bool = False,
    flow_rate: Sequence[str] = (),
    backend: str = "compiled",
    petsc: str = "",
) -> Bound:
    """Bound the error of a solution's flux. Collective.

    Args:
        solution: From any scheme; its fluxes need not balance. That of `field_solution` is bounded as it is.
        methods: Among "polygonal", "polygonal-scheme", "triangular" and "sharp".
        point_values: How the polygonal estimates get a potential: "corrected", "cell-average" or "face-average".
        lower: Whether to bound the error from below too.
        flow_rate: The names of the boundaries and leaks whose true flow is to be bracketed. Every probe is bracketed.
        backend: "compiled", or "dolfinx" for the paper's steps in DOLFINx and PETSc, which take Darcy's law only.
        petsc: PETSc's options for this call, with their solvers' prefixes, such as "-best_potential_pc_type gamg".

    Examples:
        The true flux of p = sin πx sin πy has the norm π/√2, which ‖u_h‖ misses by no more than the bound.

        >>> import math
        >>> import aposteriori_fenicsx as ap
        >>> solution = ap.solve(ap.generate_mesh("voronoi", 100), ap.Darcy(exact="sin(pi*x)*sin(pi*y)"))
        >>> bound = ap.estimate(solution)
        >>> abs(bound.flux_norm - math.pi / math.sqrt(2)) <= bound.error <= bound.upper
        True
    """
    chosen = estimating_backend(backend, solution.data)
    options = PetscOptions(petsc)
    with options.applied():
        if not isinstance(solution, FieldSolution):
            bound = estimate_with(CG_STOPPING_GAIN, solution, methods, point_values, lower, flow_rate, backend=chosen)
        elif backend == "compiled":
            bound = estimate_field(solution, methods, flow_rate)
        else:
            raise InputError(f"the backend {backend} bounds face fluxes and RT0 fluxes, and this flux is neither")
    return options.with_warnings(bound)
