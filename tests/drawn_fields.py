"""Drawn problems with leaks, wells and barriers whose solutions depend on all the coordinates."""

import math
from dataclasses import dataclass, replace

import numpy as np
from drawn_problems import Known, between_ends, drained
from scipy.special import ellipk, ellipkm1, j1, spherical_jn

import aposteriori_fenicsx as ap


@dataclass(frozen=True)
class Patch:
    """A ball, or a box with these half sides."""

    centre: np.ndarray
    halves: np.ndarray
    is_round: bool

    @property
    def measure(self):
        d = len(self.centre)
        return np.prod(self.halves) * ((math.pi if d == 2 else 4 * math.pi / 3) if self.is_round else 2**d)

    @property
    def formula(self):
        if self.is_round:
            offsets = [f"{name} - {place}" for name, place in zip("xyz", self.centre, strict=False)]
            return f"hypot({', '.join(offsets)}) < {self.halves[0]}"
        limits = zip(self.centre - self.halves, "xyz", self.centre + self.halves, strict=False)
        return " and ".join(f"{low} < {name} < {high}" for low, name, high in limits)

    def holds(self, x):
        offsets = (x[: len(self.centre)].T - self.centre) / self.halves
        return np.linalg.norm(offsets, axis=1) < 1 if self.is_round else np.abs(offsets).max(axis=1) < 1

    def damping(self, wave_vector):
        """The mean of a plane wave on the patch, over its value at the centre."""
        if not self.is_round:
            return np.prod(np.sinc(wave_vector * self.halves / math.pi))
        angle = np.linalg.norm(wave_vector) * self.halves[0]
        return 2 * j1(angle) / angle if len(self.centre) == 2 else 3 * spherical_jn(1, angle) / angle

    def mean_excess(self, axis):
        """The mean of the positive part of that coordinate, counted from the centre."""
        return self.halves[axis] * (
            (2 / (3 * math.pi) if len(self.centre) == 2 else 3 / 16) if self.is_round else 1 / 4
        )


def patch(setting, is_round):
    radius = setting.magnitude(setting.pick(1e-3, 0.08), 0.13) * setting.sides.min()
    stretches = np.ones(setting.dimension) if is_round else setting.random.uniform(0.5, 1.5, setting.dimension)
    return Patch(setting.centre(), radius * stretches, is_round)


@dataclass(frozen=True)
class RadialFlow:
    """The flow from a well, for K = 1, in the plane of two axes. In 3D the well spans the box along the third."""

    axes: list
    centre: np.ndarray
    radius: float
    rate: float

    def _offset(self, axis):
        return f"({'xyz'[axis]} - {self.centre[axis]})"

    @property
    def _square(self):
        return "(" + " + ".join(f"{self._offset(axis)}^2" for axis in self.axes) + f")/{self.radius**2}"

    @property
    def formula(self):
        return f"{-self.rate / (4 * math.pi)}*(min({self._square}, 1) + log(max({self._square}, 1)))"

    def flux_formula(self, axis):
        """Outside the well, or along it."""
        factor = self.rate / (2 * math.pi * self.radius**2)
        return f"{factor}*{self._offset(axis)}/({self._square})" if axis in self.axes else "0"

    def distance(self, point):
        return np.linalg.norm((point - self.centre)[self.axes])

    def mean(self, ball):
        """Of the pressure: on the well's own disc, or on a ball outside it, where it is harmonic."""
        distance = self.distance(ball.centre)
        return -self.rate / (4 * math.pi) * (1 + 2 * math.log(distance / self.radius) if distance else 0.5)

    def share(self, setting, end):
        """Of the rate that leaves through the side where the first axis is `end`: the angle that it subtends."""
        along, across = self.axes
        reaches = np.array([setting.high[across] - self.centre[across], self.centre[across] - setting.low[across]])
        return np.arctan(reaches / abs(end - self.centre[along])).sum() / (2 * math.pi)


