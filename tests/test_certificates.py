"""The quick part of the search for false certificates. `benchmarks/certificates.py` is the long one."""

import pytest
from certificate_search import KINDS, draw, judge

# One of each kind, from a stretch of seeds in which all styles and treatments occur.
SEEDS = range(129, 129 + len(KINDS))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_drawn_problem_has_a_true_bracket_or_a_conditional_one(seed):
    drawn = draw(seed)
    outcome = judge(drawn)
    assert not outcome.falsehoods, str(drawn)
    assert outcome.knows_error or drawn.known.problem.exact is None
    expected = "conditional" if drawn.setting.style == "untraceable" else "proven"
    assert outcome.status == expected, f"{drawn}: {outcome.reason}"


@pytest.mark.filterwarnings("error")
def test_a_window_far_smaller_than_its_face_is_solved_by_the_mixed_scheme():
    """Its edges cut simplices that are 10⁸ times as long as they are thick."""
    outcome = judge(draw(3012, "window by where"))
    assert outcome.status == "proven" and not outcome.falsehoods
