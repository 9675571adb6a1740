"""The cache of compiled forms outlives purges and damage, can be shared, and never holds an old form."""

import ctypes
import importlib
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from aposteriori_fenicsx.elements import compilation
from aposteriori_fenicsx.kernels import cache_folders
from aposteriori_fenicsx.problems import fields

FORM = ("divergence", 2, 0)


def forget():
    for memory in (
        compilation.kernel_address,
        compilation._made_from,
        cache_folders.writable_folder,
        cache_folders.readable_folders,
    ):
        memory.cache_clear()


def assert_kernel_works():
    """As in a new process. Each RT0 basis function has a unit flow through one side, so ∫ div u = ±1."""
    forget()
    kernel = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 7)(compilation.kernel_address(*FORM))
    tensor, corners = np.zeros(3), np.array([[0.0, 0, 0], [2, 0, 0], [0, 3, 0]])
    kernel(tensor.ctypes.data, None, None, corners.ctypes.data, None, None, None)
    assert np.abs(tensor) == pytest.approx(1)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache folder, which is the only one."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    yield cache_folders.chosen_folders()[0]
    forget()


def test_a_purged_or_damaged_form_is_compiled_again(folder):
    assert_kernel_works()
    (library,) = folder.iterdir()
    content = library.read_bytes()
    library.unlink()
    library.write_bytes(content[: len(content) // 2])
    assert_kernel_works()
    assert max(file.stat().st_size for file in folder.iterdir()) == pytest.approx(len(content), rel=0.1)

    shutil.rmtree(folder)
    compilation.kernel_address.cache_clear()
    compilation.kernel_address(*FORM)
    assert len(list(folder.iterdir())) == 1


def test_another_user_can_load_a_form_and_needs_no_compiler(folder):
    umask = os.umask(0o002)
    try:
        assert_kernel_works()
    finally:
        os.umask(umask)
    assert [path.stat().st_mode & 0o777 for path in (folder, *folder.iterdir())] == [0o775, 0o664]
    code = f"""
import sys
from aposteriori_fenicsx.kernels import cache_folders
from aposteriori_fenicsx.elements.compilation import kernel_address
cache_folders.takes_files = lambda folder: False
assert kernel_address{FORM} and not {{"ufl", "ffcx"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"CC": "false"}, check=True)


def test_a_form_works_where_no_cache_can_be_written(folder, monkeypatch):
    monkeypatch.setattr(cache_folders, "takes_files", lambda folder: False)
    assert_kernel_works()
    assert not folder.exists()


def test_a_missing_compiler_is_named(folder, monkeypatch):
    monkeypatch.setenv("CC", "false")
    with pytest.raises(compilation.ComputationError, match="a C compiler"):
        assert_kernel_works()
    assert not list(folder.iterdir())


def test_the_key_changes_with_all_that_a_form_is_made_from(monkeypatch):
    key, version = compilation._made_from.__wrapped__, compilation.metadata.version
    keys = [key()]
    monkeypatch.setitem(fields.SYMMETRIC_ENTRIES, 2, [(0, 0), (0, 1), (1, 1)])
    keys.append(key())
    monkeypatch.setenv("CFLAGS", "-ffast-math")
    keys.append(key())
    monkeypatch.setattr(compilation, "_FLAGS", ["-O0"])
    keys.append(key())
    for newer in ("fenics-basix", "fenics-ffcx", "fenics-ufl"):
        monkeypatch.setattr(
            compilation.metadata, "version", lambda name, newer=newer: version(name) + "1" * (name == newer)
        )
        keys.append(key())
    assert len(set(keys)) == len(keys)


def test_the_key_follows_imported_functions_into_other_files(tmp_path, monkeypatch):
    package = tmp_path / "some_forms"
    package.mkdir()
    (package / "forms.py").write_text("from .terms import term\nraise ImportError('not to be run')\n")
    (package / "terms.py").write_text("from . import factors\ndef term(): return factors.HALF\n")
    monkeypatch.syspath_prepend(tmp_path)
    parts = []
    for half in ("0.5", "0.25"):
        (package / "factors.py").write_text(f"HALF = {half}\n")
        importlib.invalidate_caches()
        parts.append(compilation._source_and_imports("some_forms.forms", set()))
    assert parts[0] != parts[1]
