from dataclasses import replace

import numpy as np
import pytest
from mesh_facts import CUBE, CUBE_FACES, mesh_of, polygons, polyhedra, prism

from aposteriori_fenicsx.mesh.generation import generate_mesh
from aposteriori_fenicsx.mesh.quality import describe
from aposteriori_fenicsx.mesh.refinement import refine


def test_grid_has_no_defects():
    found = describe(generate_mesh("cartesian", [2, 3, 4], "unit-cube"))
    assert (found.cells, found.simplices, found.faces, found.boundary_faces) == (24, 576, 36 + 32 + 30, 52)
    assert found.faces_per_cell == (6, 6, 6)
    assert found.cell_volumes == pytest.approx((1 / 24, 1 / 24))
    assert found.non_convex_cells == found.non_star_shaped_cells == found.warped_faces == found.flat_angle_cells == 0
    assert found.shortest_edge_ratio == pytest.approx(0.5)
    assert found.non_orthogonality == pytest.approx(0, abs=1e-10)


def test_shear_is_the_angle_of_non_orthogonality():
    sheared = polygons([(0, 0), (1, 0), (2, 0), (1, 1), (2, 1), (3, 1)], [[0, 1, 4, 3], [1, 2, 5, 4]])
    found = describe(mesh_of(replace(sheared, cell_groups={"a": np.array([1])}, face_groups={"b": np.arange(3)})))
    assert found.non_orthogonality == pytest.approx(45)
    assert (found.cell_groups, found.face_groups) == ({"a": 1}, {"b": 3})


def test_regular_triangle_has_shape_one():
    assert describe(mesh_of(polygons([(0, 0), (2, 0), (1, 3**0.5)], [range(3)]))).worst_simplex_shape == pytest.approx(
        1
    )


@pytest.mark.parametrize(("arm", "hidden"), [(2, 0), (10, 1)])
def test_l_is_not_convex_and_a_long_one_hides_from_its_centroid(arm, hidden):
    base = [(0, 0), (arm, 0), (arm, 1), (1, 1), (1, arm), (0, arm)]
    for polytopes in (polygons(base, [range(6)]), prism(base)):
        found = describe(mesh_of(polytopes))
        assert (found.non_convex_cells, found.non_star_shaped_cells) == (1, hidden)


def test_warped_face_counts_once():
    points = CUBE.copy()
    points[7, 2] += 0.2
    found = describe(mesh_of(polyhedra(points, [CUBE_FACES])))
    assert (found.faces, found.warped_faces, found.faces_per_cell) == (6, 1, (6, 6, 6))


@pytest.mark.parametrize(("cells", "domain", "neighbours"), [(9, "unit-square", 4), (27, "unit-cube", 6)])
def test_neighbours_of_a_split_cell_have_hanging_nodes(cells, domain, neighbours):
    mesh = refine(generate_mesh("cartesian", cells, domain), np.arange(cells) == cells // 2)[0]
    assert describe(mesh).flat_angle_cells == neighbours
