"""The element blocks of an Exodus file, and the numbered sides of their elements."""

from dataclasses import dataclass

import numpy as np

from ....errors import InputError
from ....kernels.ragged import Ragged
from ....kernels.types import IntArray
from ....mesh.element_lists import Shape
from ...parsing.text import shown
from .database import Database

# The start of a type's name → its shape and its number of corners. The first that fits holds.
_TYPES = {
    ("SPH", "CIR", "POINT", "NODE"): (Shape.POINT, 1),
    ("BAR", "BEAM", "TRUSS", "EDGE", "ROD", "LINE", "SHELL2"): (Shape.LINE, 2),
    ("TRI", "SHELL3", "SHELL6", "SHELL7"): (Shape.POLYGON, 3),
    ("QUA", "SHELL"): (Shape.POLYGON, 4),
    ("TET",): (Shape.TETRAHEDRON, 4),
    ("PYR",): (Shape.PYRAMID, 5),
    ("WED",): (Shape.PRISM, 6),
    ("HEX",): (Shape.HEXAHEDRON, 8),
}
# The corners of each side, in the order of Exodus's side numbers.
_SIDES = {
    Shape.TETRAHEDRON: [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    Shape.PYRAMID: [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4], [0, 3, 2, 1]],
    Shape.PRISM: [[0, 1, 4, 3], [1, 2, 5, 4], [0, 3, 5, 2], [0, 2, 1], [3, 4, 5]],
    Shape.HEXAHEDRON: [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
}


@dataclass(frozen=True, eq=False)
class Block:
    """Elements of one type.

    Attributes:
        number: Its place in the file, from 1.
        kind: The type's name, in upper case.
        shape: Of its elements.
        nodes: Of each element, the corners first. A polyhedron has none.
        corner_counts: Of each element.
        faces: Of each polyhedron: rows of `read_faces`. None for other shapes.
    """

    number: int
    kind: str
    shape: Shape
    nodes: Ragged
    corner_counts: IntArray
    faces: Ragged | None = None


def read_faces(database: Database) -> Ragged:
    """The nodes of the faces of all face blocks, which are numbered through."""
    numbers = [n for n in range(1, database.size("num_fa_blk") + 1) if database.size(f"num_fa_in_blk{n}")]
    parts = [Ragged.of_table(np.empty((0, 0), np.int64))]
    for number in numbers:
        faces = database.rows(f"fbconn{number}", f"fbepecnt{number}", database.size("num_nodes"))
        kind = str(database.arrays.get(f"fbconn{number}.elem_type", "")).upper()
        if kind.startswith(("TRI", "QUA")) and np.any(faces.sizes != (3 if kind.startswith("TRI") else 4)):
            raise InputError(f"its face block {number} has faces of higher order, which are not read")
        if len(faces) != database.size(f"num_fa_in_blk{number}"):
            raise InputError(f"its face block {number} is miscounted")
        parts.append(faces)
    return Ragged.joined(parts)


def read_blocks(database: Database, face_count: int) -> list[Block]:
    """Those that have elements, in the order in which the elements are numbered."""
    sizes = {n: database.size(f"num_el_in_blk{n}") for n in range(1, database.size("num_el_blk") + 1)}
    blocks = [_block(database, number, face_count) for number, size in sizes.items() if size]
    if any(len(block.nodes) != sizes[block.number] for block in blocks):
        raise InputError("a block does not have as many elements as it claims")
    if not blocks or sum(sizes.values()) != database.size("num_elem"):
        raise InputError(
            f"it claims {database.size('num_elem'):,} elements, and its blocks have {sum(sizes.values()):,}"
        )
    return blocks


def _block(database: Database, number: int, face_count: int) -> Block:
    written = database.arrays.get(f"connect{number}.elem_type", database.arrays.get(f"facconn{number}.elem_type", ""))
    kind = str(written).strip("\0 ").upper()
    if kind == "NFACED":
        faces = database.rows(f"facconn{number}", f"ebepecnt{number}", face_count)
        nodes = Ragged.of_table(np.empty((len(faces), 0), np.int64))
        return Block(number, kind, Shape.POLYHEDRON, nodes, nodes.sizes, faces=faces)
    nodes = database.rows(f"connect{number}", f"ebepecnt{number}", database.size("num_nodes"))
    if kind == "NSIDED":
        return Block(number, kind, Shape.POLYGON, nodes, nodes.sizes)
    node_count = int(nodes.sizes.max(initial=0))
    name = f"SHELL{node_count}" if kind.startswith("SHELL") else kind
    if kind.startswith("SHELL") and database.size("num_dim") == 2:
        name = "LINE"
    shape, corner_count = next((found for starts, found in _TYPES.items() if name.startswith(starts)), (None, 0))
    if shape is None or np.any(nodes.sizes < corner_count):
        raise InputError(
            f"its block {number} has elements of the type {shown(kind)} with {node_count} nodes, not known"
        )
    return Block(number, kind, shape, nodes, np.full(len(nodes), corner_count))


def sides_of(block: Block, elements: IntArray, sides: IntArray, faces: Ragged, *, is_shell: bool) -> Ragged:
    """The corners of these sides of these elements, all counted from 0 within the block, in any order.

    The first two sides of a shell are its top and bottom, and then come its edges.
    """
    starts = block.nodes.offsets[elements]
    if block.faces is not None:
        _check_sides(block, sides, block.faces.sizes[elements])
        return faces.take(block.faces.values[block.faces.offsets[elements] + sides])
    if block.shape == Shape.POLYGON:
        counts = block.corner_counts[elements]
        edges = sides - 2 * is_shell
        _check_sides(block, sides, counts + 2 * is_shell)
        ends = starts[:, None] + (edges[:, None] + np.arange(2)) % counts[:, None]
        whole = block.nodes.values[starts[edges < 0, None] + np.arange(block.corner_counts[0])]
        return Ragged.joined([Ragged.of_table(block.nodes.values[ends[edges >= 0]]), Ragged.of_table(whole)])
    loops = _SIDES[block.shape]
    _check_sides(block, sides, len(loops))
    tables = [
        block.nodes.values[starts[sides == side, None] + np.array(loop, np.int64)] for side, loop in enumerate(loops)
    ]
    return Ragged.joined([Ragged.of_table(table) for table in tables])


def _check_sides(block: Block, sides: IntArray, counts: IntArray | int) -> None:
    if len(wrong := sides[sides >= counts]):
        raise InputError(f"a side set has the side {wrong[0] + 1} of a {block.kind} element, which has no such side")
