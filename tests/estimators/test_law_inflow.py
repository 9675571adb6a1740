"""Forchheimer's law with flows through sides that vary within them, where the residual is measured in L³."""

import numpy as np
import pytest
from known_problems import DOMAINS, assert_holds, mesh
from scipy.integrate import quad

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.problems import inequalities

LAW = ap.Forchheimer(1.0, 10.0)
# With p = -(x + xy/2), the flux out through x = 0 is -(1 + y/2)/k, and k = (1 + √(1 + 40 |∇p|))/2.
PRESSURE = "-(x + x*y/2)"
OUTFLOW = "-2*(1 + y/2)/(1 + sqrt(41 + 20*y))"


@pytest.mark.parametrize(("d", "cells", "effectivity"), [(2, 100, 1.3), (3, 27, 2.0)])
@pytest.mark.parametrize("kind", ["inflow", "robin"])
def test_a_flow_that_varies_within_the_faces(kind, d, cells, effectivity):
    inlet = {"flux": OUTFLOW} if kind == "inflow" else {"conductance": "2 + y", "pressure": f"-({OUTFLOW})/(2 + y)"}
    sides = [ap.Boundary(group="xmin", **inlet), ap.Boundary(where="x > 0", pressure=PRESSURE)]
    bound = ap.estimate(
        ap.solve(mesh("cartesian", cells, DOMAINS[d]), ap.Darcy(exact=PRESSURE, boundaries=sides, law=LAW))
    )
    assert_holds(bound)
    assert bound.guarantee == "proven"
    assert bound.upper < effectivity * bound.error


@pytest.mark.parametrize("inflow", ["sin(8*pi*y)", "where(y < 0.05, -5, 0)", "-y^(-0.35)"])
def test_an_inflow_that_the_faces_do_not_resolve(inflow):
    """One that cancels on every coarse face, one that is narrower than a face, and one that is not in L³."""
    problem = ap.Darcy(
        boundaries=[ap.Boundary(group="xmin", flux=inflow), ap.Boundary(group="xmax", pressure=0)], law=LAW
    )
    coarse, fine = (ap.estimate(ap.solve(mesh("cartesian", cells), problem)) for cells in (16, 400))
    assert coarse.guarantee == fine.guarantee == "proven"
    assert fine.upper < coarse.upper


def test_the_trace_constants_hold_for_boundary_layers():
    """On the triangle (0, 0), (1, 0), (0, 1), with g = cos(πx) on y = 0 and φ = g exp(-ay)."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    y, s = np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2)
    x, weights = s * (1 - y), np.outer(weights, weights) * (1 - y) / 4
    shape = (2, np.ones(1), np.full(1, 0.5))
    cubic_norm = quad(lambda x: abs(np.cos(np.pi * x)) ** 3, 0, 1)[0] ** (1 / 3)
    for a in (0.0, 1.0, 5.0, 30.0):
        slope = np.hypot(np.pi * np.sin(np.pi * x), a * np.cos(np.pi * x)) * np.exp(-a * y)
        scale = np.sqrt(2) * 0.5 ** (-1 / 6) * np.sum(weights * slope**1.5) ** (2 / 3)
        assert inequalities.cubic_trace(*shape)[0] * cubic_norm * scale >= 0.5
        assert inequalities.trace(*shape, 1.5)[0] * np.sqrt(0.5) * scale >= 0.5
