"""Barriers and conditions on inner faces. Run as a script, this file checks them on all ranks."""

import os
import sys

import numpy as np
import pytest
import ufl
from dolfinx_runs import box
from mesh_facts import assert_sound, mesh_of, polygons
from mpi4py import MPI
from scipy.special import ellipk

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.mesh.agglomeration import agglomerate
from aposteriori_fenicsx.mesh.inner_surfaces import is_opened
from aposteriori_fenicsx.mesh.refinement import refine
from aposteriori_fenicsx.problems.formulas.expression import black_box
from aposteriori_fenicsx.problems.problem import Barrier, Leak
from aposteriori_fenicsx.problems.selection import fit_to_problem

DOMAINS = {2: "unit-square", 3: "unit-cube"}
ENDS = [ap.Boundary(group="xmin", pressure=1.0), ap.Boundary(group="xmax", pressure=0.0)]
PILE = "x == 0.5 and y > 0.5"


def unit(d, kind="voronoi", cells=20, comm=MPI.COMM_SELF):
    return ap.generate_mesh(kind, cells, DOMAINS[d], comm=comm)


def walled(where=None, boundaries=ENDS, **barrier):
    return ap.Darcy(boundaries=boundaries, barriers=[Barrier(where=where, **barrier)])


def opened_area(mesh):
    """Of one side."""
    sides = np.flatnonzero(is_opened(mesh)[: (mesh.dimension + 1) * mesh.submesh.owned_count])
    return mesh.comm.allreduce(np.linalg.norm(mesh.submesh.side_normals(sides), axis=1).sum()) / 2


def assert_opened(mesh, area):
    """The unit box has gained twice this area of boundary, and two facets of that meet in each edge."""
    d = mesh.dimension
    assert_sound(mesh, 1.0, 2 * d + 2 * area, tolerance=1e-8)
    vertices = mesh.submesh.side_vertices(np.flatnonzero(mesh.submesh.neighbours < 0))
    ridges = vertices[:, [[0, 1], [0, 2], [1, 2]]] if d == 3 else vertices
    assert set(np.unique(ridges.reshape(-1, d - 1), axis=0, return_counts=True)[1]) == {2}


def squares_with_a_line(n=4):
    """The line x = 1/2 is the group "line", and the one face of it above y = 1/2 the group "face"."""
    points = np.array([(i / n, j / n) for j in range(n + 1) for i in range(n + 1)])
    corners = [j * (n + 1) + i for j in range(n) for i in range(n)]
    cells = polygons(points, [[k, k + 1, k + n + 2, k + n + 1] for k in corners])
    x, y = points[cells.faces.values.reshape(-1, 2)].mean(axis=1).T
    cells.face_groups.update(line=np.flatnonzero(x == 0.5), face=np.flatnonzero((x == 0.5) & (y == 0.5 + 0.5 / n)))
    return mesh_of(cells)


def bracket(mesh, problem, name="xmax", scheme="hfv"):
    bound = ap.estimate(ap.solve(mesh, problem, scheme), flow_rate=[name])
    assert bound.guarantee == "proven"
    return bound.boundary_flux[name]


SURFACES = [
    ("x == 0.5 and y > 0.4", 0.6),
    ("abs(x - 0.3) < 1e-6", 1.0),
    (lambda x: np.isclose(x[0], 0.5) & (x[1] > 0.4), 0.6),
    ("0.6999 < x < 0.7001 and 0.3 < y < 0.3005", 0.0005),
    ("x == 0.5 and (y < 0.4 or y > 0.4005)", 0.9995),
    ("x - y == 0", 2**0.5),
    ("y == 0.2 + x / 2 and 0.2 < x < 0.6", 0.2 * 5**0.5),
    ("x == 0.5 and 0.5 < y < 0.75", 0.25),
    ("x == 0.5 or (abs(y - 0.4) < 1e-4 and x > 0.5)", 1.5),
    ("(x == 0.5 or y == 0.5) and 0.25 <= x <= 0.75 and 0.25 <= y <= 0.75", 1.0),
    ("(x == 0.3 or x == 0.7 or y == 0.3 or y == 0.7) and max(abs(x - 0.5), abs(y - 0.5)) <= 0.2", 1.6),
    ("max(abs(x - 0.5), abs(y - 0.5)) == 0.2", 1.6),
    ("(x == 0.3) * (y > 0.4)", 0.6),
]


