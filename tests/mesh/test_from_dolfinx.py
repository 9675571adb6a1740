import basix.ufl
import dolfinx_runs as runs
import numpy as np
import pytest
from dolfinx.mesh import CellType, create_mesh, meshtags
from mpi4py import MPI

import aposteriori_fenicsx as ap


@pytest.mark.parametrize("d", [2, 3])
def test_tags_and_polytopes_give_the_rate_of_two_layers(d):
    runs.check_layers(runs.box(d, 4))


def test_cells_keep_the_order_of_dolfinx_and_polytopes_that_of_their_numbers():
    domain = runs.box(2, 4)
    assert np.allclose(ap.from_dolfinx(domain).centroids, runs.midpoints(domain)[:, :2])
    merged = ap.from_dolfinx(domain, runs.blocks(domain, 2))
    assert np.allclose(merged.centroids, [[0.25, 0.25], [0.75, 0.25], [0.25, 0.75], [0.75, 0.75]])


def one_triangle(points, degree=1):
    element = basix.ufl.element("Lagrange", "triangle", degree, shape=(len(points[0]),))
    return create_mesh(MPI.COMM_SELF, np.arange(len(points))[None], element, np.array(points, float))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: runs.box(3, 1, cell_type=CellType.prism), "prism"),
        (lambda: runs.box(2, 2, dtype=np.float32), "single precision"),
        (lambda: one_triangle([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, 0]], 2), "curved"),
        (lambda: one_triangle([[0, 0, 0], [1, 0, 0], [0, 1, 1]]), "surface"),
        (lambda: one_triangle([[0, 0], [1, 0], [2, 0]]), "no volume"),
        (lambda: "mesh.xdmf", "not a str"),
    ],
)
def test_other_kinds_of_mesh_are_refused_with_the_reason(make, cause):
    with pytest.raises(ap.InputError, match=cause):
        ap.from_dolfinx(make())


def test_wrong_polytopes_and_tags_are_refused():
    domain = runs.box(2, 4)
    stripes = np.floor(4 * runs.midpoints(domain)[:, 0]) % 2
    for polytopes, cause in ((stripes, "several pieces"), (stripes[1:], "32 cells"), (stripes - 1, "from 0 up")):
        with pytest.raises(ap.InputError, match=cause):
            ap.from_dolfinx(domain, polytopes)
    with pytest.raises(ap.InputError, match="facet_tags"):
        ap.from_dolfinx(domain, facet_tags=meshtags(domain, 2, np.array([0], np.int32), 1))
