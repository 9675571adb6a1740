"""SUMMARY: the time series that a deck asks for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .geometry import Geometry
from .items import read_array
from .patterns import matches
from .records import Keyword, Script

# A vector's keyword is F for the field, W for a well or B for a block, and then its quantity. Flows are named by oil,
# water, gas or liquid; production or injection; and rate or total. A ratio divides two rates of production.
FLOWS = (*(f"{phase}{way}{kind}" for way in "PI" for phase in "OWG" for kind in "RT"), "LPR", "LPT")
RATIOS = {"WCT": ("W", "L"), "GOR": ("G", "O"), "WGR": ("W", "G"), "GLR": ("G", "L")}
BLOCK_SATURATIONS = {"BOSAT": "oil", "BSOIL": "oil", "BWSAT": "water", "BSWAT": "water", "BGSAT": "gas", "BSGAS": "gas"}

_ALWAYS = [f"F{name}" for name in (*FLOWS[:6], "WCT", "GOR", *FLOWS[8:12], "PR", "OIP", "WIP", "GIP")]
_OF_FIELD = {*_ALWAYS, *(f"F{name}" for name in (*FLOWS, *RATIOS))}
_OF_WELLS = ("WBHP", *(f"W{name}" for name in (*FLOWS, *RATIOS)))
_OF_BLOCKS = ("BPR", "BRS", *BLOCK_SATURATIONS)


@dataclass(frozen=True)
class SummaryVector:
    """One time series: its keyword, and its well, or its block as (i, j, k) from 1 and as a cell of the mesh."""

    keyword: str
    well: str | None = None
    block: tuple[int, ...] | None = None
    cell: int | None = None

    @property
    def name(self) -> str:
        """Such as FOPT, WBHP:INJ or BPR:10_10_3."""
        where = "_".join(map(str, self.block)) if self.block else self.well
        return f"{self.keyword}:{where}" if where else self.keyword


def read_vectors(script: Script, geometry: Geometry, wells: Sequence[str]) -> tuple[SummaryVector, ...]:
    """The field's vectors, and then those asked for. What cannot be given is only a warning."""
    vectors = [SummaryVector(name) for name in _ALWAYS]
    missing = []
    for keyword in script.within("SUMMARY"):
        if keyword.name == "ALL":
            vectors += [SummaryVector(name, well) for name in _OF_WELLS for well in wells]
        elif keyword.name in _OF_FIELD:
            vectors.append(SummaryVector(keyword.name))
        elif keyword.name in _OF_WELLS:
            words = re.findall(r"""'([^']*)'|"([^"]*)"|([^\s,]+)""", keyword.records[0].text)
            for pattern in ["".join(word).strip() for word in words] or ["*"]:
                vectors += [SummaryVector(keyword.name, well) for well in matches(pattern, wells)]
                missing += [] if matches(pattern, wells) or not wells else [f"{keyword.name}:{pattern}"]
        elif keyword.name in _OF_BLOCKS:
            blocks = _blocks(keyword, geometry)
            vectors += [vector for vector in blocks if vector.cell is not None]
            missing += [vector.name for vector in blocks if vector.cell is None]
        else:
            missing.append(keyword.name)
    if missing:
        names = list(dict.fromkeys(missing))
        listed = ", ".join(name[:40] for name in names[:30]) + (" and more" if len(names) > 30 else "")
        script.warnings.append(f"SUMMARY: not written, being unknown or of no well or active cell: {listed}.")
    return tuple(dict.fromkeys(vectors))


def _blocks(keyword: Keyword, geometry: Geometry) -> list[SummaryVector]:
    """The vectors of a keyword that lists blocks. That of an inactive one has no cell."""
    shape = geometry.arrays.shape
    numbers = np.cumsum(geometry.active) - 1
    vectors = []
    for record in keyword.records:
        block = read_array(record, 3)
        if len(block) != 3 or not np.all((block >= 1) & (block <= shape[::-1]) & (block % 1 == 0)):
            raise record.error("each record must give i, j and k of a cell of the grid")
        indices = block.astype(np.int64)
        cell = np.ravel_multi_index(tuple(indices[::-1] - 1), shape)
        number = int(numbers[cell]) if geometry.active[cell] else None
        vectors.append(SummaryVector(keyword.name, block=tuple(indices.tolist()), cell=number))
    return vectors
