from dataclasses import replace

import numpy as np
import pytest
from mesh_facts import KINDS, mesh_of, rows_of, shoelace

from aposteriori_fenicsx.mesh.distribution import distribute
from aposteriori_fenicsx.mesh.generation import generate_mesh
from aposteriori_fenicsx.mesh.outline import face_loops, polygon_loops
from aposteriori_fenicsx.mesh.polytopes import from_cell_faces
from aposteriori_fenicsx.mesh.refinement import refine


def regrouped(mesh, cells, **changes):
    return distribute(mesh.comm, replace(mesh.fragment, cell_ids=np.array(cells)[mesh.fragment.cell_ids], **changes))


def assert_loops_span_their_faces(mesh):
    corners = [mesh.submesh.points[loop] for loop in rows_of(face_loops(mesh))]
    normals = [np.cross(loop, np.roll(loop, -1, axis=0)).sum(axis=0) / 2 for loop in corners]
    outward = mesh.faces.normals[mesh.faces.of_cells.values] * mesh.faces.signs[:, None]
    np.testing.assert_allclose(normals, outward, atol=1e-13)


@pytest.mark.parametrize("kind", KINDS)
def test_loops_enclose_their_cells_counter_clockwise(kind):
    mesh = generate_mesh(kind, 30, "l-shape")
    mesh = refine(mesh, mesh.centroids[:, 0] > 0)[0]
    np.testing.assert_allclose(
        [shoelace(mesh.submesh.points[row]) for row in rows_of(polygon_loops(mesh))], mesh.volumes
    )


@pytest.mark.parametrize("kind", KINDS)
def test_face_loops_point_out_of_their_cells(kind):
    mesh = generate_mesh(kind, 8, "unit-cube")
    assert_loops_span_their_faces(refine(mesh, mesh.centroids[:, 0] > 0.5)[0])


def test_centres_of_fans_do_not_appear():
    assert np.all(polygon_loops(generate_mesh("cartesian", 9)).sizes == 4)
    assert np.all(face_loops(generate_mesh("cartesian", 8, "unit-cube")).sizes == 4)


def test_ring_is_one_loop_with_a_cut():
    mesh = regrouped(generate_mesh("cartesian", [3, 3]), [0, 0, 0, 0, 1, 0, 0, 0, 0])
    ring = rows_of(polygon_loops(mesh))[0]
    assert shoelace(mesh.submesh.points[ring]) == pytest.approx(8 / 9)
    edges = set(zip(ring, np.roll(ring, -1), strict=True))
    assert len([edge for edge in edges if edge[::-1] not in edges]) == 12 + 4


def test_face_in_several_parts_is_one_loop():
    mesh = generate_mesh("cartesian", [5, 1, 2], "unit-cube")
    labels, sides = mesh.fragment.labels, mesh.fragment.side_labels
    floor = labels.ids[labels.anchors[:, 2] == 0]
    sides = np.where(np.isin(sides, floor), floor[0], sides)
    mesh = regrouped(mesh, [0, 1, 0, 2, 0, 0, 0, 0, 0, 0], side_labels=sides)
    assert_loops_span_their_faces(mesh)
    rebuilt = mesh_of(from_cell_faces(mesh.submesh.points, face_loops(mesh), mesh.faces.of_cells.rows))
    np.testing.assert_allclose(rebuilt.volumes, [0.8, 0.1, 0.1])
