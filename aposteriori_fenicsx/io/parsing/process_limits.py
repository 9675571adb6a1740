"""Limit the time and the memory of a child process that parses a file which may be damaged.

The children load this file by its path, so it imports nothing from the package. Run as a script, with a process's id
and a number of bytes, it is the watcher of `limit_this_process`.
"""

import os
import resource
import signal
import subprocess
import sys
import time

# A process fills memory at a few GB a second, so it overshoots by some tens of MB between two looks.
_SECONDS_BETWEEN_LOOKS = 0.02


def limit_this_process(seconds: int, memory: int) -> None:
    """Allow it so many seconds of processor time and bytes of memory, and no core file.

    macOS refuses a limit on memory. Where that happens, a second process watches this one and kills it; a thread
    could not, while a parser in C++ holds the interpreter's lock. Time needs no such care: the parent has a timeout.
    """
    _set_limit(resource.RLIMIT_CORE, 0)
    _set_limit(resource.RLIMIT_CPU, seconds)
    if not _set_limit(resource.RLIMIT_DATA, memory):
        subprocess.Popen([sys.executable, "-I", "-S", __file__, str(os.getpid()), str(memory)])


def _set_limit(kind: int, value: int) -> bool:
    """Whether the system took the limit."""
    try:
        hard = resource.getrlimit(kind)[1]
        resource.setrlimit(kind, (value if hard == resource.RLIM_INFINITY else min(value, hard), hard))
    except (ValueError, OSError):
        return False
    return True


def _resident_bytes(process: int) -> int:
    """The memory that a process has filled, or 0 if it has ended."""
    try:
        with open(f"/proc/{process}/statm") as pages:
            return int(pages.read().split()[1]) * resource.getpagesize()
    except OSError:
        kilobytes = subprocess.run(["ps", "-o", "rss=", "-p", str(process)], capture_output=True).stdout
        return 1024 * int(kilobytes.strip() or 0)


def _watch(parent: int, memory: int) -> None:
    while os.getppid() == parent:
        if _resident_bytes(parent) > memory:
            print(f"It needed more than {memory >> 20} MiB of memory.", file=sys.stderr, flush=True)
            os.kill(parent, signal.SIGKILL)
            return
        time.sleep(_SECONDS_BETWEEN_LOOKS)


if __name__ == "__main__":
    _watch(*map(int, sys.argv[1:]))
