import itertools
import json

import numpy as np
import pytest
from mesh_facts import mesh_of, polygons, polyhedra

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.schemes.mpfa import no_flow_stencil

HYBRID = ["hfv", "mimetic", "vem", "hho"]
CONSISTENT = [*HYBRID, "mpfa"]
TENSORS = {2: [[1.5, 0.5], [0.5, 0.7]], 3: [[1, 0.5, 0.1], [0.5, 2, 0.5], [0.1, 0.5, 0.6]]}
LINEAR = "1 + 2*x - 3*y + z"
GENERATED = [
    (kind, 30, domain) for kind in ("voronoi", "cartesian", "simplex") for domain in ("unit-square", "unit-cube")
]
PUBLIC = [
    "fvca5/mesh3_1.typ2",
    "fvca5/mesh4_1.typ2",
    "fvca6/checkerboard_2x2x2_new.msh",
    "fvca6/RandMesh4.msh",
    "vem_quality/Maze1.obj",
    "vtk_polygons/ConvexConcave_4x4.vtu",
]


def assert_exact(mesh, problem, scheme):
    solution = ap.solve(mesh, problem, scheme)
    bound = ap.estimate(solution)
    assert not solution.failed and max(bound.error, *bound.estimates.values()) < 1e-8 * bound.flux_norm


def linear_problem(d, pressure_groups=None):
    """With the pressure on these sides of the unit box, and the flux on the others; by default the former on all."""
    velocity, boundaries = -np.array(TENSORS[d]) @ [2, -3, 1][:d], []
    for axis, end in itertools.product(range(d), ("min", "max")) if pressure_groups is not None else ():
        group, flux = "xyz"[axis] + end, velocity[axis] * (1 if end == "max" else -1)
        given = {"pressure": LINEAR} if group in pressure_groups else {"flux": flux}
        boundaries.append(ap.Boundary(group=group, **given))
    return ap.Darcy(permeability=TENSORS[d], exact=LINEAR, boundaries=boundaries)


@pytest.mark.parametrize("scheme", CONSISTENT)
@pytest.mark.parametrize("mesh", GENERATED, ids=str)
def test_linear_pressure_is_exact_with_every_kind_of_condition(mesh, scheme):
    mesh = ap.generate_mesh(*mesh)
    for groups in (None, ["xmin", "ymax"], []):
        assert_exact(mesh, linear_problem(mesh.dimension, groups), scheme)


@pytest.mark.parametrize("scheme", CONSISTENT)
@pytest.mark.parametrize("name", PUBLIC)
def test_linear_pressure_is_exact_with_hanging_nodes_warped_faces_and_concave_cells(public_data, name, scheme):
    mesh = ap.read_mesh(public_data / "meshes" / name)
    for groups in (None,) if "Rand" in name else (None, ["xmin"], []):
        assert_exact(mesh, linear_problem(mesh.dimension, groups), scheme)


@pytest.mark.parametrize("scheme", CONSISTENT)
def test_layers_at_high_contrast_are_exact(scheme):
    problem = ap.Darcy(permeability="where(x < 0.5, 1e8, 1)", exact="y + where(x < 0.5, 1e-8, 1)*(x - 0.5)")
    for mesh in (("cartesian", 16), ("simplex", 32), ("cartesian", 64, "unit-cube")):
        assert_exact(ap.generate_mesh(*mesh), problem, scheme)


@pytest.mark.parametrize("scheme", CONSISTENT)
@pytest.mark.parametrize(("domain", "sizes"), [("unit-square", (100, 1600)), ("unit-cube", (40, 320))])
def test_flux_converges_at_first_order(scheme, domain, sizes):
    meshes = [ap.generate_mesh("voronoi", size, domain) for size in sizes]
    problem = ap.Darcy(permeability=TENSORS[meshes[0].dimension], exact="x^2*y + y*z^2 - x*y")
    coarse, fine = (ap.estimate(ap.solve(mesh, problem, scheme), "polygonal") for mesh in meshes)
    order = np.log(coarse.error / fine.error) / np.log(sizes[1] / sizes[0]) * meshes[0].dimension
    assert 0.9 < order < 1.4 and coarse.error <= coarse.upper and fine.error <= fine.upper


@pytest.mark.parametrize("scheme", HYBRID)
def test_element_matrices_serve_the_estimates_on_concave_cells(scheme):
    mesh = ap.generate_mesh("agglomerated", 40)
    assert_exact(mesh, linear_problem(2), scheme)
    solution = ap.solve(mesh, ap.Darcy(exact="sin(pi*x)*sin(pi*y)"), scheme)
    bound = ap.estimate(solution, ["polygonal", "polygonal-scheme"], point_values="face-average")
    assert bound.error <= bound.upper and bound.estimates["polygonal-scheme"] > bound.error / 2


