"""From the terms of the bound to the verdict on a solution."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import ComputationError, InputError, one_of
from ..kernels.types import FloatArray
from ..linalg.petsc_arrays import to_vector
from ..parallel.exchange import total
from ..reconstruction.best_pair import HigherOrder
from ..reconstruction.flux import mean_flux
from ..reconstruction.operators import operators_of
from ..reconstruction.point_values import POINT_VALUE_RULES
from ..schemes.solution import Solution
from .bound import Bound, BoundaryFlux
from .components import TangentNorm
from .diagnosis import diagnosed
from .flow_rate import bracket, scheme_flow_rates
from .gap import gap_terms, squared_distance
from .lower import lower_bound
from .nonconformity import METHODS, Backend, Reconstructions
from .terms import ROUNDING, BoundTerms, linear_terms
from .true_error import squared_error

DEFAULT_METHODS = ("polygonal", "sharp")

_SCHEME_MATRICES = (
    "No estimate of this run is guaranteed: in some cells the scheme's matrices give the flux less energy than its "
    "lifting has. Add the method polygonal or sharp."
)
_NOT_THE_SOLUTION = (
    "The distance to `exact` is outside the proven bounds, so `exact` does not solve this problem: check it against "
    "the source, the boundary conditions and any jump of the permeability."
)
_TOUCHING = (
    "The flow through {!r} has no bracket: that part touches another with a given pressure, and where they meet the "
    "flow cannot be told apart with finite energy. Put a wall between them."
)


def names(given: Sequence[str], known: Sequence[str], kind: str) -> list[str]:
    """One name, or several, each checked and taken once."""
    return list(dict.fromkeys(one_of(name, known, kind) for name in ([given] if isinstance(given, str) else given)))


def estimate_with(
    gain: float,
    solution: Solution,
    methods: Sequence[str],
    rule: str,
    lower: bool,
    flow_rate: Sequence[str],
    *,
    backend: Backend,
) -> Bound:
    """As `estimate`, with the share below which CG steps on a potential stop paying."""
    fine, values = solution.on_simplices or solution, scheme_flow_rates(solution.on_simplices or solution)
    methods, flow_rate = names(methods, list(METHODS), "method"), names(flow_rate, list(values), "boundary")
    if not methods:
        raise InputError(f"no method of estimation is given; the choices are {', '.join(METHODS)}")
    mesh, data, operators = solution.mesh, solution.data, operators_of(fine)
    reconstructions = Reconstructions(operators, fine, one_of(rule, POINT_VALUE_RULES, "rule for point values"), gain)
    terms = gap_terms(reconstructions, methods) if data.law else linear_terms(reconstructions, methods, backend.methods)

    def vector(norms: FloatArray) -> Any:
        """From norms on the cells that the solution lives on, to a vector of those on the polytopes."""
        return to_vector(mesh.layout, norms if fine is solution else np.sqrt(mesh.cell_sums(norms**2)))

    estimate_cells = {method: vector(terms.estimate(method)) for method in methods}
    estimates = {method: cells.norm() for method, cells in estimate_cells.items()}
    flux_norm = vector(terms.sizes).norm()
    if not np.isfinite([flux_norm, *estimates.values()]).all():
        raise ComputationError("the solution or its estimate overflowed; scale the data towards 1")
    unproven_reasons = data.unproven_reasons or operators.extension().unproven_reasons or terms.unproven_reasons
    unproven_reasons = unproven_reasons or _quadrature_too_rough(fine, min(estimates.values()), flux_norm)
    proven = [method for method in methods if terms.proven[method] and not unproven_reasons]
    best = min(proven or methods, key=estimates.__getitem__)
    warnings = [*mesh.fragment.catalogue.warnings, *solution.warnings, *data.exact_check.warnings, *unproven_reasons]
    if not proven:
        warnings.append("No estimate of this run is guaranteed." if unproven_reasons else _SCHEME_MATRICES)

    if data.law and (lower or flow_rate):
        lower, flow_rate = False, []
        warnings.append(
            "The lower bound and the brackets of flow rates are proven for Darcy's law only, so there are none."
        )
    higher_order, least = HigherOrder(reconstructions.operators, reconstructions.space), None
    if lower and not unproven_reasons:
        least = max(
            lower_bound(reconstructions, higher_order, fine.face_flux + terms.balancing) - ROUNDING * flux_norm, 0.0
        )
        least = float(np.sqrt(max(least**2 - total(mesh.comm, terms.permeability_error**2), 0.0)))
    boundary_flux, flow_rate_cells = {name: BoundaryFlux(value) for name, value in values.items()}, {}
    for name in () if unproven_reasons else flow_rate:
        if found := bracket(higher_order, list(values).index(name), terms.data(best)):
            boundary_flux[name] = BoundaryFlux(values[name], found.lower, found.upper)
            flow_rate_cells[name] = vector(np.sqrt(found.shares))
        else:
            warnings.append(_TOUCHING.format(name))

    error_cells = None
    if data.exact_flux is not None:
        errors = (squared_distance if data.law else squared_error)(reconstructions, flux_norm)
        error_cells = to_vector(mesh.layout, np.sqrt(mesh.cell_sums(errors.values[:, 0])))
        slack = 1e-4 * error_cells.norm() + 1e-9 * flux_norm
        if errors.shortfall[0] > 1e-2:
            warnings.append("The exact flux is too rough to integrate well on this mesh, so `error` is approximate.")
        elif proven and not (least or 0.0) - slack <= error_cells.norm() <= estimates[best] + slack:
            warnings.append(_NOT_THE_SOLUTION)

    component_cells = {cause: vector(norms) for cause, norms in _causes(reconstructions, terms, best).items()}
    bound = Bound(
        solution=solution,
        upper=estimates[best] if proven else None,
        lower=least,
        error=None if error_cells is None else error_cells.norm(),
        flux_norm=flux_norm,
        method=best,
        estimates=estimates,
        indicative=tuple(method for method in methods if method not in proven),
        components={cause: cells.norm() for cause, cells in component_cells.items()},
        boundary_flux=boundary_flux,
        estimate_cells=estimate_cells,
        component_cells=component_cells,
        flow_rate_cells=flow_rate_cells,
        error_cells=error_cells,
        velocity=(mean_flux(fine) if fine is solution else mesh.cell_means(mean_flux(fine)))[: mesh.owned_count],
        warnings=tuple(warnings),
        matrix_seconds=terms.matrix_seconds,
        estimate_seconds=terms.seconds,
        backend=backend.name,
        assumes=(*mesh.fragment.catalogue.assumes, *data.assumes),
    )
    return diagnosed(bound, operators)


def _causes(reconstructions: Reconstructions, terms: BoundTerms, method: str) -> dict[str, FloatArray]:
    operators, solution, none = reconstructions.operators, reconstructions.solution, np.zeros(len(terms.sizes))
    causes = {
        "spatial": terms.mismatches[method],
        "data": np.hypot(terms.extensions[method], terms.data(method)),
        "linearization": none,
        "algebraic": terms.imbalance,
        "remainder": none,
    }
    if parts := solution.parts:
        norm, comm = TangentNorm(operators, solution.face_flux), operators.mesh.comm
        for cause in ("linearization", "algebraic", "remainder"):
            causes[cause] = np.sqrt(norm.squares(getattr(parts, cause)))
        causes["remainder"] += terms.imbalance
        # Far from convergence the gap is mostly the nonlinear solver's error, which the scheme's own flux lacks.
        own = TangentNorm(operators, parts.discretization).spatial_squares(solution.pressure)
        if total(comm, own) < total(comm, causes["spatial"] ** 2):
            causes["spatial"] = np.sqrt(own)
    return causes


def _quadrature_too_rough(solution: Solution, estimate: float, flux_norm: float) -> tuple[str, ...]:
    """A doubt, if the flow that quadrature may have lost is a larger share of all flow than the estimate is."""
    data, faces = solution.data, solution.mesh.faces
    through = total(solution.mesh.comm, np.abs(solution.face_flux[faces.on_boundary & faces.layout.is_owned]))
    share = (data.source.uncertainty + data.boundary.uncertainty) / (through + data.source.size + np.finfo(float).tiny)
    doubt = f"The source or a boundary flux could be integrated only to {share:.1%}, which is more than the estimate."
    return (doubt,) if share > 1e-4 and share * flux_norm > estimate else ()
