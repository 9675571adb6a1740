"""Problems drawn at random, stated as users state them, whose flow follows from conservation or from resistances.

The search for false certificates runs them: a few in `test_certificates.py`, many in `benchmarks/certificates.py`.
A kind of problem is a function from a `Setting` to a `Known`, and a line in `KINDS`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

import aposteriori_fenicsx as ap

GENERATORS = ("voronoi", "cartesian", "simplex", "agglomerated")
SCHEMES = ("hfv", "tpfa", "mpfa", "mimetic", "vem", "hho", "mixed")
STYLES = ("formula", "traceable", "untraceable")
# The rounding of a true flow's own formula.
FLOW_ROUNDING = 1e-13
# The true error's square is a difference of energies, and holds the solver's and quadrature's errors in those.
ENERGY_ROUNDING = 1e-5


@dataclass(frozen=True)
class Setting:
    """What all kinds draw alike. The flow leaves through the upper end of `axis`, in the box from `low` to `high`."""

    random: np.random.Generator
    low: np.ndarray
    high: np.ndarray
    axis: int
    style: str

    @property
    def dimension(self):
        return len(self.low)

    @property
    def sides(self):
        return self.high - self.low

    @property
    def across(self):
        """The other axes."""
        return [axis for axis in range(self.dimension) if axis != self.axis]

    @property
    def inlet(self):
        return "xyz"[self.axis] + "min"

    @property
    def outlet(self):
        return "xyz"[self.axis] + "max"

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def magnitude(self, least, most):
        """A number whose logarithm is uniform."""
        return math.exp(self.random.uniform(math.log(least), math.log(most)))

    def radius(self):
        return self.magnitude(1e-5, 0.1) * float(self.sides.min())

    def centre(self):
        """Further than any radius from the boundary. Some coordinates are the middle, where meshes have faces."""
        shares = self.random.uniform(0.2, 0.8, self.dimension)
        return self.low + self.sides * np.where(self.random.random(self.dimension) < 0.15, 0.5, shares)

    def field(self, formula, *functions):
        """The formula, or one of the functions that mean the same, in this setting's style."""
        function = self.pick(*functions)
        if self.style == "untraceable":
            # As a call of compiled code does, this needs the numbers themselves.
            return lambda x: function(np.frombuffer(x.tobytes()).reshape(x.shape))
        return formula if self.style == "formula" else function


@dataclass(frozen=True)
class Known:
    """A problem and its true flow out through the outlet. `drop` is given where only a drop of pressure drives it."""

    problem: ap.Darcy
    flow: float
    drop: float | None = None


@dataclass(frozen=True)
class Region:
    """A set, as a formula's test and as a NumPy function's, and its measure along the axes that it depends on."""

    formula: str
    holds: Callable
    measure: float


def ball(setting, axes):
    centre, radius = setting.centre()[axes], setting.radius()
    offsets = [f"{'xyz'[axis]} - {place}" for axis, place in zip(axes, centre, strict=True)]
    formula = setting.pick(
        f"hypot({', '.join(offsets)}) < {radius}", " + ".join(f"({offset})^2" for offset in offsets) + f" <= {radius}^2"
    )
    holds = setting.pick(
        lambda x: np.linalg.norm(x[axes] - centre[:, None], axis=0) < radius,
        lambda x: np.linalg.norm(x.T[:, axes] - centre, axis=1) <= radius,
        lambda x: ((x[axes].T - centre) ** 2).sum(axis=1) < radius**2,
        lambda x: np.sqrt(sum((x[axis] - place) ** 2 for axis, place in zip(axes, centre, strict=True))) < radius,
        lambda x: np.einsum("in,in->n", x[axes] - centre[:, None], x[axes] - centre[:, None]) < radius**2,
    )
    return Region(formula, holds, math.pi * radius**2 * (4 / 3 * radius if len(axes) == 3 else 1))


def box(setting, axes):
    centre = setting.centre()[axes]
    halves = setting.radius() * setting.random.uniform(0.5, 1.5, len(axes))
    start, end = centre - halves, centre + halves
    formula = " and ".join(f"{a} < {'xyz'[axis]} < {b}" for axis, a, b in zip(axes, start, end, strict=True))
    holds = setting.pick(
        lambda x: np.all((x[axes] > start[:, None]) & (x[axes] < end[:, None]), axis=0),
        lambda x: np.logical_and.reduce([*(x[axes] >= start[:, None]), *(x[axes] <= end[:, None])]),
        lambda x: ~((x.T[:, axes] < start) | (x.T[:, axes] > end)).any(axis=1),
        lambda x: np.maximum(start[:, None] - x[axes], x[axes] - end[:, None]).max(axis=0) < 0,
    )
    return Region(formula, holds, float(np.prod(end - start)))


