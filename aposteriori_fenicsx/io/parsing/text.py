"""Read users' files, and decode them however they were saved."""

import codecs
import stat
import string
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from ...errors import InputError
from . import limits

type FilePath = str | PathLike[str]

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
# A gzip file is unpacked by so many bytes at a time, with a test of the limit after each.
_CHUNK = 1 << 24


@contextmanager
def naming(place: FilePath) -> Iterator[None]:
    """Start the message of any `InputError` from the block with this file or place."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{place}: "):
            raise
        raise InputError(f"{place}: {error}") from error


def read_text(path: FilePath, limit: int = limits.TEXT_BYTES) -> str:
    """The text of a file of at most `limit` bytes; see `decode`."""
    with naming(path):
        return decode(read_bytes(path, limit))


def read_bytes(path: FilePath, limit: int = limits.FILE_BYTES) -> bytes:
    """The content of a file of at most `limit` bytes, unpacked if it is gzipped."""
    with naming(path):
        try:
            status = Path(path).stat()
            if not stat.S_ISREG(status.st_mode):
                raise InputError("is a folder, not a file" if stat.S_ISDIR(status.st_mode) else "is not a regular file")
            if status.st_size > limit:
                raise InputError(f"has {status.st_size:,} bytes, and the limit is {limit:,}")
            data = Path(path).read_bytes()
        except FileNotFoundError:
            raise InputError("no such file") from None
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}") from None
        except InputError:
            raise
        except ValueError:
            raise InputError("is not a possible file name") from None
        return _gunzip(data, min(limit, limits.unpacked_limit(len(data)))) if data.startswith(b"\x1f\x8b") else data


def decode(data: bytes) -> str:
    """Text with plain line feeds, from UTF-8, UTF-16 or UTF-32 with or without a mark, or else Windows-1252."""
    data = narrowed(data)
    if b"\0" in data:
        if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
            raise InputError("is a workbook or an archive, not a text file: save it as CSV or plain text")
        raise InputError(f"is not a text file: byte {data.index(0)} is zero")
    return decode_name(with_line_feeds(data)).replace("\ufeff", "")


def decode_name(data: bytes) -> str:
    """Bytes as UTF-8 if they are that, and otherwise as Windows-1252."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def narrowed(data: bytes) -> bytes:
    """UTF-16 and UTF-32 as UTF-8, and anything else, binary data included, as it is; without a byte-order mark."""
    encoding = _wide_encoding(data)
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except UnicodeDecodeError as error:
            raise InputError(f"is {encoding.upper()} text that is cut off or damaged at byte {error.start}") from None
    return data.removeprefix(codecs.BOM_UTF8).removeprefix(codecs.BOM_UTF8)


def with_line_feeds(text: bytes) -> bytes:
    """With every kind of line end as a line feed, and without the end-of-file mark of DOS."""
    if b"\r" in text:
        text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return text.removesuffix(b"\x1a")


def shown(text: str | bytes) -> str:
    """A user's text, short and quoted, for a message."""
    text = decode_name(text[:200]) if isinstance(text, bytes) else text
    return repr(text if len(text) <= 40 else text[:40] + "…")


def _wide_encoding(data: bytes) -> str | None:
    """Which of `_WIDE_ENCODINGS` the data have: by their byte-order mark, or because their start is ASCII in it."""
    for encoding in _WIDE_ENCODINGS:
        if data.startswith("\ufeff".encode(encoding)):
            return encoding
    if b"\0" in data[:400]:
        for encoding in _WIDE_ENCODINGS:
            start = data[:400].decode(encoding, errors="replace")
            if "\0" not in start and 2 * sum(character in string.printable for character in start) > len(start):
                return encoding
    return None


def _gunzip(data: bytes, limit: int) -> bytes:
    parts = []
    size = 0
    stream = zlib.decompressobj(wbits=31)
    try:
        while not stream.eof:
            parts.append(stream.decompress(data, _CHUNK))
            data, size = stream.unconsumed_tail, size + len(parts[-1])
            if size > limit:
                raise InputError(f"unpacks to more than {limit:,} bytes, the limit for a file of its size")
            if stream.eof and stream.unused_data.startswith(b"\x1f\x8b"):
                data, stream = stream.unused_data, zlib.decompressobj(wbits=31)
            elif not parts[-1] and not stream.eof:
                raise InputError("is a gzip file that is cut off")
    except zlib.error as error:
        raise InputError(f"is a damaged gzip file ({error})") from None
    return b"".join(parts)
