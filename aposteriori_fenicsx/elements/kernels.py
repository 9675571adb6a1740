"""Element matrices, vectors and norms on each simplex, from the FFCx kernels of `forms`, with no DOLFINx mesh.

An RT0 flux u is given by its *outflows*, of shape (n, d + 1): the flow out of each of n simplices through each of its
sides. Those are its coefficients in the basis (x - xᵢ)/(d |T|) of the paper's definition "Flux reconstruction"
(Section 4.8). A P2 potential ζ is given by its values at each simplex's vertices and edge midpoints, of shape
(n, nodes). A stream function ψ is given by its coefficients in `forms.stream_element`.

Every norm is the energy norm, ‖v‖² = (K⁻¹v, v). Nothing here is collective.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..kernels.compiled import Size, njit_cached, size_of
from ..kernels.types import FloatArray, IntArray
from ..mesh.submesh import Submesh
from ..problems.permeability import Permeability
from .bubbles import bubble_coefficients
from .compilation import kernel_address

# The element matrices of so many simplices stay in the processor's cache.
SIMPLICES_AT_ONCE = 4096
# By dimension, the unknowns on one simplex of a P2 potential and of a stream function.
_QUADRATIC_UNKNOWNS = {2: 6, 3: 10}
_STREAM_UNKNOWNS = {2: 6, 3: 20}


def batches(count: int) -> Iterator[slice]:
    """Cut the simplices from 0 to `count` into ranges of `SIMPLICES_AT_ONCE`."""
    return (slice(start, min(start + SIMPLICES_AT_ONCE, count)) for start in range(0, count, SIMPLICES_AT_ONCE))


@dataclass(frozen=True, eq=False)
class SimplexForms:
    """The forms on one submesh with one permeability. Each method takes `rows`, a range of n local simplices."""

    submesh: Submesh
    permeability: Permeability

    def flux_mass(self, rows: slice) -> FloatArray:
        """The RT0 mass matrices (K⁻¹u, v), for unit outflows u and v. Shape (n, d + 1, d + 1)."""
        scales = _outflow_scales(self.submesh.dimension)
        tensors = self._matrices("flux_mass", rows, len(scales))
        tensors.reshape(len(tensors), len(scales) ** 2)[:] *= np.outer(scales, scales).ravel()
        return tensors

    def linear_stiffness(self, rows: slice) -> FloatArray:
        """The P1 stiffness matrices (K∇φ, ∇φ′), for the hat functions. Shape (n, d + 1, d + 1)."""
        return self._matrices("linear_stiffness", rows, self.submesh.dimension + 1)

    def linear_coupling(self, rows: slice) -> FloatArray:
        """The matrices (u, ∇φ), for unit outflows u and hat functions φ. Shape (n, vertices, sides)."""
        scales = self.flux_coefficients(rows, np.ones((1, self.submesh.dimension + 1)))
        return self._matrices("linear_coupling", rows, scales.shape[1]) * scales[:, None]

    def quadratic_stiffness(self, rows: slice) -> FloatArray:
        """The P2 stiffness matrices (K∇φ, ∇φ′). Shape (n, nodes, nodes)."""
        return self._matrices("quadratic_stiffness", rows, _QUADRATIC_UNKNOWNS[self.submesh.dimension])

    def mismatch(self, rows: slice, outflows: FloatArray, potentials: FloatArray) -> FloatArray:
        """‖u + K∇ζ‖², each simplex's part of the Prager–Synge bound. Shape (n,)."""
        return self.run("mismatch", rows, 1, self._flux_and_potential(rows, outflows, potentials))[:, 0]

    def mismatch_slope(self, rows: slice, outflows: FloatArray, potentials: FloatArray) -> FloatArray:
        """Half the gradient of `mismatch` in ζ: (u + K∇ζ, ∇φ) for each P2 basis function φ. Shape (n, nodes)."""
        return self.run(
            "mismatch_slope", rows, potentials.shape[1], self._flux_and_potential(rows, outflows, potentials)
        )

    def bubble_energy(
        self, rows: slice, outflows: FloatArray, divergences: FloatArray, streams: FloatArray | None = None
    ) -> FloatArray:
        """‖u + b + curl ψ‖², for the flux b of `bubbles` whose divergence has these P2 nodal values. Shape (n,)."""
        flux = self.flux_coefficients(rows, outflows)
        bubble = divergences @ bubble_coefficients(self.submesh.dimension)
        if streams is None:
            return self.run("bubble_energy", rows, 1, np.hstack([flux, bubble]))[:, 0]
        return self.run("curl_bubble_energy", rows, 1, np.hstack([flux, streams, bubble]))[:, 0]

    def curl_bubble_slope(self, rows: slice, outflows: FloatArray, divergences: FloatArray) -> FloatArray:
        """Half the gradient of `bubble_energy` at ψ = 0: (K⁻¹(u + b), curl χ) for each stream basis function χ."""
        d = self.submesh.dimension
        fields = np.hstack([self.flux_coefficients(rows, outflows), divergences @ bubble_coefficients(d)])
        return self.run("curl_bubble_slope", rows, _STREAM_UNKNOWNS[d], fields)

    def curl_mass(self, rows: slice) -> FloatArray:
        """The matrices (K⁻¹curl χ, curl χ′) of the stream basis functions. Shape (n, unknowns, unknowns)."""
        return self._matrices("curl_mass", rows, _STREAM_UNKNOWNS[self.submesh.dimension])

    def curl_slope(self, rows: slice, outflows: FloatArray, potentials: FloatArray) -> FloatArray:
        """Half the gradient of `curl_mismatch` at ψ = 0: (K⁻¹u + ∇ζ, curl χ) for each stream basis function χ."""
        size = _STREAM_UNKNOWNS[self.submesh.dimension]
        return self.run("curl_slope", rows, size, self._flux_and_potential(rows, outflows, potentials))

    def curl_mismatch(
        self, rows: slice, outflows: FloatArray, potentials: FloatArray, streams: FloatArray
    ) -> FloatArray:
        """‖u + curl ψ + K∇ζ‖² on each simplex. Shape (n,)."""
        fields = np.concatenate([self._flux_and_potential(rows, outflows, potentials), streams], axis=1)
        return self.run("curl_mismatch", rows, 1, fields)[:, 0]

    def flux_coefficients(self, rows: slice, outflows: FloatArray) -> FloatArray:
        """The coefficients, in the RT0 basis of Basix, of the flux with these outflows."""
        return np.sign(self.submesh.signed_volumes[rows, None]) * _outflow_scales(self.submesh.dimension) * outflows

    def run(self, name: str, rows: slice, size: int, fields: FloatArray) -> FloatArray:
        """Evaluate one form on each simplex.

        Args:
            name: The form's, in `forms.standalone`.
            rows: The simplices.
            size: The number of entries of one element tensor.
            fields: Shape (n, coefficients): the form's coefficients other than K, side by side.

        Returns:
            Shape (n, size): the flattened element tensors.
        """
        submesh = self.submesh
        permeability = self.permeability
        return _tabulate(
            address=kernel_address(name, submesh.dimension, permeability.degree),
            points=submesh.points,
            simplices=submesh.simplices[rows],
            media=permeability.nodal.reshape(len(permeability.nodal), -1),
            medium_rows=permeability.rows[rows],
            fields=fields,
            size=size,
            axes=size_of(submesh.dimension),
        )

    def _matrices(self, name: str, rows: slice, size: int) -> FloatArray:
        """Shape (n, size, size): the element matrices of a bilinear form whose only coefficient is K."""
        return self.run(name, rows, size * size, np.empty((0, 0))).reshape(-1, size, size)

    def _flux_and_potential(self, rows: slice, outflows: FloatArray, potentials: FloatArray) -> FloatArray:
        """The `fields` of a form in u and ζ."""
        return _coefficients(
            self.submesh.signed_volumes[rows],
            _outflow_scales(self.submesh.dimension),
            np.ascontiguousarray(outflows),
            np.ascontiguousarray(potentials),
        )


