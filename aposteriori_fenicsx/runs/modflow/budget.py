"""MODFLOW's budget and its heads at the wells, and proven limits of the true ones."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...adaptivity.marking import mark
from ...errors import ComputationError
from ...estimators.bound import BoundaryFlux, ProbePressure
from ...estimators.brackets import CENTRE_ROUNDING, Bracket, DarcyBrackets, pair_residual, probe_bracket
from ...io.modflow.run import Run, State
from ...io.modflow.simulation import Package
from ...io.modflow.statement import MeshedCells, Statement
from ...kernels.types import FloatArray
from ...mesh.mesh import Mesh
from ...mesh.refinement import refine
from ...parallel.exchange import total
from ...problems.adjoint import adjoint_of_flow
from ...problems.data import sample
from ...problems.problem import Darcy, Probe
from ...problems.selection import fit_to_problem
from ...reconstruction.best_pair import HigherOrder
from ...reconstruction.operators import Operators
from ...reconstruction.quadratic_potential import CG_STOPPING_GAIN, QuadraticSpace, linearised_exchanges
from ...reporting.wording import rounded_up
from ...schemes.leak_drives import all_wet

# A net flow near zero has no width relative to itself, so its size counts as at least this share of all inflow.
_LEAST_FLOW = 1e-3
# The level of a head is arbitrary, so its size is held between this share of the heads' range and that range.
_LEAST_HEAD = 1e-2
# Brackets are not narrowed on meshes of more cells than this, or than so many times the model's.
_MOST_CELLS = 300_000
_MOST_GROWTH = 4

type Limits = tuple[float, float]


class Quantities(NamedTuple):
    """As in `PeriodBound`; with sentences about them, and the one about a tolerance that was missed."""

    boundary_flux: dict[str, BoundaryFlux]
    probes: dict[str, ProbePressure]
    warnings: tuple[str, ...] = ()
    unreached: str | None = None


@dataclass(eq=False)
class _Goal:
    """A net flow or a head, with the narrowest limits so far.

    Attributes:
        value: MODFLOW's.
        least_size: Its width counts as relative to at least this,
        greatest_size: and to at most this.
        terms: The leaks and conditions whose flows add up to it; None for the head on the probe of its name.
        given: What the sources of the same packages add to those.
    """

    value: float
    least_size: float
    greatest_size: float = math.inf
    terms: list[str] | None = None
    given: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf

    def narrow(self, lower: float, upper: float) -> None:
        """Every bracket holds, so their intersection does."""
        self.lower = max(self.lower, lower)
        self.upper = min(self.upper, upper)

    @property
    def relative_width(self) -> float:
        """Over the least size of a number inside."""
        size = min(max(self.lower, -self.upper, self.least_size), self.greatest_size)
        return (self.upper - self.lower) / size if size > 0 else 0.0

    @property
    def limits(self) -> Limits | tuple[None, None]:
        """None if none were found."""
        return (self.lower, self.upper) if math.isfinite(self.upper - self.lower) else (None, None)


def budget_rows(packages: list[Package]) -> dict[str, list[Package]]:
    """Each type, followed by each of its packages if it has several."""
    counts = Counter(package.kind for package in packages)
    rows: dict[str, list[Package]] = {}
    for kind, count in counts.items():
        rows[kind] = [package for package in packages if package.kind == kind]
        for package in rows[kind] if count > 1 else ():
            rows[f"{package.name} ({package.file})" if package.name in counts else package.name] = [package]
    return rows


def strongest_wells(run: Run, state: State) -> dict[str, int]:
    """The nodes that have wells, by the names of their probes, from the largest rate down."""
    rates = [rates for package, rates in state.stresses.rates.items() if package.kind in ("WEL", "MAW")]
    sizes = np.sum(np.abs([np.zeros(state.heads.size), *rates]), axis=0)
    nodes = np.flatnonzero(sizes)
    nodes = nodes[np.argsort(-sizes[nodes], kind="stable")]
    return {f"WEL {run.grid.label(node)}": node for node in nodes.tolist()}


def as_computed(run: Run, state: State, statement: Statement, most_wells: int) -> Quantities:
    """MODFLOW's values alone. Not collective."""
    rows = budget_rows([package for package in run.simulation.packages if package in statement.outflows])
    flows = {name: BoundaryFlux(sum(statement.outflows[package] for package in row)) for name, row in rows.items()}
    if state.released is not None:
        flows["STO"] = BoundaryFlux(0.0 - float(state.released.sum()))
    wells = list(strongest_wells(run, state).items())[:most_wells]
    return Quantities(flows, {name: ProbePressure(float(state.heads.take(node))) for name, node in wells})


