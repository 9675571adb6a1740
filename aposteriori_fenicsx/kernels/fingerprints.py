"""A hash of everything that a kernel's machine code is made from.

Numba compiles into a kernel the kernels that it calls, the values of the globals that it reads, and the layout of the
named tuples that it takes. The fingerprint follows all of those, across files. It leaves out docstrings, comments and
line numbers, so an edit recompiles only the kernels whose code it can change.
"""

import hashlib
import sys
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types

# For each kind of named tuple, what `compiled.implements` has registered for the kernels that are given one.
IMPLEMENTATIONS: defaultdict[type, list[object]] = defaultdict(list)


def fingerprint(value: object) -> str:
    """The hash of a function, a Numba type, a constant, or a tuple of those."""
    return _Walk().digest(value)


class _Walk:
    """Describes values as text. A function or class stands there by its name, and its own description follows once."""

    def __init__(self) -> None:
        self._met: set[Any] = set()
        self._pending: list[Any] = []

    def digest(self, value: object) -> str:
        parts = [self._describe(value)]
        while self._pending:
            definition = self._pending.pop()
            parts.append(self._function(definition) if isinstance(definition, FunctionType) else self._kind(definition))
        return hashlib.sha256("\n".join(parts).encode()).hexdigest()

    def _describe(self, value: Any) -> str:
        if isinstance(value, tuple | list):
            return f"{self._describe(type(value))}({', '.join(map(self._describe, value))})"
        if isinstance(value, dict):
            return self._describe(list(value.items()))
        if isinstance(value, set | frozenset):
            return repr(sorted(map(self._describe, value)))
        if isinstance(value, np.ndarray | np.generic):
            return f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
        if isinstance(value, types.Type):
            return self._numba_type(value)
        if isinstance(value, ModuleType):
            return value.__name__
        if hasattr(value, "py_func"):
            return self._describe((value.py_func, value.targetoptions))
        if hasattr(value, "_defn"):
            # An intrinsic writes LLVM's instructions itself, with the help of whatever else its file holds.
            return f"{self._describe(value._defn)} {_source_hash(value._defn.__module__)}"
        if isinstance(value, FunctionType | type):
            if not _is_library(value.__module__) and value not in self._met:
                self._met.add(value)
                self._pending.append(value)
            return f"{value.__module__}.{value.__qualname__}"
        # An address in the text differs from run to run, so whatever else has one is compiled anew: slow, but right.
        return repr(value)

    def _numba_type(self, kind: Any) -> str:
        parts = [kind.name, _source_hash(type(kind).__module__)]
        if isinstance(kind, types.BaseTuple):
            parts += [getattr(kind, "instance_class", None), *kind.types]
        if isinstance(kind, types.Dispatcher):
            parts = [kind.dispatcher]
        return self._describe(parts)

    def _kind(self, kind: type) -> str:
        layout = getattr(kind, "_fields", None), getattr(kind, "_field_defaults", None)
        return self._describe((kind, layout, IMPLEMENTATIONS.get(kind, [])))

    def _function(self, function: FunctionType) -> str:
        codes = list(_nested_codes(function.__code__))
        names = sorted({name for code in codes for name in code.co_names})
        read = {name: function.__globals__[name] for name in names if name in function.__globals__}
        modules = [
            value for value in read.values() if isinstance(value, ModuleType) and not _is_library(value.__name__)
        ]
        attributes = [vars(module)[name] for module in modules for name in names if name in vars(module)]
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        defaults = function.__defaults__, function.__kwdefaults__
        instructions = [_instructions(code, function.__doc__) for code in codes]
        return self._describe((function, instructions, read, attributes, closure, defaults))


def _nested_codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested_codes(constant)


def _instructions(code: CodeType, docstring: str | None) -> str:
    """The bytecode, with the names and constants that it refers to by number."""
    constants = [
        sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant
        for constant in code.co_consts
        if not isinstance(constant, CodeType) and (docstring is None or constant is not docstring)
    ]
    return repr((code.co_code, code.co_exceptiontable, code.co_names, code.co_varnames, code.co_argcount, constants))


def _is_library(module: str) -> bool:
    """Whether the module's content is fixed by the versions that are part of every entry's name."""
    package = module.partition(".")[0]
    return package in sys.stdlib_module_names or package in ("llvmlite", "numba", "numpy")


@cache
def _source_hash(name: str) -> str:
    if _is_library(name):
        return ""
    module: Any = sys.modules[name]
    return hashlib.sha256(module.__loader__.get_data(module.__file__)).hexdigest()
