"""The Jacobian of a step, as a PETSc matrix of blocks: a row for each cell, and one for each well.

Each equation is scaled so that the length of the residual is the remainder estimator.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np

from ..arrays.compiled import Size, compiled, tight
from ..arrays.ragged import Ragged, offsets_of
from ..arrays.types import FloatArray, IntArray
from ..errors import ComputationError
from ..parallel.exchange import anywhere
from ..parallel.petsc import PETSc
from .fluxes import add_slopes
from .network import Network
from .step import Iterate, Step

# Makes the Jacobian of a closed, incompressible reservoir regular.
_STIFFENING = 1e-12


class Jacobian:
    """For one network with one set of perforations. A well's row is on the rank that owns its first cell. Collective.

    Attributes:
        matrix: PETSc's.
        indptr: Of the owned block rows: cells, then wells.
        indices: The blocks' global columns.
        blocks: Shape (blocks, unknowns, equations), not scaled.
        scales: Shape (owned rows, equations).
    """

    def __init__(self, network: Network, perforations: Ragged, scales: FloatArray) -> None:
        layout, m, cells = network.layout, len(scales), len(network.pore_volumes)
        comm, first_cells = layout.comm, perforations.values[perforations.offsets[:-1]]
        ranks = layout.owners[first_cells]
        before = offsets_of(np.bincount(ranks, minlength=comm.size))
        numbers = np.empty(len(ranks), np.int64)
        numbers[np.argsort(ranks, kind="stable")] = np.arange(len(ranks)) + np.sort(layout.offsets[ranks + 1])
        numbers = np.concatenate([layout.numbers + before[layout.owners], numbers])
        self._start, self._wells = (
            int(layout.offsets[comm.rank] + before[comm.rank]),
            np.flatnonzero(ranks == comm.rank),
        )
        self._cells, count = network.owned_count, network.owned_count + len(self._wells)

        nodes, wells, further = np.arange(len(numbers)), cells + perforations.rows, network.further
        rows = [nodes, network.pairs, network.pairs[further.rows], np.column_stack([perforations.values, wells])]
        columns = [nodes, network.pairs[:, ::-1], further.values.repeat(2), rows[3][:, ::-1]]
        rows_of = numbers[np.concatenate(rows, axis=None)] - self._start
        self.indptr, self.indices, places = _pattern(rows_of, numbers[np.concatenate(columns, axis=None)], count)
        if anywhere(comm, max(m * m * len(self.indices), m * layout.size) > np.iinfo(np.int32).max):
            raise ComputationError("the Jacobian is too large for this PETSc's indices; use more ranks")
        self._diagonal, *others = np.split(places.astype(np.uint32), np.cumsum([part.size for part in rows[:-1]]))
        across, self._further, self._perforations = (part.reshape(-1, 2) for part in others)
        self._places = np.column_stack(
            [self._diagonal[network.pairs[:, 0]], across, self._diagonal[network.pairs[:, 1]]]
        )

        # The last block takes what belongs to the rows of other ranks.
        self.blocks = np.empty((len(self.indices) + 1, m, m))
        self.scales = np.vstack(
            [
                np.outer(network.weights[: self._cells], scales),
                np.outer(network.weights[first_cells[self._wells]], np.ones(m)),
            ]
        )
        sizes = (m * count, m * (layout.size + len(ranks)))
        csr = (self.indptr.astype(PETSc.IntType), self.indices.astype(PETSc.IntType))
        self.matrix = PETSc.Mat().createBAIJ((sizes, sizes), m, csr=csr, comm=comm)

    def assemble(self, step: Step, at: Iterate) -> FloatArray:
        """Fill the matrix. Returns minus the scaled residual, by owned row; the wells' equations hold already."""
        network, found, sizes, wells = step.network, at.properties, step.fluid.mixture.sizes, at.wells
        blocks, cells = self.blocks, len(network.pore_volumes)
        blocks.fill(0.0)
        known = (step.gravity, step.newton, found.values, found.slopes, at.velocities)
        add_slopes(sizes, network.stencil, *known, self._places, self._further, blocks)
        perforations = step.wells.cells
        np.add.at(blocks, self._diagonal[perforations.values], wells.slopes[:, 0].swapaxes(1, 2))
        np.add.at(blocks, self._perforations[:, 0], wells.slopes[:, 1].swapaxes(1, 2))
        np.add.at(
            blocks,
            self._perforations[:, 1],
            (wells.equations[perforations.rows, 0] @ wells.slopes[:, 0]).swapaxes(1, 2),
        )
        blocks[self._diagonal[cells:]] = wells.diagonal.swapaxes(1, 2)
        _add_storage(sizes[0], network.pore_volumes[: self._cells], step.length, found.slopes, self._diagonal, blocks)

        parts = _sequential_parts(self.matrix)
        own = (
            np.count_nonzero((self.indices >= self._start) & (self.indices < self._start + len(self.scales)))
            if len(parts) > 1
            else len(self.indices)
        )
        arrays = [
            _open(part, count * blocks[0].size)
            for part, count in zip(parts, (own, len(self.indices) - own), strict=False)
        ]
        _scale(sizes[0], self.indptr, self.indices, self._start, self.scales, blocks, arrays[0], arrays[-1])
        for part in parts:
            _call("MatSeqBAIJRestoreArray", part, ctypes.byref(ctypes.c_void_p()))
        self.matrix.stateIncrease()
        self.matrix.getDiagonalBlock().stateIncrease()
        right = np.zeros_like(self.scales)
        np.multiply(at.terms.residual[: self._cells], -self.scales[: self._cells], out=right[: self._cells])
        return right


