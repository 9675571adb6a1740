"""Solutions with a known mistake get that mistake named, and sound ones get none."""

import itertools

import numpy as np
import pytest
from mesh_facts import CUBE_FACES, polyhedra, rows_of
from scipy.io import loadmat

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.reporting.wording import verdict
from aposteriori_fenicsx.schemes.foreign_arrays import ARRAYS

MILLIDARCY_BY_CENTIPOISE = 9.86923266716013e-16 / 1e-3
MESHES = {2: ("voronoi", 100), 3: ("voronoi", 27, "unit-cube")}


def ends(high=1.0, low=0.0, axis="x"):
    return [ap.Boundary(group=f"{axis}min", pressure=high), ap.Boundary(group=f"{axis}max", pressure=low)]


def inflow():
    return [ap.Boundary(group="xmin", flux="-2*y"), ap.Boundary(group="xmax", pressure=0.0)]


@pytest.fixture
def program(tmp_path):
    """What another program would hand over: the arrays of our solution of its problem."""

    def solved(mesh, problem, scheme="hfv"):
        ap.write_solution(tmp_path / "run.npz", ap.solve(mesh, problem, scheme))
        return dict(np.load(tmp_path / "run.npz"))

    return solved


def bound_of(case, arrays):
    return ap.estimate(ap.foreign_solution(case, **arrays))


def report_of(bound, folder):
    ap.write_results(folder, bound)
    return (folder / "report.html").read_text()


@pytest.mark.parametrize("factor", [1e-3, 0.5, 86400])
@pytest.mark.parametrize("d", [2, 3])
def test_a_wrong_viscosity_is_named_as_a_factor_in_the_fluxes(program, d, factor):
    arrays = program(ap.generate_mesh(*MESHES[d]), ap.Darcy(permeability=f"{factor}*(1 + y)", boundaries=ends()))
    bound = bound_of(ap.Darcy(permeability="1 + y", boundaries=ends()), arrays)
    assert bound.diagnosis.kind == "factor" and bound.diagnosis.factor == pytest.approx(factor, rel=0.02)
    assert "factor" in verdict(bound) and "mesh" not in verdict(bound)


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_a_wrong_viscosity_is_named_where_a_source_drives_a_part_of_the_flow(program, factor):
    arrays = program(ap.generate_mesh(*MESHES[2]), ap.Darcy(permeability=factor, source=1.0, boundaries=ends()))
    found = bound_of(ap.Darcy(source=1.0, boundaries=ends()), arrays).diagnosis
    assert found.factor == pytest.approx(factor, rel=0.02)


@pytest.mark.parametrize(("array", "kind"), [("flux", "factor"), ("pressure", "pressure-factor")])
def test_a_factor_in_two_point_fluxes_is_exact_though_the_mesh_is_as_wrong(program, array, kind):
    case = ap.Darcy(permeability=np.exp(2 * np.random.default_rng(0).standard_normal(256)), boundaries=ends())
    arrays = program(ap.generate_mesh("cartesian", 256), case, "tpfa")
    found = bound_of(case, arrays | {array: 1.7 * arrays[array]}).diagnosis
    assert found.kind == kind and found.factor == pytest.approx(1.7)


def test_a_source_in_other_units_is_named(program):
    arrays = program(ap.generate_mesh("cartesian", 64), ap.Darcy(source=24.0, boundaries=ends()), "tpfa")
    assert bound_of(ap.Darcy(source=1.0, boundaries=ends()), arrays).diagnosis.factor == pytest.approx(24, rel=0.02)


@pytest.mark.parametrize("factor", [1e-5, 3.0])
def test_right_fluxes_with_scaled_pressures_are_red(program, tmp_path, factor):
    case = ap.Darcy(boundaries=inflow())
    arrays = program(ap.generate_mesh("voronoi", 200), case)
    bound = bound_of(case, arrays | {"pressure": factor * arrays["pressure"] + 1.0})
    assert bound.upper < 0.1 * bound.flux_norm
    assert bound.diagnosis.kind == "pressure-factor" and bound.diagnosis.factor == pytest.approx(factor, rel=0.02)
    assert 'class="verdict doubtful"' in report_of(bound, tmp_path)


