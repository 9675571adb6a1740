"""The wells' shapes, each in a frame of its own.

In a well's frame, lengths are in radii and its axis is the third one. So the well is s < 1 and 0 < z < its length,
where s is the distance from the axis. A disc is a cylinder of length 1, and a triangle the prism over it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.types import FloatArray, IntArray
from ...mesh.mesh import Mesh
from ..fields import scalar_field
from ..formulas.expression import Expression, apply, coordinate, summed, table
from ..layer_fields import in_layer
from ..problem import Well

# Below this share of the domain's width, rounding would move more than a millionth of a well to the wrong simplex.
_LEAST_SIZE = 1e-9
# Above this many widths, the simplices would be lost in the rounding of the well's frame.
_GREATEST_SIZE = 1e3


@dataclass(frozen=True, eq=False)
class Cylinders:
    """All the wells, the same on every rank.

    Attributes:
        origins: Shape (wells, 3): `Well.at`.
        frames: Shape (wells, 3, 3): the matrix from x - origin to a well's frame.
        lengths: In radii.
        radii: In the mesh's units.
        layers: In a stack, the layer of each well, and that of each local simplex.
    """

    origins: FloatArray
    frames: FloatArray
    lengths: FloatArray
    radii: FloatArray
    layers: tuple[IntArray, IntArray] | None = None

    def __len__(self) -> int:
        return len(self.radii)

    def sheared(self, slopes: FloatArray) -> "Cylinders":
        """The oblique cylinders whose ends are tilted by these slopes, of shape (wells, 2), about the same centres."""
        frames = self.frames.copy()
        frames[:, 2] += np.einsum("wi,wij->wj", slopes, frames[:, :2])
        return replace(self, frames=frames)

    def stretch(self, starts: FloatArray, lengths: FloatArray) -> "Cylinders":
        """The parts of the same tubes that begin at z = `starts`."""
        axes = self.frames[:, 2] * self.radii[:, None] ** 2
        return replace(self, origins=self.origins + starts[:, None] * axes, lengths=lengths)

    def indicator(self, well: int, d: int) -> Expression:
        """The function that is 1 in a well and 0 elsewhere."""
        arms = [coordinate(axis) - float(self.origins[well, axis]) for axis in range(d)]
        x, y, z = (summed(float(row[axis]) * arms[axis] for axis in range(d)) for row in self.frames[well])
        inside = apply("less", x * x + y * y, 1.0)
        if self.layers is not None:
            inside = inside * table((self.layers[1] == self.layers[0][well]).astype(np.float64))
        return inside if d == 2 else inside * apply("less", 0.0, z) * apply("less", z, float(self.lengths[well]))


def cylinders_of(mesh: Mesh, wells: Mapping[str, Well]) -> Cylinders:
    """Check the wells' positions and radii. Collective."""
    d = mesh.dimension
    width = float(np.ptp(mesh.bounds, axis=0).max())
    origins = np.zeros((len(wells), 3))
    frames = np.zeros((len(wells), 3, 3))
    lengths = np.ones(len(wells))
    radii = np.zeros(len(wells))
    for index, (name, well) in enumerate(wells.items()):
        subject = f"the well {name!r}"
        if well.layer is not None:
            in_layer(mesh, well.layer, subject)
        elif mesh.stack is not None and mesh.stack.count > 1:
            raise InputError(f"{subject} needs a `layer`, since the mesh is a stack")
        origins[index, :d] = _point(well.at, d, f"`at` of {subject}")
        radius = _size(well.radius, width, f"the radius of {subject}")
        radii[index] = radius
        if d == 2:
            if well.to is not None:
                raise InputError(f"{subject} has `to`, but the mesh is 2D, where a well is the disc around `at`")
            frames[index] = np.eye(3) / radius
            continue
        if well.to is None:
            raise InputError(f"{subject} needs `to`: in 3D a well is the cylinder around the segment from `at` to `to`")
        axis = _point(well.to, d, f"`to` of {subject}") - origins[index]
        length = _size(math.hypot(*axis), width, f"the length of {subject}, from `at` to `to`,")
        lengths[index] = length / radius
        frames[index] = _basis_around(axis / length) / radius
    own_layers = np.array([well.layer or 0 for well in wells.values()])
    layers = None if mesh.stack is None else (own_layers, mesh.stack.layers)
    return Cylinders(origins, frames, lengths, radii, layers)


def steady_rates(mesh: Mesh, wells: Mapping[str, Well]) -> FloatArray:
    """The wells' rates, each of which must be a number or a formula that gives one. Collective."""
    rates = np.zeros(len(wells))
    for index, (name, well) in enumerate(wells.items()):
        subject = f"the rate of the well {name!r}"
        rate = scalar_field(mesh, well.rate, subject) if isinstance(well.rate, Real | str | Expression) else None
        if rate is None or rate.operation != "constant":
            raise InputError(f"{subject} must be one number: it is the whole flow, and cannot depend on position")
        if not math.isfinite(rate.leaf):
            raise InputError(f"{subject} must be a finite number, but is {rate.leaf}")
        rates[index] = rate.leaf
    return rates


def _point(given: Any, d: int, subject: str) -> FloatArray:
    try:
        point = np.array(given, np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{subject} must be a list of {d} numbers") from None
    if point.shape != (d,):
        raise InputError(f"{subject} must be a list of {d} numbers, since the mesh is {d}D")
    if not np.isfinite(point).all():
        raise InputError(f"{subject} must be finite, but is {point.tolist()}")
    return point


def _size(given: Any, width: float, subject: str) -> float:
    if not isinstance(given, Real) or not 0 < float(given) < math.inf:
        raise InputError(f"{subject} must be a positive, finite number, but is {given!r}")
    size = float(given)
    if not _LEAST_SIZE * width <= size <= _GREATEST_SIZE * width:
        raise InputError(
            f"{subject} is {size:g}, but must be from {_LEAST_SIZE:g} to {_GREATEST_SIZE:g} times the mesh's width, "
            f"which is {width:g}"
        )
    return size


def _basis_around(axis: FloatArray) -> FloatArray:
    """Orthonormal rows, of which the last is this one."""
    first = np.eye(3)[np.argmin(np.abs(axis))]
    first = first - (first @ axis) * axis
    first /= np.linalg.norm(first)
    return np.array([first, np.cross(axis, first), axis])
