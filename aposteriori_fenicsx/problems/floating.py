"""Pure Neumann problems: the connected pieces of the domain that have no Dirichlet condition, and so *float*.

The pressure of such a piece is known only up to a constant, and its data must be compatible: ∫ f = ∫ g_N.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..kernels.ragged import sum_by
from ..kernels.types import BoolArray, FloatArray, IntArray
from ..mesh.mesh import Mesh
from ..parallel.components import connected_parts
from ..parallel.exchange import reduced
from .boundary import BoundaryData
from .exchanges import Exchange
from .permeability import Permeability
from .source import Source

# The compatibility condition may be missed by these shares of a piece's own flows, and of those of the whole mesh.
_IMBALANCE_OF_PIECE = 1e-9
_IMBALANCE_OF_MESH = 1e-14


@dataclass(frozen=True, eq=False)
class Floating:
    """The connected pieces of the domain.

    Attributes:
        pieces: The piece of each local simplex.
        floats: For each piece of the whole mesh, whether it has no pressure condition and no leak.
        is_only_leaky: Whether it has no pressure condition, but a two-sided leak.
        is_only_drained: Whether it has no pressure condition, and only one-sided leaks.
        anchors: For each boundary side, whether it is the one side at which solvers hold a floating piece.
        anchors_without_drains: The same, with those of the pieces that would float without their one-sided leaks.
        roots: The same for every piece with no pressure condition. The spanning forest ends there.
    """

    pieces: IntArray
    floats: BoolArray
    is_only_leaky: BoolArray
    is_only_drained: BoolArray
    anchors: BoolArray
    anchors_without_drains: BoolArray
    roots: BoolArray

    def without_drains(self) -> "Floating":
        """The pieces as they would be without their one-sided leaks."""
        return replace(
            self,
            floats=self.floats | self.is_only_drained,
            is_only_drained=np.zeros_like(self.floats),
            anchors=self.anchors_without_drains,
        )

    def means(self, mesh: Mesh, values: FloatArray) -> FloatArray:
        """For each local cell, the mean of the cell values over its piece if that floats, else zero. Collective."""
        pieces = self.pieces[mesh.simplex_offsets[:-1]]
        owned = mesh.layout.owned
        weighted = np.column_stack([values * mesh.volumes, mesh.volumes])[owned]
        sums = reduced(mesh.comm, sum_by(pieces[owned], weighted, len(self.floats)))
        return np.where(self.floats, sums[:, 0] / sums[:, 1], 0.0)[pieces]


def find_floating(
    mesh: Mesh, boundary: BoundaryData, permeability: Permeability, exchanges: Sequence[Exchange]
) -> Floating:
    """Find the pieces, and give each floating one its best conducting side as an anchor. Collective."""
    comm = mesh.comm
    cells = mesh.faces.cells
    for leakance in exchanges:
        if leakance.twins is not None:
            twins = np.column_stack([leakance.sites.simplices, leakance.twins.simplices])
            cells = np.concatenate([cells, mesh.simplex_cells[twins]])
    count, cell_pieces = connected_parts(mesh.layout, cells[(cells >= 0).all(axis=1)]).components()
    pieces = cell_pieces[mesh.simplex_cells]
    simplices = boundary.sides // (mesh.dimension + 1)

    def has_sites(chosen: list[Exchange], others: IntArray) -> BoolArray:
        sites = np.concatenate([others, *(exchange.sites.simplices for exchange in chosen)])
        return reduced(comm, np.bincount(pieces[sites], minlength=count)) > 0

    robin = [exchange for exchange in exchanges if exchange.kind == "boundary"]
    is_closed = ~has_sites(robin, simplices[boundary.is_dirichlet])
    leaks = [exchange for exchange in exchanges if exchange.is_leak]
    is_only_leaky = is_closed & has_sites([leak for leak in leaks if leak.floor is None], simplices[:0])
    floats = is_closed & ~has_sites(leaks, simplices[:0])

    anchors = np.zeros(len(simplices), bool)
    if is_closed.any():
        # A side's global number, with at most four sides a simplex, breaks ties alike on any number of ranks.
        side_numbers = mesh.submesh.layout.numbers[simplices] * 4 + boundary.sides % (mesh.dimension + 1)
        scores = boundary.areas * np.einsum("nii->n", permeability.mean[permeability.rows[simplices]])
        anchors = is_closed[pieces[simplices]]
        for criterion in (scores, side_numbers.astype(np.float64)):
            best = np.full(count, -np.inf)
            np.maximum.at(best, pieces[simplices[anchors]], criterion[anchors])
            anchors &= criterion == reduced(comm, best, MPI.MAX)[pieces[simplices]]
    return Floating(
        pieces=pieces,
        floats=floats,
        is_only_leaky=is_only_leaky,
        is_only_drained=is_closed & ~is_only_leaky & ~floats,
        anchors=anchors & floats[pieces[simplices]],
        anchors_without_drains=anchors & ~is_only_leaky[pieces[simplices]],
        roots=anchors,
    )


def evened_integrals(mesh: Mesh, floating: Floating, integrals: FloatArray) -> FloatArray:
    """Integrals by local simplex, less those of the constant that makes each floating piece's add up to zero."""
    submesh = mesh.submesh
    owned = mesh.submesh.layout.owned
    columns = np.column_stack([integrals, submesh.volumes])[owned]
    sums = reduced(mesh.comm, sum_by(floating.pieces[owned], columns, len(floating.floats)))
    return integrals - np.where(floating.floats, sums[:, 0] / sums[:, 1], 0.0)[floating.pieces] * submesh.volumes


