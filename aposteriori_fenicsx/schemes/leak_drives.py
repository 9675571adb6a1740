"""The flows into the leaks that go with a scheme's face fluxes and pressures, and which one-sided leaks are wet."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import ComputationError, InputError
from ..kernels.ragged import sum_by
from ..kernels.types import BoolArray, FloatArray
from ..mesh.mesh import Mesh
from ..parallel.exchange import anywhere, reduced
from ..problems.cell_data import Wetness, cell_data
from ..problems.data import Data
from ..problems.exchanges import Drives, Exchange
from ..problems.leakance import cell_links, drive_of_flows, in_series, leakance_of
from .linear_solve import LinearSolveResult
from .system import SchemeState, System

# Each pass wets or dries a front of cells at once, so even a fine mesh needs few.
MOST_PASSES = 60


class LeakState(NamedTuple):
    """The leaks' drives, which are constant in each cell or face but for a floor that varies; and the wetness."""

    drives: Drives
    wetness: Wetness


def leak_state(
    mesh: Mesh,
    data: Data,
    face_flux: FloatArray,
    head: FloatArray,
    line_flow: FloatArray | None,
    vertical_flow: FloatArray | None = None,
) -> LeakState:
    """The leaks' flows for any fluxes and cell heads, balanced or not. Collective.

    A leak's flow follows from its cell's head, and also from what the cell's fluxes leave of its source. The first
    loses digits where the leak conducts well, and the second where it conducts badly. So each cell's balance is solved
    for its head once more, with its neighbours' frozen. A scheme's converged solution comes out as it is.

    Args:
        line_flow: By local face, the flow into the leaks there, if the scheme gives it. Else it follows from the heads.
        vertical_flow: Likewise for `Solution.vertical_flow`, whose drive is returned with the leaks'.
    """
    faces = mesh.faces
    d = mesh.dimension
    cells = faces.of_cells.rows
    conductivities = np.einsum("nii->n", data.permeability.mean)[data.permeability.rows]
    to_neighbours = 2 * mesh.cell_means(conductivities) * mesh.volumes ** (1 - 2 / d)
    drives: Drives = {}
    wetness: dict[str, BoolArray] = {}
    remainder = mesh.cell_sums(data.source_integrals) - faces.divergence(face_flux)

    if lines := [exchange for exchange in data.exchanges if exchange.kind == "line"]:
        weights = to_neighbours[cells] / (2 * d)
        to_cells = faces.slot_sums(weights)
        face_heads = faces.layout.update(faces.slot_sums(weights * head[cells]) / to_cells)
        if line_flow is None:
            drives, wetness = _shared(mesh, lines, faces.layout.update(to_cells), face_heads, np.zeros(len(faces)))
        else:
            drives, wetness = _shared(mesh, lines, np.zeros(len(faces)), face_heads, line_flow)
        remainder -= sum_by(cells, line_flows(mesh, data, drives)[faces.of_cells.values] / 2, mesh.local_count)
    if leakance := leakance_of(data.exchanges):
        links = cell_links(mesh, leakance)
        vertical_flow = links.flows(head) if vertical_flow is None else vertical_flow
        drives[leakance.subject] = drive_of_flows(mesh, leakance, vertical_flow)
        remainder -= links.divergence(vertical_flow)
        # A link holds a cell's head only as firmly as the rest of the column is held.
        held = [in_series(links.conductance, to_neighbours[ends]) for ends in (links.lower, links.upper)]
        to_neighbours = to_neighbours + links.at_ends(held[0], held[1], mesh.local_count)
    if in_cells := [exchange for exchange in data.exchanges if exchange.kind == "cells"]:
        found = _shared(mesh, in_cells, to_neighbours, head, remainder)
        drives = drives | found[0]
        wetness = wetness | found[1]
    return LeakState(drives, wetness)


def line_flows(mesh: Mesh, data: Data, drives: Drives) -> FloatArray:
    """The flow into the leaks on each local face. Half of it comes from either side, beside the face's flux."""
    flows = np.zeros(len(mesh.faces))
    for exchange in data.exchanges:
        if exchange.kind == "line" and exchange.subject in drives:
            flows += exchange.by_group(mesh, exchange.moments(drives[exchange.subject]).sum(axis=1))
    return flows


