"""From a program's conditions by face to the `Boundary`s of a problem, and the groups of faces that they hold on."""

from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ...errors import InputError
from ...kernels.numbering import number_rows
from ...kernels.ragged import sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...mesh.fragment import UNLABELLED, Fragment
from ...mesh.polytopes import OUTSIDE, Polytopes
from ...mesh.submesh import SIDE_VERTICES
from ...problems.problem import Boundary, CellArray
from ...problems.regions.predicate import measures
from .program_run import FaceConditions

# Each condition is integrated and reported by itself.
_MOST_CONDITIONS = 200
# Pressures that differ by less than this share of their size are one number, computed in two ways.
_ROUNDING = 1e-14
# A linear pressure that is stored with six digits misses its line by less than this share of its range.
_LINEAR = 1e-5
_FITTED = (
    "The program has one boundary pressure a face, which would jump at every edge. The pressure on {} is taken to be "
    "the linear function with those values at the faces' centroids, {}."
)


class Conditions(NamedTuple):
    """The mesh with the groups, cell arrays and assumptions that its boundaries need, and those boundaries."""

    fragment: Fragment
    boundaries: list[Boundary]


@dataclass(frozen=True, eq=False)
class _Faces:
    """The program's faces as the submesh has them.

    Attributes:
        of_labels: The face of each label.
        centroids: Shape (faces, d).
        areas: Of the boundary faces, with all the triangles of a warped one; zero for the others.
    """

    of_labels: IntArray
    centroids: FloatArray
    areas: FloatArray


def as_boundaries(given: FaceConditions, polytopes: Polytopes, fragment: Fragment) -> Conditions:
    """The conditions of a whole mesh, given with its submesh. Not collective.

    A condition has the name of a group, or of a side of the bounding box, that it covers.
    """
    on_boundary = np.count_nonzero(polytopes.face_cells == OUTSIDE, axis=1) == 1
    has_pressure = ~np.isnan(given.pressure)
    has_flow = np.nan_to_num(given.outflow) != 0
    if len(wrong := np.flatnonzero((has_pressure | has_flow) & (polytopes.face_cells.min(axis=1) != OUTSIDE))):
        raise InputError(f"face {wrong[0]} has a condition, but is not on the boundary (faces count from 0)")
    if len(wrong := np.flatnonzero(has_pressure & has_flow)):
        raise InputError(f"face {wrong[0]} has both a pressure and a flux (faces count from 0)")
    faces = _measured(polytopes, fragment, on_boundary)
    known = _box_sides(polytopes, on_boundary) | polytopes.face_groups
    known = {name: known[name] for name in (*polytopes.face_groups, *known)}

    parts, rest = _covered(known, has_pressure & on_boundary)
    parts |= _numbered("pressure", _connected_parts(polytopes, rest, given.pressure), known)
    boundaries, assumes = _pressure_boundaries(parts, given.pressure, faces.centroids)

    flux_parts, rest = _covered(known, has_flow & on_boundary)
    flux_parts |= _numbered("flux", [rest] if len(rest) else [], known)
    arrays = dict(fragment.data)
    owners = polytopes.face_cells.max(axis=1)
    for name, members in flux_parts.items():
        densities = given.outflow[members] / faces.areas[members]
        if np.ptp(densities) <= given.rounding * np.abs(densities).max():
            parts[name] = members
            boundaries.append(Boundary(group=name, flux=float(np.average(densities, weights=faces.areas[members]))))
            continue
        # A cell array has one value a cell, so a cell's second face goes into a second condition, and so on.
        turns = _earlier_equals(owners[members])
        for turn in range(_within_limit(int(turns.max()) + 1)):
            title = name if not turns.any() else f"{name}, part {turn + 1}"
            parts[title] = members[turns == turn]
            by_cell = sum_by(owners[parts[title]], densities[turns == turn], polytopes.cell_count)
            arrays[f"flux on {title}"] = by_cell[fragment.cell_ids]
            boundaries.append(Boundary(group=title, flux=CellArray(f"flux on {title}")))

    fragment = _with_groups(fragment, faces, parts)
    catalogue = replace(fragment.catalogue, assumes=(*fragment.catalogue.assumes, *given.assumes, *assumes))
    boundaries = boundaries or [Boundary(flux=0.0, name="walls")]
    return Conditions(replace(fragment, data=arrays, catalogue=catalogue), boundaries)


def _within_limit(number: int) -> int:
    """This number of conditions, if it is within the limit."""
    if number > _MOST_CONDITIONS:
        raise InputError(f"its conditions by face make {number:,} boundaries, and the limit is {_MOST_CONDITIONS}")
    return number


def _measured(polytopes: Polytopes, fragment: Fragment, on_boundary: BoolArray) -> _Faces:
    """A repair has at most dropped the faces that bound nothing, and kept the order of the others."""
    labels = fragment.labels
    bounding = np.flatnonzero(polytopes.face_cells.max(axis=1) != OUTSIDE)
    of_labels = bounding[np.unique(labels.origins, return_inverse=True)[1]]
    centroids = np.zeros((len(on_boundary), fragment.points.shape[1]))
    centroids[of_labels] = labels.anchors
    simplices, sides = np.nonzero(fragment.side_labels != UNLABELLED)
    of_sides = of_labels[np.searchsorted(labels.ids, fragment.side_labels[simplices, sides])]
    outer = on_boundary[of_sides]
    vertices = fragment.simplices[simplices[outer, None], SIDE_VERTICES[centroids.shape[1]][sides[outer]]]
    return _Faces(of_labels, centroids, sum_by(of_sides[outer], measures(fragment.points[vertices]), len(on_boundary)))


