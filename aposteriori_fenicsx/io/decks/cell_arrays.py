"""Arrays with a value for each cell of the grid, as keywords give and edit them, in the deck's units."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...errors import InputError
from ...kernels.types import BoolArray, FloatArray
from .items import read_array
from .keywords import MULTIPLIERS, RULES, Form
from .records import Keyword, Record

type Box = tuple[slice, ...]

_NOT_BY_CELL = ("COORD", "ZCORN", "DXV", "DYV", "DZV")
_DEFAULT_TO_ONE = {
    "ACTNUM",
    "NTG",
    "MULTPV",
    "MULTNUM",
    "FLUXNUM",
    "PVTNUM",
    "SATNUM",
    "EQLNUM",
    "FIPNUM",
    *MULTIPLIERS,
}
_MAY_OMIT_LOWER_LAYERS = ("DX", "DY", "DZ", "TOPS")
_REGIONS = {"M": "MULTNUM", "F": "FLUXNUM", "O": "OPERNUM"}
_OPERATIONS: dict[str, Callable[[FloatArray, float], FloatArray | float]] = {
    "EQUALS": lambda _, value: value,
    "EQUALREG": lambda _, value: value,
    "ADD": np.add,
    "ADDREG": np.add,
    "MULTIPLY": np.multiply,
    "MULTIREG": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}


@dataclass(frozen=True, eq=False)
class CellArrays:
    """The arrays so far.

    Attributes:
        shape: nz, ny and nx.
        values: Name → array of that shape, NaN where nothing is given.
        sources: Name → the keyword that last changed it.
    """

    shape: tuple[int, ...]
    values: dict[str, FloatArray] = field(default_factory=dict)
    sources: dict[str, Keyword] = field(default_factory=dict)

    def __getitem__(self, name: str) -> FloatArray:
        """An array in natural order, with i running fastest. Where nothing is given it has its default, or NaN."""
        return self.values[name].ravel() if name in self.values else self._default(name).ravel()

    def _default(self, name: str) -> FloatArray:
        return np.full(self.shape, 1.0 if name in _DEFAULT_TO_ONE else np.nan)

    def cell_name(self, cell: int) -> str:
        """A cell as the deck calls it."""
        k, j, i = np.unravel_index(cell, self.shape)
        return f"({i + 1}, {j + 1}, {k + 1})"

    def require(self, name: str, cells: BoolArray, least: float = -np.inf, most: float = np.inf) -> None:
        """Refuse the deck unless the array is given, and within these bounds, in the chosen cells."""
        values = self[name]
        wrong = np.flatnonzero(cells & ~(np.isfinite(values) & (values >= least) & (values <= most)))
        if not len(wrong):
            return
        value = values[wrong[0]]
        cell = self.cell_name(wrong[0])
        bound = f"at least {least:g}" if value < least else f"at most {most:g}" if value > most else "finite"
        cause = f"is not given in cell {cell}" if np.isnan(value) else f"is {value:g} in cell {cell}, not {bound}"
        source = self.sources.get(name)
        raise source.error(f"{name} {cause}") if source else InputError(f"has no {name}")

    def checked(self, name: str, cells: BoolArray, least: float = -np.inf, most: float = np.inf) -> FloatArray:
        """The array, as `require` wants it in the chosen cells, and zero in the others."""
        self.require(name, cells, least, most)
        return np.where(cells, self[name], 0.0)

    def apply(self, keywords: Sequence[Keyword], wanted: Callable[[str], bool] = lambda _: True) -> None:
        """Carry out what these keywords do to the wanted arrays. A box ends with its section."""
        whole = tuple(slice(0, size) for size in self.shape)
        box = whole
        section = ""
        for keyword in keywords:
            if keyword.section != section:
                box = whole
                section = keyword.section
            if keyword.name in ("BOX", "ENDBOX"):
                box = self.box(keyword.records[0], whole) if keyword.records else whole
            elif keyword.rule.form is Form.ARRAY and keyword.name not in _NOT_BY_CELL and wanted(keyword.name):
                self._assign(keyword, box)
            elif keyword.name in _OPERATIONS or keyword.name == "COPY":
                self._edit(keyword, box, wanted)

    def box(self, record: Record, default: Box, names: Sequence[str] = ("K", "J", "I")) -> Box:
        """The cells between the items I1 and I2, J1 and J2, K1 and K2."""
        box = tuple(
            slice(record.index(f"{name}1", size, known.start), record.index(f"{name}2", size, known.stop - 1) + 1)
            for name, size, known in zip(names, self.shape, default, strict=True)
        )
        if any(part.start >= part.stop for part in box):
            raise record.error("the box ends before it starts")
        return box

    def _target(self, name: str, keyword: Keyword) -> FloatArray:
        """The array that a keyword is about to change."""
        if name not in self.values:
            self.values[name] = self._default(name)
        self.sources[name] = keyword
        return self.values[name]

    def _assign(self, keyword: Keyword, box: Box) -> None:
        """Carry out a keyword that lists an array's values in the box. A defaulted value stays as it was."""
        target = self._target(keyword.name, keyword)[box]
        values = read_array(keyword.records[0], target.size)
        if keyword.name in _MAY_OMIT_LOWER_LAYERS and len(values) and len(values) % target[0].size == 0:
            target = target[: len(values) // target[0].size]
        if len(values) != target.size:
            raise keyword.error(f"has {len(values):,} values for {target.size:,} cells")
        np.copyto(target, values.reshape(target.shape), where=~np.isnan(values.reshape(target.shape)))

    def _edit(self, keyword: Keyword, box: Box, wanted: Callable[[str], bool]) -> None:
        """Carry out EQUALS, COPY, ADD and their kin. A record without a box of its own keeps the one before."""
        regional = keyword.name.endswith("REG")
        copying = keyword.name == "COPY"
        for record in keyword.records:
            box = box if regional else self.box(record, box)
            name = self._name(record, "ARRAY" if regional else "target" if copying else "field", [keyword.section])
            if not wanted(name):
                continue
            source = self._name(record, "src", ()) if copying else name
            if source not in self.values and source not in _DEFAULT_TO_ONE and not keyword.name.startswith("EQUAL"):
                raise record.error(f"{source} has no values yet")
            cells: Box | BoolArray = box
            if regional:
                regions = self[
                    _REGIONS[record.choice("REGION_NAME", _REGIONS, "M" if "MULTNUM" in self.values else "F")]
                ]
                cells = regions.reshape(self.shape) == record.need("REGION_NUMBER")
            values = self[source].reshape(self.shape)[cells]
            if not copying:
                item = next((n for n in record.items if n.lower() in ("value", "factor", "shift")), "value")
                with np.errstate(over="ignore", invalid="ignore"):
                    values = np.asarray(_OPERATIONS[keyword.name](values, record.number(item)))
            self._target(name, keyword)[cells] = values

    def _name(self, record: Record, item: str, sections: Collection[str]) -> str:
        """The array that an item names, which must be one that these sections may change."""
        name = str(record.need(item)).strip().upper()
        rule = RULES.get(name)
        if name not in self.values and (rule is None or rule.form is not Form.ARRAY or name in _NOT_BY_CELL):
            raise record.error(f"the array {name[:40]} is not supported")
        if rule and any(section and section not in rule.sections for section in sections):
            raise record.error(f"{name} can only be changed in {' or '.join(rule.sections)}")
        return name
