"""The search for false certificates: draw a problem, solve and bound it, and hold every number against the truth.

`test_certificates.py` runs a few seeds, and `benchmarks/certificates.py` many.
"""

import math
import tempfile
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import drawn_problems as rock
import numpy as np
from drawn_fields import manufactured, nonlinear_column, sheet_pile, slanted_wells
from drawn_problems import Known, Setting
from drawn_strips import aquifer

import aposteriori_fenicsx as ap

GENERATORS = ("voronoi", "cartesian", "simplex", "agglomerated")
SCHEMES = ("hfv", "tpfa", "mpfa", "mimetic", "vem", "hho", "mixed")
STYLES = ("formula", "traceable", "untraceable")
# What is done between drawing a problem and bounding its solution: these keep the fluxes balanced, and those do not.
BALANCED = ("as solved", "as solved", "archived", "refined")
UNBALANCED = ("perturbed", "stopped early")
METHODS = ("polygonal", "sharp")
# The true error's square is a difference of energies, and holds the solver's and quadrature's errors in those.
ENERGY_ROUNDING = 1e-5
# The error against `exact` is integrated to this share of itself, and to the next of the flux's norm.
ERROR_QUADRATURE = 1e-4
FLUX_ROUNDING = 1e-9

LINEAR = ("none", "two-sided")
ONE_SIDED = ("none", "wet", "dry", "partly dry")
JOINTS = ("plain", "river", "perched river", "resistance", "wall", "pressure")
KINDS = {
    "round well": rock.round_well,
    "box well": rock.box_well,
    "line well": rock.line_well,
    "Gaussian well": rock.gaussian_well,
    "thin wall": partial(rock.thin_layer, in_series=True),
    "thin channel": partial(rock.thin_layer, in_series=False),
    "layers in series": partial(rock.layers, in_series=True),
    "layers in parallel": partial(rock.layers, in_series=False),
    "smooth medium": rock.smooth_medium,
    "window by where": rock.window_by_where,
    "window by flux": rock.window_by_flux,
    "leaky strips": partial(aquifer, leaks=LINEAR, joints=["plain"]),
    "drained strips": partial(aquifer, leaks=ONE_SIDED, joints=["plain"]),
    "Robin ends": partial(aquifer, leaks=["none"], joints=["plain"], ends=["robin"]),
    "rivers on lines": partial(aquifer, leaks=["none"], joints=["river", "river", "perched river"]),
    "resistances": partial(aquifer, leaks=["none"], joints=["resistance"]),
    "walls and inner pressures": partial(aquifer, leaks=LINEAR, joints=["wall", "pressure"]),
    "strips of all kinds": partial(aquifer, leaks=LINEAR + ONE_SIDED, joints=JOINTS),
    "leaky patches": partial(manufactured, well_counts=[0], leak_counts=[1, 2]),
    "wells and probes": partial(manufactured, well_counts=[1, 2], leak_counts=[0, 0, 1]),
    "slanted wells": slanted_wells,
    "sheet pile": sheet_pile,
    "nonlinear column": nonlinear_column,
}


@dataclass(frozen=True)
class Drawn:
    """A problem, and how it is to be solved."""

    kind: str
    setting: Setting
    generator: str
    cells: int
    scheme: str
    known: Known
    treatment: str

    def __str__(self):
        grid = f"{self.cells} {self.generator} cells in {self.setting.dimension}D"
        return f"{self.kind}, {self.setting.style}, {self.scheme} on {grid}, {self.treatment}"


def kind_of(seed):
    """Consecutive seeds go through the kinds in turn."""
    return list(KINDS)[seed % len(KINDS)]


def draw(seed, kind=None):
    """The problem of this seed, by default of the seed's own kind."""
    random = np.random.default_rng(seed)
    d = 3 if random.random() < 0.25 else 2
    low = np.zeros(d)
    sides = np.ones(d)
    if random.random() < 0.6:
        sides = 10 ** random.uniform(-2, 3) * random.uniform(0.5, 2, d)
        low = sides * random.uniform(-1, 1, d) * random.choice([0, 1, 100])
    style = str(random.choice(STYLES, p=[0.5, 0.4, 0.1]))
    setting = Setting(random, low, low + sides, int(random.integers(d)), style)
    kind = kind or kind_of(seed)
    cells = round(setting.magnitude(8, 27) if d == 3 else setting.magnitude(9, 100))
    generator = setting.pick(*GENERATORS)
    scheme = setting.pick(*SCHEMES)
    known = KINDS[kind](setting)
    if known.problem.law and scheme == "mpfa":
        # That scheme takes Darcy's law only.
        scheme = "tpfa"
    treatment = setting.pick(*BALANCED, *(UNBALANCED if known.drop is None else ()))
    return Drawn(kind, setting, generator, cells, scheme, known, treatment)


