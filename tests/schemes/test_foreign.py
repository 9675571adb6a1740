import itertools

import numpy as np
import pytest
from mesh_facts import CUBE_FACES, polygons, polyhedra, ragged, rows_of

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.kernels.ragged import Ragged

SMOOTH = ap.Darcy(exact="sin(pi*x)*sin(pi*y) + x*z")
CHANNEL = ap.Darcy(
    exact="1 - x", boundaries=[ap.Boundary(group="xmin", pressure=1.0), ap.Boundary(group="xmax", pressure=0.0)]
)


def exported(folder, problem, *mesh):
    solution = ap.solve(ap.generate_mesh(*mesh), problem)
    ap.write_solution(folder / "solution.npz", solution)
    return solution, dict(np.load(folder / "solution.npz"))


def arrays_of(polytopes, velocity):
    """With the exact flux of a constant velocity, for cells that are nearly convex."""
    points, cells, loops = polytopes.points, polytopes.face_cells, rows_of(polytopes.faces)
    middles = np.array([points[loop].mean(axis=0) for loop in loops])
    centres = np.array([middles[(cells == c).any(axis=1)].mean(axis=0) for c in range(polytopes.cell_count)])
    if points.shape[1] == 2:
        normals = np.array([(points[b] - points[a])[::-1] * [1, -1] for a, b in loops])
    else:
        normals = np.array([np.cross(points[loop], points[np.roll(loop, -1)]).sum(axis=0) / 2 for loop in loops])
    signs = np.sign(np.sum(normals * (middles - centres[cells[:, 0]]), axis=1))
    return {
        "points": points,
        "face_points": polytopes.faces.values,
        "face_offsets": polytopes.faces.offsets,
        "face_cells": cells,
        "flux": signs * (normals @ velocity),
        "pressure": -centres @ velocity,
    }


@pytest.fixture(scope="module", params=[(400, "unit-square"), (27, "unit-cube")], ids=["2D", "3D"])
def smooth(request, tmp_path_factory):
    return exported(tmp_path_factory.mktemp("foreign"), SMOOTH, "voronoi", *request.param)


def test_order_and_direction_of_faces_do_not_matter(smooth):
    (solution, arrays), random = smooth, np.random.default_rng(1)
    order = random.permutation(len(arrays["flux"]))
    swapped, loops = random.random(len(order)) < 0.5, Ragged(arrays["face_points"], arrays["face_offsets"]).take(order)
    loops = ragged([loop[:: random.choice([-1, 1])] for loop in rows_of(loops)])
    cells = arrays["face_cells"][order]
    changes = {
        "face_points": loops.values.astype(np.uint32),
        "face_offsets": loops.offsets[:, None],
        "face_cells": np.where(swapped[:, None], cells[:, ::-1], cells).astype(float),
        "flux": np.where(swapped, -1, 1) * arrays["flux"][order],
    }
    bound, own = ap.estimate(ap.foreign_solution(SMOOTH, **arrays | changes)), ap.estimate(solution)
    assert bound.estimates == pytest.approx(own.estimates, rel=1e-3) and not bound.warnings
    assert bound.error == pytest.approx(own.error, rel=1e-4)


@pytest.mark.parametrize(("noise", "limit"), [(0.0, 1.1), (0.1, 5.0)])
@pytest.mark.parametrize("pressure", [0.0, 1e6])
def test_sharp_stays_sharp_with_noisy_fluxes_and_useless_pressures(smooth, noise, limit, pressure):
    arrays, normal = smooth[1], np.random.default_rng(2).standard_normal
    changes = {
        "flux": arrays["flux"] * (1 + noise * normal(len(arrays["flux"]))),
        "pressure": pressure * normal(len(arrays["pressure"])),
    }
    bound = ap.estimate(ap.foreign_solution(SMOOTH, **arrays | changes))
    assert bound.error <= bound.estimates["sharp"] <= limit * bound.error
    assert any("do not balance" in warning for warning in bound.warnings) == (noise > 0)


def test_flow_along_the_mean_normal_of_a_warped_face_is_shared_exactly():
    corners = np.array(list(itertools.product(range(3), range(2), range(2))), float)
    corners[4:8, 0] += [0.2, -0.2, -0.2, 0.2]
    corners[[5, 1, 9], 2] = 1.7
    mesh = polyhedra(corners, [CUBE_FACES, np.add(CUBE_FACES, 4)])
    normal = np.cross(corners[7] - corners[4], corners[5] - corners[6])
    problem = ap.Darcy(exact=lambda x: -sum(n * x[k] for k, n in enumerate(normal)))
    solution = ap.foreign_solution(problem, **arrays_of(mesh, normal))
    bound = ap.estimate(solution)
    assert len(solution.mesh.faces) == len(mesh.faces) + 3
    assert bound.error <= bound.upper < 1e-8 * bound.flux_norm and not bound.warnings


def test_repair_that_keeps_the_faces_keeps_their_fluxes():
    left, right = ([[x + i, j, k] for i, j, k in itertools.product((0, 1), repeat=3)] for x in (0, 1))
    cells = [list(CUBE_FACES), np.add(CUBE_FACES, 4)]
    # Only one of the faces at the edge from point 4 to point 5 lists its midpoint.
    cells[0][2] = [0, 1, 5, 12, 4]
    arrays = arrays_of(polyhedra([*left, *right[4:], [1, 0, 0.5]], cells), np.array([1, 2, -3]))
    bound = ap.estimate(ap.foreign_solution(ap.Darcy(exact="-x - 2*y + 3*z"), **arrays))
    assert bound.error <= bound.upper < 1e-8 * bound.flux_norm and "hanging" in bound.warnings[0]


