import numpy as np
import pytest
from deck_texts import array, rough_grid, write_deck, write_grid

import aposteriori_fenicsx as ap

pytest.importorskip("opm")


def two_columns(left, right):
    """Two columns of unit squares, each given by its surfaces' depths at y = 0 and y = 1."""
    x, y = np.meshgrid([0.0, 1.0, 2.0], [0.0, 1.0])
    pillars = np.stack([np.dstack([x, y, 0 * x]), np.dstack([x, y, 0 * x + 1])], axis=2)
    levels = np.array([left, right], float).transpose(1, 0, 2)
    depths = np.stack([levels[:-1], levels[1:]], axis=2)
    return pillars, np.repeat(depths[:, None, :, :, :, None], 2, axis=5)


def shared_areas(mesh):
    areas, inner = np.zeros((mesh.cell_count,) * 2), ~mesh.faces.on_boundary
    np.add.at(areas, tuple(mesh.faces.cells[inner].T), mesh.faces.areas[inner])
    return areas


def trilinear_volumes(pillars, depths):
    """By Gauss's rule, which is exact for the Jacobian."""
    ends = np.lib.stride_tricks.sliding_window_view(pillars, (2, 2), axis=(0, 1)).transpose(2, 0, 1, 4, 5, 3)
    top, bottom = ends[:, None, :, :, None]
    corners = top + ((depths - top[..., 2]) / (bottom - top)[..., 2])[..., None] * (bottom - top)
    value = 0.5 + np.array([[1, -1], [-1, 1]]) / np.sqrt(12)
    slope = np.array([[-1.0, 1.0]] * 2)
    rules = (slope, value, value), (value, slope, value), (value, value, slope)
    jacobians = np.stack([np.einsum("pa,qb,rc,...abcd->...pqrd", *rule, corners) for rule in rules], axis=-1)
    return np.abs(np.linalg.det(jacobians).mean(axis=(-1, -2, -3))).ravel()


def test_a_throw_joins_each_cell_to_those_that_it_lies_against(tmp_path):
    grid = two_columns([[0, 0], [1, 1], [2, 2]], [[0.25, 0.25], [1.25, 1.25], [2.25, 2.25]])
    areas = shared_areas(ap.read_mesh(write_grid(tmp_path, *grid)))
    assert areas == pytest.approx(np.array([[0, 0.75, 1, 0], [0, 0, 0.25, 1], [0, 0, 0, 0.75], [0, 0, 0, 0]]))


def test_a_scissor_fault_is_cut_where_its_edges_cross(tmp_path):
    mesh = ap.read_mesh(write_grid(tmp_path, *two_columns([[0, 0], [1, 1]], [[-2, 2], [-1, 3]])))
    # The flanks overlap for 1/4 < y < 3/4, in a diamond of height 1.
    assert shared_areas(mesh)[0, 1] == pytest.approx(0.25)
    assert mesh.volumes == pytest.approx([1, 1])


