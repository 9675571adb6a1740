import math
from dataclasses import replace

import numpy as np
import pytest
from known_problems import DROP, mesh
from mesh_facts import mesh_of, polygons

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.problems.data import sample


@pytest.mark.parametrize(
    ("source", "integral"),
    [
        ("sin(40*pi*x)^2", 0.5),
        ("1 + 1e10*exp(-1e10*((x - 0.3137)^2 + (y - 0.4291)^2))", 1 + math.pi),
        ("where((x - 0.3137)^2 + (y - 0.4291)^2 < 1e-10, 1e10, 0)", math.pi),
        ("1e6*(x > 0.3)*(x < 0.301)*(y > 0.3)*(y < 0.301)", 1.0),
        ("1e6*(abs(x - 0.3005) < 0.0005)*(abs(y - 0.3005) < 0.0005)", 1.0),
        ("where(x + y < 0.77, 1, 0)", 0.77**2 / 2),
        ("1/sqrt(x^2 + y^2)", 2 * math.asinh(1)),
    ],
)
def test_sources_are_integrated_however_they_hide(source, integral):
    data = sample(mesh("cartesian", 16), ap.Darcy(source=source))
    assert data.source_integrals.sum() == pytest.approx(integral, rel=2e-4)
    assert not data.unproven_reasons


def test_a_source_that_cannot_be_integrated_gives_no_guarantee():
    bound = ap.estimate(ap.solve(mesh("cartesian", 16), ap.Darcy(source="1/(x^2 + y^2)")))
    assert bound.upper is None
    assert "source" in bound.warnings[0]


@pytest.mark.parametrize(
    ("permeability", "complaint"),
    [
        (0.0, "not positive definite in cell 0"),
        ("0.5 - x", "not positive definite in cell 2"),
        (np.where(np.arange(16) == 7, np.nan, 1.0), "not a finite number in cell 7"),
        (np.where(np.arange(16) == 9, -1.0, 1.0), "not positive definite in cell 9"),
        ([[1, 0.5], [0.2, 1]], "not symmetric in cell 0"),
        ([[1, 2], [2, 1]], "not positive definite"),
        ([[1, "3*x*y"], ["3*x*y", 1]], "not positive definite in cell"),
        (np.ones(15), "15 rows, but the mesh has 16 cells"),
        (np.eye(3).tolist(), "2 × 2 matrix"),
        ({"sand": 1.0}, "no cell group 'sand'"),
        (ap.CellArray("k"), "no cell array 'k'"),
    ],
)
def test_bad_permeabilities_are_refused(permeability, complaint):
    with pytest.raises(ap.InputError, match=complaint):
        ap.solve(mesh("cartesian", 16), ap.Darcy(permeability=permeability))


@pytest.mark.parametrize(
    ("problem", "complaint"),
    [
        ({"boundaries": [ap.Boundary(where="x > 2", pressure=1, name="far")]}, "'far' selects no face.*'xmin'"),
        ({"boundaries": [ap.Boundary(group="inlet", pressure=1)]}, "no group 'inlet'.*'ymax'"),
        ({"boundaries": [DROP[0], ap.Boundary(where="x < 0.1", flux=1, name="west")]}, "'xmin' and 'west'.*'xmax'"),
        ({"source": 1, "boundaries": [ap.Boundary(group="xmin", flux=0.75)]}, "imbalance is 0.25"),
        ({"source": "sqrt(x - 0.5)"}, "source is not a finite number at"),
        ({"boundaries": [ap.Boundary(pressure="1/0")]}, "not a finite number"),
    ],
)
def test_ill_posed_problems_are_refused(problem, complaint):
    with pytest.raises(ap.InputError, match=complaint):
        ap.solve(mesh("cartesian", 16), ap.Darcy(**problem))


@pytest.mark.parametrize("scheme", ["hfv", "tpfa", "mixed"])
def test_each_separate_piece_is_treated_by_itself(scheme):
    points = [[x, y] for y in (0, 1) for x in (0, 0.5, 1, 2, 2.5, 3)]
    pieces = mesh_of(polygons(points, [[i, i + 1, i + 7, i + 6] for i in (0, 1, 3, 4)]))
    left = [ap.Boundary(group="xmin", pressure=7.0), ap.Boundary(where="x == 1", flux=1.0)]
    right = [ap.Boundary(where="x == 2", flux=-2.0), ap.Boundary(group="xmax", flux=2.0)]
    solution = ap.solve(pieces, ap.Darcy(boundaries=left + right), scheme)
    assert solution.pressure == pytest.approx([6.75, 6.25, 0.5, -0.5])
    assert ap.estimate(solution).upper < 1e-8
    with pytest.raises(ap.InputError, match=r"piece of the domain that holds cell 2.*imbalance is 2"):
        ap.solve(pieces, ap.Darcy(boundaries=left + right[:1]), scheme)


@pytest.mark.parametrize(
    ("domain", "boundaries"),
    [
        ("unit-square", [DROP[0], ap.Boundary(group="ymin", pressure=0.0)]),
        ("unit-square", [ap.Boundary(pressure="where(x < 0.5, 1, 0)")]),
        ("unit-square", [ap.Boundary(pressure="x + where(0.301 < x < 0.302, 1e-4, 0)")]),
        ("unit-square", [ap.Boundary(group="ymin", pressure="(x - 0.3)/abs(x - 0.3)")]),
        ("unit-square", [ap.Boundary(pressure="atan2(y - 0.4, x - 0.6)")]),
        ("unit-square", [ap.Boundary(pressure=lambda x: np.digitize(x[0], [0.3137]))]),
        ("unit-cube", [ap.Boundary(group="zmin", pressure="where((x - 0.31)^2 + (y - 0.07)^2 < 1e-4, 1, 0)")]),
        ("unit-cube", [ap.Boundary(group="xmin", pressure="sin(8*pi*z)"), ap.Boundary(group="ymin", pressure=0.0)]),
    ],
)
def test_a_boundary_pressure_with_a_jump_has_no_bound(domain, boundaries):
    solution = ap.solve(
        mesh("cartesian", 16 if domain == "unit-square" else 8, domain), ap.Darcy(boundaries=boundaries)
    )
    bound = ap.estimate(solution, lower=True)
    assert (bound.upper, bound.lower, bound.indicative) == (None, None, ("polygonal", "sharp"))
    assert "jumps at" in bound.warnings[0]