def manufactured(setting, well_counts, leak_counts):
    """A plane wave and the radial flows of wells, with leaks on patches, and a Robin condition at the outlet."""
    d = setting.dimension
    axis = setting.axis
    random = setting.random
    permeability = setting.magnitude(1e-6, 1e3)
    level = setting.pick(0.0, 10.0, 1000.0)
    gravity, elevation = setting.gravity()
    wave_vector = random.uniform(-4, 4, d) / setting.sides
    phase = random.uniform(0, 2 * math.pi)
    angle = f"({phase} + " + " + ".join(f"{wave_vector[k]}*({'xyz'[k]} - {setting.low[k]})" for k in range(d)) + ")"

    def mean_wave(where, shift=0.0):
        return math.sin(phase + shift + wave_vector @ (where.centre - setting.low)) * where.damping(wave_vector)

    plane = [axis, setting.pick(*setting.across)]
    upright = [k for k in range(d) if k not in plane]
    thickness = np.prod(setting.sides[upright])
    radial = [
        RadialFlow(plane, setting.centre(), setting.radius(), random.uniform(-3, 3))
        for _ in range(setting.pick(*well_counts))
    ]
    wells = []
    for flow in radial:
        bottom = flow.centre.copy()
        top = flow.centre.copy()
        bottom[upright], top[upright] = setting.low[upright], setting.high[upright]
        rate = permeability * flow.rate * thickness
        wells.append(ap.Well(at=bottom, to=top if d == 3 else None, radius=flow.radius, rate=rate))
    background = " + ".join([str(level), elevation, *(flow.formula for flow in radial)])
    exact = f"{background} + sin{angle}"

    source = f"{permeability * wave_vector @ wave_vector}*sin{angle}"
    leaks = []
    flows = {}
    for number in range(setting.pick(*leak_counts)):
        bed = patch(setting, setting.pick(True, False))
        stage = random.uniform(-1, 1)
        conductance = (
            permeability * setting.magnitude(0.1, setting.pick(3, 1e3)) / (bed.halves[0] * setting.sides.min())
        )
        # The floor rises through the pressure at the patch's centre, so half of the patch is dry.
        slope = setting.pick(0.0, 0.0, random.uniform(0.1, 1) / bed.halves[axis])
        excess = f"{slope}*({'xyz'[axis]} - {bed.centre[axis]})"
        leak = ap.Leak(
            name=f"leak {number}",
            where=setting.field(bed.formula, bed.holds),
            conductance=conductance,
            pressure=f"{background} + {stage}",
            floor=f"{exact} + {excess}" if slope else None,
        )
        leaks.append(leak)
        source += f" + where({bed.formula}, {conductance}*(sin{angle} - {stage} + max({excess}, 0)), 0)"
        flows[leak.name] = conductance * bed.measure * (mean_wave(bed) - stage + slope * bed.mean_excess(axis))

    def flux(k):
        parts = [f"{-wave_vector[k]}*cos{angle}", *(flow.flux_formula(k) for flow in radial)]
        return f"{permeability}*({' + '.join(parts)})"

    conductance = permeability / setting.sides[axis] * setting.magnitude(0.1, 1e3)
    boundaries = [
        ap.Boundary(group=setting.inlet, pressure=exact),
        ap.Boundary(group=setting.outlet, pressure=f"{exact} - {flux(axis)}/{conductance}", conductance=conductance),
        *(ap.Boundary(group="xyz"[k] + "min", flux=f"-{flux(k)}") for k in setting.across),
        *(ap.Boundary(group="xyz"[k] + "max", flux=flux(k)) for k in setting.across),
    ]
    if radial and not leaks:
        boundaries[1] = setting.pick(boundaries[1], ap.Boundary(group=setting.outlet, pressure=exact))
    for group, sign, end in ((setting.inlet, -1, setting.low[axis]), (setting.outlet, 1, setting.high[axis])):
        on_side = np.arange(d) == axis
        side = Patch(np.where(on_side, end, (setting.low + setting.high) / 2), ~on_side * setting.sides / 2, False)
        of_wave = -sign * wave_vector[axis] * mean_wave(side, math.pi / 2) * np.prod(setting.sides[setting.across])
        of_wells = thickness * sum(flow.rate * flow.share(setting, end) for flow in radial)
        flows[group] = permeability * (of_wave + of_wells)

    balls = {"ball": patch(setting, True), "region": patch(setting, bool(radial) or setting.pick(True, False))}
    if d == 3:
        # Curved edges are costly there, so one probe must do.
        del balls[setting.pick(*balls)]
    elif radial:
        balls["well"] = Patch(radial[0].centre, np.full(2, radial[0].radius), True)
    probes = []
    means = {}
    for name, ball in balls.items():
        others = radial[1:] if name == "well" else radial
        if all(flow.distance(ball.centre) > flow.radius + ball.halves[0] for flow in others):
            means[name] = level + mean_wave(ball) + sum(flow.mean(ball) for flow in radial)
            means[name] += 0 if gravity is None else gravity @ ball.centre
            if name == "region":
                probes.append(ap.Probe(name=name, where=setting.field(ball.formula, ball.holds)))
            else:
                probes.append(ap.Probe(name=name, at=ball.centre, radius=ball.halves[0]))
    problem = ap.Darcy(
        permeability=permeability,
        source=source,
        exact=exact,
        boundaries=boundaries,
        gravity=gravity,
        wells=wells,
        leaks=leaks,
        probes=probes,
    )
    return Known(problem, flows, probes=means, rounding=1e-11)