def two_valued(setting, region, inside, outside):
    """The field that has one value in the region and another elsewhere."""

    def assigned(x):
        values = np.full(x.shape[1], outside)
        values[region.holds(x)] = inside
        return values

    def filled(x):
        values, mask = np.zeros_like(x[0]), region.holds(x)
        values[mask] += inside
        values[~mask] = outside
        return values

    return setting.field(
        f"where({region.formula}, {inside}, {outside})",
        assigned,
        filled,
        lambda x: np.where(region.holds(x), inside, outside),
        lambda x: inside * region.holds(x).astype(float) + outside * ~region.holds(x),
        lambda x: np.select([region.holds(x)], [inside], outside),
        lambda x: np.array([outside, inside])[region.holds(x).astype(int)],
    )


def drained(setting, flow, source=None, inflow=None):
    """Whatever enters leaves through the only boundary with a pressure."""
    outlet = ap.Boundary(group=setting.outlet, pressure=setting.pick(0.0, 10.0))
    boundaries = [outlet] if inflow is None else [outlet, inflow]
    return Known(ap.Darcy(permeability=setting.magnitude(1e-3, 1e3), source=source, boundaries=boundaries), flow)


def well(setting, region):
    rate = setting.pick(1, -1) * setting.magnitude(1e-3, 1e3)
    return drained(setting, rate, two_valued(setting, region, rate / region.measure, 0.0))


def round_well(setting):
    return well(setting, ball(setting, list(range(setting.dimension))))


def box_well(setting):
    return well(setting, box(setting, list(range(setting.dimension))))


def line_well(setting):
    """A cylinder, or in 2D a trench, from the bottom to the top, upright or slanted."""
    d, radius = setting.dimension, setting.radius()
    bottom, top = setting.centre(), setting.centre()
    top = setting.pick(top, bottom).copy()
    bottom[-1], top[-1] = setting.low[-1], setting.high[-1]
    slopes = (top - bottom)[:-1] / setting.sides[-1]
    height = f"({'xyz'[d - 1]} - {bottom[-1]})"
    squares = [f"({'xyz'[axis]} - {bottom[axis]} - {slopes[axis]}*{height})^2" for axis in range(d - 1)]

    def holds(x):
        middle = bottom[:-1, None] + np.outer(slopes, x[d - 1] - bottom[-1])
        return np.linalg.norm(x[: d - 1] - middle, axis=0) < radius

    section = math.pi * radius**2 if d == 3 else 2 * radius
    return well(setting, Region(f"sqrt({' + '.join(squares)}) < {radius}", holds, section * setting.sides[-1]))


def bell_integral(centre, width, start, end):
    """Of exp(-((s - centre)/width)²)."""
    return width * math.sqrt(math.pi) / 2 * (math.erf((end - centre) / width) - math.erf((start - centre) / width))


def gaussian_well(setting):
    d, centre, radius = setting.dimension, setting.centre(), setting.radius()
    peak = setting.magnitude(1e-3, 1e3) / radius**d
    squares = " + ".join(f"({name} - {place})^2" for name, place in zip("xyz", centre, strict=False))
    source = setting.field(
        f"{peak}*exp(-({squares})/{radius}^2)",
        lambda x: peak * np.exp(-np.sum((x[:d] - centre[:, None]) ** 2, axis=0) / radius**2),
        lambda x: peak * np.exp(-((np.linalg.norm(x[:d].T - centre, axis=1) / radius) ** 2)),
        lambda x: peak * np.exp(-np.square((x[:d] - centre[:, None]) / radius)).prod(axis=0),
    )
    integrals = [bell_integral(centre[axis], radius, setting.low[axis], setting.high[axis]) for axis in range(d)]
    return drained(setting, peak * math.prod(integrals), source)


