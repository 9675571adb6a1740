"""One method's potential and bound, from step to step.

Within a period ζ is continuous. At its start, ζ may jump to anything that has the new Dirichlet data. Where the
solution then changes far faster than one step can follow, several choices are tried, and the least bound is kept.
"""

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..kernels.types import FloatArray
from ..parallel.exchange import largest, total
from ..problems.transient.time_grid import SHORTEST_SHARE
from .interval_terms import Interval, IntervalTerms, PieceFlux
from .modes import Piece, operators_at
from .potentials import Potentials
from .running_bound import WEIGHTS, RunningBound

# A start is abrupt if the temporal and the initial components make up this share of the flux's squared norm.
_ABRUPT = 0.1
# The shares of the way to its next value by which ζ may jump at once.
_LEAPS = (0.6, 1.0)
# ζ's own steps grow by this factor. The first is this share of the time in which the pressure crosses a simplex.
_GROWTH = 2.0
_FIRST_SHARE = 0.02
_MOST_STEPS = 24
# With this θ, a step has a third of backward Euler's error, and still halves what is far too fast for it.
_THETA = 2 / 3
# Past this `source_change`, ζ takes that many steps in one of the scheme's, but at most so many.
_FAST_SOURCES = 1.2
_MOST_EVEN_STEPS = 16


class _Choice(NamedTuple):
    """The bound and ζ at the end of a piece."""

    bound: RunningBound
    potential: FloatArray


class _Before(NamedTuple):
    """ζ just before a period, or the initial head.

    Attributes:
        potential: Near it; NaN where nothing is known.
        stored: Its quadratics on the storage's sites.
        misfit: By owned cell, the norm in S of what those miss.
    """

    potential: FloatArray
    stored: FloatArray
    misfit: FloatArray


