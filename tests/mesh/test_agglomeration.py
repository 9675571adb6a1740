from dataclasses import replace

import numpy as np
import pytest
from mesh_facts import MEASURES, assert_sound, diameters, mesh_of, polygons

from aposteriori_fenicsx.errors import InputError
from aposteriori_fenicsx.mesh.agglomeration import agglomerate
from aposteriori_fenicsx.mesh.distribution import distribute
from aposteriori_fenicsx.mesh.generation import generate_mesh


@pytest.mark.parametrize("cells", [1, 3, 40, 1000])
@pytest.mark.parametrize("domain", ["l-shape", "fichera"])
def test_parts_are_connected_compact_and_as_many_as_asked(domain, cells):
    fine = generate_mesh("simplex", 3000, domain)
    mesh = agglomerate(fine, cells)
    assert_sound(mesh, *MEASURES[domain])
    assert (mesh.cell_count, mesh.simplex_count) == (cells, fine.simplex_count)
    assert diameters(mesh).max() < 4 * (mesh.volume / cells) ** (1 / mesh.dimension)
    assert mesh.fragment.catalogue.origin_count == cells
    assert np.array_equal(mesh.fragment.origins, mesh.fragment.cell_ids)


def test_grid_merges_into_blocks():
    np.testing.assert_allclose(diameters(agglomerate(generate_mesh("cartesian", [16, 16]), 16)), np.sqrt(2) / 4)


def test_zones_stay_apart_unless_the_count_forces_it():
    fine = generate_mesh("voronoi", 300)
    layers = (5 * fine.centroids[fine.simplex_cells, 1]).astype(np.int64)
    fine = distribute(fine.comm, replace(fine.fragment, zones=layers, data={"x": fine.submesh.centroids[:, 0]}))
    for cells in (5, 6, 37):
        mesh = agglomerate(fine, cells)
        assert mesh.cell_count == cells
        assert np.array_equal(mesh.fragment.zones, mesh.fragment.zones[mesh.simplex_offsets[mesh.simplex_cells]])
        assert np.array_equal(mesh.fragment.data["x"], mesh.submesh.centroids[:, 0])
    assert agglomerate(fine, 2).cell_count == 2


def test_separate_pieces_are_never_merged():
    mesh = mesh_of(polygons([(0, 0), (1, 0), (0, 1), (2, 0), (2, 1)], [[0, 1, 2], [1, 3, 4]]))
    assert agglomerate(mesh, 1).cell_count == 2


@pytest.mark.parametrize("cells", [0, 10, 2.5, True])
def test_impossible_count_is_refused(cells):
    with pytest.raises(InputError, match="9 cells"):
        agglomerate(generate_mesh("cartesian", 9), cells)
