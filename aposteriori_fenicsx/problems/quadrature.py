"""Adaptive quadrature on simplices, which finds narrow features by interval arithmetic.

Two rules of different degree estimate the error on each piece, and pieces with a large error are split. That cannot
see a feature between the samples. So a piece is also split where the interval that encloses some part of a formula
reaches far beyond that part's samples. Every decision rests on global sums, so none depends on the number of ranks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement

import numpy as np
from mpi4py import MPI

from ..arrays.ragged import sum_by
from ..arrays.types import BoolArray, FloatArray, IntArray
from ..errors import InputError
from ..parallel.exchange import anywhere, reduced
from ..parallel.failure import failing_together
from .formulas.program import Program
from .lookout import Lookout
from .moments import barycentric_rule

_SAMPLES_AT_ONCE = 24_000
_LEAST_PIECES = 1_000
_LEAST_PIECES_OF_BLACK_BOX = 30_000
_EXTRA_PIECES = 200_000
_DEEPEST_SEARCH = 30
_DEEPEST_COMPLAINT = 16

# The tolerance of a component that only follows the splitting which the others ask for.
UNCONTROLLED = 1e30

# Each child's corners, as pairs of the parent's corners whose midpoints they are. In 3D this is Bey's order, under
# which the pieces do not degenerate.
_CHILDREN = {
    1: ["00 01", "01 11"],
    2: ["00 01 02", "01 11 12", "02 12 22", "12 02 01"],
    3: [
        *("00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"),
        *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
    ],
}


@cache
def children_corners(k: int) -> FloatArray:
    """Shape (children, k + 1, k + 1): the barycentric coordinates of each child's corners."""
    pairs = np.array([[list(map(int, pair)) for pair in child.split()] for child in _CHILDREN[k]])
    return np.eye(k + 1)[pairs].mean(axis=2)


@cache
def _rules(k: int, steps: bool) -> tuple[FloatArray, FloatArray]:
    """Barycentric points (samples, k + 1), and rows of weights: the finer rule's, and then those that tell its error.

    Symmetric rules agree on any step that cuts off one corner's points. So where there may be steps, a set of weights
    with no symmetry, which also gives zero for the cubics, stands beside the difference of the two rules.
    """
    (fine, fine_weights), (coarse, coarse_weights) = (barycentric_rule(k, n) for n in ((11, 7) if k == 1 else (6, 4)))
    points, weights = (
        np.concatenate([fine, coarse]),
        [np.concatenate([fine_weights, s * coarse_weights]) for s in (0, -1)],
    )
    if steps:
        cubics = points[:, list(combinations_with_replacement(range(k + 1), 3))].prod(axis=2)
        uneven = np.sin(np.arange(len(points)) ** 2.0)
        uneven -= cubics @ np.linalg.lstsq(cubics, uneven)[0]
        weights.append(uneven / np.abs(uneven).sum())
    return points, np.array(weights)


def at_samples(corners: FloatArray, barycentric: FloatArray) -> FloatArray:
    """From corners (m, k + 1, n) and coordinates (samples, k + 1) to points (m, samples, n).

    A coordinate that all the corners share is kept to the last bit, so samples of a boundary stay on it.
    """
    return corners[:, :1] + barycentric[:, 1:] @ (corners[:, 1:] - corners[:, :1])


@dataclass(frozen=True, eq=False)
class Pieces:
    """Some pieces of one size, as an integrand sees them.

    Attributes:
        parents: Shape (n,): the domain that each is a piece of.
        corners: Shape (d, k + 1, n).
        local_corners: Shape (k + 1, k + 1, n): the corners' barycentric coordinates in the parent.
        depth: How often the parent was halved.
        rule: Shape (samples, k + 1): the samples' barycentric coordinates in the piece.
    """

    parents: IntArray
    corners: FloatArray
    local_corners: FloatArray
    depth: int
    rule: FloatArray
    _lookout: Lookout
    _places: IntArray

    @cached_property
    def points(self) -> FloatArray:
        """Shape (d, samples, n)."""
        return at_samples(self.corners, self.rule)

    @cached_property
    def barycentric(self) -> FloatArray:
        """Shape (k + 1, samples, n), or with 1 for n: the samples' coordinates in the parent."""
        return self.rule @ self.local_corners if self.depth else self.rule.T[:, :, None]

    def take(self, columns: IntArray) -> "Pieces":
        """Some of the pieces."""
        corners = self.corners[:, :, columns], self.local_corners[:, :, columns]
        return Pieces(self.parents[columns], *corners, self.depth, self.rule, self._lookout, self._places[columns])

    def evaluate(self, program: Program, simplices: IntArray) -> FloatArray:
        """The program's values (expressions, samples, n), with a lookout for what lies between them."""
        return self.evaluate_on(program, simplices, self.corners, np.arange(len(self.parents)))

    def evaluate_on(self, program: Program, simplices: IntArray, corners: FloatArray, columns: IntArray) -> FloatArray:
        """As `evaluate`, on affine images, with the given corners, of the pieces `columns`."""
        points = self.points if corners is self.corners else at_samples(corners, self.rule)
        values = program.run(points, simplices)
        if program.watched and self.depth < _DEEPEST_SEARCH:
            self._lookout.compare(program, values, corners, simplices, self._places[columns])
        return program.results(values, points.shape[1:])


