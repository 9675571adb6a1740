import numpy as np
import pytest
from known_problems import (
    CORNER,
    DOMAINS,
    DROP,
    assert_holds,
    checkerboard,
    mesh,
    torsion_error,
)
from mpi4py import MPI

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.adaptivity.marking import mark


def test_bulk_and_maximum_marking():
    estimators = np.array([1.0, 10.0, 7.0, 7.0 * (1 + 1e-12), 6.0])
    assert mark(MPI.COMM_SELF, estimators, "bulk", 0.4).tolist() == [False, True, False, False, False]
    assert mark(MPI.COMM_SELF, estimators, "bulk", 0.5).tolist() == [False, True, True, True, False]
    assert mark(MPI.COMM_SELF, estimators, "maximum").tolist() == [False, True, True, True, False]


@pytest.mark.parametrize("kind", ["voronoi", "cartesian"])
def test_adaptivity_restores_the_rate_at_a_corner(kind):
    bounds = list(ap.adapt(mesh(kind, 48, "l-shape"), ap.Darcy(exact=CORNER), 0.006))
    cells, errors = np.array([(bound.solution.mesh.cell_count, bound.error) for bound in bounds[-6:]]).T
    for bound in bounds:
        assert_holds(bound)
    assert np.polyfit(np.log(cells), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.04)
    assert ap.relative_bound(bounds[-1]) <= 0.006 < ap.relative_bound(bounds[-2])
    with pytest.raises(ap.InputError, match="unknown boundary 'outlet'"):
        ap.relative_bound(bounds[-1], "outlet")
    assert bounds[-1].upper <= 1.10 * bounds[-1].error
    assert bounds[-1].solution.mesh.simplex_count > 3 * cells[-1]


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("scheme", ["hfv", "mixed"])
def test_refinement_carries_data_given_by_cell_and_face(d, scheme):
    cells = mesh("cartesian", (2,) * d, DOMAINS[d])
    sides = [ap.Boundary(where="x < 1e-3", pressure=1, name="in"), ap.Boundary(where="x == 1", pressure=0, name="out")]
    problem = ap.Darcy(permeability=np.tile([100.0, 1.0], 2 ** (d - 1)), boundaries=sides)
    bounds = list(ap.adapt(cells, problem, 0.0, marking="uniform", levels=3, scheme=scheme))
    assert [bound.solution.mesh.cell_count for bound in bounds] == [2**d, 4**d, 8**d]
    assert [bound.boundary_flux["out"].value for bound in bounds] == pytest.approx([1.98019802] * 3)


def test_a_goal_ends_with_a_narrow_bracket():
    problem = ap.Darcy(permeability=checkerboard(25, 1), boundaries=DROP)
    flow = list(ap.adapt(mesh("cartesian", 16), problem, 0.01, goal="xmax"))[-1].boundary_flux["xmax"]
    assert flow.lower <= 5 <= flow.upper <= 1.01 * flow.lower


def test_a_run_ends_within_max_cells():
    last = list(ap.adapt(mesh("voronoi", 50), ap.Darcy(source=1), 1e-6, max_cells=500, marking="maximum"))[-1]
    assert 100 < last.solution.mesh.cell_count <= 500
    assert_holds(last, torsion_error(last, "unit-square"))


def test_each_solve_starts_from_the_last():
    problem = ap.Darcy(exact="exp(x)*sin(y)")
    last = list(ap.adapt(mesh("cartesian", 400), problem, 0.0, marking="uniform", levels=2))[-1]
    assert last.solution.iterations < ap.solve(last.solution.mesh, problem).iterations


@pytest.mark.parametrize(
    ("problem", "options", "tolerance", "cause"),
    [
        (ap.Darcy(exact=CORNER), {"scheme": "tpfa"}, 0.005, "not consistent"),
        (ap.Darcy(exact="x + y"), {}, 1e-15, "rounding"),
        (ap.Darcy(source=1), {"max_iterations": 0}, 0.01, "linear solver"),
    ],
    ids=["scheme", "rounding", "solver"],
)
def test_a_run_that_cannot_converge_stops_early_and_says_why(problem, options, tolerance, cause):
    *earlier, last = ap.adapt(mesh("voronoi", 24, "l-shape"), problem, tolerance, max_cells=8000, **options)
    assert cause in last.stalled and last.stalled in last.warnings and last.solution.mesh.cell_count < 4000
    assert not any(bound.stalled for bound in earlier)


@pytest.mark.parametrize(
    ("problem", "scheme", "tolerance"),
    [
        (ap.Darcy(permeability=checkerboard(100, 1), boundaries=DROP), "hfv", 0.4),
        (ap.Darcy(source="where(hypot(x - 0.43, y - 0.56) < 0.002, 1, 0)"), "hfv", 0.15),
        (ap.Darcy(permeability="1 + 99*exp(-200*((x - 0.4)**2 + (y - 0.6)**2))", boundaries=DROP), "hfv", 0.1),
    ],
    ids=["singular", "thin well", "inclusion"],
)
def test_a_run_that_converges_slowly_is_not_stopped(problem, scheme, tolerance):
    last = list(ap.adapt(mesh("cartesian", 16), problem, tolerance, scheme=scheme, max_cells=5000))[-1]
    assert last.stalled is None and ap.relative_bound(last) <= tolerance
