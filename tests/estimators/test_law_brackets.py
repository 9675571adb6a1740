"""Brackets of flows and of mean pressures under nonlinear laws."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from exchange_problems import Known, pressure_at, with_middle
from known_problems import mesh
from law_problems import LAWS, STRIP, along_x, assert_brackets_hold, manufactured, widening, with_gravity

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.reconstruction.law_potential import Gap


def widths(known, cells, **solver):
    """Of all the brackets, which must hold."""
    solution = ap.solve(cells, known.problem, **solver)
    return assert_brackets_hold(ap.estimate(solution, ["polygonal"], flow_rate=list(known.flows)), known)


@pytest.mark.parametrize(("name", "order"), [("forchheimer", 4), ("saturating", 4), ("own", 2)])
def test_the_bracket_of_a_pressure_drop_narrows_at_its_order(name, order):
    """The better pair's error falls as h². The width falls as its square where the law's curvature is known."""
    known = widening(name)
    known = Known(known.problem, {"xmax": known.flows["xmax"]}, known.probes)
    coarse, fine = (widths(known, with_middle((n, n))) for n in (4, 8))
    assert fine["xmax"] < coarse["xmax"] / 2 ** (order - 0.3)
    assert fine["strip"] < coarse["strip"] / 2


@pytest.mark.parametrize(
    ("name", "exchange", "width"),
    [
        ("forchheimer", {"leak": (3.0, 1.0, None)}, 0.05),
        ("saturating", {"leak": (3.0, 1.0, 1.0)}, 0.15),
        ("forchheimer", {"robin": 2.0, "resistance": 0.7}, 1e-3),
        ("saturating", {"line": (2.0, 0.5)}, 1e-3),
    ],
    ids=["leak", "drain", "robin-and-barrier", "line"],
)
def test_brackets_with_exchanges(name, exchange, width):
    assert max(widths(along_x(name, 1.0, **exchange), with_middle((8, 8))).values()) < width


def test_brackets_with_curved_pressures_and_varying_inflows():
    assert max(widths(manufactured(), mesh("voronoi", 60)).values()) < 0.02


def test_brackets_in_three_dimensions_with_gravity():
    assert widths(with_gravity(along_x("forchheimer", 1.5)), with_middle((4, 2, 2)))["xmax"] < 0.05


def test_a_well_on_the_middle_line_draws_equally_from_both_sides():
    well = ap.Well(at=[0.5, 0.43], radius=0.05, rate=-0.2)
    ends = [pressure_at("xmin", 0.0), pressure_at("xmax", 0.0)]
    known = Known(ap.Darcy(wells=[well], boundaries=ends, law=LAWS["saturating"][0]), {"xmax": -0.1}, {})
    assert widths(known, mesh("voronoi", 200))["xmax"] < 0.2


@pytest.mark.parametrize("law", [ap.Forchheimer(1, 1e4), ap.Saturating(1, 1e6)], ids=lambda law: type(law).__name__)
def test_a_uniform_flow_is_bracketed_to_rounding(law):
    """With no pressure condition p has mean zero, and it falls by k(1) over the square."""
    sides = [ap.Boundary(group="xmin", flux=-1), ap.Boundary(group="xmax", flux=1)]
    drop = 1 + 1e4 if isinstance(law, ap.Forchheimer) else 1 + (1e6 - 1) / np.sqrt(2)
    known = Known(ap.Darcy(boundaries=sides, law=law, probes=[STRIP]), {}, {"strip": 0.035 * drop})
    assert widths(known, with_middle((4, 4)))["strip"] < 1e-7 * drop


def test_a_law_with_no_limit_brackets_only_probes_of_whole_cells():
    """With k = 1 + r² and u = 3 (x - 1/2), the mean of p is ∫ 2s (3s + 27s³) over (0, 1/2)."""
    probes = [ap.Probe(name="half", where="x < 0.5"), STRIP]
    ends = [pressure_at("xmin", 0.0), pressure_at("xmax", 0.0)]
    problem = ap.Darcy(source=3.0, boundaries=ends, probes=probes, law=ap.MonotoneLaw("1 + r^2"))
    bound = ap.estimate(ap.solve(with_middle((8, 8)), problem), flow_rate=["xmax"])
    assert max(assert_brackets_hold(bound, Known(problem, {"xmax": 1.5}, {"half": 0.5875})).values()) < 0.02
    assert bound.probes["strip"].lower is None
    assert any("'strip' has no bracket" in warning and "Give C" in warning for warning in bound.warnings)


def test_a_stopped_solver_and_perturbed_fluxes_get_the_same_bracket(tmp_path):
    known, cells = along_x("forchheimer", 1.5), mesh("voronoi", 40)
    known = Known(known.problem, {"xmax": known.flows["xmax"]}, known.probes)
    converged = widths(known, cells)
    assert widths(known, cells, max_nonlinear_iterations=1, max_iterations=2) == pytest.approx(converged, rel=1e-3)

    solution = ap.solve(cells, known.problem)
    noise = np.random.default_rng(0).normal(1.0, 0.3, len(solution.face_flux))
    ap.write_solution(tmp_path / "noisy.npz", replace(solution, face_flux=noise * solution.face_flux, parts=None))
    bound = ap.estimate(ap.read_solution(tmp_path / "noisy.npz", known.problem), ["polygonal"], flow_rate=["xmax"])
    assert assert_brackets_hold(bound, known) == pytest.approx(converged, rel=0.05)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("bulge", [-0.5, 0.05])
def test_the_brackets_hold_for_a_bad_pair(name, bulge, monkeypatch):
    """Any potential with the Dirichlet data must do, so that the terms of higher order count."""

    def spoiled(gap, curls, outflows, potential):
        x = np.zeros(len(potential))
        x[: len(gap.space.submesh.points)] = gap.space.submesh.points[:, 0]
        corners = x[gap.space.submesh.simplices]
        x[gap.space.unknowns[:, 3:]] = (corners.sum(axis=1, keepdims=True) - corners) / 2
        return potential + bulge * 4 * x * (1 - x), np.zeros(len(curls.fixed))

    monkeypatch.setattr(Gap, "minimise_in_both", spoiled)
    known = along_x(name, 1.5)
    known = Known(known.problem, {"xmax": known.flows["xmax"]}, known.probes)
    assert max(widths(known, with_middle((6, 6))).values()) < 20 * abs(bulge)


@pytest.mark.parametrize(
    "law", [ap.Forchheimer(0.01, 3.0), ap.Saturating(1.0, 50.0)], ids=lambda law: type(law).__name__
)
def test_the_remainder_of_the_tangent_is_within_its_ratio(law):
    random = np.random.default_rng(1)
    v, change = random.normal(size=(2, 2, 50_000)) * 10 ** random.uniform(-2, 2, (2, 1, 50_000))
    u = v + change
    fast, slow = np.linalg.norm(u, axis=0), np.linalg.norm(v, axis=0)
    across, along = law.coefficients(slow)
    tangent = across * change + (along - across) * v * (v * change).sum(axis=0) / slow**2
    remainder = np.linalg.norm(law.coefficients(fast)[0] * u - across * v - tangent, axis=0)
    shares = remainder / (law.remainder_ratio(slow) * law.distance(fast, slow, (change**2).sum(axis=0)) / 2)
    assert 0.05 < shares.max() <= 1


@pytest.mark.parametrize("goal", ["xmax", "strip"])
def test_adapting_to_a_goal_reaches_its_tolerance(goal):
    known = along_x("forchheimer", 1.5)
    first, *_, last = ap.adapt(
        with_middle((2, 2)), known.problem, 2e-3, goal=goal, methods=["polygonal"], max_cells=400
    )
    assert ap.relative_bound(first, goal) > 2e-3 >= ap.relative_bound(last, goal)
    flows = {"xmax": known.flows["xmax"]} if goal == "xmax" else {}
    width = assert_brackets_hold(last, Known(known.problem, flows, known.probes))[goal]
    assert last.flow_rate_cells[goal].norm() ** 2 == pytest.approx(width, rel=0.01)


def test_the_ranks_agree(mpirun):
    script = """
import sys
sys.path.insert(0, sys.argv[1])
import aposteriori_fenicsx as ap
from exchange_problems import with_middle
from law_problems import along_x, assert_brackets_hold, manufactured
for known in (along_x("saturating", 1.0, leak=(3.0, 1.0, 1.0), resistance=0.7), manufactured()):
    mesh = with_middle((6, 4))
    widths = assert_brackets_hold(ap.estimate(ap.solve(mesh, known.problem), flow_rate=list(known.flows)), known)
    if mesh.comm.rank == 0:
        print(*widths.values())
"""
    runs = [mpirun(ranks, "-m", "mpi4py", "-c", script, Path(__file__).parents[1]) for ranks in (1, 2)]
    assert [run.returncode for run in runs] == [0, 0], runs[1].stderr
    one, two = (np.array(run.stdout.split(), float) for run in runs)
    assert two == pytest.approx(one, rel=0.05)
