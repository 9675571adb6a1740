"""What a command prints: its answer on standard output, and all else on standard error; on one rank only."""

import math
import os
import sys
import threading
import time
import warnings
from contextlib import suppress

_PATIENCE = 3.0
_REMINDER = 30.0
_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")


def launched_first() -> bool:
    """Whether this is rank 0, as far as can be told without starting MPI."""
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


class Console:
    """Takes standard output for itself, for good: whatever a library prints from here on goes to standard error.

    Python's warnings are not shown, unless they are asked for with `python -W` or PYTHONWARNINGS: they speak of a
    library's source lines, and what matters to a user is among the result's own warnings.

    Attributes:
        speaks: Whether this rank is the one that prints.
        start_seconds: How long it took to load the libraries, once a command has noted that.
    """

    def __init__(self, quiet: bool) -> None:
        self.speaks = launched_first()
        self.start_seconds = 0.0
        self._quiet = quiet
        self._started = time.perf_counter()
        self._stage = ""
        self._silent_until = math.inf
        self._shown_at = -_REMINDER
        self._on_terminal = os.isatty(2)
        self._bar_is_open = False
        self._tenths = 0
        sys.stdout.flush()
        self._output = os.dup(1)
        os.dup2(2, 1)
        if not sys.warnoptions:
            # A filter would not do, because libraries put their own in front of it as they load.
            warnings.showwarning = lambda *_, **__: None
        threading.Thread(target=self._remind, daemon=True).start()

    @property
    def seconds(self) -> float:
        """Since the command started."""
        return time.perf_counter() - self._started

    def progress(self, stage: str) -> None:
        """Say what is being done now. A short run shows none of it, and a long one a line every few seconds."""
        self._stage = stage
        self._shown_at = -_REMINDER
        self._silent_until = min(self._silent_until, self.seconds + _PATIENCE)
        self._show_progress()

    def advance(self, fraction: float, stage: str) -> None:
        """Show a progress bar: redrawn in place on a terminal, and otherwise as a line for each tenth."""
        bar = f"[{'#' * int(20 * fraction):.<20}] {int(100 * fraction):3d} % {stage}"
        if self._on_terminal and self.speaks and not self._quiet:
            self._stage, self._shown_at, self._bar_is_open = bar, self.seconds, True
            with suppress(OSError):
                os.write(2, f"\r\x1b[K{printable(bar)[: (os.get_terminal_size(2).columns or 80) - 1]}".encode())
        elif int(10 * fraction) > self._tenths:
            self._tenths = int(10 * fraction)
            self.progress(bar)
        else:
            self._stage = bar

    def answer(self, text: str) -> None:
        """Print the command's answer, which ends its progress."""
        self._quiet = True
        self._erase_bar()
        if self.speaks:
            with suppress(BrokenPipeError), open(self._output, "wb", closefd=False) as output:
                output.write(text.encode(sys.stdout.encoding, errors="backslashreplace"))

    def note(self, text: str) -> None:
        """Print a line on standard error."""
        self._erase_bar()
        if self.speaks:
            with suppress(OSError):
                os.write(2, f"{printable(text)}\n".encode(sys.stderr.encoding, errors="backslashreplace"))

    def _erase_bar(self) -> None:
        if self._bar_is_open:
            self._bar_is_open = False
            with suppress(OSError):
                os.write(2, b"\r\x1b[K")

    def _show_progress(self) -> None:
        now = self.seconds
        if not self._quiet and now >= max(self._silent_until, self._shown_at + _REMINDER):
            self._shown_at = now
            self._silent_until = now + _PATIENCE
            self.note(f"[{now:5.0f} s] {self._stage}")

    def _remind(self) -> None:
        while not self._quiet:
            time.sleep(0.5)
            self._show_progress()


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that a name from a file cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)
