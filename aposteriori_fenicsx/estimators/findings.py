"""What a diagnosis says: its name, its advice and its warnings."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ..schemes.diagnosis import CONVENTIONS
from .bound import BoundaryFlux, Diagnosis, ProbePressure
from .mismatch_fits import Fit

# Density times gravity of oil to brine, in Pa/m.
_LIQUIDS = (6e3, 1.3e4)
# The share of the largest flow by which a converged solver's flow may miss a bracket that has no width.
_SOLVER_NOISE = 1e-7

_SCALED = {
    "whole": "The fluxes",
    "pressures": "The fluxes that the given pressures drive",
    "sources": "The fluxes that the source and the flux conditions drive",
}
_CHECK_UNITS = (
    "Check the viscosity, since the case's permeability is the rock's divided by it; then the units of the "
    "permeability, pressures, sources and fluxes, and any thickness or density in them."
)
_STATE_POTENTIAL = (
    "State the case for the potential p − G·x: subtract G·x from each given pressure, and from the solution's."
)


@dataclass(frozen=True)
class Finding:
    """What `diagnosis.diagnosed` adds to a bound.

    Attributes:
        diagnosis: The main cause of the error, if one was found.
        warnings: Sentences that go with it.
        withdrawn: Earlier warnings that it proves wrong.
    """

    diagnosis: Diagnosis | None = None
    warnings: tuple[str, ...] = ()
    withdrawn: tuple[str, ...] = ()


def flux_factor(fit: Fit, part: str) -> Finding:
    """The fluxes, or a part of them, are a multiple of the case's."""
    factor = _factor(fit)
    diagnosis = Diagnosis("factor", _factor_name("fluxes", factor), _CHECK_UNITS, factor=factor)
    warning = f"{_SCALED[part]} are about {factor:g} times those of the case. Refining will not remove that factor."
    return Finding(diagnosis, (warning,))


def pressure_factor(fit: Fit) -> Finding:
    """The fluxes are right, and the pressures a multiple of the case's."""
    factor = _factor(fit)
    diagnosis = Diagnosis("pressure-factor", _factor_name("pressures", factor), _CHECK_UNITS, factor=factor)
    warning = (
        f"The pressure differences are about {factor:g} times those of the case. The bound is for the fluxes only."
    )
    return Finding(diagnosis, (warning,))


def gravity(fit: Fit) -> Finding:
    """The fluxes are those of the case with gravity."""
    vector = _vector(fit)
    diagnosis = Diagnosis("gravity", "gravity that the case leaves out", _STATE_POTENTIAL, gravity=vector)
    warning = f"The fluxes fit u = −K(∇p − G) with G ≈ {_shown(vector)}, density times gravity, which the case lacks."
    return Finding(diagnosis, (warning,))


def hydrostatic(fit: Fit) -> Finding:
    """The fluxes are right, and only the pressures hold gravity."""
    warning = (
        f"The pressures differ from the case's by G·x with G ≈ {_shown(_vector(fit))}: they seem to include gravity, "
        "which the case leaves out. The fluxes and their bound are not affected."
    )
    return Finding(warnings=(warning,))


def factor_or_gravity(factor: Fit | None, part: str, weight: Fit) -> Finding | None:
    """Where the flow is along G, a factor and gravity give the same fluxes, and only their values tell them apart."""
    vertical = _is_vertical(weight)
    liquid = _is_liquid(weight)
    if factor is None:
        return gravity(weight) if vertical or liquid else None
    scaled = flux_factor(factor, part)
    if _is_unit_change(factor) or not (vertical or liquid):
        return scaled
    if vertical and liquid:
        return gravity(weight)
    return _or_gravity(scaled, weight)


def pressure_factor_or_gravity(factor: Fit, weight: Fit) -> Finding:
    """As `factor_or_gravity`, for pressures that vary with height alone."""
    if _is_unit_change(factor):
        return pressure_factor(factor)
    return hydrostatic(weight) if _is_liquid(weight) else _or_gravity(pressure_factor(factor), weight)


def _or_gravity(scaled: Finding, weight: Fit) -> Finding:
    assert scaled.diagnosis is not None
    vector = _vector(weight)
    diagnosis = replace(
        scaled.diagnosis,
        name=f"{scaled.diagnosis.name}, or gravity that the case leaves out",
        advice=f"{_CHECK_UNITS} If it is gravity: {_STATE_POTENTIAL}",
        gravity=vector,
    )
    other = f"Gravity, as G ≈ {_shown(vector)} in u = −K(∇p − G), would have the same effect on this flow."
    return Finding(diagnosis, (f"{scaled.warnings[0]} {other}",))


def inconsistent(distance: float, mesh_error: float, flux_norm: float, own: bool) -> Finding:
    """Two-point fluxes are this far from a consistent scheme's, whose error is `mesh_error`.

    Our `own` scheme has warned of that already.
    """
    warning = (
        "These are two-point fluxes, which are not consistent with this mesh and permeability. That causes an error "
        f"of {100 * distance / flux_norm:.2g} % of the flux, which a finer mesh of this kind will not remove."
    )
    advice = (
        "Use a consistent scheme, such as hfv, multi-point or mimetic fluxes, or else a K-orthogonal mesh. "
        f"On this same mesh the mixed method's error is about {_percent(mesh_error, flux_norm)}."
    )
    name = "two-point fluxes, which are not consistent on this mesh"
    diagnosis = Diagnosis("inconsistent", name, advice, mismatched=False) if distance > mesh_error else None
    return Finding(diagnosis, () if own else (warning,))


