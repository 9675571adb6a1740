"""Compile the forms with FFCx, once for each machine, and find the addresses of their kernels.

A compiled form is one shared library in a cache folder. Its name holds a hash of all that it was made from, and a hash
of its own bytes, because loading a damaged library can crash the process. It appears whole, by a rename, so any number
of processes may ask at once, and a killed one leaves no lock.
"""

import ast
import hashlib
import importlib
import importlib.util
import os
import platform
import sysconfig
import tempfile
from functools import cache
from importlib import metadata
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from ..errors import ComputationError
from ..kernels.cache_folders import readable_folders, store, takes_files, writable_folder
from ..kernels.fingerprints import fingerprint

# The tables of the basis functions are full of zeros, and these flags let the compiler drop their products.
_FLAGS = ["-O3", "-g0", "-fno-signed-zeros", "-ffinite-math-only", "-fno-trapping-math"]
_FORM_COMPILERS = ("fenics-basix", "fenics-ffcx", "fenics-ufl")
# The libraries must stay loaded for as long as their addresses are in use.
_loaded: list[Any] = []


@cache
def kernel_address(name: str, d: int, degree: int) -> int:
    """The address of the C function that integrates `forms.standalone(name, d, degree)` over one simplex.

    Not collective. A kernel that is already built loads without importing UFL or FFCx.
    """
    stem = f"form.{name}-{d}-{degree}-{_made_from()}"
    module = _stored_module(stem) or _compiled_module(stem, name, d, degree)
    _loaded.append(module)
    form = next(getattr(module.lib, symbol) for symbol in dir(module.lib) if symbol.startswith("form_"))
    return int(module.ffi.cast("uintptr_t", form.form_integrals[0].tabulate_tensor_float64))


@cache
def _made_from() -> str:
    """A hash of the forms' text, the versions that translate it, the compiler's flags and the kind of machine."""
    statement = _source_and_imports(f"{__package__}.forms", set())
    versions = [metadata.version(name) for name in _FORM_COMPILERS]
    flags = [*_FLAGS, os.environ.get("CFLAGS")]
    machine = [platform.machine(), sysconfig.get_config_var("EXT_SUFFIX")]
    return fingerprint((statement, versions, flags, machine))[:24]


def _source_and_imports(module: str, met: set[str]) -> list[object]:
    """A module's source and what it imports from this package: a constant's value, or else the same of its module.

    The module itself is not run, since that of the forms would load UFL.
    """
    if module in met:
        return []
    met.add(module)
    specification: Any = importlib.util.find_spec(module)
    source = specification.loader.get_source(module)
    parts: list[object] = [source]
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.level:
            origin = importlib.util.resolve_name("." * node.level + (node.module or ""), specification.parent)
            names = [alias.name for alias in node.names]
            imported = importlib.__import__(origin, fromlist=names)
            for value in (getattr(imported, name) for name in names):
                if isinstance(value, ModuleType):
                    parts += _source_and_imports(value.__name__, met)
                elif isinstance(value, FunctionType | type):
                    parts += _source_and_imports(value.__module__, met)
                else:
                    parts.append(value)
    return parts


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def _stored_module(stem: str) -> Any | None:
    """The first library of this form that is whole and loads. Its file is named STEM.CHECKSUM.MODULE.so."""
    for library in (file for folder in readable_folders() for file in folder.glob(f"{stem}.*.*.so")):
        checksum, module_name = library.name.split(".")[-3:-1]
        try:
            if _checksum(library.read_bytes()) == checksum:
                specification: Any = importlib.util.spec_from_file_location(module_name, library)
                return importlib.util.module_from_spec(specification)
        except (OSError, ImportError):
            continue
    return None


def _compiled_module(stem: str, name: str, d: int, degree: int) -> Any:
    """Compile and load a form, and store it if there is a place."""
    from ffcx.codegeneration.jit import compile_forms
    from ffcx.options import FFCX_DEFAULT_OPTIONS

    from .forms import standalone

    # Stated in full, so that a user's ffcx_options.json cannot change what is stored.
    options = {option: default for option, (_, default, *_) in FFCX_DEFAULT_OPTIONS.items()}
    form = standalone(name, d, degree)
    # The library is loaded from where it is built, and many clusters run no code from the temporary folder.
    folder = writable_folder()
    if folder and not takes_files(folder):
        folder = None
    try:
        with tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
            _, module, _ = compile_forms([form], options, cache_dir=Path(scratch), cffi_extra_compile_args=_FLAGS)
            content = Path(module.__file__).read_bytes()
    except Exception as error:
        raise ComputationError(
            f"FFCx could not compile a form ({error}). It needs a writable folder, a C compiler and Python's headers: "
            "on Debian, install gcc and python3-dev. `aposteriori doctor` shows what is there"
        ) from error
    store(f"{stem}.{_checksum(content)}.{module.__name__}.so", content)
    return module