@pytest.mark.parametrize("kind", ["cartesian", "voronoi", "simplex", "agglomerated"])
@pytest.mark.parametrize("d", [2, 3])
def test_a_mesh_is_opened_along_the_stated_surface(d, kind):
    mesh = unit(d, kind, 16 if d == 2 else 8)
    for where, area in SURFACES:
        fitted = fit_to_problem(mesh, walled(where))
        assert_opened(fitted, area)
        assert not fitted.fragment.catalogue.assumes
        # The parts of a cell fill it, and the first cells are the given ones.
        origins = fitted.fragment.origins[fitted.simplex_offsets[:-1]]
        np.testing.assert_allclose(np.bincount(origins, fitted.volumes), mesh.volumes)
        assert np.array_equal(origins[: mesh.cell_count], mesh.cell_ids)


@pytest.mark.parametrize("kind", ["cartesian", "simplex"])
def test_a_barrier_of_one_face_or_one_triangle_parts_its_sides(kind):
    mesh, square = unit(3, kind, 64), "x == 0.5 and 0.25 < y < 0.5 and 0.25 < z < 0.5"
    assert_opened(fit_to_problem(mesh, walled(square)), 1 / 16)
    assert_opened(fit_to_problem(mesh, walled(f"{square} and y > z")), 1 / 32)


def test_a_group_is_opened_once_and_keeps_its_cells():
    mesh = squares_with_a_line()
    for barrier, length in [({"group": "face"}, 0.25), ({"group": "line", "where": "y > 0.4"}, 0.6)]:
        problem = walled(**barrier)
        fitted = fit_to_problem(mesh, problem)
        assert_opened(fitted, length)
        np.testing.assert_allclose(fitted.centroids, mesh.centroids)
        finer = refine(fitted, np.arange(16) % 3 == 0)[0]
        assert_opened(finer, length)
        assert fit_to_problem(finer, problem) is finer
    with pytest.raises(ap.InputError, match="opened along a barrier"):
        ap.solve(fitted, ap.Darcy())


@pytest.mark.parametrize(("group", "length"), [("face", 0.25), ("line", 1.0)])
def test_a_group_inside_a_polytope_splits_it(group, length):
    assert_opened(fit_to_problem(agglomerate(squares_with_a_line(), 1), walled(group=group)), length)


def test_a_tolerance_picks_the_faces_within_it():
    fitted = fit_to_problem(unit(2, "cartesian", 9), walled("abs(x - 0.333) < 1e-3"))
    assert fitted.cell_count == 9 and opened_area(fitted) == pytest.approx(1)


@pytest.mark.parametrize(("d", "kind"), [(2, "cartesian"), (2, "voronoi"), (3, "voronoi")])
def test_the_flow_under_a_pile_is_bracketed(d, kind):
    """By conformal mapping, under a pile through half of the unit square."""
    flow = bracket(unit(d, kind, 36), walled(PILE))
    assert 0.6 < flow.lower < 0.5**0.5 < flow.upper < 0.8


def test_two_pressures_may_meet_at_the_top_of_a_pile():
    """A pile through half of an endless layer passes K(m)/2K(1 - m) for m = 1/2. Its ends here take e^(-4π) of that."""
    top = [
        ap.Boundary(group="ymax", where="x < 0", pressure=1.0, name="upstream"),
        ap.Boundary(group="ymax", where="x > 0", pressure=0.0, name="downstream"),
    ]
    mesh = ap.generate_mesh("voronoi", 60, [[-4, 0], [4, 1]], comm=MPI.COMM_SELF)
    *_, bound = ap.adapt(mesh, walled("x == 0 and y > 0.5", top), 0.01, goal="downstream")
    flow = bound.boundary_flux["downstream"]
    assert flow.lower < ellipk(0.5) / (2 * ellipk(0.5)) < flow.upper < 1.03 * flow.lower and not bound.assumes


