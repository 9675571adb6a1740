import itertools
import os
import sys
from dataclasses import replace

import numpy as np
import pytest
from mesh_files import boundary_area, warnings_of
from mpi4py import MPI

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.kernels.ragged import Ragged
from aposteriori_fenicsx.mesh.distribution import build_on_root
from aposteriori_fenicsx.mesh.element_lists import Elements, Shape
from aposteriori_fenicsx.mesh.refinement import refine
from aposteriori_fenicsx.mesh.repair import repair
from aposteriori_fenicsx.mesh.standard_cells import from_elements
from aposteriori_fenicsx.mesh.subdivision import subdivide

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
CORNERS = {2: np.array(SQUARE), 3: np.array([(*corner, z) for z in (0, 1) for corner in SQUARE])}
ENDS = ap.Darcy(boundaries=[ap.Boundary(group="xmin", pressure=1), ap.Boundary(group="xmax", pressure=0)])
both_dimensions = pytest.mark.parametrize("d", [2, 3])


def grid(d, n=4):
    return [(np.array(index) / n, 1 / n) for index in itertools.product(range(n), repeat=d)]


def boxes(cells, copy, noise=0.0):
    """Cells share a vertex where `copy(vertices, centres of their cells)` is equal."""
    d = len(cells[0][0])
    points = np.concatenate([low + CORNERS[d] * size for low, size in cells])
    centres = np.repeat([low + size / 2 for low, size in cells], 2**d, axis=0)
    keyed, corners = np.unique(np.column_stack([points.round(12), copy(points, centres)]), axis=0, return_inverse=True)
    points = keyed[:, :d] + noise * np.random.default_rng(0).uniform(-1, 1, (len(keyed), d))
    shapes = np.full(len(cells), Shape.POLYGON if d == 2 else Shape.HEXAHEDRON)
    return from_elements(Elements(points, shapes, Ragged.of_table(corners.reshape(len(cells), -1))))


def pile(points, centres):
    """A slit at x = 1/2, from y = 1/2 to the top."""
    return (points[:, 0] == 0.5) & (points[:, 1] > 0.5) & (centres[:, 0] > 0.5)


def halves(points, centres):
    return centres[:, 0] > 0.5


def built(polytopes, slits=None, comm=MPI.COMM_SELF):
    return build_on_root(comm, lambda: subdivide(repair(polytopes, slits)))


def slit_area(mesh):
    return round((boundary_area(mesh) - 2 * mesh.dimension) / 2, 4)


@both_dimensions
@pytest.mark.parametrize("noise", [0, 1e-16, 1e-7])
def test_a_slit_in_a_connected_mesh_is_kept_unless_it_is_to_be_closed(d, noise):
    polytopes = boxes(grid(d), pile, noise)
    for slits, area in ((None, 0.5), ("keep", 0.5), ("close", 0)):
        mesh = built(polytopes, slits)
        assert (slit_area(mesh), mesh.fragment.catalogue.assumes) == (area, ())
        assert ("kept as a slit" in warnings_of(mesh)) == (area > 0)


@both_dimensions
def test_separate_blocks_are_joined_on_an_assumption(d):
    for slits, area, assumed in ((None, 0, 1), ("keep", 1, 0), ("close", 0, 0)):
        mesh = built(boxes(grid(d), halves), slits)
        assert (slit_area(mesh), len(mesh.fragment.catalogue.assumes)) == (area, assumed)


@both_dimensions
def test_a_slit_stays_where_it_crosses_the_joint_of_two_blocks(d):
    def copy(points, centres):
        return ((points[:, 0] == 0.5) & (abs(points[:, 1] - 0.5) < 0.2) & (centres[:, 0] > 0.5)) + 2 * (
            centres[:, 1] > 0.5
        )

    assert slit_area(built(boxes(grid(d), copy))) == 0.5


@both_dimensions
@pytest.mark.parametrize("refined", [[0.5], [0.25, 0.5]], ids=["one side", "both sides"])
def test_hanging_nodes_beside_a_slit_are_listed_and_the_slit_stays(d, refined):
    cells = []
    for low, size in grid(d):
        fine = low[0] in refined and low[1] >= 0.5 and low[-1] >= 0.5
        cells += [(low + size * corner / 2, size / 2) for corner in CORNERS[d]] if fine else [(low, size)]
    mesh = built(boxes(cells, pile))
    assert (slit_area(mesh), mesh.fragment.catalogue.assumes) == (0.5, ())


@both_dimensions
def test_a_baffle_whose_faces_are_listed_twice_is_a_slit(d):
    whole = boxes(grid(d), lambda points, _: 0 * points[:, 0])
    centres = whole.points[whole.faces.values].reshape(len(whole.faces), -1, d).mean(axis=1)
    rows = np.flatnonzero((centres[:, 0] == 0.5) & (centres[:, 1] > 0.5))
    face_cells = np.concatenate([whole.face_cells, whole.face_cells[rows, ::-1]])
    face_cells[rows, 1] = face_cells[len(whole.faces) :, 1] = -1
    baffled = replace(whole, faces=Ragged.joined([whole.faces, whole.faces.take(rows)]), face_cells=face_cells)
    assert (slit_area(built(baffled)), slit_area(built(baffled, "close"))) == (0.5, 0)


@both_dimensions
def test_a_slit_and_an_assumption_outlast_merging_refining_and_storing(tmp_path, d):
    mesh = built(boxes(grid(d), lambda points, centres: pile(points, centres) + 2 * (centres[:, 0] > 0.75)))
    for cells in (1, 5):
        coarse = ap.agglomerate(mesh, cells)
        for changed in (coarse, refine(coarse, np.ones(cells, bool))[0]):
            ap.write_mesh(tmp_path / "a.vtu", changed)
            back = ap.read_mesh(tmp_path / "a.vtu")
            assert (slit_area(back), back.cell_count) == (0.5, changed.cell_count)
            assert "kept as a slit" in warnings_of(back) and "taken as joined" in back.fragment.catalogue.assumes[0]
    with pytest.raises(ap.InputError, match="slits were stored"):
        ap.read_mesh(tmp_path / "a.vtu", slits="close")


def check_flow_under_the_pile(d, path):
    """Conformal mapping gives 1/√2 under a pile through half of the unit square."""
    comm = MPI.COMM_WORLD
    mesh = built(boxes(grid(d), pile), comm=comm)
    ap.write_mesh(f"{path}.vtu", refine(mesh, np.ones(mesh.owned_count, bool))[0] if d == 2 else mesh)
    solution = ap.solve(ap.read_mesh(f"{path}.vtu"), ENDS)
    ap.write_solution(f"{path}.npz", solution)
    for one in (solution, ap.read_solution(f"{path}.npz", ENDS)):
        bound = ap.estimate(one, flow_rate=["xmax"])
        flow = bound.boundary_flux["xmax"]
        assert flow.lower < 0.5**0.5 < flow.upper < 0.85 and not bound.assumes


@both_dimensions
def test_the_flow_under_a_pile_is_bracketed(tmp_path, d):
    check_flow_under_the_pile(d, tmp_path / "a")


def test_the_flow_under_a_pile_is_bracketed_on_two_ranks(tmp_path, mpirun):
    run = mpirun(2, __file__, tmp_path / "a", env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)})
    assert run.returncode == 0, run.stderr


if __name__ == "__main__":
    check_flow_under_the_pile(2, sys.argv[1])