@dataclass(frozen=True)
class Outcome:
    """What the product made of a drawn problem.

    Attributes:
        status: "proven", "conditional", "no bound" (for any one flow or probe) or "refused".
        reason: The product's words, unless all brackets are proven.
        width: Of the widest bracket of a flow, over the largest true flow.
        falsehoods: The numbers that are called proven and lie on the wrong side of the truth.
        knows_error: Whether the true error is known, so that the upper and lower bounds were checked too.
    """

    status: str
    reason: str = ""
    width: float | None = None
    falsehoods: tuple[str, ...] = ()
    knows_error: bool = False


def judge(drawn):
    """Solve and bound the problem, and hold the result against the truth."""
    known = drawn.known
    try:
        bound = bounded(drawn)
    except (ap.InputError, ap.ComputationError) as error:
        return Outcome("refused", str(error))
    error = _true_error(bound, drawn.setting, known)
    falsehoods = (*_false_brackets(bound, known), *(_false_bounds(bound, *error) if error else ()))
    checked = {"falsehoods": () if bound.assumes else falsehoods, "knows_error": error is not None}
    flows = [bound.boundary_flux[name] for name in known.flows]
    if any(bracket.lower is None for bracket in (*flows, *bound.probes.values())):
        return Outcome("no bound", " ".join(bound.warnings), **checked)
    width = max(flow.upper - flow.lower for flow in flows) / (max(map(abs, known.flows.values())) or 1.0)
    return Outcome("conditional" if bound.assumes else "proven", " ".join(bound.assumes), width, **checked)


def bounded(drawn):
    """The bound, with the lower one and all brackets, after the drawn treatment."""
    setting = drawn.setting
    problem = drawn.known.problem
    random = drawn.setting.random
    mesh = ap.generate_mesh(drawn.generator, drawn.cells, [setting.low, setting.high])
    asked = {"methods": METHODS, "lower": True, "flow_rate": list(drawn.known.flows)}
    if drawn.treatment == "refined":
        return list(ap.adapt(mesh, problem, 0.0, levels=2, scheme=drawn.scheme, **asked))[-1]
    early = {"max_iterations": 1, "linear_solver": "multigrid"} if drawn.treatment == "stopped early" else {}
    solution = ap.solve(mesh, problem, drawn.scheme, **early)
    if drawn.treatment == "perturbed":
        noise = setting.magnitude(1e-4, 0.3)
        flux = solution.face_flux
        pressure = solution.pressure
        flux = flux + noise * np.abs(flux).mean() * random.normal(size=len(flux))
        pressure = pressure + noise * np.ptp(solution.head) * random.normal(size=len(pressure))
        solution = replace(solution, face_flux=flux, pressure=pressure, on_simplices=None, parts=None)
    if drawn.treatment == "archived":
        with tempfile.TemporaryDirectory() as folder:
            ap.write_solution(Path(folder) / "solution.npz", solution)
            solution = ap.read_solution(Path(folder) / "solution.npz", problem, slits="keep")
    return ap.estimate(solution, **asked)


def _false_brackets(bound, known):
    largest_flow = max(map(abs, known.flows.values()))
    truths = [(name, bound.boundary_flux[name], flow, largest_flow) for name, flow in known.flows.items()]
    truths += [(name, bound.probes[name], mean, 1 + abs(mean)) for name, mean in known.probes.items()]
    for name, bracket, truth, size in truths:
        slack = known.rounding * size
        if bracket.lower is not None and not bracket.lower - slack <= truth <= bracket.upper + slack:
            yield f"{name}: {truth} is outside [{bracket.lower}, {bracket.upper}]"


def _true_error(bound, setting, known):
    """Two numbers between which it lies; None if it is not known."""
    if known.drop is not None:
        # ‖u‖² = Δp Q, and for a balanced u_h, (K⁻¹u, u_h) = Δp Q_h.
        energies = known.drop * known.flows[setting.outlet] + bound.flux_norm**2
        square = energies + 2 * known.drop * bound.boundary_flux[setting.inlet].value
        return [math.sqrt(max(square + sign * ENERGY_ROUNDING * energies, 0)) for sign in (-1, 1)]
    if bound.error is None or any("`error` is approximate" in text for text in bound.warnings):
        return None
    slack = ERROR_QUADRATURE * bound.error + FLUX_ROUNDING * bound.flux_norm
    return [bound.error - slack, bound.error + slack]


def _false_bounds(bound, least, most):
    for method, estimate in bound.estimates.items():
        if method not in bound.indicative and not estimate >= least:
            yield f"the error is at least {least}, but its bound by {method} is {estimate}"
    if bound.lower is not None and not bound.lower <= most:
        yield f"the error is at most {most}, but its lower bound is {bound.lower}"
