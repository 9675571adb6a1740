"""Stacks of aquifers on the unit square whose solutions are known."""

import math

import numpy as np
from exchange_problems import Known

import aposteriori_fenicsx as ap


def two_aquifers(leakance=6.0):
    """T = 1 and 3. The flow 1 enters the upper one at x = 0, and both have the head 0 at x = 1.

    The mean head (p₀ + 3 p₁)/4 is (1 - x)/4. The difference d solves d'' = k² d with k² = ℓ (1 + 1/3), d'(0) = -1.
    """
    k = math.sqrt(leakance * 4 / 3)
    difference = f"sinh({k}*(1 - x))/({k}*cosh({k}))"
    problem = ap.Darcy(
        permeability=ap.ByLayer([1.0, 3.0]),
        leakance=leakance,
        source=0.0,
        exact=ap.ByLayer([f"(1 - x)/4 + 0.75*{difference}", f"(1 - x)/4 - 0.25*{difference}"]),
        boundaries=[
            ap.Boundary(name="in", group="xmin", layer=0, flux=-1.0),
            ap.Boundary(name="upper", group="xmax", layer=0, pressure=0.0),
            ap.Boundary(name="lower", group="xmax", layer=1, pressure=0.0),
        ],
        probes=[ap.Probe(name="below", layer=1)],
    )
    lower = 0.75 * (1 - 1 / math.cosh(k))
    mean = 1 / 8 - (1 - 1 / math.cosh(k)) / (4 * k * k)
    return Known(problem, {"upper": 1 - lower, "lower": lower}, {"below": mean})


def one_mode(transmissivities, leakances, leak=2.0):
    """Walls all round, a leak to the head 5 on top, and the source cos πx cos πy in the lowest layer.

    The heads are 5 + a cos πx cos πy. The amplitudes a are those of a ladder of conductances.
    """
    to_ground = 2 * math.pi**2 * np.array(transmissivities)
    to_ground[0] += leak
    for layer, leakance in enumerate(leakances):
        to_ground[layer + 1] += 1 / (1 / leakance + 1 / to_ground[layer])
    amplitudes = [1 / to_ground[-1]]
    for layer, leakance in reversed(list(enumerate(leakances))):
        amplitudes.insert(0, amplitudes[0] / (1 + to_ground[layer] / leakance))
    mode = "cos(pi*x)*cos(pi*y)"
    last = len(leakances)
    problem = ap.Darcy(
        permeability=ap.ByLayer(transmissivities),
        leakance=ap.ByLayer(leakances),
        source=ap.ByLayer([0.0] * last + [mode]),
        exact=ap.ByLayer([f"5 + {float(a)!r}*{mode}" for a in amplitudes]),
        boundaries=[ap.Boundary(flux=0.0)],
        leaks=[ap.Leak(name="top", layer=0, conductance=leak, pressure=5.0)],
        probes=[ap.Probe(name="corner", layer=last, where="x < 0.5 and y < 0.5")],
    )
    return Known(problem, {"top": 0.0}, {"corner": 5 + amplitudes[-1] * 4 / math.pi**2})
