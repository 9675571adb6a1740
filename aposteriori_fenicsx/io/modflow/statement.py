"""One step of a run as a `Darcy` problem on a stack of plane aquifers, with MODFLOW's flows as its solution."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from ...errors import InputError
from ...kernels.graphs import components
from ...kernels.numbering import number_rows
from ...kernels.ragged import sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...mesh.distribution import build_on_root
from ...mesh.fragment import Fragment
from ...mesh.mesh import Mesh
from ...mesh.repair import repair
from ...mesh.stack import stack_layers
from ...mesh.subdivision import subdivide
from ...problems.problem import Barrier, Boundary, Darcy, FaceArray, Leak
from .grid import NO_NODE, Grid, plan_of
from .run import Run, State
from .simulation import Package
from .stresses import Beds

# A CHD cell's centre may lie on its edge. Its resistance is then this share of that of a cell as wide as the edge,
# which is below the rounding that every bracket allows for.
_LEAST_DISTANCE = 1e-14

_STAY_DRY = "Where all drains are dry and all rivers are cut off, and nothing else holds the heads, they stay so."


@dataclass(frozen=True, eq=False)
class MeshedCells:
    """The cells of `State.is_meshed`.

    Attributes:
        mesh: Their stack.
        is_meshed: Shape (layers, columns).
        columns: The grid's column for each cell of the stack's plan.
        edges: The grid's edge for each face of that plan.
        signs: For each of those, -1 where the edge's first column is left out, so that the face points the other way.
    """

    mesh: Mesh
    is_meshed: BoolArray
    columns: IntArray
    edges: IntArray
    signs: FloatArray

    def field(self, values: Any) -> FloatArray:
        """From values by node, or by layer and column, to the rows of a field; zero in the other cells."""
        shaped = values.reshape(*self.is_meshed.shape, *values.shape[2:])
        kept = np.where(self.is_meshed.reshape(self.is_meshed.shape + (1,) * (shaped.ndim - 2)), shaped, 0.0)
        return kept[:, self.columns].reshape(-1, *shaped.shape[2:])

    def by_cell(self, values: FloatArray) -> FloatArray:
        """From values by owned cell to the shape (layers, columns), with zero in the other cells. Collective."""
        whole = np.zeros(self.is_meshed.shape)
        whole[self.is_meshed] = self.mesh.gather(values)
        return whole

    def flows(self, state: State) -> dict[str, FloatArray]:
        """MODFLOW's solution, as `stacked_solution` takes it."""
        return {
            "flux": self.signs * state.lateral[:, self.edges],
            "vertical_flow": state.downward[:, self.columns],
            "pressure": np.nan_to_num(state.heads[:, self.columns]),
        }


@dataclass(frozen=True, eq=False)
class Statement:
    """A step's problem, and what its terms stand for.

    Attributes:
        problem: Without storage.
        terms: For each package whose flow depends on the heads, the names of its leaks and conditions.
        given: For each package, the flow out of the aquifer that is part of the source.
        outflows: MODFLOW's net flow out of the aquifer, for every package.
        assumes: Sentences that say how the problem differs from the model.
    """

    problem: Darcy
    terms: dict[Package, list[str]]
    given: dict[Package, float]
    outflows: dict[Package, float]
    assumes: tuple[str, ...]


def meshed_cells(comm: MPI.Comm, grid: Grid, is_meshed: BoolArray) -> MeshedCells:
    """Nothing is repaired: where MODFLOW joins no cells, there is a wall. Collective."""
    is_kept = is_meshed.any(axis=0)
    polytopes, edges = plan_of(grid, is_kept)

    def build() -> Fragment:
        try:
            return subdivide(polytopes)
        except InputError as error:
            raise InputError(f"the grid's plan, without its columns of inactive and CHD cells: {error}") from None

    mesh = stack_layers(build_on_root(comm, build), is_meshed[:, is_kept])
    signs = np.where(is_kept[grid.edges.columns[edges, 0]], 1.0, -1.0)
    return MeshedCells(mesh, is_meshed, np.flatnonzero(is_kept), edges, signs)


def hidden_walls(grid: Grid) -> tuple[str, ...]:
    """A warning if cells of DISV touch along edges that do not join them, which is seldom meant."""
    polytopes, _ = plan_of(grid, (grid.idomain > 0).any(axis=0))
    try:
        has_walls = bool(repair(polytopes, "close").warnings)
    except InputError:
        has_walls = True
    return (
        "Some cells touch or overlap without listing the same two vertices in CELL2D, as at a hanging node that the "
        "larger cell leaves out. MODFLOW passes no flow there, and the bound is for that model, with its walls.",
    ) * has_walls


