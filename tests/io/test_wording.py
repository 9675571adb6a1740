from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.io.wording import interval, rounded_down, rounded_up, verdict


@given(st.floats(-1e300, 1e300), st.integers(1, 12))
def test_bounds_are_rounded_outwards_by_less_than_their_last_digit(value, digits):
    low, high = float(rounded_down(value, digits)), float(rounded_up(value, digits))
    assert low <= value <= high
    assert high - low <= 1.001 * 10 ** (1 - digits) * abs(value) + 1e-320


def test_a_bracket_has_the_digits_that_tell_its_ends_apart():
    assert interval(58.0412, 61.3874) == "between 58.04 and 61.39"
    assert interval(-1.00002346, -1.00001234) == "between -1.000024 and -1.000012"
    assert interval(2.0, 2.0) == "between 2.0 and 2.0"


@pytest.fixture(scope="module")
def bound():
    found = ap.estimate(ap.solve(ap.generate_mesh("cartesian", 4), ap.Darcy(source=1.0)))
    return replace(found, flux_norm=1.0, upper=0.02001, estimates={found.method: 0.02001})


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"components": {"spatial": 1, "algebraic": 0.1}}, "Flux error at most 2.1 %, nearly all from the mesh."),
        ({"components": {"spatial": 1, "algebraic": 2}}, "at most 2.1 %, mostly from the linear solver."),
        ({"lower": 0.01999}, "at most 2.1 % and at least 1.9 %"),
        ({"upper": None}, "No guaranteed bound"),
        ({"flux_norm": 0.0}, "at most 0.0201 (the computed flux is zero)"),
        ({"flux_norm": 0.0, "upper": 0.0}, "exact"),
    ],
)
def test_the_verdict_names_the_size_and_the_cause(bound, changes, expected):
    assert expected in verdict(replace(bound, **changes))
