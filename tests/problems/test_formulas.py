import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aposteriori_fenicsx import InputError
from aposteriori_fenicsx.problems.formulas.calculus import derivative
from aposteriori_fenicsx.problems.formulas.parsing import parse
from aposteriori_fenicsx.problems.formulas.program import Program

POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (3, 1, 50))
X, Y, Z = POINTS[:, 0]
NOWHERE = np.zeros(50, np.int64)


def values(expression, points=POINTS):
    return Program([expression])(points, NOWHERE[: points.shape[2]])[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2 + 2**y*z", -(X**2) + 2**Y * Z),
        ("2^3^2 / 1.0D+2", 5.12 + 0 * X),
        ("where(0.3 < x <= 0.6 or not y > 0.5, sin(pi*x), atan2(y, -x))", None),
        ("max(x, y, z) - min(x, 0.5) + x % 0.25", np.maximum(np.maximum(X, Y), Z) - np.minimum(X, 0.5) + X % 0.25),
        ("(x - 1)^3 * (y - 1)^-2 + cbrt(-z)", (X - 1) ** 3 / (Y - 1) ** 2 - np.cbrt(Z)),
        ("(x < 0.5) == (y < 0.5)", 1.0 * ((X < 0.5) == (Y < 0.5))),
    ],
)
def test_formulas_mean_what_they_say(text, expected):
    if expected is None:
        expected = np.where(((X > 0.3) & (X <= 0.6)) | (Y <= 0.5), np.sin(np.pi * X), np.arctan2(Y, -X))
    assert values(parse(text))[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("__import__('os').getcwd()", "not arithmetic"),
        ("x.real", "not arithmetic"),
        ("sinn(x)", "did you mean 'sin'"),
        ("t + 1", "unknown name 't'"),
        ("sin(x, y)", "cannot take 2"),
        ("1,5", "decimals"),
        ("2x", "cannot read"),
        ("", "cannot read"),
        ("(" * 5000 + "x" + ")" * 5000, "formula"),
        ("-" * 10_000 + "x", "nested too deeply"),
        ("(" * 100_000 + "x" + ")" * 100_000, "the limit is"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_formulas_are_refused(text, complaint):
    with pytest.raises(InputError, match=complaint):
        parse(text)


FUNCTIONS = ["sin", "cos", "exp", "tanh", "atan", "abs", "erf", "sinh", "cosh", "sqrt", "log", "tan", "asin", "floor"]


@st.composite
def formulas(draw, depth=3):
    def part():
        return draw(formulas(depth - 1))

    def pick(*choices):
        return draw(st.sampled_from(choices))

    match draw(st.integers(0, 5)) if depth else 0:
        case 1:
            return f"{pick(*FUNCTIONS)}({part()})"
        case 2:
            return f"({part()} {pick(*'+-*/<')} {part()})"
        case 3:
            return f"({part()})^{pick(2, 3, 5, 6, -1, 1.5)}"
        case 4:
            return f"{pick('min', 'max', 'atan2')}({part()}, {part()})"
        case 5:
            return f"where({part()} < 0.5, {part()}, {part()})"
    return pick("x", "y", "z", "0.7", "(-1.5)", "3")


@settings(max_examples=300)
@given(formulas())
def test_enclosures_hold_every_value(text):
    random, program = np.random.default_rng(1), Program([parse(text)])
    corners = random.uniform(-1, 1, (3, 1, 50)) + 0.3 * random.uniform(-1, 1, (3, 4, 50))
    points = 0.999 * random.dirichlet(np.ones(4), 40) @ corners + 0.001 * corners.mean(axis=1, keepdims=True)
    samples = program(points, NOWHERE)[0]
    defined = np.isfinite(np.broadcast_arrays(samples, *program.run(points, NOWHERE))).all(axis=(0, 1))
    low, high = program.enclose(corners, NOWHERE)[program.outputs[0]]
    with np.errstate(invalid="ignore"):
        slack = 1e-9 * (1 + np.abs(samples))
        assert not ((samples < low - slack) | (samples > high + slack))[:, defined].any()


@settings(max_examples=200)
@given(formulas())
def test_derivatives_match_difference_quotients(text):
    expression, shift = parse(text), 1e-6 * np.eye(3)[:, :1, None]
    with np.errstate(all="ignore"):
        near, far = (
            (values(expression, POINTS + k * shift) - values(expression, POINTS - k * shift)) / (2e-6 * k)
            for k in (1, 2)
        )
        smooth = (np.abs(near - far) < 1e-6 * (1 + np.abs(near))) & (np.abs(values(expression)) < 1e3)
    exact = values(derivative(expression, 0, 0.0))
    smooth &= np.isfinite(exact)
    assert exact[smooth] == pytest.approx(near[smooth], rel=1e-4, abs=1e-4)
