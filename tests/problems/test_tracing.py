"""A trace has the values of its function, as NumPy computes them; what has no trace is sampled, with the reason."""

import math
from functools import partial

import numpy as np
import pytest
from known_problems import DROP, mesh
from numpy import zeros
from scipy.special import erf, expit

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.problems.fields import scalar_field, tensor_field
from aposteriori_fenicsx.problems.formulas.calculus import derivative
from aposteriori_fenicsx.problems.formulas.program import Program
from aposteriori_fenicsx.problems.formulas.tracing import trace_components

BOX = np.array([[-1.0, 0.0, 0.0], [1.0, 1.0, 1.0]])
POINTS = np.random.default_rng(5).uniform(BOX[0], BOX[1], (300, 3)).T
CENTRE = np.array([0.3, 0.6, 0.5])
LAYERS = np.array([3.0, 1e-3, 50.0, 7.0])
GRID = np.arange(1.0, 257.0).reshape(16, 16)
WELLS = np.random.default_rng(6).random((7, 3))


def values(expressions, points=POINTS):
    return Program(expressions)(points[:, None], np.zeros(points.shape[1], np.int64))[:, 0]


def masks(x):
    k = np.ones(x.shape[1])
    inside = np.linalg.norm(x[:2] - CENTRE[:2, None], axis=0) < 0.4
    k[inside] = 5
    k[x[0] < 0] = np.exp(x[1][x[0] < 0])
    k[~inside] *= 2
    if inside.any():
        k[inside] += x[:, inside].sum(axis=0) + x[2, inside] + x.T[inside, 1]
    k[np.where(x[2] > 0.9)[0]] = -1
    k[x[1] > 0.9] = np.full((x[1] > 0.9).sum(), 4.0)
    np.putmask(k, x[1] < 0.1, np.count_nonzero(x > 0.5, axis=0))
    k /= 3
    return k


def integers_truncate(x):
    k = np.full(len(x[0]), 1)
    k[x[1] > 0.5] = 2.7
    k[x[0] < 0] = 9 * x[0][x[0] < 0]
    return k


def views_share_their_entries(x):
    x[0] -= 0.5
    both = zeros((2, x.shape[1]))
    first = both[0]
    first += x[0]
    both[1, x[1] > 0.5] = 4
    both[both < -1] = -1
    both[..., x[2] > 0.7] *= 3
    return both.sum(axis=0)


def imports_for_itself(x, level=2.0):
    import numpy

    k = numpy.empty(x.shape[1])
    k.fill(level)
    k[x[0] > 0] = 1
    return k


class Rock:
    def __init__(self):
        self.tables = {"k": LAYERS}

    def layer(self, x):
        return self.tables["k"][np.digitize(x[1], [0.2, 0.5, 0.9])]


class Medium(Rock):
    def __call__(self, x):
        return masks(x) + self.layer(x) + super().layer(x)


