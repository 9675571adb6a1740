"""Put the terms of the bound together.

For any u_h in H(div), ‖u - u_h‖² = N² + R², where N is its nonconformity and R the dual norm of its residual. With
η and w the mismatch and the boundary extension in a cell, and r the sum of the residual's terms there,

    upper² = Σ over the cells of (η + w)² + r².
"""

import time
from collections.abc import Sequence

import numpy as np

from ..arrays.ragged import sum_by
from ..arrays.types import FloatArray
from ..errors import ComputationError, InputError, one_of
from ..parallel.assembly import to_vector
from ..parallel.exchange import reduced, total
from ..reconstruction.flux import affine_form
from ..reconstruction.operators import Operators
from ..reconstruction.point_values import RULES
from ..schemes.solution import Solution
from .bound import Bound, BoundaryFlux
from .nonconformity import METHODS, Reconstructions
from .residual import data_term, imbalance_term
from .true_error import squared_error

DEFAULT_METHODS = ("polygonal", "sharp")
# A share of the flux's norm that covers the rounding of the estimate's own evaluation.
_ROUNDING = 1e-13


def estimate(solution: Solution, methods: Sequence[str] = DEFAULT_METHODS, *, point_values: str = "corrected") -> Bound:
    """Bound the error of a solution's flux. Collective.

    Args:
        solution: From any scheme; its fluxes need not balance.
        methods: Among "polygonal", "polygonal-scheme", "triangular" and "sharp".
        point_values: How the polygonal estimates get a potential: "corrected", "cell-average" or "face-average".
    """
    methods = [one_of(method, METHODS, "method") for method in ([methods] if isinstance(methods, str) else methods)]
    if not methods:
        raise InputError(f"no method of estimation is given; the choices are {', '.join(METHODS)}")
    fine = solution.on_simplices or solution
    made = Reconstructions(Operators(fine.mesh, fine.data), fine, one_of(point_values, RULES, "rule for point values"))
    operators, mesh, comm = made.operators, fine.mesh, fine.mesh.comm

    def by_cell(squares: FloatArray) -> FloatArray:
        """From squares on the cells that the solution lives on, to norms on the polytopes."""
        return np.sqrt(squares if fine is solution else solution.mesh.cell_sums(squares)[: solution.mesh.owned_count])

    started = time.perf_counter()
    _ = operators.matrices, operators.forest
    extension, data_part = operators.extension, data_term(operators)
    extensions = {1: extension.linear, 2: extension.quadratic}
    extensions = {degree: np.sqrt(mesh.cell_sums(w**2)[: mesh.owned_count]) for degree, w in extensions.items()}
    matrix_seconds = time.perf_counter() - started

    found, seconds = {}, {}
    for method in dict.fromkeys(methods):
        started = time.perf_counter()
        found[method] = METHODS[method](made)
        seconds[method] = time.perf_counter() - started

    started = time.perf_counter()
    sizes = np.sqrt(operators.energies(fine.face_flux))
    flux_norm = float(np.sqrt(total(comm, sizes**2)))
    least = min(np.sqrt(total(comm, part.squares)) for part in found.values())
    imbalance = imbalance_term(operators, fine.face_flux, max(2e-9 * flux_norm, 1e-4 * least))
    residual = (data_part + imbalance) ** 2
    cells = {
        method: by_cell((np.sqrt(part.squares) + extensions[part.degree] + _ROUNDING * sizes) ** 2 + residual)
        for method, part in found.items()
    }
    vectors = {method: to_vector(solution.mesh.layout, values) for method, values in cells.items()}
    estimates = {method: vector.norm() for method, vector in vectors.items()}
    seconds = {method: own + time.perf_counter() - started for method, own in seconds.items()}
    if not np.isfinite([flux_norm, *estimates.values()]).all():
        raise ComputationError("the solution or its estimate overflowed; scale the data towards 1")

    boundary_flux = _boundary_fluxes(fine)
    doubts = fine.data.doubts or extension.doubts or _quadrature_doubts(fine, min(estimates.values()), flux_norm)
    proven = [method for method, part in found.items() if part.proven and not doubts]
    best = min(proven or estimates, key=estimates.__getitem__)
    causes = {
        "spatial": found[best].squares,
        "data": extensions[found[best].degree] ** 2 + data_part**2,
        "linearization": np.zeros(mesh.owned_count),
        "algebraic": imbalance**2,
        "remainder": np.zeros(mesh.owned_count),
    }
    component_cells = {cause: to_vector(solution.mesh.layout, by_cell(squares)) for cause, squares in causes.items()}

    warnings = [*mesh.fragment.catalogue.warnings, *solution.warnings, *doubts]
    if not proven:
        warnings.append("No estimate of this run is guaranteed." if doubts else _SCHEME_MATRICES)
    error_cells = None
    if fine.data.exact_flux is not None:
        errors = squared_error(mesh.submesh, fine.data, made.flux.outflows, flux_norm)
        error_cells = to_vector(solution.mesh.layout, np.sqrt(solution.mesh.cell_sums(errors.values[:, 0])))
        if errors.shortfall[0] > 1e-2:
            warnings.append("The exact flux is too rough to integrate well on this mesh, so `error` is approximate.")
        elif proven and error_cells.norm() > 1.0001 * estimates[best] + 1e-9 * flux_norm:
            warnings.append(_NOT_THE_SOLUTION)

    return Bound(
        solution=solution,
        upper=estimates[best] if proven else None,
        lower=None,
        error=None if error_cells is None else error_cells.norm(),
        flux_norm=flux_norm,
        method=best,
        estimates=estimates,
        indicative=tuple(method for method in estimates if method not in proven),
        components={cause: vector.norm() for cause, vector in component_cells.items()},
        boundary_flux=boundary_flux,
        estimate_cells=vectors,
        component_cells=component_cells,
        error_cells=error_cells,
        velocity=solution.mesh.cell_means(affine_form(mesh.submesh, made.flux.outflows)[0])[
            : solution.mesh.owned_count
        ],
        warnings=tuple(warnings),
        matrix_seconds=matrix_seconds,
        estimate_seconds=seconds,
    )