@pytest.mark.parametrize("gravity", [(0, -3), (1, -2), (0, 0, -5)])
def test_gravity_across_the_flow_is_named_with_its_vector(program, gravity):
    lift = " + ".join(f"({g})*{x}" for g, x in zip(gravity, "xyz", strict=False))
    mesh = ap.generate_mesh("voronoi", 150, "unit-square" if len(gravity) == 2 else "unit-cube")
    arrays = program(mesh, ap.Darcy(boundaries=ends(f"1 - ({lift})", f"-({lift})")))
    arrays["pressure"] = arrays["pressure"] + mesh.centroids @ gravity
    found = bound_of(ap.Darcy(boundaries=ends()), arrays).diagnosis
    assert found.kind == "gravity" and found.gravity == pytest.approx(gravity, rel=0.1)


@pytest.mark.parametrize("bottom", [2e4, 9810, 5e3], ids=["upwards", "at rest", "reversed"])
def test_gravity_along_a_column_of_water_is_not_taken_for_a_factor_or_a_sign(program, bottom):
    mesh = ap.generate_mesh("cartesian", [3, 6])
    arrays = program(mesh, ap.Darcy(boundaries=ends(bottom, 9810, "y")), "tpfa")
    arrays["pressure"] = arrays["pressure"] - 9810 * mesh.centroids[:, 1]
    bound = bound_of(ap.Darcy(boundaries=ends(bottom, 0, "y")), arrays)
    assert bound.diagnosis.gravity == pytest.approx((0, -9810)) and "gravity" in verdict(bound)
    assert not any("opposite sign" in warning for warning in bound.warnings)
    assert bound_of(ap.Darcy(boundaries=ends(bottom, 9810, "y")), arrays).diagnosis is None


@pytest.mark.parametrize("pressures", [1, 0], ids=["with pressures", "without"])
@pytest.mark.parametrize("d", [2, 3])
def test_two_point_fluxes_under_a_rotated_tensor_are_called_inconsistent(program, tmp_path, d, pressures):
    tensor = (np.eye(d) + 0.6 * (1 - np.eye(d))).tolist()
    case = ap.Darcy(permeability=tensor, exact="1 - x")
    arrays = program(ap.generate_mesh("cartesian", [4] * d, "unit-cube" if d == 3 else "unit-square"), case, "tpfa")
    bound = bound_of(case, arrays | {"pressure": pressures * arrays["pressure"]})
    assert bound.diagnosis.kind == "inconsistent" and "not consistent" in verdict(bound)
    assert "Refine" not in report_of(bound, tmp_path)


def test_another_permeability_field_is_not_blamed_on_the_mesh(program):
    arrays = program(ap.generate_mesh(*MESHES[2]), ap.Darcy(permeability="exp(2*sin(9*y))", boundaries=ends()))
    assert bound_of(ap.Darcy(boundaries=ends()), arrays).diagnosis.kind == "other-problem"


@pytest.mark.parametrize("cells", [2, 3, 8])
@pytest.mark.parametrize(
    "case",
    [
        ap.Darcy(source=1.0),
        ap.Darcy(source="cos(pi*x)", boundaries=[ap.Boundary(group="xmin", flux=0.0)]),
        ap.Darcy(exact="sin(pi*x)*sin(pi*y)"),
        ap.Darcy(permeability="exp(8*x)", boundaries=ends()),
        ap.Darcy(permeability="exp(8*x)", boundaries=inflow()),
        ap.Darcy(permeability="1 + 100*x", boundaries=ends(axis="y"), source="10*x"),
    ],
    ids=["torsion", "floating", "sine", "series", "inflow", "parallel"],
)
def test_sound_solutions_get_no_diagnosis_however_coarse(program, case, cells):
    for kind, scheme in [("cartesian", "tpfa"), ("voronoi", "hfv"), ("voronoi", "mpfa"), ("cartesian", "vem")]:
        bound = bound_of(case, program(ap.generate_mesh(kind, cells**2), case, scheme))
        assert bound.diagnosis is None, (kind, scheme)