TRACED = [
    lambda x: 1 + (10 * x)[0],
    lambda x: (x + x)[1] + len(x),
    lambda x: 3.0,
    lambda x: np.linalg.norm(x.T - CENTRE, axis=1) + np.linalg.norm(x, np.inf, 0) + np.linalg.norm(x, ord=1, axis=0),
    lambda x: np.linalg.norm([x[0] - 1, x[1]], axis=0) + np.array([x[0], x[1]]).max(axis=0),
    lambda x: np.all(np.abs(x - CENTRE[:, None]) < 0.4, axis=0).astype(float) + (x > 0.8).any(0),
    lambda x: (x > 0.5).sum(axis=0) + x.mean(axis=0) + np.prod(x, axis=0) + np.vstack([x, x[0] ** 2]).min(0),
    lambda x: (x[0] > 0) + (x[1] > 0.5),
    lambda x: 1 * (x[0] > 0) + (x[1] > 0.5) * (x[2] > 0.5) + ((x[0] > 0) ^ (x[1] > 0.5)),
    lambda x: CENTRE @ x + np.dot(x.T, CENTRE) + np.einsum("in,in->n", x, x) + np.cross(x.T, CENTRE)[:, 0],
    lambda x: np.exp(-((x.T[:, None] - WELLS) ** 2).sum(axis=-1)).sum(axis=1),
    lambda x: np.arange(7.0)[np.argmin(np.linalg.norm(x[None] - WELLS[:, :, None], axis=1), axis=0)],
    lambda x: (5 * x[0]).astype(int) + x[1].astype(bool) + (7 * x[0]).astype(int) // 2 + (9 * x[0]).astype(int) % 4,
    lambda x: np.interp(x[0], [-0.5, 0, 0.2, 0.7], LAYERS) + np.interp(x[1], [0.2, 0.6], [1, 2], left=-1, right=9),
    lambda x: np.select([x[0] < 0, x[1] < 0.5], [x[2], 2], default=7),
    lambda x: np.piecewise(x[0], [x[0] < 0.5, x[0] < 0], [np.sin, lambda t: t**2, 4]),
    lambda x: np.clip(x[0], 0, 0.5) + x[1].clip(max=0.3) + np.heaviside(np.floor(2 * x[0]), 0.25),
    lambda x: np.isclose(x[0], 0.5, atol=0.1) + 2 * np.isclose(x[1], 0.5, 0.3) + np.isclose(x[0], 1),
    lambda x: np.logical_and.reduce([x[0] > 0, x[1] < 0.7, x[2] > 0.2]) + np.maximum.reduce([x[0], x[1]]),
    lambda x: LAYERS[np.digitize(x[1], [0.2, 0.5, 0.9])] + LAYERS[np.digitize(x[0], [0.5, 0, -0.3]) - 1],
    lambda x: np.array([1, 5, 2])[np.searchsorted([0.3, 0.6], x[1])] + np.take(LAYERS, (3 * x[0]).astype(int)),
    lambda x: GRID[(16 * x[1]).astype(int), np.floor(16 * x[2]).astype(int)],
    lambda x: np.choose((x[0] > 0).astype(int), [x[1], 3]) + np.polyval([1, 2, 3], x[0]),
    lambda x: x[0] // 0.3 + np.round(x[1], 1) + np.rint(4 * x[0]) + np.fmod(x[0], 0.3) + np.trunc(3 * x[0]),
    lambda x: 1e20 * (np.log1p(1e-20 * x[1]) + np.expm1(1e-20 * x[0])) + np.log1p(x[1]) + np.expm1(x[0]),
    lambda x: erf(x[0]) + expit(30 * x[0]),
    lambda x: np.zeros_like(x[0]) + np.ones_like(x)[1] + np.full_like(x[0] > 0, 3) + np.asarray(x, dtype=float)[0],
    lambda x: np.divide(1, x[0], out=np.zeros_like(x[0]), where=x[0] > 0.1),
    lambda x: np.sqrt(x[0]) * (x[0] > 0),
    lambda x: [p[0] * p[1] for p in x.T],
    lambda x: np.stack([1 + x[0], x[1], x[2]]),
    lambda x: np.eye(3)[:, :, None] * x[0],
    masks,
    integers_truncate,
    views_share_their_entries,
    partial(imports_for_itself, level=3.0),
    Medium(),
    Rock().layer,
]


@pytest.mark.parametrize("function", TRACED, ids=range(len(TRACED)))
def test_ordinary_numpy_is_traced_with_its_own_meaning(function):
    expressions = trace_components(function, BOX)
    assert not Program(expressions).has_black_box, expressions[0].leaf.reason
    with np.errstate(invalid="ignore"):
        expected = np.asarray(function(POINTS.copy()), float)
    found = values(expressions)
    assert np.allclose(found, expected.reshape(len(found), -1), rtol=1e-12, atol=1e-14, equal_nan=True)
    assert masks.__globals__["np"] is np and type(LAYERS) is np.ndarray


def differs_within(inside):
    """Symbols are no ndarray, so the trace of this function takes the other branch."""
    return lambda x: inside(x) * (2.0 if isinstance(x, np.ndarray) else 1.0)