_SCHEME_MATRICES = (
    "No estimate of this run is guaranteed: in some cells the scheme's matrices give the flux less energy than its "
    "lifting has. Add the method polygonal or sharp."
)
_NOT_THE_SOLUTION = (
    "The distance to `exact` is above the proven bound, so `exact` does not solve this problem: check it against the "
    "source, the boundary conditions and any jump of the permeability."
)


def _boundary_fluxes(solution: Solution) -> dict[str, BoundaryFlux]:
    faces, boundary = solution.mesh.faces, solution.data.boundary
    of_sides = faces.of_sides(boundary.sides)
    flows = solution.face_flux[of_sides] * faces.side_shares.ravel()[boundary.sides] * faces.layout.is_owned[of_sides]
    sums = reduced(solution.mesh.comm, sum_by(boundary.chosen + 1, flows, len(boundary.conditions) + 1))[1:]
    return {
        condition.name: BoundaryFlux(float(value)) for condition, value in zip(boundary.conditions, sums, strict=True)
    }


def _quadrature_doubts(solution: Solution, estimate: float, flux_norm: float) -> tuple[str, ...]:
    """A doubt, if the flow that quadrature may have lost is a larger share of all flow than the estimate is."""
    data, faces = solution.data, solution.mesh.faces
    through = total(solution.mesh.comm, np.abs(solution.face_flux[faces.on_boundary & faces.layout.is_owned]))
    share = (data.source.uncertainty + data.boundary.uncertainty) / (through + data.source.size + np.finfo(float).tiny)
    doubt = f"The source or a boundary flux could be integrated only to {share:.1%}, which is more than the estimate."
    return (doubt,) if share > 1e-4 and share * flux_norm > estimate else ()
