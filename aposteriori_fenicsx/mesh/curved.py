"""Elements of higher order are read by their corners. That changes the domain only if their sides are curved."""

from typing import NamedTuple

import numpy as np

from ..kernels.numbering import number_rows
from ..kernels.ragged import Ragged, offsets_of, ranges
from ..kernels.types import FloatArray, IntArray

_HIGHER_ORDER = "The mesh has elements of higher order; only their corners are used, so curved sides become straight."
_STRAIGHTENED = (
    "The domain is that of the elements' corners: the curved sides that the file gives are taken as straight."
)
# As a share of an element's extent: a node that is off by less has only been rounded on its way into the file.
_STRAIGHT = 1e-8
# Those of the largest element of second order, a hexahedron.
_MOST_CORNERS = 8
_MOST_NODES = 27


def first_of_rows(rows: Ragged, counts: IntArray) -> Ragged:
    """The first `counts[i]` values of each row i."""
    if np.array_equal(counts, rows.sizes):
        return rows
    return Ragged(rows.values[ranges(rows.offsets[:-1], counts)], offsets_of(counts))


class Caveats(NamedTuple):
    """What the user is told of a mesh: sentences that warn, and sentences on which the bounds are conditional."""

    warnings: tuple[str, ...] = ()
    assumes: tuple[str, ...] = ()


def by_corners(points: FloatArray, nodes: Ragged, corner_counts: IntArray, types: IntArray) -> Caveats:
    """The warnings and the assumptions that come with reading these elements by their corners.

    Args:
        nodes: Of each element, not yet checked. Its corners come first.
        types: Equal for elements that list their nodes in the same way.
    """
    higher = np.flatnonzero(nodes.sizes > corner_counts)
    if len(higher) == 0:
        return Caveats()
    kinds, first = number_rows(np.column_stack([types[higher], nodes.sizes[higher], corner_counts[higher]]))
    for kind, example in enumerate(higher[first]):
        table = nodes.take(higher[kinds == kind]).values.reshape(-1, nodes.sizes[example])
        if not _straight(points, table, int(corner_counts[example])):
            return Caveats(warnings=(_HIGHER_ORDER,), assumes=(_STRAIGHTENED,))
    return Caveats(warnings=(_HIGHER_ORDER,))


def _straight(points: FloatArray, table: IntArray, corner_count: int) -> bool:
    """Whether each further node is the mean of the same corners in all elements, as on straight ones of order two."""
    if corner_count > _MOST_CORNERS or table.shape[1] > _MOST_NODES or table.min() < 0 or table.max() >= len(points):
        return False
    subsets = np.arange(1, 1 << corner_count)[:, None] >> np.arange(corner_count) & 1
    weights = subsets / subsets.sum(axis=1, keepdims=True)
    with np.errstate(invalid="ignore", over="ignore"):
        origins = points[table[:, 0]]
        corners = points[table[:, :corner_count]] - origins[:, None]
        allowed = _STRAIGHT * np.abs(corners).max(axis=(1, 2)) + 4 * np.spacing(np.abs(origins).max(axis=1))
        for column in table.T[corner_count:]:
            arms = points[column] - origins
            # In a parallelogram several means coincide, so the first element alone does not tell which is meant.
            fitting = weights[np.abs(weights @ corners[0] - arms[0]).max(axis=1) <= allowed[0]]
            if not any(np.all(np.abs(mean @ corners - arms).max(axis=1) <= allowed) for mean in fitting):
                return False
    return True
