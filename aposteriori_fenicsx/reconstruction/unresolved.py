"""What the unresolved parts of the source and of the Neumann data can add to the residual.

Where only a range of f or g_N is known, its mean over a simplex or a side is off by an unknown ε, with |ε| ≤ e for a
known e. Then ∫ ε φ ≤ ∫ e |φ|. The function |φ| vanishes on the Dirichlet boundary as φ does, and its gradient has the
same size. So any flux τ that carries e to that boundary bounds this part of the residual by Σ ‖τ‖ ‖K∇φ‖, whatever the
signs of ε are.

In a piece with no Dirichlet boundary, ε adds up to zero, so φ may be shifted to have mean zero on one simplex. There τ
ends in a sink, and Poincaré's inequality bounds the mean of |φ| that the sink meets.
"""

import numpy as np

from ..elements.kernels import SimplexForms, batches
from ..elements.lifting import lift
from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..mesh.mesh import Mesh
from ..parallel.exchange import reduced
from ..problems import inequalities
from ..problems.data import Data
from ..problems.laws import Forchheimer
from .spanning_forest import Forest


def unresolved_term(mesh: Mesh, data: Data, forest: Forest) -> FloatArray:
    """For each owned simplex, a C that adds to `Source.oscillation`, and holds in the same sense. Collective."""
    submesh = mesh.submesh
    faces = mesh.faces
    boundary = data.boundary
    d = mesh.dimension
    count = submesh.owned_count
    owned = submesh.layout.owned
    if data.unresolved_source is None:
        return np.zeros(count)

    floating = data.floating
    amounts = data.unresolved_source + sum_by(boundary.sides // (d + 1), boundary.unresolved, len(submesh.simplices))
    by_piece = reduced(mesh.comm, sum_by(floating.pieces[owned], amounts[owned], len(floating.floats)))
    anchors = boundary.sides[floating.anchors] // (d + 1)
    sinks = np.zeros(len(amounts))
    sinks[anchors] = by_piece[floating.pieces[anchors]]
    sources = data.unresolved_source - sinks

    of_sides = faces.of_sides(boundary.sides)
    inflows = sum_by(of_sides, boundary.unresolved, len(faces))
    entries = np.flatnonzero(inflows)
    face_flux = forest.carry(mesh.cell_sums(sources), np.zeros(len(faces)), entries, -inflows[entries])
    outflows = np.append(faces.outflow(face_flux), 0.0)[faces.side_slots] * faces.side_shares
    outflows.ravel()[boundary.sides[~boundary.is_dirichlet]] = -boundary.unresolved[~boundary.is_dirichlet]

    kernels = SimplexForms(submesh, data.permeability if data.law is None else data.permeability.weakest())
    outflows = lift(mesh, kernels, outflows, sources)[0]
    squares = np.empty(count)
    for rows in batches(count):
        squares[rows] = np.einsum("ni,nij,nj->n", outflows[rows], kernels.flux_mass(rows), outflows[rows])

    is_cubic = isinstance(data.law, Forchheimer)
    norms = np.sqrt(np.abs(squares)) * (inequalities.cubic_inverse(d) if is_cubic else 1.0)
    anchors = anchors[anchors < count]
    constant = inequalities.oscillation(d, 2, 1.5 if is_cubic else 2) * data.permeability.diameters(submesh, anchors)
    norms[anchors] += constant * sinks[anchors] / np.sqrt(submesh.volumes[anchors])
    return norms