@pytest.mark.parametrize(("scheme", "stiffness"), [("hfv", 2), ("hho", 1), ("vem", 1), ("mimetic", 6)])
def test_stabilisation_on_the_unit_square_has_its_textbook_size(scheme, stiffness):
    """The outflow through each side for a unit drop to all four; RT0 has 6."""
    solution = ap.solve(ap.generate_mesh("cartesian", 1), ap.Darcy(source=1.0), scheme)
    assert solution.pressure == pytest.approx(1 / 4 / stiffness)


def test_mpfa_has_the_nine_point_stencil_of_the_o_method_on_squares():
    """Aavatsmark's cell stencil for K = [[a, c], [c, b]] on unit squares, with γ = c²(a + b)/(2 a b)."""
    (a, c), (_, b) = TENSORS[2]
    mesh, gamma = ap.generate_mesh("cartesian", 25), c**2 * (a + b) / (2 * a * b)
    stencil = no_flow_stencil(mesh, np.tile(TENSORS[2], (25, 1, 1)))
    found = mesh.faces.divergence(stencil @ np.eye(25)[12]).reshape(5, 5)[1:4, 1:4]
    up, down = -c / 2 - gamma / 2, c / 2 - gamma / 2
    expected = [[up, gamma - b, down], [gamma - a, 2 * (a + b - gamma), gamma - a], [down, gamma - b, up]]
    assert found == pytest.approx(np.array(expected))


def test_mpfa_is_the_two_point_scheme_on_boxes_with_diagonal_tensors():
    mesh = ap.generate_mesh("cartesian", [3, 4, 5], [[0, 0, 0], [300, 40, 1]])
    diagonals = 10 ** np.random.default_rng(5).uniform(-17, -11, (60, 3))
    stencil, faces = no_flow_stencil(mesh, diagonals[:, :, None] * np.eye(3)), mesh.faces
    inner = np.flatnonzero(~faces.on_boundary)
    axes, cells = np.abs(faces.normals[inner]).argmax(axis=1), faces.cells[inner]
    expected = np.zeros(stencil.shape)
    harmonic = faces.areas[inner] / (np.array([50, 5, 0.1])[axes] * (1 / diagonals[cells.T, axes]).sum(axis=0))
    expected[inner[:, None], cells] = harmonic[:, None] * [1, -1]
    assert np.allclose(stencil.toarray() / np.abs(expected).max(), expected / np.abs(expected).max(), 1e-6, 1e-13)


@pytest.mark.parametrize("domain", ["unit-square", "unit-cube"])
def test_mpfa_is_symmetric_on_simplices(domain):
    mesh = ap.generate_mesh("simplex", 50, domain)
    stencil = no_flow_stencil(mesh, np.tile(TENSORS[mesh.dimension], (mesh.cell_count, 1, 1))).toarray()
    matrix = np.array([mesh.faces.divergence(column) for column in stencil.T])
    assert np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[1] > 0


def test_mpfa_takes_a_node_that_hangs_on_an_edge_alone():
    """Of four columns around an edge, one is cut in two. The one across from it has only two faces at that node."""
    points = list(itertools.product(range(3), range(3), (0, 0.5, 1)))
    rim = [(0, 0), (1, 0), (1, 1), (0, 1)]
    cut, cells = set(rim), []
    for x, y, levels in [(0, 0, (0, 0.5)), (0, 0, (0.5, 1)), (1, 0, (0, 1)), (0, 1, (0, 1)), (1, 1, (0, 1))]:
        base = [(x + i, y + j) for i, j in rim]
        faces = [[(*corner, z) for corner in base] for z in levels]
        for a, b in zip(base, base[1:] + base[:1], strict=True):
            for low, high in [(0, 0.5), (0.5, 1)] if {a, b} <= cut and levels == (0, 1) else [levels]:
                up, down = ([(*end, 0.5)] * (end in cut and high - low == 1) for end in (b, a))
                faces.append([(*a, low), (*b, low), *up, (*b, high), (*a, high), *down])
        cells.append([[points.index(point) for point in face] for face in faces])
    for groups in (None, ["xmin"]):
        assert_exact(mesh_of(polyhedra(points, cells)), linear_problem(3, groups), "mpfa")