def other_problem(mesh_error: float, flux_norm: float) -> Finding:
    """The fluxes balance, but are far worse than this mesh allows, and no fit explains why."""
    advice = (
        "Check that the permeability and the boundary conditions are those of the program, and then its scheme. "
        f"On this same mesh the mixed method's error is about {_percent(mesh_error, flux_norm)}."
    )
    name = "another problem than the case's, or a scheme that is not consistent on this mesh"
    warning = (
        "The error is far larger than this mesh accounts for: the program solved another problem than the case's, or "
        "its scheme is not exact for uniform flow on this mesh."
    )
    return Finding(Diagnosis("other-problem", name, advice, mismatched=False), (warning,))


def named_convention(warnings: Sequence[str], factor: Fit | None = None) -> Finding | None:
    """The mistake of sign or area that these warnings name, with the factor that would explain as much."""
    for warning in warnings:
        if name := CONVENTIONS.get(warning):
            found = _factor(factor) if factor and abs(_factor(factor)) != 1 else None
            name += f", or {_factor_name('fluxes', found)}" if found else ""
            advice = "Give the total flow through each face, from its first cell to its second."
            return Finding(Diagnosis("convention", name, advice, factor=found))
    return None


def imbalance(name: str | None) -> Finding | None:
    """The fluxes miss the source or the flux conditions in the way that is named, if any is."""
    advice = "Check that the source and the boundary conditions are the program's, and that its solver converged."
    return None if name is None else Finding(Diagnosis("imbalance", name, advice, mismatched=False))


def outside_brackets(flows: Mapping[str, BoundaryFlux]) -> tuple[str, ...]:
    """One sentence, if any computed flow lies outside the bracket of the true one. Else none."""
    outside = _outside(flows)
    sentence = (
        f"The computed flow through {outside} lies outside its bracket because the bracket holds the "
        "true flow, and is narrower than the computed value's own error: use the bracket."
    )
    return (sentence,) if outside else ()


def probes_outside_brackets(probes: Mapping[str, ProbePressure]) -> tuple[str, ...]:
    """As `outside_brackets`, for the mean pressures."""
    outside = _outside(probes)
    sentence = (
        f"The computed pressure at {outside} lies outside its bracket because the bracket holds the true mean, and is "
        "narrower than the computed value's own error: use the bracket."
    )
    return (sentence,) if outside else ()


def _outside(quantities: Mapping[str, BoundaryFlux | ProbePressure]) -> str:
    """The names of those whose computed value lies outside its bracket; empty if there is none."""
    noise = _SOLVER_NOISE * max((abs(own.value) for own in quantities.values()), default=0.0)
    return " and ".join(
        repr(name)
        for name, own in quantities.items()
        if own.lower is not None and own.upper is not None
        if not own.lower - noise <= own.value <= own.upper + noise
    )


def _roundest(value: float, uncertainty: float) -> float:
    """The number of fewest digits, four at most, that the fit cannot tell from the value.

    Most of a residual is orthogonal to what is fitted, so a coefficient is known better than its size suggests.
    """
    reach = abs(value) * (uncertainty / 3 + uncertainty**2)
    candidates = [float(f"{value:.{digits}g}") for digits in range(1, 5)]
    return next((number for number in candidates if abs(number - value) <= reach), candidates[-1])


def _factor(fit: Fit) -> float:
    """Rounded as the larger of itself and its reciprocal, which is how units are remembered."""
    (factor,) = fit.coefficients
    if abs(factor) >= 1:
        return _roundest(factor, fit.uncertainty)
    return 1 / _roundest(1 / factor, fit.uncertainty)


def _factor_name(values: str, factor: float) -> str:
    if factor < 0:
        return f"{values} that are off by a factor of {factor:g}"
    size = f"{factor:g} too large" if factor > 1 else f"{1 / factor:g} too small"
    return f"{values} that are a factor of {size}"


def _vector(fit: Fit) -> tuple[float, ...]:
    return tuple(_roundest(component, fit.uncertainty) + 0.0 for component in fit.coefficients)


def _shown(vector: Sequence[float]) -> str:
    return f"({', '.join(f'{component:g}' for component in vector)})"


def _percent(size: float, flux_norm: float) -> str:
    return f"{round(100 * size / flux_norm, 2):.2g} %" if 0 <= size < flux_norm else f"{size:.2g}"


def _is_vertical(fit: Fit) -> bool:
    return not any(fit.coefficients[:-1])


def _is_liquid(fit: Fit) -> bool:
    return _LIQUIDS[0] <= math.hypot(*fit.coefficients) <= _LIQUIDS[1]


def _is_unit_change(fit: Fit) -> bool:
    """Whether the factor is a power of ten, which gravity would give only by chance."""
    factor = _factor(fit)
    return factor > 0 and math.isclose(math.log10(factor), round(math.log10(factor)), abs_tol=1e-6)
