"""Drawn aquifers made of strips, with leaks in them and barriers, rivers or given pressures between them.

The head depends on one coordinate t, which runs from 0 to 1. In each strip it is a parabola, or under a leak a sum of
hyperbolic sines, and the heads at the strips' ends solve a small linear system. A one-sided leak is drawn as wet, dry
or both, and then gets a floor with which that is so. All numbers are without dimension until `_stated` scales them.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from drawn_problems import Known

import aposteriori_fenicsx as ap

# A drawn state of the leaks may have no floor that gives it, and then another is drawn.
MOST_DRAWS = 1000


@dataclass(frozen=True)
class Strip:
    """-k h″ + c (h - outer) = f on (a, b), with the heads `ends`. If it is `dry`, the leak takes c (floor - outer)."""

    a: float
    b: float
    k: float
    f: float
    c: float = 0.0
    outer: float = 0.0
    dry: bool = False
    floor: float = 0.0
    ends: tuple = (0.0, 0.0)

    @property
    def decay(self):
        """The reciprocal of the leakage factor √(k/c); zero where the leak does not depend on the head."""
        return 0.0 if self.dry else math.sqrt(self.c / self.k)

    def _wave(self):
        """The three numbers of h = level + left sinh μ(b - t) + right sinh μ(t - a)."""
        level = self.outer + self.f / self.c
        whole = math.sinh(self.decay * (self.b - self.a))
        return level, (self.ends[0] - level) / whole, (self.ends[1] - level) / whole

    def _parabola(self):
        """h as a polynomial in t - a."""
        bend = (self.f - self.c * (self.floor - self.outer)) / (2 * self.k)
        width = self.b - self.a
        return np.polynomial.Polynomial([self.ends[0], (self.ends[1] - self.ends[0]) / width + bend * width, -bend])

    def head(self, t):
        if not self.decay:
            return self._parabola()(t - self.a)
        level, left, right = self._wave()
        return level + left * np.sinh(self.decay * (self.b - t)) + right * np.sinh(self.decay * (t - self.a))

    def flux(self, t):
        if not self.decay:
            return -self.k * self._parabola().deriv()(t - self.a)
        _, left, right = self._wave()
        mu = self.decay
        return self.k * mu * (left * math.cosh(mu * (self.b - t)) - right * math.cosh(mu * (t - self.a)))

    def formula(self, t):
        if not self.decay:
            constant, slope, bend = self._parabola().coef
            return f"{constant} + {slope}*({t} - {self.a}) + {bend}*({t} - {self.a})^2"
        level, left, right = self._wave()
        mu = self.decay
        return f"{level} + {left}*sinh({mu}*({self.b} - {t})) + {right}*sinh({mu}*({t} - {self.a}))"

    def integral(self, start, end):
        """Of the head over the part of (start, end) that is in the strip."""
        start, end = np.clip([start, end], self.a, self.b)
        points, weights = np.polynomial.legendre.leggauss(60)
        return (end - start) / 2 * weights @ self.head(start + (end - start) * (points + 1) / 2)

    @property
    def loss(self):
        return self.f * (self.b - self.a) + self.flux(self.a) - self.flux(self.b)

    @property
    def heads(self):
        return self.head(np.linspace(self.a, self.b, 2001))


@dataclass(frozen=True)
class Joint:
    """What lies between two strips, or at an end: its kind, a conductance c, and the pressure or flux that it gives."""

    kind: str
    c: float = 1.0
    value: float = 0.0

    def between(self, left, right):
        """The two conditions that it sets, as residuals."""
        head = left.ends[1]
        jump = left.ends[1] - right.ends[0]
        arriving = left.flux(left.b)
        leaving = right.flux(right.a)
        return {
            "plain": [jump, arriving - leaving],
            "river": [jump, arriving - leaving - self.c * (head - self.value)],
            "perched river": [jump, arriving - leaving - self.value],
            "resistance": [arriving - self.c * jump, arriving - leaving],
            "wall": [arriving, leaving],
            "pressure": [jump, head - self.value],
        }[self.kind]

    def at_end(self, head, outflow):
        return {
            "pressure": head - self.value,
            "robin": outflow - self.c * (head - self.value),
            "flux": outflow - self.value,
        }[self.kind]


def aquifer(setting, leaks, joints, ends=("pressure", "robin", "flux")):
    """Two to four strips, with leaks in the given states and joints and ends of the given kinds."""
    # Where a coarse mesh resolves the data, the bounds are tight, and so a small mistake in one shows.
    contrast = setting.pick(1.0, 10.0)
    for _ in range(MOST_DRAWS):
        cuts = np.sort(setting.random.uniform(0.05, 0.95, setting.pick(1, 2, 3)))
        if setting.random.random() < 0.25:
            cuts[np.argmin(np.abs(cuts - 0.5))] = 0.5
        states = [setting.pick(*leaks) for _ in range(len(cuts) + 1)]
        bands = [
            _band(setting, span, state, contrast) for span, state in zip(pairwise([0, *cuts, 1]), states, strict=True)
        ]
        inner = [_joint(setting, joints) for _ in cuts]
        outer = [_joint(setting, ends), _joint(setting, ends)]
        is_telling = states.count("none") < len(states) or set(leaks) == {"none"}
        if is_telling and (solved := _solved(bands, inner, outer)) and all(map(_has_a_floor, solved)):
            return _stated(setting, solved, states, inner, outer)
    raise AssertionError("no aquifer of this kind could be drawn")


def _joint(setting, kinds):
    return Joint(setting.pick(*kinds), setting.magnitude(1e-3, 1e4), setting.random.uniform(-1, 1))


def _band(setting, span, state, contrast):
    """The strips under one leak: one, or a wet and a dry one."""
    a, b = span
    strip = Strip(a, b, k=setting.magnitude(1 / contrast, contrast), f=setting.pick(0.0, setting.random.uniform(-3, 3)))
    if state == "none":
        return [strip]
    strip = replace(strip, c=strip.k * setting.magnitude(0.01, 25 * contrast**2), outer=setting.random.uniform(-1, 1))
    if state == "dry":
        return [replace(strip, dry=True, floor=strip.outer - setting.pick(0.0, setting.random.random() / strip.c))]
    if state == "partly dry":
        edge = a + (b - a) * setting.random.uniform(0.1, 0.9)
        dry_first = setting.pick(True, False)
        return [replace(strip, b=edge, dry=dry_first), replace(strip, a=edge, dry=not dry_first)]
    return [strip]


def _solved(bands, inner, outer):
    """The bands with their heads; None if those are not determined."""

    def with_heads(heads):
        pairs = iter(heads.reshape(-1, 2).tolist())
        filled = [[replace(strip, ends=tuple(next(pairs))) for strip in band] for band in bands]
        # The floor of a leak that is partly dry is the head where it turns.
        return [band if len(band) == 1 else [replace(own, floor=band[0].ends[1]) for own in band] for band in filled]

    def residuals(heads):
        filled = with_heads(heads)
        first, last = filled[0][0], filled[-1][-1]
        rows = [outer[0].at_end(first.ends[0], -first.flux(0)), outer[1].at_end(last.ends[1], last.flux(1))]
        for joint, (left, right) in zip(inner, pairwise(filled), strict=True):
            rows += joint.between(left[-1], right[0])
        return np.array(rows + [row for band in filled if len(band) == 2 for row in Joint("plain").between(*band)])

    count = 2 * sum(map(len, bands))
    offset = residuals(np.zeros(count))
    matrix = np.column_stack([residuals(unit) - offset for unit in np.eye(count)])
    if np.linalg.cond(matrix / np.abs(matrix).max(axis=1, keepdims=True)) > 1e5:
        return None
    heads = np.linalg.solve(matrix, -offset)
    return with_heads(heads - np.linalg.solve(matrix, residuals(heads)))


def _has_a_floor(band):
    """Whether the head is below the floor in the dry strips, and above it in the wet part of the same band."""
    if not any(strip.dry for strip in band):
        return True
    return all(np.all((strip.heads - strip.floor) * (-1 if strip.dry else 1) >= -1e-12) for strip in band)


def _stated(setting, bands, states, inner, outer):
    """The problem in the setting's box, with a unit of permeability, a level of pressure, and perhaps gravity."""
    axis = setting.axis
    name = "xyz"[setting.axis]
    start = setting.low[axis]
    length = setting.sides[axis]
    unit = setting.magnitude(1e-6, 1e3)
    level = setting.pick(0.0, 10.0, 1000.0)
    speed = unit / length
    flow_unit = speed * np.prod(setting.sides[setting.across])
    gravity, elevation = setting.gravity()

    def pressure(head):
        return level + head if gravity is None else f"{level + head} + {elevation}"

    def piecewise(strips, text_of):
        formula = f"{text_of(strips[-1])}"
        for strip in strips[-2::-1]:
            formula = f"where({name} < {start + length * strip.b}, {text_of(strip)}, {formula})"
        return formula

    def between(a, b):
        low = start + length * (a or -1)
        high = start + length * (b if b < 1 else 2)
        return setting.field(f"{low} < {name} < {high}", lambda x: (x[axis] > low) & (x[axis] < high))

    strips = [strip for band in bands for strip in band]
    boundaries = []
    leaks = []
    barriers = []
    flows = {setting.inlet: -strips[0].flux(0), setting.outlet: strips[-1].flux(1)}
    for group, end in zip(flows, outer, strict=True):
        if end.kind == "flux":
            boundaries.append(ap.Boundary(group=group, flux=speed * end.value))
        else:
            conductance = speed * end.c if end.kind == "robin" else None
            boundaries.append(ap.Boundary(group=group, pressure=pressure(end.value), conductance=conductance))

    for number, (band, state) in enumerate(zip(bands, states, strict=True)):
        if state != "none":
            first = band[0]
            floor = first.heads.min() - setting.magnitude(1e-3, 1) if state == "wet" else first.floor
            leak = ap.Leak(
                name=f"leak {number}",
                where=between(first.a, band[-1].b),
                conductance=speed / length * first.c,
                pressure=pressure(first.outer),
                floor=None if state == "two-sided" else pressure(floor),
            )
            leaks.append(leak)
            flows[leak.name] = sum(strip.loss for strip in band)

    for number, (joint, (left, right)) in enumerate(zip(inner, pairwise(bands), strict=True)):
        cut = left[-1].b
        head = left[-1].ends[1]
        part = {"name": f"joint {number}", "where": f"{name} == {start + length * cut}"}
        if joint.kind in ("wall", "resistance"):
            barriers.append(ap.Barrier(**part, resistance=None if joint.kind == "wall" else 1 / (speed * joint.c)))
        elif joint.kind == "pressure":
            boundaries.append(ap.Boundary(**part, pressure=pressure(joint.value)))
        elif joint.kind == "river":
            floor = setting.pick(None, None, pressure(head - setting.magnitude(1e-3, 1)))
            leaks.append(ap.Leak(**part, conductance=speed * joint.c, pressure=pressure(joint.value), floor=floor))
        elif joint.kind == "perched river":
            floor = head + setting.magnitude(1e-3, 1)
            stage = pressure(floor - joint.value / joint.c)
            leaks.append(ap.Leak(**part, conductance=speed * joint.c, pressure=stage, floor=pressure(floor)))
        if joint.kind in ("pressure", "river", "perched river"):
            flows[part["name"]] = left[-1].flux(cut) - right[0].flux(cut)

    a = setting.random.uniform(0, 0.9)
    b = min(a + setting.magnitude(1e-3, 0.5), 1.0)
    middle = (setting.low + setting.high) / 2
    middle[axis] = start + length * (a + b) / 2
    mean = (
        level + sum(strip.integral(a, b) for strip in strips) / (b - a) + (0 if gravity is None else gravity @ middle)
    )
    problem = ap.Darcy(
        permeability=piecewise(strips, lambda strip: unit * strip.k),
        source=piecewise(strips, lambda strip: speed / length * strip.f),
        exact=f"{level} + {elevation} + " + piecewise(strips, lambda own: own.formula(f"({name} - {start})/{length}")),
        boundaries=boundaries,
        gravity=gravity,
        leaks=leaks,
        barriers=barriers,
        probes=[ap.Probe(name="probe", where=between(a, b))],
    )
    flows = {key: flow_unit * flow for key, flow in flows.items()}
    return Known(problem, flows, probes={"probe": mean}, rounding=1e-10)
