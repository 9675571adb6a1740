"""Transient problems whose pressure is known, and some that are drawn at random for the search for false certificates.

A kind is a function from a `Setting` to a problem with its exact pressure and a `Time`, and a line in `KINDS`.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

import aposteriori_fenicsx as ap

SCHEMES = ("hfv", "tpfa", "mpfa", "mimetic", "vem", "hho", "mixed")
GENERATORS = ("voronoi", "cartesian", "simplex", "agglomerated")
# The share to which the true error is integrated in time.
ERROR_ACCURACY = 1e-3

DECAY = ap.Darcy(storage=1.0, exact="exp(-2*pi^2*t) * sin(pi*x) * sin(pi*y)", source=0.0)
FORCED = ap.Darcy(storage=1.0, exact="sin(3*t) * sin(pi*x) * sin(pi*y)")
# The pressure on xmin drops from 1 to 0 at t = 0. The images in the wall at x = 1 make this exact to 10⁻¹⁰ up to t =
# 0.1.
DROP = ap.Darcy(
    storage=1.0,
    initial=1.0,
    source=0.0,
    exact="erf(x/(2*sqrt(t))) - erfc((2 - x)/(2*sqrt(t))) + erfc((2 + x)/(2*sqrt(t)))",
    boundaries=[ap.Boundary(group="xmin", pressure=0.0)],
)


def last(steps):
    return deque(steps, maxlen=1)[0]


def proven(steps, at_most=math.inf):
    """The last step, once every step's estimates have been held against its true error."""
    for step in steps:
        assert step.guarantee == "proven", (step.assumes, step.warnings)
        assert (1 - ERROR_ACCURACY) * step.error <= min(step.estimates.values())
    assert step.upper <= at_most * step.error
    return step


def foreign_arrays(steps, folder):
    """What another program would save of these steps. The archive's faces are found by a flux that numbers them."""
    cells = steps[0].mesh
    steady = ap.solve(cells, ap.Darcy())
    object.__setattr__(steady, "face_flux", np.arange(len(steady.face_flux), dtype=float))
    ap.write_solution(folder / "faces.npz", steady)
    arrays = dict(np.load(folder / "faces.npz"))
    faces = np.round(arrays["flux"]).astype(int)
    return arrays | {
        "times": np.array([step.time for step in steps]),
        "flux": np.array([step.face_flux[faces] for step in steps]),
        "pressure": np.array([step.pressure for step in steps]),
    }


@dataclass(frozen=True)
class Setting:
    """The domain is the unit square or cube."""

    random: np.random.Generator
    dimension: int

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def magnitude(self, least, most):
        """A number whose logarithm is uniform."""
        return math.exp(self.random.uniform(math.log(least), math.log(most)))

    def time(self, end):
        return ap.Time(end=end, steps=int(self.random.integers(1, 7)), growth=self.pick(1.0, 1.0, 1.7))


def pulse(setting):
    """A mode that a short pulse of the source feeds, most often between two steps' ends. Walls, or pressures."""
    storage, permeability = setting.magnitude(0.01, 100), setting.magnitude(0.01, 100)
    rate = math.pi**2 * permeability / storage
    end = setting.magnitude(0.05, 5) / rate
    middle, width = end * setting.random.uniform(0.2, 0.8), end * setting.magnitude(1e-3, 0.1)
    walls = setting.pick(True, False)
    shape = "cos(pi*x)" if walls else "sin(pi*x)"
    sides = [ap.Boundary(group=side, **{"flux" if walls else "pressure": 0.0}) for side in ("xmin", "xmax")]
    # With this source the amplitude is exp(-rate (t - middle)) times the pulse's integral so far.
    decay, phase = f"exp(-{rate!r}*(t - {middle!r}))", f"(t - {middle!r})/{width!r}"
    problem = ap.Darcy(
        permeability=permeability,
        storage=storage,
        source=f"{storage / width / math.sqrt(math.pi)!r} * exp(-({phase})^2) * {decay} * {shape}",
        exact=f"(erf({phase}) - erf({-middle / width!r}))/2 * {decay} * {shape}",
        boundaries=sides,
    )
    return problem, setting.time(end)


def drop(setting):
    """A boundary pressure that jumps in mid-run, beside a domain that is long enough for its far end not to tell."""
    storage = setting.magnitude(0.01, 100)
    end = storage * setting.magnitude(1e-3, 1e-2)
    start, level = end * setting.random.uniform(0.1, 0.6), setting.pick(0.0, 100.0)
    front = f"erfc(x/(2*sqrt((t - {start!r})/{storage!r})))"
    problem = ap.Darcy(
        storage=storage,
        initial=level,
        source=0.0,
        exact=f"where(t <= {start!r}, {level}, {level} + {front})",
        boundaries=[ap.Boundary(group="xmin", pressure=ap.Periods([(0, level), (start, level + 1)]))],
    )
    return problem, setting.time(end)


def wave(setting):
    """A manufactured wave, in a storage that varies, jumps or vanishes; perhaps with a leak and gravity."""
    cut = setting.random.uniform(0.2, 0.8)
    storage = setting.pick("1", "0.1 + x*y", f"where(x + y/3 < {cut!r}, 5, 0.01)", f"where(y < {cut!r}, 0, 2)", "1e-6")
    speed = setting.magnitude(0.3, 10)
    exact = setting.pick(
        f"sin(2*x + y - z - {speed!r}*t)", f"cos(y + x*(1 + {speed / 3!r}*t))", f"x*y*t^2 + {speed!r}*t"
    )
    leak = ap.Leak(conductance=setting.magnitude(0.1, 100), pressure=f"y*sin({speed!r}*t)")
    gravity = setting.pick(None, [0.0] * (setting.dimension - 1) + [-2.0])
    return ap.Darcy(storage=storage, exact=exact, leaks=setting.pick([], [leak]), gravity=gravity), setting.time(1.0)


KINDS = (pulse, drop, wave)


def falsehoods(seed):
    """Run the problem of this seed. Returns what is wrong with its bounds at any step, and a description of it."""
    random = np.random.default_rng(seed)
    setting = Setting(random, 3 if random.random() < 0.2 else 2)
    kind = KINDS[seed % len(KINDS)]
    problem, time = kind(setting)
    generator, scheme = setting.pick(*GENERATORS), setting.pick(*SCHEMES)
    if scheme == "mpfa":
        generator = setting.pick("cartesian", "simplex")
    domain = "unit-cube" if setting.dimension == 3 else "unit-square"
    mesh = ap.generate_mesh(generator, int(setting.magnitude(8, 30 if setting.dimension == 3 else 150)), domain)
    wrong = []
    for step in ap.evolve(mesh, problem, time, scheme):
        if step.guarantee != "proven":
            wrong.append(f"step {step.number} is {step.guarantee}: {step.assumes or step.warnings}")
        elif not (1 - ERROR_ACCURACY) * step.error <= min(step.estimates.values()) + 1e-12:
            wrong.append(f"step {step.number} has the error {step.error}, above {step.estimates}")
    ratios = {method: round(size / step.error, 3) for method, size in step.estimates.items()}
    return wrong, f"seed {seed}: {kind.__name__}, {scheme} on {generator} {mesh}, effectivities {ratios}"
