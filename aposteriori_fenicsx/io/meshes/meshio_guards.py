"""Refuse what meshio would pass over in silence, or with a mere warning, although it changes the mesh."""

import re
from collections.abc import Callable
from xml.etree.ElementTree import Element

from ...errors import InputError
from ..parsing.numbers import line_at, parse_count
from ..parsing.text import shown

# meshio's warnings about parts of a file that it skips, and which hold cells or may do so.
_SKIPPED = re.compile(
    r"know (Gmf(?:Polyhedra|Polygons|ExtraVertices\w+|(?:Triangles|Quadrilaterals|Tetrahedra|Prisms|Pyramids|Hexahedra)"
    r"[PQ]\d)) type|(End-of-file) reached|could not parse line (.*?) skipping"
)
_NASTRAN_READ = rb"GRID\*?|CTRIA[36R]|CQUAD[489R]|CSHEAR|CTETRA_?|CPYRAM|CPYRA_?|CPENTA_?|CHEXA_?"
# Cards that start with C, but are no cells: coordinate systems, masses, springs, dampers, rods and beams.
_NASTRAN_HARMLESS = (
    rb"(?:CORD|CONM|CMASS|CELAS|CDAMP|CBUSH|CROD|CONROD|CTUBE|CBAR|CBEAM|CBEND|CGAP|CVISC|CONV|CHBDY)\w*+\*?"
)
_NASTRAN_UNREAD = re.compile(
    rb"^(?!(?:" + _NASTRAN_READ + rb"|" + _NASTRAN_HARMLESS + rb") *+(?:,|(?<=^.{8})|(?<= )))"
    rb"[ \t]{0,7}+((?i:C[A-Z]\w++|[EG]?GRID\w*+|GRDSET|INCLUDE|BEGIN|INSTNCE|RELOC|SELOC|SEMPLN)\*?|=)",
    re.MULTILINE,
)
# A GRID card whose third field, its coordinate system, is neither blank nor 0: free, small and large fields.
_NASTRAN_LOCAL_GRID = re.compile(
    rb"^GRID(?:\*? *+,[^,\n]*+, *+0*+[1-9]|(?![^\n]*,)(?: .{11}[ 0]{0,7}[1-9]|\*.{19}[ 0]{0,15}[1-9]))", re.MULTILINE
)


def refuse_skipped(messages: str) -> None:
    """Refuse a file of which meshio says that it left out such a part."""
    if skipped := _SKIPPED.search(" ".join(messages.split())):
        if skipped[2]:
            raise InputError("it is cut off")
        raise InputError(f"its {shown(skipped[1] or skipped[3] or '')} is not understood, and may be part of the mesh")


def _refuse_at(match: re.Match[bytes] | None, cause: str) -> None:
    if match:
        line = match.string[match.start() : match.start() + 200].strip().partition(b"\n")[0]
        raise InputError(f"line {line_at(match.string, match.start())}: {shown(line)} {cause}")


def _refuse_second(data: bytes, keyword: bytes) -> None:
    matches = re.finditer(rb"^[ \t]*+" + keyword + rb"\b", data, re.MULTILINE)
    next(matches, None)
    _refuse_at(next(matches, None), "starts a second mesh or zone; save one mesh to a file")


def _medit(data: bytes) -> bytes:
    if b"\0" in data:
        return data
    _refuse_second(data, b"Vertices")
    # For version 1, meshio rounds the digits of the text to single precision.
    return re.sub(rb"MeshVersionFormatted\s++[01]\b", b"MeshVersionFormatted 2", data, count=1)


def _netgen(data: bytes) -> bytes:
    _refuse_second(data, b"mesh3d")
    _refuse_second(data, b"points")
    return data


def _su2(data: bytes) -> bytes:
    data = re.sub(rb"(?<=[A-Z])[ \t]++=", b"=", data)
    _refuse_second(data, b"NELEM")
    _refuse_second(data, b"NPOIN")
    _refuse_at(re.search(rb"NZONE=\s*+(?!1\b)", data), "gives several zones; save one mesh to a file")
    # Periodic transformations and boxes for deformation follow the mesh, and do not change it.
    tail = re.search(rb"NPERIODIC=|FFD_NBOX=", data)
    if tail and not re.search(rb"NELEM=|NPOIN=|MARKER_ELEMS=", data[tail.start() :]):
        return data[: tail.start()]
    return data


def _avs(data: bytes) -> bytes:
    header = re.search(rb"^[ \t]*+\d++[ \t]++(\d++)", data, re.MULTILINE)
    listed = len(re.findall(rb"^[ \t]*+\d++[ \t]++-?\d++[ \t]++(?!nan|inf)[a-z]", data, re.MULTILINE))
    if header and listed != (claimed := parse_count(header[1], "cells")):
        raise InputError(f"it claims {claimed:,} cells, but has {listed:,}")
    return data


