"""From the terms of the bound to the verdict on a solution."""

import time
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
from .bound import Bound, BoundaryFlux, ProbePressure
from .brackets import Bracket, Bracketing, DarcyBrackets, PairResidual, flow_bracket, pair_residual, probe_bracket
from .components import TangentNorm
from .diagnosis import diagnosed
from .exchange_terms import terms_with_exchanges
from .gap import gap_terms, squared_distance
from .lower import lower_bound
from .monotone_brackets import MonotoneBrackets
from .nonconformity import METHODS, Backend, Reconstructions
from .quantities import flow_values, leak_flow_by_cell, probe_values, well_flows
from .terms import ROUNDING, BoundTerms, linear_terms
from .true_error import squared_error, squared_exchange_error

DEFAULT_METHODS = ("polygonal", "sharp")

# The true error may lie outside the bounds by these shares of itself and of ‖u_h‖, through quadrature and rounding.
_SLACK_OF_ERROR = 1e-4
_SLACK_OF_FLUX = 1e-9
# Beyond this relative error of its quadrature, the true error is called approximate.
_MOST_SHORTFALL = 1e-2
# The quadrature of the data may lose this share of all flow, however small the estimate is.
_HARMLESS_LOSS = 1e-4

_SCHEME_MATRICES = (
    "No estimate of this run is guaranteed: in some cells the scheme's matrices give the flux less energy than its "
    "lifting has. Add the method polygonal or sharp."
)
NOT_THE_SOLUTION = (
    "The distance to `exact` is outside the proven bounds, so `exact` does not solve this problem: check it against "
    "the source, the boundary conditions and any jump of the permeability."
)
_DARCY_ONLY = "The lower bound is proven for Darcy's law only, so there is none."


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
    methods = names(methods, list(METHODS), "method")
    flow_rate = names(flow_rate, solution.data.flow_names, "boundary")
    if not methods:
        raise InputError(f"no method of estimation is given; the choices are {', '.join(METHODS)}")
    fine = solution.on_simplices or solution
    mesh = solution.mesh
    data = solution.data
    operators = operators_of(fine)
    reconstructions = Reconstructions(operators, fine, one_of(rule, POINT_VALUE_RULES, "rule for point values"), gain)
    if data.law:
        terms = gap_terms(reconstructions, methods)
    elif data.exchanges:
        terms = terms_with_exchanges(reconstructions, methods)
    else:
        terms = linear_terms(reconstructions, methods, backend.methods)

    def vector(norms: FloatArray) -> Any:
        """From norms on the cells that the solution lives on, to a vector of those on the polytopes."""
        return to_vector(mesh.layout, norms if fine is solution else np.sqrt(mesh.cell_sums(norms**2)))

    estimate_cells = {method: _raised(vector(terms.estimate(method)), terms.shift) for method in methods}
    estimates = {method: cells.norm() for method, cells in estimate_cells.items()}
    flux_norm = vector(terms.sizes).norm()
    if not np.isfinite([flux_norm, *estimates.values()]).all():
        raise ComputationError("the solution or its estimate overflowed; scale the data towards 1")
    unproven_reasons = data.unproven_reasons or operators.extension().unproven_reasons or terms.unproven_reasons
    unproven_reasons = unproven_reasons or quadrature_too_rough(fine, min(estimates.values()), flux_norm)
    proven = [method for method in methods if terms.proven[method] and not unproven_reasons]
    best = min(proven or methods, key=estimates.__getitem__)
    warnings = [*mesh.fragment.catalogue.warnings, *solution.warnings, *data.exact_check.warnings, *unproven_reasons]
    if not proven:
        warnings.append("No estimate of this run is guaranteed." if unproven_reasons else _SCHEME_MATRICES)

    flows = flow_values(fine, reconstructions.exchange_flux.admissible.drives)
    pressures = probe_values(fine)
    rates = well_flows(data)
    flow_rate = [name for name in flow_rate if name not in rates]
    least = None
    brackets = {}
    started = lower_ended = time.perf_counter()
    if data.law and lower:
        warnings.append(_DARCY_ONLY)
        lower = False
    if not unproven_reasons and (lower or flow_rate or pressures):
        higher_order = HigherOrder(operators, reconstructions.space)
        bracketing: Bracketing
        if data.law:
            bracketing = MonotoneBrackets(higher_order)
        else:
            # Without exchanges, every balanced flux has the same residual.
            residual = (
                pair_residual(operators, higher_order.primal) if data.exchanges else PairResidual(terms.data(best))
            )
            bracketing = DarcyBrackets(higher_order, residual)
        if lower:
            least = max(lower_bound(reconstructions, higher_order, terms, residual) - ROUNDING * flux_norm, 0.0)
            least = float(np.sqrt(max(least**2 - total(mesh.comm, terms.permeability_error**2), 0.0)))
            lower_ended = time.perf_counter()
        attempts = {name: flow_bracket(bracketing, name) for name in flow_rate}
        attempts |= {name: probe_bracket(bracketing, name, value) for name, value in pressures.items()}
        warnings += [attempt for attempt in attempts.values() if isinstance(attempt, str)]
        brackets = {name: attempt for name, attempt in attempts.items() if isinstance(attempt, Bracket)}
    brackets_ended = time.perf_counter()

    def limits(name: str) -> tuple[float | None, float | None]:
        if name in rates:
            return rates[name], rates[name]
        return (brackets[name].lower, brackets[name].upper) if name in brackets else (None, None)

    error_cells = None
    if data.exact_flux is not None:
        errors = (squared_distance if data.law else squared_error)(reconstructions, flux_norm)
        squares = errors.values[:, 0] + squared_exchange_error(reconstructions, flux_norm)
        error_cells = to_vector(mesh.layout, np.sqrt(mesh.cell_sums(squares)))
        slack = _SLACK_OF_ERROR * error_cells.norm() + _SLACK_OF_FLUX * flux_norm
        if errors.shortfall[0] > _MOST_SHORTFALL:
            warnings.append("The exact flux is too rough to integrate well on this mesh, so `error` is approximate.")
        elif proven and not (least or 0.0) - slack <= error_cells.norm() <= estimates[best] + slack:
            warnings.append(NOT_THE_SOLUTION)

    stage_seconds = {
        "lower": lower_ended - started,
        "brackets": brackets_ended - lower_ended if flow_rate or pressures else 0.0,
        "error": 0.0 if error_cells is None else time.perf_counter() - brackets_ended,
    }
    velocity = mean_flux(fine, reconstructions.exchange_flux.line_flow)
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
        boundary_flux={name: BoundaryFlux(value, *limits(name)) for name, value in flows.items()},
        probes={name: ProbePressure(value, *limits(name)) for name, value in pressures.items()},
        estimate_cells=estimate_cells,
        component_cells=component_cells,
        flow_rate_cells={name: vector(np.sqrt(bracket.shares)) for name, bracket in brackets.items()},
        error_cells=error_cells,
        velocity=(velocity if fine is solution else mesh.cell_means(velocity))[: mesh.owned_count],
        warnings=tuple(warnings),
        matrix_seconds=terms.matrix_seconds,
        estimate_seconds=terms.seconds,
        stage_seconds=stage_seconds,
        leak_flow=leak_flow_by_cell(solution, reconstructions.exchange_flux.admissible.drives),
        backend=backend.name,
        assumes=(*mesh.fragment.catalogue.assumes, *data.assumes),
    )
    return diagnosed(bound, operators)