def _box_sides(polytopes: Polytopes, on_boundary: BoolArray) -> dict[str, IntArray]:
    rows = np.flatnonzero(on_boundary)
    loops = polytopes.faces.take(rows)
    sides = {}
    for axis, values in zip("xyz", polytopes.points[loops.values].T, strict=False):
        for end, place in (("min", values.min()), ("max", values.max())):
            is_there = np.abs(values - place) <= 1e-9 * np.ptp(values)
            sides[axis + end] = rows[np.logical_and.reduceat(is_there, loops.offsets[:-1])]
    return sides


def _covered(groups: dict[str, IntArray], chosen: BoolArray) -> tuple[dict[str, IntArray], IntArray]:
    """Groups that hold only chosen faces and do not overlap, and the chosen faces that are in none of them."""
    left = chosen.copy()
    parts = {}
    for name, members in groups.items():
        if len(members) and left[members].all():
            parts[name] = members
            left[members] = False
    return parts, np.flatnonzero(left)


def _numbered(kind: str, parts: list[IntArray], taken: dict[str, IntArray]) -> dict[str, IntArray]:
    names = (name for number in count(1) if (name := f"{kind} {number}") not in taken)
    return dict(zip(names, parts, strict=False))


def _connected_parts(polytopes: Polytopes, faces: IntArray, pressure: FloatArray) -> list[IntArray]:
    """These faces, in the parts that hang together by vertices. Parts with one and the same pressure are one."""
    if len(faces) == 0:
        return []
    loops = polytopes.faces.take(faces)
    size = len(faces) + len(polytopes.points)
    graph = coo_array((np.ones(len(loops.values)), (loops.rows, len(faces) + loops.values)), shape=(size, size))
    pieces = np.unique(connected_components(graph, directed=False)[1][: len(faces)], return_inverse=True)[1]
    extremes = np.full((2, pieces.max() + 1), -np.inf)
    np.maximum.at(extremes[0], pieces, pressure[faces])
    np.maximum.at(extremes[1], pieces, -pressure[faces])
    keys = np.column_stack([extremes[0], np.where(extremes[0] == -extremes[1], -1, np.arange(extremes.shape[1]))])
    numbers, first = number_rows(keys.view(np.int64))
    return [faces[numbers[pieces] == number] for number in range(_within_limit(len(first)))]


def _pressure_boundaries(
    parts: dict[str, IntArray], pressure: FloatArray, centroids: FloatArray
) -> tuple[list[Boundary], list[str]]:
    """A number for each part; or one linear function for all, so that it cannot jump; or one for each that needs it."""
    varying = [name for name, rows in parts.items() if np.ptp(pressure[rows]) > _ROUNDING * abs(pressure[rows[0]])]
    values: dict[str, float | str] = {name: float(pressure[rows[0]]) for name, rows in parts.items()}
    assumes = []
    everywhere = np.concatenate([np.arange(0), *parts.values()])
    if varying and (formula := _linear_formula(centroids[everywhere], pressure[everywhere])):
        values = dict.fromkeys(parts, formula)
        assumes.append(_FITTED.format(", ".join(map(repr, parts)), formula))
        varying = []
    for name in varying:
        if not (formula := _linear_formula(centroids[parts[name]], pressure[parts[name]])):
            raise InputError(
                f"its pressures by face on {name!r} are neither constant nor linear, and so do not tell which "
                "continuous function is meant; state the boundaries in the problem, with a formula"
            )
        values[name] = formula
        assumes.append(_FITTED.format(repr(name), formula))
    return [Boundary(group=name, pressure=value) for name, value in values.items()], assumes


def _linear_formula(points: FloatArray, values: FloatArray) -> str | None:
    """That of the linear function with these values, if there is one. It is constant across the points' plane."""
    centre = points.mean(axis=0)
    mean = values.mean()
    slopes = np.linalg.lstsq(points - centre, values - mean, rcond=1e-9)[0]
    if np.abs((points - centre) @ slopes + mean - values).max() > _LINEAR * np.ptp(values):
        return None
    slopes[np.abs(slopes) * np.ptp(points, axis=0) <= _ROUNDING * np.abs(values).max()] = 0.0
    terms = [f" {'+' if a > 0 else '-'} {abs(a):.15g}*{axis}" for a, axis in zip(slopes, "xyz", strict=False) if a]
    return f"{mean - centre @ slopes:.15g}" + "".join(terms)


def _earlier_equals(values: IntArray) -> IntArray:
    """For each value, how often it has occurred before."""
    order = np.argsort(values, kind="stable")
    counts = np.empty(len(values), np.int64)
    counts[order] = np.arange(len(values)) - np.searchsorted(values[order], values[order])
    return counts


def _with_groups(fragment: Fragment, faces: _Faces, parts: dict[str, IntArray]) -> Fragment:
    """The mesh with these further groups of faces, which do not overlap."""
    part_of = np.full(len(faces.areas), -1)
    for number, members in enumerate(parts.values()):
        part_of[members] = number
    keys = np.column_stack([fragment.labels.zones, part_of[faces.of_labels]])
    zones, first = number_rows(keys)
    groups = {
        name: np.flatnonzero(np.isin(keys[first, 0], old)) for name, old in fragment.catalogue.face_groups.items()
    }
    groups |= {name: np.flatnonzero(keys[first, 1] == number) for number, name in enumerate(parts)}
    catalogue = replace(fragment.catalogue, face_groups=groups)
    return replace(fragment, labels=replace(fragment.labels, zones=zones), catalogue=catalogue)
