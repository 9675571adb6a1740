"""Keep the machine code of kernels on disk, so that old code is never run.

Numba's own cache looks only at the file that defines a kernel. It misses a change to a kernel that this one calls, as
any upgrade may bring. Here each compilation is one file, named by the `fingerprint` of all that went into it. There is
no index, so processes that compile at the same time cannot spoil each other's entries.
"""

import hashlib
import pickle
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import config, serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from .cache_folders import readable_folders, store, writable_folder
from .fingerprints import fingerprint

# An entry that a newer one replaces is kept for so many seconds, since another installation may still use it.
_KEPT_WHEN_REPLACED = 30 * 24 * 3600
_CHECKSUM_BYTES = 32
_NUMBA_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE", "USING_SVML")


class KernelCache(NullCache):
    """What one kernel's dispatcher asks before it compiles, and tells afterwards."""

    def __init__(self, function: Callable[..., object], options: dict[str, Any]) -> None:
        self._function = function
        self._options = options

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The kernel as compiled for these types of arguments, or None if no folder has it whole."""
        # Numba's own cache refreshes the context, which loads all that only the compiler needs and takes a fifth of a
        # small run. Machine code needs just the runtime that allocates its arrays.
        rtsys.initialize(context)
        name = self._entry_name(signature, context.codegen())
        for folder in readable_folders():
            if (content := _checked_content(folder / name)) is not None:
                return CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Store a compilation. A disk that is full or read-only costs only the time to compile it again."""
        folder = writable_folder()
        if folder is None or result.library.has_dynamic_globals:
            return
        name = self._entry_name(signature, result.codegen)
        content = serialize.dumps(result._reduce())
        store(name, hashlib.sha256(content).digest() + content)
        with suppress(OSError):
            _remove_replaced(folder / name)

    @cached_property
    def _code(self) -> str:
        """Taken at the first call, when all the globals that the kernel reads are defined."""
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        settings = [getattr(config, name, None) for name in _NUMBA_SETTINGS]
        return fingerprint((self._function, self._options, versions, repr(settings)))

    def _entry_name(self, signature: Any, codegen: Any) -> str:
        """The kernel, a hash of what it is compiled for, and a hash of what it is compiled from."""
        target = fingerprint((signature, codegen.magic_tuple()))
        return f"{self._function.__module__}.{self._function.__name__}-{target[:24]}-{self._code[:24]}.kernel"


def _checked_content(entry: Path) -> bytes | None:
    try:
        stored = entry.read_bytes()
    except OSError:
        return None
    checksum = stored[:_CHECKSUM_BYTES]
    content = stored[_CHECKSUM_BYTES:]
    return content if hashlib.sha256(content).digest() == checksum else None


def _remove_replaced(entry: Path) -> None:
    kernel_and_target = entry.name.rpartition("-")[0]
    for other in entry.parent.glob(f"{kernel_and_target}-*"):
        if other.stat().st_mtime < time.time() - _KEPT_WHEN_REPLACED:
            other.unlink()
