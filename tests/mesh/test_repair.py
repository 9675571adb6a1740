import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_files import boundary_area, group_areas, warnings_of
from mpi4py import MPI
from scipy.spatial.transform import Rotation

from aposteriori_fenicsx.errors import InputError
from aposteriori_fenicsx.kernels.ragged import Ragged, offsets_of
from aposteriori_fenicsx.mesh.distribution import distribute
from aposteriori_fenicsx.mesh.element_lists import Elements, Shape
from aposteriori_fenicsx.mesh.polytopes import from_polygons
from aposteriori_fenicsx.mesh.repair import repair
from aposteriori_fenicsx.mesh.standard_cells import from_elements, from_polyhedra
from aposteriori_fenicsx.mesh.subdivision import subdivide

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
CORNERS = {2: np.array(SQUARE), 3: np.array([(*corner, z) for z in (0, 1) for corner in SQUARE])}
both_dimensions = pytest.mark.parametrize("d", [2, 3])


def grid(counts, low=0.0, size=1.0):
    """Boxes, each as its lowest corner and its size."""
    step = size / np.array(counts)
    return [(low + step * index, step) for index in itertools.product(*map(range, counts))]


def boxes(cells, shared=True, move=lambda points: points):
    d = len(cells[0][0])
    points = np.concatenate([low + CORNERS[d] * size for low, size in cells])
    corners = np.arange(len(points))
    if shared:
        points, corners = np.unique(points.round(12), axis=0, return_inverse=True)
    shapes = np.full(len(cells), Shape.POLYGON if d == 2 else Shape.HEXAHEDRON)
    return from_elements(Elements(move(points), shapes, Ragged.of_table(corners.reshape(len(cells), -1))))


def turned(points):
    d = points.shape[1]
    return points @ Rotation.from_rotvec([0.3 * (d - 2), 0.5 * (d - 2), 0.7]).as_matrix()[:d, :d]


def built(polytopes):
    return distribute(MPI.COMM_SELF, subdivide(repair(polytopes)))


def polyhedra(points, cells):
    faces = [face for cell in cells for face in cell]
    loops = Ragged(np.concatenate(faces), offsets_of([len(face) for face in faces]))
    owners = np.repeat(np.arange(len(cells)), [len(cell) for cell in cells])
    return from_polyhedra(np.array(points, float), loops, owners, len(cells))


@both_dimensions
@pytest.mark.parametrize("thinness", [1, 1e-7])
def test_a_sound_mesh_is_returned_as_it_is(d, thinness):
    ring = [cell for k, cell in enumerate(grid([3] * d)) if k != 3**d // 2]
    island_in_the_hole = grid([1] * d, low=0.45, size=0.1)
    for cells in (ring + island_in_the_hole, grid([4] * (d - 1) + [1]), grid([1] * d) + grid([1] * d, low=1.0)):
        polytopes = boxes(cells, move=lambda points: turned(points * ([1] * (d - 1) + [thinness])))
        assert repair(polytopes) is polytopes


@both_dimensions
@pytest.mark.parametrize("noise", [0, 1e-15, 1e-6])
def test_vertices_stored_once_per_cell_are_merged(d, noise):
    random = np.random.default_rng(0)
    mesh = built(boxes(grid([3] * d), False, lambda points: points + noise * random.uniform(-1, 1, points.shape)))
    assert boundary_area(mesh) == pytest.approx(2 * d, rel=1e-5)
    assert "merged" in warnings_of(mesh)


def test_the_ends_of_a_very_short_edge_stay_apart():
    points = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1e-5, 0), (1e-5, 0)])[
        [0, 1, 5, 4, 1, 2, 5, 2, 3, 4, 5, 3, 0, 4]
    ]
    points += 1e-9 * np.random.default_rng(0).uniform(-1, 1, points.shape)
    mesh = built(from_polygons(points, Ragged(np.arange(14), offsets_of([4, 3, 4, 3]))))
    assert (len(mesh.faces), boundary_area(mesh)) == (9, pytest.approx(8))


