import gzip
import os

import numpy as np
import pytest

from aposteriori_fenicsx.errors import InputError
from aposteriori_fenicsx.io.atomic import write_whole
from aposteriori_fenicsx.io.parsing.numbers import parse_lines, parse_numbers
from aposteriori_fenicsx.io.parsing.text import read_text

TEXT = "name = 'Gräben €'\nk = 1\n"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1252"]
)
def test_text_is_the_same_however_it_is_saved(tmp_path, encoding, line_end):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"x" * 2000, "limit is 1,000"),
        (b"PK\3\4\0\0\0\0", "workbook"),
        (TEXT.encode("utf-16")[:-1], "cut off"),
        (gzip.compress(b" " * 100_000), "unpacks to more"),
        (gzip.compress(TEXT.encode())[:-9], "cut off"),
    ],
    ids=range(5),
)
def test_what_is_not_text_of_a_fair_size_is_refused_by_name(tmp_path, content, cause):
    (tmp_path / "case.toml").write_bytes(content)
    with pytest.raises(InputError, match=f"case.toml: .*{cause}"):
        read_text(tmp_path / "case.toml", limit=1000)


def test_only_regular_files_are_opened(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in (("absent", "no such file"), ("", "is a folder"), ("pipe", "not a regular file")):
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name)


def test_numbers_may_be_written_as_fortran_does():
    assert parse_numbers(b" 1.0D-3\t0. 4.48E-002\n+2 -.5").tolist() == [1e-3, 0, 0.0448, 2, -0.5]
    assert parse_numbers(b" \n").size == 0
    assert parse_lines(b"\n1 2\n\n 3").sizes.tolist() == [2, 1]


@pytest.mark.parametrize("word", ["1,5", "1.5.3", "1-2", "x", "1e", "-", "0x10", "1_0"])
def test_a_word_that_is_no_number_is_named_with_its_line(word):
    for ending in ("", " 4\n"):
        with pytest.raises(InputError, match=f"line 2: '{word}' is not a number"):
            parse_numbers(f"1 2\n3 {word}{ending}".encode())


def test_numbers_are_read_to_the_last_bit():
    values = np.random.default_rng(0).standard_normal(1000) * 10.0 ** np.arange(-250, 250, 0.5)
    assert np.array_equal(parse_numbers(" ".join(map(repr, values.tolist())).encode()), values)


def test_a_written_file_has_normal_permissions_and_no_draft_beside_it(tmp_path):
    write_whole(tmp_path / "new" / "a.txt", "é")
    (tmp_path / "plain").touch()
    assert [path.read_text() for path in (tmp_path / "new").iterdir()] == ["é"]
    assert (tmp_path / "new" / "a.txt").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    write_whole(tmp_path / "a", b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="a: cannot be written: No space"):
        write_whole(tmp_path / "a", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_place_that_cannot_hold_a_file_is_bad_input(tmp_path):
    (tmp_path / "file").touch()
    os.mkfifo(tmp_path / "pipe")
    for path in (tmp_path, tmp_path / "file" / "a", tmp_path / "pipe"):
        with pytest.raises(InputError, match="cannot be written"):
            write_whole(path, b"")