def _raised(cells: Any, shift: float) -> Any:
    """The values by cell, with their norm raised by the shift. Collective."""
    if shift:
        norm = cells.norm()
        cells.array[:] = cells.array * (1 + shift / norm) if norm else shift / np.sqrt(cells.getSize())
    return cells


def _causes(reconstructions: Reconstructions, terms: BoundTerms, method: str) -> dict[str, FloatArray]:
    """`Bound.component_cells` for one method: η_sp, the data's term, η_lin, η_alg and η_rem in each owned cell."""
    operators = reconstructions.operators
    solution = reconstructions.solution
    none = np.zeros(len(terms.sizes))
    causes = {
        "spatial": terms.mismatches[method],
        "data": np.hypot(terms.extensions[method], terms.data(method)),
        "linearization": none,
        "algebraic": terms.imbalance,
        "remainder": none,
    }
    if parts := solution.parts:
        norm = TangentNorm(operators, solution.face_flux)
        comm = operators.mesh.comm
        for cause in ("linearization", "algebraic", "remainder"):
            causes[cause] = np.sqrt(norm.squares(getattr(parts, cause)))
        causes["remainder"] += terms.imbalance
        # Far from convergence the gap is mostly the nonlinear solver's error, which the scheme's own flux lacks.
        own = TangentNorm(operators, parts.discretization).spatial_squares(solution.head)
        if not operators.data.exchanges and total(comm, own) < total(comm, causes["spatial"] ** 2):
            causes["spatial"] = np.sqrt(own)
    return causes


def quadrature_too_rough(solution: Solution, estimate: float, flux_norm: float) -> tuple[str, ...]:
    """Why no bound is proven, if quadrature may have lost a larger share of all flow than the estimate is."""
    data = solution.data
    faces = solution.mesh.faces
    through = total(solution.mesh.comm, np.abs(solution.face_flux[faces.on_boundary & faces.layout.is_owned]))
    share = (data.source.uncertainty + data.boundary.uncertainty) / (through + data.source.size + np.finfo(float).tiny)
    reason = f"The source or a boundary flux could be integrated only to {share:.1%}, which is more than the estimate."
    return (reason,) if share > _HARMLESS_LOSS and share * flux_norm > estimate else ()
