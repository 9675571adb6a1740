"""Run a library's parser in a process of its own, where a damaged file can do no more than end that process."""

import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from ...errors import InputError
from .text import decode_name

_SECONDS = 6
_BYTES_A_SECOND = 500_000
_MEMORY = 1 << 30
_MEMORY_A_BYTE = 100
# The time on the clock that is allowed for each second of processor time, on a busy machine.
_PATIENCE = 20


def run_parser(script: Path, arguments: Sequence[str | Path], *, library: str, size: int, folder: Path) -> str:
    """Run the script in a folder, and return what it printed as errors or warnings.

    Its last two arguments are the seconds and the bytes that it may take for `size` bytes of input.

    Raises:
        InputError: If it fails, with the last line that it printed.
    """
    seconds = _SECONDS + size // _BYTES_A_SECOND
    memory = _MEMORY + _MEMORY_A_BYTE * size
    try:
        run = subprocess.run(
            [sys.executable, "-P", *map(str, [script, *arguments, seconds, memory])],
            cwd=folder,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONUTF8": "1"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_PATIENCE * seconds,
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"{library} did not read it within {_PATIENCE * seconds} s") from None
    printed = decode_name(run.stderr)
    if run.returncode:
        last = printed.strip().rpartition("\n")[2][:200]
        cause = last if run.returncode > 0 else f"it crashed, or did not finish in {seconds} s"
        raise InputError(f"it is damaged, or {library} cannot read it ({cause})")
    return printed
