"""Each step of the paper against a formula, and what becomes of the bound where rounding or a solver fails it."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from known_problems import DROP, TENSORS, mesh

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.estimators.nonconformity import Reconstructions
from aposteriori_fenicsx.linalg.petsc import PETSc
from aposteriori_fenicsx.reconstruction.operators import operators_of
from aposteriori_fenicsx.reference import linear_algebra
from aposteriori_fenicsx.reference.backend import ReferenceMethods
from aposteriori_fenicsx.reference.element_matrices import element_matrices
from aposteriori_fenicsx.reference.linear_algebra import times, vector
from aposteriori_fenicsx.reference.mixed_problem import solve_mixed
from aposteriori_fenicsx.reference.theorems import polytopal_estimate, simplicial_estimate

K, SLOPE = np.array(TENSORS[2]), np.array([1.0, -2.0])
LINEAR = ap.Darcy(permeability=K, exact="x - 2*y")
WAVY = ap.Darcy(permeability=K, exact="exp(x)*sin(5*y)")


def methods_of(solution, rule="corrected"):
    return ReferenceMethods(Reconstructions(operators_of(solution), solution, rule))


@contextmanager
def petsc_options(**options):
    database = PETSc.Options()
    for name, value in options.items():
        database[name] = value
    try:
        yield
    finally:
        for name in options:
            del database[name]


@pytest.fixture(scope="module")
def uniform():
    """The exact fluxes and pressures of a linear pressure."""
    cells = mesh("agglomerated", 20)
    exact = {"face_flux": -cells.faces.normals @ K @ SLOPE, "pressure": cells.centroids @ SLOPE}
    return methods_of(replace(ap.solve(cells, LINEAR), **exact))


def test_the_lifting_of_a_uniform_flow_is_that_flow(uniform):
    submesh = uniform.mesh.submesh
    normals = submesh.side_normals(np.arange(submesh.simplices.size))
    assert uniform.lifted.outflows.ravel() == pytest.approx(-normals @ K @ SLOPE, abs=1e-13)
    assert uniform.lifted.pressure == pytest.approx(submesh.centroids @ SLOPE, abs=1e-13)


def test_the_postprocessing_recovers_a_quadratic_pressure():
    """p = -x·K⁻¹x/2 has the flux x, which is in RT0."""
    cells = mesh("simplex", 8)
    methods = methods_of(
        replace(ap.solve(cells, LINEAR), face_flux=(cells.faces.normals * cells.faces.centroids).sum(1))
    )
    corners = cells.submesh.points[cells.submesh.simplices]
    nodes = np.concatenate([corners, (corners.sum(axis=1, keepdims=True) - corners) / 2], axis=1)
    exact = -np.einsum("nai,ij,naj->na", nodes, np.linalg.inv(K), nodes) / 2
    found = methods.potentials.postprocessed(methods.flux, exact[:, 3:].mean(axis=1), degree=2)
    assert found == pytest.approx(exact, abs=1e-13)


def test_the_element_matrices_give_the_energies_and_integrals_of_a_linear_pressure(uniform):
    cells, matrices = uniform.mesh, element_matrices(uniform.problems)
    values = np.empty(len(matrices.vertex_cells))
    values[matrices.corners] = cells.submesh.points[cells.submesh.simplices] @ SLOPE
    u, z = vector(cells.comm, uniform.outflows), vector(cells.comm, values)
    energies = SLOPE @ K @ SLOPE * cells.volumes
    assert times(matrices.slot_sums, u * times(matrices.a_mfe, u)).array == pytest.approx(energies)
    assert times(matrices.vertex_sums, z * times(matrices.s_fe, z)).array == pytest.approx(energies)
    assert times(matrices.vertex_sums, times(matrices.m_fe, z)).array == pytest.approx(
        cells.volumes * (cells.centroids @ SLOPE)
    )


@pytest.mark.parametrize("size", [1.0, 1e-4, 1e-7, 1e-10])
def test_the_matrix_formula_is_within_its_rounding_of_the_integral(uniform, size):
    """The exact solution, disturbed by so much that the formula keeps all of its digits, some, or none."""
    cells, random = uniform.mesh, np.random.default_rng(0)
    outflows = cells.faces.outflow(uniform.solution.face_flux * (1 + size * random.normal(size=len(cells.faces))))
    potential = uniform.potentials.from_point_values(cells.submesh.points @ SLOPE)
    flux = uniform.potentials.spaces.flux(uniform.problems.lift(outflows).outflows)
    integrals = cells.cell_sums(simplicial_estimate(uniform.potentials, flux, potential))
    found = polytopal_estimate(
        element_matrices(uniform.problems), outflows, uniform.potentials.spaces.values(potential)
    )
    assert np.all(np.abs(found.squares.array - integrals) <= found.rounding.array)
    assert found.rounding.sum() <= 1e-11 * found.energies.sum()


def test_an_exact_solution_has_estimates_at_rounding(uniform):
    for method in (uniform.polygonal, uniform.triangular, uniform.sharp):
        assert np.sqrt(method().squares.sum()) <= 1e-12


@pytest.mark.parametrize("mumps", [True, False])
@pytest.mark.parametrize("contrast", [1.0, 1e4, 1e8, 1e12])
def test_layers_within_a_cell_give_the_energy_of_the_flow_across_them(contrast, mumps, monkeypatch):
    if not mumps:
        monkeypatch.setattr(linear_algebra, "has_mumps", lambda: False)
    cell = ap.agglomerate(mesh("cartesian", 64), 1)
    solution = ap.solve(cell, ap.Darcy(permeability=f"where(sin(4*pi*x) < 0, {contrast}, 1)"))
    methods = methods_of(replace(solution, face_flux=cell.faces.normals[:, 0], pressure=np.zeros(1)), "cell-average")
    assert 1 - 1e-13 <= methods.polygonal().squares[0] / ((1 + 1 / contrast) / 2) <= 1 + 1e-8


def test_the_mixed_method_needs_no_mumps(monkeypatch):
    """Across two layers it is exact, and the flow is the harmonic mean of K."""
    monkeypatch.setattr(linear_algebra, "has_mumps", lambda: False)
    problem = ap.Darcy(permeability="where(x < 0.5, 1e-9, 1e-15)", boundaries=DROP)
    fine = ap.solve(mesh("cartesian", 64), problem, "mixed").on_simplices
    found = solve_mixed(fine.mesh, fine.data)
    assert not found.failed
    assert found.face_flux * (1e9 + 1e15) / 2 == pytest.approx(fine.mesh.faces.normals[:, 0], abs=1e-9)


def stopped_early(prefix):
    return petsc_options(**{f"reference_{prefix}_pc_type": "none", f"reference_{prefix}_ksp_max_it": 1})


def test_options_reach_each_solver_and_an_inexact_one_falsifies_nothing():
    solution = ap.solve(mesh("voronoi", 30), WAVY, "mixed")
    fine, polytopal = solution.on_simplices, replace(solution, on_simplices=None)
    with stopped_early("mixed"):
        assert solve_mixed(fine.mesh, fine.data).failed
    with stopped_early("lifting"), pytest.raises(ap.ComputationError, match="reference_lifting_ did not solve"):
        methods_of(polytopal)
    with stopped_early("potential"):
        inexact = methods_of(polytopal).sharp().squares.sum()
    assert inexact > 1.001 * methods_of(polytopal).sharp().squares.sum()
    assert not [name for name in PETSc.Options().getAll() if name.startswith("reference_")]


def test_an_unknown_preconditioner_gets_a_message():
    solution = ap.solve(mesh("voronoi", 30), WAVY)
    with petsc_options(reference_lifting_pc_type="nothing"), pytest.raises(ap.InputError, match="type nothing"):
        methods_of(solution)
