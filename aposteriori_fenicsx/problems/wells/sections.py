"""Integrals of a well's indicator and of its radial field G over simplices, in the well's frame. Not collective.

With weights w(θ) of mean 1, constant on each of some equal sectors, and W′ = w - 1, the field between the end planes is

    G = w s/2 e_s - W s e_θ   for s < 1,        G = w/(2s) e_s   for s > 1,

and it is zero beyond them. Its divergence is the well's indicator. Each integral is one over θ, by the rules of
`angles`, of one over the polygons that the half-plane at θ cuts from the simplex. Those are exact. So nothing is
sought, and the cost does not grow as the well gets thinner.
"""

import math
from typing import NamedTuple

import numpy as np

from ...kernels.compiled import njit_cached, njit_inline, njit_noalloc
from ...kernels.types import FloatArray, IntArray
from ..moments import barycentric_rule
from .angles import fill_intervals, interval_space
from .pairs import Pairs

# Gauss points on each interval of θ. The integrals are then right to about 10⁻⁹.
_GAUSS_POINTS = 8
# A side within so many radii of containing the axis is taken to contain it, for the flow that W sends through it. The
# half-planes would cut it too obliquely to tell.
_THROUGH_AXIS = 1e-7
# A rectangle that is cut by four lines has at most so many corners, even if rounding has dented it.
_MOST_CORNERS = 24


class FieldIntegrals(NamedTuple):
    """Integrals of G for each pair.

    Attributes:
        moments: Shape (pairs, d + 1, 2): of G times each barycentric coordinate.
        energies: Of G·MG, for the pair's metric M.
        cubes: Of (G·MG)^(3/2).
        outflows: Shape (pairs, d + 1): of G·n over each side.
        squares: The same shape: of (G·n)² over each side, times its area.
    """

    moments: FloatArray
    energies: FloatArray
    cubes: FloatArray
    outflows: FloatArray
    squares: FloatArray


class _Cutter(NamedTuple):
    """Work arrays for one half-plane.

    Attributes:
        lines: Shape (d + 1, 4): each barycentric coordinate's slopes along e_s, e_θ and e_z, and its value at 0.
        polygon: Shape (2, corners, 3): s, z and the simplex's side that the next edge lies on, or -1; and a spare copy.
    """

    lines: FloatArray
    polygon: FloatArray


def well_moments(pairs: Pairs) -> FloatArray:
    """Shape (pairs, d + 1, d + 1): the integrals of λᵢ λⱼ over the part of each simplex that is in the well."""
    d = pairs.submesh.dimension
    lengths = pairs.cylinders.lengths[pairs.wells]
    heights = pairs.corners[:, :, 2]
    is_inside = (pairs.corners[:, :, :2] ** 2).sum(axis=2) <= 1
    is_whole = (is_inside & (heights >= 0) & (heights <= lengths[:, None])).all(axis=1)
    moments = np.multiply.outer(is_whole * pairs.volumes, (1 + np.eye(d + 1)) / ((d + 1) * (d + 2)))
    cut = np.flatnonzero(~is_whole & (pairs.distances < 1))
    gauss = np.array(np.polynomial.legendre.leggauss(_GAUSS_POINTS))
    rule = np.column_stack(barycentric_rule(2, 3))
    moments[cut] = _cut_moments(pairs.corners[cut], pairs.planes[cut], lengths[cut], gauss, rule)
    return moments


def field_integrals(pairs: Pairs, metrics: FloatArray, weights: FloatArray) -> FieldIntegrals:
    """For the metrics M of shape (pairs, 2, 2), and the weights w of shape (wells, sectors)."""
    return _run(pairs, metrics, weights, np.zeros(pairs.corners.shape[:2]), _GAUSS_POINTS)[0]


def sector_resistances(pairs: Pairs, metrics: FloatArray, penalties: FloatArray, sectors: int) -> FloatArray:
    """Shape (wells, sectors), roughly: the energy of the field with w = 1, plus its `squares` times the penalties."""
    return _run(pairs, metrics, np.ones((len(pairs.cylinders), sectors)), penalties, 1)[1]


def turning(weights: FloatArray) -> FloatArray:
    """W at the start of each sector, with the constant that makes its mean zero."""
    starts = (np.cumsum(weights - 1, axis=1) - (weights - 1)) * (2 * np.pi / weights.shape[1])
    return starts - starts.mean(axis=1, keepdims=True)