@both_dimensions
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), shared=st.booleans(), digits=st.sampled_from([6, 15]))
def test_a_tree_of_boxes_has_no_inner_wall_and_keeps_its_order(d, seed, shared, digits):
    random, cells = np.random.default_rng(seed), grid([2] * d)
    for _ in range(3):
        low, size = cells.pop(random.integers(len(cells)))
        cells += grid([2] * d, low, size)
    mesh = built(boxes(cells, shared, lambda points: turned(points).round(digits)))
    assert boundary_area(mesh) == pytest.approx(2 * d, rel=1e-4)
    assert mesh.volumes == pytest.approx([size.prod() for _, size in cells], rel=1e-3)
    assert "hanging nodes" in warnings_of(mesh)


def test_small_faces_replace_the_warped_face_that_they_tile():
    def warp(points):
        return points + 0.3 * np.outer(points[:, 1] * points[:, 2], [1, 0, 0])

    mesh = built(boxes(grid([1, 1, 1]) + grid([1, 2, 2], np.array([1.0, 0, 0])), move=warp))
    outer = mesh.faces.centroids[mesh.faces.on_boundary]
    assert not np.any(np.all(np.abs(outer - [1.1, 0.5, 0.5]) < 0.45, axis=1))
    assert "split to match" in warnings_of(mesh)


@both_dimensions
def test_groups_follow_faces_that_are_split(d):
    polytopes = boxes(grid([1] * d) + grid([2] * d, np.eye(d)[0]))
    heights = np.maximum.reduceat(polytopes.points[polytopes.faces.values, 1], polytopes.faces.offsets[:-1])
    groups = {"floor": np.flatnonzero(heights == 0), "coarse": np.flatnonzero((polytopes.face_cells == 0).any(axis=1))}
    assert group_areas(built(replace(polytopes, face_groups=groups))) == pytest.approx({"floor": 2, "coarse": 2 * d})


def test_plane_grids_that_do_not_match_are_joined():
    mesh = built(boxes(grid([2, 3]) + grid([2, 5], np.array([1.0, 0.3])), move=turned))
    assert boundary_area(mesh) == pytest.approx(8 - 2 * 0.7)


def test_a_cell_whose_own_faces_meet_in_t_junctions_is_closed():
    points = [*CORNERS[3], (0.5, 0, 1), (0.5, 1, 1), (0, -1, 0), (1, -1, 0), (0, -1, 1), (1, -1, 1)]
    front = [0, 1, 5, 4]
    cube = [[0, 1, 2, 3], front, [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7], [4, 8, 9, 7], [8, 5, 6, 9]]
    neighbour = [front, [10, 11, 13, 12], [0, 1, 11, 10], [4, 5, 13, 12], [0, 4, 12, 10], [1, 5, 13, 11]]
    mesh = built(polyhedra(points, [cube, neighbour]))
    assert (mesh.volumes, boundary_area(mesh)) == (pytest.approx([1, 1]), pytest.approx(10))
    assert "their own cell" in warnings_of(mesh)


@pytest.mark.parametrize(
    "cells",
    [
        grid([1, 2, 2]) + grid([1, 3, 3], np.array([1.0, 0, 0])),
        grid([1, 1, 1]) + grid([1, 1, 1], np.array([1.0, 0.1, 0.6]), 0.05),
        grid([1, 1, 1], size=np.array([99, 1, 1])) + grid([1, 1, 1], np.array([7, -9, 1.0]), np.array([1, 99, 1])),
        *(grid([2] * d) + grid([2] * d, 0.83) for d in (2, 3)),
        *(grid([2] * d) + grid([2] * d, 0.5) for d in (2, 3)),
        *(grid([2] * d) + grid([2] * d, 0.4, 0.15) for d in (2, 3)),
        *(grid([1] * d) * 2 for d in (2, 3)),
    ],
)
@pytest.mark.parametrize("shared", [True, False])
def test_cells_that_overlap_or_do_not_match_are_refused(cells, shared):
    with pytest.raises(InputError, match=r"cells? \d+.*(overlap|do not match)"):
        built(boxes(cells, shared, turned))


@both_dimensions
def test_a_narrow_gap_is_kept_with_a_warning(d):
    mesh = built(boxes(grid([2] * d) + grid([3] * d, 1.005 * np.eye(d)[0])))
    assert boundary_area(mesh) == pytest.approx(4 * d)
    assert "0.005 apart" in warnings_of(mesh)
