import math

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
        ("where(x + y < 0.77, 1, 0)", 0.77**2 / 2),
        ("1/sqrt(x^2 + y^2)", 2 * math.asinh(1)),
    ],
)
def test_sources_are_integrated_however_they_hide(source, integral):
    data = sample(mesh("cartesian", 16), ap.Darcy(source=source))
    assert data.source_integrals.sum() == pytest.approx(integral, rel=2e-4)
    assert not data.doubts


@pytest.mark.parametrize("source", ["1/(x^2 + y^2)", "where(abs(x - 0.3137) < 1e-9, 1e9, 0)"])
def test_a_source_that_cannot_be_integrated_gives_no_guarantee(source):
    bound = ap.estimate(ap.solve(mesh("cartesian", 16), ap.Darcy(source=source)))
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


def test_a_jump_of_the_permeability_inside_a_simplex_gives_no_guarantee():
    aligned, cutting = (
        ap.estimate(ap.solve(mesh("cartesian", 16), ap.Darcy(permeability=f"where(x < {at}, 100, 1)", boundaries=DROP)))
        for at in (0.5, 0.43)
    )
    assert aligned.upper < 1e-8
    assert cutting.upper is None
    assert "jumps inside a simplex" in cutting.warnings[0]
