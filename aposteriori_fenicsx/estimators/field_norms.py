"""Energy norms of vector fields that are expressions, with what their quadrature may be off by."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from ..mesh.submesh import Submesh
from ..problems.fields import Matrix
from ..problems.formulas.expression import Expression, summed
from ..problems.formulas.program import Program
from ..problems.moments import barycentric_rule
from ..problems.permeability import inverse_of
from ..problems.quadrature import Accuracy, Enclosed, at_samples, corners_of, integrate_enclosed
from ..problems.refusal import refuse_simplices

type Vector = list[Expression]

# Basix's rules on a tetrahedron end at this degree.
_HIGHEST_RULE = 15
# What is no polynomial is sampled by a rule of this degree, where no bound rests on it.
_SAMPLING_DEGREE = 6
# A program keeps the values of all its steps, so it is run on about so many points at a time.
_POINTS_AT_ONCE = 16384
# The relative tolerances of adaptive quadrature, and of the slivers that hold a jump. Both errors enter the bounds.
_TOLERANCE = 1e-4
_SLIVERS = Accuracy(tolerance=2e-3, budget=20_000)


class SquaredNorms(NamedTuple):
    """‖v‖² of some fields v, on each owned simplex.

    Attributes:
        values: Shape (fields, simplices).
        errors: The same shape: zero for a polynomial; else quadrature's estimate, plus half the range on the slivers.
        is_enclosed: False if a part was only sampled, since it has no finite range or is a black box.
        failed: Whether quadrature did not converge.
    """

    values: FloatArray
    errors: FloatArray
    is_enclosed: bool = True
    failed: bool = False


def difference(a: Vector, b: Vector) -> Vector:
    """a - b."""
    return [first - second for first, second in zip(a, b, strict=True)]


def squared_norms(mesh: Mesh, tensor: Matrix, fields: Sequence[Vector], floor: float = 0.0) -> SquaredNorms:
    """∫ K⁻¹v·v for each field v. An error below the `floor` is small enough. Collective."""
    submesh = mesh.submesh
    inverse = inverse_of(tensor)
    densities = [_density(inverse, field) for field in fields]
    program = Program(densities)
    volumes = submesh.volumes[: submesh.owned_count]
    degree = mesh.comm.allreduce(max(density.degree for density in densities), max)
    if degree <= _HIGHEST_RULE:
        values = simplex_means(submesh, densities)[: len(volumes)]
        refuse_simplices(mesh, ~np.isfinite(values).all(axis=1), "the flux's energy is not a finite number")
        return SquaredNorms(np.abs(values.T) * volumes, np.zeros(values.T.shape))

    integrals, slivers = integrate_enclosed(
        mesh.comm,
        corners_of(submesh.points, submesh.simplices),
        volumes,
        lambda pieces: pieces.evaluate(program, pieces.parents),
        [_TOLERANCE] * len(fields),
        enclosed=Enclosed(program, np.arange(len(volumes)), _SLIVERS, degree=1),
        subject="the flux",
        floors=floor,
    )
    errors = np.maximum(integrals.errors, integrals.uncertainties)
    if slivers is not None:
        half_widths = (slivers.ranges[:, 1] - slivers.ranges[:, 0]) / 2
        errors += sum_by(slivers.domains, half_widths * slivers.measures[:, None], len(volumes))
    is_enclosed = not program.has_black_box and (slivers is None or slivers.unbounded_at is None)
    return SquaredNorms(np.abs(integrals.values.T), errors.T, is_enclosed, bool(integrals.failed))


def _density(inverse: Matrix, field: Vector) -> Expression:
    pairs = [(i, j) for i in range(len(field)) for j in range(i + 1)]
    return summed(inverse[i][j] * (1 if i == j else 2) * (field[i] * field[j]) for i, j in pairs)


def rule_for(expressions: Sequence[Expression], k: int) -> tuple[FloatArray, FloatArray]:
    """A `barycentric_rule` in k dimensions, which is exact for them if they are polynomials."""
    degree = max(expression.degree for expression in expressions)
    return barycentric_rule(k, max(degree, 1) if degree <= _HIGHEST_RULE else _SAMPLING_DEGREE)


def simplex_means(submesh: Submesh, expressions: Sequence[Expression]) -> FloatArray:
    """Shape (local simplices, expressions), by the rule of `rule_for`. Not collective."""
    points, weights = rule_for(expressions, submesh.dimension)
    return weighted_values(submesh, expressions, points, weights[None])[:, 0]


def weighted_values(
    submesh: Submesh, expressions: Sequence[Expression], barycentric: FloatArray, weights: FloatArray
) -> FloatArray:
    """Sums of the expressions' values at the same points of each local simplex. Not collective.

    Args:
        barycentric: Shape (points, d + 1).
        weights: Shape (sums, points).

    Returns:
        Shape (local simplices, sums, expressions).
    """
    program = Program(expressions)
    corners = corners_of(submesh.points, submesh.simplices)
    sums = np.empty((len(submesh.simplices), len(weights), len(expressions)))
    for rows in _chunks(len(sums), len(barycentric)):
        sums[rows] = (weights @ program(at_samples(corners(rows), barycentric), rows)).T
    return sums


def _chunks(count: int, points: int) -> Iterator[IntArray]:
    step = max(_POINTS_AT_ONCE // points, 1)
    return (np.arange(start, min(start + step, count)) for start in range(0, count, step))
