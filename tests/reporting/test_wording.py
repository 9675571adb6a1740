import json
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.estimators.bound import BoundaryFlux
from aposteriori_fenicsx.reporting.reports.upscaling import upscaling_verdict
from aposteriori_fenicsx.reporting.wording import (
    estimate_rows,
    flow,
    interval,
    rounded_down,
    rounded_up,
    verdict,
    with_assumptions,
)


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


PREMISE = "The source could only be sampled."


@pytest.mark.parametrize(
    ("changes", "guarantee", "start", "banner"),
    [
        ({}, "proven", "Flux error at most", "verdict"),
        ({"upper": 0.3}, "proven", "Flux error at most", "verdict caution"),
        ({"upper": 1000.0}, "proven", "Flux error at most", "verdict doubtful"),
        ({"assumes": (PREMISE,)}, "conditional", "Conditional bound", "verdict caution"),
        ({"upper": None}, "indicative", "No guaranteed bound", "verdict doubtful"),
    ],
)
def test_the_json_and_the_report_agree_on_what_a_bound_is_worth(bound, tmp_path, changes, guarantee, start, banner):
    ap.write_results(tmp_path, replace(bound, **changes))
    result, report = json.loads((tmp_path / "result.json").read_text()), (tmp_path / "report.html").read_text()
    assert result["guarantee"] == guarantee and f'<p class="{banner}">{start}' in report
    assert (result["assumes"] == [PREMISE]) == (PREMISE in report) == (guarantee == "conditional")


def test_nothing_of_a_conditional_bound_is_called_guaranteed(bound):
    conditional = replace(bound, assumes=(PREMISE,))
    assert with_assumptions(verdict(conditional), conditional.assumes).endswith(PREMISE)
    assert {row[2] for row in estimate_rows(conditional)[1:]} == {"conditional"}
    assert "under the assumptions" in flow(BoundaryFlux(1.0, 0.9, 1.1), conditional.assumes)


def test_comparisons_and_upscaling_are_as_conditional_as_their_mesh():
    mesh = ap.generate_mesh("cartesian", 4)
    catalogue = replace(mesh.fragment.catalogue, assumes=(PREMISE,))
    mesh = replace(mesh, fragment=replace(mesh.fragment, catalogue=catalogue))
    comparison = ap.compare(mesh, ap.Darcy(source=1.0), 2)
    score = comparison.uniform[-1].scores["sharp"]
    assert comparison.assumes == (PREMISE,) and score.conditional and not score.guaranteed
    axes = ap.effective_permeability(mesh, 2.0)
    assert axes[0].assumes == (PREMISE,) and upscaling_verdict(axes).startswith("Conditional")