def slanted_wells(setting):
    """Wells of any direction, whose water all leaves through the outlet, or within walls all through a leak."""
    wells = []
    for _ in range(setting.pick(1, 3)):
        at = setting.centre()
        to = at + setting.sides * setting.random.uniform(-0.09, 0.09, 3) if setting.dimension == 3 else None
        wells.append(ap.Well(at=at, to=to, radius=setting.radius(), rate=setting.magnitude(1e-3, 1e3)))
    rate = sum(well.rate for well in wells)
    known = drained(setting, rate)
    problem = replace(known.problem, wells=wells)
    if setting.pick(True, False):
        return replace(known, problem=problem)
    bed = patch(setting, setting.pick(True, False))
    leak = ap.Leak(
        name="leak",
        where=setting.field(bed.formula, bed.holds),
        conductance=problem.permeability * setting.magnitude(0.01, 100) / bed.halves[0] ** 2,
        pressure=10.0,
        floor=setting.pick(None, 10.0),
    )
    return Known(replace(problem, boundaries=[ap.Boundary(flux=0.0)], leaks=[leak]), {"leak": rate})


def sheet_pile(setting):
    """A barrier halfway along the box, which leaves a gap. By symmetry, the gap has the mean of the ends' pressures.

    Jacobi's sn maps the half box and its mirror image onto a half plane, and the inverse of another sn maps that onto
    a rectangle with the gap as one side. Its modulus is θ₂ θ₁(v)/(θ₃ θ₄(v)), with v = π/2 times the open share.
    """
    axis = setting.axis
    upright = setting.pick(*setting.across)
    share = setting.random.uniform(0.05, 0.95)
    length = setting.sides[axis]
    height = setting.sides[upright]
    nome = math.exp(-math.pi * length / (2 * height))
    n = np.arange(-30, 31)
    v = math.pi / 2 * share
    odd = nome ** ((n + 0.5) ** 2)
    even = nome ** (n**2)
    signs = (-1.0) ** n
    modulus = odd.sum() * (signs * odd) @ np.sin((2 * n + 1) * v) / (even.sum() * (signs * even) @ np.cos(2 * n * v))
    permeability = setting.magnitude(1e-3, 1e3)
    effective = permeability * ellipk(modulus**2) / (2 * ellipkm1(modulus**2)) * length / height
    middle = setting.low[axis] + length / 2
    tip = setting.low[upright] + share * height
    pile = ap.Barrier(where=f"{'xyz'[axis]} == {middle} and {'xyz'[upright]} > {tip}")
    known = between_ends(setting, permeability, effective)
    return replace(known, problem=replace(known.problem, barriers=[pile]), rounding=1e-6)


def nonlinear_column(setting):
    """A uniform flux under a nonlinear law, from a Robin condition or a given pressure to a given pressure."""
    permeability = setting.magnitude(1e-2, 1e2)
    r = setting.magnitude(0.1, 10)
    law, k = setting.pick((ap.Forchheimer(1.0, 2.0), 1 + 2 * r), (ap.Saturating(1.0, 3.0), 1 + 2 / math.hypot(1, r)))
    speed = r * math.sqrt(permeability)
    length = setting.sides[setting.axis]
    drop = k * speed * length / permeability
    conductance = setting.pick(None, permeability / length * setting.magnitude(0.1, 10))
    inlet = ap.Boundary(
        group=setting.inlet, pressure=drop + (speed / conductance if conductance else 0), conductance=conductance
    )
    probe = patch(setting, is_round=False)
    problem = ap.Darcy(
        permeability=permeability,
        source=0.0,
        exact=f"{drop / length}*({setting.high[setting.axis]} - {'xyz'[setting.axis]})",
        boundaries=[inlet, ap.Boundary(group=setting.outlet, pressure=0.0)],
        law=law,
        probes=[ap.Probe(name="probe", where=setting.field(probe.formula, probe.holds))],
    )
    mean = drop / length * (setting.high - probe.centre)[setting.axis]
    return Known(problem, {setting.outlet: speed * np.prod(setting.sides[setting.across])}, probes={"probe": mean})
