"""Problems with leaks, Robin conditions and barriers whose solutions depend on x alone, and are known."""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

import aposteriori_fenicsx as ap


class Known(NamedTuple):
    """A problem on the unit square or cube with `exact`, its true flows, and the true mean pressures at its probes."""

    problem: ap.Darcy
    flows: dict
    probes: dict


@cache
def with_middle(cells):
    """Squares or cubes whose faces on x = 1/2 are the group `middle`."""
    grid = ap.generate_mesh("cartesian", cells, "unit-square" if len(cells) == 2 else "unit-cube")
    labels, catalogue = grid.fragment.labels, grid.fragment.catalogue
    zone = 1000
    labels = replace(labels, zones=np.where(np.abs(labels.anchors[:, 0] - 0.5) < 1e-9, zone, labels.zones))
    catalogue = replace(catalogue, face_groups={**catalogue.face_groups, "middle": np.array([zone])})
    return replace(grid, fragment=replace(grid.fragment, labels=labels, catalogue=catalogue))


def pressure_at(group, value, **more):
    return ap.Boundary(group=group, pressure=value, **more)


def leaky_aquifer():
    """p = 2 + cosh 3(1 - x)/cosh 3, with K = 2 and c = 18."""
    problem = ap.Darcy(
        permeability=2.0,
        source=0.0,
        exact="2 + cosh(3*(1 - x))/cosh(3)",
        boundaries=[pressure_at("xmin", 3.0)],
        leaks=[ap.Leak(name="aquitard", conductance=18.0, pressure=2.0)],
        probes=[ap.Probe(name="strip", where="0.31 < x < 0.62")],
    )
    mean = 2 + (math.sinh(3 * 0.69) - math.sinh(3 * 0.38)) / (3 * 0.31 * math.cosh(3))
    return Known(problem, {"xmin": -6 * math.tanh(3), "aquitard": 6 * math.tanh(3)}, {"strip": mean})


def river():
    """Recharge 1 leaves only through a bed with c = 25 on x < 0.23, which follows no mesh."""
    b = 0.77 / (5 * math.sinh(5 * 0.23))
    bank = 10 + 1 / 25 + b * math.cosh(5 * 0.23)
    problem = ap.Darcy(
        source=1.0,
        exact=f"where(x < 0.23, 10 + 1/25 + {b}*cosh(5*x), {bank} + (0.77^2 - (1 - x)^2)/2)",
        boundaries=[ap.Boundary(group="xmin", flux=0.0)],
        leaks=[ap.Leak(name="river", where="x < 0.23", conductance=25.0, pressure=10.0)],
        probes=[ap.Probe(name="far", where="x > 0.9")],
    )
    return Known(problem, {"river": 1.0}, {"far": bank + 0.77**2 / 2 - 0.01 / 6})


def robin():
    """With f = 2, p = 1 + x - x² passes 1 through either end, by the conductances 4 and 1/2."""
    ends = [pressure_at("xmin", 0.75, conductance=4.0), pressure_at("xmax", -1.0, conductance=0.5)]
    return Known(ap.Darcy(source=2.0, exact="1 + x - x^2", boundaries=ends), {"xmin": 1.0, "xmax": 1.0}, {})


def barrier():
    """u = 1 + 2x, so the jump at the resistance 3 is 6."""
    problem = ap.Darcy(
        source=2.0,
        exact="where(x < 0.5, 8, 2) - x - x^2",
        boundaries=[pressure_at("xmin", 8.0), pressure_at("xmax", 0.0)],
        barriers=[ap.Barrier(group="middle", resistance=3.0)],
        probes=[ap.Probe(name="across", where="0.4 < x < 0.6")],
    )
    return Known(problem, {"xmin": -1.0, "xmax": 3.0}, {"across": 5 - 0.5 - (0.6**3 - 0.4**3) / 0.6})


def line_leak():
    """p = x - x² + |x - 1/2| - 1/2 has the value -1/4 on the line, which takes 2."""
    problem = ap.Darcy(
        source=2.0,
        exact="x - x^2 + abs(x - 0.5) - 0.5",
        boundaries=[pressure_at("xmin", 0.0), pressure_at("xmax", 0.0)],
        leaks=[ap.Leak(group="middle", conductance=8.0, pressure=-0.5)],
    )
    return Known(problem, {"xmin": 0.0, "middle": 2.0}, {})


def drain():
    """Recharge 1, p = 0 at x = 0, and drains at the level 0.1 with c = 25, which run only beyond some x."""

    def inflow(x):
        return x + math.tanh(5 * (1 - x)) / 5

    edge = brentq(lambda x: inflow(x) * x - x * x / 2 - 0.1, 0, 1, xtol=1e-15)
    wet = f"0.1 + (1 - cosh(5*(1 - x))/cosh(5*(1 - {edge})))/25"
    problem = ap.Darcy(
        source=1.0,
        exact=f"where(x < {edge}, {inflow(edge)}*x - x^2/2, {wet})",
        boundaries=[pressure_at("xmin", 0.0)],
        leaks=[ap.Leak(name="drain", conductance=25.0, pressure=0.1, floor=0.1)],
        probes=[ap.Probe(name="dry", where="x < 0.2")],
    )
    return Known(problem, {"xmin": inflow(edge), "drain": 1 - inflow(edge)}, {"dry": inflow(edge) / 10 - 0.04 / 6})


def only_a_drain():
    """The river, as a drain that stays wet."""
    known = river()
    leak = replace(known.problem.leaks[0], floor=10.0)
    return Known(replace(known.problem, leaks=[leak], probes=()), known.flows, {})


def perched_river():
    """The water table stays below the bed, which then gives c (stage - floor) = 3 everywhere."""
    leak = ap.Leak(name="river", conductance=1.5, pressure=12.0, floor=10.0)
    problem = ap.Darcy(source=0.0, exact="3*x - 1.5*x^2", boundaries=[pressure_at("xmin", 0.0)], leaks=[leak])
    return Known(problem, {"xmin": 3.0, "river": -3.0}, {})


KNOWN = {
    make.__name__: make
    for make in (leaky_aquifer, river, robin, barrier, line_leak, drain, only_a_drain, perched_river)
}


def assert_all_hold(bound, known):
    """Every proven number is on the right side of the truth."""
    assert bound.guarantee == "proven", (bound.warnings, bound.assumes)
    assert all(bound.error <= value for method, value in bound.estimates.items() if method not in bound.indicative)
    assert bound.lower is None or bound.lower <= bound.error
    for found, truths in ((bound.boundary_flux, known.flows), (bound.probes, known.probes)):
        for name, truth in truths.items():
            assert found[name].lower <= truth <= found[name].upper, name
