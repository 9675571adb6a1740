"""Integrals of the data over simplices and their sides.

`integrate` is adaptive quadrature, whose errors are estimated. `integrate_enclosed` first sets aside the pieces on
which a formula may jump or hide a narrow feature, and encloses its integral there.
"""

from .adaptive import UNCONTROLLED, Generation, Integrals, integrate
from .dissection import Accuracy
from .enclosed import Enclosed, Slivers, integrate_enclosed
from .pieces import Pieces, at_samples, children_corners, corners_of, show_point

__all__ = [
    "UNCONTROLLED",
    "Accuracy",
    "Enclosed",
    "Generation",
    "Integrals",
    "Pieces",
    "Slivers",
    "at_samples",
    "children_corners",
    "corners_of",
    "integrate",
    "integrate_enclosed",
    "show_point",
]
