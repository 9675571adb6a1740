"""One-sided leaks, s = c (max(p, floor) - p_out): the duality gap, and pieces of the domain that have no other outlet.

Write s = c (floor - p_out + n) with n ≥ 0, and z = ζ - floor. With j the primitive of the law, the leak's part of the
squared bound is

    2 ∫ j(ζ) + j*(s) - s ζ = ∫ c ((z - n)² - min(z, 0)²).

Where ζ is above the floor, that is the mismatch of a linear leak. Where the leak is dry and ζ is below, it vanishes.
"""

from functools import cache

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..parallel.exchange import reduced
from ..problems.exchanges import Drives, Exchange
from ..problems.moments import bernstein_coefficients, quadratic_basis, quadratic_mass, quadratic_nodes
from ..problems.quadrature import children_corners
from .exchange_fluxes import DiscreteFlux, by_piece, defects_of
from .operators import Operators

# By a site's dimension: so often it is halved, to find where a ζ that crosses the floor is surely below it.
_HALVINGS = {1: 6, 2: 3, 3: 2}


def exchange_mismatch(exchange: Exchange, drive: FloatArray, nodal: FloatArray, reference: float) -> FloatArray:
    """On each site, the root of the exchange's part of the squared bound; it changes by no more than ζ's norm does.

    Args:
        exchange: One-sided or not.
        drive: y. For a one-sided leak it is at least `least_drive`.
        nodal: ζ by simplex and node, counted from the reference pressure.
    """
    difference = exchange.difference(nodal)
    if exchange.floor is None:
        return exchange.norms(drive - (difference - exchange.outer_above(reference)))
    k = exchange.sites.dimension
    excess = drive - exchange.least_drive
    height = difference - (exchange.floor - reference)
    coefficients = bernstein_coefficients(height, k)
    is_dry = (coefficients <= 0).all(axis=1)
    squares = np.where(is_dry, exchange.products(excess, excess - 2 * height), exchange.norms(height - excess) ** 2)

    crossing = np.flatnonzero(~is_dry & (coefficients < 0).any(axis=1))
    on_pieces = np.einsum("pij,nj->npi", _restrictions(k), height[crossing])
    is_below = (bernstein_coefficients(on_pieces, k) <= 0).all(axis=2)
    below = (np.einsum("npi,npi->np", on_pieces @ quadratic_mass(k), on_pieces) * is_below).mean(axis=1)
    # The factor leaves room for the rounding of the difference.
    squares[crossing] -= (1 - 1e-12) * (exchange.conductance.least * exchange.sites.measures)[crossing] * below
    return np.sqrt(np.abs(squares))


@cache
def _restrictions(k: int) -> FloatArray:
    """Shape (pieces, nodes, nodes): from a quadratic's nodal values on a simplex to those on each of its pieces."""
    corners = np.eye(k + 1)[None]
    for _ in range(_HALVINGS[k]):
        corners = (children_corners(k)[:, None] @ corners).reshape(-1, k + 1, k + 1)
    return quadratic_basis((quadratic_nodes(k) @ corners).transpose(2, 0, 1)).transpose(1, 2, 0)


def drained_flows(operators: Operators, drives: Drives) -> FloatArray:
    """For each connected piece of the domain, Σ ∫ c n over its one-sided leaks. Collective."""
    floating = operators.data.floating
    flows = np.zeros(operators.mesh.submesh.owned_count)
    for leak in (exchange for exchange in operators.data.exchanges if exchange.floor is not None):
        flows += leak.by_simplex(leak.moments(drives[leak.subject] - leak.least_drive).sum(axis=1))
    return reduced(operators.mesh.comm, sum_by(floating.pieces[: len(flows)], flows, len(floating.floats)))


def drain_correction(operators: Operators, flux: DiscreteFlux) -> DiscreteFlux | None:
    """What makes each piece balance as a whole that has only one-sided leaks. Collective.

    Each n in the piece is multiplied by one factor, so it stays in the law's range. None if no factor can do that.
    """
    mesh = operators.mesh
    floating = operators.data.floating
    correction = DiscreteFlux(np.zeros(len(mesh.faces)), {})
    if not floating.is_only_drained.any():
        return correction
    flows = drained_flows(operators, flux.drives)
    excess = by_piece(operators, defects_of(operators, flux))
    if (floating.is_only_drained & ((flows <= 0) | (flows + excess <= 0))).any():
        return None
    factors = excess / np.where(floating.is_only_drained, flows, np.inf)
    for leak in (exchange for exchange in operators.data.exchanges if exchange.floor is not None):
        own = factors[floating.pieces[leak.sites.simplices], None]
        correction.drives[leak.subject] = own * (flux.drives[leak.subject] - leak.least_drive)
    return correction
