from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_facts import CUBE, CUBE_FACES, assert_sound, mesh_of, polygons, polyhedra, prism, ragged, rows_of, shoelace
from mpi4py import MPI
from scipy.spatial.transform import Rotation

from aposteriori_fenicsx.errors import InputError
from aposteriori_fenicsx.mesh.agglomeration import agglomerate
from aposteriori_fenicsx.mesh.generation import generate_mesh
from aposteriori_fenicsx.mesh.outline import face_loops, polygon_loops
from aposteriori_fenicsx.mesh.polytopes import GlobalIds, from_cell_faces, from_polygons
from aposteriori_fenicsx.mesh.subdivision import subdivide

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
TWO_SQUARES = [*SQUARE, (2, 0), (2, 1)], [[0, 1, 2, 3], [1, 4, 5, 2]]
THIN_L = [(0, 0), (10, 0), (10, 1), (1, 1), (1, 10), (0, 10)]
U_SHAPE = [(0, 0), (1, 0), (2, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3), (0, 2), (0, 1)]
PENTAGRAM = [(np.cos(t), np.sin(t)) for t in 4 * np.pi / 5 * np.arange(5)]
BOW_TIE = [(0, 0), (3, 2), (3, 0), (0, 1)]


def polygon(corners):
    return polygons(corners, [range(len(corners))])


def moved(polytopes, matrix, offset=0.0):
    return replace(polytopes, points=polytopes.points @ matrix + offset)


def test_simplex_is_its_own_submesh():
    assert mesh_of(polygon([(0, 0), (0, 1), (1, 0)])).simplex_count == 1
    mesh = mesh_of(polyhedra(CUBE, [[[0, 1, 2], [0, 1, 4], [0, 2, 4], [1, 2, 4]]]))
    assert (mesh.simplex_count, len(mesh.submesh.points), len(mesh.faces)) == (1, 4, 4)
    assert_sound(mesh, 1 / 6, 1.5 + np.sqrt(3) / 2)
    np.testing.assert_allclose(mesh.fragment.labels.anchors[mesh.faces.label_rows], mesh.faces.centroids)


def test_convex_cell_is_coned_from_its_centroid():
    mesh = mesh_of(polygon([(0, 0), (2, 0), (1, 1), (0, 1)]))
    assert mesh.simplex_count == 4
    np.testing.assert_allclose(mesh.submesh.points[-1], [7 / 9, 4 / 9])


def test_cube_has_six_fans_of_four():
    mesh = mesh_of(polyhedra(CUBE, [CUBE_FACES]))
    assert (mesh.simplex_count, len(mesh.faces)) == (24, 6)
    assert_sound(mesh, 1, 6)


def test_cell_with_its_centroid_outside_is_coned_from_well_inside_its_kernel():
    mesh = mesh_of(polygon(THIN_L))
    assert_sound(mesh, 19, 40)
    assert mesh.simplex_count == 6
    assert np.abs(mesh.submesh.points[-1] - 0.5).max() < 0.25
    assert_sound(mesh_of(prism(THIN_L)), 19, 78)


def test_polygon_with_no_kernel_gets_no_new_point_and_no_flat_triangle():
    mesh = mesh_of(moved(polygon(U_SHAPE), np.array([[0.6, 0.8], [-0.8, 0.6]]), 0.1))
    assert_sound(mesh, 7, 16)
    assert len(mesh.submesh.points) == len(U_SHAPE)
    # By Pick's theorem no triangle of a lattice is smaller.
    assert mesh.submesh.volumes.min() > 0.499


@pytest.mark.parametrize("thickness", [1, 1e-4])
def test_polyhedron_with_no_kernel_keeps_its_faces(thickness):
    mesh = mesh_of(moved(prism(U_SHAPE), np.diag([1, 1, thickness]) @ Rotation.random(rng=1).as_matrix()))
    assert_sound(mesh, 7 * thickness, 14 + 16 * thickness)
    assert len(mesh.faces) == len(U_SHAPE) + 2


def test_thin_saddle_is_filled():
    points = CUBE.copy()
    points[:, 2] = 0.01 * points[:, 2] + points[:, 0] * points[:, 1]
    assert_sound(mesh_of(polyhedra(points, [CUBE_FACES])), 0.01)


def test_holes_and_pinches_are_left_empty():
    points = [(0, 0), (4, 0), (4, 4), (0, 4), (1, 1), (2, 1), (2, 2), (1, 2)]
    assert_sound(mesh_of(polygons(points, [[0, 1, 2, 3, 0, 4, 5, 6, 7, 4]])), 15, 20)
    assert_sound(mesh_of(polygons(points, [[0, 1, 2, 3, 0, 5, 7]])), 14.5)
    hollow = polyhedra([*3 * CUBE, *CUBE + 1], [[*CUBE_FACES, *np.add(CUBE_FACES, 8)]])
    assert_sound(mesh_of(hollow), 26, 60)