def state_problem(run: Run, cells: MeshedCells, state: State, storage: FloatArray | None = None) -> Statement:
    """With `storage`, that flow out of storage into each cell is one more source."""
    grid = run.grid
    medium = state.medium
    stresses = state.stresses
    terms: dict[Package, list[str]] = {}
    outflows = {package: 0.0 - inflow for package, inflow in stresses.inflows.items()}
    boundaries = []
    inflow = sum(stresses.rates.values(), np.zeros(state.heads.size))
    is_source = np.zeros(len(inflow), bool)
    computed = [stresses.rates[package] for package in stresses.given] + ([] if storage is None else [storage.ravel()])
    if computed and (storage is not None or not run.aquifer.is_transient(state.step.period)):
        inflow, is_source = _with_computed_flows(grid, state, computed)
    given = {package: 0.0 - float(rates.sum()) for package, rates in stresses.rates.items()}
    given |= {package: -float(beds.inflows_when_dry @ is_source[beds.nodes]) for package, beds in stresses.beds.items()}
    all_beds = {package: beds.take(~is_source[beds.nodes]) for package, beds in stresses.beds.items()}
    is_frozen = any(is_source[beds.nodes].any() for beds in stresses.beds.values())
    for package, nodes in stresses.fixed.items():
        is_fixed = np.zeros(state.heads.shape, bool)
        is_fixed.flat[nodes] = True
        conductance, head, sideways = _skins(run, state, is_fixed)
        all_beds[package], vertically = _fixed_neighbours(grid, state, is_fixed & ~state.is_meshed)
        outflows[package] = sideways + vertically
        terms[package] = [f"{package.kind} {package.name}"] * bool(conductance.any())
        boundaries += [
            Boundary(
                name=name, conductance=FaceArray(conductance[:, cells.edges]), pressure=FaceArray(head[:, cells.edges])
            )
            for name in terms[package]
        ]
    leaks = []
    for package, beds in all_beds.items():
        own = _leaks(cells, grid, beds, f"{package.kind} {package.name}")
        terms[package] = [*terms.get(package, []), *(str(leak.name) for leak in own)]
        leaks += own

    barriers = (medium.barriers * grid.edges.on_sides(state.is_meshed, False).all(axis=2))[:, cells.edges]
    transmissivity = run.aquifer.conductivity * medium.thickness[..., None, None]
    if not transmissivity[..., 0, 1].any() and np.array_equal(transmissivity[..., 0, 0], transmissivity[..., 1, 1]):
        transmissivity = transmissivity[..., 0, 0]
    leakance = cells.field(medium.leakance * state.is_meshed.take(grid.below))
    problem = Darcy(
        permeability=cells.field(transmissivity),
        source=cells.field(inflow.reshape(state.heads.shape) / grid.areas),
        boundaries=boundaries or [Boundary(name="walls", flux=0.0)],
        leaks=leaks,
        barriers=[Barrier(name="HFB", resistance=FaceArray(barriers))] if barriers.any() else [],
        leakance=leakance if leakance.any() else None,
    )
    assumes = (*medium.assumes, *stresses.assumes, *[_STAY_DRY] * is_frozen)
    return Statement(problem=problem, terms=terms, given=given, outflows=outflows, assumes=assumes)


def _skins(run: Run, state: State, is_fixed: BoolArray) -> tuple[FloatArray, FloatArray, float]:
    """The Robin conditions h - H = (d/T) q·n on the sides of those of these CHD cells that are cut out, and with d = 0
    on the held edges of the others.

    Returns:
        The conductance for each unit of length and the head, by layer and edge; and MODFLOW's flow out through them.
    """
    edges = run.grid.edges
    medium = state.medium
    is_skin = edges.on_sides(is_fixed & ~state.is_meshed, False) & edges.on_sides(state.is_meshed, False)[..., ::-1]
    is_skin[..., 0] |= state.is_held & is_fixed[:, edges.columns[:, 0]]
    layers, places, sides = np.nonzero(is_skin)
    owners = layers, edges.columns[places, sides]
    least = _LEAST_DISTANCE * edges.lengths[places] / (medium.thickness * run.aquifer.conductivity[..., 0, 0])[owners]
    conductance, head = np.zeros((2, *state.lateral.shape))
    conductance[layers, places] = 1 / np.maximum(
        medium.half_resistances[is_skin] + medium.barriers[layers, places], least
    )
    head[layers, places] = state.heads[owners]
    return (
        conductance,
        head,
        float(state.lateral[layers, places] @ np.where(state.is_held[layers, places], 1.0, 2.0 * sides - 1)),
    )


