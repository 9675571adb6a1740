"""From the text of a case file to its tables: TOML, and what people mean by it where that is beyond doubt."""

import re
import tomllib
from typing import Any

from ...errors import InputError
from ..parsing.text import shown

MOST_BYTES = 1 << 20
MOST_DEPTH = 16

# Each alternative ends at a line's end or the text's, so that the scan takes linear time on unclosed quotes too.
_TOKEN = re.compile(
    r"""(?P<comment>\#[^\n]*+)
      | (?P<string>"{3}(?:\\.|[^"\\]|"(?!""))*+"{0,5} | '{3}(?:[^']|'(?!''))*+'{0,5}
                   | "(?:\\[^\n]|[^"\\\n])*+"? | '[^'\n]*+'?)
      | [“”„](?P<curly>[^“”„"\n]*+)[“”"] | [‘’](?P<single>[^‘’'\n]*+)[‘’']
      | (?P<word>[\w.+\-−–]++)
      | (?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_NUMBER = re.compile(r"([-+]?)(?=\.?\d)(\d*+)(\.\d*+)?(?:[dDeE]([-+]?\d++))?", re.ASCII)
_BLANKS = {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u3000": " ", "\f": " ", "\u200b": ""}
_PLACE = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)")
_HINTS = {
    r'"[^"]*\\': "write a path with / in place of \\",
    r"=\s*[-+]?\d+,\d": "write a decimal point, not a comma",
    r"=\s*(?!true|false)[A-Za-z(]|=\s*[-+.\d][^#\"']*[*/^%]": "put text and formulas in quotes",
    r"^\s*\[boundary\]": "write [[boundary]] above each condition",
    r"^\s*\[(leak|barrier|well|probe)\]": "a table that is repeated takes double brackets, as in [[well]]",
    r"^\s*(;|//|%|!)": "start a comment with #",
    r"^\s*\w+\s*:": "write key = value",
}


def parse_tables(text: str) -> dict[str, Any]:
    """The tables of a case file."""
    try:
        return tomllib.loads(_as_toml(text))
    except tomllib.TOMLDecodeError as error:
        lines, place = text.rstrip().split("\n"), _PLACE.search(str(error))
        number = min(int(place[1]), len(lines)) if place and place[1] else len(lines)
        line, cause = lines[number - 1].strip()[:200], _PLACE.sub("", str(error))[:120]
        hint = next((f"; {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
        raise InputError(f"line {number}: {shown(line)} is not valid TOML ({cause}){hint}") from None


def _as_toml(text: str) -> str:
    """The text with plain quotes, blanks and numbers, if it is within the limits that keep the parser quick."""
    parts = []
    depth = 0
    dots = 0
    in_value = False
    for token in _TOKEN.finditer(text):
        part = token[0]
        kind = token.lastgroup
        if kind == "comment":
            part = ""
        elif kind in ("curly", "single"):
            part = f"'{token[kind]}'"
        elif kind == "word":
            dots += part.count(".")
            part = _value(part) if in_value else part
        elif kind == "other":
            depth += (part in "[{") - (part in "]}")
            dots = 0 if part in "=,\n" else dots
            in_value = part == "=" or (in_value and (part != "\n" or depth > 0))
            part = _BLANKS.get(part, part)
        if max(depth, dots) > MOST_DEPTH or (kind == "word" and len(part) > 200):
            cause = (
                f"{shown(part)} is too long" if len(part) > 200 > dots else f"nesting is limited to {MOST_DEPTH} levels"
            )
            raise InputError(f"line {text.count('\n', 0, token.start()) + 1}: {cause}")
        parts.append(part)
    return "".join(parts)


def _value(word: str) -> str:
    """A number as Fortran or a word processor writes it, or Python's True, as TOML wants it."""
    if word.lower() in ("true", "false"):
        return word.lower()
    number = _NUMBER.fullmatch(word.replace("−", "-").replace("–", "-"))
    if not number:
        return word
    sign, whole, fraction, exponent = number.groups("")
    return f"{sign}{whole.lstrip('0') or '0'}{fraction and fraction.ljust(2, '0')}{exponent and 'e' + exponent}"
