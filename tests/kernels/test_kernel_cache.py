"""A kernel that is found on disk is the one that the source states now."""

import importlib
import itertools
import os
import sys

import pytest

from aposteriori_fenicsx.kernels import cache_folders

HEADER = "from typing import NamedTuple\n"
HEADER += "from aposteriori_fenicsx.kernels.compiled import njit_cached, implements, njit_inline\n"
INNER = '''
FACTOR = 2.0

class Pair(NamedTuple):
    first: float
    second: float

@njit_inline
def scaled(x):
    """Twice x."""
    return FACTOR * x + 1.0

def generic(pair):
    raise NotImplementedError

@implements(generic, Pair)
def _of_pair(pair):
    return pair.first - 5.0
'''
OUTER = """
from {package} import inner
from {package}.inner import generic, scaled

@njit_cached
def caller(x):
    return scaled(x)

@njit_cached
def by_attribute(x):
    return inner.FACTOR * x

@njit_cached
def unrelated(x):
    return x + 7.0

@njit_cached
def first(pair):
    return pair.first

@njit_cached
def specialised(pair):
    return generic(pair)
"""
NUMBERS = itertools.count()


@pytest.fixture
def folders(monkeypatch):
    """Set the environment, and have the cache look at it again."""

    def forget():
        cache_folders.writable_folder.cache_clear()
        cache_folders.readable_folders.cache_clear()

    def choose(**environment):
        for name, value in environment.items():
            monkeypatch.setenv(name, str(value))
        forget()

    yield choose
    forget()


@pytest.fixture
def run(tmp_path, monkeypatch, folders):
    """Import the two modules afresh, with some edits to the inner one, as a new run after an upgrade would."""
    package = f"kernels_{next(NUMBERS)}"
    (tmp_path / package).mkdir()
    (tmp_path / package / "outer.py").write_text(HEADER + OUTER.format(package=package))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    folders(NUMBA_CACHE_DIR=tmp_path / "cache")

    def load(*edits):
        source = INNER
        for old, new in edits:
            source = source.replace(old, new)
        (tmp_path / package / "inner.py").write_text(HEADER + source)
        for name in [name for name in sys.modules if name.startswith(package)]:
            del sys.modules[name]
        importlib.invalidate_caches()
        return importlib.import_module(f"{package}.outer")

    return load


def was_loaded(kernel):
    return sum(kernel.stats.cache_hits.values()) == 1 and not kernel.stats.cache_misses


@pytest.mark.parametrize(
    ("edit", "expected"),
    [(("+ 1.0", "+ 4.0"), 10.0), (("FACTOR = 2.0", "FACTOR = 3.0"), 10.0), (("FACTOR * x", "FACTOR / x"), 2 / 3 + 1)],
)
def test_a_change_in_another_file_reaches_its_callers_and_no_other_kernel(run, edit, expected):
    old = run()
    assert (old.caller(3.0), old.unrelated(3.0)) == (7.0, 10.0)
    new = run(edit)
    assert new.caller(3.0) == pytest.approx(expected)
    assert new.unrelated(3.0) == 10.0
    assert was_loaded(new.unrelated)


def test_a_constant_that_is_read_through_its_module(run):
    assert run().by_attribute(1.0) == 2.0
    assert run(("FACTOR = 2.0", "FACTOR = 3.0")).by_attribute(1.0) == 3.0


def test_docstrings_and_line_numbers_recompile_nothing(run):
    run().caller(3.0)
    new = run(("Twice x.", "Two times x,\n    and one."), ("FACTOR = 2.0", "# A remark.\n\nFACTOR = 2.0"))
    assert new.caller(3.0) == 7.0
    assert was_loaded(new.caller)


def test_a_named_tuple_may_be_renamed_or_reordered(run):
    old = run()
    assert old.first(old.inner.Pair(first=1.0, second=2.0)) == 1.0
    renamed = run(("Pair", "Couple"))
    assert renamed.first(renamed.inner.Couple(first=1.0, second=2.0)) == 1.0
    reordered = run(("    first: float\n    second: float", "    second: float\n    first: float"))
    assert reordered.first(reordered.inner.Pair(first=1.0, second=2.0)) == 1.0


def test_a_change_in_what_implements_a_generic_function(run):
    old = run()
    assert old.specialised(old.inner.Pair(1.0, 2.0)) == -4.0
    new = run(("- 5.0", "- 6.0"))
    assert new.specialised(new.inner.Pair(1.0, 2.0)) == -5.0


def test_a_damaged_entry_is_compiled_again(run, tmp_path):
    run().unrelated(3.0)
    (entry,) = (tmp_path / "cache").rglob("*.kernel")
    entry.write_bytes(entry.read_bytes()[:-100])
    assert run().unrelated(3.0) == 10.0
    mended = run()
    assert mended.unrelated(3.0) == 10.0
    assert was_loaded(mended.unrelated)


def test_with_no_writable_folder_a_private_temporary_one_serves(run, folders, tmp_path, monkeypatch):
    # Even root cannot make a folder inside a file.
    (tmp_path / "file").touch()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    folders(NUMBA_CACHE_DIR=tmp_path / "file")
    run().unrelated(3.0)
    again = run()
    assert again.unrelated(3.0) == 10.0
    assert was_loaded(again.unrelated)

    (tmp_path / f"aposteriori-fenicsx-{os.getuid()}").chmod(0o777)
    folders()
    distrustful = run()
    assert distrustful.unrelated(3.0) == 10.0
    assert not was_loaded(distrustful.unrelated)
