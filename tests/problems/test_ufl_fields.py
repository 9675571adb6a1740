import basix.ufl
import dolfinx_runs as runs
import numpy as np
import pytest
import ufl
from dolfinx import fem

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.problems.formulas import from_ufl
from aposteriori_fenicsx.problems.formulas.program import Program
from aposteriori_fenicsx.problems.ufl_fields import ufl_field


@pytest.mark.parametrize("d", [2, 3])
def test_translation_has_the_values_that_dolfinx_computes(d):
    domain = runs.box(d, 2)
    x, c = ufl.SpatialCoordinate(domain), fem.Constant(domain, np.arange(1.0, d + 1))
    cubic = runs.interpolated(domain, ("Lagrange", 3), lambda x: np.cos(3 * x[0] + x[1] - x[2]))
    curling = runs.interpolated(domain, ("N1curl", 2), lambda x: np.exp(x[:d][::-1]))
    symmetric = basix.ufl.element("DG", domain.basix_cell(), 0, shape=(d, d), symmetry=True)
    tensor, s = fem.Function(fem.functionspace(domain, symmetric)), ufl.variable(x[0] * x[1])
    tensor.x.array[:] = np.random.default_rng(0).random(len(tensor.x.array))
    matrix = 3 * ufl.Identity(d) + ufl.outer(x, c) + tensor
    inside = ufl.And(ufl.lt(x[0], 0.4), ufl.Not(ufl.Or(ufl.ge(x[1], 0.7), ufl.eq(c[0], 2))))
    field = ufl.as_vector(
        [
            -ufl.div(matrix * ufl.grad(ufl.sin(x[0]) * cubic)),
            ufl.det(matrix) * ufl.tr(ufl.inv(matrix).T * ufl.sym(ufl.grad(curling))),
            ufl.conditional(inside, x, c)[1] * ufl.sign(x[0] - 0.3) + ufl.max_value(x[0], abs(curling[0] - 2)),
            ufl.diff(ufl.tanh(s) ** 2.5, s) + ufl.atan2(x[1], x[0]).dx(0) + ufl.erf(ufl.ln(1 + ufl.sqrt(x[0]))),
            ufl.inner(ufl.curl(curling), ufl.curl(curling)) + ufl.div(ufl.outer(x, curling))[1],
        ]
    )
    mesh, cells = ap.from_dolfinx(domain), np.arange(len(runs.midpoints(domain)), dtype=np.int32)
    expected = fem.Expression(field, np.full((1, d), 1 / (d + 1))).eval(domain, cells)[:, 0]
    found = Program(list(ufl_field(mesh, field, "it")))(mesh.centroids.T[:, None], cells)[:, 0].T
    assert np.allclose(found, expected, rtol=1e-9, atol=1e-9)


def test_ufl_data_give_the_bound_of_the_same_formulas():
    domain = runs.box(2, 6)
    mesh, x = ap.from_dolfinx(domain, runs.blocks(domain, 3)), ufl.SpatialCoordinate(domain)
    pressure = runs.interpolated(domain, ("Lagrange", 2), lambda x: x[0] * x[1] + x[0] ** 2)
    written = ap.estimate(ap.solve(mesh, ap.Darcy(permeability=["1 + x", 2], exact="x*y + x^2")))
    found = ap.estimate(ap.solve(mesh, ap.Darcy(permeability=ufl.as_vector([1 + x[0], 2]), exact=pressure)))
    assert found.estimates == pytest.approx(written.estimates, rel=1e-5) and found.error <= found.upper


@pytest.mark.parametrize("d", [2, 3])
def test_facet_normal_gives_the_flux_of_a_linear_pressure_also_in_corners(d):
    domain = runs.box(d, 2)
    x = ufl.SpatialCoordinate(domain)
    exact = 2 * x[0] - 3 * x[1] + x[d - 1]
    outflow = ap.Boundary(flux=-ufl.dot(ufl.grad(exact), ufl.FacetNormal(domain)))
    bound = ap.estimate(ap.solve(ap.from_dolfinx(domain), ap.Darcy(exact=exact, boundaries=[outflow])))
    assert bound.error <= bound.upper < 1e-8 * bound.flux_norm


def test_what_has_no_translation_is_refused_by_name():
    domain = runs.box(2, 2)
    mesh, x, space = ap.from_dolfinx(domain), ufl.SpatialCoordinate(domain), fem.functionspace(domain, ("DG", 0))
    sampled = fem.Function(fem.functionspace(domain, basix.ufl.quadrature_element("triangle", degree=2)))
    for source, cause in (
        (ufl.bessel_J(0, x[0]), "BesselJ"),
        (ufl.TestFunction(space), "Argument"),
        (x, "shape"),
        (sampled, "not a polynomial"),
    ):
        with pytest.raises(ap.InputError, match=f"the source.*{cause}"):
            ap.solve(mesh, ap.Darcy(source=source))


def test_a_translation_is_held_to_the_values_that_ufl_computes(monkeypatch):
    domain = runs.box(2, 2)
    mesh, x = ap.from_dolfinx(domain), ufl.SpatialCoordinate(domain)
    wind, rate = fem.Constant(domain, np.array([1.0, 2.0])), fem.Constant(domain, 3.0)
    harmonic = ufl.div(ufl.grad(ufl.exp(rate * x[0]) * ufl.sin(rate * x[1])))
    field = ufl.conditional(ufl.lt(x[0], 0.5), ufl.sinh(ufl.dot(wind, x)), harmonic) * wind
    assert ufl_field(mesh, field, "it").shape == (2,)
    monkeypatch.setitem(from_ufl._ELEMENTWISE, "Sinh", from_ufl._ELEMENTWISE["Cosh"])
    with pytest.raises(ap.InputError, match="differs from its translation at"):
        ufl_field(mesh, field, "it")
