"""Which cell each row of a table is for, where its columns say so: by number, by indices or by coordinates."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...errors import InputError
from ...kernels.types import FloatArray, IntArray
from .text import shown

_NUMBER = r"(?:id|index|idx|ind|no|nr|num|number|label|tag|#)s?"
# Names of a column of cell numbers, in lower case without spaces. The first kind that a table has decides.
_NUMBERINGS = (
    re.compile(
        rf"(?:vtk)?(?:global|original|active)?(?:cell|element|elem|el|zone(?=.)|polygon)[-.]?(?:{_NUMBER})?|[ce]id|icell|cells"
    ),
    re.compile(r"(?:global)?(?:id|index|idx)"),
    re.compile(rf"{_NUMBER}|no\.|nr\.|n|i|row|node|fid|objectid"),
    re.compile(r"|unnamed:0"),
)
# From this kind on, a column with repeats or fractions is something else, such as a porosity n.
_FIRST_VAGUE = 2
_CENTRE = r"(?:c|cent(?:er|re|roid)s?|coord(?:inate)?s?)?"
_COORDINATE = rf"(?:cell)?{_CENTRE}[-.:]?(?:{{0}}|(?<=[a-z]:){{1}})[-.]?{_CENTRE}"
_COORDINATES = [re.compile(_COORDINATE.format(*axis)) for axis in (("x|easting", 0), ("y|northing", 1), ("z", 2))]
# By axis: the names of a grid's indices, as i, j and k, or as MODFLOW's columns, rows and layers.
_INDICES = [re.compile(rf"{index}(?:index)?|i{axis}") for index, axis in ("ix", "jy", "kz")]
_LAYERED = [re.compile(name) for name in ("col(?:umn)?", "row", "lay(?:er)?")]
# So many values are a shuffle of 1 to n only if they are numbers of cells.
_NO_ACCIDENT = 6
# As a share of the mesh's extent: centres that differ by less are in one row of a grid.
_SAME = 1e-9
# As a share of the cells' spacing: a point so near its own cell's centre counts as on it.
_ON_CENTRE = 1e-3


@dataclass(frozen=True, eq=False)
class CellPlaces:
    """Where the cells are, in the mesh's order.

    Attributes:
        centres: Shape (cells, d).
        indices: Shape (cells, 3), from 0: the I, J and K of a reservoir's grid.
    """

    centres: FloatArray
    indices: IntArray | None = None

    @cached_property
    def lattice(self) -> IntArray | None:
        """Each cell's indices from 0, if the mesh has any or is a full grid along the axes."""
        if self.indices is not None:
            return self.indices
        order = np.argsort(self.centres, axis=0)
        steps = np.diff(np.take_along_axis(self.centres, order, axis=0), axis=0)
        least = _SAME * np.ptp(self.centres, axis=0).max() + 16 * np.spacing(np.abs(self.centres).max())
        ranks = np.zeros_like(order)
        np.put_along_axis(ranks, order[1:], np.cumsum(steps > least, axis=0), axis=0)
        return ranks if np.prod(ranks.max(axis=0) + 1.0) == len(ranks) else None


def is_numbering(values: FloatArray) -> bool:
    """Whether the values are the numbers from 0, or from 1, in some order."""
    return bool(values.min() in (0, 1) and np.array_equal(np.sort(values), values.min() + np.arange(len(values))))


def rows_of_cells(
    columns: Mapping[int, str], values_of: Callable[[int], FloatArray | None], places: CellPlaces | None
) -> IntArray | None:
    """The row of each cell, or None if the table does not say.

    Args:
        columns: The place and name, in lower case without spaces, of each column that is not read for its values.
        values_of: The numbers in a column, or None if it has anything else.
        places: Where the mesh's cells are, if that is known.

    Raises:
        InputError: If the columns contradict each other, or suggest another order without settling it.
    """

    def matching(patterns: list[re.Pattern[str]]) -> dict[int, FloatArray]:
        found = ((axis, k) for axis, name in enumerate(patterns) for k in columns if name.fullmatch(columns[k]))
        return {axis: values for axis, k in found if (values := values_of(k)) is not None}

    coordinates = matching(_COORDINATES)
    numbered = _by_number(columns, values_of, range(_FIRST_VAGUE))
    located = _by_indices(matching(_INDICES), places)
    if located is None and places is not None:
        located = _by_coordinates(coordinates, places.centres)
    if numbered is not None and located is not None and not np.array_equal(numbered, located):
        raise InputError("its cell numbers and its positions give different cells; remove the columns that are wrong")
    if numbered is not None or located is not None:
        return located if numbered is None else numbered

    numbered = _by_number(columns, values_of, range(_FIRST_VAGUE, len(_NUMBERINGS)))
    if numbered is not None and np.any(np.diff(numbered) != 1):
        return numbered
    if coordinates and places is not None:
        _require_near_own_cells(coordinates, places.centres)
    for patterns in (_INDICES, _LAYERED):
        _require_rising(matching(patterns))
    for k, name in columns.items():
        values = values_of(k)
        if values is not None and len(values) >= _NO_ACCIDENT and is_numbering(values) and np.any(np.diff(values) != 1):
            raise InputError(
                f"the column {shown(name)} looks like cell numbers in another order; call it 'cell' if it is, "
                "or else add a column 'cell'"
            )
    return None