def opening(setting):
    """A window or a strip of the inlet, and its area."""
    if setting.dimension == 3 and setting.pick(True, False):
        region = setting.pick(ball, box)(setting, setting.across)
        return region, region.measure
    axis, *others = setting.random.permutation(setting.across)
    region = box(setting, [axis])
    return region, region.measure * np.prod(setting.sides[others])


def window_by_where(setting):
    (region, area), speed = opening(setting), setting.magnitude(1e-3, 1e3)
    inflow = ap.Boundary(group=setting.inlet, where=setting.field(region.formula, region.holds), flux=-speed)
    return drained(setting, speed * area, inflow=inflow)


def window_by_flux(setting):
    (region, area), speed = opening(setting), setting.magnitude(1e-3, 1e3)
    inflow = ap.Boundary(group=setting.inlet, flux=two_valued(setting, region, -speed, 0.0))
    return drained(setting, speed * area, inflow=inflow)


def between_ends(setting, permeability, effective):
    """Flow from the inlet to the outlet, through a medium of the given effective permeability."""
    drop = setting.pick(1.0, 2.5, 1000.0)
    ends = [ap.Boundary(group=setting.inlet, pressure=drop), ap.Boundary(group=setting.outlet, pressure=0.0)]
    flow = effective * drop * np.prod(setting.sides[setting.across]) / setting.sides[setting.axis]
    return Known(ap.Darcy(permeability=permeability, boundaries=ends), flow, drop)


def layered(setting, axis, permeability, widths, values):
    """Layers across the flow are resistances in series, and layers along it are conductances in parallel."""
    shares = np.array(widths) / setting.sides[axis]
    effective = 1 / (shares @ (1 / np.array(values))) if axis == setting.axis else shares @ values
    return between_ends(setting, permeability, effective)


def thin_layer(setting, in_series):
    axis = setting.axis if in_series else setting.pick(*setting.across)
    region, value = box(setting, [axis]), setting.magnitude(1e-6, 1e6)
    widths = [region.measure, setting.sides[axis] - region.measure]
    return layered(setting, axis, two_valued(setting, region, value, 1.0), widths, [value, 1.0])


def layers(setting, in_series):
    axis = setting.axis if in_series else setting.pick(*setting.across)
    edges = setting.low[axis] + setting.sides[axis] * np.sort(setting.random.random(setting.pick(1, 2, 4)))
    contrast = setting.pick(10.0, 1e3, 1e6)
    values = np.array([setting.magnitude(1 / contrast, contrast) for _ in range(len(edges) + 1)])
    formula = str(values[-1])
    for edge, value in zip(edges[::-1], values[-2::-1], strict=True):
        formula = f"where({'xyz'[axis]} < {edge}, {value}, {formula})"

    def assigned(x):
        k = values[0] * np.ones(x.shape[1])
        for edge, value in zip(edges, values[1:], strict=True):
            k[x[axis] >= edge] = value
        return k

    permeability = setting.field(
        formula,
        assigned,
        lambda x: values[np.digitize(x[axis], edges)],
        lambda x: np.take(values, np.searchsorted(edges, x[axis])),
        lambda x: np.select([x[axis] < edge for edge in edges], values[:-1], values[-1]),
        lambda x: np.piecewise(x[axis], [x[axis] >= edge for edge in edges], [*values[1:], values[0]]),
    )
    return layered(setting, axis, permeability, np.diff([setting.low[axis], *edges, setting.high[axis]]), values)


def smooth_medium(setting):
    """K is a profile across the flow, or the reciprocal of one along it. The profile's mean is known."""
    axis = setting.pick(setting.axis, setting.pick(*setting.across))
    name, start, end = "xyz"[axis], setting.low[axis], setting.high[axis]
    length, rise = end - start, setting.magnitude(0.1, 1e3)
    centre, width = setting.centre()[axis], setting.radius()
    formula, profile, mean = setting.pick(
        (f"1 + {rise}*({name} - {start})/{length}", lambda s: np.interp(s, [start, end], [1, 1 + rise]), 1 + rise / 2),
        (
            f"exp({math.log1p(rise)}*({name} - {start})/{length})",
            lambda s: (1 + rise) ** ((s - start) / length),
            rise / math.log1p(rise),
        ),
        (
            f"1 + {rise}*exp(-(({name} - {centre})/{width})^2)",
            lambda s: 1 + rise * np.exp(-(((s - centre) / width) ** 2)),
            1 + rise * bell_integral(centre, width, start, end) / length,
        ),
    )
    power = -1 if axis == setting.axis else 1
    permeability = setting.field(
        f"({formula})^{power}", lambda x: profile(x[axis]) ** power, lambda x: profile((2 * x)[axis] / 2) ** power
    )
    return between_ends(setting, permeability, mean**power)


