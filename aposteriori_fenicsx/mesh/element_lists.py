"""Elements given by their shape and corners, as most files list them."""

from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from ..kernels.numbering import number_rows, number_sets
from ..kernels.ragged import Ragged, offsets_of
from ..kernels.types import FloatArray, IntArray

# An integer array with more distinct values than this numbers the cells, and is no list of regions.
MOST_GROUPS = 10_000
# Tags are looked up in a table while that is at most so many times as long as their list, and else by bisection.
_SPARSEST_TAGS = 8


class Shape(IntEnum):
    """Corners go around the base, then come those above them in the same order, or the apex."""

    POINT = 0
    LINE = 1
    POLYGON = 2
    TETRAHEDRON = 3
    PYRAMID = 4
    PRISM = 5
    HEXAHEDRON = 6
    PENTAGONAL_PRISM = 7
    HEXAGONAL_PRISM = 8
    POLYHEDRON = 9


@dataclass(frozen=True, eq=False)
class Elements:
    """What a file lists. Those of the highest dimension are the cells; those one lower can put faces in groups.

    Attributes:
        points: Shape (points, 2 or 3).
        shapes: The `Shape` of each element.
        corners: The points of each, not yet checked. Those of a `POLYHEDRON` are not used.
        groups: Name → elements.
        data: Name → array with one row an element.
        polyhedra: The faces of the elements of shape `POLYHEDRON`, and the element of each face.
        warnings: Sentences about what was left out.
        assumes: Sentences about how the domain differs from the file's.
        point_ids: For a piece of a mesh: its points' numbers in the whole, if they are known.
    """

    points: FloatArray
    shapes: IntArray
    corners: Ragged
    groups: dict[str, IntArray] = field(default_factory=dict)
    data: dict[str, FloatArray] = field(default_factory=dict)
    polyhedra: tuple[Ragged, IntArray] | None = None
    warnings: tuple[str, ...] = ()
    assumes: tuple[str, ...] = ()
    point_ids: IntArray | None = None


def groups_by_number(numbers: FloatArray | IntArray) -> dict[str, IntArray]:
    """A group for each whole number, named by it; none if the values are no such labels."""
    if numbers.ndim != 1:
        return {}
    rows = np.flatnonzero(np.abs(numbers) < 2**31)
    labels, places = np.unique(numbers[rows], return_inverse=True)
    if len(labels) > MOST_GROUPS or np.any(labels != np.rint(labels)):
        return {}
    members = Ragged.grouped(places, rows, len(labels))
    return dict(zip(map(str, labels.astype(np.int64)), np.split(members.values, members.offsets[1:-1]), strict=False))


def rows_of_tags(tags: IntArray, wanted: IntArray) -> IntArray:
    """The row of each wanted tag, or -1."""
    if len(tags) == 0:
        return np.full(len(wanted), -1)
    if tags.min() >= 0 and tags.max() < _SPARSEST_TAGS * len(tags):
        table = np.full(tags.max() + 2, -1)
        table[tags] = np.arange(len(tags))
        return table[np.clip(wanted, -1, len(table) - 1)]
    order = np.argsort(tags)
    rows = order[np.minimum(np.searchsorted(tags[order], wanted), len(tags) - 1)]
    return np.where(tags[rows] == wanted, rows, -1)


def joined(pieces: list[Elements]) -> Elements:
    """The elements of all the pieces, in order, with the arrays that all have.

    Points with the same coordinates and id become one. Without ids they stay apart, since they may be the two sides of
    a slit, and it is left to `repair` to join the pieces.
    """
    if len(pieces) == 1:
        return pieces[0]
    points = np.concatenate([piece.points for piece in pieces])
    known = [piece.point_ids for piece in pieces if piece.point_ids is not None]
    ids = np.concatenate(known) if len(known) == len(pieces) else np.arange(len(points))
    numbers, first = number_rows(np.column_stack([(points + 0.0).view(np.int64), ids]))
    point_starts = offsets_of([len(piece.points) for piece in pieces])
    starts = offsets_of([len(piece.shapes) for piece in pieces])

    def renumbered(rows: Ragged, piece: int) -> Ragged:
        table = np.append(numbers[point_starts[piece] : point_starts[piece + 1]], -1)
        return Ragged(table[np.clip(rows.values, -1, len(table) - 1)], rows.offsets)

    groups: dict[str, list[IntArray]] = {}
    faces = []
    owners = []
    for k, piece in enumerate(pieces):
        for name, rows in piece.groups.items():
            groups.setdefault(name, []).append(starts[k] + rows)
        if piece.polyhedra:
            faces.append(renumbered(piece.polyhedra[0], k))
            owners.append(starts[k] + piece.polyhedra[1])
    common = [
        name
        for name, values in pieces[0].data.items()
        if all(name in piece.data and piece.data[name].shape[1:] == values.shape[1:] for piece in pieces)
    ]
    return Elements(
        points=points[first],
        shapes=np.concatenate([piece.shapes for piece in pieces]),
        corners=Ragged.joined([renumbered(piece.corners, k) for k, piece in enumerate(pieces)]),
        groups={name: np.concatenate(parts) for name, parts in groups.items()},
        data={name: np.concatenate([piece.data[name] for piece in pieces]) for name in common},
        polyhedra=(Ragged.joined(faces), np.concatenate(owners)) if faces else None,
        warnings=tuple(dict.fromkeys(warning for piece in pieces for warning in piece.warnings)),
        assumes=tuple(dict.fromkeys(sentence for piece in pieces for sentence in piece.assumes)),
    )


def without_duplicates(elements: Elements) -> Elements:
    """Keep the first of the elements that have one shape and the same corners, with the groups and data of all."""
    corners = elements.corners
    marked = Ragged(np.insert(corners.values, corners.offsets[1:], -2 - elements.shapes), offsets_of(corners.sizes + 1))
    numbers, first = number_sets(marked)
    if len(first) == len(numbers):
        return elements
    data = {}
    for name, values in elements.data.items():
        with_values = np.flatnonzero(~np.isnan(values.reshape(len(values), -1)).all(axis=1))[::-1]
        data[name] = values[first]
        data[name][numbers[with_values]] = values[with_values]
    groups = {name: numbers[rows] for name, rows in elements.groups.items()}
    return replace(elements, shapes=elements.shapes[first], corners=corners.take(first), groups=groups, data=data)
