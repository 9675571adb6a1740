"""A permeability that varies, or jumps, within simplices: its projections onto quadratics, and how far they can be off.

The squared mismatch ‖u + K∇ζ‖² is (K⁻¹u, u) + 2 (u, ∇ζ) + (K∇ζ, ∇ζ). It grows with K⁻¹ in its first term and with K in
its last. On the slivers that hold a jump, each of the two is therefore replaced by a tensor that it cannot exceed
there. Every squared norm is then at least the true one, so upper bounds hold as they are. The lower bound and the
brackets need the other side too, which is `Permeability.overestimate`.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from .fields import SYMMETRIC_ENTRIES, Matrix
from .formulas.program import Program
from .moments import barycentric_rule, quadratic_basis, quadratic_means, quadratic_projection
from .permeability import (
    SUBJECT,
    Permeability,
    faults_of,
    inverse_of,
    permeability_at_centroids,
    refuse_faults,
    unpacked,
)
from .quadrature import UNCONTROLLED, Accuracy, Enclosed, Pieces, Slivers, corners_of, integrate_enclosed

# A jump inside a simplex causes a squared error of the order of the simplex's energy. Slivers may add this share of it.
_SLIVER_TOLERANCE = 2e-3
# The `Accuracy.budget` for finding those slivers.
_CUTS = 20_000
# The relative tolerance of the means of K and K⁻¹, and the `Integrals.shortfall` from which no bound is proven.
_TOLERANCE = 1e-6
_MOST_SHORTFALL = 1e-3
# K is also sampled this share of the way from each corner to the centroid, where quadrature has no points.
_INSET = 1e-3
# The forms of a varying K are differences of large terms, which costs them the last digits.
_ROUNDING = 1e-15
# Beyond this relative error of the forms, the first-order allowance for it no longer holds.
_USELESS = 0.1

_TOO_SHARP = "The permeability or its inverse varies too sharply to be integrated on this mesh."


def sample_permeability(mesh: Mesh, matrix: Matrix) -> Permeability:
    """Check that K is symmetric and positive definite, and tabulate it. Collective, also in failure."""
    central, varying = permeability_at_centroids(mesh, matrix)
    return _with_variation(mesh, central, varying) if mesh.comm.allreduce(len(varying)) else central


class _Observer:
    """Takes note of every value of K and K⁻¹ that quadrature meets in the varying simplices.

    Attributes:
        factors: Shape (2, varying): the most by which K, and K⁻¹, exceeds its value at the centroid.
        faults: As `faults_of` gives them, by owned simplex.
    """

    def __init__(self, central: Permeability, varying: IntArray, owned_count: int) -> None:
        roots = np.linalg.cholesky(central.mean[central.rows[varying]])
        # These map the values at the centroid to the identity.
        self._whitening = [np.linalg.inv(roots).transpose(2, 1, 0), roots.transpose(1, 2, 0)]
        self._varying = varying
        self.factors = np.ones((2, len(varying)))
        self.faults = np.zeros((3, owned_count), bool)

    def observe(self, values: FloatArray, parents: IntArray, with_tensor: bool) -> None:
        """`values` are the entries of K and then of K⁻¹, of shape (2 d², samples, n). The norm is Gershgorin's."""
        d = len(self._whitening[0])
        tensors = values.reshape(2, d, d, *values.shape[1:])
        for which in (0, 1) if with_tensor else (1,):
            whitening = self._whitening[which][:, :, parents]
            relative = np.einsum("kin,klsn->ilsn", whitening, tensors[which])
            relative = np.einsum("ilsn,ljn->ijsn", relative, whitening)
            np.fmax.at(self.factors[which], parents, np.fmax.reduce(np.abs(relative).sum(axis=1), axis=(0, 1)))
        found = faults_of(tensors[0])
        kinds, columns = np.nonzero((found[1:] & ~found[0]).any(axis=1))
        self.faults[1 + kinds, self._varying[parents[columns]]] = True


