"""Where compiled code is kept between runs.

An entry's name holds a hash of all that it was made from. So any number of installations, versions and processes may
share a folder, and an entry that is found is never out of date.
"""

import os
import stat
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

_NAME = "aposteriori-fenicsx"


def chosen_folders() -> list[Path]:
    """The folder that NUMBA_CACHE_DIR names; or else one beside the package, and then one in the user's cache."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / _NAME]
    beside_package = Path(__file__).parent.parent / "__pycache__" / "compiled"
    return [beside_package, folder / _NAME] if (folder := user_cache()) else [beside_package]


def user_cache() -> Path | None:
    """Where the user's programs keep their caches; None for a user who has no home folder."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return folder if folder.is_absolute() else None


@cache
def writable_folder() -> Path | None:
    """The first chosen folder that takes a file; else the user's own among the temporary files; else None."""
    for folder in chosen_folders():
        if takes_files(folder):
            return folder
    return _temporary_folder()


@cache
def readable_folders() -> list[Path]:
    """All the folders in which to look for an entry. One that an administrator has filled need not be writable."""
    folders = chosen_folders()
    writable = writable_folder()
    return folders if writable is None or writable in folders else [*folders, writable]


def store(name: str, content: bytes) -> None:
    """Write an entry, which appears whole and with the modes that the user's umask allows.

    A disk that is full or read-only is no error: it costs only the time to compile again.
    """
    if (folder := writable_folder()) is None:
        return
    draft = folder / f"{os.urandom(8).hex()}.part"
    with suppress(OSError):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(content)
            draft.replace(folder / name)
        finally:
            draft.unlink(missing_ok=True)


def takes_files(folder: Path) -> bool:
    """Whether a file can be written in the folder, which is made if need be."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _temporary_folder() -> Path | None:
    """Entries are code that will be run, so a folder that another user could have filled is not used."""
    try:
        folder = Path(tempfile.gettempdir()) / f"{_NAME}-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    is_private = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o022
    return folder if is_private and takes_files(folder) else None
