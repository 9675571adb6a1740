"""Archives, MRST and PorePy, which bring conditions and data by face and by cell."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

import aposteriori_fenicsx as ap

K = np.array([[2.0, 0.5], [0.5, 1.0]])


@pytest.fixture(scope="module")
def square(tmp_path_factory):
    """The arrays of 3 × 3 squares; and of each face its centre, and its normal out of the first cell."""
    path = tmp_path_factory.mktemp("square") / "a.npz"
    ap.write_solution(path, ap.solve(ap.generate_mesh("cartesian", [3, 3]), ap.Darcy(source=1.0)))
    arrays = {name: values for name, values in np.load(path).items() if "group" not in name}
    centres = arrays["points"][arrays["face_points"]].reshape(-1, 2, 2).mean(axis=1)
    cells = arrays["face_cells"]
    middles = np.array([centres[(cells == cell).any(axis=1)].mean(axis=0) for cell in range(9)])
    normals = 2 * (centres - middles[cells[:, 0]])
    return SimpleNamespace(arrays=arrays, centres=centres, middles=middles, normals=normals, outer=cells[:, 1] < 0)


def from_archive(folder, arrays, problem=None):
    np.savez(folder / "a.npz", **arrays)
    return ap.read_solution(folder / "a.npz", problem or ap.Darcy())


def test_archive_with_a_linear_pressure_by_face_and_a_tensor_by_cell(tmp_path, square):
    slope = np.array([1.0, -3.0])
    arrays = square.arrays | {"flux": -square.normals @ K @ slope, "pressure": square.middles @ slope}
    arrays |= {"given_pressure": np.where(square.outer, square.centres @ slope, np.nan), "cell_data_k": [K] * 9}
    bound = ap.estimate(from_archive(tmp_path, arrays, ap.Darcy(permeability=ap.CellArray("k"))))
    assert bound.upper < 1e-9
    assert bound.boundary_flux["xmax"].value == pytest.approx(-0.5)
    assert "linear function" in bound.assumes[0]

    arrays["given_pressure"] = arrays["given_pressure"] ** 2
    with pytest.raises(ap.InputError, match="neither constant nor linear"):
        from_archive(tmp_path, arrays)


def test_archive_with_flows_by_face_and_a_source_by_cell(tmp_path, square):
    """u = (x + 1, y - 2) is in RT0, and has another flux on each side. One group holds them all."""
    flux = np.vecdot(square.normals, square.centres + np.array([1, -2]))
    arrays = square.arrays | {"flux": flux, "given_flux": np.where(square.outer, flux, np.nan)}
    arrays |= {"given_source": np.full(9, 2 / 9), "face_group_rim": square.outer}
    bound = ap.estimate(from_archive(tmp_path, arrays))
    assert bound.upper < 1e-9
    assert sum(flow.value for flow in bound.boundary_flux.values()) == pytest.approx(2)
    assert not bound.assumes


def test_groups_survive_the_archive(tmp_path, square):
    left = np.flatnonzero(square.centres[:, 0] == 0)
    arrays = square.arrays | {"face_group_river": left, "cell_group_clay": [0, 4]}
    ap.write_solution(tmp_path / "b.npz", from_archive(tmp_path, arrays))
    written = np.load(tmp_path / "b.npz")
    assert written["cell_group_clay"].tolist() == [0, 4]
    ends = written["points"][written["face_points"].reshape(-1, 2)[written["face_group_river"]]]
    assert ends[:, :, 0].tolist() == [[0, 0]] * 3


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"face_group_a": [24]}, "not among the mesh's 24"),
        ({"cell_data_k": [1, 2]}, "2 rows for 9 cells"),
        ({"given_pressure": np.zeros(24)}, "not on the boundary"),
        ({"given_source": np.zeros(8)}, "there are 9 cells"),
    ],
)
def test_attachments_of_another_mesh_are_refused(tmp_path, square, more, cause):
    with pytest.raises(ap.InputError, match=cause):
        from_archive(tmp_path, square.arrays | more)


def structures(square):
    """u = -K∇p/μ with p = 1 - x and μ = 0.5. The left side has a pressure, and the others what flows in."""
    arrays = square.arrays
    flux = square.normals @ K[0] / 0.5
    faces = np.flatnonzero(square.outer)
    is_left = square.centres[faces, 0] == 0
    topology = {"neighbors": arrays["face_cells"], "nodes": arrays["face_points"], "nodePos": arrays["face_offsets"]}
    return {
        "Grid": {
            "nodes": {"coords": arrays["points"]},
            "faces": {name: values + 1 for name, values in topology.items()} | {"centroids": square.centres},
        },
        "rSol": {"flux": flux, "pressure": 1 - square.middles[:, 0]},
        "rock": {"perm": np.tile([2, 0.5, 1], (9, 1))},
        "bc": {
            "face": faces + 1,
            "type": np.where(is_left, "pressure", "flux").astype(object),
            "value": np.where(is_left, 1.0, -flux[faces]),
        },
    }


def from_mat(folder, variables, **options):
    savemat(folder / "run.mat", variables, oned_as="column")
    return ap.read_solution(folder / "run.mat", ap.Darcy(), **options)


def test_mrst_with_a_full_tensor_and_flux_conditions(tmp_path, square):
    bound = ap.estimate(from_mat(tmp_path, structures(square), viscosity=0.5))
    assert bound.upper < 1e-9
    assert bound.boundary_flux["xmax"].value == pytest.approx(4)
    assert not bound.assumes


def test_mrst_wells_and_sources_are_taken_at_their_rates(tmp_path, square):
    problem = ap.Darcy(source=np.array([9.0, 18, *[0] * 5, -9, -18]), boundaries=[ap.Boundary(flux=0)])
    solved = ap.solve(ap.generate_mesh("cartesian", [3, 3]), problem)
    ap.write_solution(tmp_path / "a.npz", solved)
    variables = structures(square) | {"bc": [], "src": {"cell": 8, "rate": -1.0}, "rock": {"perm": np.ones(9)}}
    variables["W"] = np.array([(np.array([1, 2]), 1.0), (9, 1.0)], [("cells", object), ("WI", object)])
    variables["rSol"] = {name: np.load(tmp_path / "a.npz")[name] for name in ("flux", "pressure")}
    variables["rSol"]["wellSol"] = np.array([(np.array([1.0, 2.0]),), (-2.0,)], [("flux", object)])
    bound = ap.estimate(from_mat(tmp_path, variables, viscosity=1))
    assert bound.upper == pytest.approx(ap.estimate(solved).upper, rel=1e-6)
    assert "wells are sources" in bound.assumes[0]


def test_mrst_results_of_another_grid_are_refused(tmp_path, square):
    variables = structures(square)
    with pytest.raises(ap.InputError, match="flux has 23 rows, but the grid has 24 faces"):
        from_mat(tmp_path, variables | {"rSol": variables["rSol"] | {"flux": np.ones(23)}})
    variables["Grid"]["nodes"]["coords"] = 1.1 * square.arrays["points"]
    with pytest.raises(ap.InputError, match="computeGeometry"):
        from_mat(tmp_path, variables)
    (tmp_path / "run.mat").write_bytes((tmp_path / "run.mat").read_bytes()[:-100])
    with pytest.raises(ap.InputError, match="cut off"):
        ap.read_solution(tmp_path / "run.mat", ap.Darcy())


def test_stored_mrst_run_states_its_own_problem(public_data):
    path = public_data / "programs/mrst/twister_tpfa_structs.mat"
    bound = ap.estimate(ap.read_solution(path, ap.Darcy(), viscosity=1e-3), flow_rate=["xmax"])
    flow = bound.boundary_flux["xmax"]
    assert [flow.lower, flow.value, flow.upper] == pytest.approx([4.934616e-4, 4.911592e-4, 4.934616e-4], rel=1e-6)
    assert bound.upper / bound.flux_norm == pytest.approx(0.072, abs=1e-3)


def porepy_grid(arrays):
    """What is read of a `porepy.Grid`."""
    faces, sides = np.nonzero(arrays["face_cells"] >= 0)
    return SimpleNamespace(
        dim=2,
        nodes=np.vstack([arrays["points"].T[:2], np.zeros(len(arrays["points"]))]),
        face_nodes=sparse.csc_matrix((arrays["face_points"] >= 0, arrays["face_points"], arrays["face_offsets"])),
        cell_faces=sparse.csc_matrix((1 - 2 * sides, (faces, arrays["face_cells"][faces, sides]))),
    )


def test_porepy_discretisation_gives_the_flux_and_the_problem(square):
    """Two-point fluxes of p = y under the gravity (0, 3) with K = 2, so that u = (0, 4). The top has a flux."""
    grid = porepy_grid(square.arrays)
    is_bottom = square.centres[:, 1] == 0
    is_neumann = square.outer & ~is_bottom
    conductances = np.where(is_neumann, 0, np.where(is_bottom, 4.0, 2.0))
    matrices = {
        "flux": sparse.diags(conductances) @ grid.cell_faces,
        "bound_flux": sparse.diags(np.where(is_neumann, 1, -conductances * is_bottom)),
        "vector_source": np.tile(2 * square.normals * ~is_neumann[:, None] / 9, 9),
    }
    parameters = {
        "second_order_tensor": SimpleNamespace(values=np.repeat(2 * np.eye(3)[:, :, None], 9, axis=2)),
        "bc": SimpleNamespace(is_dir=is_bottom),
        "bc_values": 4 * square.normals[:, 1] * is_neumann,
        "vector_source": np.tile([0, 3.0], 9),
    }
    data = {"parameters": {"flow": parameters}, "discretization_matrices": {"flow": matrices}}
    bound = ap.estimate(ap.porepy_solution(grid, data=data, pressure=square.middles[:, 1]))
    assert bound.upper < 1e-9
    assert bound.boundary_flux["ymin"].value == pytest.approx(-4)
    with pytest.raises(ap.InputError, match="2 subdomains"):
        ap.porepy_solution(SimpleNamespace(subdomains=lambda: [grid, grid]))


def test_stored_porepy_model_is_exact_for_its_permeability_alone(public_data):
    arrays = np.load(public_data / "programs/porepy/model_cartesian.npz")
    grid = porepy_grid(arrays)
    x = arrays["points"][arrays["face_points"], 0].reshape(-1, 2).mean(axis=1)
    tensor = SimpleNamespace(values=np.repeat(1e-12 * np.eye(3)[:, :, None], 64, axis=2))
    data = {"parameters": {"flow": {"second_order_tensor": tensor}}}
    model = SimpleNamespace(
        mdg=SimpleNamespace(subdomains=lambda: [grid], subdomain_data=lambda _: data),
        equation_system=SimpleNamespace(evaluate=lambda operator: operator),
        pressure=lambda _: arrays["pressure"],
        darcy_flux=lambda _: arrays["flux"],
        fluid_source=lambda _: np.zeros(64),
        vector_source_darcy_flux=lambda _: np.zeros(128),
        bc_type_darcy_flux=lambda _: SimpleNamespace(is_dir=(x == 0) | (x == 1)),
        combine_boundary_operators_darcy_flux=lambda _: 1e5 * (x == 0),
    )
    bound = ap.estimate(ap.porepy_solution(model))
    assert bound.upper < 1e-8 * bound.flux_norm
    assert bound.boundary_flux["xmax"].value == pytest.approx(1e-7)


def test_two_ranks_take_over_the_conditions_and_rebuild_the_same_flux(public_data, mpirun):
    script = f"""
import aposteriori_fenicsx as ap
ends = [ap.Boundary(group="inlet", flux=-1), ap.Boundary(group="outlet", pressure=0)]
for problem, flux in (ap.Darcy(), None), (ap.Darcy(boundaries=ends), "none"):
    bound = ap.estimate(ap.read_solution({str(public_data / "programs/openfoam/skewed2d")!r}, problem, flux=flux))
    assert abs(bound.upper / bound.flux_norm - 0.126) < 1e-3
"""
    run = mpirun(2, "-c", script)
    assert run.returncode == 0, run.stderr
