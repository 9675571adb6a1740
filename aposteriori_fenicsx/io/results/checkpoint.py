"""The file from which a run goes on: plain arrays in a .npz archive, tied to its deck and its options."""

import io
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...reservoir.options import Options
from ...reservoir.report import Checkpoint
from ..atomic import write_whole
from ..decks import Deck
from ..parsing.archive import read_archive
from ..parsing.text import naming, read_bytes
from .folders import to_json
from .history import PICTURED, STEP_COLUMNS, History

NAME = "checkpoint.npz"
VERSION = 1

# The prefix of the simulator's own arrays.
_STATE = "state."


def write_checkpoint(folder: Path, deck: Deck, options: Options, *, history: History, state: Checkpoint) -> None:
    """Store the history of the run, and the simulator's state. Not collective."""
    about = {"version": VERSION, "deck": deck.digest, "options": asdict(options), "result": history.result}
    arrays: dict[str, Any] = {
        "about": np.frombuffer(to_json(about).encode(), np.uint8),
        "rows": np.array(history.rows),
        "steps": np.array(history.steps),
        "pictured": np.array(list(history.pictures)),
        "pictures": np.array(list(history.pictures.values())),
    }
    arrays |= {_STATE + key: array for key, array in state.items()}
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, **arrays)
    write_whole(folder / NAME, content.getvalue())


def read_checkpoint(folder: Path, deck: Deck, options: Options) -> tuple[History, Checkpoint]:
    """The history of the run, and the simulator's state. Not collective."""
    with naming(folder / NAME):
        arrays = read_archive(read_bytes(folder / NAME), kinds="biufU")
        try:
            about = json.loads(arrays["about"].tobytes())
            _check(about, deck, options)
            pictures = arrays["pictures"].reshape(-1, len(PICTURED), deck.grid.mesh.cell_count)
            history = History(
                rows=list(arrays["rows"].reshape(-1, len(deck.vectors) + 1)),
                steps=list(arrays["steps"].reshape(-1, len(STEP_COLUMNS))),
                pictures=dict(zip(arrays["pictured"].tolist(), pictures, strict=True)),
                result=dict(about["result"]),
            )
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, RecursionError):
            raise InputError("is not a checkpoint of this program, or is damaged") from None
    return history, {name.removeprefix(_STATE): a.copy() for name, a in arrays.items() if name.startswith(_STATE)}


def _check(about: dict[str, Any], deck: Deck, options: Options) -> None:
    """Refuse a checkpoint of another version, another deck or other options."""
    if about["version"] != VERSION:
        raise InputError(f"has the version {about['version']!r:.20}, and this program reads version {VERSION}")
    if about["deck"] != deck.digest:
        raise InputError(f"comes from another deck than {deck.path}, or the deck has changed since; start afresh")
    earlier = Options(**about["options"])
    for name, value in asdict(options).items():
        same = set(earlier.adapted) == set(options.adapted) if name == "adapt" else getattr(earlier, name) == value
        # PETSc's options may have to change with the machine, and change no equation.
        if name != "petsc" and not same:
            raise InputError(f"was made with {name} = {getattr(earlier, name)}, not {value}; give the same options")
