import numpy as np
import pytest
from mesh_facts import KINDS, MEASURES, assert_sound, diameters, mesh_of, polygons

from aposteriori_fenicsx.errors import ComputationError, InputError
from aposteriori_fenicsx.mesh.agglomeration import agglomerate
from aposteriori_fenicsx.mesh.generation import generate_mesh
from aposteriori_fenicsx.mesh.quality import describe
from aposteriori_fenicsx.mesh.refinement import refine


def at(mesh, place):
    """Whether each cell has a vertex there."""
    return mesh.cell_sums((mesh.submesh.points == place).all(axis=1)[mesh.submesh.simplices].any(axis=1)) > 0


def uniformly(mesh):
    return refine(mesh, np.ones(mesh.owned_count, bool))[0]


@pytest.mark.parametrize("domain", ["l-shape", "fichera"])
@pytest.mark.parametrize("kind", KINDS)
def test_children_fill_their_parents(kind, domain):
    mesh, random = generate_mesh(kind, 20, domain), np.random.default_rng(0)
    volumes = mesh.volumes
    for _ in range(3):
        marked = random.random(mesh.cell_count) < 0.25
        finer, parents = refine(mesh, marked)
        assert_sound(finer, *MEASURES[domain])
        assert np.all(np.diff(parents) >= 0)
        np.testing.assert_allclose(np.bincount(parents, finer.volumes), mesh.volumes)
        assert np.all(np.bincount(parents)[marked] >= 0.75 * 2**mesh.dimension)
        assert kind == "simplex" or np.all(np.bincount(parents) <= 1.5 * 2**mesh.dimension)
        assert (finer.simplex_count == finer.cell_count) == (kind == "simplex")
        mesh = finer
    np.testing.assert_allclose(np.bincount(mesh.fragment.origins, mesh.submesh.volumes), volumes)


@pytest.mark.parametrize("domain", ["unit-square", "unit-cube"])
def test_submesh_is_nested_and_hands_down_data_and_labels(domain):
    mesh = generate_mesh("voronoi", 12, domain)
    mesh.fragment.data["simplex"] = np.arange(mesh.simplex_count)
    finer = refine(mesh, np.arange(12) % 3 == 0)[0]
    assert list(finer.fragment.data) == ["simplex"]
    old = mesh.submesh.points[mesh.submesh.simplices[finer.fragment.data["simplex"]]]
    new = finer.submesh.points[finer.submesh.simplices]
    weights = (new - old[:, :1]) @ np.linalg.inv(old[:, 1:] - old[:, :1])
    assert weights.min() > -1e-9 and weights.sum(axis=2).max() < 1 + 1e-9

    def label_areas(mesh):
        origins = mesh.fragment.labels.origins[mesh.faces.label_rows]
        return np.bincount(origins[origins >= 0], mesh.faces.areas[origins >= 0])

    np.testing.assert_allclose(label_areas(finer), label_areas(mesh))


@pytest.mark.parametrize("domain", ["unit-square", "unit-cube"])
def test_uniformly_refined_box_is_the_finer_grid(domain):
    mesh = uniformly(uniformly(generate_mesh("cartesian", 1, domain)))
    np.testing.assert_allclose(diameters(mesh), np.full(4**mesh.dimension, np.sqrt(mesh.dimension) / 4))
    assert np.all(mesh.faces.of_cells.sizes == 2 * mesh.dimension)


@pytest.mark.parametrize(("domain", "levels"), [("unit-square", 4), ("unit-cube", 2)])
@pytest.mark.parametrize("kind", ["voronoi", "agglomerated"])
def test_uniform_refinement_halves_the_mean_diameter_and_keeps_cells_small(kind, domain, levels):
    mesh = uniformly(generate_mesh(kind, 6, domain))
    size = diameters(mesh) @ mesh.volumes
    for _ in range(levels):
        mesh = uniformly(mesh)
    assert (diameters(mesh) @ mesh.volumes / size) ** (1 / levels) == pytest.approx(0.5, abs=0.04)
    assert mesh.simplex_count / mesh.cell_count < {2: 8, 3: 50}[mesh.dimension]


@pytest.mark.parametrize(("domain", "levels"), [("l-shape", 110), ("fichera", 12)])
@pytest.mark.parametrize("kind", KINDS)
def test_point_singularity_keeps_shapes_and_sizes(kind, domain, levels):
    mesh = generate_mesh(kind, 20, domain)
    shape = describe(mesh).worst_simplex_shape
    for _ in range(levels):
        mesh = refine(mesh, at(mesh, 0))[0]
    assert_sound(mesh, *MEASURES[domain])
    assert diameters(mesh)[at(mesh, 0)].max() < 2 * 0.6**levels
    assert describe(mesh).worst_simplex_shape > shape / 4
    assert np.diff(mesh.simplex_offsets).max() <= {2: 24, 3: 200}[mesh.dimension]


def test_cell_beside_ever_finer_ones_is_split_before_it_is_crowded():
    mesh = generate_mesh("cartesian", [2, 1], [[0, 0], [2, 1]])
    for _ in range(8):
        left = mesh.centroids[:, 0] < 1
        mesh = refine(mesh, left & (1 - mesh.centroids[:, 0] < np.sqrt(mesh.volumes)))[0]
    assert np.diff(mesh.simplex_offsets).max() <= 48


def test_large_agglomerate_is_split_on_the_simplices_that_it_has():
    mesh = agglomerate(generate_mesh("simplex", 2000), 2)
    finer = uniformly(mesh)
    assert (finer.cell_count, finer.simplex_count) == (8, mesh.simplex_count)


def test_nothing_marked_changes_nothing():
    mesh = generate_mesh("voronoi", 20)
    same, parents = refine(mesh, np.zeros(20, bool))
    assert np.array_equal(parents, np.arange(20)) and same.simplex_count == mesh.simplex_count


def test_refinement_stops_at_the_precision_of_the_coordinates():
    mesh = mesh_of(polygons([(1, 1), (2, 1), (2, 2), (1, 2)], [range(4)]))
    with pytest.raises(ComputationError, match="too small"):
        for _ in range(60):
            mesh = refine(mesh, at(mesh, 1))[0]
    assert_sound(mesh, 1, 4)
    assert diameters(mesh).min() < 1e-12


@pytest.mark.parametrize("marked", [np.ones(3, bool), np.arange(4)])
def test_marks_must_be_one_flag_a_cell(marked):
    with pytest.raises(InputError, match="4 booleans"):
        refine(generate_mesh("cartesian", 4), marked)