SAMPLED = [
    (lambda x: np.array([1.0 if a > 0 else 2.0 for a in x[0]]), "branches"),
    (lambda x: np.vectorize(math.sin)(x[0]), "needs their values"),
    (lambda x: np.sort(x, axis=0)[0], "NumPy's sort"),
    (lambda x: np.array(x.tolist())[0], "it uses an array's tolist"),
    (lambda x: x[0] - x[0].mean(), "other points"),
    (lambda x: np.linalg.norm(x), "other points"),
    (lambda x: x[0] + np.arange(x.shape[1]), "alike"),
    (lambda x: x[0] / x.shape[1], "differs"),
    (lambda x: (x[0] > 0) / (x[0] > 0).sum(), "differs"),
    (lambda x: x[0].astype(np.float32), "differs"),
    (lambda x: np.where(np.where(x[0] > 0, 0.1 + 0.2, 0) == 0.3, 1, 2), "differs"),
    (lambda x: np.fmax(np.sqrt(x[0]), 0.5), "differs"),
    (lambda x: np.interp(x[0], np.linspace(0, 1, 999), np.arange(999)), "limit is 256"),
    (differs_within(lambda x: np.linalg.norm(x.T - CENTRE, axis=1) < 1e-6), "differs"),
    (differs_within(lambda x: np.exp(-((x.T - CENTRE) ** 2).sum(axis=1) / 1e-12)), "differs"),
    (differs_within(lambda x: (x[0] + x[1] > 0.4) & (x[0] + x[1] < 0.400001)), "differs"),
    (differs_within(lambda x: np.isclose(x[0], 1, 0, 1e-14)), "differs"),
    (lambda x: np.sort(x, axis=0), "sort"),
]


@pytest.mark.parametrize(("function", "reason"), SAMPLED, ids=range(len(SAMPLED)))
def test_other_functions_keep_their_values_and_say_why(function, reason):
    expressions = trace_components(function, BOX)
    assert reason in expressions[0].leaf.reason
    assert derivative(expressions[0], 0, 1e-5).leaf.reason == expressions[0].leaf.reason
    with np.errstate(invalid="ignore"):
        assert (values(expressions) == function(POINTS)).all()


def test_a_black_box_is_differentiated_by_differences():
    (sampled,) = trace_components(lambda x: np.vectorize(math.sin)(x[0]), BOX)
    assert values([derivative(sampled, 0, 1e-5)])[0] == pytest.approx(np.cos(POINTS[0]))


def test_a_lookup_is_enclosed_by_the_entries_that_a_simplex_meets():
    program = Program(trace_components(lambda x: LAYERS[np.digitize(x[1], [0.2, 0.5, 0.9])], BOX))
    corners = np.array([[0, 1, 0], [0.6, 0.6, 0.95]])[:, :, None]
    assert program.enclose(corners, np.zeros(1, np.int64))[program.outputs[0]] == (7.0, 50.0)


@pytest.mark.parametrize(
    "permeability",
    [lambda x: 1 + (10 * x)[0], lambda x: [1 + 10 * x[0], 3], lambda x: np.diag([1, 2])[:, :, None] * (1 + 10 * x[0])],
)
def test_the_flow_through_a_linear_permeability_is_bracketed(permeability):
    solution = ap.solve(mesh("cartesian", 16), ap.Darcy(permeability=permeability, boundaries=DROP))
    bound = ap.estimate(solution, flow_rate=["xmax"])
    assert not bound.assumes
    assert 4 < bound.boundary_flux["xmax"].lower <= 10 / math.log(11) <= bound.boundary_flux["xmax"].upper


def test_a_vector_is_refused_as_a_source():
    with pytest.raises(ap.InputError, match="3 values a point"):
        ap.solve(mesh("cartesian", 16), ap.Darcy(source=lambda x: x))


def filled_by_masks(x):
    k = np.zeros(x.shape[1])
    k[x[1] < 0.3] = 10
    k[(x[1] >= 0.3) & (x[1] <= 0.6)] = 3
    k[x[1] > 0.6] = 1
    return k


@pytest.mark.parametrize(
    "permeability",
    [
        "10*(y < 0.5) + (y >= 0.5)",
        "10*(x < y) + (x >= y)",
        "1 + 9*((x > 0.3) - (x > 0.4))",
        "10*(hypot(x, y) < 0.5 and x > 0.2) + (hypot(x, y) >= 0.5 or x <= 0.2)",
        filled_by_masks,
        lambda x: np.piecewise(x[0], [x[0] < 0.5, x[0] >= 0.5], [1, 10]),
    ],
)
def test_a_permeability_made_of_complementary_tests_is_enclosed_by_its_values(permeability):
    grid = mesh("cartesian", 16)
    rewritten, given = tensor_field(grid, permeability, "K")[0][0], scalar_field(grid, permeability, "K")
    points = np.round(np.abs(POINTS), 1)
    assert (values([rewritten], points) == values([given], points)).all()
    program, corners = Program([rewritten]), np.array([[0.0, 1, 0], [0, 0, 1]])[:, :, None]
    assert program.enclose(corners, np.zeros(1, np.int64))[program.outputs[0]] == (1, 10)
