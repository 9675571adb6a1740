"""Run as a script, each rank compares its share of a mesh with the whole one, which it builds alone."""

from dataclasses import asdict
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI

from aposteriori_fenicsx.errors import ComputationError, InputError
from aposteriori_fenicsx.mesh import generation
from aposteriori_fenicsx.mesh.agglomeration import agglomerate
from aposteriori_fenicsx.mesh.distribution import build_on_root
from aposteriori_fenicsx.mesh.generation import generate_mesh
from aposteriori_fenicsx.mesh.outline import face_loops, polygon_loops
from aposteriori_fenicsx.mesh.quality import describe
from aposteriori_fenicsx.mesh.refinement import refine
from aposteriori_fenicsx.mesh.subdivision import subdivide
from aposteriori_fenicsx.parallel.exchange import largest, total


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_meshes_do_not_depend_on_the_number_of_ranks(mpirun, ranks):
    finished = mpirun(ranks, "-m", "mpi4py", __file__)
    assert finished.returncode == 0, finished.stderr


def assert_share_of(mesh, whole):
    comm, owned = mesh.comm, mesh.cell_ids[: mesh.owned_count]
    assert np.array_equal(np.sort(np.concatenate(comm.allgather(owned))), np.arange(whole.cell_count))
    assert np.array_equal(mesh.gather(mesh.volumes), whole.volumes)

    cells, simplices = whole.fragment.cell_ids, whole.submesh.simplices
    touching = np.isin(simplices, simplices[np.isin(cells, owned)]).any(axis=1)
    assert np.array_equal(np.sort(mesh.cell_ids), np.unique(cells[touching]))
    share = mesh.fragment.take(np.argsort(mesh.fragment.cell_ids, kind="stable"))
    expected = whole.fragment.take(np.flatnonzero(np.isin(cells, mesh.cell_ids)))
    assert np.array_equal(share.points[share.simplices], expected.points[expected.simplices])
    assert np.array_equal(share.side_labels, expected.side_labels)
    assert np.array_equal(share.origins, expected.origins)

    assert (mesh.faces.layout.size, mesh.submesh.vertex_layout.size) == (len(whole.faces), len(whole.submesh.points))
    np.testing.assert_allclose(mesh.faces.layout.update(mesh.faces.normals.copy()), mesh.faces.normals, atol=1e-14)
    assert np.array_equal(mesh.submesh.vertex_layout.update(mesh.submesh.points.copy()), mesh.submesh.points)
    loops = polygon_loops if mesh.dimension == 2 else face_loops
    assert total(comm, loops(mesh).sizes) == len(loops(whole).values)
    found, known = asdict(describe(mesh)), asdict(describe(whole))
    for name in ("volume", "non_orthogonality"):
        assert found.pop(name) == pytest.approx(known.pop(name), abs=1e-9)
    assert found == known


def compare(kind, cells, domain):
    mesh, whole = (generate_mesh(kind, cells, domain, comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
    assert_share_of(mesh, whole)
    random = np.random.default_rng(0)
    for share in (0.2, 0.0, 0.05):
        marked = random.random(whole.cell_count) < share
        marked[np.argmin(np.linalg.norm(whole.centroids, axis=1))] = True
        mesh, parents = refine(mesh, marked[mesh.cell_ids[: mesh.owned_count]])
        whole, all_parents = refine(whole, marked)
        assert_share_of(mesh, whole)
        assert np.array_equal(parents, all_parents[mesh.cell_ids])
    if cells > 1:
        assert largest(mesh.comm, np.array([mesh.submesh.owned_count])) < 1.5 * mesh.simplex_count / mesh.comm.size
    assert_share_of(agglomerate(mesh, 1 + cells // 5), agglomerate(whole, 1 + cells // 5))


def seams(comm):
    """The last rank's share loses a cell, so that the others meet nothing there."""

    def lacking(polytopes):
        fragment = subdivide(polytopes)
        lost = fragment.cell_ids[len(fragment.cell_ids) // 2] if comm.rank == comm.size - 1 else -1
        return fragment.take(np.flatnonzero(fragment.cell_ids != lost)).trimmed()

    with mock.patch.object(generation, "subdivide", lacking), pytest.raises(ComputationError, match="fit together"):
        generate_mesh("voronoi", 5000, comm=comm)


def refusal():
    raise InputError("seen on the first rank")


if __name__ == "__main__":
    compare("cartesian", 1, "unit-square")
    compare("voronoi", 1, "unit-cube")
    compare("voronoi", 90, "l-shape")
    compare("simplex", 90, "unit-square")
    compare("agglomerated", 30, "fichera")
    for domain in ("unit-square", "l-shape", "unit-cube", "fichera", [[0, 0], [1e-3, 1]], [[0, 0, 1], [90, 20, 1.1]]):
        for kind, cells in (("voronoi", 2), ("voronoi", 3000), ("cartesian", 200), ("simplex", 2), ("simplex", 500)):
            assert_share_of(*(generate_mesh(kind, cells, domain, comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)))
    if MPI.COMM_WORLD.size > 1:
        seams(MPI.COMM_WORLD)
    with pytest.raises(InputError, match="first rank"):
        build_on_root(MPI.COMM_WORLD, refusal)