def _with_variation(mesh: Mesh, central: Permeability, varying: IntArray) -> Permeability:
    """Add to the values at the centroids how K varies within the owned simplices `varying`."""
    submesh = mesh.submesh
    d = mesh.dimension
    matrix = central.expressions
    program = Program([entry for part in (matrix, inverse_of(matrix)) for row in part for entry in row])
    wanted = [offset + d * i + j for offset in (0, d * d) for i, j in SYMMETRIC_ENTRIES[d]]
    # A scalar K has two distinct entries among the twelve, and only those are integrated.
    _, first, copies = np.unique(np.array(program.outputs)[wanted], return_index=True, return_inverse=True)
    distinct = np.array(wanted)[first]
    traces = np.stack(
        [np.einsum("nii->n", mean[central.rows[varying]]) for mean in (central.mean, central.mean_inverse)]
    )
    scales = traces[distinct // (d * d)]
    observer = _Observer(central, varying, submesh.owned_count)

    def integrand(pieces: Pieces) -> FloatArray:
        values = pieces.evaluate(program, varying[pieces.parents])
        observer.observe(values, pieces.parents, with_tensor=not pieces.is_whole)
        scaled = values[distinct] / scales[:, None, pieces.parents]
        moments = scaled[:, None] * quadratic_basis(pieces.barycentric)
        return np.concatenate([scaled, moments.reshape(len(distinct) * moments.shape[1], *scaled.shape[1:])])

    corners = corners_of(submesh.points, submesh.simplices[varying])
    volumes = submesh.volumes[varying]
    near_corners = corners(np.arange(len(varying)))
    near_corners = near_corners + _INSET * (near_corners.mean(axis=1, keepdims=True) - near_corners)
    with np.errstate(all="ignore"):
        observer.observe(program(near_corners, varying), np.arange(len(varying)), with_tensor=True)
    refuse_faults(mesh, observer.faults)

    count = len(distinct)
    nodes = len(quadratic_means(d))
    diagonals = [offset + (d + 1) * i for offset in (0, d * d) for i in range(d)]
    accuracy = Accuracy(_SLIVER_TOLERANCE, _CUTS, controlled=diagonals, by_domain=True)
    quadrature, slivers = integrate_enclosed(
        mesh.comm,
        corners,
        volumes,
        integrand,
        [_TOLERANCE] * count + [UNCONTROLLED] * (count * nodes),
        enclosed=Enclosed(program, varying, accuracy, partial(_greatest, d)),
        subject=SUBJECT,
        floors=1e-9 * mesh.comm.allreduce(volumes.sum()),
    )
    refuse_faults(mesh, observer.faults)

    moments = quadrature.values[:, count:].reshape(-1, count, nodes) * (scales / volumes).T[:, :, None]
    nodal = np.repeat(central.nodal[central.rows], nodes, axis=1)
    nodal[varying] = quadratic_projection(moments, d)[:, copies].transpose(0, 2, 1).reshape(nodal[varying].shape)
    weakest_inverse = central.weakest_inverse[central.rows]
    weakest_inverse[varying] *= observer.factors[1, :, None, None]
    uncertainty = np.full(len(nodal), _ROUNDING)
    mean_errors = quadrature.uncertainties[:, :count] * d / volumes[:, None]
    uncertainty[varying] += mean_errors.max(axis=1)

    update = submesh.layout.update
    # The jumps of a function that can only be sampled are left to quadrature, whose error is in the uncertainty.
    is_too_sharp = quadrature.failed if program.has_black_box else quadrature.shortfall.max() > _MOST_SHORTFALL
    overestimate = strongest = None
    if slivers is not None:
        cut = varying[slivers.dissected]
        errors = (
            (mean_errors * scales.T)[slivers.dissected][:, copies].reshape(len(cut), 2, len(wanted) // 2).max(axis=2)
        )
        overestimate = np.zeros(len(nodal))
        strongest = np.zeros((len(nodal), d, d))
        overestimate[cut], uncertainty[cut] = _errors_of_forms(nodal[cut], errors, slivers, volumes)
        strongest[cut] = central.mean[central.rows[cut]] * observer.factors[0, slivers.dissected, None, None]
        overestimate = update(overestimate)
        strongest = update(strongest)
        is_too_sharp |= bool(slivers.unbounded_at or mesh.comm.allreduce(int((uncertainty[cut] > _USELESS).sum())))
    return replace(
        central,
        rows=np.arange(len(nodal)),
        nodal=update(nodal),
        weakest_inverse=update(weakest_inverse),
        uncertainty=update(uncertainty),
        overestimate=overestimate,
        strongest=strongest,
        unproven_reasons=(_TOO_SHARP,) if is_too_sharp else (),
    )


def _spreads(ranges: FloatArray, d: int) -> tuple[FloatArray, FloatArray]:
    """The middles W of the ranges of K and K⁻¹, (n, 2, d, d); and r, (n, 2, d), with each between W ± diag r.

    That is Gershgorin's theorem, after scaling the diagonal of W to ones.
    """
    low, high = ranges.reshape(len(ranges), 2, 2, d, d).transpose(1, 0, 2, 3, 4)
    roots = np.sqrt(np.maximum(np.einsum("nwii->nwi", np.abs(low) + np.abs(high)), np.finfo(float).tiny))
    return (low + high) / 2, roots * np.einsum("nwij,nwj->nwi", (high - low) / 2, 1 / roots)


def _greatest(d: int, ranges: FloatArray) -> FloatArray:
    """The entries of tensors that K and K⁻¹ do not exceed, in the sense of quadratic forms."""
    middles, spreads = _spreads(ranges, d)
    return (middles + spreads[..., None] * np.eye(d)).reshape(len(ranges), 2 * d * d)


@cache
def _triple_means(d: int) -> FloatArray:
    """Shape (nodes, d + 1, d + 1): the mean of a quadratic basis function times two barycentric coordinates."""
    points, weights = barycentric_rule(d, 4)
    return np.einsum("ns,sa,sb,s->nab", quadratic_basis(points.T), points, points, weights)


def _errors_of_forms(
    nodal: FloatArray, errors: FloatArray, slivers: Slivers, volumes: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """`Permeability.overestimate` and `Permeability.uncertainty` of the dissected simplices.

    Let M be the matrix of the mean of W v·v on the affine fields v, with W for K or K⁻¹, and let E be that of what the
    stand-ins may have added to W. Then E ≤ ε M, where ε is the trace of M⁻¹E. Likewise the trace of M⁻¹ bounds the
    largest |v|² against the form, which turns `errors`, those of the means of W, into relative ones.
    """
    count = len(nodal)
    d = slivers.corners.shape[1] - 1
    size = (d + 1) * d
    forms = np.einsum("cnwij,nab->cwaibj", unpacked(nodal, d), _triple_means(d)).reshape(count, 2, size, size)
    scales = 1 / np.sqrt(np.abs(np.einsum("cwii->cwi", forms)))
    eigenvalues, vectors = np.linalg.eigh(forms * scales[..., None] * scales[..., None, :])
    vectors *= scales[..., None]
    inverses = (vectors / np.maximum(eigenvalues, 1e-30)[..., None, :]) @ vectors.swapaxes(2, 3)

    # The mean of λa λb over a simplex, from the values of λ at its corners.
    sums = slivers.corners.sum(axis=1)
    masses = np.einsum("sca,scb->sab", slivers.corners, slivers.corners) + sums[:, :, None] * sums[:, None]
    masses *= (slivers.measures / volumes[slivers.domains] / ((d + 1) * (d + 2)))[:, None, None]
    places = np.searchsorted(slivers.dissected, slivers.domains)
    widths = 2 * _spreads(slivers.ranges, d)[1]
    overestimates = np.zeros((count, 2))
    for which, axis in np.ndindex(2, d):
        added = sum_by(places, masses * widths[:, which, axis, None, None], count)
        overestimates[:, which] += np.einsum("cab,cab->c", inverses[:, which, axis::d, axis::d], added)

    absolute = errors + _ROUNDING * np.abs(nodal).max(axis=(1, 3), initial=0.0)
    uncertainty = (absolute * np.einsum("cwii->cw", inverses)).max(axis=1, initial=0.0)
    return np.minimum(overestimates.max(axis=1, initial=0.0), 1.0), uncertainty