@pytest.mark.parametrize("scheme", ["hfv", "mpfa", "mixed"])
@pytest.mark.parametrize("d", [2, 3])
def test_a_pressure_on_inner_faces_holds_on_both_sides(d, scheme):
    """From p = 2 at x = 0.3, the flows are 1/0.3 and 2/0.7."""
    river = ap.Boundary(where="abs(x - 0.3) < 1e-6", pressure=2.0, name="river")
    flow = bracket(unit(d), ap.Darcy(boundaries=[*ENDS, river]), "river", scheme)
    assert [flow.lower, flow.value, flow.upper] == pytest.approx([-1 / 0.3 - 2 / 0.7] * 3, rel=1e-6)


@pytest.mark.parametrize("scheme", ["hfv", "mpfa"])
@pytest.mark.parametrize(("d", "kind"), [(2, "voronoi"), (2, "simplex"), (3, "voronoi")])
def test_resistances_and_leaks_across_cells_are_exact_in_series(d, kind, scheme):
    """Resistances add. A leak of conductance 3 to the pressure 2 at x = 0.3 has p = (1/0.3 + 6)/(1/0.3 + 1/0.7 + 3)."""
    mesh = unit(d, kind)
    robin = [ENDS[0], ap.Boundary(group="xmax", pressure=0.0, conductance=4.0)]
    leak = Leak(where="x == 0.3", conductance=3.0, pressure=2.0)
    dry = Leak(where="x == 0.3", conductance=3.0, pressure=2.0, floor=2.0)
    inner_robin = ap.Boundary(where="x == 0.3", pressure=2.0, conductance=5.0)
    for problem, expected in [
        *((walled("x == 0.3", robin, resistance=r), 1 / (1.25 + r)) for r in (1e-6, 2.0, 1e6)),
        (ap.Darcy(boundaries=ENDS, leaks=[leak]), (1 / 0.3 + 6) / (1 / 0.3 + 1 / 0.7 + 3) / 0.7),
        (ap.Darcy(boundaries=ENDS, leaks=[dry]), 1.0),
        (ap.Darcy(boundaries=[*ENDS, inner_robin]), 2 / (0.2 + 0.7)),
    ]:
        flow = bracket(mesh, problem, scheme=scheme)
        assert [flow.lower, flow.value, flow.upper] == pytest.approx([expected] * 3, rel=1e-4)


@pytest.mark.parametrize("kind", ["voronoi", "simplex"])
def test_mpfa_is_exact_across_an_oblique_barrier(kind):
    """p = x + 3y has the normal flow -7/√5 through x + 2y = 1.4, and rises by as much across a unit resistance."""
    exact = "x + 3*y + where(x + 2*y > 1.4, 7 / sqrt(5), 0)"
    problem = walled("x + 2*y == 1.4", [ap.Boundary(pressure=exact)], resistance=1.0)
    solution = ap.solve(unit(2, kind), problem, "mpfa")
    np.testing.assert_allclose(solution.face_flux, -solution.mesh.faces.normals @ [1, 3], atol=1e-8)


@pytest.mark.parametrize("scheme", ["hfv", "mpfa"])
def test_a_cut_beside_a_row_of_vertices_does_not_spoil_the_estimates(scheme):
    mesh = unit(2, "cartesian", 36)
    along, beside = (ap.estimate(ap.solve(mesh, walled(f"x == {x} and y > 0.45"), scheme)) for x in (0.5, 0.50001))
    assert beside.estimates["sharp"] < 1.1 * along.estimates["sharp"]
    assert beside.estimates["polygonal"] < 3 * along.estimates["polygonal"]