@dataclass(frozen=True, eq=False)
class Generation:
    """All the pieces of one depth. The next holds the first child of each that was split, then the second, and so on.

    Attributes:
        parents: The domain that each is a piece of.
        corners: As for `integrate`.
        values: Shape (pieces, components); of no use for a piece that was split.
        errors: Likewise.
        split: The indices of those pieces.
    """

    parents: IntArray
    corners: Callable[[IntArray], FloatArray]
    values: FloatArray
    errors: FloatArray
    split: IntArray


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
    """

    values: FloatArray
    errors: FloatArray
    shortfall: FloatArray
    sizes: FloatArray
    generations: list[Generation]

    def uncertainties(self) -> FloatArray:
        """Shape (domains, components): cautious estimates of the errors of `values` themselves.

        `errors` are those of the coarser rule. The finer one is far better on a piece where the integrand is smooth,
        and no better where it is singular; the piece's relative error tells which.
        """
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
    """
    count, allowed = len(measures), np.asarray(tolerances)
    k = corners(np.arange(0)).shape[1] - 1
    domains = comm.allreduce(count)
    least = _LEAST_PIECES_OF_BLACK_BOX if any(program.has_black_box for program in programs) else _LEAST_PIECES
    budget, lookout = _EXTRA_PIECES + domains // 2, Lookout(comm, programs, domains)
    values, errors = np.zeros((2, count, len(allowed)))
    settled_size, settled_error, remainder = np.zeros((3, len(allowed)))

    level = _Level(np.arange(count), 0, corners, lambda rows: np.repeat(np.eye(k + 1)[:, :, None], len(rows), axis=2))
    generations: list[Generation] = []
    while 0 < domains << (k * level.depth) < least:
        none = np.zeros((len(level.parents), len(allowed)))
        generations.append(Generation(level.parents, level.corners, none, none, np.arange(len(none))))
        level = level.split(generations[-1].split)
    while True:
        with failing_together(comm):
            value, error, size, broken = level.sample(integrand, len(allowed), measures, lookout, subject)
        whole_size = settled_size + reduced(comm, size.sum(axis=0))
        whole_error = settled_error + reduced(comm, error.sum(axis=0))
        goal = allowed * whole_size + floors + np.finfo(float).tiny
        missed = whole_error > goal

        urgency = (np.minimum(error, 1e18 * np.minimum(goal, 1e280))[:, missed] / goal[missed]).max(
            axis=1, initial=0.0
        ) * max(domains, 4 * _LEAST_PIECES)
        urgent = _most_urgent(comm, urgency, max(budget // (4 << k), 32))
        budget -= comm.allreduce(int(urgent.sum())) << k
        chosen = urgent | broken | lookout.suspects(len(value))
        chosen[chosen] = level.can_split(np.flatnonzero(chosen)) & (level.depth < deepest)

        kept = ~chosen
        generations.append(Generation(level.parents, level.corners, value, error, np.flatnonzero(chosen)))
        values += sum_by(level.parents[kept], value[kept], count)
        errors += sum_by(level.parents[kept], error[kept], count)
        # A piece that is too small to split, and still matters, sits on a singularity. If the integral diverges
        # there, even slowly, the piece holds as much as each of the halvings before it did.
        remainder += level.depth * reduced(comm, size[urgent & kept].sum(axis=0))
        if not anywhere(comm, chosen):
            left = np.where(missed, (whole_error + remainder) / np.maximum(whole_size, np.finfo(float).tiny), 0.0)
            return Integrals(
                values, errors, np.full_like(left, np.inf) if lookout.gave_up else left, whole_size, generations
            )
        settled_size += reduced(comm, size[kept].sum(axis=0))
        settled_error += reduced(comm, error[kept].sum(axis=0))
        level = level.split(generations[-1].split)


def _most_urgent(comm: MPI.Comm, urgency: FloatArray, most: int) -> BoolArray:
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
        corners, local = self.corners(rows), self.local_corners(rows)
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

    def sample(
        self,
        integrand: Callable[[Pieces], FloatArray],
        components: int,
        measures: FloatArray,
        lookout: Lookout,
        subject: str,
    ) -> tuple[FloatArray, FloatArray, FloatArray, BoolArray]:
        """For each piece: the integrals, their errors, the integrals of their sizes, and whether a sample failed."""
        k = self.corners(np.arange(0)).shape[1] - 1
        rule, weights = _rules(k, lookout.has_steps)
        value, error, size = np.empty((3, len(self.parents), components))
        broken = np.zeros(len(self.parents), bool)
        step = _SAMPLES_AT_ONCE // len(rule)
        for start in range(0, len(self.parents), step):
            rows = np.arange(start, min(start + step, len(self.parents)))
            local = self.local_corners(rows)
            pieces = Pieces(self.parents[rows], self.corners(rows), local, self.depth, rule, lookout, rows)
            with np.errstate(all="ignore"):
                samples = integrand(pieces)
                sums = weights @ samples
            if not np.isfinite(sums).all():
                failed = ~np.isfinite(samples).all(axis=0)
                if self.depth < _DEEPEST_COMPLAINT and failed.all(axis=0).any():
                    point = pieces.points[:, 0, np.argmax(failed.all(axis=0))]
                    raise InputError(f"{subject} is not a finite number at {show_point(point)}")
                broken[rows] = failed.any(axis=0) & (self.depth < _DEEPEST_COMPLAINT)
                samples = np.where(failed, 0.0, samples)
                sums = weights @ samples
            scale = measures[pieces.parents] * 0.5 ** (k * self.depth)
            value[rows], error[rows] = (sums[:, 0] * scale).T, (np.abs(sums[:, 1:]).max(axis=1) * scale).T
            size[rows] = (weights[0] @ np.abs(samples) * scale).T
        return value, error, size, broken


def show_point(point: FloatArray) -> str:
    """A point as messages give it."""
    return "(" + ", ".join(f"{value:.9g}" for value in point) + ")"


def corners_of(points: FloatArray, vertices: IntArray) -> Callable[[IntArray], FloatArray]:
    """The `corners` argument of `integrate`, for the simplices with these vertices."""
    return lambda rows: np.ascontiguousarray(points[vertices[rows]].T)
