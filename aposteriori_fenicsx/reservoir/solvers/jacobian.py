"""The linear system of one Newton iteration (the paper's Section 7.6): a row of blocks for each cell and each well.

Each equation is scaled so that the Euclidean norm of the linear residual is the algebraic remainder estimator.
"""

import numpy as np

from ...errors import ComputationError
from ...kernels.compiled import Size, njit_cached, njit_inline
from ...kernels.ragged import Ragged, offsets_of
from ...kernels.types import FloatArray, IndexArray, IntArray
from ...linalg.distributed_csr import MOST_ENTRIES, local_columns
from ...linalg.petsc import PETSc
from ...parallel.exchange import anywhere
from ...parallel.layout import Layout
from ..discretisation.fluxes import BlockPlaces, add_slopes
from ..discretisation.network import Network
from ..discretisation.time_step import StepIterate, TimeStep
from .block_rows import BlockPattern, BlockRows

# Makes the Jacobian of a closed, incompressible reservoir regular.
_STIFFENING = 1e-12


class Jacobian:
    """For one network with one set of perforations. A well's row is on the rank that owns its first cell.

    Making one is collective; `assemble` is not.

    Attributes:
        rows: Those of the owned cells, and then those of this rank's wells.
    """

    def __init__(self, network: Network, perforations: Ragged, scales: FloatArray) -> None:
        comm = network.layout.comm
        m = len(scales)
        self._owned_count = network.owned_count
        first_cells = perforations.values[perforations.offsets[:-1]]
        well_ranks = network.layout.owners[first_cells]
        own_wells = np.flatnonzero(well_ranks == comm.rank)
        offsets, numbers = _numbering(network.layout, well_ranks)
        columns_layout, local = local_columns(offsets, comm, numbers)

        # The *nodes* are the local cells, and after them all wells. Each kind of block is listed as rows and columns.
        nodes = np.arange(len(numbers))
        cells_and_wells = np.column_stack([perforations.values, network.local_count + perforations.rows])
        rows = [nodes, network.pairs, network.pairs[network.further.rows], cells_and_wells]
        columns = [nodes, network.pairs[:, ::-1], network.further.values.repeat(2), cells_and_wells[:, ::-1]]
        starts, ends, indices, places = _pattern(
            local[np.concatenate(rows, axis=None)],
            local[np.concatenate(columns, axis=None)],
            network.owned_count + len(own_wells),
        )
        if anywhere(comm, len(indices) > MOST_ENTRIES or m * int(offsets[-1]) > np.iinfo(PETSc.IntType).max):
            raise ComputationError("the Jacobian is too large for this PETSc's indices; use more ranks")
        self._diagonal, *others = np.split(places.astype(np.uint32), np.cumsum([part.size for part in rows[:-1]]))
        across, further, self._perforations = (part.reshape(-1, 2) for part in others)
        a, b = network.pairs.T
        self._places = BlockPlaces(np.column_stack([self._diagonal[a], across, self._diagonal[b]]), further)

        diagonals = self._diagonal[np.append(np.arange(network.owned_count), network.local_count + own_wells)]
        cell_scales = np.outer(network.weights[: network.owned_count], scales)
        well_scales = np.outer(network.weights[first_cells[own_wells]], np.ones(m))
        self.rows = BlockRows(
            layout=columns_layout,
            pattern=BlockPattern(starts, diagonals, ends, indices),
            # The block after the last takes what belongs to the rows of other ranks.
            entries=np.zeros((m, len(indices) + 3, m)),
            scales=np.vstack([cell_scales, well_scales]),
        )

    def assemble(self, step: TimeStep, iterate: StepIterate, right: FloatArray) -> None:
        """Fill the matrix, and the cells' rows of `right` with minus the scaled residual. The wells' equations hold."""
        entries = self.rows.entries
        entries.fill(0.0)
        add_slopes(step.law, iterate.properties, iterate.velocities, self._places, entries)

        wells = iterate.wells
        perforations = step.wells.cells
        blocks = entries.transpose(1, 2, 0)
        np.add.at(blocks, self._diagonal[perforations.values], wells.slopes[:, 0])
        np.add.at(blocks, self._perforations[:, 0], wells.slopes[:, 1])
        np.add.at(blocks, self._perforations[:, 1], wells.equations[perforations.rows, 0] @ wells.slopes[:, 0])
        blocks[self._diagonal[step.network.local_count :]] = wells.diagonal

        owned = slice(self._owned_count)
        pore_volumes = step.network.pore_volumes[owned]
        _add_storage(step.size, pore_volumes, step.length, iterate.properties.slopes, self._diagonal, entries)
        np.multiply(iterate.terms.residual[owned], self.rows.scales[owned], out=right[owned])
        np.negative(right, out=right)


def _numbering(cells: Layout, well_ranks: IntArray) -> tuple[IntArray, IntArray]:
    """Where each rank's rows start, and the row of each node. A rank's wells come after its cells."""
    wells_before = offsets_of(np.bincount(well_ranks, minlength=cells.comm.size))
    of_wells = np.empty(len(well_ranks), np.int64)
    of_wells[np.argsort(well_ranks, kind="stable")] = np.arange(len(of_wells)) + np.sort(cells.offsets[well_ranks + 1])
    return cells.offsets + wells_before, np.concatenate([cells.numbers + wells_before[cells.owners], of_wells])


@njit_cached
def _pattern(rows: IndexArray, columns: IndexArray, count: int) -> tuple[IndexArray, IndexArray, IndexArray, IntArray]:
    """Compress a list of blocks into `count` sorted rows.

    Returns:
        The `starts`, `ends` and `columns` of a `BlockPattern`, and the place of each listed block. Those of other rows
        get the place after the last.
    """
    listed_starts = np.zeros(count + 2, np.int64)
    for row in rows:
        if row < count:
            listed_starts[row + 1] += 1
    for row in range(count):
        listed_starts[row + 1] += listed_starts[row]

    # Rows are short, so each is sorted by insertion.
    listed_ends = listed_starts.copy()
    order = np.empty(listed_starts[count], np.int64)
    for entry in range(len(rows)):
        row = rows[entry]
        if row < count:
            k = listed_ends[row]
            while k > listed_starts[row] and columns[order[k - 1]] > columns[entry]:
                order[k] = order[k - 1]
                k -= 1
            order[k] = entry
            listed_ends[row] += 1

    starts = np.zeros(count + 1, np.uint32)
    ends = np.empty(count, np.uint32)
    indices = np.empty(len(order), np.uint32)
    places = np.full(len(rows), -1)
    size = 0
    for row in range(count):
        for k in range(listed_starts[row], listed_ends[row]):
            if k == listed_starts[row] or columns[order[k]] != indices[size - 1]:
                indices[size] = columns[order[k]]
                size += 1
            places[order[k]] = size - 1
            if columns[order[k]] < count:
                ends[row] = size
        starts[row + 1] = size
    for entry in range(len(rows)):
        if places[entry] < 0:
            places[entry] = size
    return starts, ends, indices[:size], places


@njit_inline
def _add_storage(
    size: Size, pore_volumes: FloatArray, length: float, slopes: FloatArray, diagonal: IndexArray, entries: FloatArray
) -> None:
    """Add the derivatives of |K| l_c,K / τ to the diagonal blocks."""
    for cell in range(len(pore_volumes)):
        for c in range(len(size)):
            entries[0, diagonal[cell], c] *= 1 + _STIFFENING
            for j in range(len(size)):
                entries[j, diagonal[cell], c] += pore_volumes[cell] / length * slopes[cell, c, j]
