"""The verdict on a flux that is any field, and no lifting of face fluxes."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import ComputationError, InputError
from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..linalg.petsc_arrays import to_vector
from ..mesh.mesh import Mesh
from ..parallel.exchange import Route, fetch
from ..problems.exchanges import Drives
from ..schemes.solution import Solution
from .bound import Bound, BoundaryFlux, ProbePressure
from .brackets import Bracket, DarcyBrackets, flow_bracket, probe_bracket
from .estimation import NOT_THE_SOLUTION, names, quadrature_too_rough
from .field_diagnosis import field_finding
from .field_norms import difference, simplex_means, squared_norms
from .findings import outside_brackets
from .hypercircle import Hypercircle
from .nonconformity import METHODS
from .quantities import flow_values, leak_flow_by_cell, probe_values, well_flows

# The true error may lie outside the bounds by these shares of itself and of ‖v‖, through quadrature and rounding.
_SLACK_OF_ERROR = 1e-3
_SLACK_OF_FLUX = 1e-9


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FieldSolution(Solution):
    """A flux v that is bounded as it is. `face_flux` has its flows, as the mean of each face's two sides.

    Attributes:
        circle: v beside the better pair.
        on_pair_mesh: The flows of v, and the pressure's means, on that pair's simplices.
    """

    circle: Hypercircle
    on_pair_mesh: Solution


def summed_into(mesh: Mesh, finer: Mesh, values: FloatArray) -> FloatArray:
    """Sum rows by owned simplex of `finer` into the local cells of `mesh`, which are the same cells. Collective."""
    comm = mesh.comm
    block = -(-mesh.cell_count // comm.size)
    ids = finer.cell_ids[: finer.owned_count]
    route = Route(comm, ids // block)
    sums = finer.cell_sums(values[: finer.submesh.owned_count])[: finer.owned_count]
    return fetch(comm, sum_by(route.send(ids) % block, route.send(sums), block), mesh.cell_ids)


def estimate_field(solution: FieldSolution, methods: Sequence[str], flow_rate: Sequence[str]) -> Bound:
    """As `estimate`. The lower bound costs nothing, so it is always there. Collective."""
    if "sharp" not in names(methods, list(METHODS), "method"):
        raise InputError("this flux is no RT0 field, and only the method sharp bounds such a field")
    flow_rate = names(flow_rate, solution.data.flow_names, "boundary")
    mesh = solution.mesh
    circle = solution.circle
    fine = solution.on_pair_mesh

    def by_cell(values: FloatArray) -> FloatArray:
        return summed_into(mesh, circle.mesh, values)[: mesh.owned_count]

    def vector(squares: FloatArray) -> Any:
        return to_vector(mesh.layout, np.sqrt(by_cell(squares)))

    started = time.perf_counter()
    estimate_cells = {method: vector(squares) for method, squares in circle.estimates().items()}
    estimates = {method: cells.norm() for method, cells in estimate_cells.items()}
    flux_norm = circle.norm(circle.sizes)
    if not np.isfinite([flux_norm, *estimates.values()]).all():
        raise ComputationError("the solution or its estimate overflowed; scale the data towards 1")
    best = min(estimates, key=estimates.__getitem__)
    reasons = circle.unproven_reasons or quadrature_too_rough(fine, estimates[best], flux_norm)
    lower = None if reasons else circle.lower()
    warnings = [*mesh.fragment.catalogue.warnings, *solution.warnings, *fine.data.exact_check.warnings, *reasons]
    if reasons:
        warnings.append("No estimate of this run is guaranteed.")
    estimated = time.perf_counter()

    drives = _drives(circle)
    pressures = probe_values(fine)
    rates = well_flows(fine.data)
    attempts: dict[str, Bracket | str] = {}
    if not reasons:
        bracketing = DarcyBrackets(circle.higher_order, circle.residual)
        attempts = {name: flow_bracket(bracketing, name) for name in flow_rate if name not in rates}
        attempts |= {name: probe_bracket(bracketing, name, value) for name, value in pressures.items()}
    warnings += [attempt for attempt in attempts.values() if isinstance(attempt, str)]
    brackets = {name: attempt for name, attempt in attempts.items() if isinstance(attempt, Bracket)}
    limits = {name: (rate, rate) for name, rate in rates.items()}
    limits |= {name: (bracket.lower, bracket.upper) for name, bracket in brackets.items()}
    bracketed = time.perf_counter()

    error_cells = None
    if fine.data.exact_flux is not None:
        miss = difference(fine.data.exact_flux, circle.flux)
        floor = (_SLACK_OF_FLUX * flux_norm) ** 2
        errors = squared_norms(circle.mesh, fine.data.permeability.expressions, [miss], floor)
        error_cells = vector(errors.values[0])
        slack = _SLACK_OF_ERROR * error_cells.norm() + _SLACK_OF_FLUX * flux_norm + circle.norm(errors.errors[0])
        if errors.failed:
            warnings.append("The exact flux is too rough to integrate well on this mesh, so `error` is approximate.")
        elif lower is not None and not lower - slack <= error_cells.norm() <= estimates[best] + slack:
            warnings.append(NOT_THE_SOLUTION)
    measured = time.perf_counter()

    none = np.zeros(len(circle.sizes))
    causes = {"spatial": circle.most, "data": circle.residual.norms**2}
    causes |= dict.fromkeys(("linearization", "algebraic", "remainder"), none)
    component_cells = {cause: vector(squares) for cause, squares in causes.items()}
    submesh = circle.mesh.submesh
    moments = simplex_means(submesh, circle.flux) * submesh.volumes[:, None]
    leak_flow = leak_flow_by_cell(fine, drives)
    flows = flow_values(fine, drives)
    bound = Bound(
        solution=solution,
        upper=None if reasons else estimates[best],
        lower=lower,
        error=None if error_cells is None else error_cells.norm(),
        flux_norm=flux_norm,
        method=best,
        estimates=estimates,
        indicative=tuple(estimates) if reasons else (),
        components={cause: cells.norm() for cause, cells in component_cells.items()},
        boundary_flux={name: BoundaryFlux(value, *limits.get(name, ())) for name, value in flows.items()},
        probes={name: ProbePressure(value, *limits.get(name, ())) for name, value in pressures.items()},
        estimate_cells=estimate_cells,
        component_cells=component_cells,
        flow_rate_cells={name: vector(bracket.shares) for name, bracket in brackets.items()},
        error_cells=error_cells,
        velocity=by_cell(moments) / mesh.volumes[: mesh.owned_count, None],
        warnings=tuple(warnings),
        matrix_seconds=0.0,
        estimate_seconds=dict.fromkeys(estimates, (estimated - started) / len(estimates)),
        leak_flow=None if leak_flow is None else by_cell(leak_flow),
        assumes=tuple(dict.fromkeys((*circle.mesh.fragment.catalogue.assumes, *circle.assumes))),
    )
    finding = field_finding(bound, circle)
    seconds = {"brackets": bracketed - estimated, "error": measured - bracketed}
    return replace(
        bound,
        diagnosis=finding.diagnosis,
        warnings=(*bound.warnings, *finding.warnings, *outside_brackets(bound.boundary_flux)),
        stage_seconds=seconds | {"lower": 0.0, "diagnosis": time.perf_counter() - measured},
    )


def _drives(circle: Hypercircle) -> Drives:
    """What the exchanges' laws give for the solution's pressure. They enter its flows, and no bound."""
    drives = {}
    for exchange in circle.higher_order.operators.data.exchanges:
        drive = exchange.difference(circle.heads) - exchange.outer
        drives[exchange.subject] = drive if exchange.floor is None else np.maximum(drive, exchange.least_drive)
    return drives
