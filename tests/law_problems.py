"""Problems under nonlinear laws whose flows and mean pressures are known, from ordinary integrals."""

from dataclasses import replace

import numpy as np
from exchange_problems import Known, pressure_at
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import aposteriori_fenicsx as ap

# Each law with its φ(r) = k(r) r, written out once more.
LAWS = {
    "forchheimer": (ap.Forchheimer(1.0, 4.0), lambda r: r + 4 * r * abs(r)),
    "saturating": (ap.Saturating(1.0, 5.0), lambda r: r + 4 * r / np.sqrt(1 + r * r)),
    "own": (ap.MonotoneLaw("1 + tanh(r)", C=2.2), lambda r: r + r * np.tanh(abs(r))),
}
STRIP = ap.Probe(name="strip", where="0.31 < x < 0.62")


def along_x(name, source=0.0, leak=None, robin=None, resistance=0.0, line=None):
    """p = 2 at x = 0 and 0 at x = 1, or beyond a Robin face there, by shooting on the inflow.

    `leak` is (c, p_out, floor or None) and `line` is (c, p_out) on x = 1/2, where a barrier may have a resistance.
    """
    law, drive = LAWS[name]

    def lost(p):
        return 0.0 if leak is None else leak[0] * ((p if leak[2] is None else max(p, leak[2])) - leak[1])

    def shoot(inflow):
        """p, u and ∫ p at x = 0.31, 0.5, 0.62 and 1; and the flow into the line."""
        states, state, taken = [], np.array([2.0, inflow, 0.0]), 0.0
        for span in ((0, 0.31), (0.31, 0.5), (0.5, 0.62), (0.62, 1)):
            state = solve_ivp(
                lambda _, y: [-drive(y[1]), source - lost(y[0]), y[0]], span, state, "DOP853", rtol=1e-13, atol=1e-13
            ).y[:, -1]
            if span[1] == 0.5:
                taken = line[0] * (state[0] - line[1]) if line else 0.0
                state = state - [resistance * state[1], taken, 0.0]
            states.append(state)
        return states, taken

    def miss(inflow):
        p, u, _ = shoot(inflow)[0][-1]
        return p - (u / robin if robin else 0.0)

    inflow = brentq(miss, -0.6, 1.3, xtol=1e-14)
    states, taken = shoot(inflow)
    flows = {"xmin": -inflow, "xmax": states[-1][1]}
    leaks = []
    if leak:
        leaks.append(ap.Leak(name="leak", conductance=leak[0], pressure=leak[1], floor=leak[2]))
        flows["leak"] = source + inflow - states[-1][1] - taken
    if line:
        leaks.append(ap.Leak(group="middle", conductance=line[0], pressure=line[1]))
        flows["middle"] = taken
    problem = ap.Darcy(
        source=source,
        boundaries=[pressure_at("xmin", 2.0), pressure_at("xmax", 0.0, conductance=robin)],
        leaks=leaks,
        barriers=[ap.Barrier(group="middle", resistance=resistance)] if resistance else [],
        probes=[STRIP],
        law=law,
    )
    return Known(problem, flows, {"strip": (states[2][2] - states[0][2]) / 0.31})


def widening(name):
    """A pure pressure drop of 2 with K = (1 + x)², so that the speed is u/(1 + x)."""
    law, drive = LAWS[name]

    def pressure(u, x):
        return 2 - quad(lambda s: drive(u / (1 + s)) / (1 + s), 0, x, epsabs=1e-14)[0]

    u = brentq(pressure, 0, 10, args=(1.0,), xtol=1e-15)
    ends = [pressure_at("xmin", 2.0), pressure_at("xmax", 0.0)]
    problem = ap.Darcy(permeability="(1 + x)^2", boundaries=ends, probes=[STRIP], law=law)
    return Known(problem, {"xmin": -u, "xmax": u}, {"strip": quad(lambda x: pressure(u, x), 0.31, 0.62)[0] / 0.31})


def manufactured():
    """p = -(x + xy/2 + y²/4), given at x = 0 and x = 1, with inflows that vary on the other sides."""
    law, drive = LAWS["forchheimer"]

    def flux(x, y):
        gradient = np.array([1 + y / 2, (x + y) / 2])
        size = np.linalg.norm(gradient)
        return gradient / size * brentq(lambda r: drive(r) - size, 0, 10, xtol=1e-15)

    compliance = "2/(1 + sqrt(1 + 16*sqrt((1 + y/2)^2 + (x + y)^2/4)))"
    exact = "-(x + x*y/2 + y^2/4)"
    sides = [
        pressure_at("xmin", exact),
        pressure_at("xmax", exact),
        ap.Boundary(group="ymin", flux=f"-(x + y)/2*{compliance}"),
        ap.Boundary(group="ymax", flux=f"(x + y)/2*{compliance}"),
    ]
    flows = {"xmin": -quad(lambda y: flux(0, y)[0], 0, 1)[0], "xmax": quad(lambda y: flux(1, y)[0], 0, 1)[0]}
    problem = ap.Darcy(exact=exact, boundaries=sides, probes=[STRIP], law=law)
    return Known(problem, flows, {"strip": -(1.25 * 0.465 + 1 / 12)})


def assert_brackets_hold(bound, known):
    """The bound is proven and each bracket holds its truth. Returns their widths."""
    assert bound.guarantee == "proven", (bound.warnings, bound.assumes)
    widths = {}
    for brackets, truths in ((bound.boundary_flux, known.flows), (bound.probes, known.probes)):
        for name, truth in truths.items():
            assert brackets[name].lower <= truth <= brackets[name].upper, name
            widths[name] = brackets[name].upper - brackets[name].lower
    return widths


def with_gravity(known):
    """The same heads, with G = (0.7, 0): every pressure is larger by 0.7 x."""
    ends = [replace(end, pressure=f"{end.pressure} + 0.7*x") for end in known.problem.boundaries]
    problem = replace(known.problem, boundaries=ends, gravity=[0.7, 0.0, 0.0])
    return Known(problem, known.flows, {"strip": known.probes["strip"] + 0.7 * 0.465})
