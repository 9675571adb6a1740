"""The examples in the docstrings of the public calls run as they are printed."""

import doctest
import inspect

import pytest

import aposteriori_fenicsx as ap

MAIN_CALLS = {
    "generate_mesh", "read_mesh", "agglomerate", "Darcy", "solve", "estimate", "adapt", "compare",
    "effective_permeability", "foreign_solution", "simulate",
}  # fmt: skip


@pytest.mark.parametrize(
    "name", sorted(MAIN_CALLS | {name for name in ap.__all__ if ">>>" in (getattr(ap, name).__doc__ or "")})
)
def test_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(ap, name)), {}, name, None, 0)
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    assert outcome.attempted > 0 and outcome.failed == 0