def test_cells_that_touch_without_a_listed_face_are_refused():
    points = [[0, 0], [1, 0], [1, 2], [0, 2], [2, 0], [2, 1], [1, 1], [2, 2]]
    arrays = arrays_of(polygons(points, [[0, 1, 2, 3], [1, 4, 5, 6], [6, 5, 7, 2]]), np.array([1, 0]))
    with pytest.raises(ap.InputError, match=r"lists no face between them.*hanging"):
        ap.foreign_solution(ap.Darcy(), **arrays)


def test_a_slit_through_the_whole_domain_is_kept_on_request(tmp_path):
    """Two squares with a wall between them, and a unit flow along that wall."""
    points = [[x + i, j] for x in (0, 1) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))]
    arrays = arrays_of(polygons(points, [[0, 1, 2, 3], [4, 5, 6, 7]]), np.array([0, 1]))
    ends = ap.Darcy(boundaries=[ap.Boundary(group=side, pressure="-y") for side in ("ymin", "ymax")])
    with pytest.raises(ap.InputError, match='slits = "keep"'):
        ap.foreign_solution(ends, **arrays)
    np.savez(tmp_path / "run.npz", **arrays)
    sides = "".join(f'[[boundary]]\ngroup = "{side}"\npressure = "-y"\n' for side in ("ymin", "ymax"))
    (tmp_path / "case.toml").write_text(f'[mesh]\nslits = "keep"\n{sides}')
    case = ap.read_case(tmp_path / "case.toml", solution=tmp_path / "run.npz")
    for solution in (ap.foreign_solution(ends, **arrays, slits="keep"), case.solution):
        bound = ap.estimate(solution)
        assert bound.upper < 1e-8 and bound.assumes == ()
        assert bound.boundary_flux["ymax"].value == pytest.approx(2)


@pytest.mark.parametrize("problem", [SMOOTH, CHANNEL], ids=["source", "channel"])
@pytest.mark.parametrize("kind", ["voronoi", "cartesian"])
def test_usual_mistakes_are_bounded_and_named(tmp_path, problem, kind):
    _, arrays = exported(tmp_path, problem, kind, 100)
    flux, cells = arrays["flux"], arrays["face_cells"]
    lengths = np.linalg.norm(np.diff(arrays["points"][arrays["face_points"].reshape(-1, 2)], axis=1)[:, 0], axis=1)
    mistakes = {
        "The fluxes seem to have the opposite sign": {"flux": -flux},
        "like velocities": {"flux": flux / lengths},
        "areas and with the opposite sign": {"flux": -flux / lengths},
        "where -1 is the face's first cell": {"face_cells": np.where(cells[:, 1:] < 0, cells[:, ::-1], cells)},
    }
    if problem is SMOOTH:
        mistakes["multiplied by 0.001"] = {"flux": 1000 * flux}
    for cause, changes in mistakes.items():
        bound = ap.estimate(ap.foreign_solution(problem, **arrays | changes))
        assert bound.error <= bound.upper and cause in bound.warnings[0]


def test_flow_through_a_wall_is_bounded_and_named(tmp_path):
    _, arrays = exported(tmp_path, ap.Darcy(exact="1 - x + y/2"), "voronoi", 100)
    bound = ap.estimate(ap.foreign_solution(CHANNEL, **arrays))
    assert bound.error == pytest.approx(0.5) and bound.error <= bound.upper
    assert len(bound.warnings) == 1 and "through a wall" in bound.warnings[0]


def test_plane_mesh_may_have_three_coordinates(tmp_path):
    _, arrays = exported(tmp_path, CHANNEL, "voronoi", 9)
    arrays["points"] = np.pad(arrays["points"], [(0, 0), (0, 1)], constant_values=5)
    assert ap.estimate(ap.foreign_solution(CHANNEL, **arrays)).upper < 1e-8


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("flux", lambda a: None, "no array 'flux'"),
        ("flux", lambda a: a[1:], "flux has 11 values, but face_cells lists 12"),
        ("flux", lambda a: np.where(np.arange(12) == 5, np.nan, a), r"flux\[5\] is nan"),
        ("flux", lambda a: 1e300 * a, "overflow"),
        ("flux", lambda a: a + 0j, "real numbers"),
        ("flux", lambda a: np.stack([a, a]), "one dimension"),
        ("pressure", lambda a: np.append(a, 0), "pressure has 5 values"),
        ("pressure", lambda a: [[1], [1, 2]], "differ in length"),
        ("points", lambda a: a.T, "transpose"),
        ("face_cells", lambda a: a.T, "transpose"),
        ("face_cells", lambda a: a + 1, "face_cells seem to count from 1"),
        ("face_cells", lambda a: np.where(a < 0, a, a + 1), "face_cells seem to count from 1"),
        ("face_cells", lambda a: np.where(a < 0, -2, a), "is -2"),
        ("face_points", lambda a: a + 1, "face_points seem to count from 1"),
        ("face_points", lambda a: a + 0.5, "not an index"),
        ("face_points", lambda a: 2 * a, "there are 9 points"),
        ("face_points", lambda a: np.roll(a, 1), "cell"),
        ("face_offsets", lambda a: a + 1, "face_offsets seem to count from 1"),
        ("face_offsets", lambda a: a[:-1], "12 faces need 13"),
        ("face_offsets", lambda a: a[::-1], "must increase"),
    ],
)
def test_wrong_arrays_are_refused_by_name(tmp_path, name, change, cause):
    _, arrays = exported(tmp_path, CHANNEL, "cartesian", 4)
    with pytest.raises(ap.InputError, match=cause):
        ap.foreign_solution(CHANNEL, **arrays | {name: change(arrays[name])})
