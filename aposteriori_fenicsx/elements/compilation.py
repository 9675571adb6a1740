"""Compile the forms with FFCx, once for each machine, and find the addresses of their kernels."""

import hashlib
import importlib.util
import os
import shutil
import sysconfig
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import basix

from ..errors import ComputationError

# The tables of the basis functions are full of zeros, and these flags let the compiler drop their products.
_FLAGS = ["-O3", "-g0", "-fno-signed-zeros", "-ffinite-math-only", "-fno-trapping-math"]
_loaded: list[Any] = []


def cache_folder() -> Path:
    """Where compiled forms are kept: under XDG_CACHE_HOME, or under the temporary folder if that is read-only."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "aposteriori-fenicsx"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    except OSError:
        pass
    return _private_folder()


@cache
def _private_folder() -> Path:
    return Path(tempfile.mkdtemp(prefix="aposteriori-fenicsx-"))


@cache
def kernel_address(name: str, d: int, degree: int) -> int:
    """The address of the C function that integrates `forms.standalone(name, d, degree)` over one simplex.

    Not collective. A kernel is built in a folder of its own and then renamed, so any number of processes may ask at
    once, and a killed one leaves no lock. One that is already built loads without importing UFL or FFCx.
    """
    statement = Path(__file__).with_name("forms.py").read_bytes()
    version = f"{basix.__version__} {_FLAGS} {sysconfig.get_config_var('EXT_SUFFIX')}".encode()
    folder = cache_folder() / f"{name}-{d}-{degree}-{hashlib.sha256(statement + version).hexdigest()[:16]}"
    if not folder.is_dir():
        _build(name, d, degree, folder)
    library = next(folder.glob("*.so"))
    specification = importlib.util.spec_from_file_location(library.name.split(".")[0], library)
    assert specification is not None
    module = importlib.util.module_from_spec(specification)
    _loaded.append(module)
    form = next(getattr(module.lib, symbol) for symbol in dir(module.lib) if symbol.startswith("form_"))
    return int(module.ffi.cast("uintptr_t", form.form_integrals[0].tabulate_tensor_float64))


def _build(name: str, d: int, degree: int, folder: Path) -> None:
    from ffcx.codegeneration.jit import compile_forms

    from .forms import standalone

    scratch = Path(tempfile.mkdtemp(dir=folder.parent))
    try:
        compile_forms([standalone(name, d, degree)], cache_dir=scratch, cffi_extra_compile_args=_FLAGS)
        scratch.rename(folder)
    except Exception as error:
        if not folder.is_dir():
            raise ComputationError(
                f"FFCx could not compile a form ({error}). It needs a C compiler and Python's headers: on Debian, "
                "install gcc and python3-dev"
            ) from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
