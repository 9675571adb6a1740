"""Find out whether a formula is discontinuous inside a simplex."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ..arrays.types import FloatArray, IntArray
from .formulas.program import Program
from .quadrature import Pieces, integrate

_HALVINGS = 48


def find_jump(
    comm: MPI.Comm,
    program: Program,
    corners: Callable[[IntArray], FloatArray],
    measures: FloatArray,
    simplices: IntArray,
    least: FloatArray,
    subject: str,
) -> FloatArray | None:
    """A point inside one of the domains at which one of the program's expressions jumps, or None. Collective.

    Args:
        comm: The ranks.
        program: The expressions.
        corners: As for `integrate`.
        measures: As for `integrate`.
        simplices: The simplex that each domain is, or is a side of.
        least: For each domain, the size below which a jump counts as rounding.
        subject: As for `integrate`.
    """
    if not program.can_jump:
        return None
    found: list[FloatArray] = []

    def search(pieces: Pieces) -> FloatArray:
        owners = simplices[pieces.parents]
        values = pieces.evaluate(program, owners)
        if found:
            return values
        if program.has_black_box:
            columns, sums = np.arange(len(owners)), values.sum(axis=0)
            start, end = (pieces.points[:, choice, columns] for choice in (sums.argmin(axis=0), sums.argmax(axis=0)))
        else:
            # An uneven mean of the corners is unlikely to lie on a jump itself.
            whole = corners(pieces.parents)
            weights = np.sqrt(np.arange(2.0, whole.shape[1] + 2))
            start = whole[:, 0] + weights @ (whole - whole[:, :1]) / weights.sum()
            differs = (program.branches(pieces.points, owners) != program.branches(start[:, None], owners)).any(axis=0)
            columns = np.flatnonzero(differs.any(axis=0))
            start, end = start[:, columns], pieces.points[:, differs.argmax(axis=0)[columns], columns]
        if len(columns):
            found.extend(_bisect(program, start, end, owners[columns], least[pieces.parents[columns]])[:1])
        return values

    integrate(comm, corners, measures, search, [1.0] * len(program.outputs), programs=[program], subject=subject)
    return next((points[0] for points in comm.allgather(found) if points), None)


def _bisect(program: Program, start: FloatArray, end: FloatArray, simplices: IntArray, least: FloatArray) -> FloatArray:
    """Close in on a jump on each segment. Returns those found, of shape (jumps, d).

    The difference across a jump stays as the segment shrinks, whereas that across a kink or a cusp falls.
    """
    ends = np.stack([start, end], axis=1)
    differences = []
    for halving in range(_HALVINGS + 1):
        points = np.stack([ends[:, 0], ends.mean(axis=1), ends[:, 1]], axis=1)
        if program.has_black_box or halving in (12, _HALVINGS):
            values = program(points, simplices)
            differences.append(np.abs(values[:, 2] - values[:, 0]).max(axis=0))
        if program.has_black_box:
            left, right = np.abs(np.diff(values, axis=1)).max(axis=0)
            in_right = right > left
        else:
            labels = program.branches(points, simplices)
            in_right = (labels[:, 1] != labels[:, 2]).any(axis=0)
        ends = np.where(in_right, points[:, 1:], points[:, :2])
    early = differences[12 if program.has_black_box else 0]
    return ends[:, 0, (differences[-1] > least) & (differences[-1] > early / 20)].T
