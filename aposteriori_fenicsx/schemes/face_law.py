"""A flow law with two-point fluxes: each is the linear one over k, taken at the gradient on its face.

That gradient is the mean from the face's two cells of the RT0 field of the linear fluxes. On a polytope the field
is the one of that form with the fluxes' mean and divergence, which on a simplex is the same.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..arrays.blocks import Blocks
from ..arrays.ragged import sum_by
from ..arrays.types import FloatArray
from ..parallel.petsc_arrays import owned_rows
from ..parallel.rows import Rows
from ..problems.laws import FlowLaw
from .cell_centred import CellCentredSystem
from .cell_shapes import CellShapes
from .system import State, System
from .tangent import Sites, Tangent


@dataclass(frozen=True, eq=False, kw_only=True)
class _Mixed(CellCentredSystem):
    """The face fluxes are `mixing @ stencil @ p + boundary_flux`. A row reaches cells beyond the ghosts."""

    mixing: csr_array

    def matrix(self) -> Rows:
        cells, faces = self.layout, self.mesh.faces.layout
        fluxes = owned_rows(faces, faces, self.mixing) @ owned_rows(faces, cells, self.stencil)
        return Rows.of_petsc(owned_rows(cells, faces, self.divergence()) @ fluxes, cells)

    def response(self, x: FloatArray) -> State:
        update = self.mesh.faces.layout.update
        return State(self.mesh.faces.outflow(update(self.mixing @ update(self.stencil @ x))), x, x)


@dataclass(frozen=True, eq=False)
class FaceLaw:
    """The sites are the faces. A vector is K^(-1/2) u there, and then the flux, which the norm does not count."""

    linear: CellCentredSystem
    law: FlowLaw
    shapes: CellShapes

    @cached_property
    def sites(self) -> Sites:
        """See `Sites`."""
        faces, d = self.linear.mesh.faces, self.linear.mesh.dimension
        metric = Blocks.of_diagonal(np.tile([1.0] * d + [0.0], len(faces)), (d + 1) * np.arange(len(faces) + 1))
        diamonds = faces.slot_sums(self.shapes.heights) * faces.areas / d
        return Sites(faces.layout.comm, self.law, metric, diamonds * faces.layout.is_owned)

    @cached_property
    def _linear_offset(self) -> FloatArray:
        given = self.linear.given
        return self.linear.mesh.faces.layout.update(np.where(given.held, self.linear.boundary_flux, 0.0))

    @cached_property
    def _gradients(self) -> list[csr_array]:
        """For each axis, from the linear face fluxes to that entry of the owned faces' vectors."""
        mesh, shapes, given = self.linear.mesh, self.shapes, self.linear.given
        faces, d, count = mesh.faces, mesh.dimension, mesh.local_count
        cells, slots = faces.of_cells.rows, np.arange(len(faces.signs))
        outflows = csr_array((faces.signs, (slots, faces.of_cells.values)), shape=(len(slots), len(faces)))

        def within_cells(weights: FloatArray) -> csr_array:
            sums = csr_array((weights, (cells, slots)), shape=(count, len(slots))) @ outflows
            return sums[cells]

        # A given flux is not a linear one. The mean field stands in for it, which is exact for a linear pressure.
        normals = shapes.normals * ((given.flux != 0) & ~given.held)[faces.of_cells.values, None]
        arms = shapes.arms / mesh.volumes[cells, None]
        missing = sum_by(cells, (arms[:, :, None] * normals[:, None]).reshape(-1, d * d), count).reshape(-1, d, d)
        completion, open_cells = np.tile(np.eye(d), (count, 1, 1)), missing.any(axis=(1, 2))
        left, values, right = np.linalg.svd(np.eye(d) - missing[open_cells])
        values = np.where(values > 0.05, 1 / np.maximum(values, 0.05), 0.0)
        completion[open_cells] = (left * values[:, None] @ right).transpose(0, 2, 1)
        means = np.einsum("nij,nj->ni", completion[cells], arms)
        growth = within_cells(
            (1 + np.einsum("ni,ni->n", sum_by(cells, normals, count)[cells], means)) / (d * mesh.volumes[cells])
        )

        squares, axes = np.linalg.eigh(shapes.tensors)
        whitening = ((axes / np.sqrt(squares)[:, None]) @ axes.transpose(0, 2, 1))[cells]
        means, arms = (np.einsum("nij,nj->in", whitening, vectors) for vectors in (means, shapes.arms))
        average = diags_array(1 / faces.slot_sums(faces.signs**2)) @ abs(outflows).T
        return [
            average @ (within_cells(mean) + diags_array(arm) @ growth) for mean, arm in zip(means, arms, strict=True)
        ]

    def system(self, tangent: Tangent) -> System:
        """The scheme with the affine law. Collective."""
        linear, width = self.linear, self.linear.mesh.dimension + 1
        dual, softening = tangent.dual.reshape(-1, width), tangent.softening[width - 1 :: width]
        free = ~linear.given.has_flux | linear.given.held
        mixing = diags_array(free / tangent.across)
        for axis, gradient in enumerate(self._gradients):
            mixing = mixing + diags_array(free * softening * dual[:, axis]) @ gradient
        offset = np.where(free, mixing @ self._linear_offset + tangent.offset[width - 1 :: width], linear.given.flux)
        return _Mixed(
            mesh=linear.mesh,
            given=linear.given,
            stencil=linear.stencil,
            boundary_flux=linear.mesh.faces.layout.update(offset),
            transmissibilities=linear.transmissibilities / tangent.across[linear.mesh.faces.of_cells.values],
            symmetric=False,
            mixing=csr_array(mixing),
        )

    def drive(self, tangent: Tangent, state: State) -> FloatArray:
        """At the sites, in a state of that system. Collective."""
        return self.linear_drive(state)

    def linear_drive(self, state: State) -> FloatArray:
        """At the sites, in a state of the linear system. Collective."""
        update = self.linear.mesh.faces.layout.update
        fluxes = update(self.linear.stencil @ state.pressure) + self._linear_offset
        return update(np.column_stack([*(gradient @ fluxes for gradient in self._gradients), fluxes])).ravel()

    def face_flux(self, system: System, flux: FloatArray) -> FloatArray:
        """From fluxes at the sites to one for each local face."""
        width = self.linear.mesh.dimension + 1
        return flux[width - 1 :: width]
