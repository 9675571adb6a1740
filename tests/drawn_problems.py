"""Problems drawn at random, stated as users state them, whose flow follows from conservation or from resistances.

A kind of problem is a function from a `Setting` to a `Known`, and a line in `KINDS` of `certificate_search.py`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import aposteriori_fenicsx as ap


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

    def gravity(self):
        """None, or a vector G of any direction; and G·x as a formula."""
        if self.random.random() < 0.7:
            return None, "0"
        vector = self.random.normal(size=self.dimension) / self.sides
        return vector, "(" + " + ".join(f"{g}*{name}" for g, name in zip(vector, "xyz", strict=False)) + ")"

    def field(self, formula, *functions):
        """The formula, or one of the functions that mean the same, in this setting's style."""
        function = self.pick(*functions)
        if self.style == "untraceable":
            # As a call of compiled code does, this needs the numbers themselves.
            return lambda x: function(np.frombuffer(x.tobytes()).reshape(x.shape))
        return formula if self.style == "formula" else function


@dataclass(frozen=True)
class Known:
    """A problem and its truth.

    Attributes:
        problem: With `exact` only where the source is given too, so that the product derives nothing from it.
        flows: By the name of a boundary or a leak.
        drop: The drop of pressure between the ends, where that alone drives the flow.
        probes: The mean pressures.
        rounding: Of the formulas for those numbers, as a share of the largest flow or of the pressure.
    """

    problem: ap.Darcy
    flows: dict
    drop: float | None = None
    probes: dict = field(default_factory=dict)
    rounding: float = 1e-13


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
    problem = ap.Darcy(permeability=setting.magnitude(1e-3, 1e3), source=source, boundaries=boundaries)
    return Known(problem, {setting.outlet: flow})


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
    return Known(ap.Darcy(permeability=permeability, boundaries=ends), {setting.outlet: flow}, drop)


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
