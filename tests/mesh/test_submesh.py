import itertools

import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial import Delaunay

from aposteriori_fenicsx.mesh.submesh import Submesh
from aposteriori_fenicsx.parallel.layout import Layout


@pytest.mark.parametrize("dimension", [2, 3])
def test_neighbours_are_those_that_qhull_finds(dimension):
    qhull = Delaunay(np.random.default_rng(0).random((3000, dimension)))
    order = np.argsort(qhull.simplices, axis=1)
    simplices = np.take_along_axis(qhull.simplices, order, axis=1).astype(np.int64)
    submesh = Submesh(qhull.points, simplices, Layout.of_owned(MPI.COMM_SELF, len(simplices)))
    assert np.array_equal(submesh.neighbours // (dimension + 1), np.take_along_axis(qhull.neighbors, order, axis=1))
    facets = {side for row in simplices.tolist() for side in itertools.combinations(row, dimension)}
    assert len(submesh.facet_sides) == submesh.facets.max() + 1 == len(facets)
    first = submesh.facet_sides[submesh.facets.ravel(), 0]
    assert np.array_equal(submesh.side_vertices(first), submesh.side_vertices(np.arange(simplices.size)))