def _nastran(data: bytes) -> bytes:
    bulk = re.search(rb"^[ \t]*+BEGIN BULK[^\n]*+", data, re.MULTILINE)
    start = bulk.end() if bulk else 0
    end = data.find(b"\nENDDATA", start)
    unread = _NASTRAN_UNREAD.search(data, start, end if end >= 0 else len(data))
    _refuse_at(unread, "is a card that is not read, and may change the mesh")
    _refuse_at(_NASTRAN_LOCAL_GRID.search(data, start), "is not in the basic coordinate system")
    # Meshers such as Gmsh write the bulk data alone.
    return data if bulk else b"BEGIN BULK\n" + data


def _flac3d(data: bytes) -> bytes:
    if b"\0" not in data:
        unread = re.search(rb"^[ \t]*+(?![GZF]\s|[ZF]GROUP\b)[A-Za-z]", data, re.MULTILINE)
        _refuse_at(unread, "is not read; only G, Z, F, ZGROUP and FGROUP are")
    return data


def _ply(data: bytes) -> bytes:
    header, end, body = data.partition(b"end_header")
    if not end:
        return data
    elements = re.findall(rb"^element (\w++) (\d++)[^\n]*+\n((?:property[^\n]*+\n)*+)", header, re.MULTILINE)
    if [name for name, _, _ in elements] != [b"vertex", b"face"]:
        raise InputError("its elements must be vertex and then face, and no others")
    (_, vertices, coordinates), (_, faces, properties) = elements
    if b"format ascii" not in header:
        if properties.count(b"\n") > 1:
            raise InputError("a binary PLY file is read only if its faces have no property but their vertices")
        return data
    names = re.findall(rb"(\S++)\s*?\n", coordinates)
    if names[:2] != [b"x", b"y"] or b"z" in names[3:]:
        raise InputError("the first properties of its vertices must be x, y and z")
    lines = len(re.findall(rb"\n[ \t]*+\S", body))
    if lines != parse_count(vertices, "vertices") + parse_count(faces, "faces"):
        raise InputError(
            f"it is cut off or miscounted: {int(vertices):,} vertices, {int(faces):,} faces, {lines:,} lines"
        )
    return data


def _dolfin(root: Element) -> None:
    if len(root.findall(".//mesh")) != 1:
        raise InputError("it must hold exactly one mesh")
    for listing in (*root.iter("vertices"), *root.iter("cells")):
        count = parse_count(listing.get("size"), listing.tag)
        if len(listing) != count or len({item.get("index") for item in listing}) != count:
            raise InputError(f"it claims {count:,} {listing.tag}, but does not list each of them once")
    shapes = {cell.tag for listing in root.iter("cells") for cell in listing} - {"triangle", "tetrahedron"}
    if shapes:
        raise InputError(f"its cells of type {shown(min(shapes))} are not read")


# XDMF's attributes that change what the numbers mean, and the values for which meshio is right to pass them over.
_XDMF_DEFAULTS = {
    "BaseOffset": ("0",),
    "Offset": ("0",),
    "Order": (),
    "Seek": ("0",),
    "Endian": ("Native", "Little"),
    "Compression": ("Raw",),
    "ItemType": ("Uniform",),
    "GridType": ("Uniform", "Collection", "Tree"),
}


def _xdmf(root: Element) -> None:
    for element in root.iter():
        if element.tag.endswith("include") and element.get("href"):
            raise InputError(f"it includes the file {shown(element.attrib['href'])}, which is not read")
        if element.tag == "Grid" and "Reference" in element.attrib:
            raise InputError("a grid that is a Reference to another is not read")
        for key, harmless in _XDMF_DEFAULTS.items():
            if key in element.attrib and element.attrib[key].title() not in harmless:
                raise InputError(f"{key}={shown(element.attrib[key])} in its {shown(element.tag)} is not read")
    for geometry in root.iter("Geometry"):
        if any(word.strip("0.-") for word in geometry.get("Origin", "").split()):
            raise InputError("the Origin of its Geometry is not read")


# By meshio's name for the format. A guard of text returns what meshio is to read.
TEXT_GUARDS: dict[str, Callable[[bytes], bytes]] = {
    "medit": _medit,
    "netgen": _netgen,
    "su2": _su2,
    "avsucd": _avs,
    "nastran": _nastran,
    "flac3d": _flac3d,
    "ply": _ply,
}
XML_GUARDS: dict[str, Callable[[Element], None]] = {"xdmf": _xdmf, "dolfin": _dolfin}
