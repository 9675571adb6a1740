"""From the assembly to polytopes: element sets are cell groups, and surfaces and node sets are face groups."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ....errors import InputError
from ....kernels.ragged import Ragged
from ....kernels.types import IntArray
from ....mesh.curved import by_corners, first_of_rows
from ....mesh.element_lists import MOST_GROUPS, Elements, rows_of_tags
from ....mesh.polytopes import Polytopes
from ....mesh.standard_cells import faces_of_groups, from_elements
from ...parsing.limits import checked_count
from ..node_sets import faces_on_nodes
from .element_types import SIDES
from .keywords import keywords_of
from .model import LABEL_COUNT, SIDE_COUNT, Model


def read(path: Path, data: bytes) -> Polytopes:
    """The mesh: the elements of each instance in turn, in the order of the file."""
    model = Model(keywords_of(path, data))
    if not model.whole.points or not model.whole.blocks:
        raise InputError(f"it has no {'elements' if model.whole.points else 'nodes'}")
    node_keys = _distinct_keys(model.whole.node_keys, "nodes")
    element_keys = _distinct_keys([table[:, 0] for _, table in model.whole.blocks], "elements")
    elements = _elements(model, node_keys, element_keys)
    polytopes = from_elements(elements)

    groups = faces_on_nodes(polytopes, _rows(_named_sets(model, "NSET"), node_keys)) | polytopes.face_groups
    warnings = polytopes.warnings
    for name, keys in _named_sets(model, "SURFACE").items():
        sides = _sides(elements, rows_of_tags(element_keys, keys // SIDE_COUNT), keys % SIDE_COUNT)
        named_faces, strays = faces_of_groups(polytopes, sides, {name: np.arange(len(sides))})
        if strays or len(sides) < len(keys):
            warnings += (f"The surface {name!r} is not given by numbered sides of cells alone, and is left out.",)
        else:
            groups |= named_faces
    return replace(polytopes, face_groups=groups, warnings=warnings)


def _distinct_keys(parts: list[IntArray], what: str) -> IntArray:
    keys = np.concatenate(parts)
    repeated = keys[rows_of_tags(keys, keys) != np.arange(len(keys))]
    if len(repeated):
        raise InputError(f"two {what} have the label {repeated[0] % LABEL_COUNT}")
    return keys


def _elements(model: Model, node_keys: IntArray, element_keys: IntArray) -> Elements:
    blocks = model.whole.blocks
    points = np.concatenate(model.whole.points)
    listed = Ragged.joined([Ragged.of_table(table[:, 1:]) for _, table in blocks])
    nodes = Ragged(rows_of_tags(node_keys, listed.values), listed.offsets)
    if np.any(nodes.values < 0):
        at = np.argmin(nodes.values)
        element = element_keys[nodes.rows[at]] % LABEL_COUNT
        node = listed.values[at] % LABEL_COUNT
        raise InputError(f"element {element} has the node {node}, which is not defined")
    shapes = np.concatenate([np.full(len(table), kind.shape) for kind, table in blocks])
    corner_counts = np.concatenate([np.full(len(table), kind.corners) for kind, table in blocks])
    warnings, assumes = by_corners(points, nodes, corner_counts, shapes)
    return Elements(
        points=points,
        shapes=shapes,
        corners=first_of_rows(nodes, corner_counts),
        groups=_rows(_named_sets(model, "ELSET"), element_keys),
        warnings=warnings,
        assumes=(*assumes, *dict.fromkeys(model.assumes)),
    )


def _named_sets(model: Model, kind: str) -> dict[str, IntArray]:
    """The keys of each set. A part's set also goes by its own name, for all instances, unless the assembly has that."""
    sets = model.whole.sets[kind]
    checked_count(len(sets), "sets", MOST_GROUPS)
    merged = {
        own: [keys for name in dict.fromkeys(names) for keys in sets.get(name, [])]
        for own, names in model.instance_sets.items()
    }
    return {
        model.spellings[name]: np.concatenate(parts)
        for name, parts in (merged | sets).items()
        if parts and name in model.spellings
    }


def _rows(sets: dict[str, IntArray], keys: IntArray) -> dict[str, IntArray]:
    """The rows of each set's members. As in Abaqus, a set may name labels that nothing has."""
    if not sets:
        return {}
    rows = rows_of_tags(keys, np.concatenate(list(sets.values())))
    parts = np.split(rows, np.cumsum([len(members) for members in sets.values()])[:-1])
    return {name: part[part >= 0] for name, part in zip(sets, parts, strict=True)}


def _sides(elements: Elements, rows: IntArray, numbers: IntArray) -> Ragged:
    """The corners of the side of each number, from 1, of the element in each row, if it has such a side."""
    corners = elements.corners
    parts = [Ragged.of_table(np.empty((0, 2), np.int64))]
    for (shape, count), sides in SIDES.items():
        fitting = (rows >= 0) & (elements.shapes[rows] == shape) & (corners.sizes[rows] == count)
        for number, side in enumerate(sides, 1):
            starts = corners.offsets[rows[fitting & (numbers == number)]]
            parts.append(Ragged.of_table(corners.values[starts[:, None] + side]))
    return Ragged.joined(parts)
