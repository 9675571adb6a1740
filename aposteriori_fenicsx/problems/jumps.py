"""Find out whether a formula is discontinuous inside a simplex."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ..kernels.types import FloatArray, IntArray
from .formulas.program import Program
from .quadrature import Pieces, integrate

# So many halvings shrink a segment to a few roundings of its coordinates.
_HALVINGS = 48
# A difference is a jump unless it falls by this factor between so many halvings and the last.
_LEAST_FALL = 20
_EARLY_HALVINGS = 12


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
    jumps: list[FloatArray] = []

    def search(pieces: Pieces) -> FloatArray:
        owners = simplices[pieces.parents]
        values = pieces.evaluate(program, owners)
        if jumps:
            return values
        # An uneven mean of the corners is unlikely to lie on a jump itself.
        whole = corners(pieces.parents)
        weights = np.sqrt(np.arange(2.0, whole.shape[1] + 2))
        start = whole[:, 0] + weights @ (whole - whole[:, :1]) / weights.sum()
        differs = (program.branches(pieces.points, owners) != program.branches(start[:, None], owners)).any(axis=0)
        # No label tells the jump of a black box, or of a quotient such as a/|a|, so there the values must.
        unlabelled = np.zeros(len(owners), bool)
        for low, high in program.enclose(whole, owners):
            unlabelled |= np.isinf(low) | np.isinf(high)
        changes = np.abs(values - program(start[:, None], owners)).max(axis=0) if unlabelled.any() else differs
        for by_value, wanted, marks in ((False, differs.any(axis=0), differs), (True, unlabelled, changes)):
            if len(on := np.flatnonzero(wanted)):
                ends = np.stack([start[:, on], pieces.points[:, marks.argmax(axis=0)[on], on]], axis=1)
                jumps.extend(_bisect(program, ends, owners[on], least[pieces.parents[on]], by_value)[:1])
        return values

    integrate(comm, corners, measures, search, [1.0] * len(program.outputs), programs=[program], subject=subject)
    return next((points[0] for points in comm.allgather(jumps) if points), None)


def _bisect(program: Program, ends: FloatArray, simplices: IntArray, least: FloatArray, by_value: bool) -> FloatArray:
    """Close in on a jump on each segment. Returns those found, of shape (jumps, d).

    The difference across a jump stays as the segment shrinks, whereas that across a kink or a cusp falls.
    """
    differences = []
    for halving in range(_HALVINGS + 1):
        points = np.stack([ends[:, 0], ends.mean(axis=1), ends[:, 1]], axis=1)
        if by_value or halving in (_EARLY_HALVINGS, _HALVINGS):
            values = program(points, simplices)
            differences.append(np.abs(values[:, 2] - values[:, 0]).max(axis=0))
        if by_value:
            left, right = np.abs(np.diff(values, axis=1)).max(axis=0)
            in_right = right > left
        else:
            labels = program.branches(points, simplices)
            in_right = (labels[:, 1] != labels[:, 2]).any(axis=0)
        ends = np.where(in_right, points[:, 1:], points[:, :2])
    early = differences[_EARLY_HALVINGS if by_value else 0]
    return ends[:, 0, (differences[-1] > least) & (differences[-1] > early / _LEAST_FALL)].T
