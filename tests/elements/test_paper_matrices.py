"""The compiled kernels against the paper's formulas in plain NumPy, and those against closed forms."""

import numpy as np
import pytest
from known_problems import DOMAINS, TENSORS, mesh

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.elements.paper_matrices import lifting_operator, paper_matrices
from aposteriori_fenicsx.elements.postprocessing import node_matrices
from aposteriori_fenicsx.estimators.polygonal import paper_estimator, polygonal_squares
from aposteriori_fenicsx.reconstruction.flux import lift_flux
from aposteriori_fenicsx.reconstruction.operators import operators_of
from aposteriori_fenicsx.reconstruction.point_values import POINT_VALUE_RULES, DiscreteSolution


@pytest.fixture(
    scope="module",
    params=[("simplex", 2), ("voronoi", 2), ("agglomerated", 2), ("voronoi", 3), ("agglomerated", 3)],
    ids=str,
)
def solution(request):
    """Random fluxes and pressures, under a tensor that differs from cell to cell."""
    kind, d = request.param
    cells = mesh(kind, 20, DOMAINS[d])
    random = np.random.default_rng(d)
    tensors = 10 ** random.uniform(-1, 1, (cells.cell_count, 1, 1)) * TENSORS[d]
    operators = operators_of(ap.solve(cells, ap.Darcy(permeability=tensors, source=1.0)))
    face_flux = random.normal(size=len(cells.faces)) * cells.faces.areas
    return DiscreteSolution(operators, face_flux, random.normal(size=cells.cell_count))


def outflows_by_cell(cells, face_flux):
    return np.split(cells.faces.outflow(face_flux), cells.faces.of_cells.offsets[1:-1])


def assert_close(values, expected):
    assert np.abs(values - expected).max() <= 1e-9 * np.abs(expected).max()


def test_the_fast_estimator_is_the_formula_of_the_theorem(solution):
    cells = solution.operators.mesh
    potential = np.random.default_rng(0).normal(size=len(cells.submesh.points))
    squares, energies, _ = polygonal_squares(solution, potential)
    for cell, u in enumerate(outflows_by_cell(cells, solution.face_flux)):
        matrices = paper_matrices(cells, solution.operators.kernels, cell)
        assert_close(squares[cell], paper_estimator(matrices, u, potential[matrices.vertices]))
        assert_close(energies[cell], u @ matrices.a_mfe @ u)
        assert_close(solution.operators.a_mfe().block(cell), matrices.a_mfe)


def test_the_tree_solves_the_saddle_point_problem_of_the_lifting(solution):
    operators = solution.operators
    outflows = outflows_by_cell(operators.mesh, solution.face_flux)
    expected = [lifting_operator(operators.mesh, operators.kernels, cell) @ u for cell, u in enumerate(outflows)]
    assert_close(lift_flux(operators, solution.face_flux, solution.pressure).outflows, np.concatenate(expected))


def test_corrected_point_values_are_weighted_means_of_the_postprocessed_pressure(solution):
    kernels = solution.operators.kernels
    simplices = kernels.submesh.simplices
    everything = slice(0, len(simplices))
    lifted = lift_flux(solution.operators, solution.face_flux, solution.pressure)
    at_corners = node_matrices(kernels, everything, np.eye(simplices.shape[1]))
    postprocessed = lifted.pressure[:, None] + np.einsum("nij,nj->ni", at_corners, lifted.outflows)
    weights = np.einsum("nii->ni", kernels.linear_stiffness(everything))
    sums = np.bincount(simplices.ravel(), (weights * postprocessed).ravel())
    assert_close(POINT_VALUE_RULES["corrected"](solution), sums / np.bincount(simplices.ravel(), weights.ravel()))


@pytest.mark.parametrize("d", [2, 3])
def test_the_formula_gives_the_distance_of_a_uniform_flux_from_a_uniform_gradient(d):
    """For u = a and ζ = b·x, η² = |cell| (a + K b)·K⁻¹(a + K b)."""
    cells = mesh("voronoi", 20, DOMAINS[d])
    kernels = operators_of(ap.solve(cells, ap.Darcy(permeability=TENSORS[d], source=1.0))).kernels
    a, b = np.random.default_rng(d).normal(size=(2, d))
    difference = a + TENSORS[d] @ b
    density = difference @ np.linalg.solve(TENSORS[d], difference)
    for cell, u in enumerate(outflows_by_cell(cells, cells.faces.normals @ a)):
        matrices = paper_matrices(cells, kernels, cell)
        z = cells.submesh.points[matrices.vertices] @ b
        assert_close(paper_estimator(matrices, u, z), cells.volumes[cell] * density)
