"""The table of formats, and how a file's format is found: by its content first, and then by its name."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ...errors import InputError
from ...mesh.fragment import Fragment
from ...mesh.polytopes import Polytopes
from ..parsing.text import narrowed, read_bytes
from . import abaqus, exodus, fvca5, fvca6, gis, gmsh, grdecl, obj, off, openfoam, rf, through_meshio, vtk_legacy, vtu

_HEAD = 1 << 14
_START = rb"(?:\A|[\r\n])[ \t]*+"


@dataclass(frozen=True)
class Format:
    """A format: its name, its files' suffixes, a pattern in their first lines if it has one, and its reader."""

    name: str
    suffixes: tuple[str, ...]
    signature: bytes | None
    read: Callable[[Path, bytes], Polytopes | Fragment]


FORMATS = (
    Format("Exodus II", (".exo", ".e", ".ex2", ".exii", ".g", ".gen", ".nc"), rb"\ACDF[\1\2\5]", exodus.read),
    Format("shapefile", (".shp",), rb"\A\0\0\x27\x0a", gis.read_shapefile),
    Format("GeoJSON", (".geojson", ".json"), rb'(?s)\A\s*+\{.*?"type"\s*+:\s*+"Feature', gis.read_geojson),
    Format("Gmsh", (".msh", ".gmsh"), _START + rb"\$(?:MeshFormat|NOD)\b", gmsh.read),
    Format("VTU", (".vtu", ".pvtu", ".vtp", ".pvtp", ".vts", ".vtr", ".vti"), rb"<VTKFile\b", vtu.read),
    Format("legacy VTK", (".vtk",), rb"\A\s*+#\s*+vtk\s++DataFile", vtk_legacy.read),
    Format("OpenFOAM", (".foam", ".openfoam"), _START + rb"FoamFile\s*+\{", openfoam.read),
    Format("FVCA6", (), _START + rb"Number of vertices\s++\d++\s++Number of (?:control )?vol", fvca6.read),
    Format("FVCA5 typ2", (".typ2",), rb"\A\s*+vertices\s++\d++\s", fvca5.read),
    Format("ECLIPSE", (".grdecl", ".data"), _START + rb"(?-i:RUNSPEC|SPECGRID)\s", grdecl.read),
    Format("RF", (".node", ".ele"), None, rf.read),
    Format("OFF", (".off",), rb"\A\s*+(?:#[^\r\n]*+\s*+)*+(?:ST)?C?N?OFF\b", off.read),
    Format("OBJ", (".obj",), None, obj.read),
    Format("XDMF", (".xdmf", ".xmf"), rb"<Xdmf\b", through_meshio.reader("xdmf")),
    Format("Medit", (".mesh", ".meshb"), None, through_meshio.reader("medit")),
    Format("MED", (".med",), None, through_meshio.reader("med")),
    Format("Abaqus", (".inp",), None, abaqus.read),
    Format("Nastran", (".bdf", ".nas", ".fem"), None, through_meshio.reader("nastran")),
    Format("Netgen", (".vol",), None, through_meshio.reader("netgen")),
    Format("SU2", (".su2",), None, through_meshio.reader("su2")),
    Format("AVS-UCD", (".avs",), None, through_meshio.reader("avsucd")),
    Format("FLAC3D", (".f3grid",), None, through_meshio.reader("flac3d")),
    Format("DOLFIN XML", (), rb"<dolfin\b", through_meshio.reader("dolfin")),
    Format("PLY", (".ply",), None, through_meshio.reader("ply")),
    Format("STL", (".stl",), None, through_meshio.reader("stl")),
)
# Formats that are not read, by a pattern at their start or by their suffixes, and the way to one that is.
_UNREAD = (
    ("an Ansys Fluent mesh", rb'\A\s*+\((?:[01]\s++"|2\s++[23]\s*+\)|10\s*+\()', (".cas",), "fluentMeshToFoam"),
    ("a CGNS file", None, (".cgns",), "ParaView"),
    ("a GIS file", None, (".gpkg", ".kml", ".gml", ".fgb"), "ogr2ogr, to GeoJSON"),
)


def read_any(path: Path) -> Polytopes | Fragment:
    """What a file or an OpenFOAM folder holds: polytopes, or a submesh that `write_mesh` stored. Not collective."""
    if openfoam.is_folder(path):
        return openfoam.read(path, b"")
    data = narrowed(read_bytes(path))
    return _format_of(path, data[:_HEAD]).read(path, data)


def _format_of(path: Path, head: bytes) -> Format:
    for candidate in FORMATS:
        if candidate.signature and re.search(candidate.signature, head, re.IGNORECASE):
            return candidate
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    for kind, signature, suffixes, converter in _UNREAD:
        if suffix in suffixes or (signature and re.search(signature, head)):
            raise InputError(f"is {kind}, and that format is not read; convert it, as with {converter}")
    if suffix == ".geo":
        raise InputError("is a Gmsh script, not a mesh: mesh it first, with `gmsh -2` or `gmsh -3`")
    if not head.strip() and suffix not in (".foam", ".openfoam"):
        raise InputError("is empty")
    for candidate in FORMATS:
        if suffix in candidate.suffixes:
            return candidate
    raise InputError(f"is in no known mesh format; these are {', '.join(known.name for known in FORMATS)}")
