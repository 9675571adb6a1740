import numpy as np
import pytest
from mesh_facts import KINDS, MEASURES, assert_sound, diameters
from mpi4py import MPI
from scipy.spatial import KDTree

from aposteriori_fenicsx.errors import ComputationError, InputError
from aposteriori_fenicsx.mesh.generation import generate_mesh
from aposteriori_fenicsx.mesh.generators.clipping import clip_cells
from aposteriori_fenicsx.mesh.generators.seeds import Bins, with_halo
from aposteriori_fenicsx.mesh.gmsh_session import gmsh_session


@pytest.mark.parametrize("domain", MEASURES)
@pytest.mark.parametrize("kind", KINDS)
def test_mesh_fills_its_domain_up_to_exactly_its_planes(kind, domain):
    for cells in (1, 2, 5, 400):
        mesh = generate_mesh(kind, cells, domain)
        assert_sound(mesh, *MEASURES[domain])
        corners = mesh.submesh.points[mesh.submesh.side_vertices(np.flatnonzero(mesh.submesh.neighbours < 0))]
        assert ((corners == corners[:, :1]).all(axis=1) & np.isin(corners[:, 0], [-1, 0, 1])).any(axis=1).all()
    assert mesh.cell_count == pytest.approx(400, rel=0.2)


@pytest.mark.parametrize(
    "corners",
    [
        [[6e6, 6e6 + 0.1], [6e6 + 1000.3, 6e6 + 30.7]],
        [[0.1, -0.3], [0.1001, 7.0]],
        [[0, 0, -2000.1], [5000.7, 3000, -1999.3]],
        [[0, 0, 0], [1e-9, 3e-9, 2e-9]],
    ],
)
@pytest.mark.parametrize("kind", KINDS)
def test_box_may_have_any_aspect_scale_and_offset(kind, corners):
    mesh = generate_mesh(kind, 120, corners)
    assert_sound(mesh, np.prod(np.diff(corners, axis=0)), tolerance=1e-8)
    assert mesh.bounds.tolist() == corners
    assert mesh.cell_count == pytest.approx(120, rel=0.2)


@pytest.mark.parametrize("domain", ["unit-square", "unit-cube"])
def test_voronoi_has_exactly_the_cells_asked_for_and_they_are_round(domain):
    for cells in range(1, 40):
        mesh = generate_mesh("voronoi", cells, domain)
        assert mesh.cell_count == cells
        assert_sound(mesh, *MEASURES[domain])
    mesh = generate_mesh("voronoi", 300, domain)
    assert diameters(mesh).max() < 2.5 * 300 ** (-1 / mesh.dimension)


@pytest.mark.parametrize("dimension", [2, 3])
def test_voronoi_vertex_is_nearest_to_its_own_seed(dimension):
    seeds = np.random.default_rng(0).random((200, dimension))
    bins = Bins(np.ones(dimension), len(seeds))
    rows = np.arange(len(seeds))
    diagram = clip_cells(bins, with_halo(MPI.COMM_SELF, bins, rows, seeds), rows, with_vertices=True)
    own = np.linalg.norm(diagram.corners - np.repeat(seeds, np.diff(diagram.offsets), axis=0), axis=1)
    np.testing.assert_allclose(own, KDTree(seeds).query(diagram.corners)[0])


@pytest.mark.parametrize(("domain", "near"), [("unit-square", 32), ("unit-cube", 256)])
def test_neighbouring_voronoi_cells_and_points_are_near_in_memory(domain, near):
    """Row after row, neighbours would be 100 or 464 cells apart."""
    mesh = generate_mesh("voronoi", 10_000, domain)
    cells = mesh.faces.cells[~mesh.faces.on_boundary]
    assert np.quantile(cells[:, 1] - cells[:, 0], 0.7) < near
    corners = mesh.submesh.simplices[:, :2]
    assert np.quantile(corners[:, 1] - corners[:, 0], 0.7) < near * len(mesh.submesh.points) / mesh.cell_count


@pytest.mark.parametrize(("domain", "cube"), [("unit-square", 1 / 6), ("unit-cube", 1 / 4)])
def test_voronoi_cells_have_about_the_moment_of_inertia_of_cubes(domain, cube):
    mesh = generate_mesh("voronoi", 2000, domain)
    submesh, d = mesh.submesh, mesh.dimension
    arms = submesh.points[submesh.simplices] - mesh.centroids[mesh.simplex_cells, None]
    moments = (np.sum(arms**2, axis=(1, 2)) + np.sum(arms.sum(axis=1) ** 2, axis=1)) / ((d + 1) * (d + 2))
    assert submesh.volumes @ moments < 1.02 * cube * 2000 ** (-2 / d)


def test_voronoi_cells_that_disagree_on_a_vertex_are_refused(monkeypatch):
    monkeypatch.setattr("aposteriori_fenicsx.mesh.generators.seeds._REACH", 1)
    with pytest.raises(ComputationError, match="disagree"):
        generate_mesh("voronoi", 3000, "unit-cube")


def test_cartesian_cells_run_along_x_first():
    mesh = generate_mesh("cartesian", [4, 3, 2], [[0, 0, 0], [4, 3, 2]])
    np.testing.assert_allclose(
        mesh.centroids - 0.5, [(x, y, z) for z in range(2) for y in range(3) for x in range(4)], atol=1e-12
    )
    np.testing.assert_allclose(generate_mesh("cartesian", [2, 2], "l-shape").centroids * 2, [(1, -1), (-1, 1), (1, 1)])


@pytest.mark.parametrize("kind", KINDS)
def test_mesh_is_the_same_every_time(kind):
    first, second = (generate_mesh(kind, 50, "unit-cube").fragment for _ in range(2))
    assert np.array_equal(first.points[first.simplices], second.points[second.simplices])
    assert np.array_equal(first.cell_ids, second.cell_ids)


def test_callers_gmsh_session_is_left_alone(capfd):
    with gmsh_session({"Mesh.MeshSizeMax": 7.0}) as gmsh:
        gmsh.model.add("mine")
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        generate_mesh("agglomerated", 5)
        assert (gmsh.model.getCurrent(), gmsh.option.getNumber("Mesh.MeshSizeMax")) == ("mine", 7.0)
        assert gmsh.model.getEntities(2) == [(2, 1)]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("hexagonal", 10), "voronoi, cartesian"),
        *[(("voronoi", cells), "whole number") for cells in (0, -3, 2.5, True, "9", None, float("nan"))],
        (("voronoi", 10**30), "limit"),
        (("cartesian", [10**6, 10**6]), "limit"),
        (("voronoi", [3, 3]), "only a cartesian"),
        (("cartesian", [3, 3, 3]), "2 dimensions"),
        (("cartesian", [3, 4], "l-shape"), "even"),
        *[
            (("voronoi", 9, domain), "two corners")
            for domain in ("disc", [0, 1], [[0], [1, 1]], [["0", "0"]] * 2, None)
        ],
        (("voronoi", 9, [[0, 1], [1, 1]]), "larger in the second"),
        (("voronoi", 9, [[0, 0], [1, np.inf]]), "finite"),
        (("voronoi", 9, [[1e15, 0], [1e15 + 1, 1]]), "its own coordinates"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        generate_mesh(*arguments)
