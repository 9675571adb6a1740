"""The true error, where the exact pressure is known."""

import numpy as np

from ..kernels.types import FloatArray
from ..problems.formulas.program import Program
from ..problems.permeability import inverse_of
from ..problems.quadrature import Integrals, Pieces, corners_of, integrate
from ..reconstruction.flux import affine_form
from .nonconformity import Reconstructions


def squared_error(reconstructions: Reconstructions, flux_norm: float) -> Integrals:
    """‖u - u_h‖² on each owned simplex, by adaptive quadrature, which follows a singularity down. Collective."""
    submesh, data, outflows = (
        reconstructions.operators.mesh.submesh,
        reconstructions.operators.data,
        reconstructions.flux.outflows,
    )
    assert data.exact_flux is not None
    d, inverse = submesh.dimension, inverse_of(data.permeability.expressions)
    pairs = [(i, j) for i in range(d) for j in range(i + 1) if not inverse[i][j].equals(0)]
    program = Program([*data.exact_flux, *(inverse[i][j] * (1 if i == j else 2) for i, j in pairs)])
    means, growth = affine_form(submesh, outflows)

    def integrand(pieces: Pieces) -> FloatArray:
        rows = pieces.parents
        values = pieces.evaluate(program, rows)
        error = (
            values[:d] - means[rows].T[:, None] - growth[rows] * (pieces.points - submesh.centroids[rows].T[:, None])
        )
        return np.add.reduce([weight * error[i] * error[j] for weight, (i, j) in zip(values[d:], pairs, strict=True)])[
            None
        ]

    corners, volumes = corners_of(submesh.points, submesh.simplices), submesh.volumes[: submesh.owned_count]
    floor = (1e-11 * flux_norm) ** 2
    return integrate(
        submesh.comm, corners, volumes, integrand, [1e-5], programs=[program], subject="the exact flux", floors=floor
    )
