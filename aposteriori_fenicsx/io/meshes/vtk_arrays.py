"""The arrays of VTK's XML files, in every encoding."""

import binascii
import lzma
import re
import zlib
from typing import Any
from xml.etree.ElementTree import Element

import lz4.block
import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ..parsing.limits import checked_count, unpacked_limit
from ..parsing.numbers import Stream, parse_count, parse_numbers
from ..parsing.text import naming, shown
from .safe_xml import parse_xml

KINDS = {f"{name}{8 * size}": f"{name[0].lower()}{size}" for name in ("Int", "UInt") for size in (1, 2, 4, 8)}
KINDS |= {"Float32": "f4", "Float64": "f8"}
_APPENDED = re.compile(rb"<AppendedData\b([^<>]*+)>\s*+_")
_WHITE_SPACE = b" \t\r\n"
_UNPACKERS = {
    "vtkZLibDataCompressor": lambda block, size: _whole(zlib.decompressobj(), block, size),
    "vtkLZMADataCompressor": lambda block, size: _whole(lzma.LZMADecompressor(memlimit=1 << 28), block, size),
    "vtkLZ4DataCompressor": lambda block, size: lz4.block.decompress(block, uncompressed_size=size),
}


class Document:
    """A parsed file, which decodes its arrays on demand and within one budget of bytes."""

    def __init__(self, data: bytes) -> None:
        self._budget = unpacked_limit(len(data))
        self._appended = b""
        self._raw = True
        start = data.find(b"<AppendedData")
        if appended := start >= 0 and _APPENDED.match(data, start):
            self._appended = data[appended.end() :]
            self._raw = b"base64" not in appended[1]
            data = data[:start] + b"</VTKFile>"
        self.root = parse_xml(data)
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header = np.dtype(self._order + ("u8" if self.root.get("header_type", "").endswith("64") else "u4"))
        self._compressor = self.root.get("compressor")
        if self._compressor and self._compressor not in _UNPACKERS:
            raise InputError(f"the compressor {shown(self._compressor)} is unknown")

    def array(self, element: Element, count: int | None = None) -> NDArray[Any]:
        """The numbers of a DataArray, which must be `count` if that is given."""
        with naming(f"array {shown(element.get('Name', 'Points'))}"):
            kind = element.get("type", "")
            form = element.get("format", "ascii")
            if kind not in KINDS:
                raise InputError(f"the type {shown(kind)} is not one of numbers")
            stored = np.dtype(self._order + KINDS[kind])
            text = "".join([element.text or "", *(child.tail or "" for child in element)]).encode()
            if form == "ascii":
                values = parse_numbers(text)
            else:
                if form == "appended":
                    source = self._appended
                    raw = self._raw
                    start = parse_count(element.get("offset"), "bytes before it", len(source))
                else:
                    source = text.translate(None, _WHITE_SPACE)
                    raw = False
                    start = 0
                data = self._bytes(source, start, raw, None if count is None else count * stored.itemsize)
                values = np.frombuffer(data, stored, len(data) // stored.itemsize)
            return values if count is None else Stream(values).rest(count, "values")

    def _bytes(self, source: bytes, start: int, raw: bool, expected: int | None) -> bytes:
        def first(size: int) -> bytes:
            data = source[start : start + size] if raw else _decoded(source, start, size)
            if len(data) < size:
                raise InputError("it is cut off or miscounted")
            return data

        def header(count: int) -> list[int]:
            return list(map(int, np.frombuffer(first(count * width), self._header)))

        width = self._header.itemsize
        if not source and not expected:
            return b""
        if not self._compressor:
            return first(width + self._spend(header(1)[0], expected))[width:]
        blocks, size, last = header(3)
        if blocks == 0:
            return b""
        sizes = header(3 + checked_count(blocks, "blocks", len(source)))[3:]
        self._spend((blocks - 1) * size + (last or size), expected)
        packed = first((3 + blocks) * width + sum(sizes))
        position = (3 + blocks) * width
        parts = []
        for block, packed_size in enumerate(sizes):
            wanted = last if last and block == blocks - 1 else size
            try:
                parts.append(_UNPACKERS[self._compressor](packed[position : position + packed_size], wanted))
            except (zlib.error, lzma.LZMAError, lz4.block.LZ4BlockError, OverflowError, ValueError):
                parts.append(b"")
            if len(parts[-1]) != wanted or not wanted:
                raise InputError(f"its compressed block {block} is damaged")
            position += packed_size
        return b"".join(parts)

    def _spend(self, size: int, expected: int | None) -> int:
        if expected is not None and size != expected:
            raise InputError(f"it has {size:,} bytes, where {expected:,} are needed")
        self._budget -= checked_count(size, "unpacked bytes", self._budget)
        return size


def _whole(unpacker: Any, block: bytes, size: int) -> bytes:
    """The block unpacked, or nothing unless it ends, with a good checksum, within about this size."""
    data = unpacker.decompress(block, size + 1)
    return data if unpacker.eof else b""


def _decoded(text: bytes, start: int, size: int) -> bytes:
    """The first `size` bytes of base64, in which a header may be encoded by itself, with its own padding."""
    data = b""
    for _ in range(2):
        end = min(start + -(-(size - len(data)) // 3) * 4, len(text))
        padding = text.find(b"=", start, end)
        end = end if padding < 0 else padding + 4 - (padding - start) % 4
        try:
            data += binascii.a2b_base64(text[start:end], strict_mode=True)
        except binascii.Error:
            raise InputError("its base64 text is cut off or damaged") from None
        if len(data) >= size:
            break
        start = end
    return data[:size]
