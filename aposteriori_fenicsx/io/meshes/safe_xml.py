"""Parse XML that may be hostile: no entities, and a limited depth and number of elements."""

import re
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from ...errors import InputError
from ..parsing.limits import XML_DEPTH, XML_ELEMENTS
from ..parsing.text import decode_name

_DECLARATION = re.compile(rb"\A(\s*+)(?:<\?xml[^>]*+>)?")
_CHUNK = 1 << 24


def parse_xml(data: bytes) -> Element:
    """The root of a document in UTF-8 or Windows-1252, whatever it declares."""
    data = _DECLARATION.sub(rb"\1", data if data.isascii() else decode_name(data).encode())
    builder = TreeBuilder()
    parser = expat.ParserCreate("utf-8")
    depth = 0
    count = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth, count
        depth += 1
        count += 1
        if depth > XML_DEPTH or count > XML_ELEMENTS:
            raise InputError(f"its XML is nested more than {XML_DEPTH} deep, or has over {XML_ELEMENTS:,} elements")
        builder.start(tag, attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag)

    def refuse(*_: object) -> None:
        raise InputError(f"line {parser.CurrentLineNumber}: XML entities and attribute defaults are not accepted")

    parser.buffer_text = True
    parser.buffer_size = 1 << 20
    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse
    try:
        for position in range(0, len(data), _CHUNK):
            parser.Parse(data[position : position + _CHUNK], False)
        parser.Parse(b"", True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise InputError(f"line {error.lineno}: its XML is cut off or damaged ({cause})") from None
    finally:
        # `refuse` and the parser hold each other, which would keep the whole document in memory.
        parser.EntityDeclHandler = parser.AttlistDeclHandler = None
    return builder.close()
