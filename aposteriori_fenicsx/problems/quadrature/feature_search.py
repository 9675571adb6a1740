"""Tell from interval enclosures where a formula does something that its samples do not show."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from ...kernels.types import BoolArray, FloatArray, IntArray
from ...parallel.exchange import anywhere, reduced
from ..formulas.enclosure import Enclosure, any_of
from ..formulas.program import Program

# A search that has followed more pieces than about this is thinned to spot checks of so many. It gives up once it has
# been thinned more than so often.
_MOST_SUSPECTS = 4_000
_SPOT_CHECKS = 300
_MOST_THINNINGS = 3
# The tails of a finite peak are lost in the samples if it is so many times as high as their spread.
_FAINT_TAILS = 1e3


class FeatureSearch:
    """Follows the watched steps of some programs through the levels of one adaptive quadrature.

    A piece is suspect where a step's enclosure exceeds its samples by more than twice their own spread, and by more
    than a twentieth of the step's spread over the whole domain.

    A step with too many suspects has its feature along a curve or a surface, or merely has wide enclosures. If the
    samples have met values like those of the enclosures, it is searched no further. Otherwise some of the suspects are
    followed as spot checks. If their enclosures shrink with the pieces, those were merely wide. If they find such
    values, or do not clear, the feature is real and too narrow.

    If the domains `are_dissected`, a sharper enclosure has shown that no switch changes within them. Where the plain
    intervals cannot tell that, their width is no sign of a feature.

    Attributes:
        has_steps: Whether any program has.
        has_black_box: Likewise.
        gave_up: Whether a feature was too narrow.
    """

    def __init__(self, comm: MPI.Comm, programs: Sequence[Program], domains: int, are_dissected: bool = False) -> None:
        self._comm = comm
        self._are_dissected = are_dissected
        self._most = _MOST_SUSPECTS + domains // 20
        self.has_steps = any(program.has_steps for program in programs)
        self.has_black_box = any(program.has_black_box for program in programs)
        self.gave_up = False
        steps = [(program, step) for program in programs for step in program.watched]
        self._rows = {key: row for row, key in enumerate(steps)}
        self._has_tails = np.array([program.has_tails(step) for program, step in steps], bool)
        self._may_be_singular = np.array([program.may_be_singular(step) for program, step in steps], bool)
        self._has_peak = np.zeros(len(steps), bool)
        self._active = np.ones(len(steps), bool)
        self._thinnings = np.zeros(len(steps), np.int64)
        self._searched = np.zeros(len(steps), np.int64)
        # The largest value of each step so far, and the largest of its negative.
        self._extremes = np.full((len(steps), 2), -np.inf)
        # When a step was first thinned: its spread, and how far beyond its extremes the enclosures reached.
        self._first_spreads, self._first_gaps = np.full((2, len(steps)), np.inf)
        self._unseen = np.zeros(0, bool)
        self._candidates: list[tuple[int, IntArray, FloatArray, FloatArray, FloatArray]] = []

    def watches(self, program: Program) -> bool:
        """Whether some step of the program is still searched. Nothing encloses a black box, so that never is."""
        return not program.has_black_box and any(self._active[self._rows[program, step]] for step in program.watched)

    def allow_for(self, program: Program, enclosure: Enclosure) -> None:
        """Count the values that steep steps may have on unresolved pieces as seen, since those are enclosed.

        Otherwise the far tail of a peak would seem to be a feature of its own.
        """
        for step, is_steep in enclosure.steep.items():
            if (program, step) in self._rows:
                low, high = enclosure.intervals[step]
                reach = np.nan_to_num(np.stack([high, -low]), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
                row = self._rows[program, step]
                self._extremes[row] = np.fmax(self._extremes[row], reach[:, is_steep].max(axis=1, initial=-np.inf))

    def compare(
        self, program: Program, values: list[Any], enclosure: Enclosure, corners: FloatArray, pieces: IntArray
    ) -> None:
        """Take note of a program's `values` on some pieces with these corners, and of its enclosure there."""
        steps = [
            step for step in program.watched if self._active[self._rows[program, step]] and np.ndim(values[step]) == 2
        ]
        intervals = enclosure.intervals
        on_front = program.on_front(intervals)
        is_merely_wide = any_of(list(enclosure.undecided.values()) if self._are_dissected else [], enclosure.count)
        # A number in [0, 1) that looks random, and depends only on where the piece is.
        lots = (1e5 * np.sin(np.sqrt([2.0, 3.0, 5.0])[: len(corners)] @ corners.sum(axis=1))) % 1
        for step in steps:
            row = self._rows[program, step]
            seen = np.stack([np.fmax.reduce(values[step]), -np.fmin.reduce(values[step])])
            self._extremes[row] = np.fmax(self._extremes[row], np.fmax.reduce(seen, axis=1))
            reach = np.stack(np.broadcast_arrays(intervals[step][1], -intervals[step][0], seen[0])[:2])
            excess = np.where(on_front | (not program.is_window(step)), (reach - seen).max(axis=0), 0.0)
            is_suspect = excess > 2 * seen.sum(axis=0) + 1e-12 * np.abs(seen[0]) + 1e-280
            is_suspect &= ~is_merely_wide
            if is_suspect.any() and len(on := np.flatnonzero(is_suspect & enclosure.live[step])):
                self._candidates.append((row, pieces[on], excess[on], reach[:, on], lots[on]))
                self._has_peak[row] |= self._has_tails[row] and step in enclosure.steep

    def suspects(self, count: int) -> BoolArray:
        """Which of the level's `count` pieces to split. Collective; the next call is about the next level."""
        self._extremes = reduced(self._comm, self._extremes, MPI.MAX)
        spreads = self._extremes.sum(axis=1)
        found = []
        counts = np.zeros(len(spreads), np.int64)
        reaches = np.full(self._extremes.shape, -np.inf)
        for row, pieces, excess, reach, lots in self._candidates:
            if (large := excess > spreads[row] / 20).any():
                found.append((row, pieces[large], lots[large]))
                counts[row] += large.sum()
                reaches[row] = np.maximum(reaches[row], reach[:, large].max(axis=1))
        counts = reduced(self._comm, counts)
        reaches = reduced(self._comm, reaches, MPI.MAX)
        self._candidates = []

        self._searched += counts
        crowded = self._searched > self._most
        self._searched[crowded] = 0
        with np.errstate(invalid="ignore"):
            gaps = (reaches - self._extremes).max(axis=1)
        shrinking = (self._thinnings > 0) & (gaps < 0.6 * self._first_gaps)
        is_faint = (reduced(self._comm, self._has_peak.astype(np.int64)) > 0) & (gaps > _FAINT_TAILS * spreads)
        self._has_peak[:] = False
        thinned = crowded & (is_faint | ~self._has_tails) & (gaps > spreads) & ~shrinking
        self._thinnings += thinned
        first = thinned & (self._thinnings == 1)
        self._first_spreads[first], self._first_gaps[first] = spreads[first], gaps[first]
        met = spreads > 2 * self._first_spreads + np.where(np.isinf(self._first_gaps), 0.0, self._first_gaps / 20)
        lost = (self._thinnings > _MOST_THINNINGS) | met
        self.gave_up |= bool(lost.any())
        self._active &= ~lost & (thinned | ~crowded)
        flags = np.zeros(count, bool)
        self._unseen = np.zeros(count, bool)
        for row, pieces, lots in found:
            self._unseen[pieces] |= self._active[row] and not self._may_be_singular[row] and gaps[row] > spreads[row]
            flags[pieces] |= self._active[row] & (lots < (_SPOT_CHECKS / counts[row] if thinned[row] else 1))
        self._unseen &= flags
        return flags

    def ends_at(self, is_last: BoolArray) -> None:
        """Give up if a suspect that is followed no further may hold values unlike any sample. Collective."""
        self.gave_up |= anywhere(self._comm, self._unseen & is_last)