def _run(
    pairs: Pairs, metrics: FloatArray, weights: FloatArray, penalties: FloatArray, points: int
) -> tuple[FieldIntegrals, FloatArray]:
    shape = pairs.corners.shape[:2]
    found = FieldIntegrals(
        moments=np.zeros((*shape, 2)),
        energies=np.zeros(len(pairs)),
        cubes=np.zeros(len(pairs)),
        outflows=np.zeros(shape),
        squares=np.zeros(shape),
    )
    resistances = np.zeros(weights.shape)
    field = _Field(pairs.wells, pairs.cylinders.lengths, np.stack([weights, turning(weights)], axis=2), resistances)
    _integrate_field(
        corners=pairs.corners,
        planes=pairs.planes,
        volumes=pairs.volumes,
        metrics=np.ascontiguousarray(metrics),
        penalties=np.ascontiguousarray(penalties),
        field=field,
        gauss=np.array(np.polynomial.legendre.leggauss(points)),
        found=found,
    )
    return found, resistances


class _Field(NamedTuple):
    """The well of each pair; and by well its length, w and W by sector, and the `sector_resistances` to be summed."""

    wells: IntArray
    lengths: FloatArray
    sectors: FloatArray
    resistances: FloatArray


@njit_cached
def _new_cutter(corner_count: int) -> _Cutter:
    return _Cutter(np.empty((corner_count, 4)), np.empty((2, _MOST_CORNERS, 3)))


@njit_inline
def _turn(lines: FloatArray, planes: FloatArray, row: int, cosine: float, sine: float) -> None:
    """Write the `lines` of a `_Cutter`, for one pair and one angle."""
    for i in range(len(lines)):
        lines[i, 0] = cosine * planes[row, i, 0] + sine * planes[row, i, 1]
        lines[i, 1] = cosine * planes[row, i, 1] - sine * planes[row, i, 0]
        lines[i, 2] = planes[row, i, 2]
        lines[i, 3] = planes[row, i, 3]


@njit_noalloc
def _cut(cutter: _Cutter, near: float, far: float, length: float, skipped: int) -> int:
    """Write the simplex's part of the rectangle (near, far) × (0, length), anticlockwise, and return its corner count.

    The side `skipped` cuts nothing off.
    """
    lines, polygon = cutter
    for k in range(4):
        polygon[0, k, 0] = far if k in (1, 2) else near
        polygon[0, k, 1] = length if k >= 2 else 0.0
        polygon[0, k, 2] = -1.0
    count = 4
    for side in range(len(lines)):
        if side == skipped or count == 0:
            continue
        kept = 0
        for k in range(count):
            after = k + 1 if k + 1 < count else 0
            here = lines[side, 0] * polygon[0, k, 0] + lines[side, 2] * polygon[0, k, 1] + lines[side, 3]
            there = lines[side, 0] * polygon[0, after, 0] + lines[side, 2] * polygon[0, after, 1] + lines[side, 3]
            if here >= 0:
                for j in range(3):
                    polygon[1, kept, j] = polygon[0, k, j]
                kept += 1
            if (here >= 0) != (there >= 0):
                for j in range(2):
                    polygon[1, kept, j] = (here * polygon[0, after, j] - there * polygon[0, k, j]) / (here - there)
                polygon[1, kept, 2] = side if here >= 0 else polygon[0, k, 2]
                kept += 1
        count = kept
        for k in range(count):
            for j in range(3):
                polygon[0, k, j] = polygon[1, k, j]
    return count


@njit_cached
def _cut_moments(
    corners: FloatArray, planes: FloatArray, lengths: FloatArray, gauss: FloatArray, rule: FloatArray
) -> FloatArray:
    """As `well_moments`. A row of `rule` has a point's barycentric coordinates in a triangle, and its weight."""
    size = corners.shape[1]
    moments = np.zeros((len(corners), size, size))
    cutter = _new_cutter(size)
    lines, polygon = cutter
    intervals = interval_space(1)
    hats = np.empty(size)
    for row in range(len(corners)):
        for interval in range(fill_intervals(corners[row], lengths[row], 1, intervals)):
            for g in range(gauss.shape[1]):
                angle = intervals[interval, 0] + intervals[interval, 1] * gauss[0, g]
                _turn(lines, planes, row, math.cos(angle), math.sin(angle))
                for k in range(1, _cut(cutter, 0.0, 1.0, lengths[row], -1) - 1):
                    weight = intervals[interval, 1] * gauss[1, g] * _fan_area(polygon, k)
                    for q in range(len(rule)):
                        s = rule[q, 0] * polygon[0, 0, 0] + rule[q, 1] * polygon[0, k, 0]
                        s += rule[q, 2] * polygon[0, k + 1, 0]
                        z = rule[q, 0] * polygon[0, 0, 1] + rule[q, 1] * polygon[0, k, 1]
                        z += rule[q, 2] * polygon[0, k + 1, 1]
                        for i in range(size):
                            hats[i] = lines[i, 0] * s + lines[i, 2] * z + lines[i, 3]
                        for i in range(size):
                            for j in range(size):
                                moments[row, i, j] += weight * rule[q, 3] * s * hats[i] * hats[j]
    return moments


