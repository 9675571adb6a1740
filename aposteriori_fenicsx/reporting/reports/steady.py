"""The report on a steady solution."""

import math
from collections.abc import Sequence

import numpy as np

from ...adaptivity.history import Level
from ...adaptivity.refining import relative_bound
from ...estimators.bound import Bound
from ...estimators.field_estimation import FieldSolution
from ...estimators.quantities import water_balance
from ...io.cases.reading import Case
from ...io.markup import Markup
from ...parallel.exchange import largest, total
from ...problems.problem import named
from ..description import described
from ..plots.charts import Curve, line_chart
from ..plots.raster import view_of
from ..plots.steady import field_map, plot_convergence
from ..quantities import balance_text, goal_width, limits, pressure_text
from ..wording import CAUSES, counted, estimate_rows, flow, largest_cause, nearest, rounded_down, rounded_up, verdict
from .page import Banner, banner_for, bar, bullets, facts, figures, listing, page, section, table, versions

_ASSUMPTIONS = (
    "The true flux u is that of the problem as it was stated, on the domain that the mesh covers. Errors in the "
    "permeability, the geometry or the model itself are not counted.",
    "Errors are measured in the energy norm, which weights by the inverse permeability, and percentages are of that "
    "norm of the computed flux u_h.",
    "The bound holds for any mesh size and however early a solver stopped. It has no unknown constant.",
    "Where a formula jumps or may hide a narrow feature, its integral is enclosed, and the bound includes what is left "
    "open. Rounding, and the error of quadrature where the data are smooth, are estimated and added.",
    "It bounds the error over the whole domain. Values by cell show where the error is likely to be, and are not "
    "bounds for single cells.",
    "A computed flow or pressure is the scheme's own value. Only a bracket says where the true one is.",
)
_LIFTED = "The computed flux is the field that the scheme's face fluxes define inside each cell."
_AS_GIVEN = "The computed flux is the very field that was given, whether or not it is balanced or continuous."
_FLUX_ALONE = "The norm leaves out the flows through leaks, Robin conditions and barriers, which that field lacks."
_NONLINEAR = "The law is nonlinear, so the error is the energy distance between the true flux and the balanced one."
_EXCHANGES = (
    "The flows through leaks, Robin conditions and barriers count as part of the flux. The norm weights them by the "
    "inverse conductance."
)
# A table of an adaptive run has at most so many of its meshes.
_MOST_MESHES = 12


def steady_report(
    bound: Bound, levels: Sequence[Level], case: Case | None, warnings: Sequence[str], *more: Markup
) -> str:
    """The whole page, with further sections after the guarantee. Collective."""
    convergence = [_convergence(levels)] if len(levels) > 1 else []
    goal = case.adapt.get("goal") if case else None
    if convergence and (goal in bound.boundary_flux or goal in bound.probes):
        convergence.insert(0, _goal(bound, levels, goal))
    return page(
        f"Error report for {case.path.name}" if case else "Error report",
        verdict(bound),
        warnings,
        _guarantee(bound),
        *more,
        *([_balance(bound)] if bound.solution.data.problem.leaks or bound.solution.data.problem.wells else []),
        _maps(bound),
        _causes(bound),
        *convergence,
        *([_steps(bound)] if len(bound.solution.steps) > 1 else []),
        _estimates(bound),
        _inputs(bound, case),
        banner=_banner(bound),
        assumes=bound.assumes,
    )


def _banner(bound: Bound) -> Banner:
    found = bound.diagnosis
    if bound.solution.failed or (found and found.mismatched):
        return "red"
    colour = banner_for(relative_bound(bound))
    return "amber" if colour == "green" and (found or bound.stalled) else colour


