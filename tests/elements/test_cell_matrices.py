"""The condensed matrices against the same forms assembled in DOLFINx, and against formulas."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from known_problems import DOMAINS, TENSORS, mesh

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.elements import forms
from aposteriori_fenicsx.elements.simplex_roots import CORNERS, DELTA, simplex_roots
from aposteriori_fenicsx.estimators.nonconformity import Reconstructions
from aposteriori_fenicsx.estimators.polygonal import polygonal_squares
from aposteriori_fenicsx.reconstruction.operators import operators_of
from aposteriori_fenicsx.reconstruction.point_values import DiscreteSolution
from aposteriori_fenicsx.reference.backend import ReferenceMethods
from aposteriori_fenicsx.reference.theorems import simplicial_estimate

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
    made = Reconstructions(operators_of(solution), solution)
    reference = ReferenceMethods(made)
    return made, reference.potentials, reference.flux, reference.lifted.pressure


def close(values, expected):
    return np.abs(values - expected).max() <= 1e-10 * np.abs(expected).max()


def test_liftings_agree(case):
    made, potentials, flux, pressure = case
    assert close(potentials.spaces.flux(made.flux.outflows).x.array, flux.x.array)
    assert close(made.flux.pressure, pressure)


def test_a_mfe_gives_the_energy_of_the_lifting(case):
    made, potentials, flux, _ = case
    spaces = potentials.spaces
    energies = spaces.by_simplex(forms.flux_mass(spaces.medium, flux, flux * ufl.TestFunction(spaces.constants)))
    assert made.operators.energies(made.solution.face_flux) == pytest.approx(
        made.solution.mesh.cell_sums(energies), 1e-10
    )


def test_the_roots_square_to_the_element_matrices_of_the_forms(case):
    kernels, cells = case[0].operators.kernels, case[0].solution.mesh
    everything, c = slice(0, cells.simplex_count), cells.dimension + 1
    roots = simplex_roots(kernels, everything)
    p, q, mass = roots[:, 1:, :c], roots[:, 1:, CORNERS : CORNERS + c], kernels.flux_mass(everything)
    for found, expected in (
        (p.swapaxes(1, 2) @ p + roots[:, :1, DELTA, None], mass),
        (q.swapaxes(1, 2) @ q, kernels.linear_stiffness(everything)),
        (q.swapaxes(1, 2) @ p, kernels.linear_coupling(everything)),
        (roots[:, 0, :c], np.einsum("nii->ni", mass)),
    ):
        assert all(close(*pair) for pair in zip(found, expected, strict=True))


def test_the_factor_gives_the_mismatch(case):
    made, potentials, flux, _ = case
    cells = made.solution.mesh
    values = np.random.default_rng(0).normal(size=len(cells.submesh.points))
    hats = potentials.spaces.space(forms.potential_element(cells.dimension, 1))
    zeta = potentials.spaces.function(hats, values[cells.submesh.simplices])
    given, other = DiscreteSolution(made.operators, made.solution.face_flux, made.solution.pressure), cells.faces.areas
    squares, own, others = polygonal_squares(given, values, other)
    assert own == pytest.approx(made.operators.energies(given.face_flux), 1e-10)
    assert others == pytest.approx(made.operators.energies(other), 1e-10)
    assert squares == pytest.approx(cells.cell_sums(simplicial_estimate(potentials, flux, zeta)), 1e-10)


def test_quadratic_potentials_and_their_mismatches_agree(case):
    made, potentials, flux, pressure = case
    expected = potentials.averaged(flux, pressure, degree=2)
    averaged = made.space.averaged(made.flux, made.space.dirichlet_values)
    assert close(averaged[made.space.unknowns], potentials.spaces.values(expected))
    assert close(made.space.mismatch(made.flux.outflows, averaged), simplicial_estimate(potentials, flux, expected))


def test_a_varying_permeability_is_integrated_as_given():
    """The flux (1, 0) has the energy ∫ 1/K, and the mean of K would give 2/3."""
    cells = mesh("simplex", 8)
    solution = ap.solve(cells, ap.Darcy(permeability="1 + x"))
    assert operators_of(solution).norm(cells.faces.normals[:, 0]) ** 2 == pytest.approx(np.log(2), 1e-9)