def _by_number(
    columns: Mapping[int, str], values_of: Callable[[int], FloatArray | None], kinds: range
) -> IntArray | None:
    """The row of each cell, by the first of these kinds of `_NUMBERINGS` that a column has; or None."""
    for kind in kinds:
        orders = []
        for k, name in columns.items():
            if not _NUMBERINGS[kind].fullmatch(name) or (k > 0 and not name):
                continue
            values = values_of(k)
            if kind >= _FIRST_VAGUE and (values is None or np.any(values % 1) or len(np.unique(values)) < len(values)):
                continue
            if values is None or not (is_numbering(values) or np.all(np.diff(values) == 1)):
                raise InputError(
                    f"the column {shown(name)} must number the cells from 0 or from 1, each once; "
                    "if the rows are in the mesh's order, remove it"
                )
            orders.append(np.argsort(values))
        if any(not np.array_equal(order, orders[0]) for order in orders):
            raise InputError("two of its columns number the cells differently; remove one")
        if orders:
            return orders[0]
    return None


def _by_indices(indices: dict[int, FloatArray], places: CellPlaces | None) -> IntArray | None:
    """Indices from 0 or from 1, if they are those of the mesh's own grid."""
    if len(indices) < 2 or places is None or places.lattice is None:
        return None
    axes = [axis for axis in indices if axis < places.lattice.shape[1]]
    given = np.column_stack([indices[axis] for axis in axes])
    own = places.lattice[:, axes]
    rows = np.lexsort(given.T)
    cells = np.lexsort(own.T)
    distinct = np.diff(own[cells], axis=0).any(axis=1).all()
    if distinct and any(np.array_equal(given[rows] - first, own[cells]) for first in (0, 1)):
        return rows[np.argsort(cells)]
    if distinct and np.diff(given[rows], axis=0).any(axis=1).all() and not any(np.any(v % 1) for v in given.T):
        raise InputError("its columns i, j and k are not the indices of the mesh's cells along x, y and z")
    return None


def _by_coordinates(coordinates: dict[int, FloatArray], centres: FloatArray) -> IntArray | None:
    """The rows, if each cell is the nearest to one of them."""
    if not all(axis in coordinates for axis in range(centres.shape[1])):
        return None
    nearest, distances, spacing = _nearest(coordinates, centres)
    if distances.max() > spacing or len(np.unique(nearest)) < len(centres):
        return None
    return np.argsort(nearest)


def _nearest(coordinates: dict[int, FloatArray], centres: FloatArray) -> tuple[IntArray, FloatArray, float]:
    """Each row's nearest cell and its distance, along the given axes; and the largest gap between neighbours."""
    from scipy.spatial import KDTree

    axes = [axis for axis in coordinates if axis < centres.shape[1]]
    distances, nearest = KDTree(centres[:, axes]).query(np.column_stack([coordinates[axis] for axis in axes]))
    last_neighbour = min(1 + 2 * centres.shape[1], max(len(centres), 2))
    return nearest, distances, float(KDTree(centres).query(centres, [last_neighbour])[0].max())


def _require_near_own_cells(coordinates: dict[int, FloatArray], centres: FloatArray) -> None:
    """Points that are not the centres, such as corners or seeds, must be about as near their own cell as any other."""
    axes = [axis for axis in coordinates if axis < centres.shape[1]]
    if not axes:
        return
    _, distances, spacing = _nearest(coordinates, centres)
    own = np.linalg.norm(np.column_stack([coordinates[axis] for axis in axes]) - centres[:, axes], axis=1)
    far = np.flatnonzero(own > np.minimum(2 * distances + _ON_CENTRE * spacing, spacing))
    if len(far):
        raise InputError(
            f"the coordinates in row {far[0] + 1} of its values are not those of that cell, and do not give each cell "
            "one row; add a column 'cell' of the cells' numbers, or remove the coordinates"
        )


def _require_rising(indices: dict[int, FloatArray]) -> None:
    """Indices that the mesh does not have can only confirm the usual order, in which the first runs fastest."""
    whole = [values for values in indices.values() if not np.any(values % 1)]
    if len(whole) > 1 and np.any(np.diff(np.lexsort(whole)) != 1):
        raise InputError(
            "its indices show that the rows are not in the order of a grid, and cannot be matched with the cells; "
            "add a column 'cell' of the cells' numbers"
        )