@pytest.mark.parametrize("cells", [2, 7, 30])
@pytest.mark.parametrize("domain", ["l-shape", "fichera"])
def test_agglomerates_are_rebuilt_from_their_outlines_in_any_direction(domain, cells):
    mesh = agglomerate(generate_mesh("simplex", 400, domain, MPI.COMM_SELF), cells)
    random, points = np.random.default_rng(cells), mesh.submesh.points
    loops = polygon_loops(mesh) if mesh.dimension == 2 else face_loops(mesh)
    loops = ragged([loop[:: random.choice([-1, 1])] for loop in rows_of(loops)])
    polytopes = (
        from_polygons(points, loops)
        if mesh.dimension == 2
        else from_cell_faces(points, loops, mesh.faces.of_cells.rows)
    )
    rebuilt = mesh_of(polytopes)
    assert_sound(rebuilt, mesh.volume)
    np.testing.assert_allclose(rebuilt.volumes, mesh.volumes)


@settings(max_examples=150)
@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=3, max_size=8, unique=True))
def test_lattice_polygon_is_refused_or_covered_once(corners):
    try:
        mesh = mesh_of(polygon(corners))
    except InputError as error:
        assert "cell 0" in str(error)
        assert not is_simple(np.array(corners))
    else:
        assert_sound(mesh, abs(shoelace(np.array(corners))))
        assert not any(crosses(*first, *second) for first, second in edge_pairs(np.array(corners)))


def turn(a, b, c):
    return np.sign((b - a)[0] * (c - a)[1] - (b - a)[1] * (c - a)[0])


def crosses(a, b, c, d):
    return turn(a, b, c) * turn(a, b, d) < 0 and turn(c, d, a) * turn(c, d, b) < 0


def edge_pairs(corners):
    edges = list(zip(corners, np.roll(corners, -1, axis=0), strict=True))
    return [(first, second) for first in edges for second in edges]


def is_simple(corners):
    pairs = edge_pairs(corners)
    touches = any(turn(a, b, c) == 0 and (a - c) @ (b - c) < 0 for (a, b), (c, _) in pairs)
    return not touches and not any(crosses(*first, *second) for first, second in pairs)


@pytest.mark.parametrize("offset", [0, 6e6])
def test_planar_faces_stay_whole_when_turned_and_far_away(offset):
    base = [(0, 0), (1, 0), (1, 1 - 1e-5), (1 - 1e-5, 1), (0, 1)]
    mesh = mesh_of(moved(prism(base), Rotation.random(rng=2).as_matrix(), offset))
    assert len(mesh.faces) == 7
    assert_sound(mesh, 1, tolerance=1e-7)


@pytest.mark.parametrize("lift", [1e-7, 0.3])
def test_triangles_of_a_warped_face_share_its_origin_and_anchor(lift):
    points = CUBE.copy()
    points[7, 2] += lift
    mesh = mesh_of(polyhedra(points, [CUBE_FACES]))
    labels = mesh.fragment.labels
    assert labels.origins.tolist() == [0, 1, 2, 3, 4, 5, 5, 5, 5]
    assert len(np.unique(labels.anchors[5:], axis=0)) == 1
    assert_sound(mesh, 1 + lift / 4)


def test_share_has_a_label_for_each_triangle_of_a_warped_face():
    points = CUBE.copy()
    points[7, 2] += 0.01
    ids = GlobalIds(3 * np.arange(8), 5 + np.arange(6), np.array([4]), 9)
    share = subdivide(replace(polyhedra(points, [CUBE_FACES]), ids=ids))
    assert share.labels.origins.tolist() == [5, 6, 7, 8, 9, 10, 10, 10, 10]
    assert np.all(np.diff(share.labels.ids) > 0) and np.all(np.diff(share.vertex_ids) > 0)
    assert np.array_equal(np.unique(share.side_labels)[1:], share.labels.ids)
    assert set(share.cell_ids) == {4}


def test_slivers_pass():
    sliver = polygon([(0, 0), (1, 0), (1, 1 - 1e-5), (1 - 1e-5, 1), (0, 1)])
    assert_sound(mesh_of(moved(sliver, np.array([[0.6, 0.8], [-0.8e-4, 0.6e-4]]))), 1e-4)
    flat = np.diag([1, 1e-4, 1e-4]) @ Rotation.random(rng=3).as_matrix()
    assert_sound(mesh_of(moved(polyhedra(CUBE, [CUBE_FACES]), flat)), 1e-8)


