"""The problems of the benchmarks FVCA5 (Herbin and Hubert) and FVCA6 (Eymard et al.), and Kellogg's checkerboard."""

import math

import numpy as np

import aposteriori_fenicsx as ap

MILD = {2: [[1.5, 0.5], [0.5, 1.5]], 3: [[1, 0.5, 0], [0.5, 1, 0.5], [0, 0.5, 1]]}
# ‖u‖² of the torsion problem, f = 1 and p = 0 on the boundary, by the bounding box's sides and the volume.
TORSION_ENERGIES = {((1, 1), 1): 0.035144253738, ((1, 1, 1), 1): 0.020168500319, ((2, 2), 3): 0.214075803614}
# -‖u‖² of Kellogg's problem, by quadrature over the boundary. At the singularity no quadrature is as good.
LEAST_ENERGIES = {"Kellogg 0.5": -1.504598827, "Kellogg 0.1": -0.319238045}


def turned(angle: float, along: float | str, across: float | str) -> list[list[str]]:
    """The tensor with these eigenvalues, the first in the direction of the angle."""
    c, s = math.cos(angle), math.sin(angle)
    mixed = f"{c * s}*(({along}) - ({across}))"
    return [[f"{c * c}*({along}) + {s * s}*({across})", mixed], [mixed, f"{s * s}*({along}) + {c * c}*({across})"]]


def fvca5_3() -> ap.Darcy:
    """Oblique flow at anisotropy 1000. The boundary pressure falls from 1 to 0 in two ramps."""
    ramps = "1 - min(max(5*(x + y - 0.2), 0), 0.5) - min(max(5*(x + y - 1.7), 0), 0.5)"
    return ap.Darcy(permeability=turned(math.radians(40), 1, 1e-3), boundaries=[ap.Boundary(pressure=ramps)])


def fvca5_4() -> ap.Darcy:
    """Layers that a vertical fault shifts against each other."""
    open_layer = "mod(y - where(x < 0.5, 0.05, 0), 0.2) < 0.1"
    diagonal = [f"where({open_layer}, 100, 0.01)", f"where({open_layer}, 10, 0.001)"]
    return ap.Darcy(permeability=diagonal, boundaries=[ap.Boundary(pressure="1 - x")])


def fvca5_5() -> ap.Darcy:
    """Anisotropy 1000 that turns about the origin."""
    entries = [["0.001*x^2 + y^2", "-0.999*x*y"], ["-0.999*x*y", "x^2 + 0.001*y^2"]]
    tensor = [[f"({entry})/(x^2 + y^2)" for entry in row] for row in entries]
    return ap.Darcy(permeability=tensor, exact="sin(pi*x)*sin(pi*y)")


_HEIGHT = "(y - 0.2*(x - 0.5) - 0.475)"
_IN_LAYER = f"0 < {_HEIGHT} < 0.05"


def fvca5_6() -> ap.Darcy:
    """An oblique drain."""
    tensor = turned(math.atan(0.2), f"where({_IN_LAYER}, 100, 1)", f"where({_IN_LAYER}, 10, 0.1)")
    return ap.Darcy(permeability=tensor, source=0.0, exact="-x - 0.2*y")


def fvca5_7() -> ap.Darcy:
    """An oblique barrier."""
    exact = f"-{_HEIGHT} - 99*min(max({_HEIGHT}, 0), 0.05)"
    return ap.Darcy(permeability=f"where({_IN_LAYER}, 0.01, 1)", source=0.0, exact=exact)


def kellogg(gamma: float) -> ap.Darcy:
    """The pressure r^γ μ(θ) on (-1, 1)², whose flux is singular where the four squares meet."""
    rho, sigma, pi = math.pi / 4, math.pi / 4 - math.pi / (2 * gamma), math.pi
    sizes = np.cos(gamma * np.array([pi / 2 - sigma, rho, sigma, pi / 2 - rho]))
    # The angle is measured from each quadrant's diagonal, so that no formula is cut within its quadrant.
    angles = ("atan2(y - x, x + y)", "atan2(-x - y, y - x)", "atan2(x - y, -x - y)", "atan2(x + y, x - y)")
    shifts = pi / 4 + pi / 2 * np.arange(4) - [pi / 2 - rho, pi - sigma, pi + rho, 3 * pi / 2 + sigma]
    a, b, c, d = (f"{k}*cos({gamma}*({angle} + {s}))" for k, angle, s in zip(sizes, angles, shifts, strict=True))
    exact = f"(x^2 + y^2)^{gamma / 2}*where(y > 0, where(x > 0, {a}, {b}), where(x > 0, {d}, {c}))"
    contrast = math.tan(pi * gamma / 4) ** -2
    return ap.Darcy(permeability=f"where(x > 0, y > 0, y < 0)*{contrast - 1} + 1", source=0.0, exact=exact)


FVCA5_1_1 = ap.Darcy(permeability=MILD[2], exact="16*x*(1 - x)*y*(1 - y)")
FVCA5_1_2 = ap.Darcy(permeability=MILD[2], exact="sin((1 - x)*(1 - y)) + (1 - x)^3*(1 - y)^2")
FVCA6_1 = ap.Darcy(permeability=MILD[3], exact="1 + sin(pi*x)*sin(pi*(y + 1/2))*sin(pi*(z + 1/3))")


def for_any_mesh(mesh: ap.Mesh) -> dict[str, tuple[ap.Darcy, float | None]]:
    """Name → a problem that is scaled to the mesh's bounding box, and its ‖u‖² where it has no formula."""
    d, sides = mesh.dimension, np.ptp(mesh.bounds, axis=0)
    places = [f"({axis} - {low})" for axis, low in zip("xyz", mesh.bounds[0], strict=False)]
    linear = " + ".join(f"{slope}*{place}" for slope, place in zip((2, -3, 1), places, strict=False))
    wave = "*".join(f"sin(pi*{place}/{side})" for place, side in zip(places, sides, strict=True))
    problems = {
        "linear": (ap.Darcy(permeability=MILD[d], exact=f"1 + ({linear})/{sides.max()}"), None),
        "smooth": (ap.Darcy(exact=wave), None),
    }
    if energy := TORSION_ENERGIES.get((tuple(sides.round(9)), round(mesh.volume, 9))):
        problems["torsion"] = (ap.Darcy(source=1.0), energy)
    return problems