def test_a_flux_on_inner_faces_leaves_each_side():
    """A unit flow out of either half comes in through its end."""
    solution = ap.solve(squares_with_a_line(), ap.Darcy(boundaries=[*ENDS, ap.Boundary(group="line", flux=1.0)]))
    flows = ap.estimate(solution).boundary_flux
    assert [flows[name].value for name in ("line", "xmin", "xmax")] == pytest.approx([2, -1, -1])


def test_only_a_condition_that_names_its_group_reaches_a_barrier():
    """p = y passes along a wall, and the other pressures would be far off on it."""
    mesh, off = squares_with_a_line(), "y + where(abs(x - 0.5) < 0.4, y * (1 - y), 0)"
    for condition in (ap.Boundary(pressure=off), ap.Boundary(where="x > -1", pressure=off)):
        solution = ap.solve(mesh, walled(group="line", boundaries=[condition]))
        np.testing.assert_allclose(solution.pressure, mesh.centroids[:, 1], atol=1e-9)
    with pytest.raises(ap.InputError, match="selects no face"):
        ap.solve(mesh, walled(group="line", boundaries=[ap.Boundary(where="x == 0.5", pressure=1.0)]))
    named = walled(group="line", boundaries=[*ENDS, ap.Boundary(group="line", pressure=0.0)])
    assert bracket(mesh, named, "line").value == pytest.approx(2)


def test_a_reentrant_side_is_not_continued_through_the_domain():
    mesh = ap.generate_mesh("cartesian", 12, "l-shape", comm=MPI.COMM_SELF)
    assert fit_to_problem(mesh, ap.Darcy(boundaries=[ap.Boundary(where="x == 0", pressure=1.0)])) is mesh


def test_a_chord_that_a_barrier_crosses_keeps_its_condition():
    angles = np.linspace(0, np.pi / 2, 4)
    points = [(r * np.cos(a), r * np.sin(a)) for a in angles for r in (0.5, 1)]
    mesh = mesh_of(polygons(points, [[k, k + 1, k + 3, k + 2] for k in (0, 2, 4)]))
    rim = ap.Boundary(where=lambda x: np.isclose(np.hypot(x[0], x[1]), 1), pressure=1.0)
    boundary = ap.solve(mesh, walled("x == y", [rim])).data.boundary
    assert boundary.areas[boundary.chosen == 0].sum() == pytest.approx(6 * np.sin(np.pi / 12))


@pytest.mark.parametrize(
    ("where", "area", "sentence"),
    [
        ("hypot(x - 0.5, y - 0.5) == 0.3", 0.6 * np.pi, "curved surface"),
        ("abs(x - 0.4) < 0.02", 1.0, "has a thickness"),
        (black_box(lambda x: np.isclose(x[0], 0.5)), 1.0, "sampling"),
    ],
)
def test_a_barrier_that_is_approximated_says_so(where, area, sentence):
    bound = ap.estimate(ap.solve(unit(2, "cartesian", 36), walled(where)))
    assert opened_area(bound.solution.mesh) == pytest.approx(area, rel=0.02)
    assert bound.guarantee == "conditional" and sentence in bound.assumes[0]


@pytest.mark.parametrize(
    ("barrier", "cause"),
    [
        ({"where": "x == 2"}, "selects no face"),
        ({"where": "x == 0"}, "selects no face"),
        ({"where": "x == 0.5 and y == 0.5"}, "selects no face"),
        ({"group": "line", "where": "y > 1"}, "selects no face"),
        ({"group": "pile"}, "no group 'pile'"),
        ({"where": "x < 0.5"}, "permeability"),
        ({"where": "abs(x - 0.5) < 0.2"}, "permeability"),
        ({"where": "x == 0.5 or y > 0.9"}, "permeability"),
        ({"where": np.ones(16)}, "by cell"),
    ],
)
def test_a_barrier_that_is_no_inner_surface_is_refused(barrier, cause):
    with pytest.raises(ap.InputError, match=cause):
        ap.solve(squares_with_a_line(), walled(**barrier))