def test_collapsed_corners_and_unused_points_are_dropped():
    wedge = [[{3: 2, 7: 6}.get(corner, corner) for corner in face] for face in CUBE_FACES]
    mesh = mesh_of(polyhedra([*CUBE, (np.nan, 0, 0)], [wedge]))
    assert_sound(mesh, 0.5)
    assert (len(mesh.faces), len(mesh.submesh.points)) == (5, 6 + 3 + 1)


def test_groups_and_data_follow_their_cells():
    polytopes = replace(
        polygons(*TWO_SQUARES),
        cell_groups={"both": np.array([0, 1]), "right": np.array([1]), "none": np.array([], int)},
        face_groups={"floor": np.array([0, 4])},
        cell_data={"k": np.array([[1.0, 2.0], [3.0, 4.0]])},
    )
    fragment = subdivide(polytopes)
    right = fragment.points[fragment.simplices, 0].mean(axis=1) > 1
    members = {name: np.isin(fragment.zones, zones) for name, zones in fragment.catalogue.cell_groups.items()}
    assert members["both"].all() and not members["none"].any() and np.array_equal(members["right"], right)
    assert np.array_equal(fragment.data["k"][:, 1], np.where(right, 4, 2))
    floor = np.isin(fragment.labels.zones, fragment.catalogue.face_groups["floor"])
    assert np.array_equal(floor, fragment.labels.anchors[:, 1] == 0)


def with_second_cell(corners):
    return polygons([*np.add(SQUARE, 20), *corners], [range(4), range(4, 4 + len(corners))])


@pytest.mark.parametrize(
    ("polytopes", "message"),
    [
        (with_second_cell(BOW_TIE), "cell 1 crosses itself"),
        (with_second_cell(PENTAGRAM), "cell 1 crosses itself"),
        (with_second_cell([(0, 0), (1, 1), (1, 0), (0, 1)]), "cell 1 has no volume"),
        (with_second_cell([(0.1, 0.1), (0.2, 0.3), (0.4, 0.7)]), "cell 1 has no volume"),
        (with_second_cell([(0, 0), (1, 0), (np.nan, 1)]), "cell 1 has a coordinate"),
        (with_second_cell([(0, 0), (1, 0), (1, 0), (0, 1)]), "cell 1 has an edge of no length"),
        (with_second_cell(np.add(SQUARE, 20.3)), "cell 0 overlaps"),
        (with_second_cell(np.multiply(SQUARE, 0.1) + 20.1), "cell 1 overlaps"),
        (polygons(SQUARE, [[0, 1, 2], [0, 1, 3]]), "cell 0 and cell 1 lie on the same side"),
        (polygons(SQUARE, [[0, 1, 2, 3], [3, 2, 1, 0]]), "cell 0 and cell 1 lie on the same side"),
        (polygons(SQUARE, [[0, 1, 2], [0, 2, 9]]), "cell 1 has a vertex that is not"),
        (polygons(SQUARE, [[0, 1, 2], [0, 2, -1]]), "cell 1 has a vertex that is not"),
        (polygons(SQUARE, [[1, 1, 1], [0, 2, 3]]), "cell 0 has no faces"),
        (polygons([*SQUARE, (2, 1), (2, 2)], [[0, 1, 2, 4, 5, 2, 3]]), "cell 0 .* several pieces"),
        (polyhedra(CUBE, [CUBE_FACES[1:]]), "cell 0 is not closed"),
        (polyhedra(CUBE * [1, 1, 0], [CUBE_FACES]), "cell 0 has .* no area"),
        (polyhedra([*CUBE, *CUBE + 0.4], [CUBE_FACES, np.add(CUBE_FACES, 8)]), "cell 0 overlaps"),
        (polyhedra([*CUBE, *CUBE + 0.4], [[*CUBE_FACES, *np.add(CUBE_FACES, 8)]]), "cell 0 .*crosses itself"),
        (prism(BOW_TIE), "cell 0 has a face that crosses itself"),
        (prism(PENTAGRAM), "cell 0 crosses itself"),
        (replace(polygon(SQUARE), face_cells=np.tile([0, 10**12], (4, 1))), "cannot both exist"),
        (replace(polygon(SQUARE), cell_groups={"far": np.array([1])}), "'far'"),
        (replace(polygon(SQUARE), cell_data={"k": np.ones(2)}), "2 rows for 1 cells"),
    ],
)
def test_invalid_mesh_is_refused(polytopes, message):
    with pytest.raises(InputError, match=message):
        subdivide(polytopes)
