"""The condensed matrices against the same forms assembled in DOLFINx, and against formulas."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from known_problems import DOMAINS, TENSORS, mesh

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.elements import forms
from aposteriori_fenicsx.elements.assembled import Assembly
from aposteriori_fenicsx.elements.vertex_matrices import vertex_matrices
from aposteriori_fenicsx.estimators.nonconformity import Reconstructions
from aposteriori_fenicsx.estimators.polygonal import polygonal_squares
from aposteriori_fenicsx.reconstruction.operators import operators_of
from aposteriori_fenicsx.reconstruction.reference import average_in_dolfinx, lift_in_dolfinx, mismatch_in_dolfinx

VARYING = [["2 + x*y", "sin(x)/2"], ["sin(x)/2", "exp(y)"]]


@pytest.fixture(
    scope="module",
    params=[("voronoi", 2), ("agglomerated", 2), ("varying", 2), ("voronoi", 3), ("agglomerated", 3)],
    ids=str,
)
def case(request):
    """Random fluxes and pressures, under a tensor that differs from cell to cell or varies within them."""
    kind, d = request.param
    cells, random = mesh(kind.replace("varying", "voronoi"), 20, DOMAINS[d]), np.random.default_rng(d)
    tensors = VARYING if kind == "varying" else 10 ** random.uniform(-2, 2, (cells.cell_count, 1, 1)) * TENSORS[d]
    solution = ap.solve(cells, ap.Darcy(permeability=tensors, exact="x*y"))
    flux = random.normal(size=len(cells.faces)) * cells.faces.areas
    solution = replace(solution, face_flux=flux, pressure=random.normal(size=cells.cell_count))
    assembly = Assembly(cells.submesh, solution.data.permeability)
    return Reconstructions(operators_of(solution), solution), assembly, *lift_in_dolfinx(assembly, solution)


def close(values, expected):
    return np.abs(values - expected).max() <= 1e-10 * np.abs(expected).max()


def test_liftings_agree(case):
    made, assembly, flux, pressure = case
    assert close(assembly.flux(made.flux.outflows).x.array, flux.x.array)
    assert close(made.flux.pressure, pressure.x.array[assembly.dofs(assembly.constants)[:, 0]])


def test_a_mfe_gives_the_energy_of_the_lifting(case):
    made, assembly, flux, _ = case
    energies = assembly.by_simplex(forms.flux_mass(assembly.medium, flux, flux * ufl.TestFunction(assembly.constants)))
    assert made.operators.energies(made.solution.face_flux) == pytest.approx(
        made.solution.mesh.cell_sums(energies), 1e-10
    )


def test_s_fe_m_fe_and_the_factor_give_their_integrals(case):
    made, assembly, flux, _ = case
    cells, kernels, everything = made.solution.mesh, made.operators.kernels, slice(0, made.solution.mesh.simplex_count)
    values, test = np.random.default_rng(0).normal(size=len(cells.submesh.points)), ufl.TestFunction(assembly.constants)
    zeta = assembly.function(forms.potential_element(cells.dimension, 1), values[cells.submesh.simplices])
    for tensors, form in (
        (kernels.linear_stiffness(everything), forms.stiffness(assembly.medium, zeta, zeta * test)),
        (kernels.linear_mass(everything), forms.mass(zeta, zeta * test)),
    ):
        condensed = vertex_matrices(cells, slice(0, cells.cell_count), tensors)
        expected = cells.cell_sums(assembly.by_simplex(form))
        assert condensed.quadratic(values[cells.cell_vertices[0].values]) == pytest.approx(expected, 1e-10)
    squares = polygonal_squares(made.operators, cells.faces.outflow(made.solution.face_flux), values)
    assert squares == pytest.approx(cells.cell_sums(mismatch_in_dolfinx(assembly, flux, zeta)), 1e-10)


def test_quadratic_potentials_and_their_mismatches_agree(case):
    made, assembly, flux, pressure = case
    expected = average_in_dolfinx(assembly, made.solution.data, flux, pressure)
    averaged = made.space.averaged(made.flux, made.space.given)
    assert close(averaged[made.space.unknowns], expected.x.array[assembly.dofs(expected.function_space)])
    assert close(made.space.mismatch(made.flux.outflows, averaged), mismatch_in_dolfinx(assembly, flux, expected))


def test_a_varying_permeability_is_integrated_as_given():
    """The flux (1, 0) has the energy ∫ 1/K, and the mean of K would give 2/3."""
    cells = mesh("simplex", 8)
    solution = ap.solve(cells, ap.Darcy(permeability="1 + x"))
    assert operators_of(solution).norm(cells.faces.normals[:, 0]) ** 2 == pytest.approx(np.log(2), 1e-9)