def two_squares(problem):
    """A unit flow from the second cell to the first, through x = 1."""
    return ap.foreign_solution(
        problem,
        points=[[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1]],
        face_points=[0, 3, 1, 4, 2, 5, 0, 1, 1, 2, 3, 4, 4, 5],
        face_offsets=np.arange(0, 15, 2),
        face_cells=[[1, -1], [1, 0], [0, -1], [1, -1], [0, -1], [1, -1], [0, -1]],
        flux=[-1, 1, 1, 0, 0, 0, 0],
        pressure=[0.5, 1.5],
    )


def test_a_foreign_flux_goes_to_both_sides():
    ends = [ap.Boundary(group="xmin", pressure=2.0), ENDS[1]]
    assert (
        ap.estimate(two_squares(ap.Darcy(boundaries=[*ends, ap.Boundary(where="x == 1", pressure=1.0)]))).upper < 1e-9
    )
    # Behind a wall nothing flows, so the error is the whole flux.
    assert ap.estimate(two_squares(walled("x == 1", ends))).upper >= 2**0.5 * (1 - 1e-12)
    assert not any("balance" in text for text in two_squares(walled("x == 1 and y > 0.3", ends)).warnings)
    with pytest.raises(ap.InputError, match="faces of its mesh"):
        two_squares(walled("x == 0.7", ends))


def test_a_dolfinx_flux_is_bounded_across_a_barrier():
    domain = box(2, 3)
    mesh, flux = ap.from_dolfinx(domain), ufl.as_vector([1.0, 0.0])
    assert ap.estimate(ap.dolfinx_solution(mesh, walled("y == 0.4"), flux)).upper < 1e-8
    assert ap.estimate(ap.dolfinx_solution(mesh, walled("x == 0.4"), flux)).upper >= 1 - 1e-12


def test_a_stored_solution_is_read_with_its_barrier(tmp_path):
    problem = walled(PILE, [ap.Boundary(pressure="x")])
    solution = ap.solve(unit(2), problem)
    ap.write_solution(tmp_path / "a.npz", solution)
    stored = ap.read_solution(tmp_path / "a.npz", problem)
    assert opened_area(stored.mesh) == pytest.approx(0.5)
    assert ap.estimate(stored).flux_norm == pytest.approx(ap.estimate(solution).flux_norm, rel=1e-2)


def test_ranks_agree(mpirun):
    finished = mpirun(2, "-m", "mpi4py", __file__, env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)})
    assert finished.returncode == 0, finished.stderr


if __name__ == "__main__":
    river = ap.Boundary(where="y == 0.3 and 0.2 < x < 0.8", pressure=2.0)
    top = ap.Boundary(where="y > 0.999 and 0.3 < x < 0.5", pressure=1.0)
    problem = walled("x == 0.5 and y > 0.1 or x == 0.75 and 0.5 < y < 0.75 and z < 0.6", [*ENDS, river, top])
    leaky = ap.Darcy(
        boundaries=ENDS,
        barriers=[Barrier(where=PILE, resistance=2.0)],
        leaks=[Leak(where="x == 0.3", conductance=3.0, pressure=2.0)],
    )
    flows = [bracket(unit(2, comm=comm), leaky, scheme="mpfa") for comm in (MPI.COMM_SELF, MPI.COMM_WORLD)]
    assert flows[0].value == pytest.approx(flows[1].value, rel=1e-6)
    for d, kind in [(2, "voronoi"), (2, "cartesian"), (3, "voronoi")]:
        alone, shared = (
            list(
                ap.adapt(unit(d, kind, 16, comm), problem, 0.0, marking="uniform", levels=4 - d, methods=["polygonal"])
            )
            for comm in (MPI.COMM_SELF, MPI.COMM_WORLD)
        )
        for a, b in zip(alone, shared, strict=True):
            assert a.solution.mesh.simplex_count == b.solution.mesh.simplex_count
            assert a.upper == pytest.approx(b.upper, rel=1e-6)
            np.testing.assert_allclose(*(c.solution.mesh.gather(c.solution.pressure) for c in (a, b)), atol=1e-7)