def _guarantee(bound: Bound) -> Markup:
    data = bound.solution.data
    leaks = named(data.problem.leaks, "leak")
    wells = named(data.problem.wells, "well")
    entries = {
        "Flux error ‖u − u_h‖ at most": "not guaranteed" if bound.upper is None else rounded_up(bound.upper, 4),
        "and at least": None if bound.lower is None else rounded_down(bound.lower, 4),
        "True error, from the exact pressure": None if bound.error is None else nearest(bound.error, 4),
        "Size of the computed flux ‖u_h‖": nearest(bound.flux_norm, 4),
        **{
            f"Flow {'into' if name in leaks else 'out through'} {name}": flow(flux, bound.assumes)
            for name, flux in bound.boundary_flux.items()
            if name not in wells
        },
        **{f"Mean pressure at {name}": pressure_text(bound, name) for name in bound.probes},
    }
    numbers = facts({name: value for name, value in entries.items() if value is not None})
    if bound.upper is None:
        doubt = "Nothing, for the reason in the warnings above. The estimates below are indications only."
        return section("What is guaranteed", doubt, numbers)
    if isinstance(bound.solution, FieldSolution):
        remarks = [_AS_GIVEN] + [_FLUX_ALONE] * bool(data.exchanges)
    else:
        remarks = [_LIFTED] + [_NONLINEAR] * bool(data.law) + [_EXCHANGES] * bool(data.exchanges)
    if bound.assumes:
        condition = "Nothing here is proven outright: the bounds and brackets hold only under the assumptions above."
        return section("What holds under the assumptions", condition, numbers, bullets(*_ASSUMPTIONS[1:], *remarks))
    return section("What is guaranteed", numbers, bullets(*_ASSUMPTIONS, *remarks))


def _balance(bound: Bound) -> Markup:
    problem = bound.solution.data.problem
    balance = water_balance(bound)
    kinds = dict.fromkeys(named(problem.leaks, "leak"), "leak") | dict.fromkeys(named(problem.wells, "well"), "well")
    outflows = [(name, kinds.get(name, "boundary"), flux.value) for name, flux in bound.boundary_flux.items()]
    outflows += [("f", "source", -balance.source)] * (balance.source != 0)
    most = max(abs(outflow) for *_, outflow in outflows) or 1.0
    rows = [
        (
            name,
            kind,
            nearest(-outflow, 5) if outflow < 0 else "",
            nearest(outflow, 5) if outflow >= 0 else "",
            bar(abs(outflow) / most),
        )
        for name, kind, outflow in outflows
    ]
    return section(
        "Water balance",
        f"The computed flows of the domain are {balance_text(balance)}. Each part counts by its net flow.",
        table(("Name", "Kind", "In", "Out", ""), rows),
    )


def _maps(bound: Bound) -> Markup:
    mesh = bound.solution.mesh
    fields = ["pressure", "estimate", "speed"]
    fields += ["leak_flow"] * (bound.leak_flow is not None)
    fields += ["error"] * (bound.error_cells is not None)
    means = bound.solution.data.permeability.mean
    sizes = np.trace(means, axis1=1, axis2=2)
    fields += ["permeability"] * (largest(mesh.comm, sizes) > -1.000001 * largest(mesh.comm, -sizes))
    view = view_of(mesh)
    cut = ["The corner that is nearest to the viewer is cut away, to the middle of the domain."] * (mesh.dimension == 3)
    maps = figures(*(field_map(view, bound, field) for field in fields))
    return section("Where the error is", " ".join([_concentration(bound), *cut]), maps)


def _concentration(bound: Bound) -> str:
    """Where the largest value is, which a picture may hide, and how much of the whole is near that value."""
    mesh = bound.solution.mesh
    values = bound.cells.array_r
    most = largest(mesh.comm, values)
    whole = bound.estimates[bound.method]
    if not most > 1e-8 * bound.flux_norm:
        return "The estimate is at the level of rounding and of the solver's tolerance in every cell."
    near = np.flatnonzero(values >= (1 - 1e-6) * most)[:1]
    cell, centre = min(mesh.comm.allreduce([(int(mesh.cell_ids[k]), mesh.centroids[k].tolist()) for k in near]))
    large = values[values >= most / 2]
    count = int(total(mesh.comm, large > 0))
    share = total(mesh.comm, (large / whole) ** 2)
    digits = 3 + max(math.ceil(math.log10(np.max(np.abs(mesh.bounds) / np.ptp(mesh.bounds, axis=0)))), 0)
    place = ", ".join(nearest(x, digits) for x in centre)
    return (
        f"The estimate is largest in cell {cell} (counting from 0), at ({place}). "
        f"It is at least half as large in {count:,} of {counted(mesh.cell_count, 'cell')}, which make up "
        f"{nearest(100 * share, 2 + (share > 0.995))} % of its square."
    )


