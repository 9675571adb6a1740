"""Where the time of a run goes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

TASKS = ("solve", "estimate", "adapt")


class Clock:
    """Seconds by task. A task inside another is taken out of it, and time outside all of them is not counted."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(TASKS, 0.0)
        self._task: str | None = None
        self._since = 0.0

    @contextmanager
    def on(self, task: str) -> Iterator[None]:
        """Count the block's time for this task."""
        outer = self._switch(task)
        try:
            yield
        finally:
            self._switch(outer)

    def _switch(self, task: str | None) -> str | None:
        """Book the time of the present task, go on to another, and return the present one."""
        now = time.perf_counter()
        before = self._task
        if before:
            self.seconds[before] += now - self._since
        self._task = task
        self._since = now
        return before
