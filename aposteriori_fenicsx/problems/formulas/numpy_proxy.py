"""A copy of a function that sees a stand-in for NumPy. The function itself, its module and NumPy stay as they are.

NumPy hands a call over to symbols only if one of them is itself an argument. It does not for `np.zeros(x.shape[1])`,
`np.array([x[0], x[1]])` or `table[index]`, so in the copy those names lead here.
"""

import builtins
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import Enum
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from .numpy_functions import Table
from .symbols import ARRAY_FUNCTIONS, LARGEST_TABLE, POINTS, as_symbols, holds_symbols

# Functions that may make an array with an entry for each point out of nothing but the number of points.
_ALLOCATING: Any = {np.zeros, np.ones, np.full, np.empty, np.tile, np.repeat}
# Other functions whose results may serve as tables.
_TABULATING: Any = {np.linspace, np.logspace, np.geomspace, np.arange}
_LIBRARIES = ("numpy", "scipy")
# An object with one of these is used for more than its attributes, and is left as it is.
_PROTOCOLS = ("__getitem__", "__iter__", "__len__", "__add__", "__mul__", "__float__", "__array__", "__enter__")


class _Attributes:
    """A module or a plain object, whose attributes are stand-ins. What is assigned to them stays here."""

    def __init__(self, original: Any) -> None:
        self.__original = original

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """For `isinstance` and `super`."""
        return type(self.__original)

    def __getattr__(self, name: str) -> Any:
        value = getattr(self.__original, name)
        if isinstance(value, MethodType) and value.__self__ is self.__original:
            return MethodType(_stand_in(value.__func__, {}), self)
        return _stand_in(value, {})

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.__getattr__("__call__")(*arguments, **options)


class _Ufunc:
    """A ufunc that also finds symbols in lists."""

    def __init__(self, ufunc: Any) -> None:
        self._ufunc = ufunc

    def __call__(self, *inputs: Any, **options: Any) -> Any:
        return self._ufunc(*(as_symbols(value) if holds_symbols(value) else value for value in inputs), **options)

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self._ufunc, name)
        return _Ufunc(attribute) if callable(attribute) else attribute


def with_numpy_proxy(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of the function, and of the functions and objects that it names, to be called on symbols."""
    return _stand_in(function, {})


def _stand_in(value: Any, copies: dict[FunctionType, FunctionType]) -> Any:
    if type(value) in (_Attributes, _Ufunc):
        return value
    if isinstance(value, ModuleType):
        return _Attributes(value)
    if type(value) in (list, tuple) and len(value) <= LARGEST_TABLE:
        items = [_stand_in(item, copies) for item in value]
        return items if type(value) is list else tuple(items)
    if type(value) is dict and len(value) <= LARGEST_TABLE:
        return {key: _stand_in(item, copies) for key, item in value.items()}
    if type(value) is np.ndarray:
        return value.view(Table)
    if isinstance(value, np.ufunc):
        return _Ufunc(value)
    if isinstance(value, MethodType):
        return MethodType(_stand_in(value.__func__, copies), _stand_in(value.__self__, copies))
    if type(value) is partial:
        arguments = [_stand_in(argument, copies) for argument in value.args]
        options = {name: _stand_in(option, copies) for name, option in value.keywords.items()}
        return partial(_stand_in(value.func, copies), *arguments, **options)
    if callable(value) and str(getattr(value, "__module__", "")).partition(".")[0] in _LIBRARIES:
        known = any(value is function for function in (*ARRAY_FUNCTIONS, *_ALLOCATING, *_TABULATING))
        return partial(_call_numpy, value) if known else value
    if isinstance(value, FunctionType):
        return copies.get(value) or _copy(value, copies)
    return _Attributes(value) if _is_plain(value) else value


def _is_plain(value: Any) -> bool:
    """Whether the object serves only to hold attributes and methods."""
    if isinstance(value, type | Enum) or not hasattr(value, "__dict__"):
        return False
    return not any(hasattr(type(value), name) for name in _PROTOCOLS)


def _call_numpy(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    if function in ARRAY_FUNCTIONS and holds_symbols((*arguments, *options.values())):
        return ARRAY_FUNCTIONS[function](*arguments, **options)
    result = (np.zeros if function is np.empty else function)(*arguments, **options)
    if function in _ALLOCATING and POINTS in result.shape:
        return as_symbols(result)
    return _stand_in(result, {})


def _copy(function: FunctionType, copies: dict[FunctionType, FunctionType]) -> FunctionType:
    names = function.__globals__.copy()
    names["__builtins__"] = vars(builtins) | {"__import__": _import}
    cells = tuple(CellType() for _ in function.__closure__ or ())
    # The copy is noted before it is filled, since a function may name itself.
    copy = copies[function] = FunctionType(function.__code__, names, function.__name__, None, cells)
    for name in set(_names_in(function.__code__)) & names.keys():
        names[name] = _stand_in(names[name], copies)
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            cell.cell_contents = _stand_in(original.cell_contents, copies)
    copy.__defaults__ = tuple(_stand_in(value, copies) for value in function.__defaults__ or ())
    copy.__kwdefaults__ = {name: _stand_in(value, copies) for name, value in (function.__kwdefaults__ or {}).items()}
    return copy


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)


def _import(*arguments: Any, **options: Any) -> Any:
    """For `import numpy` within a function."""
    return _stand_in(builtins.__import__(*arguments, **options), {})