def _causes(bound: Bound) -> Markup:
    worst = largest_cause(bound)
    found = bound.diagnosis
    names = {component: cause.name for component, cause in CAUSES.items()}
    if found and found.kind == "pressure-factor":
        advice = f"The solution has {found.name}. {found.advice}"
    elif found:
        advice = f"The largest cause is {found.name}. {found.advice}"
        # The components only say which equation the fluxes miss, and no longer why.
        names |= {"spatial": "the fluxes miss Darcy's law", "algebraic": "the fluxes do not balance"}
    elif bound.components[worst] > 1e-8 * bound.flux_norm:
        advice = f"The largest cause is {CAUSES[worst].name}. {CAUSES[worst].advice}"
    else:
        advice = "No cause is worth acting on."
    most = bound.components[worst] or 1.0
    rows = [
        (component, names[component], nearest(size), bar(size / most))
        for component, size in bound.components.items()
        if size > 0 or component in ("spatial", "data", "algebraic")
    ]
    return section(
        "What causes it",
        advice,
        table(("Component", "Cause", "Size", ""), rows),
        "The sizes are in the norm of the bound, which is not their sum.",
    )


def _convergence(levels: Sequence[Level]) -> Markup:
    columns = {
        "Upper bound": ([level.upper for level in levels], rounded_up),
        "Lower bound": ([level.lower for level in levels], rounded_down),
        "True error": ([level.error for level in levels], nearest),
    }
    shown = {
        name: ["" if value is None else write(value) for value in values]
        for name, (values, write) in columns.items()
        if any(value is not None for value in values)
    }
    rows = list(zip((f"{level.cells:,}" for level in levels), *shown.values(), strict=True))
    return section("Convergence", figures(plot_convergence(levels), table(("Cells", *shown), _thinned(rows))))


def _goal(bound: Bound, levels: Sequence[Level], goal: str) -> Markup:
    cells = [level.cells for level in levels]
    quantities = [level.quantity(goal) for level in levels]
    curves = [
        Curve("upper limit", cells, [quantity.upper for quantity in quantities]),
        Curve("computed", cells, [quantity.value for quantity in quantities], dashed=True),
        Curve("lower limit", cells, [quantity.lower for quantity in quantities]),
    ]
    noun = "mean pressure" if goal in bound.probes else "flow"
    rows = [(f"{count:,}", nearest(own.value, 6), limits(own)) for count, own in zip(cells, quantities, strict=True)]
    return section(
        "The goal",
        f"On the last mesh, {goal_width(bound, goal)}.",
        figures(
            line_chart(curves, f"The {noun}: {goal}", "cells", noun, log_x=True),
            table(("Cells", "Computed", f"The true {noun} is"), _thinned(rows)),
        ),
    )


def _thinned[T](rows: list[T]) -> list[T]:
    """The first, the last, and evenly many between."""
    return [rows[k] for k in np.unique(np.linspace(0, len(rows) - 1, _MOST_MESHES).round().astype(int))]


def _steps(bound: Bound) -> Markup:
    steps = bound.solution.steps
    curves = [
        Curve(cause, range(1, len(steps) + 1), [getattr(step, cause) for step in steps])
        for cause in ("spatial", "linearization", "algebraic")
    ]
    return section(
        "The solvers",
        "Iterating pays only while a solver's estimator is not yet small against the spatial one.",
        figures(line_chart(curves, "Estimators after each linear solve", "step", "size", log_y=True)),
    )


def _estimates(bound: Bound) -> Markup:
    header, *rows = estimate_rows(bound)
    return section("The estimates", table(header, rows))


def _inputs(bound: Bound, case: Case | None) -> Markup:
    solution = bound.solution
    mesh = bound.solution.mesh
    entries = {
        "Mesh": f"{counted(mesh.cell_count, 'cell')} in {mesh.dimension}D, cut into {mesh.simplex_count:,} simplices; "
        f"volume {mesh.volume:.8g}",
        **described(solution.data.problem),
        "Scheme": f"{solution.scheme}; {counted(solution.iterations, 'linear iteration')}"
        + f" in {counted(solution.nonlinear_iterations, 'nonlinear step')}" * bool(solution.data.law),
        "Ranks": mesh.comm.size,
        "Versions": versions(),
    }
    return section("Inputs and versions", facts(entries), *([listing(f"{case.path.name}:", case.text)] if case else []))
