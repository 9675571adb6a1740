"""Adaptive quadrature on simplices.

Two rules of different degree estimate the error on each piece, and pieces with a large error are split. That cannot
see a feature between the samples. So a piece is also split where `FeatureSearch` suspects one, or is set aside by a
`Sieve` for `dissect`. Every decision rests on global sums, so none depends on the number of ranks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ...errors import InputError
from ...kernels.ragged import sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...parallel.exchange import anywhere, reduced
from ...parallel.failure import failing_together
from ..formulas.program import Program
from ..moments import barycentric_rule
from .feature_search import FeatureSearch
from .pieces import Pieces, children_corners, show_point

# An integrand gets about so many points in one call, which bounds the size of its temporaries.
SAMPLES_AT_ONCE = 24_000
# A coarse mesh is split until it has so many pieces, so that a wide feature cannot fall between its samples.
_LEAST_PIECES = 1_000
_LEAST_PIECES_OF_BLACK_BOX = 30_000
# Splitting for accuracy makes about so many pieces at most, and one more for every two domains.
_EXTRA_PIECES = 200_000
# Features are sought down to this many halvings, which is 10⁻⁹ of a domain.
_DEEPEST_SEARCH = 30
# Below so many halvings, a sample that is not a number is taken to sit on a singularity, not in a region.
_DEEPEST_COMPLAINT = 16
_NEAR_CORNER = 1e-3
# With more pieces than this, besides one a domain, splitting is not getting away from samples that are not numbers.
_MOST_BROKEN = 50_000

# The tolerance of a component that only follows the splitting which the others ask for.
UNCONTROLLED = 1e30


@cache
def _rules(k: int, steps: bool, black_box: bool) -> tuple[FloatArray, FloatArray]:
    """Barycentric points (samples, k + 1), and rows of weights: the finer rule's, and then those that tell its error.

    Symmetric rules agree on any step that cuts off one corner's points. So where there may be steps, a set of weights
    with no symmetry, which also gives zero for the cubics, stands beside the difference of the two rules. No
    enclosure tells the step of a black box that passes outside all the points, so it is sampled near the corners too.
    """
    (fine, fine_weights), (coarse, coarse_weights) = (barycentric_rule(k, n) for n in ((11, 7) if k == 1 else (6, 4)))
    points = np.concatenate([fine, coarse])
    weights = [np.concatenate([fine_weights, s * coarse_weights]) for s in (0, -1)]
    if black_box:
        points = np.concatenate([points, (1 - _NEAR_CORNER) * np.eye(k + 1) + _NEAR_CORNER / (k + 1)])
        weights = [np.pad(row, (0, k + 1)) for row in weights]
    if steps:
        cubics = points[:, list(combinations_with_replacement(range(k + 1), 3))].prod(axis=2)
        uneven = np.sin(np.arange(len(points)) ** 2.0)
        uneven -= cubics @ np.linalg.lstsq(cubics, uneven)[0]
        weights.append(uneven / np.abs(uneven).sum())
    return points, np.array(weights)


@dataclass(frozen=True, eq=False)
class Sieve:
    """Sets aside, unsampled, the pieces on which a formula is `Enclosure.unresolved`.

    Attributes:
        program: All that the integrand evaluates.
        simplices: The mesh's simplex that each domain is, or is a side of.
        followed: About how many such pieces of one depth, in all domains together, are split further first. That
            leaves a narrow feature in small pieces, and the tree of pieces tells how to carry a source away from it.
    """

    program: Program
    simplices: IntArray
    followed: int

    def follows(self, comm: MPI.Comm, parents: IntArray, unresolved: BoolArray) -> BoolArray:
        """Which unresolved pieces to split: those of the domains that have no more than their share. Collective."""
        domains, counts = np.unique(parents[unresolved], return_counts=True)
        share = self.followed / max(comm.allreduce(len(domains)), 1)
        return unresolved & np.isin(parents, domains[counts <= share])


@dataclass(frozen=True, eq=False)
class Generation:
    """All the pieces of one depth. The next holds the first child of each that was split, then the second, and so on.

    Attributes:
        parents: The domain that each is a piece of.
        corners: As for `integrate`.
        local_corners: Likewise, for `Pieces.local_corners`.
        values: Shape (pieces, components); of no use for a piece that was split.
        errors: Likewise.
        split: The indices of those pieces.
        aside: The indices of the pieces that were set aside, and not split.
    """

    parents: IntArray
    corners: Callable[[IntArray], FloatArray]
    local_corners: Callable[[IntArray], FloatArray]
    values: FloatArray
    errors: FloatArray
    split: IntArray
    aside: IntArray = field(default_factory=lambda: np.arange(0))


@dataclass(frozen=True, eq=False)
class Integrals:
    """What `integrate` found.

    Attributes:
        values: Shape (domains, components).
        errors: The same shape: estimates of their errors.
        shortfall: For each component, 0 where the tolerance was met. Else the relative error that is left, which
            is infinite if a formula has a feature too narrow to find.
        sizes: For each component, the integral of its absolute value over all ranks' domains.
        generations: The pieces, by depth.
        known_uncertainties: `uncertainties`, where the generations do not tell them.
    """

    values: FloatArray
    errors: FloatArray
    shortfall: FloatArray
    sizes: FloatArray
    generations: list[Generation]
    known_uncertainties: FloatArray | None = None

    @cached_property
    def uncertainties(self) -> FloatArray:
        """Shape (domains, components): cautious estimates of the errors of `values` themselves.

        `errors` are those of the coarser rule. The finer one is far better on a piece where the integrand is smooth,
        and no better where it is singular; the piece's relative error tells which.
        """
        if self.known_uncertainties is not None:
            return self.known_uncertainties
        uncertain = np.zeros(self.values.shape)
        for generation in self.generations:
            errors = generation.errors.copy()
            errors[generation.split] = 0.0
            roughness = errors / (np.abs(generation.values) + errors + np.finfo(float).tiny)
            uncertain += sum_by(generation.parents, 30 * errors * np.sqrt(roughness), len(uncertain))
        return uncertain

    @property
    def failed(self) -> bool:
        """Whether an integral seems to diverge, or could not be resolved."""
        return bool((self.shortfall > 0.1).any())


def integrate(
    comm: MPI.Comm,
    corners: Callable[[IntArray], FloatArray],
    measures: FloatArray,
    integrand: Callable[[Pieces], FloatArray],
    tolerances: Sequence[float],
    *,
    programs: Sequence[Program],
    subject: str,
    floors: FloatArray | Sequence[float] | float = 0.0,
    deepest: int = 120,
    sieve: Sieve | None = None,
    are_dissected: bool = False,
) -> Integrals:
    """Integrate over each of this rank's simplices, of any dimension k. Collective.

    Args:
        comm: The ranks.
        corners: From the indices of some domains to their corners, of shape (d, k + 1, n).
        measures: Each domain's length, area or volume.
        integrand: From pieces to values of shape (components, samples, n).
        tolerances: For each component, the error allowed over all domains, relative to the integral of its size.
        programs: All that the integrand evaluates, in the same order on every rank.
        subject: What to call the integrand where it is not a number.
        floors: For each component, an error that is small enough whatever its integral is.
        deepest: How often a domain may be halved.
        sieve: What sets pieces aside. The integrals leave those out.
        are_dissected: As for `FeatureSearch`.
    """
    count = len(measures)
    allowed = np.asarray(tolerances)
    k = corners(np.arange(0)).shape[1] - 1
    domains = comm.allreduce(count)
    least = _LEAST_PIECES_OF_BLACK_BOX if any(program.has_black_box for program in programs) else _LEAST_PIECES
    budget = _EXTRA_PIECES + domains // 2
    search = FeatureSearch(comm, programs, domains, are_dissected)
    sampler = _Sampler(integrand, len(allowed), measures, search, sieve, subject)
    values, errors = np.zeros((2, count, len(allowed)))
    settled_size, settled_error, remainder = np.zeros((3, len(allowed)))

    level = _Level(np.arange(count), 0, corners, lambda rows: np.repeat(np.eye(k + 1)[:, :, None], len(rows), axis=2))
    generations: list[Generation] = []
    while 0 < domains << (k * level.depth) < least:
        none = np.zeros((len(level.parents), len(allowed)))
        generations.append(
            Generation(level.parents, level.corners, level.local_corners, none, none, np.arange(len(none)))
        )
        level = level.split(generations[-1].split)
    while True:
        with failing_together(comm):
            found = sampler.sample(level)
        whole_size = settled_size + reduced(comm, found.sizes.sum(axis=0))
        whole_error = settled_error + reduced(comm, found.errors.sum(axis=0))
        goal = allowed * whole_size + floors + np.finfo(float).tiny
        missed = whole_error > goal

        # The cap keeps the quotient from overflowing.
        excess = np.minimum(found.errors, 1e18 * np.minimum(goal, 1e280))[:, missed] / goal[missed]
        urgency = excess.max(axis=1, initial=0.0) * max(domains, 4 * _LEAST_PIECES)
        urgent = most_urgent(comm, urgency, max(budget // (4 << k), 32))
        budget -= comm.allreduce(int(urgent.sum())) << k
        if comm.allreduce(int(found.broken.sum())) > _MOST_BROKEN + domains:
            found.broken[:] = False
            sampler.search.gave_up = True
        chosen = urgent | found.broken | sampler.search.suspects(len(urgent))
        if sieve is not None and level.depth < _DEEPEST_SEARCH:
            chosen |= sieve.follows(comm, level.parents, found.unresolved)
        chosen[chosen] = level.can_split(np.flatnonzero(chosen)) & (level.depth < deepest)

        kept = ~chosen
        sampler.search.ends_at(kept | (level.depth + 1 == _DEEPEST_SEARCH))
        generations.append(
            Generation(
                parents=level.parents,
                corners=level.corners,
                local_corners=level.local_corners,
                values=found.values,
                errors=found.errors,
                split=np.flatnonzero(chosen),
                aside=np.flatnonzero(found.unresolved & kept),
            )
        )
        values += sum_by(level.parents[kept], found.values[kept], count)
        errors += sum_by(level.parents[kept], found.errors[kept], count)
        # A piece that is too small to split, and still matters, sits on a singularity. If the integral diverges
        # there, even slowly, the piece holds as much as each of the halvings before it did.
        remainder += level.depth * reduced(comm, found.sizes[urgent & kept].sum(axis=0))
        if not anywhere(comm, chosen):
            left = np.where(missed, (whole_error + remainder) / np.maximum(whole_size, np.finfo(float).tiny), 0.0)
            shortfall = np.full_like(left, np.inf) if sampler.search.gave_up else left
            return Integrals(values, errors, shortfall, whole_size, generations)
        settled_size += reduced(comm, found.sizes[kept].sum(axis=0))
        settled_error += reduced(comm, found.errors[kept].sum(axis=0))
        level = level.split(generations[-1].split)


def most_urgent(comm: MPI.Comm, urgency: FloatArray, most: int) -> BoolArray:
    """Those above 1, or above the least power of two that leaves no more than `most` on all ranks together."""
    octaves = np.ceil(np.log2(np.clip(urgency, 1.0, 2.0**62))).astype(np.int64)
    at_least = np.cumsum(reduced(comm, np.bincount(octaves, minlength=64))[::-1])[::-1]
    return octaves >= max(int(np.argmax(at_least <= most)), 1)


@dataclass(frozen=True, eq=False)
class _Level:
    """All the pieces of one depth. Corners come through functions, so that those of a whole mesh are never held."""

    parents: IntArray
    depth: int
    corners: Callable[[IntArray], FloatArray]
    local_corners: Callable[[IntArray], FloatArray]

    def split(self, rows: IntArray) -> "_Level":
        corners = self.corners(rows)
        local = self.local_corners(rows)
        children = children_corners(len(local) - 1)
        corners, local = (
            np.einsum("cij,kjn->kicn", children, array).reshape(*array.shape[:2], len(children) * len(rows))
            for array in (corners, local)
        )
        parents = np.tile(self.parents[rows], len(children))
        return _Level(parents, self.depth + 1, lambda i: corners[:, :, i], lambda i: local[:, :, i])

    def can_split(self, rows: IntArray) -> BoolArray:
        """Whether the pieces are still large against the rounding of their coordinates."""
        corners = self.corners(rows)
        return np.ptp(corners, axis=1).max(axis=0) > 1e-13 * np.abs(corners).max(axis=(0, 1))


class _Samples(NamedTuple):
    """For each piece of a level: the integrals, their errors and the integrals of their sizes, by component; whether
    a sample was not a number; and whether the piece was set aside, which leaves all of those zero."""

    values: FloatArray
    errors: FloatArray
    sizes: FloatArray
    broken: BoolArray
    unresolved: BoolArray


@dataclass(frozen=True, eq=False)
class _Sampler:
    """Applies the rules to the pieces of a level, a batch at a time. Not collective."""

    integrand: Callable[[Pieces], FloatArray]
    components: int
    measures: FloatArray
    search: FeatureSearch
    sieve: Sieve | None
    subject: str

    def sample(self, level: _Level) -> _Samples:
        count = len(level.parents)
        k = level.corners(np.arange(0)).shape[1] - 1
        rule, weights = _rules(k, self.search.has_steps, self.search.has_black_box)
        found = _Samples(*np.zeros((3, count, self.components)), *np.zeros((2, count), bool))
        step = SAMPLES_AT_ONCE // len(rule)
        for start in range(0, count, step):
            rows = np.arange(start, min(start + step, count))
            corners = level.corners(rows)
            enclosure = None
            if self.sieve:
                enclosure = self.sieve.program.enclosure(corners, self.sieve.simplices[level.parents[rows]])
            pieces = Pieces(
                parents=level.parents[rows],
                corners=corners,
                local_corners=level.local_corners(rows),
                is_whole=level.depth == 0,
                rule=rule,
                search=(self.search, rows) if level.depth < _DEEPEST_SEARCH else None,
                enclosure=enclosure,
            )
            if self.sieve and enclosure and enclosure.unresolved.any():
                self.search.allow_for(self.sieve.program, enclosure)
                found.unresolved[rows] = enclosure.unresolved
                pieces = pieces.take(np.flatnonzero(~enclosure.unresolved))
                rows = rows[~enclosure.unresolved]
            with np.errstate(all="ignore"):
                samples = self.integrand(pieces)
                sums = weights @ samples
            if not np.isfinite(sums).all():
                failed = ~np.isfinite(samples).all(axis=0)
                if level.depth < _DEEPEST_COMPLAINT and failed.all(axis=0).any():
                    point = pieces.points[:, 0, np.argmax(failed.all(axis=0))]
                    raise InputError(f"{self.subject} is not a finite number at {show_point(point)}")
                found.broken[rows] = failed.any(axis=0) & (level.depth < _DEEPEST_COMPLAINT)
                samples = np.where(failed, 0.0, samples)
                sums = weights @ samples
            scale = self.measures[pieces.parents] * 0.5 ** (k * level.depth)
            found.values[rows] = (sums[:, 0] * scale).T
            found.errors[rows] = (np.abs(sums[:, 1:]).max(axis=1) * scale).T
            found.sizes[rows] = (weights[0] @ np.abs(samples) * scale).T
        return found