KINDS = {
    "round well": round_well,
    "box well": box_well,
    "line well": line_well,
    "Gaussian well": gaussian_well,
    "thin wall": partial(thin_layer, in_series=True),
    "thin channel": partial(thin_layer, in_series=False),
    "layers in series": partial(layers, in_series=True),
    "layers in parallel": partial(layers, in_series=False),
    "smooth medium": smooth_medium,
    "window by where": window_by_where,
    "window by flux": window_by_flux,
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

    def __str__(self):
        grid = f"{self.cells} {self.generator} cells in {self.setting.dimension}D"
        return f"{self.kind}, {self.setting.style}, {self.scheme} on {grid}"


def draw(seed):
    """The problem of this seed. Consecutive seeds go through the kinds in turn."""
    random = np.random.default_rng(seed)
    d = 3 if random.random() < 0.25 else 2
    low, sides = np.zeros(d), np.ones(d)
    if random.random() < 0.6:
        sides = 10 ** random.uniform(-2, 3) * random.uniform(0.5, 2, d)
        low = sides * random.uniform(-1, 1, d) * random.choice([0, 1, 100])
    style = str(random.choice(STYLES, p=[0.5, 0.4, 0.1]))
    setting = Setting(random, low, low + sides, int(random.integers(d)), style)
    kind = list(KINDS)[seed % len(KINDS)]
    cells = round(setting.magnitude(8, 27) if d == 3 else setting.magnitude(9, 100))
    return Drawn(kind, setting, setting.pick(*GENERATORS), cells, setting.pick(*SCHEMES), KINDS[kind](setting))


@dataclass(frozen=True)
class Outcome:
    """What the product made of a drawn problem.

    Attributes:
        status: "proven", "conditional", "no bound" or "refused".
        reason: The product's words, unless the bracket is proven.
        width: Of the bracket, over the true flow.
        falsehoods: The numbers that are called proven and lie on the wrong side of the truth.
    """

    status: str
    reason: str = ""
    width: float | None = None
    falsehoods: tuple[str, ...] = ()


def judge(drawn):
    """Solve and bound the problem, and hold the result against the truth."""
    setting, known = drawn.setting, drawn.known
    try:
        mesh = ap.generate_mesh(drawn.generator, drawn.cells, [setting.low, setting.high])
        bound = ap.estimate(ap.solve(mesh, known.problem, drawn.scheme), lower=True, flow_rate=[setting.outlet])
    except (ap.InputError, ap.ComputationError) as error:
        return Outcome("refused", str(error))
    bracket = bound.boundary_flux[setting.outlet]
    falsehoods = () if bound.assumes else tuple(_falsehoods(bound, setting, known))
    if bracket.lower is None:
        return Outcome("no bound", " ".join(bound.warnings), falsehoods=falsehoods)
    width = (bracket.upper - bracket.lower) / abs(known.flow)
    return Outcome("conditional" if bound.assumes else "proven", " ".join(bound.assumes), width, falsehoods)


def _falsehoods(bound, setting, known):
    bracket, slack = bound.boundary_flux[setting.outlet], FLOW_ROUNDING * abs(known.flow)
    if bracket.lower is not None and not bracket.lower - slack <= known.flow <= bracket.upper + slack:
        yield f"the flow {known.flow} is outside [{bracket.lower}, {bracket.upper}]"
    if known.drop is None:
        return
    # ‖u‖² = Δp Q, and for a balanced u_h, (K⁻¹u, u_h) = Δp Q_h.
    energies = known.drop * known.flow + bound.flux_norm**2
    squared_error = energies + 2 * known.drop * bound.boundary_flux[setting.inlet].value
    if bound.upper is not None and not bound.upper**2 >= squared_error - ENERGY_ROUNDING * energies:
        yield f"the error {math.sqrt(squared_error)} is above the upper bound {bound.upper}"
    if bound.lower is not None and not bound.lower**2 <= squared_error + ENERGY_ROUNDING * energies:
        yield f"the error {math.sqrt(max(squared_error, 0))} is below the lower bound {bound.lower}"
