"""The keywords of an input file with their data, and which of them may be passed over."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ....errors import InputError
from ....kernels.ragged import Ragged
from ...parsing import limits
from ...parsing.numbers import parse_lines
from ...parsing.text import decode_name, naming, narrowed, read_bytes, shown, with_line_feeds

_COMMENT = re.compile(rb"^[ \t]*+\*\*[^\n]*+", re.MULTILINE)
# A keyword's line goes on in the next if it ends with a comma, and that one starts with a parameter.
_KEYWORD = re.compile(rb"^[ \t]*+\*((?:[^\n]*,[ \t]*+\n(?=[ \t]*+[A-Za-z][\w ]*+=))*+[^\n]*+)", re.MULTILINE)
_INCLUDE = re.compile(rb"^[ \t]*+\*(include\b[^\n]*+)", re.MULTILINE | re.IGNORECASE)
_FIELD = re.compile(r'(?:"[^"]*+"|[^,"])++')
_MOST_FILES = 1000
_DEEPEST_INCLUDE = 16

# Names are in upper case without spaces. These make, move or remove nodes or elements.
CHANGES_THE_MESH = re.compile(
    r"NGEN|NFILL|NCOPY|NMAP|ELGEN|ELCOPY|IMPORT.*|SYMMETRICMODELGENERATION|MODELCHANGE|IMPERFECTION|ADJUST"
    r"|PARAMETERSHAPEVARIATION|PERIODICMEDIA|ELEMENTPROGRESSIVEACTIVATION|ENRICHMENT|SUBSTRUCTURE.*"
)
# These connect nodes that no element connects.
CONSTRAINS = re.compile(r"TIE|MPC|EQUATION|EMBEDDEDELEMENT|CONTACT|CONTACTPAIR|GAP|CYCLICSYMMETRYMODEL")
# These say nothing of the mesh. Nor do the options of a material, an interaction or a step.
HARMLESS = re.compile(
    r"HEADING|PREPRINT|.*SECTION.*|MATERIAL|ORIENTATION|TRANSFORM|DISTRIBUTION.*|AMPLITUDE|BOUNDARY|INITIALCONDITIONS"
    r"|PHYSICALCONSTANTS|RESTART|PARAMETER|SURFACE.+|CONTACT.+|.*COUPLING|KINEMATIC|DISTRIBUTING|RIGIDBODY|MASS"
    r"|ROTARYINERTIA|SPRING|DASHPOT|CONNECTOR.*|HOURGLASSSTIFFNESS|TRANSVERSESHEARSTIFFNESS|NORMAL|NODALTHICKNESS"
    r"|TIMEPOINTS|FILMPROPERTY|FILTER|REBAR.*|UNITSYSTEM|STEP|ASSEMBLY|END.*"
)


@dataclass(frozen=True)
class Keyword:
    """A keyword's name and its parameters' names, in upper case without spaces, and the lines of data below it."""

    name: str
    parameters: dict[str, str]
    data: bytes

    def required(self, parameter: str) -> str:
        """The value of a parameter that must be given."""
        if not self.parameters.get(parameter):
            raise InputError(f"it needs the parameter {parameter}")
        return self.parameters[parameter]

    def allow_only(self, *known: str) -> None:
        """Refuse any other parameter."""
        if unknown := sorted(self.parameters.keys() - set(known)):
            raise InputError(f"the parameter {shown(unknown[0])} is not read, and may change the mesh")

    def numbers(self) -> Ragged:
        """The numbers of each line. A field that is left empty before another is 0."""
        text = re.sub(rb",[ \t]*+(?=,[ \t,]*+[^\s,])", b",0", self.data)
        return parse_lines(text.replace(b",", b" "))

    def lines(self) -> list[list[str]]:
        """The words of each line that has any."""
        return [words for line in decode_name(self.data).split("\n") if (words := _fields(line))]


def keywords_of(path: Path, data: bytes) -> Iterator[Keyword]:
    """The keywords of a file and of those that it includes, in order."""
    files = _Files(path.parent)
    text = files.expanded(data, 0)
    heads = list(_KEYWORD.finditer(text))
    if not heads or text[: heads[0].start()].strip():
        raise InputError("an Abaqus file starts with a keyword such as *Heading; if this is AVS-UCD, name it .avs")
    for head, end in zip(heads, [*(head.start() for head in heads[1:]), len(text)], strict=True):
        name, parameters = _parsed(head[1])
        body = text[head.end() + 1 : end]
        if name in ("NODE", "ELEMENT") and "INPUT" in parameters:
            body = files.included(parameters.pop("INPUT"), 1) + b"\n" + body
        yield Keyword(name, parameters, body)


def _fields(line: str) -> list[str]:
    return [word for field in _FIELD.findall(line) if (word := field.strip().replace('"', ""))]


def _parsed(line: bytes) -> tuple[str, dict[str, str]]:
    name, *fields = _fields(decode_name(line)) or [""]
    pairs = (field.partition("=") for field in fields)
    return "".join(name.upper().split()), {"".join(key.upper().split()): value.strip() for key, _, value in pairs}


@dataclass
class _Files:
    """The folder that included files are named from, and how many files and bytes have been included."""

    folder: Path
    count: int = 0
    size: int = 0

    def expanded(self, data: bytes, depth: int) -> bytes:
        """Text without comments, and with the text of each file in place of its *INCLUDE."""
        text = _COMMENT.sub(b"", with_line_feeds(data))
        return _INCLUDE.sub(lambda line: self.included(_parsed(line[1])[1].get("INPUT", ""), depth + 1), text)

    def included(self, name: str, depth: int) -> bytes:
        self.count += 1
        if depth > _DEEPEST_INCLUDE or self.count > _MOST_FILES:
            raise InputError(f"files include each other more than {_DEEPEST_INCLUDE} deep, or over {_MOST_FILES} times")
        path = self.folder / name.replace("\\", os.sep)
        with naming(path):
            data = narrowed(read_bytes(path, limits.TEXT_BYTES))
        self.size = limits.checked_count(self.size + len(data), "included bytes", limits.TEXT_BYTES)
        return self.expanded(data, depth)
