"""From an Exodus file's blocks and sets to polytopes with groups and cell arrays."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....errors import InputError
from ....kernels.ragged import Ragged, offsets_of
from ....kernels.types import FloatArray, IntArray
from ....mesh.curved import by_corners, first_of_rows
from ....mesh.element_lists import Elements, Shape
from ....mesh.polytopes import Polytopes
from ....mesh.standard_cells import faces_of_groups, from_elements
from ....mesh.subdivision.checks import MOST_EDGES
from ...parsing.containers import read_netcdf
from ..node_sets import faces_on_nodes
from .blocks import Block, read_blocks, read_faces, sides_of
from .database import Database


def read(path: Path, data: bytes) -> Polytopes:
    """The mesh, with its cells block by block. Element variables are those of the last step."""
    database = Database(read_netcdf(data))
    if not database.size("num_nodes") or database.size("num_dim") not in (2, 3):
        raise InputError("is a NetCDF or HDF5 file, but no Exodus mesh of two or three dimensions")
    if database.size("num_elems_global") > database.size("num_elem"):
        raise InputError("is one piece of a decomposed Exodus mesh; join the pieces first, as with epu")
    faces = read_faces(database)
    blocks = read_blocks(database, len(faces))
    polytopes = from_elements(_elements(database, blocks, faces))

    sides = _side_sets(database, blocks, faces)
    offsets = offsets_of([len(loops) for _, loops in sides])
    members = _merged([(name, np.arange(offsets[k], offsets[k + 1])) for k, (name, _) in enumerate(sides)])
    loops = Ragged.joined([faces.take(np.arange(0)), *(loops for _, loops in sides)])
    side_groups, warnings = faces_of_groups(polytopes, loops, members)
    node_sets = _sets(database, database.titles("ns", "num_node_sets", "nodeset {}"), "node_ns", "num_nodes")
    groups = faces_on_nodes(polytopes, _merged(node_sets)) | polytopes.face_groups | side_groups
    return replace(polytopes, face_groups=groups, warnings=polytopes.warnings + warnings)


def _points(database: Database) -> FloatArray:
    dimension = database.size("num_dim")
    if "coord" in database.arrays:
        columns = list(database.reals("coord"))
    else:
        columns = [database.reals(f"coord{axis}") for axis in "xyz"[:dimension]]
    if [column.shape for column in columns] != [(database.size("num_nodes"),)] * dimension:
        raise InputError("its coordinates do not fit its numbers of nodes and dimensions")
    return np.column_stack(columns)


def _elements(database: Database, blocks: list[Block], faces: Ragged) -> Elements:
    points = _points(database)
    sizes = [len(block.nodes) for block in blocks]
    starts = offsets_of(sizes)
    shapes = np.repeat([block.shape for block in blocks], sizes)
    nodes = Ragged.joined([block.nodes for block in blocks])
    corner_counts = np.concatenate([block.corner_counts for block in blocks])
    caveats = by_corners(points, nodes, corner_counts, shapes)

    # A block of faces shares its names with the side sets, whose ids count separately.
    cell_titles = database.titles("eb", "num_el_blk")
    face_titles = database.titles("eb", "num_el_blk", "block {}")
    least_cell_shape = min(shapes.max(), Shape.TETRAHEDRON)
    groups = _sets(database, database.titles("els", "num_elem_sets", "set {}"), "elem_els", "num_elem")
    loops = []
    owners = []
    for block, start in zip(blocks, starts, strict=False):
        titles = cell_titles if block.shape >= least_cell_shape else face_titles
        groups.append((titles[block.number - 1], start + np.arange(len(block.nodes))))
        if block.faces is not None:
            loops.append(faces.take(block.faces.values))
            owners.append(start + block.faces.rows)
    return Elements(
        points=points,
        shapes=shapes,
        corners=first_of_rows(nodes, corner_counts),
        groups=_merged(groups),
        data=_cell_arrays(database, blocks),
        polyhedra=(Ragged.joined(loops), np.concatenate(owners)) if loops else None,
        warnings=caveats.warnings,
        assumes=caveats.assumes,
    )


def _cell_arrays(database: Database, blocks: list[Block]) -> dict[str, FloatArray]:
    """Attributes and element variables, with NaN in the blocks that lack them."""
    starts = offsets_of([len(block.nodes) for block in blocks])
    arrays: dict[str, FloatArray] = {}
    for block, start, end in zip(blocks, starts, starts[1:], strict=False):
        for name, values in _block_arrays(database, block.number):
            if values.shape == (end - start,):
                arrays.setdefault(name, np.full(starts[-1], np.nan))[start:end] = values
    return arrays


def _block_arrays(database: Database, number: int) -> Iterator[tuple[str, FloatArray]]:
    if f"attrib{number}" in database.arrays:
        names = dict(enumerate(database.names(f"attrib_name{number}")))
        for column, values in enumerate(database.reals(f"attrib{number}").T):
            yield names.get(column) or f"attribute {column + 1}", values
    for variable, name in enumerate(database.names("name_elem_var"), 1):
        if (key := f"vals_elem_var{variable}eb{number}") in database.arrays:
            yield name or f"variable {variable}", database.reals(key)


def _sets(database: Database, titles: list[str], prefix: str, dimension: str) -> list[tuple[str, IntArray]]:
    """The members of each set of one kind, from 0. An empty set has no variable."""
    return [
        (title, database.indices(f"{prefix}{number}", database.size(dimension)).ravel())
        for number, title in enumerate(titles, 1)
        if f"{prefix}{number}" in database.arrays
    ]


def _merged(sets: list[tuple[str, IntArray]]) -> dict[str, IntArray]:
    """Sets of one name are one group."""
    parts: dict[str, list[IntArray]] = {}
    for name, members in sets:
        parts.setdefault(name, []).append(members)
    return {name: np.concatenate(members) for name, members in parts.items()}


def _side_sets(database: Database, blocks: list[Block], faces: Ragged) -> list[tuple[str, Ragged]]:
    """The corners of the sides in each side set and face set, in several parts."""
    titles = database.titles("ss", "num_side_sets")
    starts = offsets_of([len(block.nodes) for block in blocks])
    numbers = [number for number in range(1, len(titles) + 1) if f"elem_ss{number}" in database.arrays]
    elements = [database.indices(f"elem_ss{number}", starts[-1]).ravel() for number in numbers]
    sides = [database.indices(f"side_ss{number}", MOST_EDGES).ravel() for number in numbers]
    if list(map(len, elements)) != list(map(len, sides)):
        raise InputError("a side set does not have one side for each of its elements")
    face_sets = _sets(database, database.titles("fs", "num_face_sets", "faceset {}"), "face_fs", "num_face")
    if face_sets and database.size("num_face") != len(faces):
        raise InputError(f"it claims {database.size('num_face'):,} faces, and its blocks have {len(faces):,}")
    parts = [(name, faces.take(rows)) for name, rows in face_sets]
    for block, start, end in zip(blocks, starts, starts[1:], strict=False):
        within = [(listed >= start) & (listed < end) for listed in elements]
        if block.shape < Shape.POLYGON or not any(map(np.any, within)):
            continue
        used = np.concatenate([listed[rows] for listed, rows in zip(sides, within, strict=True)])
        is_shell = _is_shell(block, database.size("num_dim"), used)
        for k, rows in enumerate(within):
            loops = sides_of(block, elements[k][rows] - start, sides[k][rows], faces, is_shell=is_shell)
            parts += [(titles[numbers[k] - 1], loops)] * bool(len(loops))
    return parts


def _is_shell(block: Block, dimension: int, sides: IntArray) -> bool:
    """Whether the block's sides, of which these are used, are numbered as a shell's.

    Exodus numbers those of a triangle in space so, but libMesh numbers them as in the plane.
    """
    if "SHELL" in block.kind or dimension == 2 or not block.kind.startswith("TRI"):
        return "SHELL" in block.kind
    if np.all(sides == 2):
        raise InputError("its side sets hold only the side 3 of triangles in space, which writers number in two ways")
    return bool(sides.max() > 2)