@njit_inline
def _fan_area(polygon: FloatArray, k: int) -> float:
    """Of the triangle of the corners 0, k and k + 1."""
    first = (polygon[0, k, 0] - polygon[0, 0, 0]) * (polygon[0, k + 1, 1] - polygon[0, 0, 1])
    second = (polygon[0, k + 1, 0] - polygon[0, 0, 0]) * (polygon[0, k, 1] - polygon[0, 0, 1])
    return (first - second) / 2


@njit_noalloc
def _power_integral(polygon: FloatArray, count: int, power: int, height_power: int) -> float:
    """∫ s^power (z - z₀)^height_power over the polygon, for a degree up to 4. z₀ is the height of its first corner.

    By Green's theorem it is a sum over the edges, on which Gauss's rule with three points is exact.
    """
    integral = 0.0
    for k in range(count):
        after = k + 1 if k + 1 < count else 0
        run = polygon[0, after, 0] - polygon[0, k, 0]
        rise = polygon[0, after, 1] - polygon[0, k, 1]
        for node in range(3):
            t = 0.5 + (node - 1) * math.sqrt(0.15)
            s = polygon[0, k, 0] + t * run
            z = polygon[0, k, 1] - polygon[0, 0, 1] + t * rise
            term = (8 if node == 1 else 5) / 18 * run * (z * z / 2 if height_power else z)
            for _ in range(power):
                term *= s
            integral -= term
    return integral


@njit_inline
def _mean_inverse(start: float, end: float) -> float:
    """The mean of 1/s between two positive values of s."""
    return math.log1p((end - start) / start) / (end - start) if end != start else 1 / start


@njit_noalloc
def _inverse_integrals(polygon: FloatArray, count: int) -> tuple[float, float]:
    """∫ 1/s and ∫ 1/s² over the polygon, by Green's theorem."""
    first = 0.0
    second = 0.0
    for k in range(count):
        after = k + 1 if k + 1 < count else 0
        start = polygon[0, k, 0]
        end = polygon[0, after, 0]
        height = polygon[0, k, 1] - polygon[0, 0, 1]
        rise = polygon[0, after, 1] - polygon[0, k, 1]
        mean = _mean_inverse(start, end)
        first -= height * (end - start) * mean + rise * (1 - start * mean)
        second -= height * (end - start) / (start * end) + rise * (mean - 1 / end)
    return first, second


@njit_inline
def _holds_axis(planes: FloatArray, row: int, side: int, low: float, high: float) -> bool:
    """Whether the side's plane holds the axis between these heights."""
    slope = planes[row, side, 2]
    offset = max(abs(planes[row, side, 3] + slope * low), abs(planes[row, side, 3] + slope * high))
    return offset < _THROUGH_AXIS * math.hypot(planes[row, side, 0], planes[row, side, 1])


@njit_inline
def _weights_at(sectors: FloatArray, well: int, angle: float) -> tuple[int, float, float]:
    """The sector of an angle in [-π, π], and w and W there."""
    width = 2 * math.pi / sectors.shape[1]
    sector = min(max(int((angle + math.pi) / width), 0), sectors.shape[1] - 1)
    weight = sectors[well, sector, 0]
    return sector, weight, sectors[well, sector, 1] + (weight - 1) * (angle + math.pi - sector * width)


@njit_noalloc
def _add_volume_terms(
    cutter: _Cutter,
    count: int,
    is_core: bool,
    vector: tuple[float, float],
    metric: FloatArray,
    weight: float,
    sums: FloatArray,
) -> tuple[float, float]:
    """For the field `vector` times s in the core, or over s outside it: its energy and cube on the polygon.

    Its moments are added to `sums`. All have the weight of the angle in them.
    """
    lines, polygon = cutter
    power = 2 if is_core else 0
    mass = _power_integral(polygon, count, power, 0)
    radial = _power_integral(polygon, count, power + 1, 0)
    axial = _power_integral(polygon, count, power, 1)
    for i in range(len(lines)):
        moment = lines[i, 0] * radial + lines[i, 2] * axial + (lines[i, 2] * polygon[0, 0, 1] + lines[i, 3]) * mass
        sums[i, 0] += weight * moment * vector[0]
        sums[i, 1] += weight * moment * vector[1]
    squares, cubes = (radial, _power_integral(polygon, count, 4, 0)) if is_core else _inverse_integrals(polygon, count)
    size = metric[0, 0] * vector[0] ** 2 + 2 * metric[0, 1] * vector[0] * vector[1] + metric[1, 1] * vector[1] ** 2
    return weight * size * squares, weight * size * math.sqrt(abs(size)) * cubes


