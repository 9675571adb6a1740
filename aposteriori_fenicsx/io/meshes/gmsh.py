"""Gmsh's MSH 2.2 and 4.1, ASCII and binary.

The Gmsh library is not used: it runs whatever is not a mesh as a script, and option files beside a mesh too.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...kernels.compiled import njit_cached
from ...kernels.ragged import Ragged, offsets_of, ranges
from ...kernels.types import FloatArray, IntArray
from ...mesh.curved import by_corners, first_of_rows
from ...mesh.element_lists import Elements, Shape, rows_of_tags, without_duplicates
from ...mesh.polytopes import Polytopes
from ...mesh.standard_cells import from_elements
from ..parsing.limits import checked_count, unpacked_limit
from ..parsing.numbers import Stream, as_integers, parse_count, parse_lines, parse_numbers
from ..parsing.text import decode_name, naming, shown, with_line_feeds

# For each shape and number of corners: element type → number of nodes. The corners come first.
_TYPES = {
    (Shape.POINT, 1): {15: 1},
    (Shape.LINE, 2): {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    (Shape.POLYGON, 3): {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21}
    | {42 + k: (k + 7) * (k + 8) // 2 for k in range(5)}
    | {52 + k: 18 + 3 * k for k in range(5)},
    (Shape.POLYGON, 4): {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20}
    | {47 + k: (k + 7) ** 2 for k in range(5)}
    | {57 + k: 24 + 4 * k for k in range(5)},
    (Shape.TETRAHEDRON, 4): {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 137: 16}
    | {71 + k: (k + 7) * (k + 8) * (k + 9) // 6 for k in range(5)}
    | {79 + k: 34 + 6 * k for k in range(5)},
    (Shape.PYRAMID, 5): {7: 5, 14: 14, 19: 13}
    | {118 + k: (k + 4) * (k + 5) * (2 * k + 9) // 6 for k in range(7)}
    | {125 + k: 21 + 8 * k for k in range(7)},
    (Shape.PRISM, 6): {6: 6, 13: 18, 18: 15, 90: 40, 91: 75}
    | {106 + k: (k + 6) ** 2 * (k + 7) // 2 for k in range(5)}
    | {111 + k: 24 + 9 * k for k in range(7)},
    (Shape.HEXAHEDRON, 8): {5: 8, 12: 27, 17: 20}
    | {92 + k: (k + 4) ** 3 for k in range(7)}
    | {99 + k: 32 + 12 * k for k in range(7)},
}
_SHAPES, _CORNERS, _NODES = np.zeros((3, 138), np.int64)
for (_shape, _corners), _nodes in _TYPES.items():
    _SHAPES[list(_nodes)] = _shape
    _CORNERS[list(_nodes)] = _corners
    _NODES[list(_nodes)] = list(_nodes.values())

_FORMAT = re.compile(rb"\$MeshFormat\s++(\S++)\s++(\d)\s++(\d++)[^\r\n]*+(?:\r?\n)?")
_SECTION = re.compile(rb"\$(\w++)[ \t\r]*+\n?")
_NAME = re.compile(rb'^[ \t]*+(\d)[ \t]++(-?\d{1,18})[ \t]++"?([^\n]{0,1000}?)"?[ \t\r]*+$', re.MULTILINE)
_LINE = re.compile(rb"\s*+([^\n]*+)\n")


@dataclass(frozen=True)
class _Encoding:
    """How a file is written. `size` is the kind of its counts and tags."""

    old: bool
    binary: bool
    byte_order: str
    size: str

    def stream(self, data: bytes, start: int, end: int) -> Stream:
        if self.binary:
            return Stream(data[start:end], 0, self.byte_order)
        return Stream(parse_numbers(data, start, end))


@dataclass
class _Content:
    """What the sections have given so far. A group is known by its dimension and number."""

    names: dict[tuple[int, int], str] = field(default_factory=dict)
    entities: dict[tuple[int, int], list[int]] = field(default_factory=dict)
    node_tags: list[IntArray] = field(default_factory=list)
    points: list[FloatArray] = field(default_factory=list)
    element_tags: list[IntArray] = field(default_factory=list)
    types: list[IntArray] = field(default_factory=list)
    nodes: list[IntArray] = field(default_factory=list)
    members: dict[tuple[int, int], list[IntArray]] = field(default_factory=dict)
    arrays: dict[str, list[tuple[IntArray, FloatArray]]] = field(default_factory=dict)
    element_count: int = 0
    partition_count: int = 0
    partitions: dict[tuple[int, int], list[int]] = field(default_factory=dict)
    filled_partitions: set[int] = field(default_factory=set)


def read(path: Path, data: bytes) -> Polytopes:
    """The mesh, with its physical groups and element data."""
    encoding = _encoding(data)
    if not encoding.binary:
        data = with_line_feeds(data)
    content = _Content()
    for name, start, end in _sections(data):
        with naming(f"${name}"):
            if name == "PhysicalNames":
                content.names |= {(int(d), int(tag)): decode_name(s) for d, tag, s in _NAME.findall(data[start:end])}
            elif name in ("Entities", "PartitionedEntities") and not encoding.old:
                _entities(encoding.stream(data, start, end), encoding.size, name != "Entities", content)
            elif name == "Nodes":
                (_old_nodes if encoding.old else _nodes_in_blocks)(data, start, end, encoding, content)
            elif name == "ParametricNodes":
                _parametric_nodes(data, start, end, encoding, content)
            elif name == "MeshFormat" and content.points:
                raise InputError("a second mesh starts here; merge the two in Gmsh, and save them as one")
            elif name == "Elements":
                (_old_elements if encoding.old else _elements_in_blocks)(data, start, end, encoding, content)
            elif name == "ElementData":
                _element_data(data, start, end, encoding, content)
    if not content.points or not content.types:
        raise InputError(f"it has no {'elements' if content.points else 'nodes'}")
    elements = _elements(content, unpacked_limit(len(data)))
    # Version 2.2 writes an element once for each of its groups.
    return from_elements(without_duplicates(elements) if encoding.old else elements)


def _encoding(data: bytes) -> _Encoding:
    header = _FORMAT.search(data)
    if not header:
        raise InputError("it has no valid $MeshFormat; save it from Gmsh in version 4.1 or 2.2")
    if not re.fullmatch(rb"2(\.\d+)?|4\.10*", header[1]):
        raise InputError(f"Gmsh's format {shown(header[1])} is not read; save it in version 4.1 or 2.2")
    old = header[1].startswith(b"2")
    binary = header[2] != b"0"
    one = data[header.end() : header.end() + 4]
    if binary and (one not in (b"\1\0\0\0", b"\0\0\0\1") or header[3] not in (b"8", b"8" if old else b"4")):
        raise InputError("its binary $MeshFormat is damaged")
    return _Encoding(old, binary, "<" if one == b"\1\0\0\0" else ">", "u4" if header[3] == b"4" else "u8")


def _sections(data: bytes) -> Iterator[tuple[str, int, int]]:
    position = 0
    while section := _SECTION.search(data, position):
        name = section[1].decode()
        end = data.find(b"$End" + section[1], section.end())
        if end < 0:
            raise InputError(f"it is cut off: the section {shown('$' + name)} has no end")
        yield name, section.end(), end
        position = end + len(name) + 4


def _line(data: bytes, start: int, end: int) -> tuple[bytes, int]:
    line = _LINE.match(data, start, end)
    if not line:
        raise InputError("it is cut off")
    return line[1].strip(), line.end()


def _entities(stream: Stream, size: str, partitioned: bool, content: _Content) -> None:
    if partitioned:
        content.partition_count = stream.count("partitions", size)
        stream.take(2 * stream.count("ghost entities", size), "ghost entities", "i4")
    for dimension, count in enumerate([stream.count("entities", size) for _ in range(4)]):
        for _ in range(count):
            tag = int(stream.integers(1, "entities")[0])
            parent_dimension = dimension
            if partitioned:
                parent_dimension = int(stream.integers(2, "entities")[0])
                content.partitions[dimension, tag] = stream.integers(
                    stream.count("partitions", size), "partitions"
                ).tolist()
            stream.take(6 if dimension else 3, "entities")
            groups = stream.integers(checked_count(stream.count("groups", size), "groups of an entity", 1000), "groups")
            # The cut between two partitions inherits the groups of what it cuts.
            content.entities[dimension, tag] = np.unique(abs(groups)).tolist() if parent_dimension == dimension else []
            if dimension:
                stream.take(stream.count("bounding entities", size), "bounding entities", "i4")


def _tagged_rows(stream: Stream, count: int, width: int, encoding: _Encoding, what: str) -> tuple[IntArray, FloatArray]:
    """Records of a tag and `width` reals."""
    if encoding.binary:
        records = stream.take(count, what, [("tag", "i4"), ("values", "f8", (width,))])
        return records["tag"].astype(np.int64), records["values"].astype(np.float64)
    table = stream.take(count * (width + 1), what).reshape(count, width + 1)
    return as_integers(table[:, 0], f"tags of the {what}"), table[:, 1:]


def _old_nodes(data: bytes, start: int, end: int, encoding: _Encoding, content: _Content) -> None:
    word, start = _line(data, start, end)
    tags, points = _tagged_rows(
        stream=encoding.stream(data, start, end),
        count=parse_count(word, "nodes"),
        width=3,
        encoding=encoding,
        what="nodes",
    )
    content.node_tags.append(tags)
    content.points.append(points)


def _parametric_nodes(data: bytes, start: int, end: int, encoding: _Encoding, content: _Content) -> None:
    """Version 2.2: after its tag and coordinates, each node has its entity and its parameters on that."""
    if encoding.binary:
        raise InputError("these are read only from text; save the mesh without Mesh.SaveParametric, or in version 4.1")
    word, start = _line(data, start, end)
    count = parse_count(word, "nodes")
    lines = parse_lines(data, start, end)
    if len(lines) != count or np.any(lines.sizes < 6):
        raise InputError(f"it claims {count:,} nodes, but has {np.count_nonzero(lines.sizes >= 6):,} whole ones")
    table = lines.values[lines.offsets[:-1, None] + np.arange(4)]
    content.node_tags.append(as_integers(table[:, 0], "tags of the nodes"))
    content.points.append(table[:, 1:])


def _nodes_in_blocks(data: bytes, start: int, end: int, encoding: _Encoding, content: _Content) -> None:
    stream = encoding.stream(data, start, end)
    size = encoding.size
    blocks = stream.count("blocks", size)
    _ = stream.count("nodes", size)
    stream.take(2, "nodes", size)
    for _ in range(blocks):
        dimension, _, parametric = stream.integers(3, "nodes").tolist()
        count = stream.count("nodes", size)
        width = 3 + checked_count(dimension, "dimensions", 3) * bool(parametric)
        content.node_tags.append(stream.integers(count, "node tags", size))
        content.points.append(stream.take(count * width, "nodes").reshape(count, width)[:, :3])


def _old_elements(data: bytes, start: int, end: int, encoding: _Encoding, content: _Content) -> None:
    word, start = _line(data, start, end)
    count = parse_count(word, "elements")
    stream = encoding.stream(data, start, end)
    numbers = stream.integers(stream.left("i4"), "elements")
    records, whole_count, stop = _walk_old_elements(numbers, min(count, len(numbers)), encoding.binary, _NODES)
    if whole_count < count or stop < len(numbers):
        raise InputError(f"it claims {count:,} elements, but has a wrong type or count, or ends, after {whole_count:,}")
    tags, types, groups, nodes = np.ascontiguousarray(records.T)
    keys, key_of = np.unique(4 * abs(groups) + np.minimum(_SHAPES[types], 3), return_inverse=True)
    members = Ragged.grouped(key_of, content.element_count + np.arange(count), len(keys))
    for key, rows in zip(keys.tolist(), np.split(members.values, members.offsets[1:-1]), strict=False):
        if key >= 4:
            content.members.setdefault((key % 4, key // 4), []).append(rows)
    _add_elements(content, tags, types, numbers[ranges(nodes, _NODES[types])])


def _elements_in_blocks(data: bytes, start: int, end: int, encoding: _Encoding, content: _Content) -> None:
    stream = encoding.stream(data, start, end)
    size = encoding.size
    blocks = stream.count("blocks", size)
    claimed = stream.count("elements", size)
    stream.take(2, "elements", size)
    first = content.element_count
    for _ in range(blocks):
        dimension, entity, kind = stream.integers(3, "elements").tolist()
        if not 0 <= kind < len(_NODES) or not _NODES[kind]:
            raise InputError(f"the element type {kind} is unknown")
        count = stream.count("elements", size)
        width = 1 + int(_NODES[kind])
        table = stream.integers(count * width, "elements", size).reshape(count, width)
        rows = content.element_count + np.arange(count)
        for group in content.entities.get((dimension, entity), []):
            content.members.setdefault((dimension, group), []).append(rows)
        _add_elements(content, table[:, 0], np.full(count, kind), table[:, 1:].ravel())
        if len(partitions := content.partitions.get((dimension, entity), [])) == 1:
            content.filled_partitions.update(partitions)
    if content.element_count - first != claimed:
        raise InputError(f"it claims {claimed:,} elements, but has {content.element_count - first:,}")


def _add_elements(content: _Content, tags: IntArray, types: IntArray, nodes: IntArray) -> None:
    content.element_tags.append(tags)
    content.types.append(types)
    content.nodes.append(nodes)
    content.element_count += len(tags)


def _element_data(data: bytes, start: int, end: int, encoding: _Encoding, content: _Content) -> None:
    headers: list[list[bytes]] = [[], [], []]
    for header in headers:
        word, start = _line(data, start, end)
        for _ in range(parse_count(word, "tags")):
            word, start = _line(data, start, end)
            header.append(word)
    if not headers[0] or len(headers[2]) < 3:
        raise InputError("it lacks a name, a number of components or a number of values")
    width = checked_count(parse_count(headers[2][1], "components"), "components", 1000)
    count = headers[2][2]
    rows = _tagged_rows(
        stream=encoding.stream(data, start, end),
        count=parse_count(count, "values"),
        width=width,
        encoding=encoding,
        what="values",
    )
    content.arrays.setdefault(decode_name(headers[0][0].strip(b'"')), []).append(rows)


def _elements(content: _Content, byte_limit: int) -> Elements:
    node_tags = np.concatenate(content.node_tags)
    points = np.concatenate(content.points).astype(np.float64)
    tags, types, nodes = map(np.concatenate, (content.element_tags, content.types, content.nodes))
    clashing = np.any((points[rows_of_tags(node_tags, node_tags)] != points) & ~np.isnan(points), axis=1)
    if clashing.any():
        raise InputError(f"two nodes have the tag {node_tags[clashing][0]}")
    listed = Ragged(rows_of_tags(node_tags, nodes), offsets_of(_NODES[types]))
    if np.any(listed.values < 0):
        at = np.argmin(listed.values)
        raise InputError(f"element {tags[listed.rows[at]]} has the node {nodes[at]}, which is not in $Nodes")
    warnings, assumes = by_corners(points, listed, _CORNERS[types], types)
    corners = first_of_rows(listed, _CORNERS[types])
    if 0 < len(content.filled_partitions) < content.partition_count:
        assumes += (
            f"The file has cells of only {len(content.filled_partitions)} of its mesh's {content.partition_count} "
            "partitions, and these are taken as the whole domain.",
        )

    size = sum(len(rows) for parts in content.members.values() for rows in parts)
    size += len(tags) * sum(parts[-1][1].shape[1] for parts in content.arrays.values())
    checked_count(8 * size, "bytes of groups and element data", byte_limit)
    groups: dict[str, list[IntArray]] = {}
    for key, parts in sorted(content.members.items()):
        groups.setdefault(content.names.get(key) or str(key[1]), []).extend(parts)
    data = {}
    for name, steps in content.arrays.items():
        # Later sections of one name are further partitions or later times.
        width = steps[-1][1].shape[1]
        alike = [step for step in steps if step[1].shape[1] == width]
        value_tags, values = map(np.concatenate, zip(*alike, strict=True))
        rows = rows_of_tags(value_tags, tags)
        values = np.concatenate([values, np.full((1, width), np.nan)])[rows]
        data[name] = values[:, 0] if width == 1 else values
    members = {name: np.concatenate(parts) for name, parts in groups.items()}
    return Elements(
        points=points,
        shapes=_SHAPES[types],
        corners=corners,
        groups=members,
        data=data,
        warnings=warnings,
        assumes=assumes,
    )


@njit_cached
def _walk_old_elements(numbers: IntArray, count: int, binary: bool, nodes: IntArray) -> tuple[IntArray, int, int]:
    """Each element's tag, type, physical group and the place of its nodes; how many are whole; where they end.

    Text has `tag type labels` before each element. Bytes have `type run labels` before a run, and then each tag.
    """
    records = np.empty((count, 4), np.int64)
    at = whole_count = 0
    while whole_count < count and at + 3 <= len(numbers):
        kind, run = (numbers[at], numbers[at + 1]) if binary else (numbers[at + 1], 1)
        labels = numbers[at + 2]
        if kind < 0 or kind >= len(nodes) or nodes[kind] == 0 or labels < 0 or run < 0 or run > count - whole_count:
            break
        at += 3
        for _ in range(run):
            first = at + 1 if binary else at
            if first + labels + nodes[kind] > len(numbers):
                return records, whole_count, at
            records[whole_count, 0] = numbers[at if binary else at - 3]
            records[whole_count, 1] = kind
            records[whole_count, 2] = numbers[first] if labels else 0
            records[whole_count, 3] = first + labels
            at = first + labels + nodes[kind]
            whole_count += 1
    return records, whole_count, at
