"""HTML and SVG in which all text is escaped, unless it was built here."""

import html
import re

_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Markup(str):
    """Finished markup. Any other string is text, and so is the result of any string operation on this one."""


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """An element. In the name of an attribute, `_` stands for `-`, and is dropped at the end."""
    listed = "".join(f' {key.rstrip("_").replace("_", "-")}="{_escaped(value)}"' for key, value in attributes.items())
    return Markup(f"<{name}{listed}>{joined(*children)}</{name}>")


def joined(*parts: object) -> Markup:
    """Markup and text, one after the other."""
    return Markup("".join(part if isinstance(part, Markup) else _escaped(part) for part in parts))


def _escaped(value: object) -> str:
    return html.escape(_NOT_IN_XML.sub("\ufffd", str(value)))
