"""Proven limits of the flow Q out through a part of the pressure boundary.

Let ζ* be 1 on that part and 0 on the rest of the pressure boundary, and σ* a flux with no divergence and no flow
through the flux boundary. With d* = σ* + K∇ζ*, Green's theorem gives, for any ζ with the trace g,

    Q = (f, ζ*) - <g_N, ζ*> + (∇ζ, σ*) + (K⁻¹u, d*).

Only the last term is unknown. For any flux σ with the residual R, the true flux u lies within ½‖σ + K∇ζ‖ + R of
m = (σ - K∇ζ)/2, so that term is (K⁻¹m, d*) give or take that distance times ‖d*‖.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import BoolArray, FloatArray
from ..parallel.exchange import anywhere, largest, reduced, total
from ..problems.loads import unresolved_loads
from ..problems.moments import quadratic_nodes
from ..reconstruction.best_pair import FluxAndPotential, HigherOrder
from ..schemes.solution import Solution

# A share of the sizes of the centre's terms that covers their rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Bracket:
    """The limits, and each owned cell's share of the distance between them."""

    lower: float
    upper: float
    shares: FloatArray


def scheme_flow_rates(solution: Solution) -> dict[str, float]:
    """The solution's own flow out through each named boundary. Collective."""
    faces, boundary = solution.mesh.faces, solution.data.boundary
    of_sides = faces.of_sides(boundary.sides)
    flows = solution.face_flux[of_sides] * faces.side_shares.ravel()[boundary.sides] * faces.layout.is_owned[of_sides]
    sums = reduced(solution.mesh.comm, sum_by(boundary.chosen + 1, flows, len(boundary.conditions) + 1))[1:]
    return {condition.name: float(value) for condition, value in zip(boundary.conditions, sums, strict=True)}


def bracket(higher_order: HigherOrder, index: int, residual: FloatArray) -> Bracket | None:
    """Bracket the flow through the boundary condition `index`; None if it touches another pressure. Collective.

    `residual` is the data's term of R in each owned cell.
    """
    mesh, data, curls = higher_order.operators.mesh, higher_order.operators.data, higher_order.curls
    comm, asked = mesh.comm, data.boundary.chosen == index
    uncertainty = data.source.uncertainty + data.boundary.uncertainty
    if not data.boundary.conditions[index].is_dirichlet:
        asked &= data.boundary.sides // (mesh.dimension + 1) < mesh.submesh.owned_count
        given = data.boundary.flux[asked]
        centre = total(comm, given)
        reach = total(comm, _ROUNDING * np.abs(given) + data.boundary.unresolved[asked]) + data.boundary.uncertainty
        return Bracket(centre - reach, centre + reach, np.zeros(mesh.owned_count))
    adjoint = _adjoint(higher_order, asked)
    if adjoint is None:
        return None
    drop = _pressure_drop(higher_order, asked)
    primal = (
        higher_order.primal
        if drop is None
        else FluxAndPotential(drop * adjoint.face_flux, drop * adjoint.flux, drop * adjoint.gradient)
    )

    def by_cell(values: FloatArray) -> FloatArray:
        return mesh.cell_sums(values)[: mesh.owned_count]

    mismatch, middle = adjoint.flux + adjoint.gradient, 0.5 * (primal.flux - primal.gradient)
    loads = (higher_order.loads * adjoint.gradient.potential)[higher_order.potentials.layout.owned]
    centre = total(comm, loads) + curls.product(primal.gradient, adjoint.flux) + curls.product(middle, mismatch)

    # ζ is the interpolant plus the extension w. Half of w moves m, half widens the distance, and (∇w, σ*) is bounded.
    own_squares = curls.energies(primal.flux + primal.gradient)
    mismatch_squares = curls.energies(mismatch)
    unknown = unresolved_loads(mesh.submesh, data, adjoint.gradient.potential[higher_order.potentials.unknowns])
    blurred = 0.0
    if (uncertain := data.permeability.uncertainty) is not None:
        # Every form is that of K as integrated, whose error is relative to the energies of the two terms.
        a, b = (np.sqrt(curls.energies(pair.flux) + curls.energies(pair.gradient)) for pair in (primal, adjoint))
        own_squares += uncertain[: len(a)] * a**2
        mismatch_squares += uncertain[: len(a)] * b**2
        blurred = 2 * total(comm, uncertain[: len(a)] * a * b)
        if (overestimate := data.permeability.overestimate) is not None:
            unknown += overestimate[: len(a)] * a * b / 2
    own = np.sqrt(own_squares) / 2
    own += higher_order.operators.extension().by_simplex(len(own))
    squares = [by_cell(own**2), residual**2]
    adjoint_squares, boundary = by_cell(mismatch_squares), by_cell(higher_order.extension_product(adjoint.flux))
    distance, size = sum(math.sqrt(total(comm, part)) for part in squares), math.sqrt(total(comm, adjoint_squares))
    rounding = total(comm, np.abs(loads)) + (curls.norm(primal.flux) + curls.norm(primal.gradient)) * (
        size + curls.norm(adjoint.flux)
    )
    reach = distance * size + total(comm, boundary) + _ROUNDING * rounding + uncertainty
    reach += blurred + total(comm, unknown)

    shares = 2 * (boundary + by_cell(unknown))
    if distance * size > 0:
        shares += distance * size * ((both := squares[0] + squares[1]) / total(comm, both) + adjoint_squares / size**2)
    return Bracket(centre - reach, centre + reach, shares)


def _adjoint(higher_order: HigherOrder, asked: BoolArray) -> FluxAndPotential | None:
    mesh, space, given = higher_order.operators.mesh, higher_order.potentials, higher_order.operators.cell_data
    boundary = higher_order.operators.data.boundary
    simplices, sides = np.divmod(boundary.sides, mesh.dimension + 1)
    on_side = (quadratic_nodes(mesh.dimension).T == 0)[sides]
    ones, zeros = np.zeros((2, len(space.dirichlet_values)), bool)
    for nodes, rows in ((ones, asked), (zeros, boundary.is_dirichlet & ~asked)):
        nodes[space.unknowns[simplices[rows]][on_side[rows]]] = True
    if anywhere(mesh.comm, ones & zeros):
        return None
    pressure = np.zeros(len(mesh.faces))
    pressure[mesh.faces.of_sides(boundary.sides[asked])] = 1.0
    unit = replace(
        given,
        source=0 * given.source,
        reference_pressure=0.0,
        dirichlet_pressure=pressure,
        neumann_flux=0 * given.neumann_flux,
    )
    return higher_order.pair(unit, np.where(ones, 1.0, np.where(zeros, 0.0, np.nan)))


def _pressure_drop(higher_order: HigherOrder, asked: BoolArray) -> float | None:
    """If the problem is the adjoint one times a number, up to a constant pressure: that number."""
    data, comm = higher_order.operators.data, higher_order.operators.mesh.comm
    boundary, levels = data.boundary, []
    if data.source.size or boundary.inflow_size or data.unresolved_source is not None:
        return None
    if anywhere(comm, boundary.deviations):
        return None
    for rows in (asked, boundary.is_dirichlet & ~asked):
        levels.append(largest(comm, boundary.means[rows]))
        if levels[-1] != -largest(comm, -boundary.means[rows]):
            return None
    return levels[0] - levels[1]
