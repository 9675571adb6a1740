import numpy as np
import pytest

import aposteriori_fenicsx as ap


@pytest.fixture(scope="module")
def corner():
    problem = ap.Darcy(exact="(x^2 + y^2)^(1/3) * sin(2/3 * atan2(y - x, x + y) + pi/2)", source=0.0)
    return ap.compare(ap.generate_mesh("cartesian", [6, 6], "l-shape"), problem, 3)


def test_every_guaranteed_estimate_is_above_the_error_on_every_mesh(corner):
    trials = [trial for run in (corner.uniform, *corner.adaptive.values()) for trial in run]
    assert all(score.effectivity >= 1 for trial in trials for score in trial.scores.values() if score.guaranteed)
    assert [trial.level.cells for trial in corner.uniform] == [27, 108, 432]


def test_at_a_corner_each_estimate_leads_to_less_error_with_no_more_cells(corner):
    assert len(corner.adaptive) == 4
    for *_, last in corner.adaptive.values():
        assert last.level.cells <= 432 and last.reference < corner.uniform[-1].reference


def test_the_correlation_is_numpys(corner):
    for method, score in corner.uniform[-1].scores.items():
        pair = corner.bound.estimate_cells[method].array, corner.bound.error_cells.array
        assert score.correlation == pytest.approx(np.corrcoef(pair)[0, 1])


def test_with_no_exact_pressure_sharp_is_the_reference_and_an_unusable_method_is_left_out():
    found = ap.compare(ap.generate_mesh("cartesian", [4, 4]), ap.Darcy(source=1.0), 1, scheme="mpfa")
    (trial,) = found.uniform
    assert found.reference == "sharp" and trial.scores["sharp"].effectivity == 1 and not found.adaptive
    assert "polygonal-scheme" not in trial.scores and "polygonal-scheme" in found.warnings[0]
