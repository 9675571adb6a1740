"""Write files that appear whole or not at all: under a hidden name first, which is then changed."""

import os
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..kernels.ragged import offsets_of
from ..parallel.failure import failing_together
from .parsing.text import FilePath


def write_whole(path: FilePath, data: bytes | str, wait: bool = True) -> None:
    """Write a file, text as UTF-8, making its folder if need be, and wait for the disk. Not collective."""
    write_together(MPI.COMM_SELF, path, [data.encode(errors="replace") if isinstance(data, str) else data], wait)


def write_together(comm: MPI.Comm, path: FilePath, pieces: Sequence[bytes], wait: bool = True) -> None:
    """Write one file: every rank's first piece in the order of the ranks, then their second, and so on. Collective."""
    sizes = np.array(comm.allgather([len(piece) for piece in pieces]))
    starts = offsets_of(sizes.T.ravel())[comm.rank : -1 : comm.size]
    draft = None
    try:
        with failing_together(comm), _writing(path):
            if comm.rank == 0:
                target = Path(os.path.realpath(path))
                draft = _new_draft(target)
        shared = comm.bcast(draft)
        with failing_together(comm), _writing(path), open(shared, "r+b") as file:
            for start, piece in zip(starts, pieces, strict=True):
                file.seek(start)
                file.write(piece)
            file.flush()
            if wait:
                os.fsync(file.fileno())
        with failing_together(comm), _writing(path):
            if draft:
                draft.replace(target)
    finally:
        if draft:
            with suppress(OSError):
                draft.unlink()


def _new_draft(target: Path) -> Path:
    if target.exists() and not target.is_file():
        raise OSError(0, "it is a folder" if target.is_dir() else "it is not a regular file")
    if not target.parent.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    draft.touch(exist_ok=False)
    return draft


@contextmanager
def _writing(path: FilePath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
