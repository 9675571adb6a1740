"""The Jacobian of a step, as a matrix of blocks: a row for each cell, and one for each well.

Each equation is scaled so that the length of the residual is the remainder estimator.
"""

import numpy as np

from ..arrays.compiled import Size, compiled, tight
from ..arrays.ragged import Ragged, offsets_of
from ..arrays.types import FloatArray, IndexArray, IntArray
from ..errors import ComputationError
from ..parallel.exchange import anywhere
from ..parallel.petsc import PETSc
from ..parallel.rows import MOST_ENTRIES, local_columns
from .block_rows import BlockRows
from .fluxes import add_slopes
from .network import Network
from .step import Iterate, Step

# Makes the Jacobian of a closed, incompressible reservoir regular.
_STIFFENING = 1e-12


class Jacobian:
    """For one network with one set of perforations. A well's row is on the rank that owns its first cell. Collective.

    Attributes:
        rows: The owned cells, and then the wells.
    """

    def __init__(self, network: Network, perforations: Ragged, scales: FloatArray) -> None:
        layout, m, cells = network.layout, len(scales), len(network.pore_volumes)
        comm, first_cells = layout.comm, perforations.values[perforations.offsets[:-1]]
        ranks = layout.owners[first_cells]
        before = offsets_of(np.bincount(ranks, minlength=comm.size))
        numbers = np.empty(len(ranks), np.int64)
        numbers[np.argsort(ranks, kind="stable")] = np.arange(len(ranks)) + np.sort(layout.offsets[ranks + 1])
        numbers = np.concatenate([layout.numbers + before[layout.owners], numbers])
        offsets, own_wells = layout.offsets + before, np.flatnonzero(ranks == comm.rank)
        self._cells, count = network.owned_count, network.owned_count + len(own_wells)
        columns_layout, local = local_columns(offsets, comm, numbers)

        nodes, wells, further = np.arange(len(numbers)), cells + perforations.rows, network.further
        rows = [nodes, network.pairs, network.pairs[further.rows], np.column_stack([perforations.values, wells])]
        columns = [nodes, network.pairs[:, ::-1], further.values.repeat(2), rows[3][:, ::-1]]
        starts, ends, indices, places = _pattern(
            local[np.concatenate(rows, axis=None)], local[np.concatenate(columns, axis=None)], count
        )
        if anywhere(comm, len(indices) > MOST_ENTRIES or m * int(offsets[-1]) > np.iinfo(PETSc.IntType).max):
            raise ComputationError("the Jacobian is too large for this PETSc's indices; use more ranks")
        self._diagonal, *others = np.split(places.astype(np.uint32), np.cumsum([part.size for part in rows[:-1]]))
        across, self._further, self._perforations = (part.reshape(-1, 2) for part in others)
        self._places = np.column_stack(
            [self._diagonal[network.pairs[:, 0]], across, self._diagonal[network.pairs[:, 1]]]
        )

        diagonals = self._diagonal[np.append(np.arange(self._cells), cells + own_wells)]
        weights = network.weights[: self._cells], network.weights[first_cells[own_wells]]
        # The block after the last takes what belongs to the rows of other ranks.
        self.rows = BlockRows(
            columns_layout,
            (starts, diagonals, ends, indices),
            np.zeros((m, len(indices) + 3, m)),
            np.vstack([np.outer(weights[0], scales), np.outer(weights[1], np.ones(m))]),
        )

    def assemble(self, step: Step, at: Iterate, right: FloatArray) -> None:
        """Fill the matrix, and the cells' rows of `right` with minus the scaled residual. The wells' equations hold."""
        network, found, sizes, wells = step.network, at.properties, step.fluid.mixture.sizes, at.wells
        entries, cells = self.rows.entries, len(network.pore_volumes)
        entries.fill(0.0)
        known = (step.gravity, step.newton, found.values, found.slopes, at.velocities)
        add_slopes(sizes, network.stencil, *known, self._places, self._further, entries)
        perforations, blocks = step.wells.cells, entries.transpose(1, 2, 0)
        np.add.at(blocks, self._diagonal[perforations.values], wells.slopes[:, 0])
        np.add.at(blocks, self._perforations[:, 0], wells.slopes[:, 1])
        np.add.at(blocks, self._perforations[:, 1], wells.equations[perforations.rows, 0] @ wells.slopes[:, 0])
        blocks[self._diagonal[cells:]] = wells.diagonal
        _add_storage(sizes[0], network.pore_volumes[: self._cells], step.length, found.slopes, self._diagonal, entries)
        np.multiply(at.terms.residual[: self._cells], self.rows.scales[: self._cells], out=right[: self._cells])
        np.negative(right, out=right)


@compiled
def _pattern(rows: IndexArray, columns: IndexArray, count: int) -> tuple[IndexArray, IndexArray, IndexArray, IntArray]:
    """Of the rows up to `count`: their starts, where their columns reach `count`, the columns, and each entry's place.

    Entries of other rows get the place after the last.
    """
    starts = np.zeros(count + 2, np.int64)
    for row in rows:
        if row < count:
            starts[row + 1] += 1
    for row in range(count):
        starts[row + 1] += starts[row]
    ends, order = starts.copy(), np.empty(starts[count], np.int64)
    for entry in range(len(rows)):
        row = rows[entry]
        if row < count:
            k = ends[row]
            while k > starts[row] and columns[order[k - 1]] > columns[entry]:
                order[k] = order[k - 1]
                k -= 1
            order[k] = entry
            ends[row] += 1
    indptr, owned = np.zeros(count + 1, np.uint32), np.empty(count, np.uint32)
    indices, places, size = np.empty(len(order), np.uint32), np.full(len(rows), -1), 0
    for row in range(count):
        for k in range(starts[row], ends[row]):
            if k == starts[row] or columns[order[k]] != indices[size - 1]:
                indices[size] = columns[order[k]]
                size += 1
            places[order[k]] = size - 1
            if columns[order[k]] < count:
                owned[row] = size
        indptr[row + 1] = size
    for entry in range(len(rows)):
        if places[entry] < 0:
            places[entry] = size
    return indptr, owned, indices[:size], places


@tight
def _add_storage(
    size: Size, pore_volumes: FloatArray, length: float, slopes: FloatArray, diagonal: np.ndarray, entries: FloatArray
) -> None:
    for cell in range(len(pore_volumes)):
        for c in range(len(size)):
            entries[0, diagonal[cell], c] *= 1 + _STIFFENING
            for j in range(len(size)):
                entries[j, diagonal[cell], c] += pore_volumes[cell] / length * slopes[cell, c, j]
