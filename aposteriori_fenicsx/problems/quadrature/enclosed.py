"""Integrals of a formula that may jump or hide a narrow feature, with an enclosure of what is not resolved.

The formula f is split as f̃ + δ. On resolved pieces, f̃ is f. On each sliver that `dissect` leaves, f̃ is a constant, its
*stand-in*, and all that is known of f is a range. The integrals are those of f̃. The caller gets the slivers, and
charges δ to its bound.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from ...kernels.ragged import offsets_of, sum_by
from ...kernels.types import FloatArray, IntArray
from ...parallel.exchange import anywhere, reduced
from ..formulas.program import Program
from ..moments import barycentric_rule
from .adaptive import SAMPLES_AT_ONCE, Generation, Integrals, Sieve, integrate
from .dissection import SINGULAR_SHARE, Accuracy, Wholes, dissect
from .pieces import Pieces, show_point


def _middle(ranges: FloatArray) -> FloatArray:
    return ranges.mean(axis=1)


@dataclass(frozen=True, eq=False)
class Enclosed:
    """The formula of an integrand, and what to do where it is not resolved.

    Attributes:
        program: All that the integrand evaluates.
        simplices: The mesh's simplex that each domain is, or is a side of.
        accuracy: Of the dissection.
        stand_in: From ranges of shape (slivers, 2, expressions) to the constants that are integrated there.
        followed: As for `Sieve`.
        degree: Of the integrand, as a polynomial, where the formula is constant.
    """

    program: Program
    simplices: IntArray
    accuracy: Accuracy
    stand_in: Callable[[FloatArray], FloatArray] = _middle
    followed: int = 0
    degree: int = 2


@dataclass(frozen=True, eq=False)
class Slivers:
    """The simplices on which only a range of the formula is known.

    Attributes:
        domains: The domain that each lies in.
        pieces: The piece that each lies in, counting those that were set aside, one generation after another.
        corners: Shape (slivers, k + 1, k + 1): each corner's barycentric coordinates in the domain.
        measures: Of each.
        ranges: Shape (slivers, 2, expressions): the least and the greatest value.
        dissected: The domains that were, whether or not they have slivers.
        unbounded_at: A place, on any rank, where a part was left with no finite range and so was only sampled.
    """

    domains: IntArray
    pieces: IntArray
    corners: FloatArray
    measures: FloatArray
    ranges: FloatArray
    dissected: IntArray
    unbounded_at: str | None = None

    @property
    def half_widths(self) -> FloatArray:
        """A bound of |δ| on each, for the first expression and the default stand-in."""
        return (self.ranges[:, 1, 0] - self.ranges[:, 0, 0]) / 2

    def deviation(self, power: float, count: int) -> FloatArray:
        """For each of so many domains, the integral of a power of `half_widths`."""
        return sum_by(self.domains, self.half_widths**power * self.measures, count)

    def in_tree(self, generations: Sequence[Generation], powers: Sequence[float]) -> list[Generation]:
        """The same pieces, with the integrals of those powers of `half_widths` as their components."""
        starts = offsets_of([len(generation.aside) for generation in generations])
        integrals = sum_by(self.pieces, self.half_widths[:, None] ** powers * self.measures[:, None], starts[-1])
        tree = []
        for generation, start in zip(generations, starts, strict=False):
            values, errors = np.zeros((2, len(generation.parents), len(powers)))
            values[generation.aside] = integrals[start : start + len(generation.aside)]
            tree.append(replace(generation, values=values, errors=errors))
        return tree


def integrate_enclosed(
    comm: MPI.Comm,
    corners: Callable[[IntArray], FloatArray],
    measures: FloatArray,
    integrand: Callable[[Pieces], FloatArray],
    tolerances: Sequence[float],
    *,
    enclosed: Enclosed,
    subject: str,
    floors: FloatArray | Sequence[float] | float = 0.0,
) -> tuple[Integrals, Slivers | None]:
    """As `integrate`, for f̃; and the slivers, or None if no rank had anything to dissect. Collective."""
    program = enclosed.program
    programs = [enclosed.program]
    sieve = Sieve(program, enclosed.simplices, enclosed.followed) if program.can_be_unresolved else None
    sampled = integrate(
        comm, corners, measures, integrand, tolerances, programs=programs, subject=subject, floors=floors, sieve=sieve
    )
    if sieve is None or not anywhere(comm, [len(generation.aside) for generation in sampled.generations]):
        return sampled, None

    wholes, whole_corners = _set_aside(sampled, measures, enclosed.simplices)
    parts = dissect(comm, program, wholes, enclosed.accuracy)
    part_of, in_whole = parts.shapes.simplices
    whole_of = parts.wholes[part_of]
    fragments = _Fragments(
        domains=wholes.domains[whole_of],
        corners=in_whole @ whole_corners[whole_of],
        measures=parts.shapes.simplex_shares * wholes.measures[whole_of],
        domain_corners=corners,
    )
    is_bounded = np.isfinite(parts.ranges).all(axis=(1, 2))
    is_constant = (parts.ranges[:, 0] == parts.ranges[:, 1]).all(axis=1)
    has_stand_in = is_bounded & (is_constant | ~parts.resolved)

    values, errors = np.zeros((2, len(whole_of), len(tolerances)))
    constant = np.flatnonzero(has_stand_in[part_of])
    stand_ins = enclosed.stand_in(parts.ranges[part_of[constant]])
    values[constant] = fragments.take(constant).integrate_constants(
        integrand, stand_ins, len(tolerances), enclosed.degree
    )
    sizes = sampled.sizes + reduced(comm, np.abs(values).sum(axis=0))

    smooth = np.flatnonzero(~has_stand_in[part_of] & (fragments.measures > 0))
    allowed = np.minimum(tolerances, 1.0) * sizes + floors
    inner = fragments.take(smooth).integrate(comm, integrand, tolerances, programs, subject, allowed)
    values[smooth], errors[smooth] = inner.values, inner.errors

    # Adaptive quadrature of the fragments has its own pieces, so their errors are first made cautious by those.
    cautious = sum_by(fragments.domains[smooth], inner.uncertainties, len(measures))
    integrals = _completed(
        sampled,
        values=sum_by(whole_of, values, len(wholes.measures)),
        errors=sum_by(whole_of, errors, len(wholes.measures)),
        sizes=sizes + inner.sizes,
        inner=inner,
        cautious=cautious,
    )

    left = np.flatnonzero(~parts.resolved & ~is_bounded)
    left = left[
        sum_by(parts.wholes[left], parts.shares[left], len(wholes.measures))[parts.wholes[left]] > SINGULAR_SHARE
    ]
    places = [show_point(wholes.corners[:, :, parts.wholes[part]].mean(axis=1)) for part in left[:1]]
    uncertain = constant[~is_constant[part_of[constant]]]
    return integrals, Slivers(
        domains=fragments.domains[uncertain],
        pieces=whole_of[uncertain],
        corners=fragments.corners[uncertain],
        measures=fragments.measures[uncertain],
        ranges=parts.ranges[part_of[uncertain]],
        dissected=np.unique(wholes.domains),
        unbounded_at=next(iter(comm.allreduce(places)), None),
    )


def _set_aside(sampled: Integrals, measures: FloatArray, simplices: IntArray) -> tuple[Wholes, FloatArray]:
    """The pieces that quadrature left out; and their corners in their domains, of shape (pieces, k + 1, k + 1)."""
    generations = sampled.generations
    corners = np.concatenate([generation.corners(generation.aside) for generation in generations], axis=2)
    local = np.concatenate([generation.local_corners(generation.aside) for generation in generations], axis=2)
    domains = np.concatenate([generation.parents[generation.aside] for generation in generations])
    depths = np.repeat(np.arange(len(generations)), [len(generation.aside) for generation in generations])
    sizes = measures[domains] * 0.5 ** ((len(local) - 1) * depths)
    return Wholes(corners, sizes, domains, simplices[domains]), local.T


def _completed(
    sampled: Integrals,
    values: FloatArray,
    errors: FloatArray,
    sizes: FloatArray,
    inner: Integrals,
    cautious: FloatArray,
) -> Integrals:
    """With the values and errors of the pieces that were set aside, in the order of `_set_aside`."""
    uncertainties = sampled.uncertainties + cautious
    starts = offsets_of([len(generation.aside) for generation in sampled.generations])
    whole_values = sampled.values.copy()
    whole_errors = sampled.errors.copy()
    for generation, start, end in zip(sampled.generations, starts, starts[1:], strict=False):
        generation.values[generation.aside] = values[start:end]
        generation.errors[generation.aside] = errors[start:end]
        np.add.at(whole_values, generation.parents[generation.aside], values[start:end])
        np.add.at(whole_errors, generation.parents[generation.aside], errors[start:end])
    with np.errstate(invalid="ignore"):
        left = np.nan_to_num(
            sampled.shortfall * sampled.sizes + inner.shortfall * inner.sizes, nan=np.inf, posinf=np.inf
        )
    shortfall = left / np.maximum(sizes, np.finfo(float).tiny)
    return Integrals(whole_values, whole_errors, shortfall, sizes, sampled.generations, uncertainties)


@dataclass(frozen=True, eq=False)
class _Fragments:
    """Simplices of any shape within the domains. `corners` (n, k + 1, k + 1) are barycentric coordinates in those."""

    domains: IntArray
    corners: FloatArray
    measures: FloatArray
    domain_corners: Callable[[IntArray], FloatArray]

    def take(self, rows: IntArray) -> "_Fragments":
        return _Fragments(self.domains[rows], self.corners[rows], self.measures[rows], self.domain_corners)

    def points(self, rows: IntArray) -> FloatArray:
        """Shape (d, k + 1, n): the corners in space."""
        outer = self.domain_corners(self.domains[rows])
        return outer[:, :1] + np.einsum("din,nci->dcn", outer[:, 1:] - outer[:, :1], self.corners[rows, :, 1:])

    def integrate_constants(
        self, integrand: Callable[[Pieces], FloatArray], stand_ins: FloatArray, components: int, degree: int
    ) -> FloatArray:
        """Shape (fragments, components), where the formula has these constant values. Not collective."""
        rule, weights = barycentric_rule(self.corners.shape[1] - 1, degree)
        values = np.empty((len(self.measures), components))
        for rows in np.array_split(np.arange(len(values)), 1 + len(values) * len(rule) // SAMPLES_AT_ONCE):
            local = np.ascontiguousarray(self.corners[rows].T)
            pieces = Pieces(self.domains[rows], self.points(rows), local, False, rule, constants=stand_ins[rows].T)
            with np.errstate(all="ignore"):
                values[rows] = (weights @ integrand(pieces) * self.measures[rows]).T
        return values

    def integrate(
        self,
        comm: MPI.Comm,
        integrand: Callable[[Pieces], FloatArray],
        tolerances: Sequence[float],
        programs: Sequence[Program],
        subject: str,
        floors: FloatArray,
    ) -> Integrals:
        """By adaptive quadrature, with each fragment as a domain. Collective."""

        def in_domains(pieces: Pieces) -> FloatArray:
            local = np.einsum("nji,jcn->icn", self.corners[pieces.parents], pieces.local_corners)
            return integrand(replace(pieces, parents=self.domains[pieces.parents], local_corners=local, is_whole=False))

        return integrate(
            comm,
            self.points,
            self.measures,
            in_domains,
            tolerances,
            programs=programs,
            subject=subject,
            floors=floors,
            are_dissected=True,
        )