def test_a_uniform_flow_through_warped_faces_has_no_error():
    corners = np.array(list(itertools.product(range(4), range(2), range(2))), float)
    corners += np.random.default_rng(0).uniform(-0.2, 0.2, corners.shape)
    mesh = polyhedra(corners, [np.add(CUBE_FACES, 4 * k) for k in range(3)])
    velocity, loops = np.array([1.0, -2.0, 3.0]), rows_of(mesh.faces)
    normals = np.array([np.cross(corners[a] - corners[c], corners[b] - corners[d]) / 2 for a, b, c, d in loops])
    centres = np.array([corners[4 * k : 4 * k + 8].mean(axis=0) for k in range(3)])
    outward = np.array([corners[loop].mean(axis=0) for loop in loops]) - centres[mesh.face_cells[:, 0]]
    flux = np.sign(np.sum(normals * outward, axis=1)) * (normals @ velocity)
    arrays = (corners, mesh.faces.values, mesh.faces.offsets, mesh.face_cells, flux, -centres @ velocity)
    bound = bound_of(ap.Darcy(exact="-x + 2*y - 3*z"), dict(zip(ARRAYS, arrays, strict=True)))
    assert bound.error < 1e-10 and bound.upper < 1e-6 * bound.flux_norm and bound.diagnosis is None


def test_a_flow_outside_its_bracket_is_explained_once():
    case = ap.Darcy(boundaries=ends())
    mesh = ap.generate_mesh("voronoi", 30)
    for scheme, count in [("tpfa", 1), ("hfv", 0)]:
        bound = ap.estimate(ap.solve(mesh, case, scheme), flow_rate=["xmin", "xmax"])
        assert sum("outside its bracket" in warning for warning in bound.warnings) == count


def saved_by_mrst(folder, name):
    saved = loadmat(folder / "programs" / "mrst" / f"{name}.mat")
    return {key: saved[key] for key in ARRAYS}


def test_porepys_flux_lacks_the_viscosity(public_data, tmp_path):
    case = ap.Darcy(permeability=1e-9, boundaries=ends(1e5))
    bound = ap.estimate(ap.read_solution(public_data / "programs" / "porepy" / "model_cartesian.npz", case))
    assert "a factor of 1000" in verdict(bound) and 'class="verdict doubtful"' in report_of(bound, tmp_path)


def test_mrsts_column_has_gravity(public_data):
    case = ap.Darcy(permeability=100 * MILLIDARCY_BY_CENTIPOISE, boundaries=ends(1e7, 1.05e7, "z"))
    found = bound_of(case, saved_by_mrst(public_data, "gravity_column")).diagnosis
    assert found.kind == "gravity" and found.gravity == pytest.approx((0, 0, 9806.65), rel=1e-3)


def test_mrsts_two_point_fluxes_are_not_consistent_on_its_twisted_grid(public_data):
    arrays = saved_by_mrst(public_data, "twister_tpfa")
    case = ap.Darcy(permeability=100 * MILLIDARCY_BY_CENTIPOISE, boundaries=ends(2e7, 1e7))
    assert bound_of(case, arrays).diagnosis.kind == "inconsistent"
    assert bound_of(case, arrays | {"flux": 1e-3 * arrays["flux"]}).diagnosis.factor == pytest.approx(1e-3)


def test_the_diagnosis_is_the_same_on_two_ranks(program, tmp_path, mpirun):
    arrays = program(ap.generate_mesh("cartesian", [5, 4, 3], "unit-cube"), ap.Darcy(boundaries=ends()))
    inner = np.all((arrays["points"] > 0) & (arrays["points"] < 1), axis=1)
    arrays["points"][inner] += np.random.default_rng(1).uniform(-1e-3, 1e-3, (inner.sum(), 3))
    np.savez(tmp_path / "run.npz", **arrays | {"flux": 50 * arrays["flux"]})
    script = """
import aposteriori_fenicsx as ap
ends = [ap.Boundary(group="xmin", pressure=1.0), ap.Boundary(group="xmax", pressure=0.0)]
bound = ap.estimate(ap.read_solution("run.npz", ap.Darcy(boundaries=ends)))
assert bound.diagnosis.factor == 50
print(bound.flux_norm if bound.solution.mesh.comm.rank == 0 else "")
"""
    done = mpirun(2, "-c", script, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    serial = ap.estimate(ap.read_solution(tmp_path / "run.npz", ap.Darcy(boundaries=ends())))
    assert float(done.stdout) == pytest.approx(serial.flux_norm, rel=1e-10)


def test_porepys_two_point_fluxes_are_not_consistent_on_its_skewed_grid(public_data):
    case = ap.Darcy(permeability=[[1.5, 0.5], [0.5, 1]], exact="sin(pi*x)*sin(pi*y)")
    bound = ap.estimate(ap.read_solution(public_data / "programs" / "porepy" / "skew2d_tpfa.npz", case))
    assert bound.diagnosis.kind == "inconsistent"
