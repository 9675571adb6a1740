"""ESRI shapefiles, read by PyShp: the .shp file, with the .dbf, .cpg and .prj files beside it."""

import io
import os
import re
import struct
import warnings
from pathlib import Path
from typing import Any

from ....errors import InputError
from ....mesh.polytopes import Polytopes
from ...parsing.text import decode, decode_name, read_bytes
from .layer import from_features

_HEADER_BYTES = 100


def read(path: Path, data: bytes) -> Polytopes:
    """The polygons, in the order of their records. Deleted records are left out."""
    # The header gives the file's length in words of two bytes.
    if len(data) < _HEADER_BYTES or 2 * struct.unpack_from(">i", data, 24)[0] != len(data):
        raise InputError("is a shapefile that is cut off, or not as long as its header says")
    if data.startswith(b"\0\0\x27\x0a") and ".shx" in path.name.lower():
        raise InputError("is the index of a shapefile; give its .shp file")
    table = _beside(path, "dbf")
    try:
        geometries, records = _features(data, table, _encoding(_beside(path, "cpg")))
    except ImportError:
        raise
    except Exception as error:
        # A damaged byte surfaces in PyShp as almost any kind of exception.
        raise InputError(f"it, or its .dbf file, is damaged or cut off: {error!s:.100}") from None
    if len(records) != len(geometries):
        raise InputError(f"it has {len(geometries):,} shapes, and its .dbf file has {len(records):,} records")
    kept = [number for number, record in enumerate(records) if record is not None]
    projection = decode(_beside(path, "prj") or b"").strip()
    return from_features(
        [geometries[number] for number in kept],
        [records[number] for number in kept],
        is_geographic=bool(re.match(r'(?i)(COMP\w+\["[^"]*",\s*)?GEO[GD]', projection)) if projection else None,
    )


def _beside(path: Path, suffix: str) -> bytes | None:
    """The content of the file with the same stem and this suffix, if there is one."""
    stem = Path(path.name.removesuffix(".gz")).stem
    candidates = (path.with_name(f"{stem}.{end}") for end in (suffix, suffix.upper(), f"{suffix}.gz"))
    return next((read_bytes(candidate) for candidate in candidates if os.path.isfile(candidate)), None)


def _encoding(code_page: bytes | None) -> str | None:
    """Python's name for the encoding in a .cpg file, such as "UTF-8", "1252", "ANSI 1251" or "88591"."""
    name = decode(code_page or b"").strip().removeprefix("ANSI ").removeprefix("OEM ")
    name = re.sub(r"^8859-?", "iso8859-", name)
    name = f"cp{name}" if name.isdigit() else name
    try:
        b"a".decode(name, errors="replace")
    except (LookupError, ValueError):
        return None
    return name


def _features(shapes: bytes, table: bytes | None, encoding: str | None) -> tuple[list[Any], list[Any]]:
    """The geometry of each shape, and the attributes of each record, or None for a deleted one."""
    import shapefile

    def text(value: Any) -> Any:
        """Latin-1 gives the bytes back, to be decoded as other files' names are where no encoding is stated."""
        return decode_name(value.encode("latin-1")) if isinstance(value, str) and encoding is None else value

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        reader = shapefile.Reader(shp=io.BytesIO(shapes))
        geometries = [shape.__geo_interface__ if shape.points else None for shape in reader.iterShapes()]
        if table is None:
            return geometries, [{}] * len(geometries)
        reader = shapefile.Reader(dbf=io.BytesIO(table), encoding=encoding or "latin-1", encodingErrors="replace")
        records = [reader.record(number) for number in range(len(reader))]
    return geometries, [
        None if record is None else {text(name): text(value) for name, value in record.as_dict().items()}
        for record in records
    ]
