"""What an interval of time adds to the bound, where ζ is a straight line between two potentials.

With W the mismatch U_h - U(ζ), a flux V that balances the residual in every cell and face, and by cell the norms w of
what ζ and the outer pressures lack and r of the residual that V leaves, the integrands for the two weights are

    (‖W‖ + w)² + (‖V‖ + r)²    and    (‖W‖ + w)² + (‖W + 2V‖ + w + 2r)²/3.

W and V are straight lines in time, so two Gauss points integrate their squares exactly. By Minkowski's inequality, each
norm may be replaced by its root mean square over the interval.

One-sided leaks are no part of W. With the weight μ they add μ/2 times their duality gap G, whose root changes by no
more than ζ does. G is convex in ζ, so the trapezoidal rule bounds its integral from above.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..estimators.terms import ROUNDING, WORTH_SHORTENING
from ..kernels.types import FloatArray
from ..problems.exchanges import combined
from ..problems.transient.factors import Variation
from ..reconstruction.exchange_fluxes import DiscreteFlux
from ..reconstruction.one_sided import exchange_mismatch
from .entangled import EntangledTerms, entangled_terms
from .frame import Carried, Frame, one_sided
from .modes import Mode, Piece, weighted_sum
from .potentials import Potentials, StepFlux
from .running_bound import RunningBound
from .storage_residual import StorageResidual

_GAUSS = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)
# The trapezoidal rule for the gap has so many panels. Of a parabola it is then at most 1/8 too large.
_GAP_PANELS = 4
# A term below this share of the mismatch is not worth a solve, or a second evaluation, to make it smaller.
_SMALL = 0.02
# A mode's lifting is solved for again when the interval's length has changed by this factor.
_OTHER_LENGTH = 4.0
_UNBOUNDED = "No finite range could be proven for how {} changes within a step, near t = {:g}."


@dataclass(frozen=True, eq=False)
class PieceFlux:
    """U_h over a piece of a step, with what the methods share of it.

    Attributes:
        piece: The data.
        step: U_h.
        imbalance: What makes U_h balance the scheme's storage and the data at the end of the step.
        offset: What makes that balance the data at the end of the piece instead, if those are others.
    """

    piece: Piece
    step: StepFlux
    imbalance: Carried
    offset: Carried | None

    @cached_property
    def entangled(self) -> EntangledTerms | None:
        """Collective."""
        return entangled_terms(self.step.frame, self.piece)

    def varied(self, flux: DiscreteFlux, weights: list[float]) -> DiscreteFlux:
        """A flux, and what balances the change of the sources from the piece's end to these factors. Collective."""
        for (factor, mode), weight in zip(self.piece.terms, weights, strict=True):
            if not factor.is_constant and mode.carrier:
                flux = _plus(flux, weight - factor(self.piece.end), mode.carrier[0].flux)
        return flux

    def balancing(self, time: float) -> StepFlux:
        """The flux near U_h that balances the scheme's storage and the sources of this time. Collective."""
        flux = self.step.flux + self.imbalance.flux
        flux = flux if self.offset is None else flux + self.offset.flux
        return replace(self.step, flux=self.varied(flux, [term.factor(time) for term in self.piece.terms]))


class Interval(NamedTuple):
    """Two times within a piece, and ζ at each."""

    start: float
    end: float
    first: FloatArray
    last: FloatArray


class _Lifting(NamedTuple):
    """By owned cell, the norms of a potential Z with a mode's pressures, made for intervals of this `length`.

    Attributes:
        energy: Of its mismatch.
        residual: The term of R for S Z.
        stored: In the norm of S.
        drift: That of the levels of S Z.
    """

    energy: FloatArray
    residual: FloatArray
    stored: FloatArray
    drift: FloatArray
    length: float