def _shared(
    mesh: Mesh, leaks: list[Exchange], coupling: FloatArray, head: FloatArray, supply: FloatArray
) -> tuple[Drives, dict[str, BoolArray]]:
    """Solve coupling (p - head) + Σ the leaks' flows at p = supply, in each cell or face.

    A leak's p is counted from its own threshold, the outer pressure or the floor, so that no large conductance
    multiplies a rounding error.
    """
    conductances = np.array([leak.by_group(mesh, leak.conductance.totals) for leak in leaks])
    thresholds = np.array(
        [leak.mean_by_group(mesh, leak.outer if leak.floor is None else leak.floor) for leak in leaks]
    )
    one_sided = np.array([leak.floor is not None for leak in leaks])[:, None]
    for leak, conductance in zip(leaks, conductances, strict=True):
        if leak.floor is not None:
            supply = supply - conductance * leak.mean_by_group(mesh, leak.least_drive)

    # Drying a leak only lowers p, so none that was found dry is ever wet again.
    active = conductances
    for _ in range(1 + int(one_sided.sum())):
        whole = coupling + active.sum(axis=0)
        pulls = np.array([(active * (thresholds - threshold)).sum(axis=0) for threshold in thresholds])
        excess = (coupling * (head - thresholds) + supply + pulls) / np.where(whole > 0, whole, np.inf)
        active = np.where(one_sided & (excess <= 0), 0.0, active)

    drives = {}
    wetness = {}
    for leak, own, conductance, solved_with in zip(leaks, excess, conductances, active, strict=True):
        if leak.floor is None:
            drives[leak.subject] = leak.uniform(mesh, own)
        else:
            drives[leak.subject] = leak.least_drive + leak.uniform(mesh, np.where(solved_with > 0, own, 0.0))
            wetness[leak.subject] = (solved_with > 0) & (conductance > 0)
    return drives, wetness


def all_wet(mesh: Mesh, data: Data) -> Wetness:
    """Where the search for the wet cells starts."""
    one_sided = [exchange for exchange in data.exchanges if exchange.floor is not None]
    return {leak.subject: leak.by_group(mesh, leak.conductance.totals) > 0 for leak in one_sided}


def is_same_wetness(mesh: Mesh, first: Wetness, second: Wetness) -> bool:
    """Whether the same cells and faces are wet. Collective."""
    return not anywhere(mesh.comm, [(first[key] != wet).any() for key, wet in second.items()])


def has_settled(mesh: Mesh, earlier: list[Wetness], wetness: Wetness) -> bool:
    """Whether Newton's method may stop, after passes with the `earlier` wetnesses. Collective."""
    # A cell that lies on its floor to rounding may turn back and forth, and either state is a solution.
    return any(is_same_wetness(mesh, old, wetness) for old in earlier[-2:])


def solve_until_wetness_settles[T: LinearSolveResult](
    system: System, data: Data, start: SchemeState | None, solve: Callable[[System, SchemeState | None], T]
) -> tuple[T, bool]:
    """Newton's method for one-sided leaks, from a system in which all are wet. Collective.

    Returns:
        The last solve, with the iterations of all; and whether the wetness had stopped changing.

    Raises:
        InputError: If drains are all that a piece of the domain has, and it loses more than it gets.
    """
    mesh = system.mesh
    wetness = all_wet(system.mesh, data)
    iterations = 0
    earlier: list[Wetness] = []
    for _ in range(MOST_PASSES):
        result = solve(system, start)
        iterations += result.iterations
        result = replace(result, iterations=iterations)
        if not wetness:
            return result, True
        earlier.append(wetness)
        wetness = wetness_of(system, data, result)
        if has_settled(mesh, earlier, wetness):
            return result, True
        _refuse_dry_pieces(mesh, data, wetness)
        system = replace(system, cell_data=cell_data(mesh, data, wetness))  # type: ignore[type-var]
        start = system.start() + system.response(result.state.unknowns)
    return result, False


def wetness_of(system: System, data: Data, result: LinearSolveResult) -> Wetness:
    """Where the heads are above the floors. Collective."""
    mesh = system.mesh
    reference = system.cell_data.reference_pressure
    if not np.isfinite(reduced(mesh.comm, result.state.pressure.sum())):
        raise ComputationError("the solver failed while it sought the wet part of a one-sided leak")
    wetness = leak_state(mesh, data, result.face_flux, result.pressure, None, result.vertical_flow).wetness
    face_heads = mesh.faces.layout.update(system.face_pressures(result.state))
    on_faces = {
        leak.subject: (face_heads > leak.mean_by_group(mesh, leak.floor - reference))
        & (leak.by_group(mesh, leak.conductance.totals) > 0)
        for leak in data.exchanges
        if leak.kind == "line" and leak.floor is not None
    }
    if on_faces:
        wetness = leak_state(
            mesh, data, result.face_flux, result.pressure, result.line_flow, result.vertical_flow
        ).wetness
    return {**wetness, **on_faces}


def _refuse_dry_pieces(mesh: Mesh, data: Data, wetness: Wetness) -> None:
    floating = data.floating
    wet_sites = np.zeros(len(floating.floats))
    for leak in (exchange for exchange in data.exchanges if exchange.floor is not None):
        wet_sites += sum_by(
            floating.pieces[leak.sites.simplices], wetness[leak.subject][leak.groups(mesh)], len(wet_sites)
        )
    if (floating.is_only_drained & (reduced(mesh.comm, wet_sites) == 0)).any():
        raise InputError(
            "the problem has no steady state, or none with a definite pressure: a piece of the domain has only "
            "one-sided leaks, and no water is left to keep any of them above its floor"
        )