def test_mpfa_lets_flow_pass_a_hanging_node_beside_a_tight_cell():
    """A channel is shifted by half its width at x = 1, so that both ends of its open face are hanging nodes."""
    heights = ([0, 1, 3, 4, 5], [0, 1, 2, 3, 4, 5], [0, 2, 4, 5])
    points = [(x, y / 4) for x, column in enumerate(heights) for y in column]
    loops = [
        [(x + 1, y / 4) for y in heights[x + 1] if low <= y <= high]
        + [(x, y / 4) for y in heights[x][::-1] if low <= y <= high]
        for x in (0, 1)
        for low, high in itertools.pairwise(heights[2 * x])
    ]
    mesh = mesh_of(polygons(points, [[points.index(point) for point in loop] for loop in loops]))
    ends = [ap.Boundary(group="xmin", pressure=1.0), ap.Boundary(group="xmax", pressure=0.0)]
    problem = ap.Darcy(permeability="where(where(x < 1, 0.25 < y < 0.75, 0.5 < y < 1), 1, 1e-6)", boundaries=ends)
    rate = ap.estimate(ap.solve(mesh, problem, "mpfa"), "polygonal").boundary_flux["xmax"].value
    # A straight channel of the narrowest width would carry 1/8, and one of the full width 1/4.
    assert 1 / 8 < rate < 1 / 4


def test_mpfa_solves_separate_pieces_of_which_one_floats():
    squares = [[x, y] for start in (0, 3) for y in range(3) for x in range(start, start + 3)]
    mesh = mesh_of(polygons(squares, [np.array([0, 1, 4, 3]) + c + 9 * k for k in (0, 1) for c in (0, 1, 3, 4)]))
    boundaries = [
        ap.Boundary(group="xmin", pressure="x"),
        ap.Boundary(where="x == 2 or x == 5", flux=-1.0),
        ap.Boundary(where="x == 3", flux=1.0),
    ]
    solution = ap.solve(mesh, ap.Darcy(boundaries=boundaries), "mpfa")
    assert solution.pressure == pytest.approx([0.5, 1.5] * 2 + [-0.5, 0.5] * 2)


def test_mpfa_says_why_it_cannot_take_agglomerates():
    with pytest.raises(ap.InputError, match=r"mpfa needs each face.*hfv.*in cell \d+"):
        ap.solve(ap.generate_mesh("agglomerated", 30), ap.Darcy(), "mpfa")


def test_gmres_with_multigrid_reaches_the_direct_solution():
    mesh, problem = ap.generate_mesh("voronoi", 1600), ap.Darcy(permeability=TENSORS[2], source=1.0)
    iterated, direct = (ap.solve(mesh, problem, "mpfa", linear_solver=name) for name in ("multigrid", "direct"))
    assert not iterated.failed and iterated.iterations < 30
    assert np.allclose(iterated.face_flux, direct.face_flux, rtol=0, atol=1e-9 * np.abs(direct.face_flux).max())


ON_RANKS = """
import json, sys
import aposteriori_fenicsx as ap
from mpi4py import MPI

floating = [ap.Boundary(group="xmin", flux="-2*y"), ap.Boundary(group="ymax", flux=1.0)]
problems = [ap.Darcy(permeability="1 + x*y", source=1.0), ap.Darcy(boundaries=floating)]
results = []
for mesh in (("voronoi", 60), ("simplex", 50), ("voronoi", 30, "unit-cube"), ("cartesian", 1)):
    mesh = ap.generate_mesh(*mesh)
    for problem in problems:
        solutions = [ap.solve(mesh, problem, scheme) for scheme in ("mimetic", "vem", "hho", "mpfa")]
        ap.write_solution(sys.argv[1], solutions[-1])
        solutions.append(ap.read_solution(sys.argv[1], problem))
        results += [ap.estimate(solution, "polygonal").upper for solution in solutions]
        assert abs(results[-1] / results[-2] - 1) < 1e-6 and not solutions[-1].warnings
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(results))
"""


def test_schemes_and_solution_files_give_the_same_on_one_and_three_ranks(mpirun, tmp_path):
    runs = [mpirun(ranks, "-m", "mpi4py", "-c", ON_RANKS, tmp_path / "solution.npz") for ranks in (1, 3)]
    assert [run.returncode for run in runs] == [0, 0], runs[0].stderr + runs[1].stderr
    assert json.loads(runs[1].stdout) == pytest.approx(json.loads(runs[0].stdout), rel=1e-6)


def test_hfv_is_as_accurate_as_mixed_elements_in_thin_bent_cells():
    """Layers a hundred times wider than thick, whose zigzag tops are two faces each."""
    points = [[i / 16, j / 800 + 0.004 * (i % 2)] for j in range(5) for i in range(17)]
    loops = [[k, k + 1, k + 2, k + 19, k + 18, k + 17] for j in range(4) for k in range(17 * j, 17 * j + 16, 2)]
    layers, problem = mesh_of(polygons(points, loops)), ap.Darcy(exact="x^2", boundaries=[ap.Boundary(pressure="x^2")])
    hfv, mixed = (ap.estimate(ap.solve(layers, problem, scheme)).error for scheme in ("hfv", "mixed"))
    assert hfv <= 1.5 * mixed