class IntervalTerms:
    """Evaluates the terms with one method's potentials. Its methods are collective.

    Attributes:
        source_change: In the last interval, the norm of V's change over √3 times that of W. It is at most about 1
            unless the sources vary faster than the flux can follow.
    """

    def __init__(self, potentials: Potentials) -> None:
        self.source_change = 0.0
        self._potentials = potentials
        self._frame: Frame = potentials.frame
        self._storage = StorageResidual(potentials)
        self._liftings: WeakKeyDictionary[Mode, _Lifting] = WeakKeyDictionary()

    def added(self, bound: RunningBound, flux: PieceFlux, interval: Interval) -> RunningBound:
        """The bound with one more interval."""
        frame = self._frame
        potentials = self._potentials
        piece = flux.piece
        length = interval.end - interval.start
        variations = [self._variation(piece, number, interval) for number in range(len(piece.terms))]

        def potential(share: float) -> FloatArray:
            return interval.last + (1 - share) * (interval.first - interval.last)

        def outer(share: float) -> list[FloatArray]:
            weights = [variation.line(share) for variation in variations]
            exchanges = zip(*(term.mode.data.exchanges for term in piece.terms), strict=True)
            return [weighted_sum(weights, [own.outer for own in same]) for same in exchanges]

        # ‖W‖² is that at the middle, and a twelfth of that of W's change.
        outer_change = [last - first for first, last in zip(outer(0.0), outer(1.0), strict=True)]
        change = potentials.mismatch(None, interval.last - interval.first, outer_change)
        gap, last_gap = self._gaps(flux, interval)
        mismatch = np.sqrt(potentials.mismatch(flux.step, potential(0.5), outer(0.5)) + change / 12 + gap)
        size = frame.norm(mismatch)
        storage = self._storage(flux.step, flux.imbalance, flux.offset, (interval.last - interval.first) / length, size)

        carriers = [flux.varied(storage.flux, [own.line(share) for own in variations]) for share in _GAUSS]
        carried = storage.norms
        carried_change = 0 * change
        self.source_change = 0.0
        if carriers[0] is not storage.flux:
            carried = np.sqrt(sum(frame.flux_norms(own) ** 2 for own in carriers) / 2)
            carried_change = 3 * frame.flux_norms(_plus(carriers[1], -1.0, carriers[0])) ** 2
            self.source_change = frame.norm(np.sqrt(carried_change / 3)) / (size or math.inf)

        def joint(inner: FloatArray | None) -> FloatArray:
            """‖W + 2V‖, where V has these outflows too."""
            doubled = None if inner is None else 2 * inner
            points = zip((_plus(flux.step.flux, 2.0, own) for own in carriers), _GAUSS, strict=True)
            return np.sqrt(sum(potentials.mismatch(own, potential(s), outer(s), doubled) for own, s in points) / 2)

        # By cell, the bounds of ‖V‖ + r and of ‖W + 2V‖ + 2r, but for the data's terms.
        alone = carried + storage.within_cells
        together = (
            joint(None) if frame.norm(carried) > _SMALL * size else mismatch + 2 * carried
        ) + 2 * storage.within_cells
        if storage.lifted is not None and frame.norm(storage.within_cells) > _SMALL * size:
            inner, rest = storage.lifted
            zero = 0 * interval.last, [0 * pressure for pressure in outer(0.0)]
            alone = np.minimum(
                alone, np.sqrt(sum(potentials.mismatch(own, *zero, inner) for own in carriers) / 2) + rest
            )
            together = np.minimum(together, joint(inner) + 2 * rest)

        data = self._data_terms(flux, variations, length, size)
        lacking = data.extension + data.varying_pressures + ROUNDING * flux.step.norms
        residual = data.oscillation + data.varying_sources
        blur = frame.operators.permeability_error() * (flux.step.norms + mismatch + alone)
        shared = (mismatch + lacking) ** 2 + 2 * blur**2
        squares = np.stack([shared + (alone + residual) ** 2, shared + (together + lacking + 2 * residual) ** 2 / 3])
        if piece.one_sided:
            squares[1] += (np.sqrt(gap) + lacking) ** 2
        # A change of the data shows both in ζ and in V, but is one error.
        linear = max(change, carried_change, key=lambda values: frame.mesh.comm.allreduce(float(values.sum())))
        causes = {
            "spatial": potentials.mismatch(flux.step, interval.last, outer(1.0)) + storage.own_squares,
            "temporal": linear / 3 + data.varying_pressures**2 + data.varying_sources**2,
            "data": data.extension**2 + data.oscillation**2,
            "algebraic": flux.imbalance.norms**2,
        }
        causes["spatial"] += last_gap
        causes["temporal"] += np.maximum(gap - last_gap, 0.0)
        causes = {cause: length * values for cause, values in causes.items()}
        bound = bound.plus(length * squares, causes).plus_root(length * storage.stored_rate, "spatial")
        for norms, cause in data.roots + self._drifts(flux, storage.levels, variations, length):
            bound = bound.plus_root(norms, cause)
        return bound

    def _gaps(self, flux: PieceFlux, interval: Interval) -> FloatArray:
        """Shape (2, owned cells): a bound of the mean of G over the interval, and G at its end."""
        frame = self._frame
        if not flux.piece.one_sided:
            return np.zeros((2, frame.cells.owned_count))
        first = self._potentials.nodal(interval.first)
        last = self._potentials.nodal(interval.last)
        gaps = np.zeros((_GAP_PANELS + 1, frame.cells.owned_count))
        for point, share in enumerate(np.linspace(0.0, 1.0, _GAP_PANELS + 1)):
            nodal = last + (1 - share) * (first - last)
            for leak in flux.piece.one_sided:
                norms = exchange_mismatch(leak, flux.step.flux.drives[leak.subject], nodal, 0.0)
                gaps[point] += frame.on_cells(leak, norms) ** 2
        return np.stack([(gaps[:-1] + gaps[1:]).mean(axis=0) / 2, gaps[-1]])

    def _drifts(
        self, flux: PieceFlux, levels: FloatArray, variations: list[Variation], length: float
    ) -> list[tuple[FloatArray, str]]:
        """What the pieces with only one-sided leaks add to `_DataTerms.roots`. `levels` are those of V."""
        frame = self._frame
        piece = flux.piece
        if not frame.is_drained.any():
            return []
        at_points = np.tile(levels, (len(_GAUSS), 1))
        remainder = np.zeros(len(levels))
        unknown = np.zeros(len(levels))
        for (factor, mode), variation in zip(piece.terms, variations, strict=True):
            unknown += variation.size * mode.level_uncertainty
            if not factor.is_constant and mode.carrier:
                own = mode.carrier[0].levels
                at_points += np.outer([variation.line(share) - factor(piece.end) for share in _GAUSS], own)
                remainder += variation.remainder * np.abs(own)
        known = np.sqrt((at_points**2).mean(axis=0)) + remainder
        varies = any(not factor.is_constant and mode.carrier for factor, mode in piece.terms)
        cause = "temporal" if varies else "algebraic"
        return [(length * frame.drift(known), cause), (length * frame.drift(unknown), "data")]

    def _variation(self, piece: Piece, number: int, interval: Interval) -> Variation:
        """Of one term's factor. What has no finite bound ends the guarantee, and counts as zero."""
        factor, mode = piece.terms[number]
        variation = factor.over(interval.start, interval.end)
        if not mode.has_dirichlet_data:
            variation = Variation(variation.first, variation.last, variation.size, variation.remainder)
        if all(map(math.isfinite, vars(variation).values())):
            return variation
        reasons = self._frame.unproven_reasons
        if not any(reason.startswith(_UNBOUNDED.partition("{")[0]) for reason in reasons):
            reasons[_UNBOUNDED.format(factor.subject, interval.end)] = None
        return Variation(variation.first, variation.last, max(abs(variation.first), abs(variation.last)))

    def _data_terms(self, flux: PieceFlux, variations: list[Variation], length: float, size: float) -> "_DataTerms":
        potentials = self._potentials
        piece = flux.piece
        zeros = np.zeros((4, self._frame.cells.owned_count))
        terms = _DataTerms(zeros[0], zeros[1], zeros[2], zeros[3], roots=[])
        for (factor, mode), variation in zip(piece.terms, variations, strict=True):
            extension = mode.extension(potentials.is_linear)
            terms.extension[:] += variation.size * extension.energy
            oscillation = mode.oscillation
            if (
                not potentials.is_linear
                and (variation.size * self._frame.norm(oscillation)) ** 2 > WORTH_SHORTENING * size**2
            ):
                oscillation = mode.shortened_oscillation(potentials.space)
            terms.oscillation[:] += variation.size * oscillation
            if factor.is_constant:
                continue
            terms.roots.append((variation.total_change * extension.stored, "data"))
            if mode.carrier:
                carried, within_cells = mode.carrier
                farthest = max(abs(value - factor(piece.end)) for value in (variation.first, variation.last))
                terms.varying_sources[:] += (
                    variation.remainder * (carried.norms + within_cells) + farthest * within_cells
                )
            if mode.has_pressures and (variation.remainder or variation.remainder_rate or variation.steep_change):
                lifting = self._lifting(mode, length, _SMALL * size / (variation.remainder or math.inf))
                terms.varying_pressures[:] += variation.remainder * lifting.energy
                terms.varying_sources[:] += variation.remainder_rate * lifting.residual
                terms.roots.append((variation.steep_change * lifting.stored, "temporal"))
                terms.roots.append((length * variation.remainder_rate * lifting.drift, "temporal"))
        if piece.one_sided:
            # The gap is that of a flow in the true law's range. This pays for that flow's distance from U_h.
            terms.extension[:] += np.sqrt(
                2 * sum(self._frame.on_cells(own, own.misfit) ** 2 for own in piece.one_sided)
            )
        if flux.entangled:
            terms.varying_pressures[:] += flux.entangled.mismatch
            terms.varying_sources[:] += flux.entangled.residual
            terms.roots.append((length * flux.entangled.stored_rate, "temporal"))
        return terms

    def _lifting(self, mode: Mode, length: float, negligible: float) -> _Lifting:
        """That which is zero off the boundary, if its energy is `negligible`; else one that is solved for."""
        if mode not in self._liftings:
            zero = np.zeros(len(self._potentials.dirichlet_values(mode.data)))
            self._liftings[mode] = self._norms_of(self._potentials.with_dirichlet_data(zero, mode.data), mode, 0.0)
        kept = self._liftings[mode]
        is_other = not length / _OTHER_LENGTH < kept.length < length * _OTHER_LENGTH
        if mode.has_dirichlet_data and is_other and self._frame.norm(kept.energy) > negligible:
            self._liftings[mode] = self._norms_of(self._potentials.lifting(mode.data, length), mode, length)
        return self._liftings[mode]

    def _norms_of(self, potential: FloatArray, mode: Mode, length: float) -> _Lifting:
        frame = self._frame
        storage = self._frame.storage
        squares = self._potentials.mismatch(None, potential, [own.outer for own in mode.data.exchanges])
        for leak in one_sided(frame.data):
            squares += frame.on_cells(leak, leak.norms(leak.difference(self._potentials.nodal(potential)))) ** 2
        values = self._potentials.stored(potential)
        source = -storage.by_group(frame.cells, storage.moments(values).sum(axis=1))
        carried = frame.carry(source, np.zeros(len(frame.cells.faces)), 0.0)
        residual = carried.norms + frame.whole_residual(carried, values)
        levels = np.abs(carried.levels)
        if frame.is_drained.any():
            levels += frame.level_uncertainty(frame.with_storage(values + frame.level_rates(carried.levels)).data, {})
        stored = frame.on_cells(storage, storage.norms(values))
        return _Lifting(np.sqrt(squares), residual, stored, frame.drift(levels), length)


class _DataTerms(NamedTuple):
    """Root mean squares over an interval, by owned cell.

    Attributes:
        extension: The part of w that is due to the pressures' variation in space.
        varying_pressures: That due to their variation in time.
        oscillation: The part of r that is due to the variation of f and g_N in space.
        varying_sources: That due to the data's variation in time.
        roots: Norms in S that add to the root of the bound, each with its component.
    """

    extension: FloatArray
    varying_pressures: FloatArray
    oscillation: FloatArray
    varying_sources: FloatArray
    roots: list[tuple[FloatArray, str]]


def _plus(flux: DiscreteFlux, factor: float, other: DiscreteFlux) -> DiscreteFlux:
    return DiscreteFlux(flux.face_flux + factor * other.face_flux, combined(flux.drives, factor, other.drives))
