"""The results folder, and the JSON in it."""

import json
import math
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ...errors import InputError
from ...mesh.mesh import Mesh
from ...parallel.failure import failing_together
from ..atomic import write_whole
from ..parsing.text import FilePath

FORMAT = 1


def mesh_result(mesh: Mesh) -> dict[str, Any]:
    """The keys that every steady result starts with. Collective."""
    return {
        "format": FORMAT,
        "dimension": mesh.dimension,
        "cells": mesh.cell_count,
        "simplices": mesh.simplex_count,
        "volume": mesh.volume,
        "ranks": mesh.comm.size,
    }


def to_json(result: Mapping[str, Any]) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    return json.dumps(_plain(result), indent=2, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def check_writable(comm: MPI.Comm, folder: FilePath) -> None:
    """Refuse a folder that results could not be written to, without making it. Collective."""
    with failing_together(comm), _refusing(folder):
        if comm.rank == 0:
            whole = Path(os.path.realpath(folder))
            there = next(path for path in (whole, *whole.parents) if path.exists())
            if not there.is_dir():
                raise OSError(0, f"{'it' if there == whole else there} is a file, not a folder")
            os.rmdir(tempfile.mkdtemp(prefix=".", dir=there))


@contextmanager
def results_folder(comm: MPI.Comm, folder: FilePath) -> Iterator[Path]:
    """A hidden folder to write into. Its files move to `folder` only if the block ends well. Collective.

    So a failure leaves the results of an earlier run as they were, and not mixed with those of this one.
    """
    draft = None
    try:
        with failing_together(comm), _refusing(folder):
            if comm.rank == 0:
                Path(folder).mkdir(parents=True, exist_ok=True)
                draft = Path(tempfile.mkdtemp(prefix=".", suffix=".part", dir=folder))
        yield comm.bcast(draft)
        with failing_together(comm), _refusing(folder):
            # Scripts wait for result.json, so it comes last.
            files = sorted(draft.iterdir(), key=lambda file: file.name == "result.json") if draft else []
            for file in files:
                if Path(folder, file.name).is_dir() and not file.is_dir():
                    raise OSError(0, f"{file.name} there is a folder")
            for file in files:
                file.replace(Path(folder, file.name))
    finally:
        if draft:
            shutil.rmtree(draft, ignore_errors=True)


def write_summary(comm: MPI.Comm, folder: Path, result: Mapping[str, Any], report: str) -> None:
    """Write result.json and report.html, as rank 0 has them. Collective."""
    with failing_together(comm):
        if comm.rank == 0:
            write_whole(folder / "report.html", report)
            write_whole(folder / "result.json", to_json(result))


@contextmanager
def _refusing(folder: FilePath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{folder}: results cannot be written there: {error.strerror}") from None
