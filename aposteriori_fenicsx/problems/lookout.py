"""Tell from interval enclosures where a formula does something that its samples do not show."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from ..arrays.types import BoolArray, FloatArray, IntArray
from ..parallel.exchange import reduced
from .formulas.operations import Interval
from .formulas.program import Program

_MOST_SUSPECTS = 4_000


class Lookout:
    """Follows the watched steps of some programs through the levels of one adaptive quadrature.

    A piece is suspect where a step's enclosure exceeds its samples by more than twice their own spread, and by more
    than a twentieth of the step's spread over the whole domain. A step with too many suspects has its feature along a
    curve or a surface, and is searched no further.
    """

    def __init__(self, comm: MPI.Comm, programs: Sequence[Program], domains: int) -> None:
        self._comm, self._most = comm, _MOST_SUSPECTS + domains // 20
        self.has_steps = any(program.has_steps for program in programs)
        steps = [(program, step) for program in programs for step in program.watched]
        self._rows = {key: row for row, key in enumerate(steps)}
        self._has_tails = np.array([program.has_tails(step) for program, step in steps], bool)
        self._active = np.ones(len(steps), bool)
        # The largest value of each step so far, and the largest of its negative.
        self._extremes = np.full((len(steps), 2), -np.inf)
        self._candidates: list[tuple[int, IntArray, FloatArray, FloatArray]] = []
        self._unseen = np.full((len(steps), 2), -np.inf)

    @property
    def gave_up(self) -> bool:
        """Whether a step that is searched no further may take values that no sample has come near."""
        rows = ~self._active & ~self._has_tails
        extremes = self._extremes[rows]
        return bool((self._unseen[rows] - extremes > extremes.sum(axis=1, keepdims=True)).any())

    def compare(self, program: Program, values: list[Any], intervals: list[Interval], pieces: IntArray) -> None:
        """Take note of the samples and enclosures of a program's steps on some pieces."""
        for step in program.watched:
            row = self._rows[program, step]
            if np.ndim(values[step]) < 2 or not len(pieces):
                continue
            seen = np.stack([np.fmax.reduce(values[step]), -np.fmin.reduce(values[step])])
            self._extremes[row] = np.fmax(self._extremes[row], np.fmax.reduce(seen, axis=1, initial=-np.inf))
            if not self._active[row] or program.has_black_box:
                continue
            reach = np.stack(np.broadcast_arrays(intervals[step][1], -intervals[step][0], seen[0])[:2])
            excess = (reach - seen).max(axis=0)
            beyond = np.flatnonzero(excess > 2 * seen.sum(axis=0) + 1e-12 * np.abs(seen[0]) + 1e-280)
            if len(beyond):
                self._candidates.append((row, pieces[beyond], excess[beyond], reach[:, beyond]))

    def suspects(self, count: int) -> BoolArray:
        """Which of the level's `count` pieces to split. Collective; the next call is about the next level."""
        self._extremes = reduced(self._comm, self._extremes, MPI.MAX)
        with np.errstate(invalid="ignore"):
            thresholds = self._extremes.sum(axis=1) / 20
        found = [
            (row, pieces[large], reach[:, large])
            for row, pieces, excess, reach in self._candidates
            if (large := excess > thresholds[row]).any()
        ]
        self._candidates = []
        counts, reaches = np.zeros(len(self._active), np.int64), np.full(self._extremes.shape, -np.inf)
        for row, pieces, reach in found:
            counts[row] += len(pieces)
            reaches[row] = np.maximum(reaches[row], reach.max(axis=1))
        counts = reduced(self._comm, counts)
        crowded = counts > self._most
        self._unseen[crowded] = reduced(self._comm, reaches, MPI.MAX)[crowded]
        self._active &= ~crowded
        flags = np.zeros(count, bool)
        for row, pieces, _ in found:
            flags[pieces] |= self._active[row]
        return flags
