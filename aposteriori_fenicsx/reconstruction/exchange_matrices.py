"""The stiffness matrix of a space of potentials, with the terms ∫ c Dφ Dψ of the exchanges."""

from collections.abc import Callable

import numpy as np

from ..elements.kernels import batches
from ..kernels.ragged import Ragged
from ..kernels.types import BoolArray, FloatArray, IntArray
from ..linalg.assembly import Assembler
from ..linalg.distributed_csr import DistributedCSR
from ..parallel.layout import Layout
from ..problems.exchanges import Exchange
from ..problems.moments import quadratic_nodes


def assemble_with_exchanges(
    layout: Layout,
    unknowns: IntArray,
    fixed: BoolArray,
    element_matrices: Callable[[slice], FloatArray],
    exchanges: tuple[Exchange, ...],
) -> DistributedCSR:
    """Assemble for P2, or for P1. Collective.

    P1 serves only to precondition. Its masses are lumped, since multigrid wants no positive entry off the diagonal.

    Args:
        layout: Of the unknowns.
        unknowns: Shape (local simplices, nodes or vertices).
        fixed: The unknowns that are left out.
        element_matrices: From a range of simplices to their stiffness matrices.
        exchanges: Linear ones.
    """
    count, width = unknowns.shape
    jumps = [exchange for exchange in exchanges if exchange.is_jump]
    # A barrier or a leakance joins two simplices, so each of its sites is an element of its own.
    pairs = [
        np.hstack([unknowns[_nodes(own, places, width)] for places in (own.sites.places, own.facing_places)])
        for own in jumps
    ]
    elements = Ragged.of_table(unknowns)
    assembler = Assembler(layout, Ragged.joined([elements, *map(Ragged.of_table, pairs)]) if pairs else elements, fixed)

    for rows in batches(count):
        tensors = element_matrices(rows)
        for exchange in (own for own in exchanges if not own.is_jump):
            sites = slice(*np.searchsorted(exchange.sites.simplices, [rows.start, rows.stop]))
            simplices, nodes = _nodes(exchange, exchange.sites.places[sites], width)
            masses = _masses(exchange, sites, width)
            if exchange.sites.sides is None:
                tensors[simplices[:, 0] - rows.start] += masses
            else:
                np.add.at(tensors, (simplices[:, :, None] - rows.start, nodes[:, :, None], nodes[:, None]), masses)
        assembler.add(tensors, rows.start, rows.stop)

    for jump in jumps:
        for rows in batches(len(jump.sites)):
            masses = _masses(jump, rows, width)
            assembler.add(np.block([[masses, -masses], [-masses, masses]]), count, count + len(masses))
            count += len(masses)
    return assembler.rows()


def _is_linear(exchange: Exchange, width: int) -> bool:
    return width == exchange.sites.submesh.dimension + 1


def _nodes(exchange: Exchange, places: IntArray, width: int) -> tuple[IntArray, IntArray]:
    """The simplices and the nodes of some `Sites.places`; for P1 only the vertices, which come first."""
    sites = exchange.sites
    kept = places[:, : sites.dimension + 1] if _is_linear(exchange, width) else places
    return np.divmod(kept, len(quadratic_nodes(sites.submesh.dimension)))


def _masses(exchange: Exchange, sites: slice, width: int) -> FloatArray:
    masses = exchange.masses(sites)
    if not _is_linear(exchange, width):
        return masses
    hats = quadratic_nodes(exchange.sites.dimension)
    return (masses.sum(axis=2) @ hats)[:, :, None] * np.eye(hats.shape[1])
