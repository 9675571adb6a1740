"""Element tensors of the simplices, from the forms' FFCx kernels, with no DOLFINx mesh.

A flux is given by its *outflows*: the flow out of a simplex through each of its sides. A quadratic potential is given
by its values at the simplex's vertices and edge midpoints.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..arrays.compiled import Size, compiled, size_of
from ..arrays.types import FloatArray, IntArray
from ..mesh.submesh import Submesh
from ..problems.permeability import Permeability
from .bubbles import bubble_coefficients
from .compilation import kernel_address

SIMPLICES_AT_ONCE = 4096
_STREAM_UNKNOWNS = {2: 6, 3: 20}


def batches(count: int) -> Iterator[slice]:
    """Ranges of simplices, small enough that their element matrices stay in the cache."""
    return (slice(start, min(start + SIMPLICES_AT_ONCE, count)) for start in range(0, count, SIMPLICES_AT_ONCE))


@dataclass(frozen=True, eq=False)
class Kernels:
    """The forms on one submesh with one permeability. Each method takes a range of local simplices."""

    submesh: Submesh
    permeability: Permeability

    def flux_mass(self, rows: slice) -> FloatArray:
        """Shape (n, d + 1, d + 1): (K⁻¹u, v) for unit outflows."""
        scales = _outflow_scales(self.submesh.dimension)
        tensors = self._matrices("flux_mass", rows, len(scales))
        tensors.reshape(len(tensors), len(scales) ** 2)[:] *= np.outer(scales, scales).ravel()
        return tensors

    def linear_stiffness(self, rows: slice) -> FloatArray:
        """Shape (n, d + 1, d + 1)."""
        return self._matrices("linear_stiffness", rows, self.submesh.dimension + 1)

    def linear_coupling(self, rows: slice) -> FloatArray:
        """Shape (n, vertices, sides): (u, ∇φ) for unit outflows u and hat functions φ."""
        scales = self.flux_coefficients(rows, np.ones((1, self.submesh.dimension + 1)))
        return self._matrices("linear_coupling", rows, scales.shape[1]) * scales[:, None]

    def quadratic_stiffness(self, rows: slice) -> FloatArray:
        """Shape (n, nodes, nodes)."""
        return self._matrices("quadratic_stiffness", rows, 6 if self.submesh.dimension == 2 else 10)

    def mismatch(self, rows: slice, outflows: FloatArray, potentials: FloatArray) -> FloatArray:
        """Shape (n,): ‖u + K∇ζ‖² on each simplex."""
        return self.run("mismatch", rows, 1, self._fields(rows, outflows, potentials))[:, 0]

    def mismatch_slope(self, rows: slice, outflows: FloatArray, potentials: FloatArray) -> FloatArray:
        """Shape (n, nodes): (u + K∇ζ, ∇φ) for each quadratic basis function φ."""
        return self.run("mismatch_slope", rows, potentials.shape[1], self._fields(rows, outflows, potentials))

    def bubble_energy(
        self, rows: slice, outflows: FloatArray, divergences: FloatArray, streams: FloatArray | None = None
    ) -> FloatArray:
        """Shape (n,): ‖u + b + curl ψ‖², where b is the flux of `bubbles` whose divergence has these nodal values."""
        flux, factors = (
            self.flux_coefficients(rows, outflows),
            divergences @ bubble_coefficients(self.submesh.dimension),
        )
        if streams is None:
            return self.run("bubble_energy", rows, 1, np.hstack([flux, factors]))[:, 0]
        return self.run("curl_bubble_energy", rows, 1, np.hstack([flux, streams, factors]))[:, 0]

    def curl_bubble_slope(self, rows: slice, outflows: FloatArray, divergences: FloatArray) -> FloatArray:
        """(K⁻¹(u + b), curl χ) for each basis function χ of the stream functions."""
        d = self.submesh.dimension
        fields = np.hstack([self.flux_coefficients(rows, outflows), divergences @ bubble_coefficients(d)])
        return self.run("curl_bubble_slope", rows, _STREAM_UNKNOWNS[d], fields)

    def curl_mass(self, rows: slice) -> FloatArray:
        """(K⁻¹curl ψ, curl χ) for the basis of the stream functions."""
        return self._matrices("curl_mass", rows, _STREAM_UNKNOWNS[self.submesh.dimension])

    def curl_slope(self, rows: slice, outflows: FloatArray, potentials: FloatArray) -> FloatArray:
        """(K⁻¹u + ∇ζ, curl χ) for each basis function χ."""
        size = _STREAM_UNKNOWNS[self.submesh.dimension]
        return self.run("curl_slope", rows, size, self._fields(rows, outflows, potentials))

    def curl_mismatch(
        self, rows: slice, outflows: FloatArray, potentials: FloatArray, streams: FloatArray
    ) -> FloatArray:
        """Shape (n,): ‖u + curl ψ + K∇ζ‖² on each simplex."""
        fields = np.concatenate([self._fields(rows, outflows, potentials), streams], axis=1)
        return self.run("curl_mismatch", rows, 1, fields)[:, 0]

    def flux_coefficients(self, rows: slice, outflows: FloatArray) -> FloatArray:
        """The coefficients, in the RT0 basis of Basix, of the flux with these outflows."""
        return np.sign(self.submesh.signed_volumes[rows, None]) * _outflow_scales(self.submesh.dimension) * outflows

    def run(self, name: str, rows: slice, size: int, fields: FloatArray) -> FloatArray:
        """Shape (n, size): a kernel's tensors, given the coefficients that follow the medium on each simplex."""
        submesh, medium = self.submesh, self.permeability
        address = kernel_address(name, submesh.dimension, medium.degree)
        table = medium.nodal.reshape(len(medium.nodal), -1)
        return _tabulate(
            address,
            submesh.points,
            submesh.simplices[rows],
            table,
            medium.rows[rows],
            fields,
            size,
            size_of(submesh.dimension),
        )

    def _matrices(self, name: str, rows: slice, size: int) -> FloatArray:
        return self.run(name, rows, size * size, np.empty((0, 0))).reshape(-1, size, size)

    def _fields(self, rows: slice, outflows: FloatArray, potentials: FloatArray) -> FloatArray:
        signs, scales = self.submesh.signed_volumes[rows], _outflow_scales(self.submesh.dimension)
        return _coefficients(signs, scales, np.ascontiguousarray(outflows), np.ascontiguousarray(potentials))