class MethodRun:
    """Its methods are collective.

    Args:
        potentials: The method's.
        leader: Without one, ζ takes the scheme's own steps, so that `spatial` holds no error of the steps. With one,
            which must take each piece first, ζ stays nearer to p: by the θ-method, with the sources of its own times,
            and in shorter steps where the leader shows a need.

    Attributes:
        bound: So far.
    """

    def __init__(self, potentials: Potentials, leader: "MethodRun | None" = None) -> None:
        self._leader = leader
        self._potentials = potentials
        self._frame = frame = potentials.frame
        self._terms = IntervalTerms(potentials)
        self._potential: FloatArray | None = None
        self._piece: Piece | None = None
        self.bound = RunningBound(frame.mesh.comm, np.zeros((len(WEIGHTS), frame.cells.owned_count)), {})

    def begin_step(self) -> None:
        """Forget the last step's components."""
        self.bound = replace(self.bound, causes={})

    def advance(self, flux: PieceFlux) -> None:
        """Add a piece of a step."""
        piece = flux.piece
        if self._potential is None or piece.start == piece.period.start:
            choice = self._first_of_period(flux)
        else:
            choice = self._through(flux, _Choice(self.bound, self._potential), self._even_times(piece))
        self.bound, self._potential = choice
        self._piece = piece

    def _through(self, flux: PieceFlux, choice: _Choice, times: FloatArray) -> _Choice:
        """Go on from the first of these times to the last."""
        potentials = self._potentials
        bound, potential = choice
        for start, end in pairwise(times.tolist()):
            stored = np.empty(0) if potentials.is_linear else potentials.stored(potential)
            at_end = operators_at(self._frame, flux.piece.terms, end)
            if self._leader is None:
                last = potentials.at_end(flux.step, at_end, stored, end - start, potential)
            else:
                length = _THETA * (end - start)
                at = operators_at(self._frame, flux.piece.terms, start + length)
                change = potentials.at_end(flux.balancing(start + length), at, stored, length, potential) - potential
                last = potentials.with_dirichlet_data(potential + change / _THETA, at_end.data)
            bound = self._terms.added(bound, flux, Interval(start, end, potential, last))
            potential = last
        return _Choice(bound, potential)

    def _before(self) -> _Before:
        potentials = self._potentials
        storage = self._frame.storage
        if self._potential is None or self._piece is None:
            return _Before(potentials.initial(), storage.outer, self._frame.on_cells(storage, storage.misfit))
        extension = self._stored_extension(self._piece, self._piece.end)
        return _Before(self._potential, potentials.stored(self._potential), extension)

    def _stored_extension(self, piece: Piece, time: float) -> FloatArray:
        """By owned cell, the norm in S of what gives a potential the exact Dirichlet data."""
        is_linear = self._potentials.is_linear
        norms = [abs(factor(time)) * mode.extension(is_linear).stored for factor, mode in piece.terms]
        return np.sum(norms, axis=0)

    def _jumped(self, flux: PieceFlux, before: _Before, potential: FloatArray) -> _Choice:
        """After a jump to this potential, with the Dirichlet data of the piece's start."""
        frame = self._frame
        piece = flux.piece
        potential = self._potentials.with_dirichlet_data(potential, operators_at(frame, piece.terms, piece.start).data)
        jump = frame.on_cells(frame.storage, frame.storage.norms(self._potentials.stored(potential) - before.stored))
        norms = jump + before.misfit + self._stored_extension(piece, piece.start)
        return _Choice(self.bound.plus_root(norms, "initial"), potential)

    def _first_of_period(self, flux: PieceFlux) -> _Choice:
        frame = self._frame
        piece = flux.piece
        length = piece.end - piece.start
        before = self._before()
        at_end = operators_at(frame, piece.terms, piece.end)
        guess = np.nan_to_num(before.potential, nan=at_end.cell_data.reference_pressure)
        last = self._potentials.at_end(flux.step, at_end, before.stored, length, guess)
        first = np.where(np.isnan(before.potential), last, before.potential)
        if not self._potentials.is_linear:
            # A very short step takes up the new Dirichlet data with the least jump.
            times = np.union1d(self._graded_times(piece), self._even_times(piece))
            at_start = operators_at(frame, piece.terms, piece.start)
            first = self._potentials.at_end(flux.step, at_start, before.stored, (times[1] - times[0]) / _GROWTH, first)

        def straight(share: float) -> _Choice:
            bound, start = self._jumped(flux, before, first + share * (last - first))
            return _Choice(self._terms.added(bound, flux, Interval(piece.start, piece.end, start, last)), last)

        if self._leader is None:
            plain = straight(0.0)
        else:
            plain = self._through(flux, self._jumped(flux, before, first), self._even_times(piece))
        causes = plain.bound.causes
        changes = total(frame.mesh.comm, causes["temporal"] + causes.get("initial", 0.0))
        if changes <= _ABRUPT * length * frame.norm(flux.step.norms) ** 2:
            return plain

        choices = [plain, *map(straight, _LEAPS)]
        if self._leader is not None:
            choices.append(self._through(flux, self._jumped(flux, before, first), times))
        best = min(choices, key=lambda choice: choice.bound.totals().min())
        # What a leap adds to the jump and to the storage's residual is the step's fault, and not the mesh's.
        causes = {
            cause: min(squares, best.bound.causes.get(cause, squares), key=partial(total, frame.mesh.comm))
            for cause, squares in causes.items()
            if cause != "temporal"
        }
        causes["temporal"] = np.maximum(sum(best.bound.causes.values()) - sum(causes.values()), 0.0)
        return _Choice(replace(best.bound, causes=causes), best.potential)

    def _even_times(self, piece: Piece) -> FloatArray:
        """The times of ζ's equal steps through a piece. Their number is a power of 2, so that it seldom changes."""
        change = 0.0 if self._leader is None else self._leader._terms.source_change
        count = min(2 ** math.ceil(math.log2(change)), _MOST_EVEN_STEPS) if change > _FAST_SOURCES else 1
        return np.unique([*(piece.start + (piece.end - piece.start) * np.arange(count) / count), piece.end])

    def _graded_times(self, piece: Piece) -> FloatArray:
        """Times from the start of a piece to its end, whose first steps are shorter than the mesh can tell."""
        frame = self._frame
        storage = self._frame.storage
        length = piece.end - piece.start
        diameters = frame.data.permeability.diameters(frame.mesh.submesh, storage.sites.simplices)
        crossings = diameters**2 * storage.conductance.totals / storage.sites.measures
        shortest = max(-_FIRST_SHARE * largest(frame.mesh.comm, -crossings), SHORTEST_SHARE * piece.end)
        count = int(np.clip(math.log(length / min(shortest, length)) / math.log(_GROWTH), 2, _MOST_STEPS))
        return np.unique([piece.start, *(piece.start + length * _GROWTH ** -np.arange(1.0, count + 1)), piece.end])
