"""From the keywords to the nodes, elements and sets of the whole assembly.

Each instance numbers its nodes and elements by itself, so these are known by keys: the instance's offset plus a label.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ....errors import InputError
from ....kernels.ragged import ranges
from ....kernels.types import FloatArray, IntArray
from ....mesh.element_lists import Shape
from ...parsing.limits import checked_count
from ...parsing.numbers import as_integers
from ...parsing.text import naming, shown
from .element_types import AXISYMMETRIC, WITHOUT_EXTENT, ElementType, element_type
from .keywords import CHANGES_THE_MESH, CONSTRAINS, HARMLESS, Keyword
from .placement import Placement, instance_placement, system_placement

LABEL_COUNT = 1 << 32
# A surface is a set of the keys of elements times this, plus the number of a side from 1; 0 stands for any other.
SIDE_COUNT = 8
_AXISYMMETRIC = "The file's axisymmetric elements are taken as plane ones: the flow is plane, not around an axis."


@dataclass
class Scope:
    """A part, an instance or the whole model.

    Attributes:
        node_keys: In stretches, like `points`.
        points: Each stretch has shape (nodes, 3).
        blocks: Each one's type, and a row for each element: its key, then those of its nodes with the corners first.
        sets: For "NSET", "ELSET" and "SURFACE": a name in upper case → stretches of keys.
    """

    node_keys: list[IntArray] = field(default_factory=list)
    points: list[FloatArray] = field(default_factory=list)
    blocks: list[tuple[ElementType, IntArray]] = field(default_factory=list)
    sets: dict[str, dict[str, list[IntArray]]] = field(default_factory=lambda: {"NSET": {}, "ELSET": {}, "SURFACE": {}})

    def copy(self) -> "Scope":
        """The same content, to which more can be added."""
        sets = {kind: {name: list(parts) for name, parts in named.items()} for kind, named in self.sets.items()}
        return Scope(list(self.node_keys), list(self.points), list(self.blocks), sets)

    def size(self) -> int:
        """How many nodes, elements and members of sets there are."""
        members = (part for named in self.sets.values() for parts in named.values() for part in parts)
        return sum(map(len, (*self.node_keys, *(table for _, table in self.blocks), *members)))


class Model:
    """What the keywords define.

    Attributes:
        whole: All instances in their places. The set S of the instance I is called "I.S" here.
        spellings: The name of each set in upper case → as the file writes it. Internal sets have none.
        instance_sets: The name of a set within instances → its names in `whole`.
        assumes: Sentences about what the file states, and the mesh does not.
    """

    def __init__(self, keywords: Iterable[Keyword]) -> None:
        self.whole = Scope()
        self.spellings: dict[str, str] = {}
        self.instance_sets: dict[str, list[str]] = {}
        self.assumes: list[str] = []
        self._scope = self.whole
        self._parts: dict[str, Scope] = {}
        self._offsets: dict[str, int] = {}
        self._instance: tuple[str, Placement] | None = None
        self._system = Placement()
        self._size = 0
        self._in_options = False
        self._from_meshio = False
        for keyword in keywords:
            with naming(shown("*" + keyword.name).strip("'")):
                self._take(keyword)
        if self._scope is not self.whole:
            raise InputError("it is cut off: a part or an instance has no end")
        if not self._offsets and not self.whole.blocks:
            for name, part in self._parts.items():
                self._place(name, part, Placement())

    def _take(self, keyword: Keyword) -> None:
        readers = {
            "NODE": self._nodes,
            "ELEMENT": self._elements,
            "NSET": self._set,
            "ELSET": self._set,
            "SURFACE": self._surface,
            "PART": self._start_part,
            "INSTANCE": self._start_instance,
            "ENDPART": self._end,
            "ENDINSTANCE": self._end,
        }
        name = keyword.name
        if name in readers:
            readers[name](keyword)
        elif name == "SYSTEM":
            self._system = system_placement(keyword.numbers())
        elif name == "HEADING":
            self._from_meshio = b"written by meshio" in keyword.data
        elif CONSTRAINS.fullmatch(name):
            self.assumes.append(f"The file's *{name} is not applied: flow passes only between cells that touch.")
        elif CHANGES_THE_MESH.fullmatch(name) or not (HARMLESS.fullmatch(name) or self._in_options):
            raise InputError("this keyword is not read, and may change the mesh; list all nodes and elements instead")
        elif name in ("MATERIAL", "SURFACEINTERACTION", "CONNECTORBEHAVIOR", "STEP"):
            self._in_options = True

    def _count(self, more: float) -> None:
        self._size = checked_count(self._size + more, "nodes, elements and members of sets")

    def _add_to_set(self, kind: str, name: str, keys: IntArray, internal: bool = False) -> None:
        self._scope.sets[kind].setdefault(name.upper(), []).append(keys)
        if not internal:
            self.spellings.setdefault(name.upper(), name)

    def _nodes(self, keyword: Keyword) -> None:
        keyword.allow_only("NSET", "SYSTEM")
        if keyword.parameters.get("SYSTEM", "R").upper() != "R":
            raise InputError("only rectangular coordinates are read")
        lines = keyword.numbers()
        if np.any((lines.sizes < 2) | (lines.sizes > 7)):
            raise InputError("each line must have a node's label, its coordinates, and at most a normal")
        places = np.arange(len(lines.values)) - lines.offsets[lines.rows]
        table = np.zeros((len(lines), 7))
        table[lines.rows, places] = lines.values
        self._scope.node_keys.append(_labels(table[:, 0]))
        self._scope.points.append(self._system.applied(table[:, 1:4]))
        if "NSET" in keyword.parameters:
            self._add_to_set("NSET", keyword.required("NSET"), self._scope.node_keys[-1])

    def _elements(self, keyword: Keyword) -> None:
        keyword.allow_only("TYPE", "ELSET")
        name = keyword.required("TYPE").upper()
        labels = np.arange(0)
        if not WITHOUT_EXTENT.fullmatch(name):
            kind = element_type(name)
            lines = keyword.numbers()
            width = 1 + kind.nodes
            if len(lines.values) % width or not np.isin(np.arange(0, len(lines.values), width), lines.offsets).all():
                raise InputError(f"each element of type {name} must have a label and {kind.nodes} nodes")
            table = _labels(lines.values).reshape(-1, width)
            # A line of three nodes lists its middle one second.
            self._scope.blocks.append((kind, table[:, [0, 1, 3, 2]] if kind == (Shape.LINE, 2, 3) else table))
            labels = table[:, 0]
        # meshio calls every quadrilateral CAX4P.
        if AXISYMMETRIC.fullmatch(name) and not self._from_meshio:
            self.assumes.append(_AXISYMMETRIC)
        if "ELSET" in keyword.parameters:
            self._add_to_set("ELSET", keyword.required("ELSET"), labels)

    def _set(self, keyword: Keyword) -> None:
        kind = keyword.name
        instance = keyword.parameters.get("INSTANCE", "").upper()
        keyword.allow_only(kind, "ELSET", "INSTANCE", "GENERATE", "INTERNAL", "UNSORTED")
        if instance and instance not in self._offsets:
            raise InputError(f"there is no instance {shown(instance)}")
        offset = self._offsets.get(instance, 0)
        if kind == "NSET" and "ELSET" in keyword.parameters:
            elements = self._members("ELSET", keyword.required("ELSET"), instance)
            parts = [table[np.isin(table[:, 0], elements), 1:].ravel() for _, table in self._scope.blocks]
        elif "GENERATE" in keyword.parameters:
            parts = [offset + self._generated(keyword)]
        elif re.search(rb"[^\d\s,]", keyword.data):
            parts = [self._members(kind, word, instance) for words in keyword.lines() for word in words]
        else:
            parts = [offset + _labels(keyword.numbers().values)]
        keys = np.concatenate([np.arange(0), *parts])
        self._add_to_set(kind, keyword.required(kind), keys, internal="INTERNAL" in keyword.parameters)

    def _generated(self, keyword: Keyword) -> IntArray:
        lines = keyword.numbers()
        if np.any((lines.sizes < 2) | (lines.sizes > 3)):
            raise InputError("each line must have a first label, a last one and perhaps a step")
        labels = _labels(lines.values)
        starts = lines.offsets[:-1]
        steps = np.where(lines.sizes == 3, np.maximum(labels[lines.offsets[1:] - 1], 1), 1)
        counts = np.maximum((labels[starts + 1] - labels[starts]) // steps + 1, 0)
        self._count(counts.sum())
        return np.repeat(labels[starts], counts) + np.repeat(steps, counts) * ranges(0 * counts, counts)

    def _members(self, kind: str, word: str, instance: str = "") -> IntArray:
        """The keys that a word stands for: a label or a set, perhaps after an instance's name and a point."""
        name = f"{instance}.{word.upper()}" if instance else word.upper()
        owner, _, label = name.rpartition(".")
        if re.fullmatch(r"[0-9]{1,9}", label) and (not owner or owner in self._offsets):
            return np.array([self._offsets.get(owner, 0) + int(label)])
        if name not in self._scope.sets[kind]:
            raise InputError(f"there is no set {shown(word)}")
        self._count(sum(map(len, self._scope.sets[kind][name])))
        return np.concatenate(self._scope.sets[kind][name])

    def _surface(self, keyword: Keyword) -> None:
        kind = keyword.parameters.get("TYPE", "ELEMENT").upper()
        name = keyword.required("NAME")
        internal = "INTERNAL" in keyword.parameters
        if kind not in ("ELEMENT", "NODE") or keyword.parameters.keys() & {"COMBINE", "CROP"}:
            return
        for members, *rest in keyword.lines():
            if kind == "NODE":
                self._add_to_set("NSET", name, self._members("NSET", members), internal)
            else:
                side = re.fullmatch(r"[SE]([1-6])", "".join(rest[:1]).upper())
                keys = SIDE_COUNT * self._members("ELSET", members) + (int(side[1]) if side else 0)
                self._add_to_set("SURFACE", name, keys, internal)

    def _open(self, scope: Scope) -> None:
        if self._scope is not self.whole:
            raise InputError("the part or instance before it has no end")
        self._scope = scope
        self._system = Placement()

    def _start_part(self, keyword: Keyword) -> None:
        name = keyword.required("NAME")
        if name.upper() in self._parts:
            raise InputError(f"two parts are called {shown(name)}")
        self._open(self._parts.setdefault(name.upper(), Scope()))

    def _start_instance(self, keyword: Keyword) -> None:
        keyword.allow_only("NAME", "PART")
        part = keyword.required("PART")
        if part.upper() not in self._parts:
            raise InputError(f"there is no part {shown(part)}")
        self._open(self._parts[part.upper()].copy())
        self._instance = keyword.required("NAME"), instance_placement(keyword.numbers())

    def _end(self, _: Keyword) -> None:
        if self._instance:
            self._place(self._instance[0], self._scope, self._instance[1])
        self._scope = self.whole
        self._instance = None
        self._system = Placement()

    def _place(self, name: str, scope: Scope, placement: Placement) -> None:
        """Add an instance to the whole, with a set of all its elements under its own name."""
        instance = name.upper()
        whole = self.whole
        if instance in self._offsets:
            raise InputError(f"two instances are called {shown(name)}")
        self._count(scope.size())
        offset = self._offsets[instance] = (1 + len(self._offsets)) * LABEL_COUNT
        whole.node_keys += [offset + keys for keys in scope.node_keys]
        whole.points += map(placement.applied, scope.points)
        whole.blocks += [(kind, offset + table) for kind, table in scope.blocks]
        whole.sets["ELSET"][instance] = [np.arange(0), *(offset + table[:, 0] for _, table in scope.blocks)]
        self.spellings[instance] = name
        for kind, named in scope.sets.items():
            shift = offset * SIDE_COUNT if kind == "SURFACE" else offset
            for own, parts in named.items():
                whole.sets[kind][f"{instance}.{own}"] = [shift + keys for keys in parts]
                if own in self.spellings:
                    self.spellings[f"{instance}.{own}"] = f"{name}.{self.spellings[own]}"
                    self.instance_sets.setdefault(own, []).append(f"{instance}.{own}")


def _labels(values: FloatArray) -> IntArray:
    labels = as_integers(values, "labels")
    if np.any((labels < 0) | (labels >= LABEL_COUNT)):
        raise InputError(f"a label is negative, or above {LABEL_COUNT - 1:,}")
    return labels