def _fixed_neighbours(grid: Grid, state: State, is_fixed: BoolArray) -> tuple[Beds, float]:
    """These CHD cells as general heads of the free cells above and below them, and MODFLOW's flow into them."""
    upper = np.flatnonzero(state.medium.leakance > 0)
    lower = grid.below.take(upper)
    is_under = state.is_meshed.take(upper) & is_fixed.take(lower)
    is_over = is_fixed.take(upper) & state.is_meshed.take(lower)
    kept = is_under | is_over
    beds = Beds(
        nodes=np.where(is_under, upper, lower)[kept],
        conductance=(state.medium.leakance * grid.areas).take(upper[kept]),
        head=state.heads.take(np.where(is_under, lower, upper)[kept]),
    )
    return beds, float(state.downward.take(upper[is_under]).sum() - state.downward.take(upper[is_over]).sum())


def _leaks(cells: MeshedCells, grid: Grid, beds: Beds, name: str) -> list[Leak]:
    """Linear entries of one cell add up to one. One-sided ones do if they have the same floor, and else the n-th
    floor of every cell goes into the n-th leak.
    """
    if not len(beds.nodes):
        return []
    floors = np.zeros(len(beds.nodes)) if beds.floor is None else beds.floor + 0.0
    groups, first = number_rows(np.column_stack([beds.nodes, floors.view(np.int64)]))
    nodes = beds.nodes[first]
    conductance = sum_by(groups, beds.conductance, len(first))
    # Counting from one entry's head keeps equal heads exact, so that a drain's stays its floor.
    head = (
        beds.head[first]
        + sum_by(groups, beds.conductance * (beds.head - beds.head[first][groups]), len(first)) / conductance
    )
    order = np.argsort(nodes, kind="stable")
    ranks = np.empty(len(first), np.int64)
    ranks[order] = np.arange(len(first)) - np.searchsorted(nodes[order], nodes[order])

    def field(values: FloatArray, rank: int) -> FloatArray:
        return cells.field(sum_by(nodes[ranks == rank], values[ranks == rank], grid.idomain.size))

    return [
        Leak(
            name=f"{name} ({rank + 1})",
            conductance=field(conductance / grid.areas[nodes % grid.column_count], rank),
            pressure=field(head, rank),
            floor=None if beds.floor is None else field(floors[first], rank),
        )
        for rank in range(ranks.max() + 1)
    ]


def _is_unheld(grid: Grid, state: State) -> tuple[IntArray, BoolArray]:
    """By node: its connected piece, and whether that has no CHD cell and no entry that follows MODFLOW's heads."""
    is_wet = ~np.isnan(state.heads.ravel())
    nodes = np.arange(is_wet.size).reshape(state.heads.shape)
    vertical = np.column_stack([nodes[grid.below != NO_NODE], grid.below[grid.below != NO_NODE]])
    links = np.vstack([nodes[:, grid.edges.pairs].reshape(-1, 2), vertical])
    pieces = components(links[is_wet[links].all(axis=1)], is_wet.size)
    held = [np.arange(0), *state.stresses.fixed.values()]
    for beds in state.stresses.beds.values():
        held.append(beds.nodes if beds.floor is None else beds.nodes[state.heads.take(beds.nodes) > beds.floor])
    return pieces, ~np.isin(pieces, pieces[np.concatenate(held)])


def _with_computed_flows(grid: Grid, state: State, computed: list[FloatArray]) -> tuple[FloatArray, BoolArray]:
    """The flow into each node, with these flows that MODFLOW computed; and whether the node's beds are part of it.

    In a piece that nothing else holds, they balance the rest only to the solver's tolerance. They are made to, so that
    the piece has a solution, and the difference counts as that solver's error. Its beds are all below their floors, and
    become sources too.
    """
    pieces, is_unheld = _is_unheld(grid, state)
    inflow = np.sum(
        [*computed, *(own for key, own in state.stresses.rates.items() if key not in state.stresses.given)], axis=0
    )
    weights = np.abs(computed).sum(axis=0) * is_unheld
    totals = sum_by(pieces, weights, len(pieces))
    is_source = totals[pieces] > 0
    for beds in state.stresses.beds.values():
        inflow += sum_by(beds.nodes, beds.inflows_when_dry, len(inflow)) * is_source
    excess = sum_by(pieces, inflow, len(pieces)) / np.where(totals > 0, totals, np.inf)
    return inflow - weights * excess[pieces], is_source
