"""Adaptive integrals of functions of the flux v that a nonlinear law gives for a potential."""

from collections.abc import Callable, Sequence

import numpy as np

from ..kernels.types import FloatArray
from ..problems.formulas.program import Program
from ..problems.quadrature import Integrals, Pieces, corners_of, integrate
from ..reconstruction.dirichlet_extension import DirichletExtension
from ..reconstruction.flux import evaluate_affine
from ..reconstruction.law_fields import LawFields

# From pieces and the values of `LawFields.tensors` on them, to v and its speed.
type SampledFlux = Callable[[Pieces, FloatArray], tuple[FloatArray, FloatArray]]
# From those four to what is integrated.
type Density = Callable[[Pieces, FloatArray, FloatArray, FloatArray], FloatArray]


def flux_of_potential(fields: LawFields, extension: DirichletExtension, nodal: FloatArray) -> SampledFlux:
    """v, for the potential with these nodal values plus the boundary extension."""
    gradients = fields.vertex_gradients(nodal)
    extended = np.zeros(len(nodal), bool)
    extended[extension.simplices] = True

    def law_flux(pieces: Pieces, tensors: FloatArray) -> tuple[FloatArray, FloatArray]:
        gradient = evaluate_affine(gradients[:, :, pieces.parents], pieces.barycentric)
        if len(on := np.flatnonzero(extended[pieces.parents])):
            gradient[:, :, on] += extension.gradients(pieces.take(on), pieces.parents[on])[0]
        return fields.flux_of(tensors, gradient)

    return law_flux


def distance_from(fields: LawFields, flux: FloatArray) -> Density:
    """The density of 2 D(σ, v), for σ given at the vertices."""
    return lambda pieces, tensors, v, speed: fields.distance(
        tensors, evaluate_affine(flux[:, :, pieces.parents], pieces.barycentric), v, speed
    )


def integrate_density(
    fields: LawFields,
    other: SampledFlux,
    programs: Sequence[Program],
    floor: float | Sequence[float],
    density: Density,
    tolerance: float | Sequence[float] = 3e-5,
    deepest: int = 120,
) -> Integrals:
    """A density over each owned simplex. `other` gives it a flux v and its speed, by evaluating the `programs`.

    A density with several components has a floor and a tolerance for each. Collective.
    """
    submesh = fields.submesh
    programs = [fields.tensors, *programs]
    subject = "the flow law"

    def integrand(pieces: Pieces) -> FloatArray:
        tensors = pieces.evaluate(fields.tensors, pieces.parents)
        return density(pieces, tensors, *other(pieces, tensors)).reshape(np.size(tolerance), *pieces.points.shape[1:])

    corners = corners_of(submesh.points, submesh.simplices)
    volumes = submesh.volumes[: submesh.owned_count]
    return integrate(
        submesh.comm,
        corners,
        volumes,
        integrand,
        np.atleast_1d(tolerance).tolist(),
        programs=programs,
        subject=subject,
        floors=floor,
        deepest=deepest,
    )