@pytest.mark.parametrize(
    "pressure", ["where(x < 0.3, 1, 1.3 - x)", "where(x < 1, x, 5)", "sqrt(x)", "x*log(x)", "sqrt(abs(x - 0.5))"]
)
def test_kinks_cusps_and_values_on_a_rim_are_not_jumps(pressure):
    problem = ap.Darcy(boundaries=[ap.Boundary(group="ymin", pressure=pressure)])
    bound = ap.estimate(ap.solve(mesh("cartesian", 16), problem), lower=True)
    assert 0 < bound.lower <= bound.upper


@pytest.mark.parametrize(
    ("problem", "error"),
    [
        (
            ap.Darcy(
                exact="tanh((x - 0.3)/1e-5)", boundaries=[replace(DROP[0], pressure=-1), replace(DROP[1], pressure=1)]
            ),
            365,
        ),
        (ap.Darcy(boundaries=[ap.Boundary(group="ymin", pressure="tanh((x - 0.3)/1e-5)")]), 2.37),
        (ap.Darcy(boundaries=[ap.Boundary(group="xmin", flux="-1e5*(y > 0.37)*(y < 0.37001)"), DROP[1]]), 1.0),
        (ap.Darcy(permeability="1/(1 + 1e7/cosh((x - 0.37)/1e-7)^2)", boundaries=DROP), 0.5),
        (
            ap.Darcy(permeability="1.000001 - (tanh((x - 0.41)/1e-7) - tanh((x - 0.41001)/1e-7))/2", boundaries=DROP),
            0.5,
        ),
    ],
)
def test_a_sharp_front_is_either_accounted_for_or_owned_up_to(problem, error):
    """The numbers are below the true errors: those of the fronts' own energies, or of the rates that they change."""
    upper = ap.estimate(ap.solve(mesh("cartesian", 16), problem)).upper
    assert upper is None or upper >= error


@pytest.mark.parametrize(
    "exact",
    [
        "exp(x)*sin(y) + tanh(5*x)",
        "where(x + y < 0.77, 0, (x + y - 0.77)^2) + exp(x)*sin(y)",
        "where(x < 0.5, exp(x)*sin(y), exp(x)*sin(y) + (x - 0.5)^3)",
        "1/(1 + exp(40*(0.5 - x)))",
    ],
)
def test_fronts_beside_terms_that_cancel_keep_their_guarantee(exact):
    bound = ap.estimate(ap.solve(mesh("cartesian", 400), ap.Darcy(exact=exact)))
    assert bound.error <= bound.upper <= 1.2 * bound.error


@pytest.mark.parametrize(("permeability", "exact"), [("1 + x", "log(1 + x)"), ("1/(1 + x)", "x + x^2/2")])
def test_a_constant_flux_has_no_source(permeability, exact):
    bound = ap.estimate(
        ap.solve(mesh("voronoi", 25), ap.Darcy(permeability=permeability, exact=exact), "mixed"), lower=True
    )
    assert bound.solution.data.source.size == 0
    assert bound.lower <= bound.error <= bound.upper


def test_a_singular_pressure_given_by_quadrants_has_no_source():
    """Kellogg's solution for γ = ½, each quadrant's angle measured from its diagonal."""
    turns = ("atan2(y - x, x + y)", "atan2(-x - y, y - x)", "atan2(x - y, -x - y)", "atan2(x + y, x - y)")
    small, large = math.sin(math.pi / 8), math.cos(math.pi / 8)
    a, b, c, d = (
        f"{k}*{wave}({turn}/2)"
        for k, wave, turn in zip((-small, large, small, -large), ("cos", "sin") * 2, turns, strict=True)
    )
    exact = f"(x^2 + y^2)^0.25*where(y > 0, where(x > 0, {a}, {b}), where(x > 0, {d}, {c}))"
    problem = ap.Darcy(permeability=f"where(x*y > 0, {(large / small) ** 2}, 1)", exact=exact)
    bound = ap.estimate(ap.solve(ap.generate_mesh("cartesian", 256, [[-1, -1], [1, 1]]), problem))
    assert bound.solution.data.source.size == 0
    assert bound.error <= bound.upper <= 1.3 * bound.error


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "data",
    [
        {"source": 1e200},
        {"source": "1e200*x"},
        {"permeability": "1e200*(1 + x)"},
        {"permeability": 1e-200},
        {"exact": "1e200*x*y"},
        {"boundaries": [ap.Boundary(group="xmin", flux=1e200), ap.Boundary(group="xmax", pressure=0)]},
    ],
)
def test_sizes_whose_squares_overflow_are_refused(data):
    with pytest.raises(ap.InputError, match="whose square would overflow"):
        ap.solve(mesh("cartesian", 16), ap.Darcy(**data))


@pytest.mark.parametrize("scale", [1e-120, 1e120])
def test_bounds_scale_with_the_source(scale):
    unit, scaled = (ap.estimate(ap.solve(mesh("cartesian", 16), ap.Darcy(source=f)), lower=True) for f in (1, scale))
    assert (scaled.lower / scale, scaled.upper / scale) == pytest.approx((unit.lower, unit.upper), rel=1e-3)