@compiled
def _coefficients(signs: FloatArray, scales: FloatArray, outflows: FloatArray, potentials: FloatArray) -> FloatArray:
    """Of the flux and then of the potential. Only differences of that count, and an offset would cost them digits."""
    fields = np.empty((len(signs), len(scales) + potentials.shape[1]))
    for s in range(len(signs)):
        for i in range(len(scales)):
            fields[s, i] = np.copysign(1.0, signs[s]) * scales[i] * outflows[s, i]
        for i in range(potentials.shape[1]):
            fields[s, len(scales) + i] = potentials[s, i] - potentials[s, 0]
    return fields


@cache
def _outflow_scales(d: int) -> FloatArray:
    """The RT0 coefficient of a unit outflow through each side, read from the divergence form."""
    points, simplex, none = np.eye(d + 1, d, -1), np.arange(d + 1)[None], np.empty((1, 0))
    return (
        1
        / _tabulate(
            kernel_address("divergence", d, 0), points, simplex, none, np.zeros(1, np.int64), none, d + 1, size_of(d)
        )[0]
    )


@intrinsic
def _call(context: Any, address: Any, tensor: Any, coefficients: Any, coordinates: Any) -> Any:
    """Call a UFCx cell kernel by its address. Unlike a CFFI function, an integer lets Numba cache the caller."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer] * 7)
        function, a, w, x = arguments
        a, w, x = (builder.inttoptr(value, pointer) for value in (a, w, x))
        null = ir.Constant(pointer, None)
        builder.call(builder.inttoptr(function, kind.as_pointer()), [a, w, null, x, null, null, null])

    return types.void(types.intp, types.uintp, types.uintp, types.uintp), generate


@compiled
def _tabulate(
    address: int,
    points: FloatArray,
    simplices: IntArray,
    table: FloatArray,
    rows: IntArray,
    fields: FloatArray,
    size: int,
    axes: Size,
) -> FloatArray:
    tensors = np.zeros((len(simplices), size))
    coordinates, coefficients = np.zeros((simplices.shape[1], 3)), np.zeros(table.shape[1] + fields.shape[1] + 1)
    for s in range(len(simplices)):
        for i in range(1, len(axes) + 1):
            for k in range(len(axes)):
                coordinates[i, k] = points[simplices[s, i], k] - points[simplices[s, 0], k]
        for k in range(table.shape[1]):
            coefficients[k] = table[rows[s], k]
        for k in range(fields.shape[1]):
            coefficients[table.shape[1] + k] = fields[s, k]
        _call(address, tensors.ctypes.data + np.uintp(8 * size * s), coefficients.ctypes.data, coordinates.ctypes.data)
    # Numba frees an array after its last use, and an address does not count as one.
    coefficients[0] = coordinates[0, 0]
    return tensors