@njit_inline
def _along_edge(polygon: FloatArray, k: int, after: int, is_core: bool) -> tuple[float, float]:
    """The integrals along an edge of s times the field's radial profile, and of s times its square."""
    start = polygon[0, k, 0]
    end = polygon[0, after, 0]
    size = math.hypot(end - start, polygon[0, after, 1] - polygon[0, k, 1])
    if is_core:
        return size * (start**2 + start * end + end**2) / 3, size * (start + end) * (start**2 + end**2) / 4
    return size, size * _mean_inverse(start, end)


@njit_cached
def _integrate_field(
    corners: FloatArray,
    planes: FloatArray,
    volumes: FloatArray,
    metrics: FloatArray,
    penalties: FloatArray,
    field: _Field,
    gauss: FloatArray,
    found: FieldIntegrals,
) -> None:
    """Add up `found` and `field.resistances`.

    A side on which λ = 0 has the area d |T| |∇λ|, and the element of area s dθ dℓ |∇λ| over the slope of λ within the
    half-plane, where ℓ is the length along the polygon's edge.
    """
    size = corners.shape[1]
    cutter = _new_cutter(size)
    lines, polygon = cutter
    intervals = interval_space(field.sectors.shape[1])
    holds_axis = np.empty(size, np.bool_)
    for row, well in enumerate(field.wells):
        length = field.lengths[well]
        scale = (size - 1) * volumes[row]
        metric = metrics[row]
        moments = found.moments[row]
        far = 0.0
        low = length
        high = 0.0
        for i in range(size):
            far = max(far, 1.01 * math.hypot(corners[row, i, 0], corners[row, i, 1]))
            low = min(low, max(corners[row, i, 2], 0.0))
            high = max(high, min(corners[row, i, 2], length))
        for i in range(size):
            holds_axis[i] = _holds_axis(planes, row, i, low, high)
            if holds_axis[i]:
                outflow, square = _across_axial_side(cutter, planes, row, i, field)
                found.outflows[row, i] += outflow
                found.squares[row, i] += scale * square

        for interval in range(fill_intervals(corners[row], length, field.sectors.shape[1], intervals)):
            for g in range(gauss.shape[1]):
                angle = intervals[interval, 0] + intervals[interval, 1] * gauss[0, g]
                weight = intervals[interval, 1] * gauss[1, g]
                cosine = math.cos(angle)
                sine = math.sin(angle)
                sector, share, turned = _weights_at(field.sectors, well, angle)
                _turn(lines, planes, row, cosine, sine)
                for is_core in (True, False):
                    count = (
                        _cut(cutter, 0.0, 1.0, length, -1) if is_core else _cut(cutter, 1.0, max(far, 1.0), length, -1)
                    )
                    if count == 0:
                        continue
                    radial = share / 2
                    around = -turned if is_core else 0.0
                    vector = (radial * cosine - around * sine, radial * sine + around * cosine)
                    energy, cube = _add_volume_terms(cutter, count, is_core, vector, metric, weight, moments)
                    found.energies[row] += energy
                    found.cubes[row] += cube
                    for k in range(count):
                        side = int(polygon[0, k, 2])
                        if side < 0:
                            continue
                        first, second = _along_edge(polygon, k, k + 1 if k + 1 < count else 0, is_core)
                        inward = radial * lines[side, 0] + (0.0 if holds_axis[side] else around * lines[side, 1])
                        slope = math.hypot(lines[side, 0], lines[side, 2])
                        square = weight * scale * inward**2 * second / slope
                        found.outflows[row, side] -= weight * inward * first / slope
                        found.squares[row, side] += square
                        energy += penalties[row, side] * square
                    field.resistances[well, sector] += energy


@njit_noalloc
def _across_axial_side(cutter: _Cutter, planes: FloatArray, row: int, side: int, field: _Field) -> tuple[float, float]:
    """For a side that holds the axis, and so lies in two half-planes: ∫ G·n over it, and |∇λ| ∫ (G·n)²."""
    well = field.wells[row]
    outflow = 0.0
    square = 0.0
    for sign in (-1.0, 1.0):
        angle = math.atan2(sign * planes[row, side, 0], -sign * planes[row, side, 1])
        turned = _weights_at(field.sectors, well, angle)[2]
        _turn(cutter.lines, planes, row, math.cos(angle), math.sin(angle))
        count = _cut(cutter, 0.0, 1.0, field.lengths[well], side)
        slope = cutter.lines[side, 1]
        outflow += math.copysign(1.0, slope) * turned * _power_integral(cutter.polygon, count, 1, 0)
        square += abs(slope) * turned**2 * _power_integral(cutter.polygon, count, 2, 0)
    return outflow, square
