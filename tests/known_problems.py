"""Problems whose answers are known from formulas, and the claims that every bound must meet."""

import math
from functools import cache

import aposteriori_fenicsx as ap

KINDS = ("voronoi", "cartesian", "simplex", "agglomerated")
GUARANTEED = ("polygonal", "triangular", "sharp")
DOMAINS = {2: "unit-square", 3: "unit-cube"}
TENSORS = {2: [[2.0, 1.0], [1.0, 3.0]], 3: [[1.0, 0.5, 0.0], [0.5, 1.0, 0.5], [0.0, 0.5, 1.0]]}
SINES = {2: "sin(pi*x)*sin(pi*y)", 3: "sin(pi*x)*sin(pi*y)*sin(pi*z)"}
BUBBLE = "16*x*(1-x)*y*(1-y)"
CORNER = "(x^2+y^2)^(1/3)*sin(2/3*atan2(y,x)+pi/3)"
SPIKE = "2^800*x^200*(1-x)^200*y^200*(1-y)^200"
# ‖u‖² for f = 1 and p = 0 on the boundary. A balanced flux then has error² = ‖u_h‖² - ‖u‖².
TORSION = {"unit-square": 0.035144253738, "unit-cube": 0.020168500319, "l-shape": 0.214075803614}
DROP = (ap.Boundary(group="xmin", pressure=1.0), ap.Boundary(group="xmax", pressure=0.0))


@cache
def mesh(kind, cells, domain="unit-square"):
    return ap.generate_mesh(kind, cells, domain)


def checkerboard(first, second):
    """Under `DROP` on the unit square its flow rate is √(first second)."""
    return f"where((x < 0.5) == (y < 0.5), {first}, {second})"


def torsion_error(bound, domain):
    return math.sqrt(bound.flux_norm**2 - TORSION[domain])


def assert_holds(bound, error=None):
    """Something is guaranteed, and all that is holds."""
    error = bound.error if error is None else error
    assert bound.upper is not None, bound.warnings
    for method, estimate in bound.estimates.items():
        assert method in bound.indicative or estimate >= error, method
    assert bound.lower is None or bound.lower <= error
