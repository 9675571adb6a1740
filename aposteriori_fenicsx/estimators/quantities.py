"""What a solution itself gives for the flows out of the domain, and for the pressures at the probes."""

from typing import NamedTuple

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..parallel.exchange import reduced, total
from ..problems.data import Data
from ..problems.exchanges import Drives
from ..problems.problem import named
from ..schemes.solution import Solution
from .bound import Bound


class WaterBalance(NamedTuple):
    """The computed flows of the whole domain. Each boundary, leak and well, and the source, counts by its net flow.

    Attributes:
        source: The integral of f, without the wells.
        inflow: The sum of those that bring water.
        outflow: The sum of those that take it. It equals the inflow if the fluxes balance and pass no wall.
    """

    source: float
    inflow: float
    outflow: float


def water_balance(bound: Bound) -> WaterBalance:
    """Of the solution that was bounded. Collective."""
    mesh = bound.solution.mesh
    data = bound.solution.data
    source = total(mesh.comm, data.source_integrals[: mesh.submesh.owned_count]) + sum(well_flows(data).values())
    # Taking the wells out of the whole leaves rounding, where they are the only source.
    if data.problem.exact is None and data.problem.source is None:
        source = 0.0
    outward = np.array([-source, *(flow.value for flow in bound.boundary_flux.values())])
    return WaterBalance(source, float(np.sum(-outward[outward < 0])), float(np.sum(outward[outward > 0])))


def flow_values(solution: Solution, drives: Drives) -> dict[str, float]:
    """The flow out through each boundary, into each leak, whose drives are given, and into each well. Collective."""
    mesh = solution.mesh
    faces = solution.mesh.faces
    boundary = solution.data.boundary
    of_sides = faces.of_sides(boundary.sides)
    flows = solution.face_flux[of_sides] * faces.side_shares.ravel()[boundary.sides] * faces.layout.is_owned[of_sides]
    sums = reduced(mesh.comm, sum_by(boundary.chosen + 1, flows, len(boundary.conditions) + 1))[1:]
    values = {condition.name: float(value) for condition, value in zip(boundary.conditions, sums, strict=True)}
    for leak in solution.data.exchanges:
        if leak.is_leak:
            values[leak.name] = total(mesh.comm, leak.by_simplex(leak.moments(drives[leak.subject]).sum(axis=1)))
    return values | well_flows(solution.data)


def leak_flow_by_cell(solution: Solution, drives: Drives) -> FloatArray | None:
    """What each owned cell loses to leaks; to one on its faces, half of the flow there. None without leaks."""
    leaks = [exchange for exchange in solution.data.exchanges if exchange.is_leak]
    if not leaks:
        return None
    flows = [leak.by_simplex(leak.moments(drives[leak.subject]).sum(axis=1)) for leak in leaks]
    return solution.mesh.cell_sums(np.sum(flows, axis=0))[: solution.mesh.owned_count]


def well_flows(data: Data) -> dict[str, float]:
    """The flow out of the domain into each well, which is minus its rate."""
    if data.source.wells is None:
        return {}
    names = named(data.problem.wells, "well")
    return {name: 0.0 - float(rate) for name, rate in zip(names, data.source.wells.rates, strict=True)}


def probe_values(solution: Solution) -> dict[str, float]:
    """The mean of the cell pressures over each probe. Collective."""
    mesh = solution.mesh
    count = solution.mesh.submesh.owned_count
    pressures = solution.pressure[mesh.simplex_cells[:count]]
    values = {}
    for name, probe in solution.data.probes.items():
        integral, measure = reduced(mesh.comm, [probe.integrals[:count] @ pressures, np.sum(probe.integrals[:count])])
        values[name] = float(integral / measure)
    return values