def bracketed(
    run: Run, cells: MeshedCells, state: State, statement: Statement, *, most_wells: int, tolerance: float | None
) -> Quantities:
    """Of a steady step. No bracket depends on MODFLOW's flows, so a tolerance refines our mesh. Collective."""
    computed = as_computed(run, state, statement, most_wells)
    rows = budget_rows([package for package in run.simulation.packages if package in statement.outflows])
    goals = _flow_goals(state, statement, rows)
    spread = float(np.nanmax(state.heads) - np.nanmin(state.heads))
    wells = strongest_wells(run, state)
    probes = []
    for name, head in computed.probes.items():
        goals[name] = _Goal(head.value, _LEAST_HEAD * spread, spread or math.inf)
        probes.append(Probe(name=name, where=cells.field(np.arange(state.heads.size) == wells[name])))
    problem = replace(statement.problem, probes=probes)
    warnings = []
    if len(wells) > most_wells:
        warnings.append(
            f"Of the {len(wells):,} cells with wells, the {most_wells} with the largest rates have their heads "
            "bracketed, since each takes a solve of its own; --wells asks for more."
        )

    mesh = cells.mesh
    sources = float(
        np.sum(np.reshape(np.asarray(problem.source), (len(state.heads), -1)) @ run.grid.areas[cells.columns])
    )
    rounding = CENTRE_ROUNDING * sum(float(np.abs(rates).sum()) for rates in state.stresses.rates.values())
    driven = [goals[name] for name in {row[0].kind for row in rows.values()} if goals[name].terms]
    _balance(driven, sources, rounding)
    wanted = [name for name, goal in goals.items() if goal.limits[0] is None]
    while wanted:
        try:
            shares, refusals = _narrow(mesh, problem, {name: goals[name] for name in wanted})
        except ComputationError as error:
            # The bound stands without them, and so do the brackets of the coarser meshes.
            warnings.append(f"The brackets failed on {mesh.cell_count:,} cells: {error}.")
            wanted = [name for name in wanted if tolerance is not None and goals[name].limits[0] is not None]
            break
        _balance(driven, sources, rounding)
        warnings += refusals
        wanted = [name for name in shares if tolerance is not None and goals[name].relative_width > tolerance]
        if not wanted or mesh.cell_count > max(_MOST_CELLS, _MOST_GROWTH * cells.mesh.cell_count):
            break
        weighted = sum(shares[name] / (total(mesh.comm, shares[name]) or 1.0) for name in wanted)
        try:
            mesh, _ = refine(mesh, mark(mesh.comm, np.sqrt(weighted), "bulk"))
        except ComputationError:
            break

    return Quantities(
        boundary_flux={
            name: BoundaryFlux(flow.value, *goals[name].limits) for name, flow in computed.boundary_flux.items()
        },
        probes={name: ProbePressure(head.value, *goals[name].limits) for name, head in computed.probes.items()},
        warnings=tuple(warnings),
        unreached=_unreached(goals, wanted, mesh),
    )


def _flow_goals(state: State, statement: Statement, rows: dict[str, list[Package]]) -> dict[str, _Goal]:
    """A flow that does not depend on the heads has its limits at once."""
    through = sum(abs(flow) for flow in statement.outflows.values()) / 2
    through = max(through, float(np.abs(state.lateral).max()))
    goals = {}
    for name, row in rows.items():
        rates = [state.stresses.rates[package] for package in row if package in state.stresses.rates]
        goals[name] = goal = _Goal(
            value=sum(statement.outflows[package] for package in row),
            least_size=_LEAST_FLOW * through,
            terms=[term for package in row for term in statement.terms.get(package, [])],
            given=sum(statement.given.get(package, 0.0) for package in row),
        )
        if not goal.terms:
            rounding = CENTRE_ROUNDING * sum(float(np.abs(own).sum()) for own in rates)
            goal.narrow(goal.given - rounding, goal.given + rounding)
    return goals


def _balance(driven: list[_Goal], sources: float, rounding: float) -> None:
    """All that the sources bring leaves by the types of package that depend on the heads, so each limits the others."""
    for goal in driven:
        others = [other for other in driven if other is not goal]
        rest = sources + sum(own.given for own in driven)
        goal.narrow(
            rest - sum(other.upper for other in others) - rounding,
            rest - sum(other.lower for other in others) + rounding,
        )


def _narrow(mesh: Mesh, problem: Darcy, goals: dict[str, _Goal]) -> tuple[dict[str, FloatArray], list[str]]:
    """Bracket the goals on one mesh, with one better pair for all.

    Returns:
        For each goal that has a bracket, the owned cells' shares of its width; and sentences about the others.
    """
    problem = replace(problem, probes=[probe for probe in problem.probes if probe.name in goals])
    mesh = fit_to_problem(mesh, problem)
    data = sample(mesh, problem)
    if data.unproven_reasons:
        return {}, list(data.unproven_reasons)
    exchanges = linearised_exchanges(mesh, data, all_wet(mesh, data))
    space = QuadraticSpace(data.potential_submesh, data, CG_STOPPING_GAIN, exchanges)
    higher_order = HigherOrder(Operators(mesh, data), space)
    bracketing = DarcyBrackets(higher_order, pair_residual(higher_order.operators, higher_order.primal))
    shares = {}
    refusals = []
    for name, goal in goals.items():
        if goal.terms is None:
            found = probe_bracket(bracketing, name, goal.value)
        else:
            # There is no Dirichlet boundary, so the space's own values are the adjoint problem's too.
            found = bracketing.limits(name, adjoint_of_flow(data, *goal.terms), space.dirichlet_values)
        if isinstance(found, Bracket):
            goal.narrow(found.lower + goal.given, found.upper + goal.given)
            shares[name] = found.shares
        else:
            refusals.append(found)
    return shares, refusals


def _unreached(goals: dict[str, _Goal], wide: list[str], mesh: Mesh) -> str | None:
    if not wide:
        return None
    widest = max(wide, key=lambda name: goals[name].relative_width)
    return (
        f"The tolerance was not reached: the bracket of {widest} is {rounded_up(100 * goals[widest].relative_width)} % "
        f"wide on {mesh.cell_count:,} cells, and no finer mesh is tried."
    )
