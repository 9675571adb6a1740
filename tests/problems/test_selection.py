"""A `where` is a test of points. Run as a script, this file checks that on all ranks."""

import os
import sys

import numpy as np
import pytest
from dolfinx_runs import box, integral, interpolated
from mesh_facts import assert_sound, mesh_of, polygons, polyhedra
from mpi4py import MPI
from scipy.special import ellipk

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.mesh.refinement import refine
from aposteriori_fenicsx.problems.formulas.expression import black_box
from aposteriori_fenicsx.problems.regions.surface import boundary_sides
from aposteriori_fenicsx.problems.selection import fit_to_conditions, select_conditions

DOMAINS = {2: "unit-square", 3: "unit-cube"}
FLOOR = ap.Boundary(group="ymin", pressure=0.0)


def unit(d, kind="voronoi", cells=20, comm=MPI.COMM_SELF):
    return ap.generate_mesh(kind, cells, DOMAINS[d], comm=comm)


def selected(mesh, where, group=None):
    """The fitted mesh, the measure of the selected sides, and what that assumes."""
    conditions = {"part": ap.Boundary(group=group, where=where, pressure=1.0)}
    mesh = fit_to_conditions(mesh, conditions)
    sides = boundary_sides(mesh)
    selection = select_conditions(mesh, conditions, sides)
    sides = sides[(selection.chosen == 0) & (sides // (mesh.dimension + 1) < mesh.submesh.owned_count)]
    area = np.linalg.norm(mesh.submesh.side_normals(sides), axis=1).sum()
    return mesh, mesh.comm.allreduce(area), selection.assumes


def refined(mesh):
    return refine(mesh, np.ones(mesh.owned_count, bool))[0]


def quarter_ring(d, count=6):
    """From r = 0.5 to 1, and its outer side's measure."""
    angles = np.linspace(0, np.pi / 2, count + 1)
    points = [(r * np.cos(a), r * np.sin(a)) for a in angles for r in (0.5, 1)]
    loops, n = [[2 * i, 2 * i + 1, 2 * i + 3, 2 * i + 2] for i in range(count)], len(points)
    outer = 2 * count * np.sin(np.pi / 4 / count)
    if d == 2:
        return mesh_of(polygons(points, loops)), outer
    cells = [
        [loop, [n + v for v in loop], *([a, b, n + b, n + a] for a, b in zip(loop, np.roll(loop, 1), strict=True))]
        for loop in loops
    ]
    return mesh_of(polyhedra([(*point, z) for z in (0, 1) for point in points], cells)), outer


@pytest.mark.parametrize(
    ("d", "where", "area"),
    [
        (2, "x < 0.01", 1.02),
        (2, "x < 1e-9 and y > 0.43", 0.57),
        (2, "x < 0.001 and y > 0.999", 0.002),
        (2, "y == 1 and abs(x - 0.437) < 1e-5", 2e-5),
        (2, "y == 0 and sin(20*x) > 0", 1 - 3 * np.pi / 20),
        (2, lambda x: np.hypot(x[0] - 0.4, x[1] - 1.03) < 0.05, 0.08),
        (3, "x < 0.001 and y > 0.43", 0.57),
        (3, "y == 1 and abs(x - 0.437) < 1e-5", 2e-5),
        (3, "y == 1 and max(abs(x - 0.4), abs(z - 0.56)) < 0.002", 1.6e-5),
        (3, "x + y + z < 0.7", 1.5 * 0.49),
        (3, "y == 0 and x % 0.2 < 0.07", 0.35),
    ],
)
@pytest.mark.parametrize("kind", ["voronoi", "simplex"])
def test_faces_are_cut_once_to_the_stated_part(kind, d, where, area):
    whole = unit(d, kind, 48)
    mesh, found, assumes = selected(whole, where)
    assert found == pytest.approx(area, rel=1e-9) and not assumes
    assert_sound(mesh, 1.0, 2 * d, tolerance=1e-9)
    assert mesh.volumes == pytest.approx(whole.volumes)
    finer = refined(mesh)
    assert (finer.simplex_count == finer.cell_count) == (kind == "simplex")
    again, found, assumes = selected(finer, where)
    assert again is finer and found == pytest.approx(area, rel=1e-9) and not assumes


@pytest.mark.parametrize("d", [2, 3])
def test_tolerances_select_whole_faces(d):
    mesh = unit(d)
    tests = ["x < 1e-9", "x > 0.999999", "x == 0", "x < 0.001", "x >= 1", lambda x: np.isclose(x[0], 1)]
    for where, area in [*((where, 1) for where in tests), ("x > 0.001", 2 * d - 1)]:
        assert selected(mesh, where) == (mesh, pytest.approx(area, rel=1e-12), ())
    assert selected(mesh, "x < 0.001", "ymin")[1] == pytest.approx(0.001)


def test_a_tolerance_stays_one_where_the_sides_become_shorter_than_it():
    mesh = unit(2, "cartesian", 4)
    for _ in range(11):
        mesh = refine(mesh, np.arange(mesh.owned_count) == np.linalg.norm(mesh.centroids, axis=1).argmin())[0]
    assert mesh.faces.areas.min() < 0.0005
    assert selected(mesh, "x < 0.001") == (mesh, pytest.approx(1, rel=1e-12), ())


def test_a_tolerance_leaves_no_strip_where_its_plane_meets_another_side():
    mesh = ap.generate_mesh("voronoi", 30, "l-shape")
    assert selected(mesh, "abs(x) < 1e-4") == (mesh, pytest.approx(1, rel=1e-12), ())


def test_a_circle_near_the_ends_of_a_face_in_a_flat_side_is_no_tolerance():
    radius = np.hypot(0.102, 0.5)
    assert selected(unit(2, "cartesian", 25), f"hypot(x - 0.5, y - 1.5) < {radius}")[1] == pytest.approx(0.204)


def test_rounded_coordinates_make_no_slivers():
    points = np.array([[x, y] for y in (0, 0.3, 1) for x in (0, 1)], np.float32)
    mesh = mesh_of(polygons(points, [[0, 1, 3, 2], [2, 3, 5, 4]]))
    assert selected(mesh, "y <= 0.3", "xmin") == (mesh, pytest.approx(0.3), ())
    steps = np.linspace(0, 1, 24)
    fan = mesh_of(polygons([(0, 0), *zip(0.7 * steps, 0.3 * (1 - steps), strict=True)], [range(25)]))
    assert selected(fan, "x/0.7 + y/0.3 >= 1") == (fan, pytest.approx(np.hypot(0.7, 0.3)), ())


@pytest.mark.parametrize("d", [2, 3])
def test_chords_are_selected_by_their_ends(d):
    mesh, outer = quarter_ring(d)
    for cells in (mesh, refined(mesh)):
        for where in ("abs(hypot(x, y) - 1) < 0.01", "x*x + y*y >= 1", lambda x: np.isclose(np.hypot(x[0], x[1]), 1)):
            assert selected(cells, where) == (cells, pytest.approx(outer, rel=1e-12), ())
    assert selected(mesh, black_box(lambda x: np.isclose(np.hypot(x[0], x[1]), 1)))[:2] == (mesh, pytest.approx(outer))


@pytest.mark.parametrize("d", [2, 3])
def test_a_black_box_is_sampled_and_says_so(d):
    _, area, (sentence,) = selected(unit(d), black_box(lambda x: (x[0] < 1e-4) & (x[1] > 0.43)))
    assert area == pytest.approx(0.57, rel=1e-9 if d == 2 else 1e-3) and "sampling" in sentence


@pytest.mark.parametrize("radius", [0.2, 0.001])
def test_a_disc_is_a_polygon_whose_misfit_is_stated(radius):
    mesh, area, (sentence,) = selected(unit(3), f"hypot(x - 0.43, z - 0.56) < {radius}", "ymax")
    misfit = float(sentence.split("about ")[1].split()[0])
    assert 0.9 * abs(area - np.pi * radius**2) < misfit < 0.015 * area
    assert_sound(mesh, 1.0, 6, tolerance=1e-9)


@pytest.mark.parametrize("radius", [0.1, 1e-5])
def test_a_flux_through_a_disc_is_proven(radius):
    inlet = ap.Boundary(group="ymax", where=f"hypot(x - 0.43, z - 0.56) < {radius}", flux=-1.0, name="inlet")
    bound = ap.estimate(ap.solve(unit(3, cells=8), ap.Darcy(boundaries=[inlet, FLOOR])), flow_rate=["ymin"])
    flow = bound.boundary_flux["ymin"]
    assert not bound.assumes and flow.lower <= np.pi * radius**2 <= flow.upper < 1.01 * flow.lower
    assert bound.boundary_flux["inlet"].value == pytest.approx(-np.pi * radius**2, rel=1e-3, abs=0)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("scheme", ["hfv", "mpfa", "mimetic", "vem", "hho", "mixed"])
def test_a_linear_pressure_is_exact_on_split_faces(d, scheme):
    exact = "1 + 2*x - 3*y"
    parts = [
        ap.Boundary(where="y == 1 and x < 0.43", flux=3.0, name="part"),
        ap.Boundary(where="not (y == 1 and x < 0.43)", pressure=exact),
    ]
    bound = ap.estimate(ap.solve(unit(d, cells=10), ap.Darcy(exact=exact, boundaries=parts), scheme))
    assert bound.upper < 1e-7 and bound.boundary_flux["part"].value == pytest.approx(3 * 0.43) and not bound.assumes


@pytest.mark.parametrize("d", [2, 3])
def test_mpfa_takes_a_window_in_the_middle_of_a_face(d):
    window = f"y == 1 and abs(x - 0.25) < 0.01 and abs(z - {0.25 * (d - 2)}) < 0.01"
    parts = [
        ap.Boundary(where=window, pressure="y", name="window"),
        ap.Boundary(group="ymax", where=f"not ({window})", flux=-1.0),
        FLOOR,
    ]
    bound = ap.estimate(ap.solve(unit(d, "cartesian", 2**d), ap.Darcy(boundaries=parts), "mpfa"))
    assert bound.upper < 1e-7 and bound.boundary_flux["window"].value == pytest.approx(-(0.02 ** (d - 1)))


@pytest.mark.parametrize("d", [2, 3])
def test_a_sliver_does_not_spoil_the_bounds(d):
    mesh = unit(d, "cartesian", 2**d)
    on_vertex, short_of_it = (
        ap.estimate(ap.solve(mesh, ap.Darcy(boundaries=[ap.Boundary(group="ymax", where=where, pressure=1.0), FLOOR])))
        for where in ("x < 0.5", "x < 0.4999")
    )
    assert short_of_it.estimates == pytest.approx(on_vertex.estimates, rel=0.25)


def test_the_flow_under_a_dam_is_bracketed():
    """Conformal mapping gives K(1 - m) / 2K(m) with m = tanh²(π/4), for a dam as wide as the layer is deep."""
    m = np.tanh(np.pi / 4) ** 2
    sides = [
        ap.Boundary(group="ymax", where="x < -0.5", pressure=1.0),
        ap.Boundary(group="ymax", where="x > 0.5", pressure=0.0, name="down"),
    ]
    mesh = ap.generate_mesh("voronoi", 60, [[-8, 0], [8, 1]])
    for bound in ap.adapt(mesh, ap.Darcy(boundaries=sides), 0.01, goal="down"):
        flow = bound.boundary_flux["down"]
        assert flow.lower <= ellipk(1 - m) / (2 * ellipk(m)) <= flow.upper and not bound.assumes
    assert flow.upper <= 1.01 * flow.lower


def test_an_overlap_in_a_part_of_a_face_is_stated():
    sides = [ap.Boundary(where="x < 0.02", pressure=1.0), ap.Boundary(group="ymin", flux=0.0)]
    (sentence,) = ap.estimate(ap.solve(unit(2, "cartesian", 16), ap.Darcy(boundaries=sides))).assumes
    assert "overlaps another by 0.02 in length" in sentence


@pytest.mark.parametrize("d", [2, 3])
def test_a_dolfinx_flux_comes_back_from_cut_cells(d, comm=MPI.COMM_SELF):
    domain = box(d, 2, comm)
    flux = interpolated(domain, ("RT", 1), lambda x: -x[:d])
    exact = "(x*x + y*y + z*z)/2"
    sides = [ap.Boundary(where=where, pressure=exact) for where in ("x + y < 0.77", "x + y >= 0.77")]
    solution = ap.dolfinx_solution(ap.from_dolfinx(domain), ap.Darcy(exact=exact, boundaries=sides), flux)
    bound = ap.estimate(solution)
    assert solution.mesh.simplex_count > solution.mesh.cell_count and bound.upper < 1e-7
    found = ap.to_dolfinx(bound, domain)
    potential = interpolated(domain, ("Lagrange", 2), lambda x: (x**2).sum(axis=0) / 2)
    assert found.flux.x.array == pytest.approx(flux.x.array, abs=1e-9)
    assert found.potential.x.array == pytest.approx(potential.x.array, abs=1e-7)
    assert integral(domain, found.pressure) == pytest.approx(d / 6)


def test_a_foreign_flux_passes_no_wall():
    sides = [ap.Boundary(group="ymax", where="x < 0.3", pressure=1.0, name="part"), FLOOR]
    solution = ap.foreign_solution(
        ap.Darcy(boundaries=sides),
        points=[[0, 0], [1, 0], [1, 1], [0, 1]],
        face_points=[0, 1, 1, 2, 2, 3, 3, 0],
        face_offsets=[0, 2, 4, 6, 8],
        face_cells=[[0, -1]] * 4,
        flux=[0.6, 0, -0.6, 0],
        pressure=[0.3],
    )
    assert ap.estimate(solution).boundary_flux["part"].value == pytest.approx(-0.6)
    assert not any("wall" in warning for warning in solution.warnings)


def test_ranks_agree(mpirun):
    finished = mpirun(2, "-m", "mpi4py", __file__, env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)})
    assert finished.returncode == 0, finished.stderr


if __name__ == "__main__":
    for d, where in [(2, "y > 0.999 and abs(x - 0.5) < 0.31"), (3, "y > 0.999 and hypot(x - 0.5, z - 0.5) < 0.31")]:
        problem = ap.Darcy(boundaries=[ap.Boundary(where=where, pressure=1.0), FLOOR])
        alone, shared = (
            list(
                ap.adapt(unit(d, cells=9, comm=comm), problem, 0.0, marking="uniform", levels=2, methods=["polygonal"])
            )
            for comm in (MPI.COMM_SELF, MPI.COMM_WORLD)
        )
        for a, b in zip(alone, shared, strict=True):
            assert (a.solution.mesh.simplex_count, a.assumes) == (b.solution.mesh.simplex_count, b.assumes)
            assert a.upper == pytest.approx(b.upper, rel=1e-6)
    test_a_dolfinx_flux_comes_back_from_cut_cells(2, MPI.COMM_WORLD)