def unresolved_total(mesh: Mesh, source: Source, boundary: BoundaryData) -> float:
    """The most that the unresolved parts of f and g_N can hold together, in the whole mesh. Collective."""
    is_owned = boundary.sides // (mesh.dimension + 1) < mesh.submesh.owned_count
    in_simplices = 0.0 if source.unresolved is None else source.unresolved.sum()
    return float(mesh.comm.allreduce(in_simplices + boundary.unresolved[is_owned].sum()))


def balanced_integrals(mesh: Mesh, floating: Floating, source: Source, boundary: BoundaryData) -> FloatArray:
    """The source's integrals, less the constant that quadrature and rounding leave over in each floating piece.

    Raises:
        InputError: If a piece's source and boundary flux differ by more than those can explain.
    """
    if not floating.floats.any():
        return source.integrals
    submesh = mesh.submesh
    count = len(floating.floats)
    simplices = boundary.sides // (mesh.dimension + 1)
    outflow = sum_by(simplices, boundary.flux, len(submesh.simplices))
    sizes = np.abs(source.integrals) + sum_by(simplices, np.abs(boundary.flux), len(outflow))
    columns = np.column_stack([source.integrals, outflow, sizes, submesh.volumes])[submesh.layout.owned]
    produced, leaving, size, volume = reduced(
        mesh.comm, sum_by(floating.pieces[submesh.layout.owned], columns, count)
    ).T
    excess = np.where(floating.floats, produced - leaving, 0.0)
    noise = (
        _IMBALANCE_OF_PIECE * size
        + _IMBALANCE_OF_MESH * (source.size + boundary.inflow_size)
        + source.uncertainty
        + boundary.uncertainty
    )
    noise += unresolved_total(mesh, source, boundary)
    if (wrong := np.abs(excess) > noise).any():
        piece = int(np.argmax(wrong))
        cell = min(mesh.comm.allgather(int(mesh.fragment.origins[floating.pieces == piece].min(initial=2**62))))
        place = "the domain" if count == 1 else f"the piece of the domain that holds cell {cell}"
        raise InputError(
            f"{place} has no pressure condition, so its source ({produced[piece]:.9g}) must equal the flow out through "
            f"its boundary ({leaving[piece]:.9g}); the imbalance is {excess[piece]:.6g}"
        )
    return source.integrals - (excess / volume)[floating.pieces] * submesh.volumes
