"""The finite element forms. DOLFINx assembles them on the submesh, and `kernels` runs them simplex by simplex."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import basix.ufl
import ufl

from ..problems.fields import SYMMETRIC_ENTRIES

CELL_TYPES = {2: "triangle", 3: "tetrahedron"}


def coordinate_element(d: int) -> Any:
    """Straight simplices."""
    return basix.ufl.element("Lagrange", CELL_TYPES[d], 1, shape=(d,))


def flux_element(d: int) -> Any:
    """RT0."""
    return basix.ufl.element("RT", CELL_TYPES[d], 1)


def potential_element(d: int, degree: int) -> Any:
    """P1 or P2."""
    return basix.ufl.element("Lagrange", CELL_TYPES[d], degree)


def stream_element(d: int) -> Any:
    """The functions whose curls are the affine fluxes with no divergence."""
    return potential_element(2, 2) if d == 2 else basix.ufl.element("N1curl", CELL_TYPES[3], 2)


def broken_element(d: int, degree: int, shape: tuple[int, ...] | None = None) -> Any:
    """Discontinuous polynomials."""
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element("Lagrange", CELL_TYPES[d], degree, variant, shape=shape, discontinuous=True)


def medium_element(d: int, degree: int) -> Any:
    """The entries of K and then of K⁻¹, as `Permeability.nodal` holds them."""
    return broken_element(d, degree, (2 * len(SYMMETRIC_ENTRIES[d]),))


@dataclass(frozen=True)
class Medium:
    """K and K⁻¹ in UFL, from one coefficient of `medium_element`."""

    coefficient: Any
    d: int
    degree: int

    @cached_property
    def tensor(self) -> Any:
        """K."""
        return self._matrix(0)

    @cached_property
    def inverse(self) -> Any:
        """K⁻¹."""
        return self._matrix(len(SYMMETRIC_ENTRIES[self.d]))

    def _matrix(self, start: int) -> Any:
        entries = SYMMETRIC_ENTRIES[self.d]
        axes = range(self.d)
        return ufl.as_matrix(
            [[self.coefficient[start + entries.index((min(i, j), max(i, j)))] for j in axes] for i in axes]
        )


def flux_mass(medium: Medium, u: Any, v: Any) -> Any:
    """(K⁻¹u, v)."""
    return ufl.dot(medium.inverse * u, v) * ufl.dx


def divergence(u: Any, q: Any) -> Any:
    """(div u, q)."""
    return ufl.div(u) * q * ufl.dx


def stiffness(medium: Medium, zeta: Any, phi: Any) -> Any:
    """(K∇ζ, ∇φ)."""
    return ufl.dot(medium.tensor * ufl.grad(zeta), ufl.grad(phi)) * ufl.dx


def mass(zeta: Any, phi: Any) -> Any:
    """(ζ, φ)."""
    return zeta * phi * ufl.dx


def coupling(u: Any, phi: Any) -> Any:
    """(u, ∇φ)."""
    return ufl.dot(u, ufl.grad(phi)) * ufl.dx


def mismatch(medium: Medium, u: Any, zeta: Any, weight: Any = 1) -> Any:
    """‖u + K∇ζ‖², in the norm of K⁻¹, with a piecewise constant weight.

    Where K is constant it is a sum of squares. Otherwise it is expanded, so as to be linear in K and K⁻¹.
    """
    slope = ufl.grad(zeta)
    if medium.degree == 0:
        difference = u + medium.tensor * slope
        return ufl.dot(medium.inverse * difference, difference) * weight * ufl.dx
    return (ufl.dot(medium.inverse * u + 2 * slope, u) + ufl.dot(medium.tensor * slope, slope)) * weight * ufl.dx


def mismatch_slope(medium: Medium, u: Any, zeta: Any, phi: Any) -> Any:
    """(u + K∇ζ, ∇φ): half the derivative of `mismatch` in the direction φ."""
    return coupling(u + medium.tensor * ufl.grad(zeta), phi)


def bubble_flux(domain: Any, factors: Any) -> Any:
    """Σ cᵢ λᵢ (x - xᵢ) for affine cᵢ; see `bubbles`. The first vertex must be the origin, as it is in `kernels`."""
    reference = ufl.JacobianInverse(domain) * ufl.SpatialCoordinate(domain)
    weights = [factors[i] * hat for i, hat in enumerate([1 - sum(reference), *reference])]
    return ufl.Jacobian(domain) * (sum(weights) * reference - ufl.as_vector(weights[1:]))


def standalone(name: str, d: int, degree: int) -> Any:
    """The form of a kernel, on no mesh in particular. Its coefficients are those it needs of medium, u, ζ, ψ, c."""
    domain = ufl.Mesh(coordinate_element(d))
    medium = Medium(ufl.Coefficient(ufl.FunctionSpace(domain, medium_element(d, degree))), d, degree)
    rt0 = ufl.FunctionSpace(domain, flux_element(d))
    p0 = ufl.FunctionSpace(domain, broken_element(d, 0))
    p1, p2 = (ufl.FunctionSpace(domain, potential_element(d, order)) for order in (1, 2))
    u = ufl.Coefficient(rt0)
    zeta = ufl.Coefficient(p2)
    trial = ufl.TrialFunction
    test = ufl.TestFunction
    streams = ufl.FunctionSpace(domain, stream_element(d))
    curl = ufl.curl(ufl.Coefficient(streams))
    bubbled = u + bubble_flux(domain, ufl.Coefficient(ufl.FunctionSpace(domain, broken_element(d, 1, (d + 1,)))))
    return {
        "bubble_energy": lambda: flux_mass(medium, bubbled, bubbled),
        "curl_bubble_energy": lambda: flux_mass(medium, bubbled + curl, bubbled + curl),
        "curl_bubble_slope": lambda: flux_mass(medium, bubbled, ufl.curl(test(streams))),
        "curl_mass": lambda: flux_mass(medium, ufl.curl(trial(streams)), ufl.curl(test(streams))),
        "curl_slope": lambda: ufl.dot(medium.inverse * u + ufl.grad(zeta), ufl.curl(test(streams))) * ufl.dx,
        "curl_mismatch": lambda: mismatch(medium, u + curl, zeta),
        "flux_mass": lambda: flux_mass(medium, trial(rt0), test(rt0)),
        "divergence": lambda: divergence(trial(rt0), test(p0)),
        "linear_stiffness": lambda: stiffness(medium, trial(p1), test(p1)),
        "linear_coupling": lambda: coupling(trial(rt0), test(p1)),
        "quadratic_stiffness": lambda: stiffness(medium, trial(p2), test(p2)),
        "mismatch": lambda: mismatch(medium, u, zeta),
        "mismatch_slope": lambda: mismatch_slope(medium, u, zeta, test(p2)),
    }[name]()
