"""The rigid motions that place an instance, and the nodes after *SYSTEM."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import cosdg, sindg

from ....errors import InputError
from ....kernels.ragged import Ragged
from ....kernels.types import FloatArray
from ....mesh.polytopes import LARGEST_COORDINATE


@dataclass(frozen=True, eq=False)
class Placement:
    """The map x → shift + x @ axes. The rows of `axes` are the images of the unit vectors."""

    shift: FloatArray = field(default_factory=lambda: np.zeros(3))
    axes: FloatArray = field(default_factory=lambda: np.eye(3))

    def applied(self, points: FloatArray) -> FloatArray:
        """The images of points of shape (points, 3)."""
        with np.errstate(invalid="ignore", over="ignore"):
            return self.shift + points @ self.axes


def instance_placement(lines: Ragged) -> Placement:
    """A line of translation, and then perhaps one of rotation: two points on the axis, and the angle in degrees."""
    translation, rotation = _padded(lines, 3, 7)
    if len(lines) == 2 and lines.sizes[1] != 7:
        raise InputError("a rotation needs two points on its axis and an angle")
    if rotation[6] == 0:
        return Placement(translation)
    centre = rotation[:3]
    axis = _unit(rotation[3:6] - rotation[:3])
    # Rodrigues' formula. In degrees, right angles are exact.
    cosine = cosdg(rotation[6] % 360)
    sine = sindg(rotation[6] % 360)
    axes = cosine * np.eye(3) + sine * np.cross(axis, np.eye(3)) + (1 - cosine) * np.outer(axis, axis)
    return Placement(centre + (translation - centre) @ axes, axes)


def system_placement(lines: Ragged) -> Placement:
    """A line of the origin and perhaps a point on the x axis, and then perhaps one of a point in the x-y plane."""
    first, in_plane = _padded(lines, 6, 3)
    origin = first[:3]
    if len(lines) == 0 or lines.sizes[0] <= 3:
        return Placement(origin)
    if len(lines) == 1:
        x_axis = _unit((first[3:] - origin) * [1, 1, 0])
        z_axis = np.eye(3)[2]
    else:
        x_axis = _unit(first[3:] - origin)
        z_axis = _unit(np.cross(x_axis, in_plane - origin))
    return Placement(origin, np.array([x_axis, np.cross(z_axis, x_axis), z_axis]))


def _padded(lines: Ragged, *widths: int) -> list[FloatArray]:
    """A line of each of these widths, with zeros for what is left out."""
    if len(lines) > len(widths) or np.any(lines.sizes > widths[: len(lines)]):
        raise InputError(f"it takes a line of {widths[0]} numbers, and then one of {widths[1]}")
    if not np.all(np.abs(lines.values) < LARGEST_COORDINATE):
        raise InputError("its numbers must be finite")
    rows = [np.zeros(width) for width in widths]
    for row, start, end in zip(rows, lines.offsets[:-1], lines.offsets[1:], strict=False):
        row[: end - start] = lines.values[start:end]
    return rows


def _unit(vector: FloatArray) -> FloatArray:
    length = np.linalg.norm(vector)
    if length == 0:
        raise InputError("its points do not give an axis")
    return vector / length