@cache
def _library() -> Any:
    return ctypes.CDLL(PETSc.__file__)


def _call(name: str, *arguments: Any) -> None:
    """petsc4py can only insert entries one search at a time, so a matrix's own array comes from PETSc's C interface."""
    if getattr(_library(), name)(*arguments):
        raise ComputationError(f"PETSc's {name} failed")


def _sequential_parts(matrix: Any) -> list[Any]:
    """The handles of the owned columns' part, and on several ranks of the others'."""
    whole, own, others = ctypes.c_void_p(matrix.handle), ctypes.c_void_p(), ctypes.c_void_p()
    if matrix.comm.size == 1:
        return [whole]
    _call("MatMPIBAIJGetSeqBAIJ", whole, ctypes.byref(own), ctypes.byref(others), None)
    return [own, others]


def _open(part: Any, size: int) -> FloatArray:
    address = ctypes.POINTER(ctypes.c_double)()
    _call("MatSeqBAIJGetArray", part, ctypes.byref(address))
    return (
        np.frombuffer((ctypes.c_double * size).from_address(ctypes.addressof(address.contents)))
        if size
        else np.empty(0)
    )


@compiled
def _pattern(rows: IntArray, columns: IntArray, count: int) -> tuple[IntArray, IntArray, IntArray]:
    """Compressed rows from 0 to `count`, and each entry's place in them. Entries of other rows get the place after."""
    starts = np.zeros(count + 2, np.int64)
    for row in rows:
        if 0 <= row < count:
            starts[row + 1] += 1
    for row in range(count):
        starts[row + 1] += starts[row]
    ends, order = starts.copy(), np.empty(starts[count], np.int64)
    for entry in range(len(rows)):
        row = rows[entry]
        if 0 <= row < count:
            k = ends[row]
            while k > starts[row] and columns[order[k - 1]] > columns[entry]:
                order[k] = order[k - 1]
                k -= 1
            order[k] = entry
            ends[row] += 1
    indptr, indices, places, size = np.zeros(count + 1, np.int64), np.empty_like(order), np.full(len(rows), -1), 0
    for row in range(count):
        for k in range(starts[row], ends[row]):
            if k == starts[row] or columns[order[k]] != indices[size - 1]:
                indices[size] = columns[order[k]]
                size += 1
            places[order[k]] = size - 1
        indptr[row + 1] = size
    for entry in range(len(rows)):
        if places[entry] < 0:
            places[entry] = size
    return indptr, indices[:size], places


@tight
def _add_storage(
    size: Size, pore_volumes: FloatArray, length: float, slopes: FloatArray, diagonal: np.ndarray, blocks: FloatArray
) -> None:
    for cell in range(len(pore_volumes)):
        for c in range(len(size)):
            blocks[diagonal[cell], 0, c] *= 1 + _STIFFENING
            for j in range(len(size)):
                blocks[diagonal[cell], j, c] += pore_volumes[cell] / length * slopes[cell, c, j]


@tight
def _scale(
    size: Size,
    indptr: IntArray,
    indices: IntArray,
    start: int,
    scales: FloatArray,
    blocks: FloatArray,
    own: FloatArray,
    others: FloatArray,
) -> None:
    m, here, there = len(size), 0, 0
    for row in range(len(scales)):
        for k in range(indptr[row], indptr[row + 1]):
            inside = start <= indices[k] < start + len(scales)
            target, place = (own, here) if inside else (others, there)
            for j in range(m):
                for c in range(m):
                    target[np.uint64(place + j * m + c)] = scales[row, c] * blocks[np.uint64(k), j, c]
            here, there = (here + m * m, there) if inside else (here, there + m * m)