@njit_cached
def _coefficients(
    signed_volumes: FloatArray, scales: FloatArray, outflows: FloatArray, potentials: FloatArray
) -> FloatArray:
    """`SimplexForms.flux_coefficients`, and beside them the potential less its first value.

    The forms see only the potential's gradient, and a large constant in it would cost them digits.
    """
    fields = np.empty((len(signed_volumes), len(scales) + potentials.shape[1]))
    for s in range(len(signed_volumes)):
        for i in range(len(scales)):
            fields[s, i] = np.copysign(1.0, signed_volumes[s]) * scales[i] * outflows[s, i]
        for i in range(potentials.shape[1]):
            fields[s, len(scales) + i] = potentials[s, i] - potentials[s, 0]
    return fields


@cache
def _outflow_scales(d: int) -> FloatArray:
    """Shape (d + 1,): Basix's RT0 coefficient of a unit outflow through each side of a positively oriented simplex.

    It is 1 over the integral of the basis function's divergence, so no convention of Basix is assumed.
    """
    no_coefficients = np.empty((1, 0))
    divergences = _tabulate(
        address=kernel_address("divergence", d, 0),
        points=np.eye(d + 1, d, -1),
        simplices=np.arange(d + 1)[None],
        media=no_coefficients,
        medium_rows=np.zeros(1, np.int64),
        fields=no_coefficients,
        size=d + 1,
        axes=size_of(d),
    )
    return 1 / divergences[0]


