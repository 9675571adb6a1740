"""A nonlinear flow law with two-point fluxes: each is the flux of Darcy's law over k, taken at its face's gradient.

This is the paper's example "Discretization of problem ... by the finite volume scheme on a simplicial mesh with
fixed-point linearization and an arbitrary iterative algebraic solver" (Section 6.4), with Newton's method as well.

The gradient on a face is the mean from its two cells of the RT0 field a + b (x - the centroid) that has the linear
fluxes. On a polytope the field is the one of that form with the fluxes' mean and divergence, which on a simplex is the
same.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..kernels.block_diagonal import BlockDiagonal
from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..linalg.petsc_arrays import owned_rows
from ..problems.laws import FlowLaw
from .cell_centred import CellCentredSystem
from .cell_shapes import CellShapes
from .linearization import LinearisedLaw, Sites
from .system import SchemeState, System

# Singular values of the equations for a cell's mean field are at most about 1. Below this, the faces without Neumann
# data do not determine that direction, and it is left out.
_LEAST_SINGULAR_VALUE = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class _LinearisedSystem(CellCentredSystem):
    """The system whose face fluxes are `mixing @ stencil @ p + boundary_flux`.

    `mixing` has the shape (local faces, local faces). The product reaches cells beyond the ghosts, so the two matrices
    are applied in turn, with a ghost update between them.
    """

    mixing: csr_array

    def flux_matrix(self) -> Any:
        cells = self.layout
        faces = self.mesh.faces.layout
        fluxes = owned_rows(faces, faces, self.mixing) @ owned_rows(faces, cells, self.stencil)
        return owned_rows(cells, faces, self.divergence()) @ fluxes

    def flux_response(self, x: FloatArray) -> FloatArray:
        faces = self.mesh.faces
        linear_flux = faces.layout.update(self.stencil @ x)
        return faces.layout.update(self.mixing @ linear_flux)


@dataclass(frozen=True, eq=False)
class FaceLaw:
    """A flow law in a cell-centred scheme. Its `Sites` are the local faces.

    A face's vector has d + 1 entries: K^(-1/2) u there, whose length is the speed, and then the flux through the face.

    Attributes:
        linear: The scheme for Darcy's law.
        law: k.
        shapes: Of the cells.
    """

    linear: CellCentredSystem
    law: FlowLaw
    shapes: CellShapes

    @cached_property
    def sites(self) -> Sites:
        """The faces. Each stands for its diamond: the pyramids on it with their tips at its cells' centroids."""
        faces = self.linear.mesh.faces
        d = self.linear.mesh.dimension
        metric = BlockDiagonal.of_diagonal(np.tile([1.0] * d + [0.0], len(faces)), (d + 1) * np.arange(len(faces) + 1))
        diamonds = faces.slot_sums(self.shapes.heights) * faces.areas / d
        return Sites(comm=faces.layout.comm, law=self.law, metric=metric, weights=diamonds * faces.layout.is_owned)

    @cached_property
    def _dirichlet_flux(self) -> FloatArray:
        """The part of the linear face fluxes that the Dirichlet data give. Collective."""
        linear = self.linear
        return linear.mesh.faces.layout.update(np.where(linear.cell_data.pressure_is_fixed, linear.boundary_flux, 0.0))

    @cached_property
    def _gradients(self) -> list[csr_array]:
        """For each axis, the matrix from the linear face fluxes to that entry of the owned faces' vectors."""
        mesh = self.linear.mesh
        faces = mesh.faces
        cells = faces.of_cells.rows
        slots = np.arange(len(cells))
        outflows = csr_array((faces.signs, (slots, faces.of_cells.values)), shape=(len(slots), len(faces)))

        def cell_sums(weights: FloatArray) -> csr_array:
            """From face fluxes to, for each slot, the sum of its cell's outflows with these weights."""
            sums = csr_array((weights, (cells, slots)), shape=(mesh.local_count, len(slots))) @ outflows
            return sums[cells]

        mean_weights, slope_weights = self._field_weights()
        slopes = cell_sums(slope_weights)
        eigenvalues, eigenvectors = np.linalg.eigh(self.shapes.tensors)
        inverse_roots = ((eigenvectors / np.sqrt(eigenvalues)[:, None]) @ eigenvectors.transpose(0, 2, 1))[cells]
        means = np.einsum("nij,nj->in", inverse_roots, mean_weights)
        arms = np.einsum("nij,nj->in", inverse_roots, self.shapes.arms)
        face_average = diags_array(1 / faces.slot_sums(faces.signs**2)) @ abs(outflows).T
        return [
            face_average @ (cell_sums(mean) + diags_array(arm) @ slopes) for mean, arm in zip(means, arms, strict=True)
        ]

    def _field_weights(self) -> tuple[FloatArray, FloatArray]:
        """The weights of a cell's linear outflows U in the a and the b of its field; shapes (slots, d) and (slots,).

        In general a = Σ U arm/|cell| and b = Σ U/(d |cell|). But nonzero Neumann data are a flux of the law, not a
        linear one. There a·normal stands in for U, which is exact for a linear pressure, and gives d equations for a.
        """
        mesh = self.linear.mesh
        cell_data = self.linear.cell_data
        d = mesh.dimension
        cell_count = mesh.local_count
        cells = mesh.faces.of_cells.rows
        has_neumann_data = (cell_data.neumann_flux != 0) & ~cell_data.pressure_is_fixed
        neumann_normals = self.shapes.normals * has_neumann_data[mesh.faces.of_cells.values, None]
        arms = self.shapes.arms / mesh.volumes[cells, None]

        products = (arms[:, :, None] * neumann_normals[:, None]).reshape(-1, d * d)
        neumann_parts = sum_by(cells, products, cell_count).reshape(-1, d, d)
        affected = neumann_parts.any(axis=(1, 2))
        left, singular, right = np.linalg.svd(np.eye(d) - neumann_parts[affected])
        reciprocals = np.where(singular > _LEAST_SINGULAR_VALUE, 1 / np.maximum(singular, _LEAST_SINGULAR_VALUE), 0.0)
        inverses = np.tile(np.eye(d), (cell_count, 1, 1))
        inverses[affected] = (left * reciprocals[:, None] @ right).transpose(0, 2, 1)

        mean_weights = np.einsum("nij,nj->ni", inverses[cells], arms)
        neumann_outflow = np.einsum("ni,ni->n", sum_by(cells, neumann_normals, cell_count)[cells], mean_weights)
        return mean_weights, (1 + neumann_outflow) / (d * mesh.volumes[cells])

    def system(self, tangent: LinearisedLaw) -> System:
        """The linear system of one step of Newton's method or the fixed point. Collective."""
        linear = self.linear
        faces = linear.mesh.faces
        dual = tangent.dual.reshape(len(faces), linear.mesh.dimension + 1)
        softening = self._flux_entries(tangent.softening)
        # On the other faces the flux is the Neumann data.
        follows_law = ~linear.cell_data.is_neumann | linear.cell_data.pressure_is_fixed
        mixing = diags_array(follows_law / tangent.across)
        for axis, gradient in enumerate(self._gradients):
            mixing = mixing + diags_array(follows_law * softening * dual[:, axis]) @ gradient
        offset = mixing @ self._dirichlet_flux + self._flux_entries(tangent.offset)
        return _LinearisedSystem(
            mesh=linear.mesh,
            cell_data=linear.cell_data,
            stencil=linear.stencil,
            boundary_flux=faces.layout.update(np.where(follows_law, offset, linear.cell_data.neumann_flux)),
            transmissibilities=linear.transmissibilities / tangent.across[faces.of_cells.values],
            symmetric=False,
            mixing=csr_array(mixing),
        )

    def drive(self, tangent: LinearisedLaw, state: SchemeState) -> FloatArray:
        """The drive at the faces, in a state of `system(tangent)`. It depends on the pressures alone. Collective."""
        return self.linear_drive(state)

    def linear_drive(self, state: SchemeState) -> FloatArray:
        """The faces' vectors that Darcy's law gives for a state's pressures, one after the other. Collective."""
        layout = self.linear.mesh.faces.layout
        linear_flux = layout.update(self.linear.stencil @ state.pressure) + self._dirichlet_flux
        velocity = [gradient @ linear_flux for gradient in self._gradients]
        return layout.update(np.column_stack([*velocity, linear_flux])).ravel()

    def face_flux(self, system: System, flux: FloatArray) -> FloatArray:
        """From the faces' vectors to the flux through each local face."""
        return self._flux_entries(flux)

    def _flux_entries(self, vectors: FloatArray) -> FloatArray:
        d = self.linear.mesh.dimension
        return vectors[d :: d + 1]
