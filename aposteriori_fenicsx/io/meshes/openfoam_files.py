"""The syntax of OpenFOAM's files: the header, lists in ASCII or binary, and lists of dictionaries."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...kernels.ragged import Ragged
from ...kernels.types import IntArray
from ..parsing.numbers import Stream, as_integers, checked_rows, counted_rows, parse_count, parse_numbers
from ..parsing.text import decode_name, narrowed, read_bytes, with_line_feeds

_COMMENT = rb"//[^\r\n]*+|/\*(?:[^*]++|\*(?!/))*+(?:\*/)?"
SKIP = rb"(?:\s++|" + _COMMENT + rb")*+"
_HEADER = re.compile(SKIP + rb"FoamFile" + SKIP + rb'\{((?:"[^"]*+"|[^{}"]++|\{[^{}]*+\})*+)\}')
_ENTRY = re.compile(rb'\b(\w++)\s++("[^"]*+"|[^;\s]*+)[^;]*+')
_LIST = re.compile(SKIP + rb"(\d++)" + SKIP + rb"([({]?)")
_NESTED_END = re.compile(rb"\)\s*+\)")
_BLOCK = re.compile(SKIP + rb"([^\s{}();/]++)" + SKIP + rb"\{")
_LABELS = re.compile(rb"cellLabels\s++(?:List<label>)?")
_BRACKETS = bytes.maketrans(b"()", b"  ")


@dataclass
class FoamFile:
    """One file, and how far it has been read."""

    data: bytes
    position: int
    header: dict[bytes, bytes]

    def numbers(self, what: str, kind: str = "label", width: int = 1, limit: int = 0) -> NDArray[Any]:
        """The next list, of labels or of `width` scalars each. A list of equal entries may have `limit` of them."""
        count, bracket = self._opening(what)
        if bracket == b"{":
            value = self._text(self.data.find(b"}", self.position), what)
            if count > limit or len(value) != width:
                raise InputError(f"the list of {count:,} equal {what} does not fit the mesh")
            return np.tile(value, count)
        if count == 0:
            self.position += len(bracket)
            return np.empty(0)
        if self.header.get(b"format") != b"binary":
            end = self.data.find(b")", self.position) if width == 1 else self._nested_end()
            return Stream(self._text(end, what)).rest(count * width, what)
        architecture = self.header.get(b"arch", b"")
        bits = re.search(kind.encode() + rb"=(32|64)", architecture)
        size = int(bits[1]) // 8 if bits else 4 if kind == "label" else 8
        stream = Stream(self.data, self.position, ">" if b"MSB" in architecture else "<")
        values = stream.take(count * width, what, f"i{size}" if kind == "label" else f"f{size}")
        if self.data[stream.position : stream.position + 1] != b")":
            raise InputError(f"the list of {what} does not end after {count:,} entries")
        self.position = stream.position + 1
        return values

    def labels(self, what: str, limit: int = 0) -> IntArray:
        """The next list of labels."""
        return as_integers(self.numbers(what, limit=limit), what)

    def faces(self) -> Ragged:
        """The faces, as a list of lists or in compact form."""
        if self.header.get(b"class") == b"faceCompactList":
            offsets = self.labels("offsets")
            return checked_rows(self.labels("points of the faces"), offsets, "faces")
        count, _ = self._opening("faces")
        if self.header.get(b"format") != b"binary":
            return counted_rows(as_integers(self._text(self._nested_end(), "faces"), "faces"), count, "faces")
        raise InputError("a binary faceList is not read; rewrite the mesh with foamFormatConvert")

    def blocks(self, what: str) -> list[tuple[str, dict[bytes, bytes], IntArray]]:
        """A list of named dictionaries: each one's name, its entries, and its list of cells if it has one."""
        blocks: list[tuple[str, dict[bytes, bytes], IntArray]] = []
        for _ in range(self._opening(what)[0]):
            block = _BLOCK.match(self.data, self.position)
            end = self.data.find(b"}", block.end()) if block else -1
            if not block or end < 0:
                raise InputError(f"it is cut off or miscounted after {len(blocks)} {what}")
            listed = _LABELS.search(self.data, block.end(), end)
            members = np.arange(0)
            if listed:
                self.position = listed.end()
                members = self.labels("members of a zone", limit=1)
            self._close_block(self.position if listed else block.end())
            entries = _entries(self.data[block.end() : listed.start() if listed else self.position])
            blocks.append((decode_name(block[1].strip(b'"')), entries, members))
        return blocks

    def _close_block(self, position: int) -> None:
        depth = 1
        for brace in re.compile(_COMMENT + rb"|[{}]").finditer(self.data, position):
            depth += (brace[0] == b"{") - (brace[0] == b"}")
            if depth == 0:
                self.position = brace.end()
                return
        raise InputError("it is cut off: a brace is never closed")

    def _opening(self, what: str) -> tuple[int, bytes]:
        opening = _LIST.match(self.data, self.position)
        if not opening:
            raise InputError(f"the list of {what} does not start with its length")
        self.position = opening.end()
        return parse_count(opening[1], what), opening[2]

    def _nested_end(self) -> int:
        end = _NESTED_END.search(self.data, self.position)
        return end.end() - 1 if end else -1

    def _text(self, end: int, what: str) -> NDArray[Any]:
        if end < 0:
            raise InputError(f"it is cut off: the list of {what} has no end")
        start = self.position
        self.position = end + 1
        return parse_numbers(self.data, start, end, _BRACKETS)


def find_file(folder: Path, name: str) -> Path | None:
    """The file of this name, gzipped or not, if the folder has it."""
    return next((path for path in (folder / name, folder / f"{name}.gz") if os.path.isfile(path)), None)


def open_file(folder: Path, name: str) -> FoamFile:
    """The file, read up to the end of its header. Text loses its comments."""
    data = narrowed(read_bytes(find_file(folder, name) or folder / name))
    header = _HEADER.match(data)
    entries = _entries(header[1]) if header else {}
    if entries.get(b"format") != b"binary":
        data = with_line_feeds(data)
        if b"/" in data:
            data = re.sub(rb'"[^"\n]*+"|' + _COMMENT, lambda match: b"\n" * match[0].count(b"\n") or _kept(match), data)
        header = _HEADER.match(data)
    return FoamFile(data, header.end() if header else 0, entries)


def _kept(match: re.Match[bytes]) -> bytes:
    return match[0] if match[0].startswith(b'"') else b" "


def _entries(text: bytes) -> dict[bytes, bytes]:
    """The first word of each entry's value. Dictionaries within are passed over."""
    text = re.sub(rb"\{[^{}]*+\}", b";", re.sub(_COMMENT, b" ", text[: 1 << 16]))
    return dict(_ENTRY.findall(text))
