"""The steps, the changes of the data, their enclosures in time, and what is refused."""

import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from known_problems import mesh
from scipy.integrate import quad

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.problems.formulas.changes import find_changes
from aposteriori_fenicsx.problems.formulas.in_time import at_time, parse_in_time, values_in_time
from aposteriori_fenicsx.problems.formulas.program import Program
from aposteriori_fenicsx.problems.formulas.separation import Separator
from aposteriori_fenicsx.problems.transient.factors import Factor

AT_REST = ap.Darcy(storage=1.0, initial=0.0)


def ends(problem, **time):
    return [step.time for step in ap.evolve(mesh("voronoi", 30), problem, ap.Time(**time), methods=())]


def test_steps_grow_and_start_anew_in_each_period():
    assert ends(AT_REST, end=7.0, steps=3, growth=2.0) == pytest.approx([1, 3, 7])
    by_period = replace(AT_REST, source=ap.Periods([(0, 1.0), (3, "x")]))
    assert ends(by_period, end=6.0, steps=4, growth=2.0) == pytest.approx([1, 3, 4, 6])


@pytest.mark.parametrize(
    "source", ["where(t < 0.33, 1, x)", lambda x, t: np.where(t < 0.33, 1.0, x[0]), lambda t: 1.0 * (t > 0.33)]
)
def test_steps_land_on_a_change(source):
    assert ends(replace(AT_REST, source=source), end=1.0, steps=3) == pytest.approx([0.33, 0.665, 1], abs=1e-15)
    assert ends(replace(AT_REST, source=source), end=1.0, steps=[0.1, 0.5]) == [0.1, 0.33, 0.5, 1]


@pytest.mark.parametrize(
    ("formula", "times"),
    [
        ("t > 0.3 and 10*t < 3.00001", [0.3, 0.300001]),
        ("(t < 0.3) + (10*t <= 3)", [0.3]),
        ("mod(t, 0.25) < 0.125", np.arange(1, 8) / 8),
        ("max(sin(7*t), 0)", [math.pi / 7, 2 * math.pi / 7]),
        ("min(2*t, 1) + abs(t - 0.25)", [0.25, 0.5]),
        ("where(t > 0, x < t, 0) + (t < 1) + (t < 5)", []),
    ],
)
def test_every_change_is_found(formula, times):
    assert find_changes([parse_in_time(formula)], 1.0).times == pytest.approx(times, rel=1e-14)


@pytest.mark.parametrize(
    "formula",
    ["(1 + t)*x - y/(2 + t)", "cos(3*x - 2*t)*exp(y - t)", "where(x < 0.5, t*y, sin(t - x))", "(x - t)^2/(t*y + y*t)"],
)
def test_a_separated_formula_has_the_same_values(formula):
    expression, separator = parse_in_time(formula), Separator(0.0, 1.0)
    points, simplices = np.random.default_rng(0).uniform(0.1, 1, (2, 1, 20)), np.zeros(20, int)
    terms = separator.terms(expression).items()
    whole = sum(values_in_time(separator.factor(a), np.array(0.7)) * Program([f])(points, simplices) for a, f in terms)
    assert whole == pytest.approx(Program([at_time(expression, 0.7)])(points, simplices))


@pytest.mark.parametrize("formula", ["sin(9*t)", "sqrt(t)", "exp(-((t - 0.4137)/1e-5)^2)", "t^3", "exp(-1/t)"])
def test_the_remainder_of_a_step_is_enclosed_closely(formula):
    factor = Factor(parse_in_time(formula), "it")
    variation = factor.over(0.0, 1.0)
    square = quad(lambda t: (factor(t) - variation.line(t)) ** 2, 0, 1, points=[0.4136, 0.4137, 0.4138], limit=200)[0]
    assert math.sqrt(square) <= variation.remainder <= 1.2 * math.sqrt(square)


def test_a_boundary_pressure_with_a_pole_in_time_has_no_bound():
    problem = replace(AT_REST, boundaries=[ap.Boundary(pressure="1/(t - 1/pi)")])
    *_, step = ap.evolve(mesh("voronoi", 30), problem, ap.Time(end=1.0, steps=2))
    assert step.upper is None and "No finite range" in step.warnings[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"storage": -1.0}, "the storage is negative"),
        ({"storage": "x - 0.01"}, "the storage is negative"),
        ({"storage": None}, "needs the storage"),
        ({"initial": None}, "needs the pressure at t = 0"),
        ({"initial": "1/0"}, "the initial pressure is not a finite number"),
        ({"storage": "1 + t"}, "may depend on the time"),
        ({"permeability": "1 + t"}, "may depend on the time"),
        ({"permeability": lambda x, t: 1 + t}, "may depend on the time"),
        ({"permeability": ap.Periods([(0, 1.0), (0.5, 2.0)])}, "may depend on the time"),
        ({"leaks": [ap.Leak(conductance="t", pressure=0.0)]}, "may depend on the time"),
        ({"boundaries": [ap.Boundary(where="x < t", pressure=0.0)]}, "may depend on the time"),
        ({"law": ap.Forchheimer(beta=1.0)}, "Darcy's law only"),
        ({"source": "1/t"}, "the source is not a finite number at t = 0"),
        ({"wells": [ap.Well(at=[0.5, 0.5], radius=0.1, rate="x*t")]}, "not on the position"),
        ({"storage": 0.0, "boundaries": [ap.Boundary(flux=0.0)]}, "no storage"),
    ],
)
def test_a_problem_is_refused(changes, message):
    with pytest.raises(ap.InputError, match=message):
        list(ap.evolve(mesh("voronoi", 30), replace(AT_REST, **changes), ap.Time(end=1.0, steps=1)))


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ({"end": 0.0, "steps": 1}, "end must be a positive number"),
        ({"end": 1.0}, "either steps"),
        ({"end": 1.0, "steps": 10**9}, "from 1 to 1,000,000"),
        ({"end": 1.0, "steps": [0.5, 0.2]}, "must increase"),
        ({"end": 1.0, "steps": [0.5, 2.0]}, "past the end"),
        ({"end": 1.0, "steps": 1000, "growth": 10.0}, "lost in the rounding"),
    ],
)
def test_a_time_is_refused(time, message):
    with pytest.raises(ap.InputError, match=message):
        ends(AT_REST, **time)


@pytest.mark.parametrize("periods", [[], [(1, 0.0)], [(0, 0.0), (0, 1.0)], [0, 1]])
def test_periods_are_refused(periods):
    with pytest.raises(ap.InputError, match="period"):
        ap.Periods(periods)


@pytest.mark.parametrize("problem", [AT_REST, ap.Darcy(source="t"), ap.Darcy(source=ap.Periods([(0, 1.0)]))])
def test_a_steady_solve_refuses_what_is_transient(problem):
    with pytest.raises(ap.InputError, match="transient"):
        ap.solve(mesh("voronoi", 30), problem)


def test_memory_does_not_grow_with_the_steps_or_the_periods():
    problem = replace(AT_REST, source=ap.Periods([(k / 30, f"{k}*t") for k in range(30)]))
    steps = ap.evolve(mesh("voronoi", 400), problem, ap.Time(end=1.0, steps=30), methods=["polygonal"])
    next(steps)
    tracemalloc.start()
    sizes = [tracemalloc.get_traced_memory()[0] for _ in steps]
    tracemalloc.stop()
    assert max(sizes[-10:]) < 1.1 * max(sizes[:10])
