"""Faces as loops of points: their edges, and what is left of them when points coincide."""

import numpy as np

from ..kernels.ragged import Ragged, offsets_of
from ..kernels.types import BoolArray, IntArray


def next_in_loop(loops: Ragged) -> IntArray:
    """For each value, the index of the one that follows it around its loop."""
    following = np.arange(1, len(loops.values) + 1)
    filled = loops.sizes > 0
    following[loops.offsets[1:][filled] - 1] = loops.offsets[:-1][filled]
    return following


def differs_from_next(loops: Ragged) -> BoolArray:
    """Whether each value differs from the one that follows it around its loop."""
    differs = np.empty(len(loops.values), bool)
    filled = loops.sizes > 0
    np.not_equal(loops.values[:-1], loops.values[1:], out=differs[:-1])
    last = loops.offsets[1:][filled] - 1
    differs[last] = loops.values[last] != loops.values[loops.offsets[:-1][filled]]
    return differs


def without_repeats(faces: Ragged, dimension: int) -> tuple[Ragged, IntArray]:
    """Drop each point that repeats the one before it, then the faces that have collapsed.

    Returns:
        The faces that stay, and their rows.
    """
    distinct = differs_from_next(faces)
    if not distinct.all():
        faces = Ragged(faces.values[distinct], offsets_of(distinct)[faces.offsets])
    sizes = faces.sizes
    proper = sizes >= dimension
    starts = faces.offsets[:-1][sizes == 4]
    # A quadrilateral with two opposite corners at one point has no area.
    proper[sizes == 4] = (faces.values[starts] != faces.values[starts + 2]) & (
        faces.values[starts + 1] != faces.values[starts + 3]
    )
    kept = np.flatnonzero(proper)
    return (faces if proper.all() else faces.take(kept)), kept