@pytest.mark.parametrize("seed", range(6))
def test_faulted_cells_on_upright_pillars_keep_their_trilinear_volumes(tmp_path, seed):
    pillars, depths = rough_grid(seed, skew=0, mirrored=seed % 2)
    volumes, allowed = trilinear_volumes(pillars, depths), np.random.default_rng(seed).random(80) > 0.15
    mesh = ap.read_mesh(write_grid(tmp_path, pillars, depths, array("ACTNUM", allowed * 1)))
    assert mesh.volumes == pytest.approx(volumes[allowed & (volumes > 1e-6)], rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_linear_pressure_is_exact_across_faults_on_skew_pillars(tmp_path, seed):
    mesh = ap.read_mesh(write_grid(tmp_path, *rough_grid(seed, mirrored=seed % 2)))
    bound = ap.estimate(ap.solve(mesh, ap.Darcy(permeability=1.0, exact="x - 2*y + 3*z")))
    assert bound.error <= bound.upper <= 1e-6 * bound.flux_norm


def test_flow_crosses_a_fault_and_its_rate_lies_in_the_bracket(tmp_path):
    mesh = ap.read_mesh(write_grid(tmp_path, *two_columns([[0, 0], [1, 1]], [[0.5, 0.5], [1.5, 1.5]])))
    ends = [ap.Boundary(group="xmin", pressure=1.0), ap.Boundary(group="xmax", pressure=0.0)]
    flow = ap.estimate(ap.solve(mesh, ap.Darcy(permeability=1.0, boundaries=ends)), flow_rate=["xmax"])
    # Walls along the overlap would leave 1/4, and no throw 1/2.
    assert flow.boundary_flux["xmax"].lower < 0.5
    assert flow.boundary_flux["xmax"].upper > 0.25
    assert flow.boundary_flux["xmax"].value > 0.25


def test_layers_may_be_numbered_upwards(tmp_path):
    pillars, depths = rough_grid(1, skew=0)
    down = ap.read_mesh(write_grid(tmp_path, pillars, depths))
    up = ap.read_mesh(write_grid(tmp_path, pillars * [1, 1, -1], -depths))
    assert up.volumes == pytest.approx(down.volumes)
    assert shared_areas(up) == pytest.approx(shared_areas(down))


def test_cells_on_either_side_of_a_collapsed_one_meet(tmp_path):
    levels = [[0, 0], [1, 1], [1, 1], [2, 2]]
    mesh = ap.read_mesh(write_grid(tmp_path, *two_columns(levels, levels)))
    assert (mesh.cell_count, shared_areas(mesh)[0, 2]) == (4, pytest.approx(1))


def test_pillars_that_coincide_make_a_prism(tmp_path):
    pillars, depths = two_columns([[0, 0], [1, 1]], [[0, 0], [1, 1]])
    pillars[1, 2] = pillars[0, 2]
    assert ap.read_mesh(write_grid(tmp_path, pillars, depths)).volumes == pytest.approx([1, 0.5])


def test_overlapping_layers_are_mended_with_a_warning(tmp_path):
    pillars, depths = two_columns([[0, 0], [1, 1], [2, 2]], [[0, 0], [1, 1], [2, 2]])
    depths[1, 0, 1, 0] = 0.5
    mesh = ap.read_mesh(write_grid(tmp_path, pillars, depths))
    assert mesh.volumes == pytest.approx([1, 1, 1, 1])
    assert "(2, 1, 2)" in mesh.fragment.catalogue.warnings[0]


def test_a_cell_that_crosses_itself_is_named_by_its_indices(tmp_path):
    pillars, depths = two_columns([[0, 0], [1, 1]], [[0, 0], [1, 1]])
    pillars[:, 2, :, 1] = [[0.8], [0.3]]
    with pytest.raises(ap.InputError, match=r"no conforming submesh: cell \(2, 1, 1\)"):
        ap.read_mesh(write_grid(tmp_path, pillars, depths))


def test_arrays_stay_with_their_active_cells(tmp_path):
    more = "ACTNUM\n 1 0 2*1 /\nPERMX\n 10 20 30 40 /\nFACIES\n 2*7 2*8 /\nCOPY\n PERMX PERMY /\n/\n"
    levels = [[0, 0], [1, 1], [2, 2]]
    mesh = ap.read_mesh(write_grid(tmp_path, *two_columns(levels, levels), more))
    data = {name: values[mesh.simplex_offsets[:-1]].tolist() for name, values in mesh.fragment.data.items()}
    assert (data["PERMY"], data["FACIES"], data["I"], data["K"]) == ([10, 30, 40], [7, 8, 8], [1, 1, 2], [1, 2, 2])


def test_the_grid_of_a_deck_is_read_whatever_its_fluids(tmp_path):
    mesh = ap.read_mesh(write_deck(tmp_path, runspec="VAPOIL\nENDSCALE\n 'NODIR' /\nFIELD\n", props="PVTG\n"))
    assert (mesh.cell_count, mesh.volume) == (24, pytest.approx(24 * 100 * 50 * 4))


def test_a_steady_case_takes_its_permeability_from_a_deck(tmp_path):
    write_deck(tmp_path)
    (tmp_path / "case.toml").write_text(
        '[mesh]\nfile = "CASE.DATA"\n[problem]\npermeability = {array = ["PERMX", "PERMY", "PERMZ"]}\n'
        '[[boundary]]\ngroup = "ymin"\npressure = 1.0\n[[boundary]]\ngroup = "ymax"\npressure = 0.0\n'
    )
    case = ap.read_case(tmp_path / "case.toml")
    flow = ap.estimate(ap.solve(case.mesh, case.problem)).boundary_flux["ymax"]
    assert flow.value == pytest.approx(100 * 400 * 8 / 150)


@pytest.mark.parametrize(("name", "cells", "volume"), [("b", 1639, 6.90626e10), ("reek_sim", 35812, 2.9571e9)])
def test_public_faulted_grids_have_the_volumes_of_opm(public_data, name, cells, volume):
    mesh = ap.read_mesh(public_data / "reservoir" / "grids" / f"{name}.grdecl")
    assert (mesh.cell_count, mesh.volume) == (cells, pytest.approx(volume, rel=2e-5))


def test_the_bound_holds_on_a_public_faulted_grid(public_data):
    mesh = ap.read_mesh(public_data / "reservoir" / "grids" / "b.grdecl")
    bound = ap.estimate(ap.solve(mesh, ap.Darcy(permeability=1.0, exact="sin(x/3000) * cos(y/3000)")))
    assert bound.error <= bound.upper