@intrinsic
def _call(context: Any, address: Any, tensor: Any, coefficients: Any, coordinates: Any) -> Any:
    """Call a UFCx cell kernel by its address. Unlike a CFFI function, an integer lets Numba cache the caller."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        function_type = ir.FunctionType(ir.VoidType(), [pointer] * 7)
        function = builder.inttoptr(arguments[0], function_type.as_pointer())
        tensor, coefficients, coordinates = (builder.inttoptr(value, pointer) for value in arguments[1:])
        # These forms have no constants, facet numbers, permutations or custom data.
        null = ir.Constant(pointer, None)
        builder.call(function, [tensor, coefficients, null, coordinates, null, null, null])

    return types.void(types.intp, types.uintp, types.uintp, types.uintp), generate


@njit_cached
def _tabulate(
    address: int,
    points: FloatArray,
    simplices: IntArray,
    media: FloatArray,
    medium_rows: IntArray,
    fields: FloatArray,
    size: int,
    axes: Size,
) -> FloatArray:
    """The loop over cells of DOLFINx's assembler. Simplex s has the coefficients `media[medium_rows[s]]`, `fields[s]`.

    Each simplex is moved so that its first vertex is the origin, which keeps the digits of a mesh that is far from it.
    """
    tensors = np.zeros((len(simplices), size))
    coordinates = np.zeros((simplices.shape[1], 3))
    coefficients = np.zeros(media.shape[1] + fields.shape[1] + 1)
    for s in range(len(simplices)):
        for i in range(1, len(axes) + 1):
            for k in range(len(axes)):
                coordinates[i, k] = points[simplices[s, i], k] - points[simplices[s, 0], k]
        for k in range(media.shape[1]):
            coefficients[k] = media[medium_rows[s], k]
        for k in range(fields.shape[1]):
            coefficients[media.shape[1] + k] = fields[s, k]
        tensor = tensors.ctypes.data + np.uintp(tensors.itemsize * size * s)
        _call(address, tensor, coefficients.ctypes.data, coordinates.ctypes.data)
    # Numba frees an array after its last use, and an address does not count as one.
    coefficients[0] = coordinates[0, 0]
    return tensors
